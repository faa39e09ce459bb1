"""From a sample to moments that are checked, with the names that error messages need."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from gelmodels._typing import Array
from gelmodels.exceptions import (
    DegenerateMomentsError,
    UndefinedError,
    UnidentifiedError,
    import_extra,
    listing,
)
from gelmodels.inputs.bound_function import BoundFunction
from gelmodels.inputs.rank import (
    check_regressors,
    refuse_single_rows,
    regression_arrays,
    report_basis,
    require_more_rows,
)
from gelmodels.inputs.sample import Sample
from gelmodels.moments.base import Moments
from gelmodels.moments.basis import Basis, choose_basis
from gelmodels.moments.function import FunctionMoments, RowFunction
from gelmodels.moments.instrumented import InstrumentedMoments, RegressionMoments
from gelmodels.moments.linear import Block, BlockMoments, LinearMoments, count_nonzeros
from gelmodels.moments.partitioned import PartitionedMoments, not_on_dask
from gelmodels.moments.residuals import IndexResiduals, Link, SelectedResiduals
from gelmodels.moments.views import Combined
from gelmodels.numerics.bounds import Bounds
from gelmodels.numerics.linalg import column_norms, triangular_factor


@dataclass(frozen=True)
class Problem:
    """`moments` are those estimated; `names` and `basis` relate them to those stated."""

    moments: Moments
    basis: Basis
    names: list[str]
    function: RowFunction | None = None

    @property
    def kept_names(self) -> list[str]:
        return [name for name, kept in zip(self.names, self.basis.kept, strict=True) if kept]

    def first_whitener(self, stated_root: Array | None) -> Array:
        """Return a root of the first step's weight, scaled so that its criterion is n g'Wg."""
        if stated_root is None and isinstance(self.moments, RegressionMoments):
            return self.moments.two_stage_whitener()
        loadings = self.basis.loadings
        root = loadings[self.basis.kept] if stated_root is None else stated_root @ loadings
        return root / self.moments.n_rows**0.5


@contextmanager
def naming_errors(moment_names: list[str], param_names: list[str]) -> Iterator[None]:
    """Put names into the errors that the numerical code raises by position."""
    try:
        yield
    except (DegenerateMomentsError, UnidentifiedError) as error:
        names = param_names if isinstance(error, UnidentifiedError) else moment_names
        named = [names[position] for position in error.positions if position < len(names)]
        raise ValueError(error.template.format(listing(named))) from None


def index_problem(sample: Sample, link: Link | None) -> Problem:
    """State the moments of a regression on instruments, in memory or on Dask."""
    linear: BlockMoments
    if sample.partitions is None:
        whole = weighted_block(sample)
        linear = LinearMoments(whole.endog, whole.exog, whole.instruments)
    elif link is not None:
        raise not_on_dask("A link")
    else:
        to_block = import_extra("dask", "dask").delayed(weighted_block)
        linear = PartitionedMoments([to_block(partition) for partition in sample.partitions])
    stated, names = linear, sample.instrument_names
    require_more_rows(linear.n_rows, linear.n_params, "parameters")
    check_regressors(linear.products.xx, lambda: stated.triangular_factor("exog"), sample)
    require_more_rows(linear.n_rows, linear.n_moments, "instruments")
    refuse_single_rows(linear.products.nonzeros, names)
    basis = choose_basis(linear.gram, lambda: stated.triangular_factor("instruments"))
    report_basis(basis, names, "instruments", linear.n_params)
    if not basis.is_identity:
        linear = linear.transformed(basis.transform)
    if link is None:
        return Problem(linear, basis, names)
    assert sample.endog is not None and sample.exog is not None
    residuals = IndexResiduals(sample.endog, sample.exog, link)
    instruments = linear.in_memory().instruments
    if sample.weights is None:
        return Problem(InstrumentedMoments(residuals, instruments), basis, names)
    weighted = SelectedResiduals(residuals, slice(None), np.sqrt(sample.weights))
    return Problem(InstrumentedMoments(weighted, instruments), basis, names)


def weighted_block(sample: Sample) -> Block:
    """Split each weight between residual and instruments, as weighted least squares does."""
    endog, exog, instruments = regression_arrays(sample)
    if sample.weights is None:
        return Block(endog, exog, instruments)
    root = np.sqrt(sample.weights)
    return Block(endog * root, exog * root[:, None], instruments * root[:, None])


def function_problem(bound: BoundFunction, start: Array, bounds: Bounds) -> Problem:
    sample = bound.sample
    if sample.function is not None and sample.function.gives == "residuals":
        return _residual_problem(bound, bounds)
    function = bound.row_function(bounds, sample.weights)
    require_more_rows(function.n_rows, function.n_columns, "moments")
    values = function.values(start)
    basis = choose_basis(values.T @ values, lambda: _factor_near(function, start, bounds))
    report_basis(basis, bound.names, "moments", len(start))
    moments: Moments = FunctionMoments(function)
    if not basis.is_identity:
        moments = Combined(moments, basis.transform)
    return Problem(moments, basis, bound.names, function)


def _residual_problem(bound: BoundFunction, bounds: Bounds) -> Problem:
    sample, equations = bound.sample, bound.n_columns
    assert sample.instruments is not None
    root = None if sample.weights is None else np.sqrt(sample.weights)
    function = bound.row_function(bounds, root)
    instruments = sample.instruments if root is None else sample.instruments * root[:, None]
    require_more_rows(len(instruments), equations * instruments.shape[1], "moments")
    names = sample.instrument_names
    refuse_single_rows(count_nonzeros(instruments), names)
    basis = choose_basis(instruments.T @ instruments, lambda: triangular_factor(instruments))
    report_basis(basis, names, "instruments", -(-function.n_params // equations))
    if equations > 1:
        names = [f"{equation}:{name}" for equation in bound.names for name in names]
    moments = InstrumentedMoments(function, instruments @ basis.transform)
    return Problem(moments, basis.for_equations(equations), names, function)


def _factor_near(function: RowFunction, start: Array, bounds: Bounds) -> Array:
    """Factor the moments at the start and beside it, as they may coincide at one point only."""
    stacked = [function.values(start)]
    shift = np.cos(np.arange(1, len(start) + 1)) * np.maximum(np.abs(start), 1)
    scale = column_norms(stacked[0])
    for size in (0.1, -0.1, 1e-3, -1e-3, 1e-6, 1e-9):
        try:
            beside = function.values(bounds.clip(start + size * shift))
        except UndefinedError:
            continue
        if (column_norms(beside) < 1e3 * scale).all():
            stacked.append(beside)
    return triangular_factor(np.vstack(stacked))

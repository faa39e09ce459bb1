"""Checks that the columns and rows of a sample are enough, and none is to spare."""

from collections.abc import Callable

import numpy as np

from gelmodels._typing import Array
from gelmodels.exceptions import (
    listing,
    warn,
)
from gelmodels.inputs.sample import Sample, check_names
from gelmodels.moments.basis import Basis, choose_basis
from gelmodels.numerics.linalg import column_norms, involved, triangular_factor


def regression_arrays(sample: Sample) -> tuple[Array, Array, Array]:
    if sample.exog is None or sample.instruments is None or not sample.exog.shape[1]:
        raise ValueError("exog must have at least one column: there is nothing to estimate.")
    if not sample.instruments.shape[1]:
        raise ValueError("Too few instruments: the model is under-identified, as none were given.")
    assert sample.endog is not None
    if sample.endog.ndim > 1:
        raise ValueError(
            f"endog must be one column, but has shape {sample.endog.shape}. For several "
            "equations, use from_residuals."
        )
    return sample.endog, sample.exog, sample.instruments


def check_conditional_regressors(sample: Sample) -> None:
    exog = regression_arrays(sample)[1]
    check_regressors(exog.T @ exog, lambda: triangular_factor(exog), sample)
    norms = column_norms(exog)
    inverse = np.linalg.inv(triangular_factor(exog / norms))
    coordinates = exog @ (inverse / norms[:, None])
    row = np.einsum("ij,ij->i", coordinates, coordinates).argmax()
    if coordinates[row] @ coordinates[row] > 1 - 1e-10:
        names = np.array(sample.param_names)[involved(inverse @ coordinates[row])]
        raise ValueError(
            f"{listing(names)} fit a single row exactly (row {sample.rows.labels[row]}), as a "
            "dummy for it does. Drop that row, or merge its category with another."
        )


def check_regressors(gram: Array, factor: Callable[[], Array], sample: Sample) -> None:
    names = np.array(check_names(sample.param_names, "The regressors' names"))
    basis = choose_basis(gram, factor)
    if basis.kept.all():
        return
    empty = np.diag(gram) == 0
    if empty.any():
        raise ValueError(
            f"The regressors {listing(names[empty])} are zero in every row, as an empty cell of an "
            "interaction is, so their parameters are not identified. Drop or merge them."
        )
    root = factor()
    root = root / column_norms(root)
    first = np.flatnonzero(~basis.kept)[0]
    partners = involved(np.linalg.lstsq(root[:, :first], root[:, first], rcond=None)[0])
    raise ValueError(
        f"The regressors are collinear: {str(names[first])!r} is a combination of "
        f"{listing(names[partners])}. Drop {listing(names[~basis.kept])}."
    )


def require_more_rows(n_rows: int, needed: int, what: str) -> None:
    if n_rows <= needed:
        raise ValueError(
            f"Too few rows: {n_rows} observations for {needed} {what}. There must be more rows "
            f"than {what}."
        )


def refuse_single_rows(nonzeros: Array, names: list[str]) -> None:
    if (nonzeros == 1).any():
        raise ValueError(
            f"{listing(np.array(names)[nonzeros == 1])} is nonzero in a single row, which gives "
            "its moment no variance. Drop that row, or merge its category with another."
        )


def report_basis(basis: Basis, names: list[str], what: str, needed: int) -> None:
    """Warn of redundant columns, or raise if too few are left."""
    labels = np.array(names)
    redundant = f"Dropped redundant {what}, which the others span: {listing(labels[~basis.kept])}."
    if basis.kept.sum() < needed:
        raise ValueError(
            f"Too few {what}: the model is under-identified. It needs {needed}, and has "
            f"{basis.kept.sum()} ({listing(labels[basis.kept])}). "
            + ("" if basis.kept.all() else redundant)
        )
    if not basis.kept.all():
        warn(redundant)

"""Samples from Dask collections. Each partition is cleaned as an in-memory sample would be."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gelmodels.exceptions import import_extra
from gelmodels.inputs.design import Columns, Design, Scope, factor_codes
from gelmodels.inputs.formula import parse_formula
from gelmodels.inputs.formula_sample import Recipe, learn_designs
from gelmodels.inputs.frames import find_label
from gelmodels.inputs.rows import Rows
from gelmodels.inputs.sample import Sample, check_missing, sample_from_arrays
from gelmodels.inputs.variables import uses_neighbouring_rows
from gelmodels.moments.partitioned import not_on_dask


def is_dask(*values: Any) -> bool:
    return any(hasattr(type(value), "__dask_graph__") for value in values)


def sample_from_dask_arrays(
    endog: Any, exog: Any, instruments: Any, weights: Any, missing: str
) -> Sample:
    dask, dask_array = import_extra("dask", "dask"), import_extra("dask.array", "dask")
    given = {"endog": endog, "exog": exog, "instruments": instruments, "weights": weights}
    if any(is_dask(value) and hasattr(value, "to_dask_array") for value in given.values()):
        raise TypeError("Give a Dask data frame to from_formula, or convert it with to_dask_array.")
    arrays = {role: dask_array.asarray(v) for role, v in given.items() if v is not None}
    for role, array in arrays.items():
        if np.isnan(array.shape).any():
            raise ValueError(f"The chunk sizes of {role} are unknown. Call compute_chunk_sizes().")
        if len(array) != len(arrays["endog"]):
            raise ValueError(
                f"The inputs differ in length: endog has {len(arrays['endog'])} rows, and {role} "
                f"has {len(array)}."
            )
    widest = max(arrays.values(), key=lambda array: (array.ndim, array.npartitions))
    pieces = {
        role: array.rechunk((widest.chunks[0], -1)[: array.ndim]).to_delayed().ravel()
        for role, array in arrays.items()
    }
    partitions = [
        dask.delayed(sample_from_arrays)(
            *(pieces[role][at] if role in pieces else None for role in given),
            check_missing(missing),
        )
        for at in range(len(widest.chunks[0]))
    ]
    return replace(dask.delayed(Sample.stripped)(partitions[0]).compute(), partitions=partitions)


def sample_from_dask_frame(
    formula: str, data: Any, subset: Any, weights: Any, missing: str, caller: Mapping[str, Any]
) -> Sample:
    dask = import_extra("dask", "dask")
    terms = parse_formula(formula)
    codes = factor_codes(terms[:3])
    if subset is not None:
        raise not_on_dask("subset (filter the frame instead)")
    if weights is not None and not isinstance(weights, str):
        raise not_on_dask("A weights argument other than a column name")
    if uses_neighbouring_rows(codes):
        raise not_on_dask("A lag in a formula (make it a column instead)")
    scope, _ = Scope.find(codes, data.columns, None, caller)
    _refuse_whole_column_code(codes)
    recipe = Recipe(formula, scope, weights, check_missing(missing))
    labels = [find_label(data.columns, name) for name in {*scope.usages, weights} if name]
    pieces = data[[label for label in data.columns if label in labels]].to_delayed()

    categorical = [
        n for n in scope.usages if data.dtypes[find_label(data.columns, n)] == "category"
    ]
    levels = {}
    if categorical:
        found = dask.compute(*map(dask.delayed(partial(_levels, recipe, categorical)), pieces))
        levels = {name: _merged([each[name] for each in found]) for name in categorical}
    cleaned = [dask.delayed(partial(_clean, recipe, levels))(piece) for piece in pieces]

    def chunks() -> Iterator[Columns]:
        # Patsy reads one partition at a time, and stops once it knows the coding.
        empty = True
        for piece in cleaned:
            rows, columns, _ = piece.compute()
            if len(rows):
                empty = False
                yield columns
        if empty:
            raise ValueError("the data has no rows without missing values.")

    designs = learn_designs(terms, scope, chunks)
    partitions = [dask.delayed(partial(_build, recipe, designs))(piece) for piece in cleaned]
    return replace(recipe.sample(designs, Rows(0), {}, None).stripped(), partitions=partitions)


def _refuse_whole_column_code(codes: Sequence[str]) -> None:
    """A statistic of a column would silently be taken within each partition."""
    statistics = ("mean", "std", "var", "median", "sum", "min", "max", "rank", "quantile", "qcut")
    for code in codes:
        if any(f".{name}(" in code for name in statistics):
            raise not_on_dask(f"The term {code!r} (use center or standardize, or a column)")


def _levels(recipe: Recipe, names: list[str], frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Count the rows in each category, in the categories' order."""
    columns = recipe.clean(frame, Rows(len(frame)))[1]
    return {name: columns[name].value_counts(sort=False) for name in names}


def _merged(counts: list[pd.Series]) -> list[Any]:
    orders = {tuple(each.index) for each in counts}
    order = orders.pop() if len(orders) == 1 else sorted(set().union(*orders))
    used = {level for each in counts for level in each.index[each > 0]}
    return [level for level in order if level in used]


def _clean(
    recipe: Recipe, levels: dict[str, list[Any]], frame: pd.DataFrame
) -> tuple[Rows, Columns, Any]:
    rows, columns, weights = recipe.clean(frame, Rows(len(frame), frame.index))
    for name, categories in levels.items():
        columns[name] = columns[name].cat.set_categories(categories)
    return rows, columns, weights


def _build(recipe: Recipe, designs: Sequence[Design], cleaned: tuple[Rows, Columns, Any]) -> Sample:
    with np.errstate(all="ignore"):
        return recipe.sample(designs, *cleaned)

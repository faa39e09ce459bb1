"""Samples from a formula and a data frame."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gelmodels._typing import Array
from gelmodels.exceptions import listing
from gelmodels.inputs.columns import is_missing
from gelmodels.inputs.design import (
    Columns,
    Design,
    Scope,
    build_matrices,
    factor_codes,
    make_designs,
)
from gelmodels.inputs.formula import Terms, parse_formula, parse_terms
from gelmodels.inputs.frames import as_frame, get_column
from gelmodels.inputs.rows import Rows
from gelmodels.inputs.sample import Sample, check_missing, read_weights, require_rows
from gelmodels.inputs.variables import uses_neighbouring_rows

_MAX_LEVELS = 5000


def caller_namespace(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Return the variables of the frame `depth` calls above this function's caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    return patsy.EvalEnvironment.capture(eval_env, reference=depth + 1).namespace


@dataclass(frozen=True)
class Recipe:
    """How to turn rows of a frame into a sample."""

    formula: str
    scope: Scope
    weights: Any
    missing: str

    def clean(self, frame: pd.DataFrame, rows: Rows) -> tuple[Rows, Columns, Array | None]:
        """Return the usable rows among those given, with their variables and weights."""
        weights, dropped = read_weights(self.weights, rows, frame, self.missing)
        chosen = rows.take(frame)
        dropped = dropped | self.scope.missing(chosen, self.missing)
        columns = self.scope.columns(chosen, ~dropped)
        return rows.without(dropped), columns, None if weights is None else weights[~dropped]

    def sample(
        self, designs: Sequence[Design], rows: Rows, columns: Columns, weights: Array | None
    ) -> Sample:
        """Build the response, regressors and instruments."""
        if len(rows):
            matrices, dropped = build_matrices(designs, columns, len(rows), self.missing)
        else:
            matrices, dropped = [np.empty((0, len(d.names))) for d in designs], np.zeros(0, bool)
        return Sample(
            rows.without(dropped),
            True,
            self.missing,
            designs[1].names,
            _response_name(designs[0]),
            designs[2].names,
            matrices[0][:, -1],
            matrices[1],
            matrices[2],
            None if weights is None else weights[~dropped],
            formula=self.formula,
            design=designs[1],
            instrument_design=designs[2],
        )


def sample_from_formula(
    formula: str, data: Any, subset: Any, weights: Any, missing: str, caller: Mapping[str, Any]
) -> Sample:
    terms, frame = parse_formula(formula), as_frame(data)
    scope, frame = _resolve(terms[:3], frame, caller)
    rows = Rows(len(frame), frame.index).within(subset)
    if weights is not None and not isinstance(weights, str):
        # Spread over all rows, so that they still line up when more are dropped.
        given = read_weights(weights, rows, frame, "drop")[0]
        weights = np.full(len(frame), np.nan)
        weights[rows.take(np.arange(len(frame)))] = given
    return _build(Recipe(formula, scope, weights, check_missing(missing)), terms, frame, rows)


def instruments_from_formula(
    text: str, data: Any, missing: str, caller: Mapping[str, Any]
) -> Sample:
    """Build a sample that has only instruments, from a right-hand side."""
    terms = parse_terms(text)
    scope, frame = _resolve([terms], as_frame(data), caller)
    recipe = Recipe(text, scope, None, missing)
    rows, columns, _ = _usable(recipe, [terms], frame, Rows(len(frame), frame.index))
    (design,) = make_designs([terms], [], scope, lambda: [columns])
    (matrix,), dropped = build_matrices([design], columns, len(rows), missing)
    return Sample(
        rows.without(dropped),
        True,
        missing,
        [],
        instrument_names=design.names,
        instruments=matrix,
        instrument_design=design,
    )


def learn_designs(
    terms: Terms, scope: Scope, chunks: Callable[[], Iterable[Columns]]
) -> list[Design]:
    designs = make_designs(terms[:3], terms.endogenous, scope, chunks)
    _response_name(designs[0])
    return designs


def _resolve(
    termlists: Sequence[Any], frame: pd.DataFrame, caller: Mapping[str, Any]
) -> tuple[Scope, pd.DataFrame]:
    scope, outside = Scope.find(factor_codes(termlists), frame.columns, len(frame), caller)
    rows = Rows(len(frame), frame.index)
    aligned = {name: rows.align(values, repr(name), None) for name, values in outside.items()}
    return scope, frame.assign(**aligned) if aligned else frame


def _usable(
    recipe: Recipe, termlists: Sequence[Any], frame: pd.DataFrame, given: Rows
) -> tuple[Rows, Columns, Array | None]:
    rows, columns, weights = recipe.clean(frame, given)
    if not len(rows):
        empty = [name for name in recipe.scope.usages if is_missing(get_column(frame, name)).all()]
        if empty and len(frame):
            raise ValueError(f"The data has no rows to use: {listing(empty)} is missing in all.")
        require_rows(Sample(rows, True, recipe.missing, []))
    has_gaps = rows.kept is not None and (np.diff(rows.kept) > 1).any()
    if has_gaps and uses_neighbouring_rows(factor_codes(termlists)):
        raise ValueError(
            "The formula takes lags or differences, and rows in the middle of the data are left "
            "out, so the wrong rows would be paired. Compute the lags as columns of the data."
        )
    for name, column in columns.items():
        if column.dtype == "category":
            columns[name] = column.cat.remove_unused_categories()
    return rows, columns, weights


def _build(recipe: Recipe, terms: Terms, frame: pd.DataFrame, given: Rows) -> Sample:
    rows, columns, weights = _usable(recipe, terms[:3], frame, given)
    for code in factor_codes(terms[:3]):
        _refuse_identifiers(code, columns)
    designs = learn_designs(terms, recipe.scope, lambda: [columns])
    sample = recipe.sample(designs, rows, columns, weights)
    return replace(sample, frame=frame, rebuild=partial(_build, recipe, terms, frame))


def _refuse_identifiers(code: str, columns: Columns) -> None:
    """Stop before patsy makes a dummy for nearly every row."""
    name = code.removeprefix("C(").removesuffix(")")
    column = columns.get(name)
    if column is None or name == code and column.dtype.kind == "f":
        return
    levels = column.nunique()
    if levels > min(max(len(column) / 2, 50), _MAX_LEVELS):
        raise ValueError(
            f"{code!r} has {levels:,} distinct labels in {len(column):,} rows, such as "
            f"{listing(column.iloc[:2])}: too many for dummies (at most {_MAX_LEVELS:,}, and half "
            "the rows). Convert it to numbers, or group the labels."
        )


def _response_name(design: Design) -> str:
    (about,) = list(design.info.factor_infos.values())[:1] or [None]
    boolean = about is not None and about.categories == (False, True)
    if about is None or not boolean and (about.categories or len(design.names) != 1):
        raise ValueError(
            f"The dependent variable must be one column of numbers, but gives "
            f"{listing(design.names)}."
        )
    return design.info.term_names[0]

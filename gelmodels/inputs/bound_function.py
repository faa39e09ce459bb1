"""A user's function, bound to its data and checked on every call."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gelmodels._typing import Array
from gelmodels.exceptions import listing
from gelmodels.inputs.columns import from_polars
from gelmodels.inputs.function_sample import UNKNOWN_ROWS
from gelmodels.inputs.rows import Rows
from gelmodels.inputs.sample import (
    Sample,
    UserFunction,
)
from gelmodels.moments.function import RowFunction
from gelmodels.numerics.bounds import Bounds


class BoundFunction:
    """A user's function, checked at the start and reduced to the rows in use.

    `sample` is the given one, less the rows where missing data makes the function NaN.
    """

    def __init__(
        self, sample: Sample, function: UserFunction, start: Array, on_used_rows: bool
    ) -> None:
        self._function = function
        first = self._call(function.func, start)
        if sample.rows.n_given == len(UNKNOWN_ROWS):
            # Nothing says how many rows to expect, so one dimension could be the means.
            if np.ndim(first) != 2 or len(first) <= np.shape(first)[1]:
                raise _wrong_shape(function, "n", "m", np.asarray(first))
            sample = replace(sample, rows=Rows(len(first)))
        self._n_returned = len(sample.rows) if on_used_rows else sample.rows.n_given
        values = self._checked(first, None)
        self.n_columns = values.shape[1]
        self.names = [f"{function.gives[:-1]} {number}" for number in range(self.n_columns)]
        if isinstance(first, pd.DataFrame):
            self.names = [str(name) for name in first.columns]
        self._kept = None if on_used_rows else sample.rows.kept
        undefined = ~np.isfinite(values if self._kept is None else values[self._kept])
        if undefined.any() and sample.missing == "drop" and not on_used_rows:
            dropped = undefined.any(axis=1) & _rows_with_gaps(sample)
            if not dropped.all():
                sample, undefined = sample.without(dropped), undefined[~dropped]
                self._kept = sample.rows.kept
        if undefined.any():
            raise ValueError(self._not_finite(sample, undefined, start))
        self.sample = sample

    def row_function(self, bounds: Bounds, factors: Array | None = None) -> RowFunction:
        """Return the function of the parameters alone, with each row times a factor."""
        n_params, shape = len(bounds.lower), (len(self.sample.rows), self.n_columns)

        def finished(values: Array) -> Array:
            values = values if self._kept is None else values[self._kept]
            return values if factors is None else (values.T * factors).T

        def values(params: Array) -> Array:
            try:
                returned = self._call(self._function.func, params)
            except ArithmeticError:  # math.exp overflows where numpy.exp gives inf
                return np.full(shape, np.nan)
            return finished(self._checked(returned, self.n_columns))

        def jacobian(params: Array) -> Array:
            assert self._function.jacobian is not None
            found = np.array(self._call(self._function.jacobian, params), dtype=float)
            expected = (self._n_returned, self.n_columns, n_params)
            if found.shape != expected and (self.n_columns > 1 or found.shape != expected[::2]):
                raise ValueError(
                    f"jacobian must return shape {expected}, a matrix for each row; it returned "
                    f"shape {found.shape}."
                )
            return finished(found.reshape(expected))

        return RowFunction(values, jacobian if self._function.jacobian else None, shape, bounds)

    def _call(self, func: Callable[..., Any], params: Array) -> Any:
        level = () if self._function.level is None else (self._function.level,)
        return func(params.copy(), self._function.data, *level)

    def _checked(self, returned: Any, n_columns: int | None) -> Array:
        if isinstance(returned, pd.Series | pd.DataFrame):
            returned = returned.to_numpy(dtype=float, na_value=np.nan)
        given = np.array(returned)  # a copy, since the function may reuse its buffer
        values = given[:, None] if given.ndim == 1 else given
        fits = values.ndim == 2 and len(values) == self._n_returned > 1 and values.shape[1] > 0
        if not fits or n_columns not in (None, values.shape[1]) or values.dtype.kind not in "biuf":
            width = n_columns or ("m" if self._function.gives == "moments" else "q")
            raise _wrong_shape(self._function, self._n_returned, width, given)
        return values.astype(float, copy=False)

    def _not_finite(self, sample: Sample, undefined: Array, start: Array) -> str:
        rows = undefined.any(axis=1)
        advice = "Give other start_params."
        if sample.frame is not None and (rows & _rows_with_gaps(sample)).any():
            gaps = sample.rows.take(sample.frame)[rows].isna().any()
            advice = (
                f"The data has missing values there in {listing(gaps.index[gaps])}: pass "
                'missing="drop", or else give other start_params.'
            )
        return (
            f"The function must return finite {self._function.gives} of shape {undefined.shape} "
            f"at the start {start.tolist()}, but {rows.sum()} rows are NaN or infinite (the first "
            f"is {sample.rows.labels[rows][0]}). {advice}"
        )


def _wrong_shape(
    function: UserFunction, rows: int | str, columns: int | str, given: Array
) -> ValueError:
    return ValueError(
        f"The function must return real {function.gives} of shape ({rows}, {columns}), a row for "
        f"each observation and not their means; it returned {given.dtype} of shape {given.shape}."
    )


def _rows_with_gaps(sample: Sample) -> Array:
    """Mark the rows in use where the function's data has a missing value."""
    assert sample.function is not None
    data = from_polars(sample.function.data)
    parts = (
        data.values() if isinstance(data, Mapping) else data if isinstance(data, tuple) else [data]
    )
    gaps = np.zeros(sample.rows.n_given, dtype=bool)
    for part in parts:
        if np.ndim(part) and len(part) == len(gaps):
            gaps |= np.asarray(pd.isna(part)).reshape(len(gaps), -1).any(axis=1)
    return sample.rows.take(gaps)

"""Samples whose moments or residuals come from a user's function."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gelmodels._typing import Array
from gelmodels.exceptions import listing
from gelmodels.inputs.columns import as_table, from_polars, is_labelled
from gelmodels.inputs.dask_sample import is_dask
from gelmodels.inputs.formula_sample import instruments_from_formula
from gelmodels.inputs.frames import as_frame, common_index, get_column
from gelmodels.inputs.rows import Rows
from gelmodels.inputs.sample import (
    Sample,
    UserFunction,
    check_missing,
    check_names,
    read_tables,
    read_weights,
)
from gelmodels.moments.function import RowFunction
from gelmodels.moments.partitioned import not_on_dask
from gelmodels.numerics.bounds import Bounds

# Stands for the row count of data that has no length, until the function is first called.
UNKNOWN_ROWS = Rows(1)


def sample_from_function(
    function: UserFunction,
    instruments: Any,
    param_names: Any,
    weights: Any,
    missing: str,
    caller: Mapping[str, Any],
) -> Sample:
    for name, value in (("func", function.func), ("jacobian", function.jacobian or len)):
        if not callable(value):
            raise TypeError(f"{name} must be a function of (params, data), not {value!r}.")
    missing, data = check_missing(missing), function.data
    if is_dask(data, instruments):
        raise not_on_dask("A model stated by a function")
    frame, own_rows = _frame_of(data), _rows_of(data)
    if function.gives == "moments":
        rows = UNKNOWN_ROWS if own_rows is None else own_rows
        if own_rows is None and weights is not None:
            rows = Rows(len(weights))
        sample = Sample(rows, False, missing, [])
    elif isinstance(instruments, str):
        sample = instruments_from_formula(instruments, data, missing, caller)
    else:
        sample = _with_instruments(instruments, frame, own_rows, missing)
    if frame is not None and len(frame) != sample.rows.n_given:
        frame = None
    weights, dropped = read_weights(weights, sample.rows, frame, missing)
    sample = replace(
        sample,
        labelled=is_labelled((data, instruments)),
        param_names=check_names(param_names),
        endog_name=function.gives,
        weights=weights,
        function=function,
        frame=frame,
    )
    return sample.without(dropped)


def _with_instruments(
    instruments: Any, frame: pd.DataFrame | None, own_rows: Rows | None, missing: str
) -> Sample:
    if isinstance(instruments, list | tuple) and all(isinstance(z, str) for z in instruments):
        instruments = pd.concat([get_column(frame, name) for name in instruments], axis=1)
    table = as_table(instruments, "instruments", "z")
    rows, dropped = read_tables({"instruments": table}, missing)
    if own_rows is not None and len(own_rows) == len(rows):
        index = common_index({"data": own_rows.index, "the instruments": rows.index})
        rows = Rows(len(rows), index)
    sample = Sample(
        rows, False, missing, [], instrument_names=table.names, instruments=table.values
    )
    return sample.without(dropped)


def _frame_of(data: Any) -> pd.DataFrame | None:
    if isinstance(data, pd.Series):
        return data.to_frame()
    try:
        return as_frame(data)
    except (TypeError, ValueError):
        return None  # data can be anything that the function understands


def _rows_of(data: Any) -> Rows | None:
    data = from_polars(data)
    if isinstance(data, list) and data and np.isscalar(data[0]):
        return Rows(len(data))
    if isinstance(data, Mapping | tuple | list):
        parts = map(_rows_of, data.values() if isinstance(data, Mapping) else data[:50])
        found = [rows for rows in parts if rows is not None]
        if len({len(rows) for rows in found}) != 1:
            return None
        return next((rows for rows in found if rows.index is not None), found[0])
    if isinstance(data, pd.DataFrame | pd.Series):
        return Rows(len(data), data.index)
    return Rows(len(data)) if isinstance(data, np.ndarray) and data.ndim else None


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

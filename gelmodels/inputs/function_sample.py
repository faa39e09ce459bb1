"""Samples whose moments or residuals come from a user's function."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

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
from gelmodels.moments.partitioned import not_on_dask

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

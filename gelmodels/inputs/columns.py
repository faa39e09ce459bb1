"""From whatever holds a column of numbers to floats."""

import decimal
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types
from statsmodels.tools.sm_exceptions import MissingDataError

from gelmodels._typing import Array
from gelmodels.exceptions import listing

# A number as people type it: with a sign, currency, separators or a per cent sign.
_TYPED_NUMBER = (
    r"\s*[-+\u2212(]?\s*[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d.,'\s\u00a0\u202f]*"
    r"(?:[eE][-+]?\d+)?\s*[%$€£¥)-]?\s*"
)


class MissingValuesError(MissingDataError, ValueError):
    """Catchable both as statsmodels' error and as bad input."""


class Table(NamedTuple):
    values: Array  # (n, j) floats, NaN where missing; may share the caller's memory
    names: list[str]
    labels: pd.Index | None


def is_polars(value: Any) -> bool:
    return type(value).__module__.startswith("polars")


def from_polars(value: Any) -> Any:
    """Convert a polars frame or series to pandas, and leave anything else as it is."""
    if not is_polars(value):
        return value
    value = value.collect() if hasattr(value, "collect") else value
    try:
        return value.to_pandas()
    except ImportError:  # polars wants pyarrow for this
        if hasattr(value, "columns"):
            return pd.DataFrame({name: value[name].to_numpy() for name in value.columns})
        return pd.Series(value.to_numpy(), name=value.name)


def is_labelled(value: Any) -> bool:
    if isinstance(value, Mapping | tuple):
        return any(map(is_labelled, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, pd.Series | pd.DataFrame) or is_polars(value)


def as_table(value: Any, role: str, prefix: str | None = None) -> Table:
    """Read an array, series or frame. Unnamed columns are called prefix1, prefix2 and so on."""
    value = from_polars(value)
    if isinstance(value, pd.Series):
        value = value.to_frame(role if value.name is None else value.name)
    if isinstance(value, pd.DataFrame):
        names = [str(name) for name in value.columns]
        if (value.dtypes == np.float64).all():
            return Table(value.to_numpy(), names, value.index)
        columns = [as_numbers(value.iloc[:, at], name) for at, name in enumerate(names)]
        return Table(np.array(columns).T, names, value.index)
    if hasattr(value, "toarray"):
        value = value.toarray()
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"The rows of {role} are not all the same length.") from None
    if array.ndim not in (1, 2):
        raise ValueError(f"{role} must have one or two dimensions, but has shape {array.shape}.")
    array = array[:, None] if array.ndim == 1 else array
    names = [role] if prefix is None and array.shape[1] == 1 else _names(array, prefix or role)
    if array.dtype.kind in "biuf":
        return Table(array.astype(float, copy=False), names, None)
    return Table(as_table(pd.DataFrame(array, columns=names), role).values, names, None)


def _names(array: Array, prefix: str) -> list[str]:
    """Name columns as statsmodels does: the first column of ones is "const"."""
    names = [f"{prefix}{number}" for number in range(1, array.shape[1] + 1)]
    if len(array) > 1 and array.dtype.kind in "biuf":
        for position in np.flatnonzero((array[:8] == 1).all(axis=0)):
            if (array[:, position] == 1).all():
                return [*names[:position], "const", *names[position:-1]]
    return names


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype == object or str(column.dtype).startswith("decimal"):
        kinds = set(map(type, column[~is_missing(column)]))
        return all(issubclass(kind, numbers.Real | decimal.Decimal | np.bool_) for kind in kinds)
    numeric = types.is_numeric_dtype(column.dtype) and not types.is_complex_dtype(column.dtype)
    return numeric or types.is_bool_dtype(column.dtype)


def is_text(column: pd.Series) -> bool:
    return column.dtype == object or types.is_string_dtype(column.dtype)


def is_missing(column: pd.Series) -> Array:
    """Mark nulls, and the blank text that Stata and spreadsheets use for them."""
    missing = column.isna().to_numpy(dtype=bool)
    if is_text(column):
        blanks = [v for v in column.dropna().unique() if isinstance(v, str) and not v.strip()]
        return missing | column.isin(blanks).to_numpy(dtype=bool) if blanks else missing
    if types.is_float_dtype(column.dtype) and not isinstance(column.dtype, np.dtype):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))  # NaN is not null there
    return missing


def as_numbers(column: pd.Series, name: str) -> Array:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if holds_numbers(column):
        if column.dtype == object:
            column = column.mask(is_missing(column))
        return column.to_numpy(dtype=float, na_value=np.nan)
    refuse_numbers_as_text(column, name)
    raise ValueError(
        f"Column {name!r} must hold real numbers, but holds {column.dtype} values such as "
        f"{listing(column.dropna().unique()[:3])}. Convert it; a formula turns labels into dummies."
    )


def refuse_numbers_as_text(column: pd.Series, name: str) -> None:
    """Raise if a column of text is mostly numbers, which would otherwise become dummies."""
    if not is_text(column):
        return
    counts = column[~is_missing(column)].astype(str).value_counts()
    texts = pd.Series(counts.index, dtype=object)
    numeric = texts.str.fullmatch(_TYPED_NUMBER).to_numpy(dtype=bool)
    # By distinct values too: a wage that is "." in most rows is still a number.
    if max(counts[numeric].sum() / max(counts.sum(), 1), numeric.sum() / max(len(texts), 1)) > 0.5:
        unreadable = texts[pd.to_numeric(texts, errors="coerce").isna()]
        examples = (unreadable if len(unreadable) else texts)[:3]
        raise ValueError(
            f"Column {name!r} holds numbers stored as text, such as {listing(examples)}. Convert "
            "it with pandas.to_numeric, or read the file with na_values=, decimal= or "
            f"thousands=. If these are labels, write C({name}) in the formula."
        )


def missing_rows(table: Table, missing: str) -> Array | None:
    """Mark the rows with a NaN, if there are any. Infinities are always an error."""
    values = table.values
    if np.einsum("ij,ij->", values, values) < 1e120:
        return None
    infinite = (np.abs(values) > 1e60).any(axis=0)  # fourth powers of these would overflow
    if infinite.any():
        raise ValueError(
            f"There are infinite or huge values in {listing(np.array(table.names)[infinite])}. "
            "Remove those rows, rescale, or replace them with NaN to have them treated as missing."
        )
    absent = np.isnan(values)
    refuse_missing(dict(zip(table.names, absent.T, strict=True)), missing)
    return np.asarray(absent.any(axis=1))


def refuse_missing(masks: Mapping[str, Array], missing: str) -> None:
    names = [name for name, mask in masks.items() if mask.any()]
    if names and missing == "raise":
        raise MissingValuesError(
            f'There are missing values (NaN) in {listing(names)}. Pass missing="drop" to leave '
            "those rows out."
        )

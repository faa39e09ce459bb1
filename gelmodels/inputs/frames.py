"""Named columns, from a data frame or a mapping."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gelmodels.exceptions import listing
from gelmodels.inputs.columns import from_polars


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame that may share the caller's memory, and is never written to."""
    data = from_polars(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):  # one row
        return data.to_frame().T.infer_objects()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if not isinstance(data, Mapping):
        raise TypeError(
            f"data must be a data frame or a dict of columns, not {type(data).__name__}."
        )
    lengths = {name: len(column) for name, column in data.items() if np.ndim(column)}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of data have different lengths: {lengths}.")
    if any(np.ndim(column) > 1 for column in data.values()):
        raise ValueError("Each column of data must have one dimension.")
    index = common_index(
        {str(name): getattr(column, "axes", [None])[0] for name, column in data.items()}
    )
    return pd.DataFrame(dict(data), index=index if lengths else [0])


def common_index(indexes: Mapping[str, pd.Index | None]) -> pd.Index | None:
    """Return the index that all the labelled inputs share."""
    labelled = [(name, index) for name, index in indexes.items() if index is not None]
    for name, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            raise ValueError(
                f"The index of {name} does not match that of {labelled[0][0]}. Align them, or "
                "pass arrays to match rows by position."
            )
    return labelled[0][1] if labelled else None


def find_label(labels: pd.Index, name: str) -> Any:
    """Return the column label for a name, overlooking padding and a byte-order mark; or None."""
    matches = [label for label in labels if label == name] or [
        label for label in labels if str(label).replace("\ufeff", "").strip() == name
    ]
    if len(matches) > 1:
        raise ValueError(f"The data has {len(matches)} columns named {name!r}. Keep one of them.")
    return matches[0] if matches else None


def get_column(frame: pd.DataFrame | None, name: str) -> pd.Series:
    if frame is None:
        raise ValueError(
            f"{name!r} cannot be looked up, because the model was not given a data frame. "
            "Pass the values themselves."
        )
    label = find_label(frame.columns, name)
    if label is None:
        raise no_such_column(frame.columns, name)
    return frame[label].rename(name)


def no_such_column(labels: pd.Index, name: str) -> ValueError:
    names = [str(label) for label in labels]
    close = difflib.get_close_matches(name.lower(), [label.lower() for label in names], 1)
    hint = f"Its columns are {listing(names)}."
    if close:
        hint = f"Did you mean {next(label for label in names if label.lower() == close[0])!r}?"
    return ValueError(f"The data has no column {name!r}. {hint}")

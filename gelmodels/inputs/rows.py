"""Which of the user's rows a model uses."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gelmodels._typing import Array
from gelmodels.inputs.columns import from_polars, is_polars
from gelmodels.inputs.frames import get_column


@dataclass(frozen=True)
class Rows:
    """The positions `kept` among `n_given` rows; all of them if it is None."""

    n_given: int
    index: pd.Index | None = None
    kept: Array | None = None

    def __len__(self) -> int:
        return self.n_given if self.kept is None else len(self.kept)

    @property
    def labels(self) -> pd.Index:
        return self.take(pd.RangeIndex(self.n_given) if self.index is None else self.index)

    def take(self, given: Any) -> Any:
        if self.kept is None:
            return given
        return given.iloc[self.kept] if hasattr(given, "iloc") else given[self.kept]

    def without(self, dropped: Array | None) -> "Rows":
        """Leave out more rows, marked among those now kept."""
        if dropped is None or not dropped.any():
            return self
        return replace(self, kept=self.take(np.arange(self.n_given))[~dropped])

    def within(self, subset: Any) -> "Rows":
        """Keep the rows that a boolean mask, or a list of index labels, picks."""
        if subset is None:
            return self
        picked = pd.Series(from_polars(subset))
        if pd.api.types.is_bool_dtype(picked.dtype):
            mask = pd.Series(self.align(subset, "subset", None)).fillna(False)
            return self.without(~mask.to_numpy(dtype=bool))
        unknown = picked[~picked.isin(self.labels)]
        if len(unknown):
            raise ValueError(
                f"subset must be a boolean mask or index labels; {unknown.iloc[0]!r} is neither."
            )
        return self.without(~self.labels.isin(picked))

    def align(self, values: Any, role: str, frame: pd.DataFrame | None) -> Any:
        """Select the rows used from a column name, or values for all rows or just those."""
        if isinstance(values, str):
            column = get_column(frame, values)
            moved = self.index is not None and not column.index.equals(self.index)
            if moved or len(column) != self.n_given:
                raise ValueError(
                    f"The data's rows were changed in place after the model was made, so "
                    f"{values!r} no longer lines up with them. Make the model again."
                )
            return self.take(column)
        values = from_polars(values).to_numpy() if is_polars(values) else values
        if not isinstance(values, pd.Series | pd.DataFrame | pd.Categorical | np.ndarray):
            values = np.asarray(values) if np.ndim(values) != 1 else pd.Series(values).to_numpy()
        if values.ndim == 0 or len(values) not in (self.n_given, len(self)):
            used = "" if self.kept is None else f", of which the model uses {len(self)}"
            found = len(values) if values.ndim else "a single value"
            raise ValueError(
                f"The length of {role} ({found}) does not match the data's {self.n_given} "
                f"rows{used}."
            )
        values = self.take(values) if len(values) == self.n_given else values
        if (
            self.index is not None
            and hasattr(values, "iloc")
            and not values.index.equals(self.labels)
        ):
            raise ValueError(
                f"The index of {role} does not match the data's. Align them, or pass an array "
                "to match rows by position."
            )
        return values

"""The result of ``expectation`` and ``cdf``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gelmodels.inference.outcomes import normal_quantile


@dataclass(frozen=True, repr=False)
class Expectation:
    """Means under the model, with their standard errors.

    Attributes
    ----------
    estimate, se : float, ndarray, Series or DataFrame
        Of one shape: a number for one variable, else an entry per variable or point.
    """

    estimate: Any
    se: Any

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return normal confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        ndarray or DataFrame
            With a last axis of length 2. A table of estimates is stacked into rows.
        """
        margin = normal_quantile(alpha) * np.asarray(self.se)
        ends = np.stack([np.asarray(self.estimate) + sign * margin for sign in (-1, 1)], axis=-1)
        if isinstance(self.estimate, pd.Series | pd.DataFrame):
            return pd.DataFrame(ends.reshape(-1, 2), index=self._index())
        return ends

    def __repr__(self) -> str:
        if not np.ndim(self.estimate):
            return f"Expectation(estimate={self.estimate:.6g}, se={self.se:.6g})"
        columns = {"estimate": np.ravel(self.estimate), "se": np.ravel(self.se)}
        return repr(pd.DataFrame(columns, index=self._index()))

    def _index(self) -> pd.Index | None:
        if isinstance(self.estimate, pd.DataFrame):
            return pd.MultiIndex.from_product([self.estimate.index, self.estimate.columns])
        return self.estimate.index if isinstance(self.estimate, pd.Series) else None

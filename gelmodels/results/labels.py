"""What statsmodels expects as ``model.data``: the names, and the labelling of output."""

from typing import Any

import numpy as np
import pandas as pd

from gelmodels.inputs.sample import Sample
from gelmodels.results.compat import attach_design


class Labels:
    def __init__(self, sample: Sample) -> None:
        self._rows, self.labelled = sample.rows, sample.labelled
        self.endog, self.exog, self.frame = sample.endog, sample.exog, sample.frame
        self.ynames = sample.endog_name
        self.xnames = self.param_names = self.cov_names = list(sample.param_names)
        self.k_constant = int("Intercept" in self.xnames or "const" in self.xnames)
        if sample.design is not None:
            attach_design(self, sample.design.info)

    @property
    def row_labels(self) -> pd.Index:
        return self._rows.labels

    def label(self, values: Any, index: Any, columns: Any = None) -> Any:
        """Wrap an array in pandas if the model was given pandas."""
        if not self.labelled or not np.ndim(values):
            return values
        if np.ndim(values) == 1:
            return pd.Series(values, index=index, copy=True)
        return pd.DataFrame(values, index=index, columns=columns, copy=True)

    def wrap_output(self, obj: Any, how: str = "columns", names: Any = None) -> Any:
        if how == "rows":
            return self.label(obj, self.row_labels)
        return self.label(obj, self.xnames, self.xnames if how == "cov" else None)

"""The numbers of a fit, as plain data that outlives the model."""

from dataclasses import dataclass, field
from typing import Any

from gelmodels._typing import Array


@dataclass(frozen=True)
class Record:
    params: Array
    covariance: Array
    criterion: float
    failure: str
    iterations: int
    nobs: int
    n_free: int
    df_inference: int  # of the t distribution
    cov_type: str
    cov_method: str
    cov_kwds: dict[str, Any]  # with the lags that were used, and without the groups
    title: str
    details: dict[str, str]  # rows of the summary
    notes: list[str]
    extras: dict[str, Any] = field(default_factory=dict)  # what only some models report

"""The Cressie-Read family, which holds EL, ET and the Euclidean likelihood."""

import numbers

import numpy as np
from scipy.special import xlogy

from gelmodels._typing import Array
from gelmodels.discrepancies.base import Carrier, JointCarrier

_NAMES = {-1.0: "EL", -0.5: "Hellinger", 0.0: "ET", 1.0: "Euclidean"}


class CressieRead(JointCarrier):
    """The power divergence with carrier ``(1 - (1 + gamma v)**(1 + 1/gamma)) / (1 + gamma)``.

    Parameters
    ----------
    gamma : float
        -2 is Neyman's chi-square, -1 empirical likelihood, -1/2 Hellinger, 0 exponential
        tilting and 1 Euclidean. Only 1 allows negative probabilities.
    """

    def __init__(self, gamma: float) -> None:
        if not isinstance(gamma, numbers.Real) or not np.isfinite(float(gamma)):
            raise ValueError(f"gamma must be a finite number, not {gamma!r}.")
        self.gamma: float = float(gamma)

    @property
    def name(self) -> str:
        """The label shown in summaries."""
        return _NAMES.get(self.gamma, f"CressieRead({self.gamma:.4g})")

    def phi(self, x: Array) -> Array:
        """Evaluate the divergence function at `x`, an array of any shape."""
        x, gamma = np.asarray(x, dtype=float), self.gamma
        if gamma == 1:
            return (x - 1) ** 2 / 2
        with np.errstate(all="ignore"):
            if gamma == -1:
                value = x - 1 - np.log(x)
            elif gamma == 0:
                value = xlogy(x, x) - x + 1
            else:
                value = (np.expm1((gamma + 1) * np.log(x)) / (gamma + 1) - (x - 1)) / gamma
        return np.where(x < 0, np.inf, value)

    def _carrier(self, v: Array) -> Carrier:
        gamma = self.gamma
        if gamma == -1:
            slope = 1 / (v - 1)
            return np.log1p(-v), slope, -slope * slope
        if gamma == 0:
            slope = -np.exp(v)
            return 1 + slope, slope, slope
        if gamma == 1:
            return -v * (1 + v / 2), -1 - v, np.full_like(v, -1.0)
        shift = np.maximum(gamma * v, -1) if gamma > 0 else gamma * v
        log_base = np.log1p(shift)
        slope = -np.exp(log_base / gamma)
        value = -np.expm1((1 + 1 / gamma) * log_base) / (1 + gamma)
        return value, slope, np.where(shift > -1, slope / (1 + shift), 0.0)

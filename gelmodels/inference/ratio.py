"""Ratio tests of restrictions, and the intervals that invert them."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri

from gelmodels._typing import Array
from gelmodels.inference.fit import Fit, Ratio
from gelmodels.inference.outcomes import HypothesisTest, chi_square_test, normal_quantile
from gelmodels.moments.constraints import Constraints
from gelmodels.numerics.linalg import covariance_root

# In standard errors. An interval that reaches so far is reported as unbounded.
_FARTHEST = 1e5


def ratio_test(fit: Fit, constraints: Constraints) -> HypothesisTest:
    statistic, _, converged = _checked(fit, fit.ratio(constraints, fit.ratio_center))
    df = len(constraints.values(fit.params))
    return chi_square_test("Ratio test", statistic, df, converged)


class ParameterProfile:
    """The ratio statistic of one parameter's value, each fit starting from the nearest one."""

    def __init__(self, fit: Fit, position: int) -> None:
        self._fit, self._position = fit, position
        self.center = float(fit.ratio_center[position])
        self._known = {self.center: Ratio(0.0, fit.ratio_center, fit.estimate.converged)}

    def __call__(self, value: float) -> Ratio:
        if value not in self._known:
            fit = self._fit
            usable = [known.params for known in self._known.values() if known.params is not None]
            near = min(usable, key=lambda params: abs(params[self._position] - value))
            constraints = Constraints.fixing(self._position, value, len(near))
            self._known[value] = _checked(fit, fit.ratio(constraints, near))
        return self._known[value]

    def end(self, sign: int, alpha: float) -> float:
        """Find where the statistic first reaches its critical value on one side."""
        fit, critical = self._fit, normal_quantile(alpha)
        error = fit.standard_errors[self._position]
        if error == 0:
            return self.center
        if not self(self.center).converged:
            return np.nan
        limit = fit.search.bounds[sign > 0][self._position]

        def excess(value: float) -> float:
            # The root of the statistic is nearly linear, which suits the root finder.
            statistic = self(value).statistic
            return min(statistic**0.5, 10 * critical) - critical if statistic >= 0 else critical

        inside, distance = self.center, critical
        for attempt in range(200):
            outside = self.center + sign * distance * error
            outside = min(outside, limit) if sign > 0 else max(outside, limit)
            if excess(outside) > 0:
                break
            if outside == limit:
                return limit
            if distance > _FARTHEST:
                return sign * np.inf
            needed = critical / max(excess(outside) + critical, 1e-3)
            growth = min(1.02 * needed * 1.1**attempt, 1.5) if distance < 30 else 4.0
            inside, distance = outside, distance * growth
        resolution = fit.tolerances.resolution * error
        end = brentq(excess, inside, outside, xtol=resolution)
        beside = [ratio for at, ratio in self._known.items() if abs(at - end) <= 4 * resolution]
        return end if all(ratio.converged for ratio in [self(end), *beside]) else np.nan


def ratio_intervals(fit: Fit, alpha: float) -> Array:
    """Return (k, 2) ends: infinite if there is none, NaN if a fit failed."""
    profiles = [ParameterProfile(fit, position) for position in range(len(fit.params))]
    return np.array([[profile.end(sign, alpha) for sign in (-1, 1)] for profile in profiles])


def ratio_surface(
    fit: Fit, positions: list[int], alpha: float
) -> tuple[Array, list[tuple[float, bool]], Array]:
    """Evaluate the statistic of two parameters on rings around the Wald ellipse.

    Returns the (2, rings, angles) grid, a (statistic, converged) pair for each of its points,
    and the (2, angles) ellipse. Rings are added until one lies outside the region.
    """
    critical, angles = chdtri(2, alpha), np.linspace(0, 2 * np.pi, 49)
    root = covariance_root(fit.covariance[np.ix_(positions, positions)])
    offsets = critical**0.5 * root @ np.array([np.cos(angles), np.sin(angles)])
    selector = np.eye(len(fit.params))[positions]
    rings, outcomes, nears = [], [], [fit.ratio_center] * len(angles)
    for radius in (0.0, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0, 5.0):
        rings.append(fit.ratio_center[positions, None] + radius * offsets)
        pairs = zip(rings[-1].T, nears, strict=True)
        ratios = [_checked(fit, fit.ratio(Constraints(selector, at), near)) for at, near in pairs]
        nears = [fit.ratio_center if ratio.params is None else ratio.params for ratio in ratios]
        outcomes += [(ratio.statistic, ratio.converged) for ratio in ratios]
        if all(ratio.statistic > critical for ratio in ratios):
            break
    return np.stack(rings, axis=1), outcomes, fit.params[positions, None] + offsets


def _checked(fit: Fit, ratio: Ratio) -> Ratio:
    """Floor the statistic at zero. Well below it, the free fit was not the minimum."""
    slack = fit.tolerances.slack * (1 + 1e-2 * fit.estimate.criterion)
    converged = ratio.converged and not ratio.statistic < -slack
    return Ratio(float(np.maximum(ratio.statistic, 0.0)), ratio.params, converged)

"""The generalized method of moments."""

from dataclasses import dataclass, replace

import numpy as np

from gelmodels._typing import Array
from gelmodels.estimators.estimate import Criterion, Estimate, Estimator
from gelmodels.estimators.weighted import (
    ContinuouslyUpdated,
    FixedWeight,
    efficient_whitener,
    projected_score,
    rough_first_step,
    rough_two_step,
)
from gelmodels.moments.base import Moments
from gelmodels.numerics.dual import shrink_ratios
from gelmodels.numerics.linalg import orthonormalize, whitener
from gelmodels.numerics.optimize import Search

METHODS = ("twostep", "onestep", "iterated", "cue", "threestep")


@dataclass(frozen=True)
class GMM(Estimator):
    """`first_whitener` is a root of the first step's weight, of shape (any, m)."""

    method: str
    first_whitener: Array
    center: bool = False

    def fit(self, moments: Moments, start: Array, search: Search) -> Estimate:
        if self.method == "cue":
            rough, _ = rough_two_step(moments, start, search)
            return ContinuouslyUpdated().minimize(moments, rough, search)
        estimate = self._first_step(moments, start, search)
        if self.method == "onestep":
            return estimate
        estimate = self._reweight(moments, estimate, search)
        if self.method == "iterated":
            return self._iterate(moments, estimate, search)
        if self.method == "threestep":
            return _third_step(moments, estimate, search)
        return estimate

    def criterion(self, moments: Moments, estimate: Estimate) -> Criterion:
        if self.method == "cue":
            return ContinuouslyUpdated()
        if self.method in ("onestep", "threestep"):
            # Their own weights would not give a chi-square difference.
            return FixedWeight(efficient_whitener(moments, estimate.params, self.center))
        assert estimate.whitener is not None
        return FixedWeight(estimate.whitener)

    def j_statistic(self, moments: Moments, estimate: Estimate) -> float:
        if self.method in ("twostep", "iterated") or self.method == "cue" and not self.center:
            return estimate.criterion
        weight = efficient_whitener(moments, estimate.params, self.center)
        residual = weight @ moments.total(estimate.params)
        statistic = float(residual @ residual)
        if self.method == "onestep":
            statistic -= projected_score(weight @ moments.jacobian(estimate.params), residual)
        return max(statistic, 0.0)

    def _first_step(self, moments: Moments, start: Array, search: Search) -> Estimate:
        if not moments.is_linear:
            # With moments in unlike units, the stated weight makes a narrow curved valley.
            start = rough_first_step(moments, start, search)
        return FixedWeight(self.first_whitener, efficient=False).minimize(moments, start, search)

    def _reweight(self, moments: Moments, last: Estimate, search: Search) -> Estimate:
        weight = efficient_whitener(moments, last.params, self.center)
        estimate = FixedWeight(weight).minimize(moments, last.params, search)
        return _following(estimate, replace(last, first_step=None))

    def _iterate(self, moments: Moments, estimate: Estimate, search: Search) -> Estimate:
        for iteration in range(1, search.maxiter + 1):
            last = estimate.params
            estimate = self._reweight(moments, replace(estimate, failure=""), search)
            assert estimate.whitener is not None
            moved = estimate.whitener @ (moments.total(estimate.params) - moments.total(last))
            # Rounding in the totals can keep a tiny movement from ever reaching `tol`.
            rounded_away = np.allclose(estimate.params, last, rtol=1e-13, atol=0)
            if np.linalg.norm(moved) <= search.tol or rounded_away:
                return replace(estimate, iterations=iteration)
        return replace(estimate, failure=f"the weight still moved at maxiter={search.maxiter}")


def _following(estimate: Estimate, last: Estimate) -> Estimate:
    """Record the step before, whose failure is this one's too."""
    return replace(
        estimate,
        first_step=last,
        failure=last.failure or estimate.failure,
        iterations=last.iterations + estimate.iterations,
    )


def euclidean_multipliers(moments: Moments, params: Array) -> Array:
    """Return the lambda for which weights ``1 + lambda'g`` on the view's rows zero the moments."""
    weight = efficient_whitener(moments, params)
    return -moments.overlap * weight.T @ (weight @ moments.total(params))


def implied_root(moments: Moments, params: Array, ratios: Array) -> tuple[Array, Array]:
    """Return the whitener and the whitened Jacobian, both averaged under weights on the rows."""
    values, weights = moments.values(params), ratios / ratios.mean()
    weight = whitener(moments.overlap * (values.T * weights) @ values)
    return weight, weight @ moments.weighted_jacobian(params, weights)


def _third_step(moments: Moments, two_step: Estimate, search: Search) -> Estimate:
    params = two_step.params
    ratios = 1 + moments.values(params) @ euclidean_multipliers(moments, params)
    weight, jacobian = implied_root(moments, params, shrink_ratios(ratios / ratios.mean()))
    equations = FixedWeight(orthonormalize(jacobian)[0].T @ weight)
    return _following(equations.minimize(moments, params, search), two_step)

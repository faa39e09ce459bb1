"""GEL without derivatives, from one start or from many."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import qmc

from gelmodels._typing import Array
from gelmodels.discrepancies.base import Discrepancy
from gelmodels.estimators.estimate import Criterion, Estimate, Estimator
from gelmodels.estimators.gel import adjusted_profiles, infeasible
from gelmodels.estimators.profile import Profile
from gelmodels.estimators.weighted import efficient_whitener
from gelmodels.exceptions import ColumnsError, InfeasibleError, UndefinedError
from gelmodels.moments.base import Moments
from gelmodels.numerics.bounds import Bounds
from gelmodels.numerics.linalg import covariance_root, left_inverse, orthonormalize
from gelmodels.numerics.local_search import WIDTH, adapt_length, local_minimum
from gelmodels.numerics.optimize import Point, Search, try_point


class _Statistic:
    """A profile as a plain function that is infinite where undefined, and starts warm."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self._near: Point | None = None

    def __call__(self, params: Array) -> float:
        point = try_point(self.profile, params, self._near)
        self._near = point or self._near
        return np.inf if point is None else point.value


@dataclass(frozen=True)
class LocalGEL(Estimator, Criterion):
    discrepancy: Discrepancy
    # A criterion with jumps has many shallow minima, and ties between them are not faults.
    slack = 1.0
    resolution = 1e-4

    def fit(self, moments: Moments, start: Array, search: Search) -> Estimate:
        statistic = _Statistic(Profile(moments, self.discrepancy))
        params, root = _secant_gmm(moments, start, search.bounds)
        params = min((params, start), key=statistic)
        for adjusted in adjusted_profiles(moments) if start.size else []:
            if np.isfinite(statistic(params)):
                break
            params = local_minimum(_Statistic(adjusted), params, root, Search(search.bounds)).params
        if not np.isfinite(statistic(params)):
            raise infeasible(self.discrepancy)
        found = local_minimum(statistic, params, root, search)
        point = statistic.profile(found.params, None)
        return Estimate(
            point.params,
            point.value,
            found.iterations,
            found.failure,
            point.multipliers,
            root=found.root,
        )

    def minimize(self, moments: Moments, start: Array, search: Search) -> Estimate:
        return self.fit(moments, start, search)

    def criterion(self, moments: Moments, estimate: Estimate) -> Criterion:
        return self


class GlobalGEL(LocalGEL):
    """The best of local searches from the start and from Halton points within the bounds."""

    def fit(self, moments: Moments, start: Array, search: Search) -> Estimate:
        local = LocalGEL(self.discrepancy)
        if not start.size:
            return local.fit(moments, start, search)
        lower, upper = search.bounds
        # The sequence opens with a corner, which is skipped.
        spread = qmc.Halton(len(start), scramble=False).random(8 * (len(start) + 1))[1:]
        found: list[Estimate] = []
        errors: list[ValueError] = []
        for params in [start, *(lower + spread * (upper - lower))]:
            try:
                found.append(local.fit(moments, params, search))
            except (InfeasibleError, UndefinedError, ColumnsError) as error:
                errors.append(error)
        if not found:
            raise errors[0]
        optima: list[Estimate] = []
        for estimate in sorted(found, key=lambda estimate: estimate.criterion):
            if not optima or estimate.converged and all(_apart(o, estimate) for o in optima):
                optima.append(estimate)
        return replace(optima[0], optima=tuple(optima))


def _apart(one: Estimate, other: Estimate) -> bool:
    """Tell whether two minima are farther apart than the stencil that found them."""
    assert one.root is not None
    return bool(np.linalg.norm(left_inverse(one.root) @ (other.params - one.params)) > WIDTH)


def _secant_gmm(moments: Moments, params: Array, bounds: Bounds) -> tuple[Array, Array]:
    """Find a consistent start and a root of its covariance, from wide differences.

    Each step is Gauss-Newton's on two-step GMM, with differences that span a good part of
    the distance left to go, so that steps in the moments average out.
    """
    directions = np.diag(0.01 * np.maximum(np.abs(params), 1.0))
    if not params.size:
        return params, directions
    for _ in range(40):
        weight = efficient_whitener(moments, params)

        def whitened(point: Array, weight: Array = weight) -> Array:
            try:
                return weight @ moments.total(bounds.clip(point))
            except UndefinedError:
                return np.full(len(weight), np.inf)

        def change(direction: Array, center: Array = params) -> Array:
            return (whitened(center + direction) - whitened(center - direction)) / 2

        def sized(direction: Array, target: float) -> Array:
            def response(length: float) -> float:
                return float(np.linalg.norm(change(length * direction)))

            return direction * adapt_length(response, target / 2, target * 2)

        residual = whitened(params)
        distance = float(np.linalg.norm(residual))
        target = max(WIDTH, distance / 4)
        directions = np.column_stack([sized(direction, target) for direction in directions.T])
        secant = np.nan_to_num(np.column_stack([change(d) for d in directions.T]), False, 0, 0, 0)
        spans = np.column_stack(
            [(bounds.clip(params + d) - bounds.clip(params - d)) / 2 for d in directions.T]
        )
        left, basis = orthonormalize(secant)
        step = -spans @ basis @ (left.T @ residual)
        trials = [bounds.clip(params + step / 2**power) for power in range(6)]
        lengths = [np.linalg.norm(whitened(trial)) for trial in trials]
        best = int(np.argmin(lengths))
        if lengths[best] < distance:
            params = trials[best]
        settled = lengths[best] ** 2 > distance**2 - 0.5
        if basis.shape[1] == len(params):
            root = covariance_root(spans @ basis @ (spans @ basis).T)
            directions = target * root
            if settled:
                return params, root
        elif settled:
            break
    left_inverse(secant @ np.linalg.pinv(spans))  # names the parameters that have no effect
    return params, directions / target

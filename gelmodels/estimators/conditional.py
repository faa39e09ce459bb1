"""The steps by which each conditional method reaches its estimate."""

from collections.abc import Callable

import numpy as np

from gelmodels._typing import Array
from gelmodels.discrepancies import is_euclidean
from gelmodels.discrepancies.base import Discrepancy
from gelmodels.estimators.conditional_gel import ConditionalGEL
from gelmodels.estimators.conditional_methods import (
    FrozenInstruments,
    LocalQuadratic,
    Method,
    Unweighted,
    local_whitener,
    plain_averages,
    residual_sizes,
    shrunk_averages,
)
from gelmodels.estimators.estimate import Estimate
from gelmodels.estimators.weighted import rough
from gelmodels.exceptions import InfeasibleError
from gelmodels.moments.conditional import LocalMoments
from gelmodels.moments.constraints import Restriction
from gelmodels.numerics.optimize import Objective, Point, Quadratic, Search, minimize, try_point

METHODS = ("profile", "uncentered", "twostep", "instruments", "threestep")


def fit_conditional(
    local: LocalMoments,
    method: str,
    discrepancy: Discrepancy,
    start: Array,
    search: Search,
    restriction: Restriction | None,
) -> tuple[Method, Estimate]:
    """Estimate the free parameters; also return the objective that they minimise."""
    expand: Callable[[Array], Array] = restriction.expand if restriction else np.asarray
    failures = []

    def solve(
        objective: Method, start: Array, search: Search, near: Point | None = None
    ) -> Estimate:
        estimate = minimize_restricted(objective, start, search, restriction, near)
        failures.append(estimate.failure)
        return estimate

    literal = method in ("twostep", "instruments")
    gel = None if is_euclidean(discrepancy) else ConditionalGEL(local, discrepancy)
    if literal:
        params = solve(Unweighted(local, np.ones(local.residuals.n_columns)), start, search).params
    else:
        params = first_step(local, start, search, restriction).params

    if (local.residuals.values(expand(params)) ** 2).sum() <= 1e-12 * local.residuals.rounding():
        raise ValueError(
            "The model is a perfect fit, so the residuals have no variance to weight by."
        )

    objective: Method
    if method == "instruments":
        objective = FrozenInstruments(local, *plain_averages(local, expand(params)))
    else:
        objective = LocalQuadratic(local, local_whitener(local.levels(expand(params))[1]))
    if not literal:
        params = solve(objective, params, rough(search)).params
        objective = gel or LocalQuadratic(local, centered=method != "uncentered")
        failures.clear()  # those steps only found a start
    if method == "threestep":
        params = solve(objective, params, search).params
        objective = FrozenInstruments(local, *shrunk_averages(local, expand(params)))
    feasible = None if gel is None else try_point(gel, expand(params))
    if gel is not None and feasible is None:
        params = solve(LocalQuadratic(local, centered=True), params, rough(search)).params
        feasible = try_point(gel, expand(params))
        if feasible is None:
            raise InfeasibleError(
                "Near some rows, zero is outside the convex hull of the residuals (they all have "
                f"one sign), so conditional {discrepancy.name} has no solution. Widen the "
                'bandwidth, raise trim, or use discrepancy="euclidean".'
            )
    estimate = solve(objective, params, search, feasible)
    failure = next(filter(None, failures), "")
    return objective, Estimate(estimate.params, estimate.criterion, estimate.iterations, failure)


def first_step(
    local: LocalMoments, start: Array, search: Search, restriction: Restriction | None
) -> Estimate:
    """Find a rough consistent estimate that does not depend on the equations' units."""
    scale = residual_sizes(local, start if restriction is None else restriction.expand(start))
    return minimize_restricted(Unweighted(local, scale), start, rough(search), restriction)


def minimize_restricted(
    objective: Objective,
    start: Array,
    search: Search,
    restriction: Restriction | None,
    warm: Point | None = None,
) -> Estimate:
    """Minimise an objective of all the parameters over the free ones."""

    def restricted(free: Array, near: Point | None) -> Point:
        if restriction is None:
            return objective(free, near)
        point = objective(restriction.expand(free), near)

        def expand() -> Quadratic:
            model, tangent = point.expand(), restriction.tangent(free)
            metric = None if model.metric is None else model.metric @ tangent
            return Quadratic(model.root @ tangent, model.residual, metric=metric)

        return point._replace(params=free, expand=expand)

    return Estimate.at(minimize(restricted, restricted(start, warm), search))

"""Covariances of GMM and GEL estimates."""

import numpy as np
from scipy.linalg import block_diag

from gelmodels._typing import Array
from gelmodels.discrepancies.base import Discrepancy
from gelmodels.discrepancies.tilted import Tilted
from gelmodels.estimators.estimate import Estimate, Estimator
from gelmodels.estimators.gel import GEL
from gelmodels.estimators.gmm import GMM, implied_root
from gelmodels.estimators.local import LocalGEL
from gelmodels.estimators.profile import Profile
from gelmodels.estimators.tilting import tilt_terms
from gelmodels.estimators.weighted import ContinuouslyUpdated, purged_jacobian
from gelmodels.exceptions import DegenerateMomentsError
from gelmodels.moments.base import Moments
from gelmodels.numerics.derivatives import along
from gelmodels.numerics.dual import dual_sums, probability_ratios, with_offset
from gelmodels.numerics.linalg import (
    inverse_gram,
    left_inverse,
    orthonormalize,
    whitener,
)


def covariance(method: str, moments: Moments, estimator: Estimator, estimate: Estimate) -> Array:
    """Return the (k, k) covariance that `method` names; the caller has checked that it applies."""
    params = estimate.params
    if method == "curvature":
        assert estimate.root is not None
        return estimate.root @ estimate.root.T
    if method == "sandwich" and estimate.whitener is not None:
        return sandwich(moments, estimate)
    if method == "windmeijer":
        assert isinstance(estimator, GMM)
        return _windmeijer(moments, estimator, estimate)
    weight = whitener(moments.variance(params))
    efficient = inverse_gram(weight @ moments.jacobian(params))
    if method in ("efficient", "sandwich"):
        return efficient
    if method == "many":
        return _many(moments, estimator, estimate, weight)
    assert isinstance(estimator, GEL | LocalGEL)
    if method == "implied":
        return _implied(moments, estimator.discrepancy, estimate)
    return _misspecified(moments, estimator.discrepancy, estimate, weight)


def influence(moments: Moments, params: Array, weight: Array) -> Array:
    """Return B = (G'WG)^-1 G'W, (k, m), for the root of a weight W."""
    return left_inverse(weight @ moments.jacobian(params)) @ weight


def sandwich(moments: Moments, estimate: Estimate) -> Array:
    assert estimate.whitener is not None
    bread = influence(moments, estimate.params, estimate.whitener)
    return bread @ moments.variance(estimate.params) @ bread.T


def standard_directions(moments: Moments, params: Array, weight: Array) -> Array:
    """Return (k, k) directions in the parameters, each one efficient standard error long."""
    return orthonormalize(weight @ moments.jacobian(params))[1]


def unit_ratios(moments: Moments, discrepancy: Discrepancy, estimate: Estimate) -> Array:
    """Return the implied probability of each of the view's rows, over its empirical one."""
    assert estimate.multipliers is not None
    values = moments.values(estimate.params)
    ratios = probability_ratios(values, estimate.multipliers[None], discrepancy)[0]
    return ratios / ratios.mean()


def _implied(moments: Moments, discrepancy: Discrepancy, estimate: Estimate) -> Array:
    ratios = unit_ratios(moments, discrepancy, estimate)
    try:
        return inverse_gram(implied_root(moments, estimate.params, ratios)[1])
    except DegenerateMomentsError:
        raise ValueError(
            'cov_method="implied" fails here: negative or zero probabilities leave the moments '
            'without a positive variance. Use cov_method="efficient", or discrepancy="el".'
        ) from None


def _windmeijer(moments: Moments, estimator: GMM, estimate: Estimate) -> Array:
    """Allow for the estimate's dependence on the step at which its weight was evaluated."""
    first, weight, params = estimate.first_step, estimate.whitener, estimate.params
    assert first is not None and weight is not None
    multipliers = weight.T @ (weight @ moments.total(params))
    directions = standard_directions(moments, params, weight)
    change = along(
        lambda point: moments.variance(point, estimator.center) @ multipliers,
        first.params,
        directions,
    )
    dependence = influence(moments, params, weight) @ change @ left_inverse(directions)
    plain = directions @ directions.T
    if estimator.method == "iterated":
        # At the fixed point, the first step is the estimate itself.
        feedback = np.linalg.inv(np.eye(len(params)) - dependence)
        return feedback @ plain @ feedback.T
    through_weight = dependence @ sandwich(moments, first) @ dependence.T
    return plain + dependence @ plain + plain @ dependence.T + through_weight


def _many(moments: Moments, estimator: Estimator, estimate: Estimate, weight: Array) -> Array:
    """Newey and Windmeijer's variance, which holds with many weak moments."""
    params = estimate.params
    if isinstance(estimator, GEL):
        objective = Profile(moments, estimator.discrepancy).__call__
        ratios = unit_ratios(moments, estimator.discrepancy, estimate)
        jacobian = moments.weighted_jacobian(params, ratios)
    else:
        objective = ContinuouslyUpdated().objective(moments)  # type: ignore[assignment]
        mass = 1 - estimate.criterion * moments.overlap / moments.n_rows
        jacobian = purged_jacobian(moments, params, weight) / mass
    point = objective(params, None)
    directions = standard_directions(moments, params, weight)
    model = point.expand()
    if moments.is_linear and model.correction is not None:
        hessian = (model.root.T @ model.root + model.correction) @ directions
    else:
        hessian = along(lambda near: objective(near, point).expand().slope, params, directions)
    bread = directions @ np.linalg.solve(directions.T @ hessian, directions.T)
    root = weight @ jacobian @ bread.T
    return root.T @ root


def _misspecified(
    moments: Moments, discrepancy: Discrepancy, estimate: Estimate, weight: Array
) -> Array:
    """Return the theta block of the sandwich of all the first-order conditions."""
    params, multipliers = estimate.params, estimate.multipliers
    assert multipliers is not None
    k, m = len(params), moments.n_moments
    directions = standard_directions(moments, params, weight)
    offset = [[moments.n_rows**-0.5]]

    def scores(stacked: Array) -> Array:
        if isinstance(discrepancy, Tilted):
            return _tilted_scores(moments, discrepancy, stacked)
        return _dual_scores(moments, discrepancy, stacked)

    if isinstance(discrepancy, Tilted):
        values = moments.values(params)
        terms = tilt_terms(values, multipliers[None], discrepancy, np.ones((1, len(values))))
        level = -np.log(np.exp(values @ multipliers).mean())
        mean_slope = discrepancy.log_slope(terms.ratios).mean()
        stacked = np.concatenate([params, multipliers, [level], terms.adjoint[0], [mean_slope]])
        units = block_diag(directions, weight.T, offset, weight.T, offset)
    else:
        stacked = np.concatenate([params, multipliers])
        units = block_diag(directions, weight.T, *[offset] * (len(multipliers) - m))
    hessian = units.T @ along(lambda point: scores(point).sum(axis=0), stacked, units, 1e-4)
    effects = scores(stacked) @ (units @ np.linalg.inv(hessian).T[:, :k] @ directions.T)
    return moments.overlap * effects.T @ effects


def _dual_scores(moments: Moments, discrepancy: Discrepancy, stacked: Array) -> Array:
    params, multipliers = np.split(stacked, [moments.n_params])
    rows = with_offset(moments.values(params), discrepancy)
    slope = dual_sums(rows, multipliers[None], discrepancy)[1][0]
    lever = moments.derivatives(params, slope, multipliers[: moments.n_moments])[1]
    scores = slope[:, None] * np.hstack([lever, rows])
    scores[:, -1] += discrepancy._has_offset
    return scores


def _tilted_scores(moments: Moments, discrepancy: Tilted, stacked: Array) -> Array:
    """Differentiate ``phi(x) - x adjoint'g - price (x - 1)`` at x = exp(level + lambda'g)."""
    m = moments.n_moments
    cuts = np.cumsum([moments.n_params, m, 1, m])
    params, multipliers, level, adjoint, price = np.split(stacked, cuts)
    values = moments.values(params)
    ratios = np.exp(level + values @ multipliers)
    direct = discrepancy.log_slope(ratios) - ratios * (values @ adjoint + price)
    lever, adjoint_lever = (
        moments.derivatives(params, ratios, vector)[1] for vector in (multipliers, adjoint)
    )
    in_params = direct[:, None] * lever - ratios[:, None] * adjoint_lever
    return np.column_stack(
        [in_params, direct[:, None] * values, direct, -ratios[:, None] * values, 1 - ratios]
    )

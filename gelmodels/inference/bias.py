"""Bias of order 1/n, after Newey and Smith's "Higher Order Properties of GMM and GEL"."""

import numpy as np

from gelmodels._typing import Array
from gelmodels.estimators.gel import GEL
from gelmodels.estimators.gmm import GMM
from gelmodels.inference.moment_fit import MomentFit
from gelmodels.inference.variances import influence
from gelmodels.numerics.linalg import left_inverse, orthonormalize

_STEP = 1e-2


def first_order_bias(fit: MomentFit) -> Array:
    """Return the (k,) bias. The work is in whitened moments and standard errors of theta."""
    method, skew_weight = _kind(fit)
    moments, params, weight = fit.moments, fit.estimate.params, fit.whitener
    span, directions = orthonormalize(weight @ moments.jacobian(params))
    values = moments.values(params) @ weight.T
    fitted = values @ span
    unexplained = values - fitted @ span.T
    through_moments = skew_weight * values.T @ (values * unexplained).sum(axis=1)
    through_jacobian, bend = np.zeros(len(params)), np.zeros(len(fit.params))
    first_step_error = np.zeros((len(params), moments.n_moments))
    if method == "twostep":
        assert isinstance(fit.estimator, GMM)
        first = influence(moments, params, fit.estimator.first_whitener)
        first_step_error = left_inverse(directions) @ first @ np.linalg.inv(weight) - span.T

    for j, direction in enumerate(_STEP * directions.T):
        up, down = (moments.values(params + sign * direction) @ weight.T for sign in (1, -1))
        slope = (up - down) / (2 * _STEP)
        through_moments += fitted[:, j] @ slope
        through_moments -= (up + down - 2 * values).sum(axis=0) / (2 * _STEP**2)
        through_moments -= (slope.T @ values + values.T @ slope) @ first_step_error[j]
        if method in ("twostep", "iterated"):  # GEL reweights the Jacobian, and avoids this
            through_jacobian[j] = np.sum(slope * unexplained)
        ends = fit.expand(params + direction) + fit.expand(params - direction)
        bend += (ends - 2 * fit.params) / (2 * _STEP**2)
    free_bias = directions @ (span.T @ through_moments - through_jacobian)
    curved = fit.restriction is not None and not fit.restriction.is_linear
    return fit.tangent @ free_bias + (bend if curved else 0.0)


def _kind(fit: MomentFit) -> tuple[str, float]:
    """Return the GMM method, if any, and the weight of the moments' skewness."""
    estimator = fit.estimator
    if not fit.dependence.has_units or fit.dependence.overlap > 1:
        raise ValueError(
            "The bias formula is for independent rows or clusters with a robust weight. "
            'Fit with cov_type="robust" or "cluster".'
        )
    if isinstance(estimator, GEL):
        return "gel", estimator.discrepancy._skew_weight
    if not isinstance(estimator, GMM):
        raise ValueError('The bias formula needs second derivatives. Fit with method="newton".')
    if estimator.method == "onestep" and fit.overidentification:
        raise ValueError('The bias formula is for efficient weights. Fit with method="twostep".')
    return estimator.method, 0.0 if estimator.method == "threestep" else 1.0

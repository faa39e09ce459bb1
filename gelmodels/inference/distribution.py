"""What the moments say about the distribution of the data."""

import numpy as np

from gelmodels._typing import Array
from gelmodels.discrepancies import NAMED
from gelmodels.discrepancies.base import Discrepancy
from gelmodels.estimators.gel import GEL
from gelmodels.estimators.gmm import GMM, euclidean_multipliers
from gelmodels.estimators.local import LocalGEL
from gelmodels.inference.moment_fit import MomentFit
from gelmodels.inference.outcomes import HypothesisTest, chi_square_test
from gelmodels.inference.variances import influence
from gelmodels.moments.dependence import ConstantVariance, LagKernel
from gelmodels.numerics.dual import probability_ratios, shrink_ratios
from gelmodels.numerics.linalg import whitener


def tilt(fit: MomentFit) -> tuple[Discrepancy, Array]:
    """Return the discrepancy and multipliers that give the fit's probabilities."""
    if isinstance(fit.estimator, GEL | LocalGEL):
        assert fit.estimate.multipliers is not None
        return fit.estimator.discrepancy, fit.estimate.multipliers
    # A nonrobust variance is not the rows' own, and would not zero the moments.
    moments = fit.rows if isinstance(fit.dependence, ConstantVariance) else fit.view
    return NAMED["euclidean"], euclidean_multipliers(moments, fit.params)


def unit_ratios(fit: MomentFit) -> Array:
    """Return implied over empirical probability for each row, cluster or window."""
    discrepancy, multipliers = tilt(fit)
    values = fit.view.values(fit.params)
    if isinstance(fit.dependence, LagKernel):
        values = fit.dependence.smooth(values)
    ratios = probability_ratios(values, multipliers[None], discrepancy)[0]
    return ratios / ratios.mean()


def row_probabilities(fit: MomentFit) -> Array:
    """Give each row the weight of the units that hold it, so that the moments stay zero."""
    ratios = fit.dependence.spread(unit_ratios(fit))
    return ratios / ratios.sum()


def shrink_probabilities(probabilities: Array) -> Array:
    return shrink_ratios(probabilities * len(probabilities)) / len(probabilities)


def expectation(fit: MomentFit, values: Array) -> tuple[Array, Array]:
    """Estimate the means of (n, j) values under the model; return them and their errors."""
    moments, smooth = fit.rows.values(fit.params), fit.dependence.smooth
    variance = moments.T @ smooth(moments)
    weight = whitener(variance)
    efficient = not isinstance(fit.dependence, ConstantVariance) and not (
        isinstance(fit.estimator, GMM) and fit.estimator.method == "onestep"
    )
    own_weight = fit.whitener if fit.estimate.whitener is None else fit.estimate.whitener
    params = fit.estimate.params
    # The part of the moments' total that estimating theta leaves for the probabilities.
    leftover = np.eye(len(variance)) - fit.moments.jacobian(params) @ influence(
        fit.moments, params, weight if efficient else own_weight
    )
    centered = values - values.mean(axis=0)
    slopes = weight.T @ weight @ (smooth(moments).T @ centered)
    effects = centered - moments @ (leftover.T @ slopes)
    errors = np.sqrt(np.maximum((effects * smooth(effects)).sum(axis=0), 0)) / len(values)
    return row_probabilities(fit) @ values, errors


def divergence_test(fit: MomentFit, discrepancy: Discrepancy) -> HypothesisTest:
    ratios = _testable_ratios(fit)
    distances = discrepancy.phi(ratios)
    if ratios.min() < 0 and not np.isfinite(distances).all():
        raise ValueError(
            f"Some implied probabilities are negative, and {discrepancy.name} is not defined for "
            'them. Test with "euclidean", or fit with a discrepancy such as "el".'
        )
    statistic = 2 * max(distances.sum(), 0.0) / fit.dependence.overlap
    name = f"{discrepancy.name} divergence test"
    return chi_square_test(name, statistic, fit.overidentification, fit.estimate.converged)


def hellinger_angle(fit: MomentFit) -> float:
    # The chord gives the same angle as arccos, without losing digits near zero.
    chord = np.sqrt(np.mean((np.sqrt(shrink_ratios(_testable_ratios(fit))) - 1) ** 2))
    return float(2 * np.arcsin(chord / 2))


def _testable_ratios(fit: MomentFit) -> Array:
    inefficient = isinstance(fit.estimator, GMM) and fit.estimator.method == "onestep"
    if not fit.dependence.has_units or inefficient and fit.overidentification:
        raise ValueError(
            "A divergence is chi-square only after an efficient fit with robust, cluster or "
            "Bartlett weights. Refit that way, or use j_test()."
        )
    return unit_ratios(fit)

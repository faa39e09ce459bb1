import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import gelmodels as gm
from gelmodels.discrepancies import NAMED
from gelmodels.discrepancies.base import check_carrier
from tests.helpers import IV_FORMULA, assert_same_fit, assert_same_params, mean_variance_moments

TRIANGULAR = (
    lambda x: (x - 1) ** 2 / (x + 1),
    lambda x: 1 - 4 / (x + 1) ** 2,
    lambda x: 8 / (x + 1) ** 3,
)


class OwnHellinger(gm.Discrepancy):
    def rho(self, v):
        return 2 - 4 / (2 - v)

    def drho(self, v):
        return -4 / (2 - v) ** 2

    def d2rho(self, v):
        return -8 / (2 - v) ** 3


@pytest.mark.parametrize(
    "discrepancy",
    [
        *NAMED.values(),
        *map(gm.CressieRead, (-2, 1e-9, 2 / 3, 3)),
        gm.Taylor("el", 7),
        gm.FDivergence(*TRIANGULAR),
    ],
    ids=repr,
)
def test_carriers_are_normalised_and_conjugate_to_phi(discrepancy):
    check_carrier(discrepancy)
    if discrepancy.name not in ("ETEL", "ETHD"):
        v = np.linspace(-0.3, 0.3, 7)
        x = -discrepancy.drho(v)
        assert_allclose(discrepancy.phi(x), x * v + discrepancy.rho(v), atol=1e-6)


@pytest.mark.parametrize("model_class", [gm.GELModel, gm.ConditionalCUEModel])
@pytest.mark.parametrize(
    "own, named",
    [
        (OwnHellinger(), "hellinger"),
        (gm.Taylor("el", 1), "euclidean"),
        (gm.FDivergence(lambda x: -3 * np.log(x), lambda x: -3 / x, lambda x: 3 / x**2), "el"),
        (gm.FDivergence(lambda x: x * np.log(x), lambda x: np.log(x) + 1, lambda x: 1 / x), "et"),
    ],
)
def test_a_users_discrepancy_matches_the_built_in_one(frame, model_class, own, named):
    ours, theirs = (
        model_class.from_formula(IV_FORMULA, frame, discrepancy=d).fit() for d in (own, named)
    )
    if model_class is gm.GELModel or named in ("el",):
        # Conditionally, each row's statistic is a different function of the same quantity.
        assert_same_fit(ours, theirs)
    assert_same_params(ours, theirs, 0.1)
    assert_allclose(
        ours.lr_test("w = 0.95").statistic, theirs.lr_test("w = 0.95").statistic, rtol=0.1
    )
    assert str(pickle.loads(pickle.dumps(ours)).summary()) == str(ours.summary())


@pytest.mark.parametrize(
    "functions, curvature",
    [(TRIANGULAR, 1), ((lambda x: x**2, lambda x: 2 * x, lambda x: 2), 2)],
)
def test_fdivergence_solves_the_primal_problem(functions, curvature):
    x, n, phi = np.random.default_rng(3).chisquare(1, 15) * 3, 15, functions[0]
    discrepancy = gm.FDivergence(*functions)
    results = gm.GELModel.from_moments(
        mean_variance_moments, x, ["t"], discrepancy=discrepancy
    ).fit([2])
    primal = minimize(
        lambda u: 2 * (phi(u[1:]) - phi(1.0)).sum() / curvature,
        np.r_[2, np.ones(n)],
        method="SLSQP",
        bounds=[(0, None)] * (n + 1),
        constraints={
            "type": "eq",
            "fun": lambda u: np.r_[u[1:].sum() - n, u[1:] @ mean_variance_moments(u, x)],
        },
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert_allclose([results.params[0], results.criterion], [primal.x[0], primal.fun], rtol=1e-5)
    assert_allclose(n * results.implied_probabilities(), primal.x[1:], atol=1e-4)


def test_high_taylor_degrees_approach_their_family(frame):
    for family in ("el", "et"):
        limit, series = (
            gm.GELModel.from_formula(IV_FORMULA, frame, discrepancy=d).fit()
            for d in (family, gm.Taylor(family, 21))
        )
        assert_same_fit(series, limit)


def test_bad_discrepancies(frame):
    class Unscaled(OwnHellinger):
        def rho(self, v):
            return 1 + super().rho(v)

    class WrongSlope(OwnHellinger):
        def drho(self, v):
            return -1 - 2 * v

    for choice, message in [
        ("ell", "'el', 'et'"),
        (Unscaled(), r"rho\(0\) = 0"),
        (WrongSlope(), "drho is not"),
    ]:
        with pytest.raises(ValueError, match=message):
            gm.GELModel.from_formula(IV_FORMULA, frame, discrepancy=choice)
    with pytest.raises(ValueError, match="not concave"):
        gm.Taylor("el", 2)
    with pytest.raises(ValueError, match="finite"):
        gm.CressieRead(np.nan)
    with pytest.raises(ValueError, match="convex"):
        gm.FDivergence(np.log, lambda x: 1 / x, lambda x: -1 / x**2)
    with pytest.raises(ValueError, match="dphi is not the derivative"):
        gm.FDivergence(lambda x: x**2, lambda x: x, lambda x: 1)

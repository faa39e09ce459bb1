import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import gelmodels as gm
from tests.helpers import assert_same_params

X = 1 + np.random.default_rng(0).standard_normal(4000)


def simulator(params, x, shocks):
    return x - params[0] - shocks.mean(axis=1)


def normal(rng, size):
    return rng.standard_normal(size)


def riemann(params, x, level):
    """The mean of exp(theta + u) for a uniform u, by the midpoint rule."""
    return np.exp(x) - np.exp(params[0] + 4 * (np.arange(level) + 0.5) / level).mean()


@pytest.mark.parametrize("draws", [1, 4, 16])
def test_simulation_adds_one_over_s_to_the_variance(draws):
    moments = gm.simulated(simulator, normal, rng=1)
    results = gm.GMMModel.from_approximation(moments, X, level=draws, param_names=["m"]).fit()
    assert_allclose(results.bse**2 * 4000, X.var() * (1 + 1 / draws), rtol=0.07)


def test_draws_are_fixed_nested_and_seeded():
    def shocks(level, rng=1):
        return gm.simulated(lambda p, x, e: e, normal, rng=rng)(np.zeros(1), X, level)

    assert np.array_equal(shocks(8)[:, :4], shocks(4)) and not np.array_equal(
        shocks(4), shocks(4, 2)
    )
    with pytest.raises(ValueError, match="begins with size"):
        gm.simulated(simulator, lambda rng, size: rng.random(3))(np.zeros(1), X, 2)


@pytest.mark.parametrize("model_class", [gm.GMMModel, gm.GELModel])
def test_refine_reaches_the_exact_fit(model_class):
    coarse = model_class.from_approximation(riemann, X, level=1, param_names=["t"]).fit()
    refined = coarse.refine(tol=0.01)
    assert_same_params(refined, np.log(np.exp(X).mean() / (np.expm1(4) / 4)), 0.01)
    path = refined.refinement
    assert list(path.index) == [2**power for power in range(len(path))]
    assert path["change"].iloc[-1] < 0.01 < path["change"].iloc[-2]
    assert len(coarse.refinement) == 1
    assert pickle.loads(pickle.dumps(refined)).refinement.equals(path)


def test_refine_warns_at_its_highest_level():
    model = gm.GELModel.from_approximation(gm.simulated(simulator, normal, rng=1), X, 1, ["m"])
    with pytest.warns(ConvergenceWarning, match="not settled at the highest level, 4"):
        refined = model.fit().refine(tol=1e-6, max_level=4)
    assert "not settled" in str(refined.summary())
    assert pickle.loads(pickle.dumps(refined)).lr_test("m = 1") == refined.lr_test("m = 1")
    with pytest.raises(ValueError, match="from_approximation"):
        gm.GELModel(X, np.ones(4000)).fit().refine()

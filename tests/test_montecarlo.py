import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import gelmodels as gm
from tests.helpers import IV_FORMULA, iv_frame


def normal_sample(rng):
    return 1 + rng.standard_normal(100)


def mean_fit(x):
    return gm.GELModel(x, np.ones(len(x))).fit()


def test_the_mean_has_its_known_properties():
    results = gm.monte_carlo(
        normal_sample, {"el": mean_fit, "raw": np.mean}, [1], 600, 0, progress=False
    )
    el, raw = (row for _, row in results.summary_frame().iterrows())
    for measure, truth in {"bias": 0, "mse": 0.01, "coverage": 0.95}.items():
        assert abs(el[measure] - truth) < 3 * el[f"{measure}_se"]
    assert_allclose(el["bias_se"], 0.1 / 600**0.5, rtol=0.1)
    assert_allclose(raw["mse"], el["mse"])
    assert np.isnan(raw["coverage"]) and el["failures"] == 0


def test_any_number_of_jobs_gives_the_same_answer(capsys):
    one, two = (
        gm.monte_carlo(normal_sample, {"el": mean_fit}, [1], 10, 5, jobs) for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(one.estimates, two.estimates, check_exact=True)
    assert "10/10" in capsys.readouterr().err


def test_failures_are_counted_and_shown():
    def fit(frame, **options):
        return gm.GELModel.from_formula(IV_FORMULA, frame).fit(**options)

    estimators = {"good": fit, "short": lambda d: fit(d, maxiter=0), "broken": lambda d: 1 / 0}
    with pytest.warns(ConvergenceWarning, match="4 of 4 for 'short', 4 of 4 for 'broken'"):
        results = gm.monte_carlo(
            lambda rng: iv_frame(seed=rng), estimators, {"w": 1}, 4, 0, progress=False
        )
    assert list(results.summary_frame()["failures"]) == [0, 4, 4]
    assert abs(results.summary_frame().loc[("good", "w"), "bias"]) < 0.1
    assert set(results.failures["reason"]) == {
        "did not converge",
        "ZeroDivisionError: division by zero",
    }


def test_true_params_must_match():
    with pytest.raises(ValueError, match="true_params has 2 values"):
        gm.monte_carlo(normal_sample, {"el": mean_fit}, [1, 2], 2, progress=False)

"""Identities between estimators, and closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gelmodels as gm
from tests.helpers import (
    IV_FORMULA,
    assert_same_fit,
    assert_same_params,
    count_frame,
    iv_arrays,
    iv_frame,
    iv_moments,
)

DEPENDENCE = [
    {},
    {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
    {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
]
DISCREPANCIES = ["el", "et", "cue", "hellinger", "etel", "ethd", "jeffreys", gm.CressieRead(2)]
METHODS = ["onestep", "twostep", "iterated", "cue", "threestep"]


@pytest.mark.parametrize("options", DEPENDENCE)
@pytest.mark.parametrize("cov_method", ["efficient", "many"])
def test_euclidean_gel_is_cue(frame, options, cov_method):
    options = {**options, "cov_method": cov_method}
    gel = gm.GELModel.from_formula(IV_FORMULA, frame, discrepancy="euclidean").fit(**options)
    cue = gm.GMMModel.from_formula(IV_FORMULA, frame).fit(method="cue", **options)
    assert_same_fit(gel, cue)
    assert_allclose([gel.criterion, gel.lm_test().statistic], cue.j_test().statistic)
    assert_allclose(gel.lr_test("w = 0.9").statistic, cue.lr_test("w = 0.9").statistic)
    assert_allclose(gel.implied_probabilities(), cue.implied_probabilities())
    assert_allclose(gel.multipliers, cue.multipliers, atol=1e-9)


def test_centring_does_not_move_cue(frame):
    model = gm.GMMModel.from_formula(IV_FORMULA, frame)
    plain, centered = model.fit(method="cue"), model.fit(method="cue", center=True)
    assert_same_fit(centered, plain)
    j, centered_j = plain.j_test().statistic / 300, centered.j_test().statistic / 300
    assert_allclose((1 + centered_j) * (1 - j), 1)


def all_fits(*data, **options):
    for method in METHODS:
        yield gm.GMMModel.from_formula(*data).fit(method=method, **options)
    for discrepancy in DISCREPANCIES:
        yield gm.GELModel.from_formula(*data, discrepancy=discrepancy).fit(**options)


def test_just_identified_fits_are_iv(frame):
    y, x, z = iv_arrays(frame)
    bread = np.linalg.inv(z[:, :3].T @ x)
    params = bread @ z[:, :3].T @ y
    effects = z[:, :3] * (y - x @ params)[:, None] @ bread.T
    for results in all_fits("y ~ x + [w ~ z1]", frame):
        assert_same_params(results, params)
        assert_allclose(results.cov_params(), effects.T @ effects, rtol=1e-6)
        assert_allclose(results.implied_probabilities(), 1 / 300)
        for test in (results.j_test(), results.lr_test(), results.lm_test()):
            assert (test.statistic, test.df) == (0, 0) and np.isnan(test.pvalue)


@pytest.mark.parametrize(
    "options",
    [*DEPENDENCE, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(300) ** 2 // 1500}}],
)
def test_probabilities_sum_to_one_and_zero_the_moments(frame, options):
    for results in all_fits(IV_FORMULA, frame, **options):
        probabilities = results.implied_probabilities()
        assert probabilities.index.equals(frame.index)
        assert_allclose(probabilities.sum(), 1)
        assert_allclose(probabilities @ results.model.momcond(results.params), 0, atol=1e-10)


@pytest.mark.parametrize(
    "options", [{"cov_type": "nonrobust"}, {"cov_type": "HAC", "cov_kwds": {"kernel": "qs"}}]
)
def test_probabilities_of_weights_without_units(frame, options):
    results = gm.GMMModel.from_formula(IV_FORMULA, frame).fit(**options)
    moments = results.model.momcond(results.params)
    assert_allclose(results.implied_probabilities() @ moments, 0, atol=1e-12)


def test_shrinkage_is_the_least_that_removes_negatives():
    frame = iv_frame(60)
    frame["y"] += 3 * frame["z2"]
    results = gm.GMMModel.from_formula(IV_FORMULA, frame).fit()
    raw = results.implied_probabilities()
    epsilon = -60 * raw.min()
    assert epsilon > 0
    expected = (raw + epsilon / 60) / (1 + epsilon)
    assert_allclose(results.implied_probabilities(shrink=True), expected, atol=1e-15)


@pytest.mark.parametrize("model_class", [gm.GMMModel, gm.GELModel])
def test_clusters_are_a_fit_of_their_sums(frame, model_class):
    arrays, groups = iv_arrays(frame), frame["g"].to_numpy()
    members = 1.0 * (np.arange(40)[:, None] == groups)
    summed = model_class.from_moments(
        lambda p, _: members @ iv_moments(p, arrays), None, list("abc")
    )
    rows = model_class.from_moments(iv_moments, arrays, list("abc"))
    assert_same_fit(rows.fit(cov_type="cluster", cov_kwds={"groups": groups}), summed.fit())


def test_no_lags_is_robust(frame):
    model = gm.GELModel.from_formula(IV_FORMULA, frame)
    assert_same_fit(model.fit(cov_type="HAC", cov_kwds={"maxlags": 0}), model.fit(cov_type="hc0"))


@pytest.mark.parametrize("family", [sm.families.Poisson(), sm.families.Binomial()])
def test_a_canonical_link_is_the_glm(family):
    frame = count_frame()
    if isinstance(family, sm.families.Binomial):
        frame["y"] = frame["y"].clip(upper=1)
    glm = sm.GLM.from_formula("y ~ x + z", frame, family=family).fit(cov_type="HC0", tol=1e-13)
    for model_class in (gm.GMMModel, gm.GELModel):
        results = model_class.from_formula("y ~ x + z", frame, link=family.link).fit()
        assert_same_fit(results, glm)
        assert_allclose(results.predict(frame[:5]), glm.predict(frame[:5]))


def test_weight_matrix(frame):
    y, x, z = iv_arrays(frame)
    weight = np.diag([1.0, 2, 3, 4]) + 0.5
    bread = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight)
    results = gm.GMMModel(y, x, z).fit(method="onestep", weight_matrix=weight)
    assert_same_params(results, bread @ z.T @ y)
    moments = iv_moments(results.params, (y, x, z))
    total, precision = moments.sum(axis=0), np.linalg.inv(moments.T @ moments)
    assert_allclose(results.criterion, total @ weight @ total / 300)
    fitted = precision @ z.T @ x
    projection = precision - fitted @ np.linalg.solve(x.T @ z @ fitted, fitted.T)
    assert_allclose(results.j_test().statistic, total @ projection @ total)
    with pytest.raises(ValueError, match=r"shape \(4, 4\)"):
        gm.GMMModel(y, x, z).fit(weight_matrix=np.eye(3))
    with pytest.raises(ValueError, match="positive"):
        gm.GMMModel(y, x, z).fit(weight_matrix=-weight)


def test_many_blocks_agree_with_one():
    arrays = iv_arrays(iv_frame(25_000))
    for discrepancy in ("el", "jeffreys"):
        whole = gm.GELModel.from_moments(iv_moments, arrays, list("abc"), discrepancy=discrepancy)
        assert_same_fit(gm.GELModel(*arrays, discrepancy=discrepancy).fit(), whole.fit())


@pytest.mark.parametrize("discrepancy", ["el", "et", gm.CressieRead(2)])
def test_the_last_newton_step_needs_no_check(discrepancy):
    arrays = iv_arrays(iv_frame(50_000))
    model = gm.GELModel(*arrays, discrepancy=discrepancy)
    # A function is not known to be linear, so its fit checks every step.
    checked = gm.GELModel.from_moments(iv_moments, arrays, list("abc"), discrepancy=discrepancy)
    usual, tight = model.fit(), checked.fit(tol=1e-10)
    assert_same_params(usual, tight, 1e-8)
    assert_allclose(usual.criterion, tight.criterion, rtol=1e-9)
    assert_allclose(usual.implied_probabilities() @ model.momcond(usual.params), 0, atol=1e-11)

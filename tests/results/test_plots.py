import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gelmodels as gm
from tests.helpers import IV_FORMULA, MODELS


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def curves(figure):
    figure.canvas.draw()
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


@pytest.mark.parametrize("model_class", MODELS)
def test_profile_and_region(model_class, frame):
    results = model_class.from_formula(IV_FORMULA, frame).fit()
    figure, ax = plt.subplots()
    assert results.plot_profile("w", ax=ax) is figure
    (value, ratio), (_, wald) = (
        curves(figure)[name][5] for name in ("Ratio statistic", "Wald parabola")
    )
    assert_allclose(ratio, results.lr_test({"w": value}).statistic, rtol=1e-6)
    assert_allclose(wald, results.wald_test({"w": value}).statistic)
    region = results.plot_region("x", "w")
    on_ellipse = curves(region)["Wald ellipse"][7]
    assert_allclose(results.wald_test((np.eye(3)[1:], on_ellipse)).pvalue, 0.05)
    on_contour = region.axes[0].collections[-1].get_paths()[0].vertices[7]
    assert_allclose(results.lr_test((np.eye(3)[1:], on_contour)).pvalue, 0.05, atol=0.003)


def test_probabilities_label_the_influential_rows(mroz_el):
    labels = [text.get_text() for text in mroz_el.plot_probabilities().axes[0].texts]
    expected = (428 * mroz_el.implied_probabilities() - 1).abs().nlargest(5).index
    assert labels == list(map(str, expected))


def test_cdf(mroz, mroz_el):
    drawn = curves(mroz_el.plot_cdf("lwage"))
    point, implied = drawn["Implied by the model"][100]
    assert_allclose(implied, mroz_el.cdf("lwage", point).estimate)
    assert_allclose(drawn["Empirical"][100, 1], (mroz["lwage"].dropna() <= point).mean())


def test_conditional_expectation(frame):
    results = gm.ConditionalCUEModel.from_formula("y ~ [w ~ z1]", frame).fit()
    drawn = curves(results.plot_expectation("y"))
    point, implied = drawn["Implied by the model"][20]
    assert_allclose(implied, results.expectation("y", at={"z1": point}).estimate)
    assert 0 < abs(drawn["Plain kernel estimate"][20, 1] - implied) < 0.3


def test_missing_matplotlib(mroz_el, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"gelmodels\[plot\]"):
        mroz_el.plot_probabilities()

"""What statsmodels users expect, over every model class."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tests.helpers import IV_FORMULA, MODELS, assert_same_fit, iv_arrays, iv_residuals

FORMULA = "y ~ C(kind) + center(x) + [w ~ z1 + z2]"
NAMES = ["Intercept", "C(kind)[T.b]", "C(kind)[T.c]", "center(x)", "w"]


@pytest.fixture(params=MODELS)
def model_class(request):
    return request.param


@pytest.fixture
def results(model_class, frame):
    return model_class.from_formula(FORMULA, frame.set_axis(frame.index + 1000)).fit()


def reloaded(results, **options):
    buffer = io.BytesIO()
    results.save(buffer, **options)
    buffer.seek(0)
    return type(results._results).load(buffer)


def test_classes(results):
    assert isinstance(results.model, Model)
    assert isinstance(results._results, LikelihoodModelResults)
    assert (results.nobs, results.df_model, results.df_resid) == (300, 4, 295)


def test_pandas_in_gives_labelled_pandas_out(results):
    for vector in (results.params, results.bse, results.tvalues, results.pvalues):
        assert list(vector.index) == NAMES
    assert list(results.cov_params().columns) == NAMES
    assert list(results.conf_int(method="lr").index) == NAMES
    assert results.resid.index[0] == results.fittedvalues.index[0] == 1000
    assert_allclose(results.resid + results.fittedvalues, results.model.endog)


def test_arrays_in_give_arrays_out(model_class, frame):
    y, exog, instruments = iv_arrays(frame)
    results = model_class(y, exog, instruments).fit()
    assert type(results.params) is type(results.conf_int()) is type(results.resid) is np.ndarray
    assert results.model.exog_names == ["const", "x1", "x2"]
    assert_same_fit(results, model_class.from_formula(IV_FORMULA, frame).fit())
    assert_allclose(results.predict(exog[:3]), exog[:3] @ results.params)


def test_wald_inference(results):
    z = (results.params["w"] - 1) / results.bse["w"]
    assert_allclose(results.t_test("w = 1").tvalue, z)
    test = results.wald_test("w = 1")
    assert np.ndim(test.statistic) == 0
    assert_allclose([test.statistic, test.pvalue], [z**2, 2 * stats.norm.sf(abs(z))])
    assert_allclose(results.conf_int(0.1)[1], results.params + stats.norm.ppf(0.95) * results.bse)


def test_student_t_counts_clusters(model_class, frame):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}, "use_t": True}
    results = model_class.from_formula(IV_FORMULA, frame).fit(**options)
    assert_allclose(results.pvalues, 2 * stats.t.sf(abs(results.tvalues), 39))
    assert "P>|t|" in str(results.summary())


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_terms_and_pairs(results, engine, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    table = results.wald_test_terms().table
    assert list(table.index) == ["Intercept", "C(kind)", "center(x)", "w"]
    joint = results.wald_test(np.eye(5)[1:3]).statistic
    assert_allclose(table.loc["C(kind)", ["statistic", "df_constraint"]], [joint, 2])
    pairs = results.t_test_pairwise("C(kind)").result_frame
    assert_allclose(pairs.loc["c-b", "coef"], results.params.iloc[2] - results.params.iloc[1])


def test_predict_needs_no_instruments_and_keeps_missing_rows(results, frame):
    new = pd.DataFrame({"kind": ["c", "a"], "x": [2.0, np.nan], "w": [3, 1]}, index=["p", "q"])
    expected = results.params @ [1, 0, 1, 2 - frame["x"].mean(), 3]
    pd.testing.assert_series_equal(results.predict(new), pd.Series([expected, np.nan], ["p", "q"]))
    with pytest.raises(ValueError, match="'d'"):
        results.predict(new.assign(kind="d"))
    with pytest.raises(ValueError, match="no column 'w'"):
        results.predict(new.drop(columns="w"))


def test_summaries_show_the_estimates(results):
    shown = f"{results.params['w']:.4f}"
    for summary in (results.summary(), results.summary2(), summary_col([results, results])):
        assert all(
            shown in text for text in (summary.as_text(), summary.as_html(), summary.as_latex())
        )
    assert "Converged" in str(results.summary())


def test_summaries_escape_names(model_class, frame):
    frame = frame.rename(columns={"y": "a_b"})
    results = model_class.from_formula("a_b ~ I(x<0) + I(z1**2) + z2", frame).fit()
    for summary in (results.summary(), results.summary2()):
        assert "I(x &lt; 0)" in summary._repr_html_() and "x < 0" not in summary.as_html()
        assert r"a\_b" in summary.as_latex() and "I(x $<$ 0){[}T.True{]}" in summary.as_latex()
        assert "I(x < 0)[T.True]" in summary.as_text()


def test_mice(model_class, frame):
    holed = frame[["y", "x", "w", "z1", "z2"]].copy()
    holed.loc[::10, "x"] = np.nan
    np.random.seed(0)  # noqa: NPY002  (older MICE draws from the global state)
    pooled = mice.MICE(IV_FORMULA, model_class, mice.MICEData(holed), n_skip=0).fit(1, 3)
    complete = model_class.from_formula(IV_FORMULA, frame).fit()
    assert np.all(abs(pooled.params - complete.params) < 2 * complete.bse)
    assert "w" in str(pooled.summary())


def test_saved_results_are_whole(results, frame, tmp_path):
    results.save(tmp_path / "fit.pkl")
    loaded = sm.load(tmp_path / "fit.pkl")
    assert str(loaded.summary()) == str(results.summary())
    pd.testing.assert_series_equal(loaded.predict(frame), results.predict(frame))
    pd.testing.assert_series_equal(loaded.resid, results.resid)
    assert loaded.lr_test("w = 1") == results.lr_test("w = 1")
    assert_allclose(loaded.expectation("y").estimate, results.expectation("y").estimate)
    assert loaded.wald_test_terms().table.equals(results.wald_test_terms().table)


def test_remove_data_drops_every_row(results, frame):
    summary, predicted, model = str(results.summary()), results.predict(frame), results.model
    loaded = reloaded(results, remove_data=True)
    assert len(pickle.dumps(results)) < 6000
    assert model.fit().converged  # the caller's model keeps its data
    for bare in (results, loaded):
        assert bare.model.data.frame is None and bare.model.endog is None
        assert str(bare.summary()) == summary
        assert_allclose(bare.predict(frame), predicted)
        with pytest.raises(ValueError, match="remove_data"):
            bare.lr_test("w = 1")


@pytest.mark.parametrize("remove_data", [False, True])
def test_constrained_fit_saves_and_predicts(model_class, frame, remove_data):
    results = model_class.from_formula(FORMULA, frame).fit_constrained("w = 0.9")
    predicted = results.predict(frame)
    loaded = reloaded(results, remove_data=remove_data)
    assert (loaded.params["w"], loaded.bse["w"]) == (0.9, 0)
    assert_allclose(loaded.predict(frame), predicted)
    assert "1 restriction" in str(loaded.summary())


def test_a_lambda_does_not_stop_saving(model_class, frame):
    names = ["a", "b", "c"]
    model = model_class.from_residuals(lambda p, d: iv_residuals(p, d), frame, "x + z1 + z2", names)
    results = model.fit()
    loaded = reloaded(reloaded(results))
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.resid, results.resid)
    with pytest.raises(ValueError, match="lambda"):
        loaded.lr_test("c = 1")
    assert copy.deepcopy(results).lr_test("c = 1") == results.lr_test("c = 1")


def test_a_named_function_is_found_again(model_class, frame):
    results = model_class.from_residuals(iv_residuals, frame, "x + z1 + z2", list("abc")).fit()
    assert reloaded(results).lr_test("c = 1") == results.lr_test("c = 1")


def test_models_pickle(model_class, frame):
    model = model_class.from_formula("y ~ np.exp(x) + [w ~ z1 + z2]", frame)
    assert_same_fit(pickle.loads(pickle.dumps(model)).fit(), model.fit())


def test_a_fit_that_stops_short_says_so(model_class, frame):
    method = {"method": "cue"} if model_class is MODELS[0] else {}
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        results = model_class.from_formula(IV_FORMULA, frame).fit(maxiter=1, **method)
    assert not results.converged and "did not converge" in str(results.summary())
    with pytest.warns(ConvergenceWarning):
        assert not results.lr_test("w = 0").converged
    with pytest.warns(ConvergenceWarning, match="NaN"):
        assert results.conf_int(method="lr").isna().all(axis=None)


def test_a_fit_prints_nothing(model_class, frame, capfd):
    model_class.from_formula(FORMULA, frame).fit().summary()
    assert capfd.readouterr() == ("", "")


def test_contrasts_are_not_labelled_as_parameters(results):
    flipped = results.cov_params(r_matrix=np.eye(5)[::-1])
    assert type(flipped) is np.ndarray and flipped[0, 0] == results.cov_params().loc["w", "w"]


def test_predict_picks_columns_by_name(model_class, frame):
    results = model_class(frame["y"], frame[["x", "z1"]]).fit()
    assert_allclose(results.predict(frame[["z1", "kind", "x"]]), results.fittedvalues)
    with pytest.raises(ValueError, match="no column 'z1'"):
        results.predict(frame[["x", "z2"]])

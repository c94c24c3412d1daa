"""Choosing a model by tests on the residuals and by BIC."""

import json
import pickle

import formulaic
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import example, make_weights, run_spreg
from numpy.testing import assert_allclose
from reference import scenarios
from statsmodels.stats.outliers_influence import variance_inflation_factor

from geosgpl import SGPLError

NAMES_IN_SPREG = {
    "lm_error": "lm_error",
    "lm_lag": "lm_lag",
    "robust_lm_error": "rlm_error",
    "robust_lm_lag": "rlm_lag",
    "lm_sarma": "lm_sarma",
}


@pytest.mark.parametrize("kind", ["knn", "queen", "islands", "binary"])
@pytest.mark.parametrize("formula", ["y ~ x", "I(y + 1000) ~ x * g + np.log(z)", "y ~ x + C(many)"])
def test_the_tests_equal_spreg_and_statsmodels(town, formula, kind):
    town = town[:400].assign(many=np.arange(400) % 25)
    w = make_weights(town, kind)[0]
    diagnosis = town.sgpl.diagnose(formula, w=w)
    tests = diagnosis.tests[["statistic", "p_value"]]
    record = diagnosis.to_dict()
    y, X = formulaic.model_matrix(formula, pd.DataFrame(town))

    spreg = run_spreg("OLS", y, X.iloc[:, 1:], w, spat_diag=True, moran=True)
    for name, attribute in NAMES_IN_SPREG.items():
        assert_allclose(tests.loc[name], getattr(spreg, attribute), rtol=1e-6)
    moran = [tests.statistic["moran"], record["moran_z"], tests.p_value["moran"]]
    assert_allclose(moran, spreg.moran_res, rtol=1e-6)

    ols = sm.OLS(y, X).fit()
    breusch_pagan = sm.stats.het_breuschpagan(ols.resid, X)[:2]
    assert_allclose(tests.loc["breusch_pagan"], breusch_pagan, rtol=1e-6)
    assert_allclose(tests.loc["jarque_bera"], sm.stats.jarque_bera(ols.resid)[:2], rtol=1e-6)
    vif = [variance_inflation_factor(X.to_numpy(float), j) for j in range(1, X.shape[1])]
    assert_allclose(diagnosis.vif, vif, rtol=1e-6)
    assert_allclose(pd.DataFrame(record["ols"]), [ols.params, ols.bse], rtol=1e-7)


def test_columbus_as_spreg_publishes_it():
    columbus = gpd.read_file(example("columbus.shp"))
    diagnosis = columbus.sgpl.diagnose("HOVAL ~ INC + CRIME", w=example("columbus.gal"))
    published = {
        "lm_error": 3.097094,
        "lm_lag": 0.981552,
        "robust_lm_error": 3.209187,
        "robust_lm_lag": 1.093645,
    }
    for name, statistic in published.items():
        assert_allclose(diagnosis.tests.statistic[name], statistic, atol=1e-6)


@pytest.mark.parametrize("rows", [1500, 31_000])
def test_each_model_is_the_one_that_fit_gives(rows):
    frame = scenarios.autoregressive("durbin", rows)[0]
    diagnosis = pickle.loads(pickle.dumps(frame.sgpl.diagnose("y ~ x + z")))
    assert diagnosis.suggested == "durbin"
    assert diagnosis.models.bic.idxmin() == "durbin"
    assert len(diagnosis.models) == 7

    by_lu = rows < 30_000  # on more rows, the diagnosis uses the series
    for model, row in diagnosis.models.iterrows():
        result = frame.sgpl.fit("y ~ x + z", model=model, logdet="exact")
        spatial = [getattr(result, name, np.nan) for name in ("rho", "lam")]
        assert_allclose(row[["llf", "bic"]], [result.llf, result.bic], rtol=1e-9 if by_lu else 3e-4)
        assert_allclose(row[["rho", "lam"]], spatial, atol=1e-7 if by_lu else 2e-3)

    text = diagnosis.summary()
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= 80
    assert "durbin (suggested)" in text
    assert json.loads(json.dumps(diagnosis.to_dict(), allow_nan=False))["suggested"] == "durbin"


@pytest.mark.parametrize(("formula", "absent"), [("y ~ g", 3), ("y ~ 1", 4), ("y ~ 0 + x", 0)])
def test_models_that_cannot_be_fitted_are_left_out_with_the_reason(town, formula, absent):
    diagnosis = town.sgpl.diagnose(formula)
    assert diagnosis.models.bic.isna().sum() == absent
    assert ("could not be fitted" in str(diagnosis)) == bool(absent)
    assert json.dumps(diagnosis.to_dict(), allow_nan=False)
    assert town.sgpl.fit(formula, model="auto").model == diagnosis.suggested


def test_users_text_stays_text(town):
    diagnosis = town.rename(columns={"x": "<b>"}).sgpl.diagnose("y ~ `<b>`")
    assert "<b>" not in diagnosis._repr_html_()


def test_wrong_options_are_named(town):
    with pytest.raises(SGPLError, match="It takes radius, k, w"):
        town.sgpl.diagnose("y ~ x", model="lag")
    with pytest.raises(SGPLError, match="Did you mean 'radius'"):
        town.sgpl.diagnose("y ~ x", radus=5)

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

THEIRS = {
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
    w, (y, x) = make_weights(town, kind)[0], formulaic.model_matrix(formula, pd.DataFrame(town))
    found, theirs = (
        town.sgpl.diagnose(formula, w=w),
        run_spreg("OLS", y, x.iloc[:, 1:], w, spat_diag=True, moran=True),
    )
    tests, ols = found.tests[["statistic", "p_value"]], sm.OLS(y, x).fit()
    for name, attribute in THEIRS.items():
        assert_allclose(tests.loc[name], getattr(theirs, attribute), rtol=1e-6)
    assert_allclose(
        [tests.statistic["moran"], found.to_dict()["moran_z"], tests.p_value["moran"]],
        theirs.moran_res,
        rtol=1e-6,
    )
    assert_allclose(
        tests.loc["breusch_pagan"], sm.stats.het_breuschpagan(ols.resid, x)[:2], rtol=1e-6
    )
    assert_allclose(tests.loc["jarque_bera"], sm.stats.jarque_bera(ols.resid)[:2], rtol=1e-6)
    assert_allclose(
        found.vif,
        [variance_inflation_factor(x.to_numpy(float), j) for j in range(1, x.shape[1])],
        rtol=1e-6,
    )
    assert_allclose(pd.DataFrame(found.to_dict()["ols"]), [ols.params, ols.bse], rtol=1e-7)


def test_columbus_as_spreg_publishes_it():
    found = gpd.read_file(example("columbus.shp")).sgpl.diagnose(
        "HOVAL ~ INC + CRIME", w=example("columbus.gal")
    )
    assert_allclose(
        found.tests.statistic[list(THEIRS)[:4]], [3.097094, 0.981552, 3.209187, 1.093645], atol=1e-6
    )


@pytest.mark.parametrize("rows", [1500, 31_000])
def test_each_model_is_the_one_that_fit_gives(rows):
    frame = scenarios.autoregressive("durbin", rows)[0]
    found = pickle.loads(pickle.dumps(frame.sgpl.diagnose("y ~ x + z")))
    assert found.suggested == found.models.bic.idxmin() == "durbin"
    assert len(found.models) == 7
    for model, row in found.models.iterrows():
        result = frame.sgpl.fit("y ~ x + z", model=model, logdet="exact")
        spatial = [getattr(result, name, np.nan) for name in ("rho", "lam")]
        exact = rows < 30_000
        assert_allclose(row[["llf", "bic"]], [result.llf, result.bic], rtol=1e-9 if exact else 3e-4)
        assert_allclose(row[["rho", "lam"]], spatial, atol=1e-7 if exact else 2e-3)
    text = found.summary()
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= 80
    assert "durbin (suggested)" in text
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["suggested"] == "durbin"


@pytest.mark.parametrize(("formula", "absent"), [("y ~ g", 3), ("y ~ 1", 4), ("y ~ 0 + x", 0)])
def test_models_that_cannot_be_fitted_are_left_out_with_the_reason(town, formula, absent):
    found = town.sgpl.diagnose(formula)
    assert found.models.bic.isna().sum() == absent
    assert ("could not be fitted" in str(found)) == bool(absent)
    assert json.dumps(found.to_dict(), allow_nan=False)
    assert town.sgpl.fit(formula, model="auto").model == found.suggested


def test_users_text_stays_text_and_wrong_options_are_named(town):
    assert "<b>" not in town.rename(columns={"x": "<b>"}).sgpl.diagnose("y ~ `<b>`")._repr_html_()
    for options, message in (
        ({"model": "lag"}, "It takes radius, k, w"),
        ({"radus": 5}, "Did you mean 'radius'"),
    ):
        with pytest.raises(SGPLError, match=message):
            town.sgpl.diagnose("y ~ x", **options)

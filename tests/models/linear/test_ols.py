import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, at, cells_of, fit
from numpy.testing import assert_allclose

from geosgpl import SGPLError
from geosgpl._messages import Code, code_of

FORMULAS = ["y ~ x", "y ~ x * g + np.log(z)", "y ~ 0 + x", "y ~ x + C(many)"]


@pytest.mark.parametrize("formula", FORMULAS)
def test_classical_errors_equal_statsmodels(town, formula):
    town["many"] = np.arange(len(town)) % 30
    result = fit(town, formula, "ols", cov_type="model")
    expected = smf.ols(formula, town).fit()
    terms = expected.params.index

    assert_allclose(result.params[terms], expected.params, rtol=1e-7)
    assert_allclose(result.bse[terms], expected.bse, rtol=1e-7)
    assert_allclose(result.pvalues[terms], expected.pvalues, rtol=1e-7)
    assert_allclose(result.conf_int(0.1).loc[terms], expected.conf_int(0.1), rtol=1e-7)
    assert_allclose(result.sigma2, expected.scale)
    assert_allclose(result.llf, expected.llf)
    # statsmodels does not count the variance as a parameter.
    assert_allclose(result.bic, expected.bic + np.log(len(town)))
    assert len(result.tidy(spatial=True)) == len(terms)


@pytest.mark.parametrize("formula", FORMULAS)
def test_clustered_errors_equal_statsmodels(town, formula):
    town["many"] = np.arange(len(town)) % 30
    result = fit(town, formula, "ols", cluster_resolution=7)
    groups, _ = pd.factorize(cells_of(town, 7))
    expected = smf.ols(formula, town).fit(cov_type="cluster", cov_kwds={"groups": groups})
    # The variances of statsmodels have a further factor of (n - 1) / (n - p).
    without_factor = expected.bse * np.sqrt(expected.df_resid / (len(town) - 1))
    assert_allclose(result.bse[expected.params.index], without_factor, rtol=1e-7)


def test_the_order_of_rows_moves_nothing(king):
    shuffled = king.sample(frac=1, random_state=0)
    formula = "price ~ sqft_living"
    assert_same(fit(king, formula, "ols"), fit(shuffled, formula, "ols"))


def test_many_rows_at_a_few_places():
    places = np.random.default_rng(0).random((2, 12))
    lon, lat = np.repeat(places, 20_000, axis=1)
    result = fit(at(lon, lat), method="ols")
    assert result.to_dict()["clusters"]["count"] <= 12
    assert abs(result.params["x"] - 2) < 4 * result.bse["x"]


@pytest.mark.parametrize("formula", ["y ~ x + I(2 * x)", "y ~ x + I(0 * x)", "I(2 * x) ~ x"])
def test_a_dependent_column_is_refused_with_its_code(town, formula):
    with pytest.raises(SGPLError) as refusal:
        fit(town, formula, "ols")
    assert refusal.type is SGPLError
    assert code_of(refusal.value) is Code.COLLINEAR_COLUMN

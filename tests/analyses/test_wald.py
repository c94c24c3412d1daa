import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import at, fit
from numpy.testing import assert_allclose
from scipy import stats

from geosgpl import SGPLError, SGPLWarning

FORMULA = "y ~ x + np.log(z) + C(count) + g"


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("x = 1.5", None),
        ("x = 1.5, np.log(z) = 0.4", None),
        ("2 * x - np.log(z) / 4 = Intercept + 1", None),
        ("g[T.b] = g[T.c] = 1", None),
        (["g[T.c]", "x = np.log( z )"], "g[T.c] = 0, x = np.log(z)"),
        ("(x = 1.5), (g[T.c] = 0)", None),
        (pd.Index(["g[T.b]", "g[T.c]"]), "g[T.b] = 0, g[T.c] = 0"),
        ("C(count)", "C(count)[T.2] = 0, C(count)[T.3] = 0, C(count)[T.4] = 0"),
        ("x = g[T.b], g[T.b] = g[T.c], x = g[T.c]", "x = g[T.b], g[T.b] = g[T.c]"),
    ],
)
def test_with_classical_errors_it_is_statsmodels(town, ours, theirs):
    found = fit(town, FORMULA, "ols", cov_type="model").wald_test(ours)
    expected = smf.ols(FORMULA, town).fit().f_test(theirs or ours)
    assert_allclose([found.statistic, found.pvalue], [expected.fvalue, expected.pvalue], rtol=1e-8)
    assert (found.df_num, found.df_denom) == (expected.df_num, expected.df_denom)


@pytest.mark.parametrize("options", [{}, {"cutoff": 3000}, {"cluster_resolution": 5}], ids=str)
def test_one_coefficient_has_the_tables_p_value(town, method, options):
    result = fit(town, FORMULA, method, **options)
    for row in result.tidy(spatial=True).dropna(subset="p_value").itertuples():
        found = result.wald_test(row.term)
        assert_allclose(
            [found.statistic, found.pvalue], [row.statistic**2, row.p_value], rtol=1e-6, atol=1e-300
        )
    assert_allclose(result.tvalues, result.params / result.bse)


def test_few_clusters_give_a_larger_p_value_than_a_chi_squared(town):
    result = fit(town, FORMULA, "ols", cluster_resolution=6)
    names = ["C(count)[T.2]", "C(count)[T.3]", "C(count)[T.4]"]
    b, cov = result.params[names], result.cov_params().loc[names, names]
    q, found = b @ np.linalg.solve(cov, b), result.wald_test("C(count)")
    d = found.df_denom + 2
    assert d < result.to_dict()["clusters"]["count"]
    assert found.pvalue > stats.chi2.sf(q, 3)
    assert_allclose(found.statistic, q * (d - 2) / (3 * d))


def test_spatial_lags_and_families(town):
    durbin = town.sgpl.fit("y ~ x + z", model="durbin")
    b, cov = durbin.params[["W_x", "W_z"]], durbin.cov_params().loc[["W_x", "W_z"], ["W_x", "W_z"]]
    assert_allclose(
        durbin.wald_test("W_x, W_z").pvalue, stats.chi2.sf(b @ np.linalg.solve(cov, b), 2)
    )
    counts = fit(town, "count ~ x + g", "ols", family="poisson")
    assert counts.wald_test("g").df_num == 2
    assert counts.wald_test("x").pvalue == pytest.approx(counts.pvalues["x"])


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("np.log(y) = 0", "no coefficient or term"),
        ("x * np.log(z) = 0", "linear"),
        ("x = 0, x = 1", "contradict"),
        ("g = x", "has 2 coefficients"),
        ("1 = 1", "must restrict"),
        ("x = ", "cannot be read"),
        ("__import__('os')", "no coefficient or term"),
        (np.eye(2), "must be text"),
    ],
)
def test_a_bad_hypothesis_is_named(town, hypothesis, message):
    with pytest.raises(SGPLError, match=message):
        fit(town, FORMULA, "ols").wald_test(hypothesis)


def test_more_restrictions_than_the_clusters_can_bear():
    frame = at(*np.random.default_rng(0).random((2, 900))).assign(g=np.arange(900) % 30)
    with pytest.raises(SGPLError, match="too few to test 29"):
        fit(frame, "y ~ x + C(g)", "ols", cluster_resolution=3).wald_test("C(g)")


def test_a_rare_level_that_weakens_the_test_is_named(town):
    town.loc[:1, "g"] = "rare"
    with pytest.warns(SGPLWarning, match=r"'g\[T.rare\]' rests on very few"):
        fit(town, FORMULA, "ols").wald_test("g")


def test_a_test_with_little_power_says_so(king):
    result = king.sgpl.fit(
        "np.log(price) ~ np.log(sqft_living) + C(view) + waterfront", method="ols"
    )
    with pytest.warns(SGPLWarning, match="4 restrictions has little power"):
        assert result.wald_test("C(view)").df_denom < 3

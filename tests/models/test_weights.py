"""Weights for rows, which are given by weights=."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import REFERENCE, assert_same, cells_of, example, fit, sphere_knn
from numpy.testing import assert_allclose

from geosgpl import SGPLError


@pytest.fixture(params=["pairs", "blocks", "ols", "ml"])
def method(request):
    return request.param


def test_ols_is_statsmodels_wls(town):
    result = fit(town, "y ~ x + g", "ols", weights="z", cov_type="model")
    wls = smf.wls("y ~ x + g", town, weights=town.z).fit()
    assert_allclose(result.conf_int().loc[wls.params.index], wls.conf_int(), rtol=1e-9)
    assert_allclose(result.llf, wls.llf)
    assert_allclose(result.sigma2, wls.scale)
    assert_allclose(result.resid, wls.resid, atol=1e-10)

    intervals = result.predict(town, interval="prediction")
    expected = wls.get_prediction(town, weights=town.z).summary_frame()
    assert_allclose(intervals.ci_low, expected.obs_ci_lower, atol=1e-7)
    assert_allclose(intervals.ci_high, expected.obs_ci_upper, atol=1e-7)


def test_clustered_ols_is_statsmodels_clustered_wls(town):
    result = fit(town, "y ~ x + g", "ols", weights="z", cluster_resolution=6)
    cells, groups = np.unique(cells_of(town, 6), return_inverse=True)
    clustering = {"groups": groups, "use_correction": False}
    wls = smf.wls("y ~ x + g", town, weights=town.z).fit(cov_type="cluster", cov_kwds=clustering)
    correction = np.sqrt(len(cells) / (len(cells) - 1))
    assert_allclose(result.bse[wls.params.index], wls.bse * correction)


@pytest.mark.parametrize("method", ["pairs", "blocks"])
def test_weights_scale_each_row_by_their_root(town, method):
    root = np.sqrt(town.z)
    scaled = town.assign(one=root, x=root * town.x, y=root * town.y)
    # The clusters are fixed, since automatic ones also test the level of the response, which needs
    # an intercept.
    weighted = fit(town, method=method, weights="z", cluster_resolution=6)
    assert_same(weighted, fit(scaled, "y ~ 0 + one + x", method, cluster_resolution=6))


def test_blocks_is_gls(town):
    result = fit(town, method="blocks", weights="z", resolution=7, cov_type="model")
    cells = cells_of(town, 7)
    correlation = result.pair_corr * (cells[:, None] == cells)
    np.fill_diagonal(correlation, 1.0)
    covariance = correlation / np.sqrt(np.outer(town.z, town.z))
    gls = sm.GLS(town.y, sm.add_constant(town.x), covariance).fit()
    assert_allclose(result.params, gls.params)


def test_the_error_model_is_rs():
    table = pd.read_csv(REFERENCE / "from_r" / "spatialreg.csv")
    rows = table[table.model == "weighted"]
    r = {what: np.array(text.split(), float) for what, text in zip(rows["what"], rows["values"])}

    sales = gpd.read_file(example("baltim.shp"))
    formula = "PRICE ~ NROOM + AGE + SQFT + C(CITCOU)"
    result = fit(sales, formula, "ml", w=example("baltim_q.gal"), weights="LOTSZ")
    assert_allclose([*result.params, result.lam], r["estimate"], rtol=1e-6)
    assert_allclose(result.bse, r["std_error"][:-1], rtol=1e-6)
    assert_allclose([result.llf, result.bic, result.sigma2], r["likelihood"], rtol=1e-6)


def test_lambdas_error_is_that_of_the_weighted_information(town):
    """R leaves the weights out of this one, so it is written out here.

    For a normal covariance C, the information of parameters a and b is tr(C^-1 C_a C^-1 C_b) / 2.
    """
    town = town[:250]
    result = fit(town, method="ml", weights="z")
    W = sphere_knn(town).full()[0]

    def covariance(lam, log_variance):
        S = np.linalg.inv(np.eye(250) - lam * W)
        return np.exp(log_variance) * S / town.z.to_numpy() @ S.T

    estimate = np.array([result.lam, np.log(result.sigma2)])
    step = 1e-6
    relative_derivatives = []
    for move in step * np.eye(2):
        derivative = (covariance(*(estimate + move)) - covariance(*(estimate - move))) / (2 * step)
        relative_derivatives.append(np.linalg.solve(covariance(*estimate), derivative))
    information = np.einsum("aij,bji->ab", relative_derivatives, relative_derivatives) / 2
    lam_variance = np.linalg.inv(information)[0, 0]
    assert result.lam_se == pytest.approx(np.sqrt(lam_variance), rel=1e-5)


def test_the_unit_of_the_weights_does_not_matter(town, method):
    options = {"cov_type": "cluster"} if method == "ml" else {}
    equally_weighted = fit(town.assign(w=1e6), method=method, weights="w", **options)
    assert_same(equally_weighted, fit(town, method=method, **options))


def test_zero_and_missing_weights_are_dropped_and_counted(town, method):
    town["w"] = town["count"].astype("Int64")
    town.loc[:9, "w"] = 0
    town.loc[10:14, "w"] = pd.NA
    result = fit(town, "y ~ center(x)", method, weights="w")
    assert result.to_dict()["dropped"] == {"a weight of zero": 10, "a missing weight": 5}
    assert_same(result, fit(town[15:], "y ~ center(x)", method, weights="w"))
    assert result.resid[:15].isna().all()
    assert "Row weights" in result.summary()


def test_prediction_intervals_follow_the_weights(town, method):
    town["y"] = town.x + np.random.default_rng(0).normal(size=len(town)) / np.sqrt(town.z)
    intervals = fit(town, method=method, weights="z").predict(town, interval="prediction")
    is_covered = town.y.between(intervals.ci_low, intervals.ci_high)
    coverage_of_light_and_heavy = is_covered.groupby(town.z > 1).mean()
    assert coverage_of_light_and_heavy.between(0.92, 0.98).all()


def test_the_comparison_is_weighted_throughout(town, method):
    table = fit(town, method=method, weights="z").compare()
    assert_allclose(table.params.ols, smf.wls("y ~ x", town, weights=town.z).fit().params)
    assert_allclose(table.params.ml, fit(town, method="ml", weights="z").params)
    assert table.params.gm.isna().all()
    assert "take no weights" in str(table)
    assert table.labels["ols"] == ("WLS (this fit)" if method == "ols" else "WLS")


def test_what_does_not_work_with_weights_is_refused(town):
    result = fit(town, weights="z")
    for call, message in (
        (lambda: fit(town, weights="x"), "cannot be negative"),
        (lambda: fit(town, weights="g"), "numbers are needed"),
        (lambda: fit(town, weights=town.z), "name of a column"),
        (lambda: fit(town, weights="queen"), "use w="),
        (lambda: fit(town, weights=sphere_knn(town)), "use w="),
        (lambda: fit(town.assign(z=0), weights="z"), "No rows are left"),
        (lambda: fit(town, method="ml", model="lag", weights="z"), "model='error'"),
        (lambda: fit(town, method="kriging", weights="z"), "does not belong"),
        (lambda: result.predict(town, spatial=True), "has weights"),
        (lambda: result.predict(town[["x"]], interval="prediction"), "no column 'z'"),
    ):
        with pytest.raises(SGPLError, match=message):
            call()

"""Degrees of freedom and floors, against literal versions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import cells_of, fit, warnings_of
from numpy.testing import assert_allclose
from scipy import linalg, stats

import geosgpl
from geosgpl._core.estimate import Parameter
from geosgpl._inference import floors

FORMULA = "y ~ x + z + C(count)"


def shares_by_cluster(town, contrasts):
    """(G, q, q): each cluster's part of the contrasts' covariance under independent rows, scaled to
    sum to I.
    """
    x = smf.ols(FORMULA, town).exog
    moved = x @ np.linalg.solve(x.T @ x, contrasts.T)
    moved = moved @ linalg.inv(linalg.sqrtm(moved.T @ moved))
    cells = cells_of(town, 6)
    return np.array([moved[cells == cell].T @ moved[cells == cell] for cell in np.unique(cells)])


def test_a_contrast_has_its_own_effective_number_of_clusters(town):
    result, names = (
        fit(town, FORMULA, "ols", cluster_resolution=6),
        smf.ols(FORMULA, town).exog_names,
    )
    contrast = pd.Series({"x": 1.0, "z": -3.0}).reindex(names, fill_value=0.0).to_numpy()
    shares = shares_by_cluster(town, contrast[None])
    assert result.wald_test("x = 3 * z").df_denom == pytest.approx(1 / np.sum(shares**2) - 1)


def test_a_joint_test_has_the_degrees_of_freedom_of_the_nearest_wishart(town):
    result, names = (
        fit(town, FORMULA, "ols", cluster_resolution=6),
        smf.ols(FORMULA, town).exog_names,
    )
    shares = shares_by_cluster(town, np.eye(len(names))[[name.startswith("C(") for name in names]])
    variance = sum(np.trace(share) ** 2 + np.trace(share @ share) for share in shares)
    df = 3 * 4 / variance - 1
    assert result.wald_test("C(count)").df_denom == pytest.approx(df - 3 + 1)
    rewritten = (
        "C(count)[T.2] = C(count)[T.3], C(count)[T.3] = C(count)[T.4], 5 * C(count)[T.4] = 0"
    )
    assert result.wald_test(rewritten).pvalue == pytest.approx(result.wald_test("C(count)").pvalue)


def test_many_predictions_have_the_intervals_of_one(town):
    result = fit(town, FORMULA, "ols", cluster_resolution=6)
    many = result.predict(pd.concat([town] * 4), interval="confidence")
    assert_allclose(many[:5], result.predict(town[:5], interval="confidence"), rtol=1e-6)


def test_a_floor_is_the_larger_covariance_along_their_common_axes():
    rng = np.random.default_rng(0)
    root, floor, recoding = (
        rng.normal(size=(4, 2)),
        rng.normal(size=(4, 6)),
        rng.normal(size=(4, 4)),
    )
    ratios, axes = linalg.eigh(root @ root.T, floor @ floor.T)
    expected = np.linalg.inv(axes).T * np.maximum(ratios, 1) @ np.linalg.inv(axes)
    raised = floors.at_least(root, floor)
    assert_allclose(raised @ raised.T, expected)
    recoded = floors.at_least(recoding @ root, recoding @ floor)
    assert_allclose(recoded @ recoded.T, recoding @ expected @ recoding.T)


def test_dummies_for_the_clusters_get_the_floor_and_leave_the_slope_alone(town):
    town["district"] = pd.qcut(town.geometry.x, 12, labels=False)
    result, said = warnings_of(lambda: fit(town, "y ~ x + C(district)", "ols", cluster="district"))
    model = smf.ols("y ~ x + C(district)", town)
    plain = model.fit(cov_type="cluster", cov_kwds={"groups": town.district})
    assert result.bse["x"] == pytest.approx(plain.bse["x"], rel=1e-8)
    dummies = [name for name in result.params.index if name.startswith("C(")]
    assert (plain.bse[dummies] < model.fit().bse[dummies] / 4).all()
    assert_allclose(
        result.bse[dummies], model.fit().bse[dummies], rtol=0.02
    )  # the slope's error adds a little
    assert any("Fewer than 4 clusters determine" in message for message in said)
    assert "raised to the model-based one" in result.to_dict()["notes"][0]


def test_rare_levels_of_a_category_have_one_covariance(king):
    result = fit(king, "price ~ sqft_living + C(bedrooms)", "blocks", cluster_resolution=6)
    first, second = "C(bedrooms)[T.3]", "C(bedrooms)[T.11]"
    cov = result.cov_params()
    variance = cov.loc[first, first] + cov.loc[second, second] - 2 * cov.loc[first, second]
    expected = (result.params[first] - result.params[second]) ** 2 / variance
    assert result.wald_test(f"{first} = {second}").statistic == pytest.approx(expected)


def test_the_spread_of_the_runs_is_a_floor_for_predictions_too():
    gdf = geosgpl.simulate(20_000, seed=3)
    gdf.loc[np.arange(5), "x"] = 5000.0
    result = gdf.sgpl.fit("y ~ x")
    row = np.array([1.0, 2.0])
    se_fit = result.predict(pd.DataFrame({"x": [2.0]}), interval="confidence").se_fit[0]
    assert se_fit == pytest.approx(np.sqrt(row @ result.cov_params() @ row))
    assert se_fit >= stats.sem(result.runs[["Intercept", "x"]] @ row) * (1 - 1e-9)


def test_king_countys_slope_has_one_standard_error(king, king_fit):
    centred = king.sgpl.fit("price ~ center(sqft_living)", resolution=9)
    assert centred.bse.iloc[1] == pytest.approx(king_fit.bse.iloc[1])


@pytest.mark.parametrize("standard_error", [0.3, 0.99, 1.1, 5.0])
def test_intervals_of_a_positive_parameter_are_nested(standard_error):
    parameter = Parameter(name="range_m", label="Range", value=1.0, positive=True)
    low, high = np.array(
        [parameter.interval(standard_error, t * standard_error) for t in np.linspace(0.1, 4, 50)]
    ).T
    assert (np.diff(low) <= 0).all()
    assert (np.diff(high) > 0).all()
    assert low.min() >= 0

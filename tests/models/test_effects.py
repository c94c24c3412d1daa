import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import REFERENCE, assert_same, fit, warnings_of
from numpy.testing import assert_allclose
from reference.from_pyfixest.effects import CASES, rows

import geosgpl
from geosgpl import SGPLError

PYFIXEST = json.loads((REFERENCE / "from_pyfixest" / "effects.json").read_text())


@pytest.mark.parametrize(("effects", "balanced", "weights"), CASES)
def test_equals_pyfixest(effects, balanced, weights):
    gdf = rows(balanced)
    expected = PYFIXEST[f"{effects}, {balanced}, {weights}"]
    result = fit(gdf, f"y ~ x + C(g) | {effects}", "ols", weights=weights, cov_type="model")
    assert result.nobs == expected["nobs"]
    assert result.params.to_dict() == pytest.approx(expected["params"], abs=1e-9)
    assert_allclose(result.resid.dropna()[:3], expected["resid"], atol=1e-7)
    # pyfixest takes the effects as all linked, so where they are not it counts more of them.
    df = result.tidy().df[0]
    assert df == expected["df"] or "region" in effects or "firm" in effects
    assert_allclose(
        result.bse * np.sqrt(df / expected["df"]), list(expected["bse"].values()), rtol=1e-8
    )


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [("unit + year", "C(unit) + C(year)"), ("unit + region:year", "C(unit) + C(region):C(year)")],
)
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_equals_dummies_even_where_the_effects_fall_apart(effects, dummies):
    gdf = rows(True)[:600]
    result = fit(gdf, f"y ~ x | {effects}", "ols", cov_type="model")
    expected = smf.ols(f"y ~ x + {dummies}", gdf).fit()
    assert_allclose(result.conf_int().loc["x"], expected.conf_int().loc["x"], rtol=1e-9)
    new = gdf.assign(x=gdf.x[::-1].to_numpy())
    predicted = result.predict(new, interval="prediction")
    theirs = expected.get_prediction(new).summary_frame()
    assert_allclose(predicted["fit"], theirs["mean"], atol=1e-9)
    assert_allclose(
        predicted["ci_high"] - predicted["fit"],
        theirs.obs_ci_upper - theirs["mean"],
        1e-9 if ":" not in effects else 0.01,
    )


def test_singletons_are_dropped_until_none_is_left(town):
    town["a"] = town.index // 4
    town["b"] = town.index % 50
    town.loc[0, "a"] = -1
    town.loc[[0, 1], "b"] = 99
    town.loc[[5, 6, 7], "x"] = np.nan
    result = fit(town, "y ~ center(x) | a + b", "ols")
    assert result.to_dict()["dropped"] == {
        "missing values": 3,
        "a fixed effect to themselves (singletons)": 3,
    }
    assert result.resid.index[result.resid.isna()].tolist() == [0, 1, 4, 5, 6, 7]
    assert_same(result, fit(town.drop([0, 1, 4, 5, 6, 7]), "y ~ center(x) | a + b", "ols"))
    assert result.to_dict()["absorbed"] == {"a": 299, "b": 50}
    assert "a (299 levels), b (50 levels)" in result.summary()


def test_any_kind_of_column_names_the_levels(town):
    town["a"] = town.index % 40
    expected = fit(town, "y ~ x | a + g", "ols")
    for values in (
        town.a.astype(str),
        town.a.astype("category"),
        town.a.astype("Int64"),
        town.a + 0.5,
        pd.to_datetime(town.a, unit="D"),
    ):
        frame = town.assign(**{"my | id": values})
        result = pickle.loads(pickle.dumps(fit(frame, "y ~ 0 + x | C(`my | id`) + g", "ols")))
        assert_same(result, expected)
        assert_allclose(result.predict(frame[::-1]), expected.fittedvalues[::-1])
    assert_same(fit(town.assign(x=town.x + 1e6), "y ~ x | a + g", "ols"), expected, 1e-6)


@pytest.mark.parametrize("method", ["pairs", "blocks"])
def test_the_other_methods_fit_the_swept_rows(town, method):
    town["a"] = town.index % 300
    swept = town.assign(**(town[["x", "y"]] - town.groupby("a")[["x", "y"]].transform("mean")))
    result = fit(town, "y ~ x | a", method)
    expected = fit(swept, "y ~ 0 + x", method)
    assert_allclose([*result.params, result.pair_corr], [*expected.params, expected.pair_corr])
    # A quarter of the degrees of freedom go to effects that cross the clusters.
    assert_allclose(
        [result.marginal_var, result.bse["x"] ** 2],
        np.array([expected.marginal_var, expected.bse["x"] ** 2]) * 4 / 3,
        0.02,
    )
    assert "swept out by least squares" in result.summary()


@pytest.mark.parametrize("model", ["lag", "durbin", "slx"])
def test_a_model_with_lags_is_that_with_dummies(town, model):
    town["a"] = (town.geometry.x * 30).astype(int)
    result = fit(town, "y ~ x + z | a", "ml", model=model)
    expected = fit(town, "y ~ x + z + C(a)", "ml", model=model)
    ours, theirs = (each.tidy(spatial=True).set_index("term") for each in (result, expected))
    assert_allclose(ours.estimate, theirs.estimate[ours.index], atol=1e-7)
    assert_allclose(ours.std_error, theirs.std_error[ours.index], rtol=0.01)
    assert_allclose(result.impacts().total, expected.impacts().total[["x", "z"]], atol=1e-6)
    moved = town[50:60].set_geometry(town[50:60].translate(1e-3))
    new = pd.concat([town[:50].assign(x=3.0), moved])
    assert_allclose(result.predict(new), expected.predict(new), atol=1e-6)
    assert_allclose(result.fittedvalues, expected.fittedvalues, atol=1e-6)


def test_prediction_says_which_rows_have_unseen_levels(town):
    town["a"] = town.index % 40
    town["b"] = town.index % 2
    result = fit(town, "y ~ x | a + b", "blocks")
    new = town[:4].assign(a=[0, 77, 2, 2]).set_axis(list("pqrs"))
    predicted, (message,) = warnings_of(lambda: result.predict(new))
    assert predicted.isna().tolist() == [False, True, False, True]
    assert predicted["p"] == pytest.approx(result.fittedvalues[0])
    assert "a level of a that was not fitted (rows 'q')" in message
    assert "no fitted rows link (rows 's')" in message


def test_the_rest_of_the_product_works_with_effects(town):
    town["a"] = town.index % 400
    formula = "y ~ x + z | a + g"
    table = fit(town, formula).compare()
    assert_allclose(table.bse.ols, fit(town, formula, "ols", cov_type="model").bse)
    assert_allclose(table.params.ml, fit(town, formula, "ml").params)
    assert table.params.gm.isna().all()
    assert "no absorbed effects" in str(table)
    plain, kriged = (
        town.sgpl.cross_validate("y ~ x + z | g", spatial=s, folds=2).rmse.mean()
        for s in (False, True)
    )
    scores, messages = warnings_of(lambda: town.sgpl.cross_validate(formula, method="ols", folds=3))
    assert kriged < plain
    assert 0 < scores.n.sum() < 1200
    assert "a level of a that was not fitted" in messages[0]


def test_many_levels():
    gdf = geosgpl.simulate(200_000, lam=0)
    rng = np.random.default_rng(0)
    a = rng.integers(60_000, size=len(gdf))
    b = rng.integers(20_000, size=len(gdf))
    y = gdf.y + 1.5 * np.sin(a) + 5 * np.sin(a) + np.cos(b)
    gdf = gdf.assign(a=a, b=b, x=gdf.x + np.sin(a), y=y)
    result = fit(gdf, "y ~ x | a + b", "ols")
    assert abs(result.params["x"] - 1.5) < 3 * result.bse["x"]
    assert result.sigma2 == pytest.approx(0.1, rel=0.02)
    assert result.bse["x"] == pytest.approx(
        fit(gdf, "y ~ x | a + b", "ols", cov_type="model").bse["x"], rel=0.15
    )
    assert max(result.resid.groupby(gdf[name]).sum().abs().max() for name in "ab") < 1e-8


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + fixed | a", {}, "effects of 'a' absorb the term 'fixed'"),
        ("y ~ x + I(fixed + count) | a + count", {}, "absorb the term"),
        ("fixed ~ x | a", {}, "the response 'fixed'"),
        ("y ~ x + I(x + fixed) | a", {}, "collinear with 'x'"),
        ("y ~ 1 | a", {}, "no term to estimate"),
        ("y ~ x | aa", {}, "Did you mean 'a'"),
        ("y ~ x | a * g", {}, "is not one"),
        ("y ~ x |", {}, "is not one"),
        ("y ~ x | a | z ~ count", {}, "no instruments"),
        ("y ~ x | z", {}, "No rows are left.*singletons"),
        ("y ~ x + C(z)", {}, r"absorb it: 'y ~ x \| z'"),
        ("flag ~ x | a", {"family": "binomial"}, "for Gaussian fits"),
        ("y ~ x | a", {"method": "kriging"}, "cannot absorb"),
        ("y ~ x | a", {"method": "kdtree"}, "cannot absorb"),
    ],
)
def test_bad_input(town, formula, options, message):
    with pytest.raises(SGPLError, match=message):
        fit(town.assign(a=town.index % 30, fixed=np.sin(town.index % 30)), formula, **options)

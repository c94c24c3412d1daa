import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit, sphere_knn, warnings_of
from numpy.testing import assert_allclose
from reference import scenarios

from geosgpl import SGPLError


@pytest.mark.parametrize(("interval", "name"), [("prediction", "obs"), ("confidence", "mean")])
def test_classical_intervals_are_statsmodels(town, interval, name):
    formula = "y ~ x * g + np.log(z)"
    found = fit(town[:40], formula, "ols", cov_type="model").predict(
        town[40:], interval=interval, alpha=0.1
    )
    expected = smf.ols(formula, town[:40]).fit().get_prediction(town[40:]).summary_frame(0.1)
    assert found.index.equals(town.index[40:])
    assert_allclose(found["fit"], expected["mean"])
    for ours, theirs in (("ci_low", f"{name}_ci_lower"), ("ci_high", f"{name}_ci_upper")):
        assert_allclose(found[ours] - found["fit"], expected[theirs] - expected["mean"])


def test_a_confidence_interval_follows_the_covariance(town, method):
    result, x = fit(town, method=method), np.column_stack([np.ones(len(town)), town["x"]])
    found = result.predict(town, spatial=False, interval="confidence")
    assert_allclose(found["fit"], x @ result.params)
    assert_allclose(found["se_fit"] ** 2, (x @ result.cov_params().to_numpy() * x).sum(axis=1))


def test_a_rare_reference_level_does_not_widen_everyones_interval(king):
    """The raised errors of its contrasts cancel in a prediction, as they do when another level is the reference."""
    rare, common = (
        fit(king, f"np.log(price) ~ np.log(sqft_living) + {term}", "blocks")
        for term in ("C(grade)", "C(grade, Treatment(7))")
    )
    found, expected = (
        result.predict(king[:50], interval="confidence")["se_fit"] for result in (rare, common)
    )
    assert_allclose(found, expected, rtol=0.2)
    assert found.max() < rare.bse["C(grade)[T.7]"] / 2


@pytest.mark.parametrize("spatial", [False, True])
def test_prediction_intervals_cover_held_out_rows(method, spatial):
    gdf = scenarios.with_gaps("exponential", 1, n=3000, reach=6000)[0]
    found = fit(gdf[:2000], method=method).predict(
        gdf[2000:], spatial=spatial, interval="prediction"
    )
    assert 0.92 < gdf["y"][2000:].between(found["ci_low"], found["ci_high"]).mean() < 0.98


def test_far_from_the_data_there_is_the_trend_with_all_its_uncertainty(town, method):
    result, far = fit(town, "y ~ x + z + g", method), town[:5].set_geometry(town[:5].translate(5))
    alone = result.predict(far, spatial=False, interval="prediction")
    kriged, messages = warnings_of(lambda: result.predict(far, spatial=True, interval="prediction"))
    assert messages == [
        "Some new rows (5) are far outside the fitted data, and got its trend. Check their coordinates."
    ]
    assert_allclose(kriged["fit"], alone["fit"])
    assert_allclose(kriged["se_fit"], alone["se_fit"], rtol=1e-9 if method == "kriging" else 0.1)
    assert (
        result.predict(town[:5], spatial=True, interval="prediction")["se_fit"] < kriged["se_fit"]
    ).all()


@pytest.mark.parametrize("model", ["lag", "durbin", "slx", "sac"])
def test_with_lags_the_interval_is_the_delta_methods(town, model):
    train, new = town[:300], town[300:320]
    result = fit(train, method="ml", model=model)
    w, x = sphere_knn(train).full()[0], train["x"].to_numpy()
    near = np.argsort(scenarios.chords(new, train), axis=1)[:, :5]
    table = result.tidy(spatial=True)

    def trend(values):
        named = dict(zip(table.term, values))
        theta, rho = named.get("W_x", 0), named.get("rho", 0)
        own = np.linalg.solve(
            np.eye(300) - rho * w, named["Intercept"] + named["x"] * x + theta * w @ x
        )
        return np.append(
            own,
            named["Intercept"] + named["x"] * new["x"] + (theta * x + rho * own)[near].mean(axis=1),
        )

    values = table.estimate.to_numpy()
    slopes = (
        np.array(
            [trend(values + step) - trend(values - step) for step in 1e-6 * np.eye(len(values))]
        ).T
        / 2e-6
    )
    found = result.predict(town[:320], interval="confidence")
    assert_allclose(found["fit"], trend(values), atol=1e-8)
    assert_allclose(
        found["se_fit"] ** 2,
        (slopes @ result._fit.covariance.matrix * slopes).sum(axis=1),
        rtol=1e-6,
    )


def test_with_lags_the_intervals_cover():
    gdf = scenarios.autoregressive("lag", 4000)[0]
    result = fit(gdf[:3000], "y ~ x + z", "ml", model="lag")
    for spatial in (False, True):
        found = result.predict(gdf[3000:], spatial=spatial, interval="prediction")
        assert 0.92 < gdf["y"][3000:].between(found["ci_low"], found["ci_high"]).mean() < 0.98


@pytest.mark.parametrize(
    "options", [{"method": "kriging"}, {"method": "blocks"}, {"method": "ml", "model": "durbin"}]
)
def test_rows_that_cannot_be_predicted_keep_their_place(town, options):
    result, new = (
        fit(town[:1000], "y ~ x + z + g", **options),
        town[1000:].set_index(pd.Index(["a", "b"] * 100)),
    )
    whole = result.predict(new, spatial=True, interval="prediction")
    new.iloc[3, 0], new.iloc[5, new.columns.get_loc("geometry")] = np.nan, None
    found, messages = warnings_of(lambda: result.predict(new, spatial=True, interval="prediction"))
    lost = np.isin(np.arange(200), [3, 5])
    assert found[lost].isna().all(axis=None)
    assert found.index.equals(new.index)
    assert len(set(messages)) == 2
    assert_allclose(found[~lost], whole[~lost])
    for none in (new[:0], new[3:4]):
        for spatial in (False, True):
            found = result.predict(none, spatial=spatial, interval="confidence")
            assert found.shape == (len(none), 4)
            assert found.isna().all(axis=None)


def test_pieces_progress_and_cancelling(town):
    result, seen = fit(town, "y ~ x + z + g", "kriging"), []
    many = town.iloc[np.arange(10_800) % 1200]
    found = result.predict(many, interval="prediction", progress=lambda *said: seen.append(said))
    assert_allclose(found[-1200:], result.predict(town, interval="prediction"))
    fractions = [fraction for fraction, stage in seen if stage == "kriging"]
    assert len(set(fractions)) > 3
    assert fractions == sorted(fractions)
    assert seen[-1][0] == 1
    with pytest.raises(ZeroDivisionError):
        result.predict(many, progress=lambda fraction, stage: 1 / (fraction < 0.5))


def test_what_cannot_be_predicted_is_refused(town):
    result = fit(town, method="kriging")
    for new, options, message in (
        (pd.DataFrame({"x": [1.0]}), {}, "spatial=False"),
        (town, {"interval": True}, "interval must be one of"),
        (town, {"interval": "prediction", "alpha": 95}, "alpha must"),
        (town, {"spatial": "no"}, "spatial must"),
        ({"x": [1]}, {}, "needs a DataFrame"),
    ):
        with pytest.raises(SGPLError, match=message):
            result.predict(new, **options)

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit, sphere_knn, warnings_of
from numpy.testing import assert_allclose
from reference import scenarios

from geosgpl import SGPLError


def coverage(predictions, truth):
    return truth.between(predictions["ci_low"], predictions["ci_high"]).mean()


@pytest.mark.parametrize(("interval", "name"), [("prediction", "obs"), ("confidence", "mean")])
def test_classical_intervals_are_statsmodels(town, interval, name):
    formula = "y ~ x * g + np.log(z)"
    result = fit(town[:40], formula, "ols", cov_type="model")
    predictions = result.predict(town[40:], interval=interval, alpha=0.1)
    expected = smf.ols(formula, town[:40]).fit().get_prediction(town[40:]).summary_frame(0.1)
    assert predictions.index.equals(town.index[40:])
    assert_allclose(predictions["fit"], expected["mean"])
    for ours, theirs in (("ci_low", f"{name}_ci_lower"), ("ci_high", f"{name}_ci_upper")):
        assert_allclose(predictions[ours] - predictions["fit"], expected[theirs] - expected["mean"])


def test_a_confidence_interval_follows_the_covariance(town, method):
    result = fit(town, method=method)
    X = np.column_stack([np.ones(len(town)), town["x"]])
    variances = np.einsum("ij,jk,ik->i", X, result.cov_params().to_numpy(), X)
    predictions = result.predict(town, spatial=False, interval="confidence")
    assert_allclose(predictions["fit"], X @ result.params)
    assert_allclose(predictions["se_fit"] ** 2, variances)


def test_a_rare_reference_level_does_not_widen_everyones_interval(king):
    """The raised standard errors of its contrasts cancel in a prediction."""
    formula = "np.log(price) ~ np.log(sqft_living) + "
    rare = fit(king, formula + "C(grade)", "blocks")
    common = fit(king, formula + "C(grade, Treatment(7))", "blocks")
    standard_errors = rare.predict(king[:50], interval="confidence")["se_fit"]
    expected = common.predict(king[:50], interval="confidence")["se_fit"]
    assert_allclose(standard_errors, expected, rtol=0.2)
    assert standard_errors.max() < rare.bse["C(grade)[T.7]"] / 2


@pytest.mark.parametrize("spatial", [False, True])
def test_prediction_intervals_cover_held_out_rows(method, spatial):
    gdf, _, _ = scenarios.with_gaps("exponential", 1, n=3000, reach=6000)
    result = fit(gdf[:2000], method=method)
    predictions = result.predict(gdf[2000:], spatial=spatial, interval="prediction")
    assert 0.92 < coverage(predictions, gdf["y"][2000:]) < 0.98


def test_far_from_the_data_there_is_the_trend_with_all_its_uncertainty(town, method):
    result = fit(town, "y ~ x + z + g", method)
    far = town[:5].set_geometry(town[:5].translate(5))
    trend = result.predict(far, spatial=False, interval="prediction")
    kriged, messages = warnings_of(lambda: result.predict(far, spatial=True, interval="prediction"))
    assert messages == [
        "Some new rows (5) are far outside the fitted data, and got its trend. Check their "
        "coordinates."
    ]
    assert_allclose(kriged["fit"], trend["fit"])
    assert_allclose(kriged["se_fit"], trend["se_fit"], rtol=1e-9 if method == "kriging" else 0.1)
    among_the_data = result.predict(town[:5], spatial=True, interval="prediction")
    assert (among_the_data["se_fit"] < kriged["se_fit"]).all()


@pytest.mark.parametrize("model", ["lag", "durbin", "slx", "sac"])
def test_with_lags_the_interval_is_the_delta_methods(town, model):
    train = town[:300]
    new = town[300:320]
    result = fit(train, method="ml", model=model)
    table = result.tidy(spatial=True)
    W = sphere_knn(train).full()[0]
    x = train["x"].to_numpy()
    neighbours_of_new = np.argsort(scenarios.chords(new, train), axis=1)[:, :5]

    def trend(values):
        """That of the fitted rows and then of the new ones, for these values of the parameters."""
        named = dict(zip(table.term, values))
        intercept = named["Intercept"]
        beta = named["x"]
        theta = named.get("W_x", 0)
        rho = named.get("rho", 0)
        of_fitted = np.linalg.solve(np.eye(300) - rho * W, intercept + beta * x + theta * W @ x)
        lags = (theta * x + rho * of_fitted)[neighbours_of_new].mean(axis=1)
        return np.append(of_fitted, intercept + beta * new["x"] + lags)

    estimates = table.estimate.to_numpy()
    steps = 1e-6 * np.eye(len(estimates))
    differences = [trend(estimates + step) - trend(estimates - step) for step in steps]
    slopes = np.array(differences).T / 2e-6
    variances = np.einsum("ij,jk,ik->i", slopes, result._fit.covariance.matrix, slopes)

    predictions = result.predict(town[:320], interval="confidence")
    assert_allclose(predictions["fit"], trend(estimates), atol=1e-8)
    assert_allclose(predictions["se_fit"] ** 2, variances, rtol=1e-6)


def test_with_lags_the_intervals_cover():
    gdf = scenarios.autoregressive("lag", 4000)[0]
    result = fit(gdf[:3000], "y ~ x + z", "ml", model="lag")
    for spatial in (False, True):
        predictions = result.predict(gdf[3000:], spatial=spatial, interval="prediction")
        assert 0.92 < coverage(predictions, gdf["y"][3000:]) < 0.98


@pytest.mark.parametrize(
    "options", [{"method": "kriging"}, {"method": "blocks"}, {"method": "ml", "model": "durbin"}]
)
def test_rows_that_cannot_be_predicted_keep_their_place(town, options):
    result = fit(town[:1000], "y ~ x + z + g", **options)
    new = town[1000:].set_index(pd.Index(["a", "b"] * 100))
    complete = result.predict(new, spatial=True, interval="prediction")

    new.iloc[3, 0] = np.nan
    new.iloc[5, new.columns.get_loc("geometry")] = None
    lost = np.isin(np.arange(200), [3, 5])
    predictions, messages = warnings_of(
        lambda: result.predict(new, spatial=True, interval="prediction")
    )
    assert predictions[lost].isna().all(axis=None)
    assert predictions.index.equals(new.index)
    assert len(set(messages)) == 2
    assert_allclose(predictions[~lost], complete[~lost])

    for unusable in (new[:0], new[3:4]):
        for spatial in (False, True):
            predictions = result.predict(unusable, spatial=spatial, interval="confidence")
            assert predictions.shape == (len(unusable), 4)
            assert predictions.isna().all(axis=None)


def test_a_predictor_does_not_grow_with_the_fitted_rows(king):
    """It is what a Dask worker is sent."""

    def pickled_bytes(sales):
        done = fit(sales, "np.log(price) ~ np.log(sqft_living) + C(condition)", "ols")._fit
        return len(pickle.dumps(done.method.predictor(done)))

    # The slack is for the encoding of a few integers. One byte for each row would be 19,000.
    assert pickled_bytes(king) < pickled_bytes(king[::10]) + 100


def test_pieces_progress_and_cancelling(town):
    result = fit(town, "y ~ x + z + g", "kriging")
    many = town.iloc[np.arange(10_800) % 1200]
    reports = []

    def record(fraction, stage):
        reports.append((fraction, stage))

    predictions = result.predict(many, interval="prediction", progress=record)
    assert_allclose(predictions[-1200:], result.predict(town, interval="prediction"))
    fractions = [fraction for fraction, stage in reports if stage == "kriging"]
    assert len(set(fractions)) > 3
    assert fractions == sorted(fractions)
    last_fraction, _ = reports[-1]
    assert last_fraction == 1

    def cancel_halfway(fraction, stage):
        if fraction >= 0.5:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        result.predict(many, progress=cancel_halfway)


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

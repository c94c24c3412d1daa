import pickle

import h3
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, at, cells_of, fit, warnings_of
from numpy.testing import assert_allclose
from reference import scenarios
from scipy import optimize, spatial, stats

import geosgpl
from geosgpl import SGPLError
from geosgpl._models.kriging import gls, interpolation, vecchia
from geosgpl._models.kriging.details import field_of
from geosgpl._models.kriging.places import Places


def krige(gdf, formula="y ~ x", **options):
    return fit(gdf, formula, "kriging", **options)


def field_at(lon, lat, reach, seed=0, kind="exponential", nugget=0.2):
    gdf, rng = at(lon, lat, seed), np.random.default_rng([seed, 1])
    cov = scenarios.correlation(kind, scenarios.chords(gdf, gdf), reach) + nugget * np.eye(len(gdf))
    return gdf.assign(y=1 + 2 * gdf["x"] + np.linalg.cholesky(cov) @ rng.normal(size=len(gdf))), cov


def between(result, a, b):
    """The fitted covariance of different rows, from the record alone."""
    distance, total = scenarios.chords(a, b), 0
    for part in result.to_dict()["details"]["components"]:
        steps = distance / part["scale_m"]
        total = total + part["variance"] * np.exp(-steps) * (
            1 if part["kind"] == "exponential" else 1 + steps
        )
    return total


def log_likelihood(gdf, cov):
    """At the best coefficients and the best multiple of `cov`."""
    beta = scenarios.dense_kriging(gdf, gdf[:1], cov, cov[:1], 0)[0]
    resid = (gdf["y"] - beta[0] - beta[1] * gdf["x"]).to_numpy()
    return stats.multivariate_normal.logpdf(
        resid, cov=cov * (resid @ np.linalg.solve(cov, resid)) / len(gdf)
    )


@pytest.mark.parametrize(
    ("kind", "repeats"), [("exponential", False), ("exponential", True), ("matern", True)]
)
def test_with_every_neighbour_it_is_the_dense_gaussian_process(monkeypatch, kind, repeats):
    monkeypatch.setattr(gls, "NEIGHBOURS", 1000)
    monkeypatch.setattr(interpolation, "NEAREST", 1000)
    rng = np.random.default_rng(0)
    lon, lat = rng.random((2, 100))[:, rng.integers(0, 100, 160) if repeats else slice(None)].round(
        6
    )
    gdf = field_at(lon, lat, 60_000, kind=kind, nugget=0.02)[0]
    new = at(
        np.append(rng.random(20).round(6) * 2, lon[0]),
        np.append(rng.random(20).round(6), lat[0]),
        1,
    )
    result = krige(gdf, cov_type="model")
    kinds = [part["kind"] for part in result.to_dict()["details"]["components"]]
    assert kinds == ["exponential" if kind == "exponential" else "Matern 3/2"]
    cov = between(result, gdf, gdf) + result.nugget * np.eye(len(gdf))
    beta, beta_cov, mean, variance = scenarios.dense_kriging(
        gdf, new, cov, between(result, new, gdf), result.sill
    )
    assert_allclose(result.params, beta, rtol=1e-8)
    assert_allclose(result.cov_params(), beta_cov, rtol=1e-8)
    found = result.predict(new, interval="prediction")
    assert_allclose(found["fit"], mean, atol=1e-8, rtol=0)
    assert_allclose(found["se_fit"] ** 2, variance, rtol=1e-8)
    assert_allclose(
        result.predict(new, interval="confidence")["se_fit"] ** 2,
        variance - result.nugget,
        rtol=1e-8,
    )
    llf = result.to_dict()["details"]["llf"]
    assert llf == pytest.approx(log_likelihood(gdf, cov), abs=1e-8)

    def loss(logs):
        near = scenarios.correlation(kind, scenarios.chords(gdf, gdf), np.exp(logs[0]))
        return -log_likelihood(gdf, near + np.exp(logs[1]) * np.eye(len(gdf)))

    best = optimize.minimize(
        loss, np.log([60_000, 0.02]), method="Nelder-Mead", options={"fatol": 1e-3, "xatol": 0.01}
    )
    assert -best.fun - llf < vecchia._SETTLED


def test_the_gradient_is_that_of_the_likelihood():
    lon, lat = np.random.default_rng(0).random((2, 300))[:, np.arange(400) % 300]
    gdf = field_at(lon, lat, 30_000)[0]
    places = Places.of(lon, lat, [gdf["y"].to_numpy()], 0)
    split = gls.Split.of(places, gdf.assign(one=1.0)[["one", "x", "y"]].to_numpy()[places.order])
    within = sum(z.T @ z for _, z in split.deviations())
    sample = vecchia.Sample(places, places.earlier(12), split.means, within, 0)
    parts = (
        vecchia.Part(variance=1, scale=9000),
        vecchia.Part(variance=0.3, scale=2000, smooth=True),
    )
    start = sample.trial(vecchia.Kernel(0.4, parts))

    def loss(step):
        return sample.trial(start.kernel.with_logs(start.kernel.logs + step)).loss

    expected = [(loss(step) - loss(-step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert_allclose(sample.slopes(start)[0], expected, rtol=1e-5)


def test_each_place_gets_the_nearest_of_the_earlier_ones():
    lon, lat = geosgpl.simulate(900, pattern="clustered").get_coordinates().to_numpy().T
    places = Places.of(lon, lat, [], 3)
    distance, near = spatial.distance.cdist(places.points, places.points), places.earlier(12)
    for rank, place in enumerate(places.ranked):
        earlier = places.ranked[:rank]
        expected = earlier[np.argsort(distance[place, earlier])[:12]].tolist()
        assert near[place].tolist() == expected + [-1] * (12 - len(expected))


def test_the_sample_of_conditionals_stands_for_them_all():
    places = Places.of(*np.random.default_rng(0).random((2, 200_000)), [], 0)
    own, weights = vecchia.chosen(places, 0)
    rank = np.argsort(places.ranked)[own]
    assert len(own) == pytest.approx(vecchia.CONDITIONALS, rel=0.05)
    assert (rank[:20] == np.arange(20)).all()
    assert_allclose(np.bincount(rank // 50_000, weights), 50_000, rtol=0.12)


@pytest.mark.parametrize("kind", ["exponential", "matern"])
def test_it_recovers_a_known_field_and_predicts_across_gaps(kind):
    gdf, hidden, cov = scenarios.with_gaps(kind, 0, n=2500, reach=20_000)
    train, new = gdf[~hidden], gdf[hidden]
    result = krige(train)
    table = (
        result.tidy(0.001, spatial=True).set_index("term").loc[["x", "range_m", "sill", "nugget"]]
    )
    assert (table.conf_low < [1.5, 20_000, 1.1, 0.1]).all()
    assert (table.conf_high > [1.5, 20_000, 1.1, 0.1]).all()
    assert [part["kind"][1:6] for part in result.to_dict()["details"]["components"]] == [kind[1:6]]
    _, _, best, variance = scenarios.dense_kriging(
        train, new, cov[~hidden][:, ~hidden], cov[hidden][:, ~hidden], 1.1
    )
    found = result.predict(new, interval="prediction")
    assert np.linalg.norm(found["fit"] - new["y"]) < 1.05 * np.linalg.norm(best - new["y"])
    assert np.corrcoef(found["se_fit"] ** 2, variance)[0, 1] > 0.98


def test_king_county_is_predicted_as_gpboost_does(king):
    formula = "np.log(price) ~ np.log(sqft_living) + np.log(sqft_lot) + grade + waterfront + view + condition + yr_built"
    held = np.random.default_rng(0).random(len(king)) < 0.2
    found, truth = (
        krige(king[~held], formula).predict(king[held], interval="prediction"),
        np.log(king.price[held]),
    )
    assert (
        np.sqrt(np.mean((found["fit"] - truth) ** 2)) < 1.01 * 0.1664
    )  # from tests/benchmarks/kriging.py
    assert 0.92 < truth.between(found["ci_low"], found["ci_high"]).mean() < 0.97


def layouts():
    rng = np.random.default_rng(0)
    along, road = rng.random(1200), rng.integers(0, 4, 1200)
    lon, lat = rng.random((2, 1200))
    return {
        "repeats": (lon[np.arange(1200) % 200], lat[np.arange(1200) % 200]),
        "lattice": np.mgrid[0:1:35j, 0:1:35j].reshape(2, -1),
        "roads": (np.where(road < 2, along, road / 4), np.where(road < 2, road / 2, along)),
        "one line": (along, np.zeros(1200)),
        "antimeridian": ((lon + 359.5) % 360 - 180, lat),
        "pole": (360 * lon - 180, 90 - np.sqrt(lat) / 2),
    }


@pytest.mark.parametrize("layout", layouts())
def test_awkward_layouts_agree_with_dense_kriging(layout):
    gdf, cov = field_at(*layouts()[layout], 15_000)
    held = np.random.default_rng(1).random(len(gdf)) < 0.2
    result = krige(gdf[~held])
    beta, beta_cov, best, _ = scenarios.dense_kriging(
        gdf[~held], gdf[held], cov[~held][:, ~held], cov[held][:, ~held], 1
    )
    assert abs(result.params["x"] - beta[1]) < 0.5 * np.sqrt(beta_cov[1, 1])
    found, truth = result.predict(gdf[held], interval="prediction"), gdf["y"][held]
    assert np.linalg.norm(found["fit"] - truth) < 1.03 * np.linalg.norm(best - truth)
    assert 0.9 < truth.between(found["ci_low"], found["ci_high"]).mean() < 0.99
    surface = result.surface()
    assert surface.is_valid.all()
    assert surface.n_points.sum() == result.nobs
    assert surface.std_error.gt(0).all()
    assert np.isfinite(result.variogram().to_numpy()).all()


@pytest.mark.parametrize("lam", [0, -0.4])
def test_without_dependence_it_is_ols_and_says_so(lam):
    gdf = geosgpl.simulate(3000, lam=lam)
    result, messages = warnings_of(lambda: krige(gdf, cov_type="model"))
    expected = smf.ols("y ~ x", gdf).fit()
    assert_allclose(result.params, expected.params, rtol=1e-10)
    assert_allclose(result.conf_int(), expected.conf_int(), rtol=1e-10)
    assert_allclose(result.predict(gdf), expected.fittedvalues, atol=1e-10)
    assert result.range_m == 0
    assert result.sill == result.nugget == pytest.approx(expected.scale)
    assert "No spatial dependence was found" in result.summary()
    assert not messages
    assert_allclose(result.surface()["value"], 0, atol=1e-10)
    assert_allclose(result.variogram()["semivariance"], result.nugget, rtol=0.1)


def test_a_range_beyond_the_area_is_said_to_be_unknown():
    lon, lat = np.random.default_rng(0).random((2, 1500))
    for reach, known in ((10_000, True), (1_000_000, False)):
        result, messages = warnings_of(lambda: krige(field_at(lon, lat, reach, nugget=0.01)[0]))  # noqa: B023
        assert any("only the sill divided by the range" in message for message in messages) != known
        assert result.to_dict()["details"]["range_determined"] == known


def test_duplicated_rows_are_named(town):
    doubled = town.iloc[np.arange(1300) % 1200]
    for work in (lambda: krige(doubled), lambda: fit(doubled).predict(town[:3], spatial=True)):
        assert any(
            "Some rows (100)" in message and "duplicated rows" in message
            for message in warnings_of(work)[1]
        )


def test_smooth_terms_and_the_intercept_have_the_errors_that_they_really_have(king):
    """Against exact GLS, at unevenly spread places."""
    gdf = field_at(king.long[::8], king.lat[::8], 45_000)[0]
    east = (gdf.geometry.x.to_numpy() + 122.2) * 10
    gdf = gdf.assign(x=east, y=gdf["y"] - 2 * gdf["x"])
    result = krige(gdf, cov_type="model")
    fitted = between(result, gdf, gdf) + result.nugget * np.eye(len(gdf))
    beta, beta_cov, _, _ = scenarios.dense_kriging(gdf, gdf[:1], fitted, fitted[:1], 0)
    assert_allclose(result.bse, np.sqrt(np.diag(beta_cov)), rtol=0.2)
    assert (np.abs(result.params - beta) < result.bse).all()


def test_the_intercept_does_not_lean_towards_dense_districts(king):
    found = [
        krige(king, "np.log(price) ~ np.log(sqft_living) + grade", seed=seed) for seed in (1, 3)
    ]
    assert all(abs(result.resid.mean()) < result.bse["Intercept"] for result in found)


@pytest.mark.parametrize("places", [2, 3, 6, 20])
def test_few_crowded_places_give_the_slope_within_them(places):
    rng = np.random.default_rng(places)
    place = np.arange(3000) % places
    gdf = at(*rng.random((2, places))[:, place]).assign(place=place)
    gdf["y"] += rng.normal(size=places)[place]
    assert krige(gdf).params["x"] == pytest.approx(
        smf.ols("y ~ x + C(place)", gdf).fit().params["x"], abs=0.02
    )


def test_no_sum_of_coefficients_has_a_smaller_error_than_the_models(king):
    formula = "price ~ sqft_living + C(grade)"
    clustered, trusting = (krige(king[::4], formula, cov_type=kind) for kind in (None, "model"))
    assert_allclose(clustered.params, trusting.params)
    ratios = np.linalg.eigvals(np.linalg.solve(trusting.cov_params(), clustered.cov_params())).real
    assert ratios.min() > 1 - 1e-6
    assert clustered.bse["sqft_living"] > 2 * trusting.bse["sqft_living"]
    assert "Clustered ones would be" in trusting.summary()


def test_the_sandwich_is_that_of_the_whitened_rows(monkeypatch):
    monkeypatch.setattr(gls, "NEIGHBOURS", 1000)
    gdf = field_at(*np.random.default_rng(0).random((2, 120)), 40_000, nugget=0.05)[0]
    gdf["y"] += gdf["x"] * (gdf.geometry.x > 0.5)
    result = krige(gdf, "y ~ x - 1", cluster_resolution=4)
    places = field_of(result._fit).places
    gdf = gdf.iloc[places.order[places.ranked]]
    lower = np.linalg.cholesky(between(result, gdf, gdf) + result.nugget * np.eye(120))
    x, y = np.linalg.solve(lower, gdf[["x", "y"]].to_numpy()).T
    sums = np.bincount(
        np.unique(cells_of(gdf, 4), return_inverse=True)[1], x * (y - x * result.params["x"])
    ) / (x @ x)
    clustered = len(sums) / (len(sums) - 1) * sums @ sums
    assert clustered > 1 / (x @ x)
    assert result.bse["x"] ** 2 == pytest.approx(clustered, rel=1e-8)


def test_order_units_and_pickling_change_nothing(king):
    some = king[::2]
    result = krige(some, "price ~ sqft_living")
    assert_same(krige(some.sample(frac=1, random_state=0), "price ~ sqft_living"), result)
    scaled = krige(some, "I(price / 1000 + 5) ~ sqft_living")
    assert_allclose([scaled.range_m, scaled.sill * 1e6], [result.range_m, result.sill], rtol=1e-5)
    assert_allclose(
        pickle.loads(pickle.dumps(result)).predict(king[:50]), result.predict(king[:50])
    )
    other = krige(some, "price ~ sqft_living", seed=1)
    assert 0 < abs(other.params - result.params)["sqft_living"] < result.bse["sqft_living"] / 2


def test_the_variogram_is_the_literal_one(town):
    result = krige(town, "y ~ x + z + g")
    table, resid = result.variogram(bins=4, max_distance=2000), result.resid.to_numpy()
    a, b = np.triu_indices(len(town), 1)
    distance, model = (
        scenarios.chords(town, town)[a, b],
        result.sill - between(result, town, town)[a, b],
    )
    for j, row in enumerate(table.itertuples()):
        band = distance // 500 == j
        expected = [
            distance[band].mean(),
            band.sum(),
            np.mean((resid[a] - resid[b])[band] ** 2) / 2,
            model[band].mean(),
        ]
        assert_allclose(row[1:], expected, rtol=1e-6)
    for bad, message in (({"bins": 0}, "bins must"), ({"max_distance": 0.01}, "in metres")):
        with pytest.raises(SGPLError, match=message):
            result.variogram(**bad)


def test_a_sampled_variogram_follows_the_model_that_is_true():
    table = krige(scenarios.with_gaps("exponential", 0, n=3000, reach=6000)[0]).variogram()
    truth = 1.1 - scenarios.correlation("exponential", table["distance_m"], 6000)
    assert_allclose(table["semivariance"], truth, rtol=0.12)


def test_the_surface_is_the_prediction_for_an_average_row(town):
    town["b"] = 1.0 * (town["g"] == "b")
    result = krige(town, "y ~ x + z + b")
    surface = result.surface(8)
    lat, lon = np.array([h3.cell_to_latlng(cell) for cell in surface["cell"]]).T
    expected = result.predict(
        at(lon, lat).assign(**town[["x", "z", "b"]].mean()), interval="confidence"
    )
    assert_allclose(surface["value"], expected["fit"] - town["y"].mean(), atol=1e-8)
    assert_allclose(surface["std_error"], expected["se_fit"], rtol=1e-7)
    assert surface["value"].std() > 0.05
    assert surface.crs == town.crs
    assert surface.n_points.sum() == len(town) == result.surface(4).n_points.sum()
    with pytest.raises(SGPLError, match=r"over the limit .* Use \d+ or less"):
        result.surface(15)
    with pytest.raises(AttributeError, match="method='kriging'"):
        fit(town).surface()

import pickle

import h3
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, at, cells_of, fit, warnings_of
from numpy.testing import assert_allclose
from reference import scenarios
from scipy import optimize, stats

import geosgpl
from geosgpl import SGPLError
from geosgpl._models.kriging import gls, interpolation, vecchia
from geosgpl._models.kriging.details import field_of
from geosgpl._models.kriging.kernels import Kernel, Structure
from geosgpl._models.kriging.places import GroupedRows, Places

# The log-likelihood falls by z^2 / 2 at z standard errors from its maximum. So a fit that falls
# short by less than this is within a fifth of a standard error of the best in every parameter.
MAX_LLF_SHORTFALL = 0.02

# GPBoost's root mean squared error on the held-out sales, from tests/benchmarks/kriging.py.
GPBOOST_RMSE = 0.1664

KINDS_IN_THE_RECORD = {"exponential": "exponential", "matern": "Matern 3/2"}


def krige(gdf, formula="y ~ x", **options):
    return fit(gdf, formula, "kriging", **options)


def field_at(lon, lat, range_m, seed=0, kind="exponential", nugget=0.2):
    """y = 1 + 2 x + a field + noise at these places, and the true covariance of y."""
    gdf = at(lon, lat, seed)
    rng = np.random.default_rng([seed, 1])
    field_cov = scenarios.correlation(kind, scenarios.chords(gdf, gdf), range_m)
    cov = field_cov + nugget * np.eye(len(gdf))
    residuals = np.linalg.cholesky(cov) @ rng.normal(size=len(gdf))
    return gdf.assign(y=1 + 2 * gdf["x"] + residuals), cov


def structures_of(result):
    return result.to_dict()["details"]["components"]


def kinds_of(result):
    return [structure["kind"] for structure in structures_of(result)]


def field_cov(result, a, b):
    """The fitted covariance of the field between two frames' rows, from the record alone."""
    distances = scenarios.chords(a, b)
    total = 0
    for structure in structures_of(result):
        t = distances / structure["scale_m"]
        factor = 1 if structure["kind"] == "exponential" else 1 + t
        total = total + structure["variance"] * np.exp(-t) * factor
    return total


def fitted_cov(result, gdf):
    """The fitted covariance of a frame's rows, with the nugget."""
    return field_cov(result, gdf, gdf) + result.nugget * np.eye(len(gdf))


def dense_gls(gdf, cov):
    """The coefficients of y ~ x, and their covariance."""
    beta, beta_cov, _, _ = scenarios.dense_kriging(gdf, gdf[:1], cov, cov[:1], 0)
    return beta, beta_cov


def log_likelihood(gdf, cov):
    """The exact log-likelihood at the best coefficients and the best multiple of `cov`."""
    (intercept, slope), _ = dense_gls(gdf, cov)
    residuals = (gdf["y"] - intercept - slope * gdf["x"]).to_numpy()
    best_multiple = residuals @ np.linalg.solve(cov, residuals) / len(gdf)
    return stats.multivariate_normal.logpdf(residuals, cov=best_multiple * cov)


def coverage(predictions, truth):
    return truth.between(predictions["ci_low"], predictions["ci_high"]).mean()


@pytest.mark.parametrize(
    ("kind", "repeats"), [("exponential", False), ("exponential", True), ("matern", True)]
)
def test_with_every_neighbour_it_is_the_dense_gaussian_process(monkeypatch, kind, repeats):
    monkeypatch.setattr(gls, "NEIGHBOURS", 1000)
    monkeypatch.setattr(interpolation, "NEAREST", 1000)
    rng = np.random.default_rng(0)
    coordinates = rng.random((2, 100)).round(6)
    if repeats:
        coordinates = coordinates[:, rng.integers(0, 100, 160)]
    lon, lat = coordinates
    gdf, _ = field_at(lon, lat, 60_000, kind=kind, nugget=0.02)
    # Some new rows lie outside the data, and the last lies on a fitted row.
    new_lon = np.append(rng.random(20).round(6) * 2, lon[0])
    new_lat = np.append(rng.random(20).round(6), lat[0])
    new = at(new_lon, new_lat, 1)

    result = krige(gdf, cov_type="model")
    assert kinds_of(result) == [KINDS_IN_THE_RECORD[kind]]

    cov = fitted_cov(result, gdf)
    beta, beta_cov, mean, variance = scenarios.dense_kriging(
        gdf, new, cov, field_cov(result, new, gdf), result.sill
    )
    assert_allclose(result.params, beta, rtol=1e-8)
    assert_allclose(result.cov_params(), beta_cov, rtol=1e-8)

    of_rows = result.predict(new, interval="prediction")
    of_means = result.predict(new, interval="confidence")
    assert_allclose(of_rows["fit"], mean, atol=1e-8, rtol=0)
    assert_allclose(of_rows["se_fit"] ** 2, variance, rtol=1e-8)
    assert_allclose(of_means["se_fit"] ** 2, variance - result.nugget, rtol=1e-8)

    llf = result.to_dict()["details"]["llf"]
    assert llf == pytest.approx(log_likelihood(gdf, cov), abs=1e-8)

    def loss(logs):
        range_m, nugget = np.exp(logs)
        correlation = scenarios.correlation(kind, scenarios.chords(gdf, gdf), range_m)
        return -log_likelihood(gdf, correlation + nugget * np.eye(len(gdf)))

    best = optimize.minimize(
        loss, np.log([60_000, 0.02]), method="Nelder-Mead", options={"fatol": 1e-3, "xatol": 0.01}
    )
    assert -best.fun - llf < MAX_LLF_SHORTFALL


def test_the_gradient_is_that_of_the_likelihood():
    lon, lat = np.random.default_rng(0).random((2, 300))[:, np.arange(400) % 300]
    gdf, _ = field_at(lon, lat, 30_000)
    places = Places.of(lon, lat, [gdf["y"].to_numpy()], 0)
    z = gdf.assign(one=1.0)[["one", "x", "y"]].to_numpy()
    rows = GroupedRows.of(places, z[places.order])
    neighbours = places.nearest_earlier(12)
    sample = vecchia.Sample.of(places, neighbours, rows.means, rows.within_products(), 0)
    rough = Structure(variance=1, scale=9000)
    smooth = Structure(variance=0.3, scale=2000, smooth=True)
    start = vecchia.profiled_likelihood(sample, Kernel(0.4, (rough, smooth)))

    def loss(step):
        return vecchia.profiled_likelihood(sample, start.kernel.moved(step)).loss

    expected = [(loss(step) - loss(-step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert_allclose(vecchia.derivatives(sample, start).gradient, expected, rtol=1e-5)


@pytest.mark.parametrize("kind", ["exponential", "matern"])
def test_it_recovers_a_known_field_and_predicts_across_gaps(kind):
    gdf, hidden, cov = scenarios.with_gaps(kind, 0, n=2500, reach=20_000)
    train = gdf[~hidden]
    new = gdf[hidden]
    result = krige(train)

    table = result.tidy(0.001, spatial=True).set_index("term")
    for term, truth in {"x": 1.5, "range_m": 20_000, "sill": 1.1, "nugget": 0.1}.items():
        assert table.conf_low[term] < truth < table.conf_high[term]
    assert kinds_of(result) == [KINDS_IN_THE_RECORD[kind]]

    _, _, best, variance = scenarios.dense_kriging(
        train, new, cov[~hidden][:, ~hidden], cov[hidden][:, ~hidden], 1.1
    )
    predictions = result.predict(new, interval="prediction")
    assert np.linalg.norm(predictions["fit"] - new["y"]) < 1.05 * np.linalg.norm(best - new["y"])
    assert np.corrcoef(predictions["se_fit"] ** 2, variance)[0, 1] > 0.98


def test_king_county_is_predicted_as_gpboost_does(king):
    formula = (
        "np.log(price) ~ np.log(sqft_living) + np.log(sqft_lot) + grade + waterfront + view"
        " + condition + yr_built"
    )
    held = np.random.default_rng(0).random(len(king)) < 0.2
    predictions = krige(king[~held], formula).predict(king[held], interval="prediction")
    truth = np.log(king.price[held])
    rmse = np.sqrt(np.mean((predictions["fit"] - truth) ** 2))
    assert rmse < 1.01 * GPBOOST_RMSE
    assert 0.92 < coverage(predictions, truth) < 0.97


def layouts():
    """The longitudes and latitudes of each awkward layout."""
    rng = np.random.default_rng(0)
    along = rng.random(1200)
    road = rng.integers(0, 4, 1200)
    lon, lat = rng.random((2, 1200))
    runs_east = road < 2
    return {
        "repeats": (lon[np.arange(1200) % 200], lat[np.arange(1200) % 200]),
        "lattice": np.mgrid[0:1:35j, 0:1:35j].reshape(2, -1),
        "roads": (np.where(runs_east, along, road / 4), np.where(runs_east, road / 2, along)),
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

    predictions = result.predict(gdf[held], interval="prediction")
    truth = gdf["y"][held]
    assert np.linalg.norm(predictions["fit"] - truth) < 1.03 * np.linalg.norm(best - truth)
    assert 0.9 < coverage(predictions, truth) < 0.99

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
    assert result.sill == result.nugget
    assert result.nugget == pytest.approx(expected.scale)
    assert "No spatial dependence was found" in result.summary()
    assert not messages
    assert_allclose(result.surface()["value"], 0, atol=1e-10)
    assert_allclose(result.variogram()["semivariance"], result.nugget, rtol=0.1)


@pytest.mark.parametrize(("range_m", "determined"), [(10_000, True), (1_000_000, False)])
def test_a_range_beyond_the_area_is_said_to_be_unknown(range_m, determined):
    lon, lat = np.random.default_rng(0).random((2, 1500))
    gdf, _ = field_at(lon, lat, range_m, nugget=0.01)
    result, messages = warnings_of(lambda: krige(gdf))
    warned = any("only the sill divided by the range" in message for message in messages)
    assert warned != determined
    assert result.to_dict()["details"]["range_determined"] == determined


def test_duplicated_rows_are_named(town):
    doubled = town.iloc[np.arange(1300) % 1200]
    _, of_kriging = warnings_of(lambda: krige(doubled))
    _, of_prediction = warnings_of(lambda: fit(doubled).predict(town[:3], spatial=True))
    for messages in (of_kriging, of_prediction):
        [warning] = [message for message in messages if "duplicated rows" in message]
        assert "Some rows (100)" in warning


def test_smooth_terms_and_the_intercept_have_their_true_standard_errors(king):
    """The reference is exact GLS, at unevenly spread places."""
    gdf, _ = field_at(king.long[::8], king.lat[::8], 45_000)
    east = (gdf.geometry.x.to_numpy() + 122.2) * 10
    gdf = gdf.assign(x=east, y=gdf["y"] - 2 * gdf["x"])
    result = krige(gdf, cov_type="model")
    beta, beta_cov = dense_gls(gdf, fitted_cov(result, gdf))
    assert_allclose(result.bse, np.sqrt(np.diag(beta_cov)), rtol=0.2)
    assert (np.abs(result.params - beta) < result.bse).all()


@pytest.mark.parametrize("seed", [1, 3])
def test_the_intercept_does_not_lean_towards_dense_districts(king, seed):
    result = krige(king, "np.log(price) ~ np.log(sqft_living) + grade", seed=seed)
    assert abs(result.resid.mean()) < result.bse["Intercept"]


@pytest.mark.parametrize("n_places", [2, 3, 6, 20])
def test_few_crowded_places_give_the_slope_within_them(n_places):
    rng = np.random.default_rng(n_places)
    place = np.arange(3000) % n_places
    lon, lat = rng.random((2, n_places))[:, place]
    gdf = at(lon, lat).assign(place=place)
    gdf["y"] += rng.normal(size=n_places)[place]
    within = smf.ols("y ~ x + C(place)", gdf).fit()
    assert krige(gdf).params["x"] == pytest.approx(within.params["x"], abs=0.02)


def test_no_sum_of_coefficients_has_a_smaller_standard_error_than_the_models(king):
    formula = "price ~ sqft_living + C(grade)"
    clustered = krige(king[::4], formula, cov_type=None)
    model_based = krige(king[::4], formula, cov_type="model")
    assert_allclose(clustered.params, model_based.params)
    ratio = np.linalg.solve(model_based.cov_params(), clustered.cov_params())
    assert np.linalg.eigvals(ratio).real.min() > 1 - 1e-6
    assert clustered.bse["sqft_living"] > 2 * model_based.bse["sqft_living"]
    assert "Clustered ones would be" in model_based.summary()


def test_the_sandwich_is_that_of_the_whitened_rows(monkeypatch):
    monkeypatch.setattr(gls, "NEIGHBOURS", 1000)
    lon, lat = np.random.default_rng(0).random((2, 120))
    gdf, _ = field_at(lon, lat, 40_000, nugget=0.05)
    gdf["y"] += gdf["x"] * (gdf.geometry.x > 0.5)
    result = krige(gdf, "y ~ x - 1", cluster_resolution=4)

    # Whitening depends on the order, so the rows are put in the fit's random one.
    places = field_of(result._fit).places
    gdf = gdf.iloc[places.order[places.ranked]]
    L = np.linalg.cholesky(fitted_cov(result, gdf))
    x, y = np.linalg.solve(L, gdf[["x", "y"]].to_numpy()).T
    scores = x * (y - x * result.params["x"])
    _, cluster = np.unique(cells_of(gdf, 4), return_inverse=True)
    influences = np.bincount(cluster, scores) / (x @ x)
    n_clusters = len(influences)
    clustered_variance = n_clusters / (n_clusters - 1) * influences @ influences

    assert clustered_variance > 1 / (x @ x)  # so the model's floor does not apply
    assert result.bse["x"] ** 2 == pytest.approx(clustered_variance, rel=1e-8)


@pytest.mark.slow
def test_order_units_and_pickling_change_nothing(king):
    sales = king[::2]
    result = krige(sales, "price ~ sqft_living")
    assert_same(krige(sales.sample(frac=1, random_state=0), "price ~ sqft_living"), result)

    scaled = krige(sales, "I(price / 1000 + 5) ~ sqft_living")
    assert_allclose(scaled.range_m, result.range_m, rtol=1e-5)
    assert_allclose(scaled.sill * 1e6, result.sill, rtol=1e-5)

    unpickled = pickle.loads(pickle.dumps(result))
    assert_allclose(unpickled.predict(king[:50]), result.predict(king[:50]))

    reseeded = krige(sales, "price ~ sqft_living", seed=1)
    change = abs(reseeded.params - result.params)["sqft_living"]
    assert 0 < change < result.bse["sqft_living"] / 2


def test_the_variogram_is_the_literal_one(town):
    result = krige(town, "y ~ x + z + g")
    table = result.variogram(bins=4, max_distance=2000)

    a, b = np.triu_indices(len(town), 1)
    residuals = result.resid.to_numpy()
    distances = scenarios.chords(town, town)[a, b]
    half_squares = (residuals[a] - residuals[b]) ** 2 / 2
    model = result.sill - field_cov(result, town, town)[a, b]
    for band, row in enumerate(table.itertuples()):
        in_band = distances // 500 == band
        assert_allclose(row.distance_m, distances[in_band].mean(), rtol=1e-6)
        assert row.n_pairs == in_band.sum()
        assert_allclose(row.semivariance, half_squares[in_band].mean(), rtol=1e-6)
        assert_allclose(row.model, model[in_band].mean(), rtol=1e-6)

    with pytest.raises(SGPLError, match="bins must"):
        result.variogram(bins=0)
    with pytest.raises(SGPLError, match="in metres"):
        result.variogram(max_distance=0.01)


@pytest.mark.slow
def test_a_sampled_variogram_follows_the_model_that_is_true():
    gdf, _, _ = scenarios.with_gaps("exponential", 0, n=3000, reach=6000)
    table = krige(gdf).variogram()
    truth = 1.1 - scenarios.correlation("exponential", table["distance_m"], 6000)
    assert_allclose(table["semivariance"], truth, rtol=0.12)


def test_the_surface_is_the_prediction_for_an_average_row(town):
    town["b"] = 1.0 * (town["g"] == "b")
    result = krige(town, "y ~ x + z + b")
    surface = result.surface(8)

    lat, lon = np.array([h3.cell_to_latlng(cell) for cell in surface["cell"]]).T
    average_rows = at(lon, lat).assign(**town[["x", "z", "b"]].mean())
    expected = result.predict(average_rows, interval="confidence")
    assert_allclose(surface["value"], expected["fit"] - town["y"].mean(), atol=1e-8)
    assert_allclose(surface["std_error"], expected["se_fit"], rtol=1e-7)
    assert surface["value"].std() > 0.05
    assert surface.crs == town.crs
    assert surface.n_points.sum() == len(town)
    assert result.surface(4).n_points.sum() == len(town)

    with pytest.raises(SGPLError, match=r"over the limit .* Use \d+ or less"):
        result.surface(15)
    with pytest.raises(AttributeError, match="method='kriging'"):
        fit(town).surface()

"""The lag, Durbin, SLX and SAC models."""

import pickle

import formulaic
import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from helpers import (
    REFERENCE,
    assert_same,
    at,
    cells_of,
    example,
    fit,
    make_weights,
    run_spreg,
    sphere_knn,
    tiles,
    warnings_of,
)
from numpy.testing import assert_allclose
from reference import scenarios
from scipy import optimize, stats
from scipy.sparse.linalg import spsolve

import geosgpl
from geosgpl import SGPLError
from geosgpl._models.autoregressive import series_search

MODELS = ["ols", "slx", "error", "lag", "durbin_error", "durbin", "sac"]
KINDS = ["direct", "indirect", "total"]


@pytest.fixture
def small(town):
    return town[:400].copy()


def with_lag(frame, w, rho=0.4):
    """The frame with a response that follows a lag model, and lies far from zero."""
    y = np.linalg.solve(np.eye(len(frame)) - rho * w.full()[0], frame.y + 20)
    return frame.assign(y=y)


@pytest.mark.parametrize("kind", ["knn", "queen", "islands", "binary"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x * g + np.log(z)"])
def test_lag_equals_spreg(small, formula, kind):
    w, scaled_w, radius = make_weights(small, kind)
    small = with_lag(small, scaled_w)
    result = small.sgpl.fit(formula, model="lag", w=w)
    y, X = formulaic.model_matrix(formula, pd.DataFrame(small))
    spreg = run_spreg("ML_Lag", y, X.iloc[:, 1:], scaled_w, epsilon=1e-10, spat_impacts=None)

    estimates = [*result.params, result.rho * radius]
    assert_allclose(estimates, spreg.betas.ravel(), rtol=1e-6, atol=1e-6)
    assert_allclose([*result.bse, result.rho_se * radius], spreg.std_err, rtol=0.02)
    assert_allclose(result.sigma2, np.squeeze(spreg.sig2), rtol=1e-6)
    assert_allclose(result.llf, spreg.logll, rtol=1e-6)
    assert_allclose(result.aic, spreg.aic, rtol=1e-6)
    assert_allclose(result.fittedvalues, spreg.predy_e.ravel(), rtol=1e-6)
    assert not hasattr(result, "lam")
    assert result.method == "ml"


def from_r(weights, model):
    """The numbers that R's spatialreg gave, by what they are."""
    table = pd.read_csv(REFERENCE / "from_r" / "spatialreg.csv", index_col=[0, 1, 2]).sort_index()
    texts = table.loc[weights, model]["values"]
    return {what: np.array(text.split(), float) for what, text in texts.items()}


def baltimore_weights(n_islands):
    """Row-standardised queen weights, in which the first rows have lost all their links."""
    queen = libpysal.weights.W.from_file(str(example("baltim_q.gal")))
    islands = {str(i + 1) for i in range(n_islands)}
    links = {}
    for row, others in queen.neighbors.items():
        links[row] = [] if row in islands else [other for other in others if other not in islands]
    w = libpysal.weights.W(links, silence_warnings=True)
    w.transform = "r"
    return w


def test_baltimore_as_spreg_publishes_it():
    sales = gpd.read_file(example("baltim.shp"))
    result = sales.sgpl.fit("PRICE ~ NROOM + AGE + SQFT", model="lag", w=example("baltim_q.gal"))
    assert result.rho == pytest.approx(0.62351143, abs=1e-6)


@pytest.mark.parametrize("weights", ["queen", "islands"])
@pytest.mark.parametrize("model", ["lag", "durbin", "durbin_error", "sac"])
def test_equals_r(model, weights):
    r = from_r(weights, model)
    sales = gpd.read_file(example("baltim.shp"))
    w = baltimore_weights(n_islands=8 if weights == "islands" else 0)
    result = sales.sgpl.fit("PRICE ~ NROOM + AGE + SQFT + C(CITCOU)", model=model, w=w)

    table = result.tidy(spatial=True)
    assert_allclose(table.estimate, r["estimate"], rtol=1e-4)
    assert_allclose(table.std_error, r["std_error"], rtol=1e-3)
    assert_allclose([result.llf, result.bic, result.sigma2], r["likelihood"], rtol=1e-6)
    impacts = result.impacts()
    for name in r.keys() & set(impacts):
        is_simulated_in_r = name.endswith("_se")
        assert_allclose(impacts[name], r[name], rtol=0.05 if is_simulated_in_r else 1e-4)


@pytest.mark.parametrize("kind", ["knn", "binary"])
def test_slx_and_ols_are_least_squares(small, kind):
    w = make_weights(small, kind)[0]
    small["x"] += 1e4
    small["Wx"] = w.sparse @ small.x.to_numpy(float)
    small["Wb"] = w.sparse @ (small.g == "b").to_numpy(float)
    small["Wc"] = w.sparse @ (small.g == "c").to_numpy(float)
    small["W1"] = w.sparse @ np.ones(len(small))
    # The intercept is lagged too, unless its lag is constant.
    lagged_intercept = "+ W1" if kind == "binary" else ""
    cases = [
        ("ols", {}, ""),
        ("slx", {}, f"{lagged_intercept} + Wx"),
        ("slx", {"lagged": "g"}, f"{lagged_intercept} + Wb + Wc"),
    ]
    for model, options, lags in cases:
        result = small.sgpl.fit("y ~ x + g", model=model, w=w, **options)
        y, X = formulaic.model_matrix(f"y ~ x + g {lags}", pd.DataFrame(small))
        ols = sm.OLS(y, X).fit()
        assert_allclose(result.params, ols.params, rtol=1e-5)
        assert_allclose(result.bse, ols.bse, rtol=1e-5)
        assert_allclose(result.pvalues, ols.pvalues, rtol=1e-5)
        assert_allclose(result.llf, ols.llf)
        assert_allclose(result.bic, ols.bic + np.log(400))  # statsmodels does not count sigma2
        assert_allclose(result.resid, ols.resid, atol=1e-7)
    assert list(result.params.index[-2:]) == ["W_g[T.b]", "W_g[T.c]"]


def impacts_by_eigenvalues(draws, W, has_equal_row_sums):
    """The direct, indirect and total impact of x, for each row of parameters in `draws`.

    With W = Q diag(mu) Q^-1, the matrix of effects is Q diag((beta + theta mu) / (1 - rho mu))
    Q^-1. The eigenvectors of nearest neighbours cannot be inverted, but their row sums are equal.
    """
    n = len(W)
    parameters = draws.reindex(columns=["x", "W_x", "rho"], fill_value=0.0)
    beta, theta, rho = parameters.to_numpy().T
    mu, Q = np.linalg.eig(W)
    eigenvalues = (beta[:, None] + np.outer(theta, mu)) / (1 - np.outer(rho, mu))

    direct = eigenvalues.mean(axis=1).real
    if has_equal_row_sums:
        total = (beta + theta) / (1 - rho)
    else:
        shares = Q.sum(axis=0) * np.linalg.solve(Q, np.ones(n)) / n
        total = (eigenvalues @ shares).real
    return np.column_stack([direct, total - direct, total])


@pytest.mark.parametrize("kind", ["knn", "islands", "binary"])
@pytest.mark.parametrize("model", MODELS)
def test_impacts_against_eigenvalues_and_simulation(small, model, kind):
    w, scaled_w, _ = make_weights(small, kind)
    result = with_lag(small, scaled_w).sgpl.fit("y ~ x + g", model=model, w=w, cov_type="cluster")
    estimates = result.tidy(spatial=True).set_index("term").estimate
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(estimates, result._fit.covariance.matrix, 20_000)

    parameters = pd.DataFrame(np.vstack([estimates, draws]), columns=estimates.index)
    expected = impacts_by_eigenvalues(parameters, w.full()[0], has_equal_row_sums=kind == "knn")
    at_estimates = expected[0]
    simulated_spread = expected[1:].std(axis=0)

    impacts = result.impacts().loc["x"]
    assert_allclose(impacts[KINDS], at_estimates, rtol=1e-6, atol=1e-9)
    standard_errors = impacts[["direct_se", "indirect_se", "total_se"]]
    assert_allclose(standard_errors, simulated_spread, rtol=0.02, atol=1e-9)
    assert ("Impacts" in result.summary()) == (model not in ("ols", "error"))


@pytest.mark.parametrize("model", ["lag", "durbin", "durbin_error", "sac"])
def test_clustered_errors_written_out(town, model):
    n = 250
    town = town[:n]
    result = town.sgpl.fit("y ~ x", model=model, cluster_resolution=7)
    rho = getattr(result, "rho", 0)
    lam = getattr(result, "lam", 0)

    W = sphere_knn(town).full()[0]
    y = town.y.to_numpy()
    X = np.column_stack([np.ones(n), town.x, W @ town.x])[:, : len(result.params)]
    B = np.eye(n) - lam * W
    u = y - rho * W @ y - X @ result.params
    e = B @ u

    def mean_diagonal_of_G(a):
        return np.trace(W @ np.linalg.inv(np.eye(n) - a * W)) / n

    columns = [B @ X * e[:, None]]
    if hasattr(result, "rho"):
        columns.append(e * (B @ W @ y) - e**2 * mean_diagonal_of_G(rho))
    if hasattr(result, "lam"):
        columns.append(e * (W @ u) - e**2 * mean_diagonal_of_G(lam))
    scores = np.column_stack(columns) / result.sigma2

    inverse_information = town.sgpl.fit("y ~ x", model=model)._fit.covariance.matrix
    influence = pd.DataFrame(scores @ inverse_information)
    by_cluster = influence.groupby(cells_of(town, 7)).sum().to_numpy()
    n_clusters = len(by_cluster)
    variances = n_clusters / (n_clusters - 1) * (by_cluster**2).sum(axis=0)
    assert_allclose(by_cluster.sum(axis=0), 0, atol=1e-6)
    assert_allclose(result.tidy(spatial=True).std_error, np.sqrt(variances), rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_sac_finds_the_higher_of_two_peaks(seed):
    """With a weak regressor, rho and lambda can nearly change places."""
    n = 300
    frame = scenarios.autoregressive("error", n, seed, lam=0.8)[0]
    W = sphere_knn(frame).full()[0]
    eigenvalues = np.linalg.eigvals(W)
    X = sm.add_constant(frame.x.to_numpy())
    y = np.linalg.solve(np.eye(n) + 0.6 * W, frame.y - 1.4 * frame.x + frame.z)
    result = frame.assign(y=y).sgpl.fit("y ~ x", model="sac")

    def minus_log_likelihood(point):
        rho, lam = point
        B = np.eye(n) - lam * W
        sum_of_squares = np.linalg.lstsq(B @ X, B @ (y - rho * W @ y), rcond=None)[1][0]
        log_determinants = np.log(1 - np.outer(point, eigenvalues)).real.sum()
        return n / 2 * (np.log(2 * np.pi * sum_of_squares / n) + 1) - log_determinants

    bounds = [(-0.999, 0.999)] * 2
    first = optimize.minimize(minus_log_likelihood, (0.8, -0.6), bounds=bounds, tol=1e-12)
    second = optimize.minimize(minus_log_likelihood, (-0.6, 0.8), bounds=bounds, tol=1e-12)
    higher = first if first.fun <= second.fun else second
    assert abs(first.x[0] - second.x[0]) > 0.5
    assert_allclose([result.rho, result.lam], higher.x, atol=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_auto_chooses_the_true_model_and_says_so(model):
    frame = scenarios.autoregressive(model, 3000)[0]
    result = frame.sgpl.fit("y ~ x + z", model="auto")
    assert result.model == model
    assert f"chose '{model}'" in result.summary()
    assert_same(result, frame.sgpl.fit("y ~ x + z", model=model), 1e-5)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


@pytest.mark.parametrize("model", MODELS)
def test_everything_that_a_result_has(town, tmp_path, model):
    town["many"] = np.arange(len(town)) % 40
    town.loc[3, "x"] = np.nan
    options = {"model": model, "cov_type": "cluster", "radius": 900}
    result = town.sgpl.fit("y ~ x + C(many)", **options)
    shuffled = town.sample(frac=1, random_state=0)
    assert_same(result, shuffled.sgpl.fit("y ~ x + C(many)", **options), 1e-5)

    assert_allclose(result.predict(town), result.fittedvalues)
    assert_allclose(result.predict(town[100:50:-1].to_crs(2285)), result.fittedvalues[100:50:-1])
    assert_allclose(result.predict(pd.DataFrame(town[["x", "many"]])), result.fittedvalues)

    path = tmp_path / "a.gpkg"
    result.to_file(path)
    observations = gpd.read_file(path, layer="observations")
    estimates = gpd.read_file(path, layer="estimates")
    assert_allclose(observations.resid, result.resid.dropna())
    assert list(estimates.term) == list(result.tidy(spatial=True).term)

    assert result.plot().has_data()
    assert max(map(len, result.summary().splitlines())) <= 80
    moran = result.moran().I
    filtering_lowers_moran = moran["filtered"] - moran["residuals"] < -0.02
    assert filtering_lowers_moran == (model not in ("ols", "slx"))


def test_a_change_to_fitted_rows_spills_over_by_the_impacts(town):
    result = town.sgpl.fit("y ~ x + z", model="durbin")
    from_every_row = result.predict(town.assign(x=town.x + 1)) - result.fittedvalues
    assert from_every_row.mean() == pytest.approx(result.impacts().total["x"])

    from_row_7 = result.predict(town.assign(x=town.x + (town.index == 7))) - result.fittedvalues
    W = sphere_knn(town).full()[0]
    identity = np.eye(len(W))
    beta = result.params["x"]
    theta = result.params["W_x"]
    effects = np.linalg.solve(identity - result.rho * W, beta * identity + theta * W)
    assert_allclose(from_row_7, effects[:, 7], atol=1e-9)


def links_of_first_rows(frame, count, neighbours):
    """Which of the later rows are neighbours of each of the first `count` rows."""
    if neighbours in ("queen", "rook"):
        queen = libpysal.weights.Queen.from_dataframe(frame, use_index=False)
        return queen.full()[0][:count, count:]
    lon, lat = np.radians(frame.get_coordinates().to_numpy()).T
    unit_vectors = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    points = 6_371_007.2 * np.column_stack(unit_vectors)
    metres = np.linalg.norm(points[:count, None] - points[count:], axis=2)
    if neighbours == "radius":
        return metres <= 1500
    to_fifth_nearest = np.sort(metres)[:, [4]]
    return metres <= to_fifth_nearest


@pytest.mark.parametrize("neighbours", ["k", "radius", "queen", "rook", "own"])
def test_new_rows_take_the_lags_of_their_fitted_neighbours(town, neighbours):
    frame = tiles(town) if neighbours in ("queen", "rook") else town
    old = frame[40:]
    new = frame[:40].set_axis(range(100, 140))  # labels that fitted rows elsewhere have too
    options = {
        "k": {"k": 5},
        "radius": {"radius": 1500},
        "queen": {"w": "queen"},
        "rook": {"w": "rook"},
        "own": {"w": sphere_knn(town[40:])},
    }
    result = old.sgpl.fit("y ~ x", model="durbin", **options[neighbours])

    links = links_of_first_rows(frame, 40, neighbours)
    passed_on = result.rho * result.fittedvalues + result.params["W_x"] * old.x
    lag = links @ passed_on / links.sum(axis=1)
    predicted, warnings = warnings_of(lambda: result.predict(new))
    assert_allclose(predicted, result.params["Intercept"] + result.params["x"] * new.x + lag)
    assert bool(warnings) == (neighbours == "own")
    with pytest.raises(SGPLError, match="geometry"):
        result.predict(pd.DataFrame(new[["x"]]))


def test_predictions_that_may_not_be_what_was_meant(town):
    result = town.sgpl.fit("y ~ x", model="durbin")
    changed = town.assign(x=town.x + 1).sort_values("x")
    table = pd.DataFrame(town[["x"]]).sort_values("x")
    assert_allclose(result.predict(table), result.fittedvalues[table.index])
    with pytest.raises(SGPLError, match="need their geometry"):
        result.predict(table.reset_index(drop=True))
    cases = [
        (changed.reset_index(drop=True), "do not spill over"),
        (pd.concat([town, changed]), "do not spill over"),
        (changed.set_geometry(changed.translate(3e-5)), "do not spill over"),
        (town[:3].set_geometry(town[:3].translate(5)), "far outside"),
    ]
    for new, message in cases:
        with pytest.warns(geosgpl.SGPLWarning, match=message):
            result.predict(new)


def test_a_term_of_one_place_keeps_the_models_error_when_clustered():
    frame = geosgpl.simulate(3000, lam=0.95)
    frame["corner"] = (frame.geometry.x < 0.05) & (frame.geometry.y < 0.05)
    frame["y"] += 5 * frame.corner
    model = frame.sgpl.fit("y ~ x + corner", model="error", k=4).bse
    clustered = frame.sgpl.fit("y ~ x + corner", model="error", k=4, cluster_resolution=4).bse
    # The coefficient is the corner's level less the intercept, and only that level has the floor.
    assert clustered["corner"] ** 2 >= model["corner"] ** 2 - model["Intercept"] ** 2


def test_slips_in_asking_for_a_model(town):
    with pytest.raises(SGPLError, match="Pass model='lag'"):
        town.sgpl.fit("y ~ x", method="lag")
    with pytest.raises(SGPLError, match="Giving model="):
        town.sgpl.fit("y ~ x", w="queen")
    with pytest.raises(SGPLError, match="lagged cannot be read"):
        town.sgpl.fit("y ~ x + z", model="slx", lagged="x,z")
    with pytest.raises(AttributeError, match="model='lag'"):
        fit(town).impacts()
    assert town.sgpl.fit("y ~ x + z", model="slx", lagged=pd.Index(["z"])).params.index[-1] == "W_z"


@pytest.mark.slow
def test_observed_neighbours_improve_a_lag_models_predictions(king):
    held_out = king.sample(frac=0.2, random_state=0)
    result = king.drop(held_out.index).sgpl.fit("np.log(price) ~ np.log(sqft_living)", model="lag")

    def mean_squared_error(spatial):
        return ((result.predict(held_out, spatial=spatial) - np.log(held_out.price)) ** 2).mean()

    assert mean_squared_error(spatial=True) < 0.6 * mean_squared_error(spatial=False)


def test_advice_on_lags_is_given_only_if_a_lag_is_collinear(town):
    """A term's name does not make it a lag, and too few rows are not collinearity."""
    advice = "To leave out a term's lag"
    restated = town.assign(W_z=town.z, y=town.z)
    for frame, formula in [(restated, "y ~ x + W_z"), (town[:5], "y ~ x + z")]:
        with pytest.raises(SGPLError) as refusal:
            frame.sgpl.fit(formula, model="slx", k=2)
        assert advice not in str(refusal.value)

    with_own_lag = town.assign(nearby=sphere_knn(town).sparse @ town.x)
    with pytest.raises(SGPLError, match=advice):
        with_own_lag.sgpl.fit("y ~ x + nearby", model="slx", lagged="x + nearby")


@pytest.mark.parametrize(
    ("formula", "lagged", "names"),
    [
        ("y ~ x * g + flag + I(z**2)", None, ["x", "flag", "I(z ** 2)"]),
        ("y ~ x * g + I(z**2)", "I(z**2) + g:x", ["I(z ** 2)", "x:g[T.b]", "x:g[T.c]"]),
        ("y ~ x + C(g)", ["C(g)[T.c]", "`x`"], ["x", "C(g)[T.c]"]),
    ],
)
def test_the_terms_that_are_lagged(town, formula, lagged, names):
    terms = town.sgpl.fit(formula, model="slx", lagged=lagged).params.index
    assert [term[2:] for term in terms if term.startswith("W_")] == names


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"model": "lag", "method": "pairs"}, "use method='ml'"),
        ("y ~ x", {"model": "sar"}, "one of"),
        ("y ~ x", {"model": "lag", "lagged": "x"}, "model='durbin'"),
        ("y ~ x", {"model": "slx", "lagged": "z"}, "not a term"),
        ("y ~ x", {"model": "slx", "lagged": []}, "must name terms"),
        ("y ~ g", {"model": "durbin"}, "lagged="),
        ("y ~ x + W_x", {"model": "slx"}, "Rename"),
        ("y ~ 0 + g", {"model": "slx", "lagged": "g"}, "collinear.*lagged="),
        ("y ~ 1", {"model": "sac"}, "rho cannot be told from lambda"),
        ("y ~ x", {"model": "lag", "k": 3, "radius": 9}, "Both k and radius"),
        ("y ~ x", {"model": "lag", "w": "queen"}, "are points"),
        ("y ~ x", {"model": "lag", "w": "bishop"}, "'queen', 'rook'"),
        ("y ~ x", {"model": "lag", "logdet": "fast"}, "one of"),
    ],
)
def test_refused(town, formula, options, message):
    with pytest.raises(SGPLError, match=message):
        town.assign(W_x=town.z).sgpl.fit(formula, **options)


@pytest.mark.slow
def test_the_summary_says_when_the_models_errors_are_too_small():
    def count_noted(frames):
        return sum("cov_type='cluster'" in fit(frame, method="ml").summary() for frame in frames)

    model_is_false = (scenarios.hard("smooth fields, 15%", seed, 3000) for seed in range(10))
    model_is_true = (geosgpl.simulate(3000, lam=0.6, k=5, seed=seed) for seed in range(20))
    assert count_noted(model_is_false) >= 9
    assert count_noted(model_is_true) <= 1


@pytest.mark.parametrize(
    ("model", "value"),
    [("error", 0.8), ("error", 0.97), ("error", -0.8), ("lag", 0.9), ("sac", 0.7)],
)
@pytest.mark.slow
def test_the_series_against_the_exact_log_determinant(model, value):
    frame = scenarios.autoregressive(model, 32_000, rho=value, lam=value)[0]
    exact = frame.sgpl.fit("y ~ x + z", model=model, logdet="exact")
    fits = [frame.sgpl.fit("y ~ x + z", model=model, seed=seed) for seed in range(6)]
    assert "series" in fits[0].summary()
    assert "sparse LU" in exact.summary()

    truth = exact.tidy(spatial=True)
    tables = [result.tidy(spatial=True) for result in fits]
    shifts = np.array([(table.estimate - truth.estimate) / truth.std_error for table in tables])
    root_mean_square = np.sqrt((shifts**2).mean(axis=0))
    # Six draws of noise with the promised size of 0.15 exceed this once in a thousand times.
    assert root_mean_square.max() < 0.15 * 1.94
    assert_allclose(tables[0].std_error, truth.std_error, rtol=0.03)
    assert_allclose(fits[0].impacts()[KINDS], exact.impacts()[KINDS], rtol=0.01)
    assert fits[0].llf == pytest.approx(exact.llf, abs=15)
    assert_allclose(fits[0].fittedvalues, exact.fittedvalues, atol=0.05)


@pytest.mark.slow
def test_the_series_with_weights_that_are_not_standardised():
    frame = tiles(geosgpl.simulate(31_000, lam=0))
    w = libpysal.graph.Graph.build_contiguity(frame, rook=False)
    frame = frame.assign(
        y=scenarios.autoregressive("lag", 31_000, rho=0.85, w=w.sparse / 6.5)[0].y,
        x=scenarios.autoregressive("lag", 31_000, w=w.sparse / 9)[0].x,
    )
    by_series = frame.sgpl.fit("y ~ x", model="lag", w=w, logdet="auto")
    exact = frame.sgpl.fit("y ~ x", model="lag", w=w, logdet="exact")
    assert "series" in by_series.summary()
    assert abs(by_series.rho - exact.rho) < 0.5 * exact.rho_se
    assert abs(exact.rho - 0.85 / 6.5) < 4 * exact.rho_se


@pytest.mark.slow
def test_the_probes_noise_is_measured_and_is_in_the_error(monkeypatch):
    """With too few probes, the noise shows in the spread over seeds and in the standard error."""
    monkeypatch.setattr(series_search, "_MAX_PROBE_SHIFT", np.inf)
    monkeypatch.setattr(series_search.SeriesSearch, "_first_probes", lambda *_: 2)
    frame = scenarios.autoregressive("error", 31_000, lam=0.9)[0]
    exact = frame.sgpl.fit("y ~ x + z", model="error", logdet="exact")
    fits = [frame.sgpl.fit("y ~ x + z", model="error", seed=seed) for seed in range(16)]

    actual_variance = np.mean([(result.lam - exact.lam) ** 2 for result in fits])
    reported_variance = np.mean([result.lam_se**2 - exact.lam_se**2 for result in fits])
    assert reported_variance > 0.1 * exact.lam_se**2
    chi_squared = 16 * actual_variance / reported_variance
    assert stats.chi2.ppf(0.001, 16) < chi_squared < stats.chi2.ppf(0.999, 16)


@pytest.mark.slow
def test_a_negative_rho_beyond_the_series_goes_to_the_lu():
    """Binary queen weights have eigenvalues from -4 to 8, so the series diverges below -1 / 8."""
    side = 180
    rng = np.random.default_rng(0)
    w = libpysal.weights.lat2W(side, side, rook=False)
    x = rng.normal(size=w.n)
    y = spsolve((sp.identity(w.n) + 0.2 * w.sparse).tocsc(), x + rng.normal(size=w.n))
    north, east = np.divmod(np.arange(w.n), side)
    frame = at(east / 100, north / 100).assign(x=x, y=y)
    result = frame.sgpl.fit("y ~ x", model="lag", w=w)
    assert result.rho == pytest.approx(-0.2, abs=4 * result.rho_se)
    assert result.rho_se < 0.005

"""The lag, Durbin, SLX and SAC models."""

import pickle

import formulaic
import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    REFERENCE,
    assert_same,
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

import geosgpl
from geosgpl import SGPLError
from geosgpl._models.autoregressive import maximisation

MODELS = ["ols", "slx", "error", "lag", "durbin_error", "durbin", "sac"]
KINDS = ["direct", "indirect", "total"]


@pytest.fixture
def small(town):
    return town[:400].copy()


def with_lag(frame, w, rho=0.4):
    return frame.assign(y=np.linalg.solve(np.eye(len(frame)) - rho * w.full()[0], frame.y + 20))


@pytest.mark.parametrize("kind", ["knn", "queen", "islands", "binary"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x * g + np.log(z)"])
def test_lag_equals_spreg(small, formula, kind):
    w, scaled, radius = make_weights(small, kind)
    small = with_lag(small, scaled)
    result, (y, x) = (
        small.sgpl.fit(formula, model="lag", w=w),
        formulaic.model_matrix(formula, pd.DataFrame(small)),
    )
    theirs = run_spreg("ML_Lag", y, x.iloc[:, 1:], scaled, epsilon=1e-10, spat_impacts=None)
    assert_allclose(
        [*result.params, result.rho * radius], theirs.betas.ravel(), rtol=1e-6, atol=1e-6
    )
    assert_allclose([*result.bse, result.rho_se * radius], theirs.std_err, rtol=0.02)
    assert_allclose(
        [result.sigma2, result.llf, result.aic],
        [np.squeeze(theirs.sig2), theirs.logll, theirs.aic],
        rtol=1e-6,
    )
    assert_allclose(result.fittedvalues, theirs.predy_e.ravel(), rtol=1e-6)
    assert not hasattr(result, "lam")
    assert result.method == "ml"


def test_baltimore_as_spreg_publishes_it():
    sales = gpd.read_file(example("baltim.shp"))
    result = sales.sgpl.fit("PRICE ~ NROOM + AGE + SQFT", model="lag", w=example("baltim_q.gal"))
    assert result.rho == pytest.approx(0.62351143, abs=1e-6)


@pytest.mark.parametrize("weights", ["queen", "islands"])
@pytest.mark.parametrize("model", ["lag", "durbin", "durbin_error", "sac"])
def test_equals_r(model, weights):
    table = pd.read_csv(REFERENCE / "from_r" / "spatialreg.csv", index_col=[0, 1, 2]).sort_index()
    r = {
        what: np.array(values.split(), float)
        for what, values in table.loc[weights, model]["values"].items()
    }
    sales, w = (
        gpd.read_file(example("baltim.shp")),
        libpysal.weights.W.from_file(str(example("baltim_q.gal"))),
    )
    cut = {str(i + 1) for i in range(8)} if weights == "islands" else set()
    w = libpysal.weights.W(
        {i: [j for j in row if not cut & {i, j}] for i, row in w.neighbors.items()},
        silence_warnings=True,
    )
    w.transform = "r"
    result = sales.sgpl.fit("PRICE ~ NROOM + AGE + SQFT + C(CITCOU)", model=model, w=w)
    ours, impacts = result.tidy(spatial=True), result.impacts()
    assert_allclose(ours.estimate, r["estimate"], rtol=1e-4)
    assert_allclose(ours.std_error, r["std_error"], rtol=1e-3)
    assert_allclose([result.llf, result.bic, result.sigma2], r["likelihood"], rtol=1e-6)
    for name in r.keys() & set(impacts):
        assert_allclose(impacts[name], r[name], rtol=0.05 if name.endswith("_se") else 1e-4)


@pytest.mark.parametrize("kind", ["knn", "binary"])
def test_slx_and_ols_are_least_squares(small, kind):
    w = make_weights(small, kind)[0]
    small["x"] += 1e4
    small["Wx"], small["Wb"], small["Wc"] = (
        w.sparse @ v.to_numpy(float) for v in (small.x, small.g == "b", small.g == "c")
    )
    small["W1"] = w.sparse @ np.ones(len(small))
    lags = (
        "+ W1" if kind == "binary" else ""
    )  # the intercept is lagged too, unless its lag is constant
    cases = (
        ("ols", {}, ""),
        ("slx", {}, f"{lags} + Wx"),
        ("slx", {"lagged": "g"}, f"{lags} + Wb + Wc"),
    )
    for model, options, extra in cases:
        result = small.sgpl.fit("y ~ x + g", model=model, w=w, **options)
        theirs = sm.OLS(*formulaic.model_matrix(f"y ~ x + g {extra}", pd.DataFrame(small))).fit()
        assert_allclose(
            [result.params, result.bse, result.pvalues],
            [theirs.params, theirs.bse, theirs.pvalues],
            rtol=1e-5,
        )
        assert_allclose([result.llf, result.bic], [theirs.llf, theirs.bic + np.log(400)])
        assert_allclose(result.resid, theirs.resid, atol=1e-7)
    assert list(result.params.index[-2:]) == ["W_g[T.b]", "W_g[T.c]"]


@pytest.mark.parametrize("kind", ["knn", "islands", "binary"])
@pytest.mark.parametrize("model", MODELS)
def test_impacts_against_eigenvalues_and_simulation(small, model, kind):
    w, scaled, _ = make_weights(small, kind)
    result, dense = (
        with_lag(small, scaled).sgpl.fit("y ~ x + g", model=model, w=w, cov_type="cluster"),
        w.full()[0],
    )
    table, cov = result.tidy(spatial=True).set_index("term").estimate, result._fit.covariance.matrix

    eigenvalues, vectors = np.linalg.eig(dense)
    in_sums = (
        vectors.sum(axis=0) * np.linalg.solve(vectors, np.ones(400)) if kind != "knn" else None
    )

    def impacts(draws):
        values = dict(zip(table.index, draws.T[:, :, None]))
        each = (values["x"] + values.get("W_x", 0) * eigenvalues) / (
            1 - values.get("rho", 0) * eigenvalues
        )
        total = (
            (values["x"] + values.get("W_x", 0)) / (1 - values.get("rho", 0))
            if kind == "knn"
            else each @ in_sums / 400
        )
        direct, total = each.mean(axis=1).real, total.ravel().real
        return np.column_stack([direct, total - direct, total])

    row, rng = result.impacts().loc["x"], np.random.default_rng(0)
    assert_allclose(row[KINDS], impacts(table.to_numpy()[None])[0], rtol=1e-6, atol=1e-9)
    drawn = impacts(rng.multivariate_normal(table, cov, 20_000))
    assert_allclose(row[[f"{kind}_se" for kind in KINDS]], drawn.std(axis=0), rtol=0.02, atol=1e-9)
    assert ("Impacts" in result.summary()) == (model not in ("ols", "error"))


@pytest.mark.parametrize("model", ["lag", "durbin", "durbin_error", "sac"])
def test_clustered_errors_written_out(town, model):
    town = town[:250]
    w = sphere_knn(town).full()[0]
    result = town.sgpl.fit("y ~ x", model=model, cluster_resolution=7)
    rho, lam, eye = getattr(result, "rho", 0), getattr(result, "lam", 0), np.eye(250)
    x = np.column_stack([np.ones(250), town.x, w @ town.x][: len(result.params)])
    u = town.y.to_numpy() - rho * w @ town.y - x @ result.params
    b, sigma2 = eye - lam * w, result.sigma2
    e, scores = b @ u, [b @ x * (b @ u)[:, None] / sigma2]
    for name, a, lag in (("rho", rho, b @ w @ town.y), ("lam", lam, w @ u)):
        if hasattr(result, name):
            scores.append(
                (e * lag - e**2 * np.trace(w @ np.linalg.inv(eye - a * w)) / 250) / sigma2
            )
    psi = pd.DataFrame(
        np.column_stack(scores) @ town.sgpl.fit("y ~ x", model=model)._fit.covariance.matrix
    )
    sums = psi.groupby(cells_of(town, 7)).sum().to_numpy()
    assert_allclose(sums.sum(axis=0), 0, atol=1e-6)
    assert_allclose(
        result.tidy(spatial=True).std_error,
        np.sqrt(len(sums) / (len(sums) - 1) * (sums**2).sum(axis=0)),
        rtol=1e-6,
    )


@pytest.mark.parametrize("seed", range(6))
def test_sac_finds_the_higher_of_two_peaks(seed):
    """With a weak regressor, rho and lambda can nearly change places."""
    frame = scenarios.autoregressive("error", 300, seed, lam=0.8)[0]
    w = sphere_knn(frame).full()[0]
    y = np.linalg.solve(np.eye(300) + 0.6 * w, frame.y - 1.4 * frame.x + frame.z)
    result, eigenvalues = frame.assign(y=y).sgpl.fit("y ~ x", model="sac"), np.linalg.eigvals(w)

    def loss(point):
        b = np.eye(300) - point[1] * w
        squares = np.linalg.lstsq(
            b @ sm.add_constant(frame.x.to_numpy()), b @ (y - point[0] * w @ y), rcond=None
        )[1][0]
        return (
            150 * (np.log(2 * np.pi * squares / 300) + 1)
            - np.log(1 - np.outer(point, eigenvalues)).real.sum()
        )

    peaks = [
        optimize.minimize(loss, start, bounds=[(-0.999, 0.999)] * 2, tol=1e-12)
        for start in ((0.8, -0.6), (-0.6, 0.8))
    ]
    assert abs(peaks[0].x[0] - peaks[1].x[0]) > 0.5
    assert_allclose([result.rho, result.lam], min(peaks, key=lambda peak: peak.fun).x, atol=1e-4)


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
    result = town.sgpl.fit("y ~ x + C(many)", model=model, cov_type="cluster", radius=900)
    assert_same(
        result,
        town.sample(frac=1, random_state=0).sgpl.fit(
            "y ~ x + C(many)", model=model, cov_type="cluster", radius=900
        ),
        1e-5,
    )
    assert_allclose(result.predict(town), result.fittedvalues)
    assert_allclose(result.predict(town[100:50:-1].to_crs(2285)), result.fittedvalues[100:50:-1])
    assert_allclose(result.predict(pd.DataFrame(town[["x", "many"]])), result.fittedvalues)
    result.to_file(tmp_path / "a.gpkg")
    assert_allclose(
        gpd.read_file(tmp_path / "a.gpkg", layer="observations").resid, result.resid.dropna()
    )
    assert list(gpd.read_file(tmp_path / "a.gpkg", layer="estimates").term) == list(
        result.tidy(spatial=True).term
    )
    assert result.plot().has_data()
    assert max(map(len, result.summary().splitlines())) <= 80
    assert (result.moran().I.diff().iloc[1] < -0.02) == (model not in ("ols", "slx"))


def test_a_change_to_fitted_rows_spills_over_by_the_impacts(town):
    result = town.sgpl.fit("y ~ x + z", model="durbin")
    assert (
        result.predict(town.assign(x=town.x + 1)) - result.fittedvalues
    ).mean() == pytest.approx(result.impacts().total["x"])
    change = result.predict(town.assign(x=town.x + (town.index == 7))) - result.fittedvalues
    w = sphere_knn(town).full()[0]
    effects = np.linalg.solve(
        np.eye(len(w)) - result.rho * w,
        result.params["x"] * np.eye(len(w)) + result.params["W_x"] * w,
    )
    assert_allclose(change, effects[:, 7], atol=1e-9)


@pytest.mark.parametrize("neighbours", ["k", "radius", "queen", "rook", "own"])
def test_new_rows_take_the_lags_of_their_fitted_neighbours(town, neighbours):
    frame = tiles(town) if neighbours in ("queen", "rook") else town
    old, new = frame[40:], frame[:40].reset_index(drop=True).set_axis(range(100, 140))
    options = {"k": {"k": 5}, "radius": {"radius": 1500}, "own": {"w": sphere_knn(town[40:])}}.get(
        neighbours, {"w": neighbours}
    )
    result = old.sgpl.fit("y ~ x", model="durbin", **options)
    lon, lat = np.radians(town.get_coordinates().to_numpy()).T
    points = 6_371_007.2 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    metres = np.linalg.norm(points[:40, None] - points[40:], axis=2)
    links = metres <= (1500 if neighbours == "radius" else np.sort(metres)[:, [4]])
    if neighbours in ("queen", "rook"):
        links = libpysal.weights.Queen.from_dataframe(frame, use_index=False).full()[0][:40, 40:]
    lag = (
        links
        @ (result.rho * result.fittedvalues + result.params["W_x"] * old.x)
        / links.sum(axis=1)
    )
    found, said = warnings_of(lambda: result.predict(new.to_crs(frame.crs)))
    assert_allclose(found, result.params["Intercept"] + result.params["x"] * new.x + lag)
    assert bool(said) == (neighbours == "own")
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
    # The coefficient is the corner's level less the intercept, and only the corner's level has the floor.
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


def test_observed_neighbours_improve_a_lag_models_predictions(king):
    held = king.sample(frac=0.2, random_state=0)
    result = king.drop(held.index).sgpl.fit("np.log(price) ~ np.log(sqft_living)", model="lag")
    trend, both = (
        ((result.predict(held, spatial=s) - np.log(held.price)) ** 2).mean() for s in (False, True)
    )
    assert both < 0.6 * trend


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


def test_the_summary_says_when_the_models_errors_are_too_small():
    def noted(frame):
        return "cov_type='cluster'" in fit(frame, method="ml").summary()

    assert sum(noted(scenarios.hard("smooth fields, 15%", seed, 3000)) for seed in range(10)) >= 9
    assert sum(noted(geosgpl.simulate(3000, lam=0.6, k=5, seed=seed)) for seed in range(20)) <= 1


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
    truth, tables = exact.tidy(spatial=True), [result.tidy(spatial=True) for result in fits]
    moved = np.array([(table.estimate - truth.estimate) / truth.std_error for table in tables])
    # Six draws of noise with the promised size of 0.15 stay under this but for once in a thousand times.
    assert np.sqrt((moved**2).mean(axis=0)).max() < 0.15 * 1.94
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
    quick, exact = (
        frame.sgpl.fit("y ~ x", model="lag", w=w, logdet=logdet) for logdet in ("auto", "exact")
    )
    assert "series" in quick.summary()
    assert abs(quick.rho - exact.rho) < 0.5 * exact.rho_se
    assert abs(exact.rho - 0.85 / 6.5) < 4 * exact.rho_se


def test_the_probes_noise_is_measured_and_is_in_the_error(monkeypatch):
    """With too few probes the noise is large enough to see, in the spread over seeds and in the reported error."""
    monkeypatch.setattr(maximisation, "_NOISE", np.inf)
    monkeypatch.setattr(maximisation.Search, "_first_colours", lambda *_: 2)
    frame = scenarios.autoregressive("error", 31_000, lam=0.9)[0]
    exact = frame.sgpl.fit("y ~ x + z", model="error", logdet="exact")
    fits = [frame.sgpl.fit("y ~ x + z", model="error", seed=seed) for seed in range(16)]
    actual = np.mean([(result.lam - exact.lam) ** 2 for result in fits])
    reported = np.mean([result.lam_se**2 - exact.lam_se**2 for result in fits])
    assert reported > 0.1 * exact.lam_se**2
    assert stats.chi2.ppf(0.001, 16) < 16 * actual / reported < stats.chi2.ppf(0.999, 16)

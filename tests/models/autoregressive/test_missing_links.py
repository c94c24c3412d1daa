"""Spatial lags where rows or links are missing, or the weights are uneven."""

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import assert_same, make_weights, run_spreg, warnings_of
from numpy.testing import assert_allclose
from reference import scenarios

from geosgpl._space import contiguity

PANEL = "y ~ x | unit + year"


def warns_of(text, frame, formula, **options):
    """Whether a warning of this fit holds the text."""
    _, warnings = warnings_of(lambda: frame.sgpl.fit(formula, **options))
    return any(text in warning for warning in warnings)


@pytest.mark.parametrize("existed", [True, False])
@pytest.mark.parametrize("model", ["lag", "durbin"])
def test_gaps_in_a_panel_leave_rho_and_theta_near_the_truth(model, existed):
    theta = 0.8 if model == "durbin" else 0.0
    panel = scenarios.unbalanced_panel(0, 0.02, existed, places=400, theta=theta)
    result = panel.sgpl.fit(PANEL, time="year", model=model)
    table = result.tidy(0.001, spatial=True).set_index("term")
    truth = pd.Series({"x": 1.0, "W_x": theta, "rho": 0.5})[table.index]
    assert truth.between(table.conf_low, table.conf_high).all()
    assert table.std_error["rho"] < 0.05


def test_the_control_is_the_lag_of_the_places_levels():
    """SLX is least squares, so the fit can be written out with dummies."""
    panel = scenarios.unbalanced_panel(1, 0.1, True, places=60, periods=4, rho=0.0, theta=0.8)
    dummies = pd.get_dummies(panel[["unit", "year"]].astype("category"), dtype=float).to_numpy()
    effects_on_x = np.linalg.lstsq(dummies, panel.x, rcond=None)[0]
    level = effects_on_x[panel.unit]

    lags_by_year = []
    for _, rows in panel.groupby("year"):
        W = scenarios.five_nearest(rows)
        lags_by_year.append(W @ np.column_stack([rows.x, level[rows.index]]))
    X = np.column_stack([panel.x, np.vstack(lags_by_year), dummies])
    coefficients = np.linalg.lstsq(X, panel.y, rcond=None)[0]

    for formula in (PANEL, "y ~ x + C(unit) + C(year)"):
        result = panel.sgpl.fit(formula, time="year", model="slx")
        assert_allclose(result.params[["x", "W_x"]], coefficients[:2], rtol=1e-7)
        assert_allclose(result.fittedvalues, X @ coefficients, atol=1e-6)
        assert_allclose(result.predict(panel), result.fittedvalues, atol=1e-6)
    assert "unbalanced" in result.summary()


@pytest.mark.parametrize(
    ("trend", "effects"),
    [
        ("year", "| unit"),
        ("year", "| unit + year"),
        ("year", "+ C(unit)"),
        ("C(year > 2002)", "| unit + year"),
    ],
)
def test_the_places_own_trends_do_not_move_rho_in_an_unbalanced_panel(trend, effects):
    panel = scenarios.unbalanced_panel(4, 0.05, False, places=80)
    path = panel.year - 2002.5 if trend == "year" else (panel.year > 2002) - 0.5
    slopes = np.random.default_rng(0).normal(0, 3, 80)
    with_trends = panel.assign(y=panel.y + slopes[panel.unit] * path)
    formula = f"y ~ x + C(unit):{trend} {effects}"
    plain = panel.sgpl.fit(formula, time="year", model="lag")
    trending = with_trends.sgpl.fit(formula, time="year", model="lag")
    assert abs(trending.rho - plain.rho) < plain.rho_se / 2
    assert abs(plain.rho - 0.5) < 3 * plain.rho_se


@pytest.mark.parametrize("model", ["lag", "durbin"])
def test_the_controls_for_trends_ignore_the_origin_of_time_and_the_order_of_rows(model):
    panel = scenarios.unbalanced_panel(4, 0.05, True, places=60)
    formula = "y ~ x + C(unit):t | unit"
    options = {"time": "year", "model": model, "lagged": "x" if model == "durbin" else None}
    first = panel.assign(t=panel.year).sgpl.fit(formula, **options)
    second = panel.assign(t=12 * panel.year + 24_000)[::-1].sgpl.fit(formula, **options)
    assert second.rho == pytest.approx(first.rho, abs=1e-6)


@pytest.mark.parametrize("kind", ["islands", "binary"])
def test_uneven_weights_warn_of_the_levels_of_periods_and_the_advice_works(kind):
    panel = scenarios.unbalanced_panel(5, 0.0, False, places=80)
    w = make_weights(panel[panel.year == panel.year.min()], kind)[0]
    panel["total"] = np.asarray(w.sparse.sum(axis=1)).ravel()[panel.unit]
    inflated = panel.assign(y=panel.y + 30 * (panel.year - 2000) ** 2)
    options = {"model": "lag", "time": "year", "w": w}
    assert warns_of("in each period", panel, PANEL, **options)
    rho = panel.sgpl.fit(PANEL, **options).rho
    assert inflated.sgpl.fit(PANEL, **options).rho != pytest.approx(rho, rel=0.1)

    advised = "y ~ x + C(year):total | unit + year"
    assert not warns_of("origin", panel, advised, **options)
    rho = panel.sgpl.fit(advised, **options).rho
    assert inflated.sgpl.fit(advised, **options).rho == pytest.approx(rho, abs=1e-6)


def test_with_gaps_only_the_full_sums_of_weights_end_the_warning():
    panel = scenarios.unbalanced_panel(5, 0.0, False, places=80)
    w = make_weights(panel[panel.year == 2000], "binary")[0]
    present = np.random.default_rng(0).random((6, 80)) > 0.05
    panel["full"] = np.asarray(w.sparse.sum(axis=1)).ravel()[panel.unit]
    panel["remaining"] = (w.sparse @ present.T).T.ravel()
    panel = panel[present.ravel()]
    options = {"model": "lag", "time": "year", "w": w}
    assert warns_of("origin", panel, "y ~ x + C(year):remaining | unit + year", **options)
    assert not warns_of("origin", panel, "y ~ x + C(year):full | unit + year", **options)


def test_auto_and_compare_give_the_same_rho_in_an_unbalanced_panel():
    panel = scenarios.unbalanced_panel(2, 0.05, False)
    lag = panel.sgpl.fit(PANEL, time="year", model="lag")
    diagnosis = panel.sgpl.diagnose(PANEL, time="year")
    assert diagnosis.models.rho["lag"] == pytest.approx(lag.rho, abs=1e-6)
    assert lag.compare().stats.ml["rho"] == pytest.approx(lag.rho, abs=1e-6)


def test_many_missing_rows_get_a_warning_and_a_few_do_not():
    incomplete = "spatial lags are incomplete"
    many_gaps = scenarios.unbalanced_panel(0, 0.2, True)
    few_gaps = scenarios.unbalanced_panel(0, 0.003, True)
    assert warns_of(incomplete, many_gaps, PANEL, time="year", model="lag")
    assert not warns_of(incomplete, few_gaps, PANEL, time="year", model="lag")

    frame = scenarios.autoregressive("lag", 800)[0]
    frame["x"] = frame.x.mask(frame.index % 7 == 0)
    assert warns_of(incomplete, frame, "y ~ x + z", model="lag")
    assert not warns_of(incomplete, frame, "y ~ x + z", model="error")


def test_a_trend_in_a_panel_gets_no_lag_of_its_own():
    panel = scenarios.unbalanced_panel(3, 0.0, True, rho=0.0, theta=1.5)
    result = panel.sgpl.fit("y ~ x + year | unit", time="year", model="auto")
    assert result.model == "slx"
    assert_same(result, panel.sgpl.fit("y ~ x + year | unit", time="year", model="slx", lagged="x"))
    assert "no spatial lag of 'year'" in result.summary()


def test_durbin_under_binary_weights_is_spregs_with_a_lagged_intercept(town):
    frame = town[:300]
    w, scaled_w, radius = make_weights(frame, "binary")
    result, warnings = warnings_of(lambda: frame.sgpl.fit("y ~ x", model="durbin", w=w))
    lags = w.sparse @ np.column_stack([np.ones(300), frame.x])
    spreg = run_spreg("ML_Lag", frame.y, np.column_stack([frame.x, lags]), scaled_w, epsilon=1e-10)
    assert list(result.params.index) == ["Intercept", "x", "W_Intercept", "W_x"]
    assert_allclose([*result.params, result.rho * radius], spreg.betas.ravel(), rtol=1e-5)
    assert not any("origin" in warning for warning in warnings)

    shifted = frame.assign(x=frame.x + 50, y=frame.y - 700).sgpl.fit("y ~ x", model="durbin", w=w)
    assert_allclose(shifted.impacts(), result.impacts(), rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "model"), [("islands", "lag"), ("islands", "slx"), ("binary", "sac")]
)
def test_a_fit_that_depends_on_the_origin_warns_and_its_advice_works(town, kind, model):
    frame = town[:400].copy()
    w = make_weights(frame, kind)[0]
    frame["total"] = np.asarray(w.sparse.sum(axis=1)).ravel()
    shifted = frame.assign(x=frame.x + 30, y=frame.y + 30)
    options = {"model": model, "w": w}
    if model == "slx":
        options["lagged"] = "x"

    def indirect(rows, formula):
        return rows.sgpl.fit(formula, **options).impacts().indirect["x"]

    assert warns_of("depend on the origin", frame, "y ~ x", **options)
    assert indirect(frame, "y ~ x") != pytest.approx(indirect(shifted, "y ~ x"), rel=0.01)

    advised = "y ~ x + total"
    assert not warns_of("depend on the origin", frame, advised, **options)
    assert indirect(frame, advised) == pytest.approx(indirect(shifted, advised), rel=1e-4)


def wall(shift):
    """Ten courses of ten bricks a kilometre wide. Every other course is moved by `shift` metres."""
    course, brick = np.divmod(np.arange(100), 10)
    west = 4e5 + 1000 * brick + shift * (course % 2)
    south = 5e6 + 1000 * course
    x, noise = np.random.default_rng(0).normal(size=(2, 100))
    shapes = shapely.box(west, south, west + 1000, south + 1000)
    return gpd.GeoDataFrame({"x": x, "y": x + course / 5 + noise}, geometry=shapes, crs=32632)


@pytest.mark.parametrize("options", [{"w": "queen"}, {"w": "rook"}, {"radius": 1500}])
def test_predictions_across_a_gap_follow_the_level_of_the_response(options):
    frame = wall(0)
    south = frame[:50]
    north = frame[70:]
    low = south.sgpl.fit("y ~ x", model="lag", **options)
    high = south.assign(y=south.y + 100).sgpl.fit("y ~ x", model="lag", **options)
    with pytest.warns(UserWarning, match="nearest fitted rows stood in"):
        assert_allclose(high.predict(north) - low.predict(north), 100, rtol=1e-6)


@pytest.mark.parametrize("rule", ["queen", "rook"])
def test_bricks_that_share_no_vertex_are_neighbours(rule):
    frame = wall(300)
    shapes = frame.geometry.to_numpy()
    touching = (shapely.length(shapely.intersection(shapes[:, None].copy(), shapes)) > 0) - np.eye(
        100
    )
    w = libpysal.weights.full2W(touching / touching.sum(axis=1, keepdims=True))
    result = frame.sgpl.fit("y ~ x", model="lag", w=rule)
    assert_same(result, frame.sgpl.fit("y ~ x", model="lag", w=w), rtol=1e-6)
    assert "171 pairs of polygons touch without" in result.summary()


@pytest.mark.parametrize("rule", ["queen", "rook"])
@pytest.mark.parametrize("offset", [0, 300])
def test_rounding_leaves_the_same_neighbours(offset, rule):
    frame = wall(offset)
    rng = np.random.default_rng(0)
    bounds = frame.bounds.to_numpy()
    noisy = shapely.box(*(bounds + 1e-7 * rng.normal(size=bounds.shape)).T)
    expected = frame.sgpl.fit("y ~ x", model="lag", w=rule)
    rounded = frame.set_geometry(noisy, crs=frame.crs).sgpl.fit("y ~ x", model="lag", w=rule)
    assert_same(rounded, expected, rtol=1e-6)


def test_bricks_that_projecting_has_pulled_apart_get_a_warning():
    """At a kilometre across, their gaps are too wide to be taken for rounding."""
    projected = wall(300).to_crs(4326)
    assert warns_of("overlap or all but touch", projected, "y ~ x", model="lag", w="queen")


@pytest.mark.parametrize("rule", ["queen", "rook"])
def test_rounding_keeps_the_link_of_polygons_that_share_an_edge_and_overlap(rule):
    left = shapely.Polygon([(0, 0), (1, 0), (1, 1), (1.1, 1.5), (1, 2), (0, 2)])
    right = shapely.box(1, 0, 2, 1).union(shapely.box(1, 1, 2, 2))
    shifted = shapely.transform(right, lambda xy: xy + 1e-11)
    for other in (right, shifted):
        assert contiguity.contacts(np.array([left, other]), rule).links.nnz == 2


def test_polygons_that_overlap_get_a_warning():
    frame = wall(300)
    frame.loc[55, "geometry"] = frame.geometry[55].buffer(5)
    assert warns_of("overlap", frame, "y ~ x", model="lag", w="queen")


@pytest.mark.parametrize("transform", ["r", "b"])
def test_gaps_that_change_the_sums_of_weights_leave_rho_near_the_truth(transform):
    """On a chain, a missing place can leave an island. The response has a level and a trend."""
    rng = np.random.default_rng(0)
    places = 200
    w = libpysal.weights.lat2W(1, places)
    w.transform = transform
    rho = 0.4 if transform == "r" else 0.2
    inverse = np.linalg.inv(np.eye(places) - rho * w.full()[0])
    level = 100 + 20 * rng.normal(size=places)
    sites = gpd.points_from_xy(np.arange(places) / 100, np.zeros(places), crs=4326)
    years = []
    for year in range(8):
        x = rng.normal(size=places)
        y = inverse @ (
            level + 10 * year + x + rng.uniform(0.5, 1.5, places) * rng.normal(size=places)
        )
        table = {"x": x, "y": y, "unit": np.arange(places), "year": year}
        years.append(gpd.GeoDataFrame(table, geometry=sites))
    panel = pd.concat(years, ignore_index=True)
    gone = panel.year.isin([0, 7]) & panel.unit.isin([1, 50, 52, 120])

    def fitted(frame):
        return frame.sgpl.fit(PANEL, time="year", model="lag", w=w, cluster="unit")

    unbalanced = fitted(panel[~gone])
    assert unbalanced.rho == pytest.approx(fitted(panel).rho, abs=unbalanced.rho_se / 2)
    shifted = fitted(panel[~gone].assign(y=panel.y - 1000))
    assert_same(shifted, unbalanced, rtol=1e-5)
    # Under binary weights the ends of the chain have half the sum, even in the balanced panel.
    warned = any("origin" in warning for warning in unbalanced.to_dict()["warnings"])
    assert warned == (transform == "b")


@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_weights_that_decay_with_distance_warn_only_if_shuffled(town, power):
    frame = town[:200]
    distances = scenarios.chords(frame, frame) + np.diag(np.full(200, np.inf))
    decay = distances**-power
    w = libpysal.weights.full2W(decay / decay.sum(axis=1, keepdims=True))
    shuffled = frame.sample(frac=1, random_state=0).reset_index(drop=True)
    assert not warns_of("no nearer", frame, "y ~ x", model="lag", w=w)
    assert warns_of("no nearer", shuffled, "y ~ x", model="lag", w=w)

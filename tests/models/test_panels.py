"""Panels: fits with time=, and with effects of places and periods."""

import itertools
import json
from unittest import mock

import geopandas as gpd
import h3
import libpysal
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import (
    assert_same,
    cells_of,
    example,
    fit,
    plain,
    run_spreg,
    sphere_knn,
    tiles,
    warnings_of,
)
from numpy.testing import assert_allclose
from reference import scenarios
from scipy import linalg, optimize

from geosgpl import SGPLError
from geosgpl._cli import main
from geosgpl._space import nearest

FORMULA = "y ~ x + z | unit + year"


@pytest.fixture(scope="module")
def balanced():
    return scenarios.panel(0, 120, 5)


@pytest.fixture(scope="module")
def ragged():
    return scenarios.panel(1, 400, 5, missing=0.15, serial=0.5)


def places_of(panel):
    """The first row of each place, in the order of the places."""
    return panel.sort_values(["year", "unit"]).drop_duplicates("unit").sort_values("unit")


@pytest.mark.parametrize("model", ["lag", "error"])
def test_unit_effects_equal_spreg(model):
    panel = scenarios.panel(0, 120, 5, model, 0.5)
    result = fit(panel, "y ~ x + z | unit", "ml", model=model, time="year", cov_type="model")
    ordered = panel.sort_values(["year", "unit"])
    w = sphere_knn(places_of(panel))
    spreg = run_spreg(f"Panel_FE_{model.title()}", ordered.y, ordered[["x", "z"]], w)

    table = result.tidy(spatial=True)
    assert_allclose(table.estimate, spreg.betas.ravel(), atol=1e-6, rtol=0)
    # spreg does not count the effects in the degrees of freedom, which take one period of five.
    assert_allclose(result.sigma2, np.squeeze(spreg.sig2) * 5 / 4, rtol=1e-6)
    assert_allclose(table.std_error, np.sqrt(np.diag(spreg.vm) * 5 / 4), rtol=0.02)
    assert "swept out" not in result.summary()


@pytest.mark.parametrize("model", ["lag", "error", "sac", "durbin"])
def test_two_way_effects_are_lee_and_yus_transformation(model):
    n_places = 40
    n_years = 4
    panel = scenarios.panel(2, n_places, n_years, "error" if model == "error" else "lag", 0.4)
    result = fit(panel, FORMULA, "ml", model=model, time="year")

    # Transform the data and the weights to orthonormal contrasts between places and years.
    place_contrasts = linalg.null_space(np.ones((1, n_places)))
    year_contrasts = linalg.null_space(np.ones((1, n_years)))
    contrasts = np.kron(year_contrasts, place_contrasts)
    W_of_places = sphere_knn(places_of(panel)).full()[0]
    W = np.kron(np.eye(n_years - 1), place_contrasts.T @ W_of_places @ place_contrasts)
    ordered = panel.sort_values(["year", "unit"])
    y = contrasts.T @ ordered.y.to_numpy()
    X = contrasts.T @ ordered[["x", "z"]].to_numpy()
    if model == "durbin":
        X = np.hstack([X, W @ X])
    n = len(y)
    names = {"lag": ["rho"], "durbin": ["rho"], "error": ["lam"], "sac": ["rho", "lam"]}[model]

    def log_likelihood_and_beta(point):
        parameters = dict(zip(names, point))
        A = np.eye(n) - parameters.get("rho", 0.0) * W
        B = np.eye(n) - parameters.get("lam", 0.0) * W
        beta, squares, _, _ = np.linalg.lstsq(B @ X, B @ A @ y, rcond=None)
        log_determinants = np.linalg.slogdet(A)[1] + np.linalg.slogdet(B)[1]
        return log_determinants - n / 2 * (np.log(2 * np.pi * squares[0] / n) + 1), beta

    best = optimize.minimize(
        lambda point: -log_likelihood_and_beta(point)[0],
        [0.2] * len(names),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-11},
    )
    llf, beta = log_likelihood_and_beta(best.x)
    assert_allclose(result.tidy(spatial=True).estimate, [*beta, *best.x], atol=1e-6)
    assert result.llf == pytest.approx(llf, abs=1e-8)

    if model == "lag":
        effects = np.linalg.inv(np.eye(n_places) - result.rho * W_of_places) * result.params["x"]
        impacts = result.impacts().loc["x"]
        assert_allclose(impacts.direct, np.trace(effects) / n_places, rtol=1e-6)
        assert_allclose(impacts.total, effects.sum() / n_places, rtol=1e-6)


def test_the_series_leaves_out_the_periods_means_too():
    panel = scenarios.panel(0, 100, 320, "lag")
    by_series = fit(panel, FORMULA, "ml", model="lag", time="year", logdet="auto")
    exact = fit(panel, FORMULA, "ml", model="lag", time="year", logdet="exact")
    assert "series" in by_series.summary()
    assert abs(by_series.rho - exact.rho) < 0.4 * exact.rho_se
    assert abs(exact.rho - 0.7) < 3 * exact.rho_se


def test_lambda_is_found_once_the_periods_are_named(ragged):
    result = fit(ragged, FORMULA, "ml", time="year")
    assert abs(result.lam - 0.7) < 3 * result.lam_se
    assert "swept out" in result.summary()
    assert result.to_dict()["clusters"]["count"] > 1
    assert "5 of year, with" in result.summary()
    assert "5 nearest neighbours in each period" in result.summary()
    assert any("time=" in message for message in warnings_of(lambda: fit(ragged, FORMULA, "ml"))[1])


@pytest.mark.parametrize("method", ["pairs", "blocks", "ml", "ols"])
def test_order_and_the_kind_of_period_do_not_matter(ragged, method):
    expected = fit(ragged, FORMULA, method, time="year")
    for values in (
        ragged.year.astype(str),
        pd.to_datetime(ragged.year.astype(str)),
        ragged.year.astype("category"),
    ):
        assert_same(fit(ragged.assign(year=values), FORMULA, method, time="year"), expected)
    if method != "pairs":  # whose draws go by the order of the rows
        assert_same(
            fit(ragged.sort_values(["unit", "year"]), FORMULA, method, time="year"), expected
        )


def test_neighbours_are_those_of_each_period(ragged):
    weights = fit(ragged, "y ~ x", "ml", time="year")._fit.details.weights
    lag = weights.lag(ragged.x.to_numpy())
    for _, rows in ragged.groupby("year"):
        assert_allclose(lag[rows.index], scenarios.five_nearest(rows) @ rows.x)


def test_neighbours_of_a_balanced_panel_are_found_once(balanced, monkeypatch):
    search = mock.Mock(wraps=nearest.matrix)
    monkeypatch.setattr(nearest, "matrix", search)
    fit(balanced, FORMULA, "ml", time="year")
    assert search.call_count == 1


def test_pairs_stay_in_their_period(ragged):
    result = fit(ragged, FORMULA, time="year")
    pairs = result.pairs(None)
    assert (ragged.year[pairs.index_a].to_numpy() == pairs.period).all()
    assert (ragged.year[pairs.index_b].to_numpy() == pairs.period).all()
    assert result.resolution == fit(ragged[ragged.year == 2002]).resolution

    # The cells of a run are kept apart within each period, but can recur in another.
    for _, cells in result.cells(0).groupby("period"):
        for a, b in itertools.combinations(cells.cell, 2):
            assert h3.grid_distance(a, b) > 1
    assert result.cells(0).cell.duplicated().any()


def test_blocks_has_cells_for_each_period(ragged):
    result = fit(ragged, FORMULA, "blocks", time="year", resolution=5)
    expected = result.resid.groupby([cells_of(ragged, 5), ragged.year]).mean()
    cells = result.cells().set_index(["cell", "period"])
    assert_allclose(cells.mean_resid[expected.index], expected, atol=1e-12)
    assert "in 2004" in result.plot().get_title()


def test_files_and_maps_have_the_period(ragged, tmp_path):
    result = fit(ragged, FORMULA, time="year")
    for name in ("fit.gpkg", "fit.geojson", "fit.gpkg", "fit.geojson"):
        result.to_file(tmp_path / name, overwrite=True)
    for layer in ("pairs", "cells", "observations"):
        features = gpd.read_file(tmp_path / "fit.gpkg", layer=layer)
        assert set(features.period) == set(range(2000, 2005))
    assert "period" in result.explore().get_root().render()


def test_blocks_has_a_random_intercept_for_each_cell_and_period(ragged):
    result = fit(ragged, "y ~ x", "blocks", time="year", resolution=5)
    groups = [f"{cell} {year}" for cell, year in zip(cells_of(ragged, 5), ragged.year)]
    mixed = smf.mixedlm("y ~ x", ragged, groups=groups).fit(reml=False)
    assert_allclose(result.params, mixed.fe_params, atol=1e-4)


def standardised(links):
    w = libpysal.weights.W(links, silence_warnings=True)
    w.transform = "r"
    return w


def weights_of_places(links, ids):
    """`links` are between positions, which get these ids."""
    ids = list(ids)
    return standardised({ids[i]: [ids[j] for j in others] for i, others in links.items()})


def weights_of_rows(links, panel, units):
    """The same links within every year, between the labels of the panel's rows."""
    position = {unit: i for i, unit in enumerate(units)}
    label_of = {}
    for label, unit, year in zip(panel.index, panel.unit, panel.year):
        label_of[position[unit], year] = label
    row_links = {}
    for (place, year), label in label_of.items():
        row_links[label] = [label_of[other, year] for other in links[place]]
    return standardised(row_links)


@pytest.mark.parametrize(
    "keyed", ["column", "text", "index level", "labels of a year", "positions", "file", "rows"]
)
def test_w_may_be_for_the_places_alone(balanced, keyed, tmp_path):
    panel = balanced.assign(code=balanced.unit * 7 + 1000, name="p" + balanced.unit.astype(str))
    panel.loc[panel.index[:3], "y"] = np.nan
    places = panel[panel.year == 2003]
    links = sphere_knn(places).neighbors
    of_rows = weights_of_rows(links, panel, places.unit)
    expected = fit(panel, FORMULA, "ml", w=of_rows)

    other_ids = {"text": places.name, "labels of a year": places.index, "positions": range(120)}
    w = weights_of_places(links, other_ids.get(keyed, places.code))
    if keyed == "rows":
        w = of_rows
    elif keyed == "file":
        w.to_file(str(tmp_path / "places.gal"))
        w = tmp_path / "places.gal"
    elif keyed == "index level":
        panel = panel.set_index(["code", "year"], drop=False)
        panel = panel.drop(columns="code").rename_axis(["a", "b"])
    result, warnings = warnings_of(lambda: fit(panel, FORMULA, "ml", time="year", w=w))

    values = expected._fit.resid
    expected_lag = expected._fit.details.weights.lag(values)
    assert_allclose(result._fit.details.weights.lag(values), expected_lag)
    assert len(warnings) == 1
    assert "Dropped 3" in warnings[0]


def test_contiguity_in_each_period(balanced):
    places = tiles(places_of(balanced))
    panel = balanced.set_geometry(places.geometry.to_numpy()[balanced.unit], crs=4326)
    w = libpysal.weights.Queen.from_dataframe(places, ids="unit")
    w.transform = "r"
    by_rule = fit(panel, FORMULA, "ml", time="year", model="lag", w="queen")
    by_libpysal = fit(panel, FORMULA, "ml", time="year", model="lag", w=w)
    assert_same(by_rule, by_libpysal, 1e-6)


def test_states_with_no_crs():
    states = gpd.read_file(example("us48.shp"))
    income = pd.read_csv(example("usjoin.csv")).melt(["Name", "STATE_FIPS"], var_name="year")
    income = income.query("year > '1999'").sort_values(["Name", "year"])
    income["before"] = income.groupby("Name").value.shift()
    panel = states[["STATE_NAME", "geometry"]].merge(income, left_on="STATE_NAME", right_on="Name")

    formula = "np.log(value) ~ np.log(before) | Name + year"
    result = fit(panel, formula, "ml", time="year", w="queen")
    assert result.nobs == 48 * 9
    assert result.lam > 3 * result.lam_se
    assert "model-based" in result.summary()


@pytest.mark.parametrize(
    "model", ["ols", "slx", "error", "lag", "durbin", "durbin_error", "sac", "auto"]
)
def test_every_model(ragged, model):
    result = fit(ragged, FORMULA, "ml", time="year", model=model, cov_type="cluster")
    impacts = result.impacts().drop(columns=["direct_p", "indirect_p", "total_p"])
    assert np.isfinite(impacts.to_numpy()).all()
    assert_allclose(result.predict(ragged), result.fittedvalues, atol=1e-8)
    # With rho, it is the disturbances that have a mean of zero, and not y less the trend.
    allowance = 0.05 if hasattr(result, "rho") else 0.0
    assert abs(result.resid.mean()) < 1e-6 + allowance


@pytest.mark.parametrize("model", ["error", "lag"])
def test_diagnose_finds_the_model(model):
    panel = scenarios.panel(3, 400, 5, model, 0.5, missing=0.1)
    diagnosis = panel.sgpl.diagnose(FORMULA, time="year")
    result = fit(panel, FORMULA, "ml", model=model, time="year")
    assert diagnosis.suggested == model
    assert diagnosis.tests.p_value[f"robust_lm_{model}"] < 1e-4
    assert diagnosis.models.bic[model] == pytest.approx(result.bic)


@pytest.mark.slow
def test_diagnose_keeps_its_size_with_effects():
    """With few periods and many small areas, tests that ignored the effects would mostly reject."""
    panel = scenarios.panel(0, 150, 2)
    panel["area"] = (panel.geometry.x * 3).astype(int) * 3 + (panel.geometry.y * 3).astype(int)
    rng = np.random.default_rng(0)
    moran_z = []
    statistics = []
    for _ in range(80):
        independent = panel.assign(y=panel.x + rng.normal(size=300))
        diagnosis = independent.sgpl.diagnose("y ~ x | unit + area:year", time="year")
        moran_z.append(diagnosis.to_dict()["moran_z"])
        statistics.append(diagnosis.tests.statistic)

    means = pd.DataFrame(statistics).mean(skipna=False)
    assert abs(np.mean(moran_z)) < 0.4
    assert 0.7 < np.std(moran_z) < 1.3
    assert 0.5 < means["lm_error"] < 1.5
    assert 0.5 < means["lm_lag"] < 1.5


def test_weights_with_periods(ragged):
    equally_weighted = fit(ragged.assign(w=3.0), FORMULA, "ml", time="year", weights="w")
    assert_same(equally_weighted, fit(ragged, FORMULA, "ml", time="year"), 1e-6)


@pytest.mark.parametrize("method", ["pairs", "blocks"])
def test_a_family_with_periods(ragged, method):
    result = fit(ragged, "I(y > 0) ~ x + C(year)", method, time="year", family="probit")
    assert result.pair_corr > 2 * result.pair_corr_se
    assert "period" in result.cells()


def test_a_scan_with_periods(ragged):
    scan = ragged.sgpl.scan(FORMULA, [5], time="year", runs=10)
    assert scan["x"][0] == fit(ragged, FORMULA, time="year", resolution=5).params["x"]


def test_morans_i_with_periods(ragged):
    assert fit(ragged, "y ~ x", "ols", time="year").moran().I.iloc[0] > 0.2


@pytest.fixture
def csv_file(ragged, tmp_path):
    path = str(tmp_path / "panel.csv")
    plain(ragged).to_csv(path, index=False)
    return path


def test_fit_on_the_command_line(ragged, csv_file, capsys):
    flags = ["--time", "year", "--model", "lag", "--cutoff", "20000", "--json"]
    assert main(["fit", csv_file, "y ~ x | unit", *flags]) == 0
    record = json.loads(capsys.readouterr().out)

    options = {"time": "year", "model": "lag", "cov_type": "conley", "cutoff": 20_000}
    expected = fit(ragged, "y ~ x | unit", "ml", **options)
    assert record["bse"] == pytest.approx(expected.bse.to_dict())
    assert record["conley"]["cutoff"] == 20_000


def test_diagnose_on_the_command_line(csv_file, capsys):
    assert main(["diagnose", csv_file, FORMULA, "--time", "year"]) == 0
    assert "in each period" in capsys.readouterr().out


def test_predict_on_the_command_line(csv_file, tmp_path):
    command = ["predict", csv_file, FORMULA, csv_file]
    assert main([*command, "-o", str(tmp_path / "out.csv")]) == 0

    output = str(tmp_path / "lag.csv")
    assert main([*command, "-o", output, "--model", "lag", "--time", "year"]) == 0
    predictions = pd.read_csv(output)
    assert predictions["fit"].notna().all()
    assert predictions["se_fit"].isna().all()


def test_fits_that_a_panel_cannot_have_are_refused(balanced):
    with pytest.raises(SGPLError, match="Did you mean 'year'"):
        fit(balanced, time="yaer")
    with pytest.raises(SGPLError, match="600 periods for 600 rows"):
        fit(balanced, time="x")
    with pytest.raises(SGPLError, match="does not belong"):
        fit(balanced, method="kriging", time="year")

    with_tiny_period = balanced.assign(year=balanced.year.where(balanced.index > 2, 1999))
    with pytest.raises(SGPLError, match="period 1999"):
        fit(with_tiny_period, method="ml", time="year")
    with pytest.raises(SGPLError, match="neither the rows nor the places"):
        fit(balanced, method="ml", time="year", w=sphere_knn(balanced[:90]))
    with pytest.raises(SGPLError, match="different periods"):
        fit(balanced, method="ml", time="year", w=sphere_knn(balanced, 8))


def test_predictions_that_a_panel_cannot_have_are_refused(balanced):
    pairs = fit(balanced, time="year")
    with pytest.raises(SGPLError, match="has periods"):
        pairs.predict(balanced, spatial=True)

    lag = fit(balanced, FORMULA, "ml", time="year", model="lag")
    with pytest.raises(SGPLError, match="no intervals"):
        lag.predict(balanced, interval="confidence")
    with pytest.raises(SGPLError, match="only fitted rows"):
        lag.predict(balanced.set_geometry(balanced.translate(0.01)))


def test_positions_are_refused_when_every_period_has_a_gap(balanced):
    ordered = balanced.sort_values(["year", "unit"])
    with_gaps = ordered[ordered.unit != 100 + ordered.year % 5]
    options = {"method": "ml", "time": "year", "w": sphere_knn(places_of(balanced))}
    with pytest.raises(SGPLError, match="some period has every place"):
        fit(with_gaps.drop(columns="unit"), **options)

    # Once the rows are sorted by place, their order tells which place is which.
    by_place = with_gaps.sort_values(["unit", "year"]).reset_index(drop=True)
    assert_same(fit(by_place, **options), fit(by_place.drop(columns="unit"), **options))


def test_a_scenario_finds_its_rows_by_place_and_period(balanced):
    ordered = balanced.sort_values(["year", "unit"]).reset_index(drop=True)
    result = fit(ordered, FORMULA, "ml", time="year", model="lag")
    scenario = ordered[ordered.year == 2004].assign(x=0.0)
    assert_allclose(result.predict(scenario.reset_index(drop=True)), result.predict(scenario))
    with pytest.raises(SGPLError, match="same place and period"):
        result.predict(pd.concat([scenario, scenario]))


def test_the_place_and_period_may_be_the_index_and_of_another_type_later(balanced):
    expected = fit(balanced, FORMULA, "blocks", time="year")
    indexed = balanced.set_index(["unit", "year"])
    result = fit(indexed, FORMULA, "blocks", time="year")
    assert_same(result, expected)
    for new in (indexed, balanced.astype({"unit": str, "year": str})):
        assert_allclose(result.predict(new), expected.fittedvalues)


def test_dirty_panels_get_warnings(balanced):
    def count_warnings(frame, text):
        _, warnings = warnings_of(lambda: fit(frame, FORMULA, "ols", time="year"))
        return sum(text in warning for warning in warnings)

    is_even = balanced.index % 2 == 0
    as_text = balanced.year.astype(str)
    duplicated = pd.concat([balanced, balanced[:20]])
    padded = balanced.assign(year=as_text.where(is_even, as_text + " "))
    mixed = balanced.assign(year=as_text.astype(object).where(is_even, balanced.year))
    assert count_warnings(duplicated, "Some rows (20) have the place and the period") == 1
    assert count_warnings(padded, "differ only by case, spaces") == 1
    assert count_warnings(mixed, "as text and as numbers") == 1


def test_a_panel_with_no_periods_says_what_it_lacks(balanced):
    result = fit(balanced, FORMULA, "ols")
    assert "not computed: the places repeat" in result.summary()
    with pytest.raises(SGPLError, match="time="):
        result.plot()
    with pytest.raises(SGPLError, match="time="):
        fit(balanced, method="ml", w=sphere_knn(balanced[:90]))


def test_morans_test_and_the_pair_correlation_keep_their_size_with_two_periods():
    panel = scenarios.panel(0, 500, 2)
    rng = np.random.default_rng(0)
    moran_z = []
    pair_correlation_z = []
    for _ in range(80):
        independent = panel.assign(y=rng.normal(size=1000))
        result = fit(independent, FORMULA, "blocks", time="year", cov_type="model", resolution=6)
        moran_z.append(result.moran().z.iloc[0])
        pair_correlation_z.append(result.pair_corr / result.pair_corr_se)
    assert_allclose(np.std(moran_z), 1, atol=0.2)
    assert_allclose(np.std(pair_correlation_z), 1, atol=0.2)


@pytest.mark.parametrize(
    "terms",
    [
        "C(year, Treatment(2001)):treated",
        "treated:C(year, Treatment(2001))",
        "C(year, Treatment(2001)):C(treated)",
    ],
)
def test_an_event_study_leaves_out_its_reference_period(terms):
    panel = scenarios.panel(0, 80, 4, missing=0.1)
    panel["treated"] = panel.unit % 2
    result = fit(panel, f"y ~ x + {terms} | unit + year", "ols", cluster="unit")

    years = (2000, 2002, 2003)
    dummies = {f"in_{year}": panel.treated * (panel.year == year) for year in years}
    by_hand = "y ~ x + in_2000 + in_2002 + in_2003 | unit + year"
    assert_same(result, fit(panel.assign(**dummies), by_hand, "ols", cluster="unit"))
    for year, name in zip(years, result.params.index[1:]):
        assert str(year) in name


def test_the_record_names_the_standard_errors_that_were_used():
    panel = scenarios.panel(0, 100, 3)
    by_default = fit(panel, method="ml", time="year")
    model_based = fit(panel, method="ml", time="year", cov_type="model")
    assert by_default.to_dict()["options"]["cov_type"] == "cluster"
    assert model_based.to_dict()["options"]["cov_type"] == "model"

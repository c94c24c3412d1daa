import json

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
    return panel.sort_values(["year", "unit"]).drop_duplicates("unit").sort_values("unit")


@pytest.mark.parametrize("model", ["lag", "error"])
def test_unit_effects_equal_spreg(model):
    panel = scenarios.panel(0, 120, 5, model, 0.5)
    ordered, result = (
        panel.sort_values(["year", "unit"]),
        fit(panel, "y ~ x + z | unit", "ml", model=model, time="year", cov_type="model"),
    )
    theirs = run_spreg(
        f"Panel_FE_{model.title()}", ordered.y, ordered[["x", "z"]], sphere_knn(places_of(panel))
    )
    table = result.tidy(spatial=True)
    assert_allclose(table.estimate, theirs.betas.ravel(), atol=1e-6, rtol=0)
    # spreg does not count the effects in the degrees of freedom.
    assert_allclose(result.sigma2, np.squeeze(theirs.sig2) * 5 / 4, rtol=1e-6)
    assert_allclose(table.std_error, np.sqrt(np.diag(theirs.vm) * 5 / 4), rtol=0.02)
    assert "swept out" not in result.summary()


@pytest.mark.parametrize("model", ["lag", "error", "sac", "durbin"])
def test_two_way_effects_are_lee_and_yus_transformation(model):
    panel = scenarios.panel(2, 40, 4, "error" if model == "error" else "lag", 0.4)
    result, ordered = (
        fit(panel, FORMULA, "ml", model=model, time="year"),
        panel.sort_values(["year", "unit"]),
    )
    of_places, of_years = (linalg.null_space(np.ones((1, n))) for n in (40, 4))
    full = sphere_knn(places_of(panel)).full()[0]
    w = np.kron(np.eye(3), of_places.T @ full @ of_places)
    y, *x = (np.kron(of_years, of_places).T @ ordered[name] for name in "yxz")
    x, one = np.column_stack([*x, *(w @ column for column in x if model == "durbin")]), np.eye(117)

    def profile(point):
        rho, lam = point[0] * (model != "error"), point[-1] * (model in ("error", "sac"))
        beta, squares = np.linalg.lstsq(
            (one - lam * w) @ x, (one - lam * w) @ (y - rho * w @ y), rcond=None
        )[:2]
        logdet = sum(np.linalg.slogdet(one - a * w)[1] for a in (rho, lam))
        return logdet - 117 / 2 * (np.log(2 * np.pi * squares[0] / 117) + 1), beta

    options = {"xatol": 1e-8, "fatol": 1e-11}
    best = optimize.minimize(
        lambda a: -profile(a)[0],
        [0.2] * (1 + (model == "sac")),
        method="Nelder-Mead",
        options=options,
    )
    assert_allclose(result.tidy(spatial=True).estimate, [*profile(best.x)[1], *best.x], atol=1e-6)
    assert result.llf == pytest.approx(-best.fun, abs=1e-8)
    if model == "lag":
        effects = np.linalg.inv(np.eye(40) - result.rho * full) * result.params["x"]
        assert_allclose(
            result.impacts().loc["x", ["direct", "total"]],
            [np.trace(effects) / 40, effects.sum() / 40],
            1e-6,
        )


def test_the_series_leaves_out_the_periods_means_too():
    panel = scenarios.panel(0, 100, 320, "lag")
    quick, exact = (
        fit(panel, FORMULA, "ml", model="lag", time="year", logdet=how) for how in ("auto", "exact")
    )
    assert "series" in quick.summary()
    assert abs(quick.rho - exact.rho) < 0.4 * exact.rho_se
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


def test_neighbours_are_those_of_each_period_and_are_found_once(balanced, ragged, monkeypatch):
    weights = fit(ragged, "y ~ x", "ml", time="year")._fit.details.weights
    for _, rows in ragged.groupby("year"):
        assert_allclose(
            weights.lag(ragged.x.to_numpy())[rows.index], scenarios.five_nearest(rows) @ rows.x
        )
    calls, real = [], nearest.matrix
    monkeypatch.setattr(nearest, "matrix", lambda *args: calls.append(1) or real(*args))
    fit(balanced, FORMULA, "ml", time="year")
    assert len(calls) == 1


def test_pairs_and_cells_stay_in_their_period(ragged, tmp_path):
    result = fit(ragged, FORMULA, time="year")
    pairs = result.pairs(None)
    assert (ragged.year[pairs.index_a].to_numpy() == pairs.period).all()
    assert (ragged.year[pairs.index_b].to_numpy() == pairs.period).all()
    assert result.resolution == fit(ragged[ragged.year == 2002]).resolution
    for _, cells in result.cells(0).groupby("period"):
        assert all(
            h3.grid_distance(a, b) > 1 for i, a in enumerate(cells.cell) for b in cells.cell[:i]
        )
    assert result.cells(0).cell.duplicated().any()
    blocks = fit(ragged, FORMULA, "blocks", time="year", resolution=5)
    expected = blocks.resid.groupby([cells_of(ragged, 5), ragged.year]).mean()
    assert_allclose(
        blocks.cells().set_index(["cell", "period"]).mean_resid[expected.index],
        expected,
        atol=1e-12,
    )
    for name in ("fit.gpkg", "fit.geojson", "fit.gpkg", "fit.geojson"):
        result.to_file(tmp_path / name, overwrite=True)
    for layer in ("pairs", "cells", "observations"):
        assert set(gpd.read_file(tmp_path / "fit.gpkg", layer=layer).period) == set(
            range(2000, 2005)
        )
    assert "in 2004" in blocks.plot().get_title()
    assert "period" in result.explore().get_root().render()


def test_blocks_has_a_random_intercept_for_each_cell_and_period(ragged):
    result = fit(ragged, "y ~ x", "blocks", time="year", resolution=5)
    groups = [f"{cell} {year}" for cell, year in zip(cells_of(ragged, 5), ragged.year)]
    assert_allclose(
        result.params,
        smf.mixedlm("y ~ x", ragged, groups=groups).fit(reml=False).fe_params,
        atol=1e-4,
    )


@pytest.mark.parametrize(
    "keyed", ["column", "text", "index level", "labels of a year", "positions", "file", "rows"]
)
def test_w_may_be_for_the_places_alone(balanced, keyed, tmp_path):
    panel = balanced.assign(code=balanced.unit * 7 + 1000, name="p" + balanced.unit.astype(str))
    panel.loc[panel.index[:3], "y"] = np.nan
    places = panel[panel.year == 2003]
    links = sphere_knn(places).neighbors
    ids = {"text": places.name, "labels of a year": places.index, "positions": range(120)}.get(
        keyed, places.code
    )
    w = libpysal.weights.W(
        {list(ids)[i]: [list(ids)[j] for j in row] for i, row in links.items()},
        silence_warnings=True,
    )
    w.transform = "r"
    at = dict(zip(places.unit, range(120)))
    row_of = {(at[unit], year): i for i, unit, year in zip(panel.index, panel.unit, panel.year)}
    of_rows = libpysal.weights.W(
        {i: [row_of[j, year] for j in links[place]] for (place, year), i in row_of.items()},
        silence_warnings=True,
    )
    of_rows.transform = "r"
    expected = fit(panel, FORMULA, "ml", w=of_rows)
    if keyed == "file":
        w.to_file(str(tmp_path / "places.gal"))
        w = tmp_path / "places.gal"
    frame = (
        panel.set_index(["code", "year"], drop=False).drop(columns="code").rename_axis(["a", "b"])
        if keyed == "index level"
        else panel
    )
    result, messages = warnings_of(
        lambda: fit(frame, FORMULA, "ml", time="year", w=of_rows if keyed == "rows" else w)
    )
    assert_allclose(
        result._fit.details.weights.lag(expected._fit.resid),
        expected._fit.details.weights.lag(expected._fit.resid),
    )
    assert len(messages) == 1
    assert "Dropped 3" in messages[0]


def test_contiguity_in_each_period(balanced):
    places = tiles(places_of(balanced))
    panel = balanced.set_geometry(places.geometry.to_numpy()[balanced.unit], crs=4326)
    w = libpysal.weights.Queen.from_dataframe(places, ids="unit")
    w.transform = "r"
    assert_same(
        *(fit(panel, FORMULA, "ml", time="year", model="lag", w=given) for given in ("queen", w)),
        1e-6,
    )


def test_states_with_no_crs():
    states, income = gpd.read_file(example("us48.shp")), pd.read_csv(example("usjoin.csv"))
    long = (
        income.melt(["Name", "STATE_FIPS"], var_name="year")
        .query("year > '1999'")
        .sort_values(["Name", "year"])
    )
    long["before"] = long.groupby("Name").value.shift()
    panel = states[["STATE_NAME", "geometry"]].merge(long, left_on="STATE_NAME", right_on="Name")
    result = fit(
        panel, "np.log(value) ~ np.log(before) | Name + year", "ml", time="year", w="queen"
    )
    assert result.nobs == 48 * 9
    assert result.lam > 3 * result.lam_se
    assert "model-based" in result.summary()


@pytest.mark.parametrize(
    "model", ["ols", "slx", "error", "lag", "durbin", "durbin_error", "sac", "auto"]
)
def test_every_model(ragged, model):
    result = fit(ragged, FORMULA, "ml", time="year", model=model, cov_type="cluster")
    assert np.isfinite(result.impacts().filter(regex="t$|l$|_se").to_numpy()).all()
    assert_allclose(result.predict(ragged), result.fittedvalues, atol=1e-8)
    assert abs(result.resid.mean()) < 1e-6 + 0.05 * hasattr(result, "rho")


@pytest.mark.parametrize("model", ["error", "lag"])
def test_diagnose_finds_the_model(model):
    panel = scenarios.panel(3, 400, 5, model, 0.5, missing=0.1)
    found = panel.sgpl.diagnose(FORMULA, time="year")
    assert found.suggested == model
    assert found.tests.p_value[f"robust_lm_{model}"] < 1e-4
    assert found.models.bic[model] == pytest.approx(
        fit(panel, FORMULA, "ml", model=model, time="year").bic
    )


@pytest.mark.slow
def test_diagnose_keeps_its_size_with_effects():
    """Few periods and many effects in small areas, where tests that ignored them would nearly always reject."""
    panel = scenarios.panel(0, 150, 2)
    panel["area"] = (panel.geometry.x * 3).astype(int) * 3 + (panel.geometry.y * 3).astype(int)
    rng, found = np.random.default_rng(0), []
    for _ in range(80):
        tests = panel.assign(y=panel.x + rng.normal(size=300)).sgpl.diagnose(
            "y ~ x | unit + area:year", time="year"
        )
        found.append([tests.to_dict()["moran_z"], *tests.tests.statistic[["lm_error", "lm_lag"]]])
    moran, *multipliers = np.transpose(found)
    assert abs(moran.mean()) < 0.4
    assert 0.7 < moran.std() < 1.3
    assert all(0.5 < values.mean() < 1.5 for values in multipliers)


def test_weights_and_families_with_periods(ragged):
    same = fit(ragged.assign(w=3.0), FORMULA, "ml", time="year", weights="w")
    assert_same(same, fit(ragged, FORMULA, "ml", time="year"), 1e-6)
    for method in ("pairs", "blocks"):
        result = fit(ragged, "I(y > 0) ~ x + C(year)", method, time="year", family="probit")
        assert result.pair_corr > 2 * result.pair_corr_se
        assert "period" in result.cells()
    assert (
        ragged.sgpl.scan(FORMULA, [5], time="year", runs=10)["x"][0]
        == fit(ragged, FORMULA, time="year", resolution=5).params["x"]
    )
    assert fit(ragged, "y ~ x", "ols", time="year").moran().I.iloc[0] > 0.2


def test_on_the_command_line(ragged, tmp_path, capsys):
    plain(ragged).to_csv(file := str(tmp_path / "panel.csv"), index=False)
    assert (
        main(
            [
                "fit",
                file,
                "y ~ x | unit",
                "--time",
                "year",
                "--model",
                "lag",
                "--cutoff",
                "20000",
                "--json",
            ]
        )
        == 0
    )
    record = json.loads(capsys.readouterr().out)
    expected = fit(
        ragged, "y ~ x | unit", "ml", time="year", model="lag", cov_type="conley", cutoff=20_000
    )
    assert record["bse"] == pytest.approx(expected.bse.to_dict())
    assert record["conley"]["cutoff"] == 20_000
    assert main(["diagnose", file, FORMULA, "--time", "year"]) == 0
    assert "in each period" in capsys.readouterr().out
    assert main(["predict", file, FORMULA, file, "-o", str(tmp_path / "out.csv")]) == 0
    assert (
        main(
            [
                "predict",
                file,
                FORMULA,
                file,
                "-o",
                str(tmp_path / "lag.csv"),
                "--model",
                "lag",
                "--time",
                "year",
            ]
        )
        == 0
    )
    found = pd.read_csv(tmp_path / "lag.csv")
    assert found["fit"].notna().all()
    assert found["se_fit"].isna().all()


def test_what_a_panel_cannot_have_is_refused(balanced):
    lag, stray = fit(balanced, FORMULA, "ml", time="year", model="lag"), sphere_knn(balanced[:90])
    for call, message in (
        (lambda: fit(balanced, time="yaer"), "Did you mean 'year'"),
        (lambda: fit(balanced, time="x"), "600 periods for 600 rows"),
        (lambda: fit(balanced, method="kriging", time="year"), "does not belong"),
        (
            lambda: fit(
                balanced.assign(year=balanced.year.where(balanced.index > 2, 1999)),
                method="ml",
                time="year",
            ),
            "period 1999",
        ),
        (
            lambda: fit(balanced, method="ml", time="year", w=stray),
            "neither the rows nor the places",
        ),
        (
            lambda: fit(balanced, method="ml", time="year", w=sphere_knn(balanced, 8)),
            "different periods",
        ),
        (lambda: fit(balanced, time="year").predict(balanced, spatial=True), "has periods"),
        (lambda: lag.predict(balanced, interval="confidence"), "no intervals"),
        (lambda: lag.predict(balanced.set_geometry(balanced.translate(0.01))), "only fitted rows"),
    ):
        with pytest.raises(SGPLError, match=message):
            call()


def test_positions_are_refused_when_every_period_has_a_gap(balanced):
    ordered = balanced.sort_values(["year", "unit"])
    gaps, w = ordered[ordered.unit != 100 + ordered.year % 5], sphere_knn(places_of(balanced))
    with pytest.raises(SGPLError, match="some period has every place"):
        fit(gaps.drop(columns="unit"), method="ml", time="year", w=w)
    by_place = gaps.sort_values(["unit", "year"]).reset_index(drop=True)
    assert_same(
        *(
            fit(rows, method="ml", time="year", w=w)
            for rows in (by_place, by_place.drop(columns="unit"))
        )
    )


def test_a_scenario_finds_its_rows_by_place_and_period(balanced):
    ordered = balanced.sort_values(["year", "unit"]).reset_index(drop=True)
    result, last = (
        fit(ordered, FORMULA, "ml", time="year", model="lag"),
        ordered[ordered.year == 2004].assign(x=0.0),
    )
    assert_allclose(result.predict(last.reset_index(drop=True)), result.predict(last))
    with pytest.raises(SGPLError, match="same place and period"):
        result.predict(pd.concat([last, last]))


def test_the_place_and_period_may_be_the_index_and_of_another_type_later(balanced):
    expected, indexed = (
        fit(balanced, FORMULA, "blocks", time="year"),
        balanced.set_index(["unit", "year"]),
    )
    result = fit(indexed, FORMULA, "blocks", time="year")
    assert_same(result, expected)
    for new in (indexed, balanced.astype({"unit": str, "year": str})):
        assert_allclose(result.predict(new), expected.fittedvalues)


def test_dirty_panels_get_warnings(balanced):
    year = balanced.year.astype(str)
    for frame, message in (
        (pd.concat([balanced, balanced[:20]]), "Some rows (20) have the place and the period"),
        (
            balanced.assign(year=year.where(balanced.index % 2 == 0, year + " ")),
            "differ only by case, spaces",
        ),
        (
            balanced.assign(year=year.astype(object).where(balanced.index % 2 == 0, balanced.year)),
            "as text and as numbers",
        ),
    ):
        warned = warnings_of(lambda frame=frame: fit(frame, FORMULA, "ols", time="year"))[1]
        assert sum(message in said for said in warned) == 1


def test_a_panel_with_no_periods_says_what_it_lacks(balanced):
    result = fit(balanced, FORMULA, "ols")
    assert "not computed: the places repeat" in result.summary()
    with pytest.raises(SGPLError, match="time="):
        result.plot()
    with pytest.raises(SGPLError, match="time="):
        fit(balanced, method="ml", w=sphere_knn(balanced[:90]))


def test_morans_test_and_the_pair_correlation_keep_their_size_with_two_periods():
    panel, rng, found = scenarios.panel(0, 500, 2), np.random.default_rng(0), []
    for _ in range(80):
        result = fit(
            panel.assign(y=rng.normal(size=1000)),
            FORMULA,
            "blocks",
            time="year",
            cov_type="model",
            resolution=6,
        )
        found.append([result.moran().z.iloc[0], result.pair_corr / result.pair_corr_se])
    assert_allclose(np.std(found, axis=0), 1, atol=0.2)


@pytest.mark.parametrize(
    "terms",
    [
        "C(year, Treatment(2001)):treated",
        "treated:C(year, Treatment(2001))",
        "C(year, Treatment(2001)):C(treated)",
    ],
)
def test_an_event_study_leaves_out_its_reference_period(terms):
    panel = scenarios.panel(0, 80, 4, missing=0.1).assign(treated=lambda rows: rows.unit % 2)
    by_hand = {f"in_{year}": panel.treated * (panel.year == year) for year in (2000, 2002, 2003)}
    expected = fit(
        panel.assign(**by_hand),
        f"y ~ x + {' + '.join(by_hand)} | unit + year",
        "ols",
        cluster="unit",
    )
    result = fit(panel, f"y ~ x + {terms} | unit + year", "ols", cluster="unit")
    assert_same(result, expected)
    assert all(str(year) in name for year, name in zip((2000, 2002, 2003), result.params.index[1:]))


def test_the_record_names_the_standard_errors_that_were_used():
    panel = scenarios.panel(0, 100, 3)
    assert fit(panel, method="ml", time="year").to_dict()["options"]["cov_type"] == "cluster"
    assert (
        fit(panel, method="ml", time="year", cov_type="model").to_dict()["options"]["cov_type"]
        == "model"
    )

import json
import pickle
import subprocess
import sys

import h3
import numpy as np
import pytest
from helpers import cells_of, fit, tiles
from numpy.testing import assert_allclose
from scipy import stats

import geosgpl
from geosgpl import SGPLError


def test_immutable_picklable_and_apart_from_the_frame(town, method):
    result = fit(town, "y ~ x + g", method, progress=lambda *_: None)
    expected = fit(town.copy(), "y ~ x + g", method)
    town.loc[:, ["x", "y"]] = 0.0
    town.loc[:, "geometry"] = town.geometry[0]
    for series in (result.params, result.resid):
        series.iloc[0] = 99
    with pytest.raises(AttributeError):
        result.params = None
    for got in (result, pickle.loads(pickle.dumps(result))):
        assert got.resid.equals(expected.resid)
        assert got.summary() == expected.summary()


def test_tables_agree(town, method):
    result = fit(town, "y ~ x + count", method)
    table = result.tidy().set_index("term")
    assert_allclose(np.sqrt(np.diag(result.cov_params())), result.bse)
    assert_allclose(
        result.pvalues, 2 * stats.t.sf(abs(result.params / result.bse), table.df), rtol=1e-6
    )
    assert_allclose(
        result.conf_int(0.1)[1], result.params + stats.t.ppf(0.95, table.df) * result.bse
    )
    assert_allclose(result.fittedvalues + result.resid, town.y)
    record = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert record["params"] == result.params.to_dict()
    assert record["format_version"] == 1
    assert [hasattr(result, name) for name in ("lam", "pair_corr", "cells", "pairs", "runs")] == [
        method == "ml",
        method in ("pairs", "blocks", "kdtree"),
        method in ("pairs", "blocks"),
        method in ("pairs", "kdtree"),
        method == "pairs",
    ]


def test_summary(king, king_fit):
    text, drawn = king_fit.summary(), king_fit.pairs(None)
    share = len({*drawn.index_a, *drawn.index_b}) / len(king)
    candidates = (np.unique(cells_of(king, 9), return_counts=True)[1] > 1).sum()
    for fact in (
        "21,613",
        f"{candidates:,}",
        f"{share:.1%}",
        "m across",
        "MC err",
        "Nearby selected cells",
    ):
        assert fact in text
    assert_allclose(king_fit.tidy().mc_error, king_fit.runs.sem()[:2])
    assert "More runs" not in text
    assert "More runs" in fit(king, "price ~ sqft_living", n_pairs=50).summary()


def test_summary_is_ascii_in_80_columns(town, method):
    name = "größe_" + "很" * 40
    text = fit(town.assign(**{name: town.z * 1e-12}), f"y ~ x * g + {name}", method).summary()
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= 80


def test_independent_pairs_show_no_nearby_correlation():
    details = fit(geosgpl.simulate(10_000, lam=0)).to_dict()["details"]
    assert abs(details["nearby_corr"]) < 3 * details["nearby_corr_se"] < 0.05


def test_geometries(town):
    result = fit(town.to_crs(2285))
    cell, pairs = cells_of(town, result.resolution), result.pairs(2)
    ends = pairs.to_crs(4326).get_coordinates().to_numpy().reshape(-1, 2, 2)
    assert_allclose(ends[:, 0], town.get_coordinates().loc[pairs.index_a], atol=1e-8)
    assert_allclose(
        pairs.distance_m,
        [h3.great_circle_distance(a[::-1], b[::-1], "m") for a, b in ends],
        atol=0.01,
    )
    assert_allclose(pairs.resid_b, result.resid[pairs.index_b])
    cells = result.cells(2, candidates=True).set_index("cell").to_crs(4326)
    assert set(cells.index[cells.selected]) == set(pairs.cell) == set(result.cells(2).cell)
    assert (
        cells.n_runs[cells.n_runs > 0].to_dict() == result.pairs(None).cell.value_counts().to_dict()
    )
    by_cell = result.resid.groupby(cell).agg(["size", "mean"]).query("size > 1")
    assert_allclose(cells.loc[by_cell.index, ["n_points", "mean_resid"]], by_cell)
    for name, shape in cells.geometry[:20].items():
        assert_allclose(
            sorted(shape.exterior.coords[:-1]),
            sorted(p[::-1] for p in h3.cell_to_boundary(name)),
            atol=1e-8,
        )
    with pytest.raises(SGPLError, match="from 0 to 9"):
        result.pairs(10)


def test_scan(king):
    table = king.sgpl.scan("price ~ sqft_living", runs=10).set_index("resolution")
    assert {7, 8, 9, 10} <= set(table.index)
    assert table.is_auto.idxmax() == 9
    single = fit(king, "price ~ sqft_living", resolution=8)
    assert table.loc[8, "pair_corr"] == single.pair_corr
    assert list(table.loc[8, ["sqft_living_low", "sqft_living_high"]]) == list(
        single.conf_int().loc["sqft_living"]
    )
    assert table.pair_corr[7] < table.pair_corr[9]
    assert table.cell_size_m.is_monotonic_decreasing
    with pytest.warns(geosgpl.SGPLWarning, match="Resolution 1: Too few pairs"):
        assert list(king.sgpl.scan("price ~ sqft_living", [8, 1], runs=2).resolution) == [8]


def test_progress_can_be_watched_and_interrupted(town, method, capsys):
    seen = []
    fit(town, method=method, progress=lambda fraction, stage: seen.append(fraction))
    assert seen == sorted(seen)
    assert seen[-1] == 1
    assert len(set(seen)) > 4
    fit(town, method=method)
    assert capsys.readouterr() == ("", "")
    fit(town, method=method, progress=True)
    assert "%|" in capsys.readouterr().err

    def interrupt(fraction, stage):
        if fraction > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(town, method=method, progress=interrupt)


def test_without_standard_streams(town, monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    for progress in (None, True):
        assert (
            fit(town[:300], progress=progress)
            .compare(progress=progress)
            .params.notna()
            .all(axis=None)
        )


def test_the_number_of_threads_changes_nothing(king, method):
    with geosgpl._threads.single():
        alone = king.sgpl.fit("price ~ sqft_living", method=method)
    assert_allclose(
        king.sgpl.fit("price ~ sqft_living", method=method).params, alone.params, rtol=1e-12
    )


def test_importing_loads_nothing_heavy():
    code = "import sys, geosgpl; print(*sys.modules)"
    loaded = set(
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout.split()
    )
    assert not loaded & {"spreg", "libpysal", "matplotlib", "dask", "qgis", "formulaic"}


def test_features_are_the_rows_used_with_their_own_shapes(town, method):
    frame = tiles(town).to_crs(2285).set_axis([f"tract {i}" for i in town.index])
    frame.loc["tract 7", "x"] = np.nan
    result = fit(frame, method=method)
    used, found = frame.drop("tract 7"), result.features()
    assert found.index.equals(used.index)
    assert found.crs == frame.crs
    assert found.geometry.geom_equals_exact(used.geometry, 0).all()
    assert_allclose(
        found[["observed", "fitted", "resid"]].T,
        [used.y, result.fittedvalues.dropna(), result.resid.dropna()],
    )
    found.loc[:, "geometry"] = None
    assert result.features().geometry.notna().all()


def test_the_summary_names_few_degrees_of_freedom_long_distances_and_dropped_columns(town):
    assert " df " not in fit(town, method="ols").summary().split("Rows used")[0]
    town.loc[:2, "z"] = np.nan
    wide = town.set_geometry(town.geometry.scale(50, 50, origin=(-122.3, 47.4)))
    result = fit(wide, "y ~ x + z", "blocks", cluster_resolution=1)
    text = " ".join(result.summary().split())
    assert " df " in text.split("Rows used")[0]
    assert " km across" in text
    assert "3 with missing values in 'z'" in text


def test_long_names_stay_readable(town):
    names = {
        "x": "median_household_income_in_thousands_2019",
        "z": "median_household_income_in_thousands_2020",
    }
    text = (
        fit(town.rename(columns=names), "y ~ " + " + ".join(names.values()))
        .summary()
        .split("\n=", 1)[1]
    )
    assert all(name in text for name in names.values())


def test_a_scan_says_why_it_stopped(town):
    table = town.sgpl.scan("y ~ x", runs=3)
    ends = [table.resolution.min() - 1, table.resolution.max() + 1]
    assert [int(why.split()[3].rstrip(".")) for why in table.attrs["stopped"]] == ends
    assert all(why in repr(table) for why in table.attrs["stopped"])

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

    # None of these changes may reach the result.
    town.loc[:, ["x", "y"]] = 0.0
    town.loc[:, "geometry"] = town.geometry[0]
    for series in (result.params, result.resid):
        series.iloc[0] = 99
    with pytest.raises(AttributeError):
        result.params = None

    unpickled = pickle.loads(pickle.dumps(result))
    for survivor in (result, unpickled):
        assert survivor.resid.equals(expected.resid)
        assert survivor.summary() == expected.summary()


def test_tables_agree(town, method):
    result = fit(town, "y ~ x + count", method)
    df = result.tidy().set_index("term").df
    assert_allclose(np.sqrt(np.diag(result.cov_params())), result.bse)
    t = result.params / result.bse
    assert_allclose(result.pvalues, 2 * stats.t.sf(abs(t), df), rtol=1e-6)
    upper_ends = result.params + stats.t.ppf(0.95, df) * result.bse
    assert_allclose(result.conf_int(0.1)[1], upper_ends)
    assert_allclose(result.fittedvalues + result.resid, town.y)

    record = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert record["params"] == result.params.to_dict()
    assert record["format_version"] == 1

    methods_that_have = {
        "lam": ["ml"],
        "pair_corr": ["pairs", "blocks", "kdtree"],
        "cells": ["pairs", "blocks"],
        "pairs": ["pairs", "kdtree"],
        "runs": ["pairs"],
    }
    for name, methods in methods_that_have.items():
        assert hasattr(result, name) == (method in methods), name


def test_summary(king, king_fit):
    text = king_fit.summary()
    pairs = king_fit.pairs(None)
    share_sampled = len({*pairs.index_a, *pairs.index_b}) / len(king)
    _, rows_in_cells = np.unique(cells_of(king, 9), return_counts=True)
    candidates = (rows_in_cells > 1).sum()

    assert "21,613" in text
    assert f"{candidates:,}" in text
    assert f"{share_sampled:.1%}" in text
    assert "m across" in text
    assert "MC err" in text
    assert "Nearby selected cells" in text
    assert_allclose(king_fit.tidy().mc_error, king_fit.runs[["Intercept", "sqft_living"]].sem())
    assert "More runs" not in text
    assert "More runs" in fit(king, "price ~ sqft_living", n_pairs=50).summary()


def test_summary_is_ascii_in_80_columns(town, method):
    name = "größe_" + "很" * 40
    text = fit(town.assign(**{name: town.z * 1e-12}), f"y ~ x * g + {name}", method).summary()
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= 80


def test_independent_pairs_show_no_nearby_correlation():
    details = fit(geosgpl.simulate(10_000, lam=0)).to_dict()["details"]
    margin = 3 * details["nearby_corr_se"]
    assert abs(details["nearby_corr"]) < margin
    assert margin < 0.05


def test_the_layer_of_pairs(town):
    result = fit(town.to_crs(2285))
    pairs = result.pairs(2)
    ends = pairs.to_crs(4326).get_coordinates().to_numpy().reshape(-1, 2, 2)
    assert_allclose(ends[:, 0], town.get_coordinates().loc[pairs.index_a], atol=1e-8)

    # h3 takes the latitude first.
    metres = [h3.great_circle_distance(a[::-1], b[::-1], "m") for a, b in ends]
    assert_allclose(pairs.distance_m, metres, atol=0.01)
    assert_allclose(pairs.resid_b, result.resid[pairs.index_b])
    with pytest.raises(SGPLError, match="from 0 to 9"):
        result.pairs(10)


def test_the_layer_of_cells(town):
    result = fit(town.to_crs(2285))
    cells = result.cells(2, candidates=True).set_index("cell").to_crs(4326)
    cells_of_run = set(result.pairs(2).cell)
    assert set(cells.index[cells.selected]) == cells_of_run
    assert set(result.cells(2).cell) == cells_of_run

    times_drawn = result.pairs(None).cell.value_counts()
    assert cells.n_runs[cells.n_runs > 0].to_dict() == times_drawn.to_dict()

    by_cell = result.resid.groupby(cells_of(town, result.resolution)).agg(["size", "mean"])
    candidates = by_cell.query("size > 1")
    assert_allclose(cells.loc[candidates.index, ["n_points", "mean_resid"]], candidates)

    for name, polygon in cells.geometry[:20].items():
        corners = polygon.exterior.coords[:-1]
        expected = [(lon, lat) for lat, lon in h3.cell_to_boundary(name)]
        assert_allclose(sorted(corners), sorted(expected), atol=1e-8)


def test_scan(king):
    table = king.sgpl.scan("price ~ sqft_living", runs=10).set_index("resolution")
    assert {7, 8, 9, 10} <= set(table.index)
    assert table.is_auto.idxmax() == 9
    assert table.pair_corr[7] < table.pair_corr[9]
    assert table.cell_size_m.is_monotonic_decreasing

    single = fit(king, "price ~ sqft_living", resolution=8)
    low, high = single.conf_int().loc["sqft_living"]
    assert table.loc[8, "pair_corr"] == single.pair_corr
    assert table.loc[8, "sqft_living_low"] == low
    assert table.loc[8, "sqft_living_high"] == high

    with pytest.warns(geosgpl.SGPLWarning, match="Resolution 1: Too few pairs"):
        partial_table = king.sgpl.scan("price ~ sqft_living", [8, 1], runs=2)
    assert list(partial_table.resolution) == [8]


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
        comparison = fit(town[:300], progress=progress).compare(progress=progress)
        assert comparison.params.notna().all(axis=None)


def test_the_number_of_threads_changes_nothing(king, method):
    with geosgpl._threads.single():
        on_one_thread = king.sgpl.fit("price ~ sqft_living", method=method)
    on_all_threads = king.sgpl.fit("price ~ sqft_living", method=method)
    assert_allclose(on_all_threads.params, on_one_thread.params, rtol=1e-12)


def test_importing_loads_nothing_heavy():
    command = [sys.executable, "-c", "import sys, geosgpl; print(*sys.modules)"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    loaded = set(output.split())
    assert not loaded & {"spreg", "libpysal", "matplotlib", "dask", "qgis", "formulaic"}


def test_features_are_the_rows_used_with_their_own_shapes(town, method):
    frame = tiles(town).to_crs(2285).set_axis([f"tract {i}" for i in town.index])
    frame.loc["tract 7", "x"] = np.nan
    result = fit(frame, method=method)
    used = frame.drop("tract 7")

    features = result.features()
    assert features.index.equals(used.index)
    assert features.crs == frame.crs
    assert features.geometry.geom_equals_exact(used.geometry, 0).all()
    assert_allclose(features.observed, used.y)
    assert_allclose(features.fitted, result.fittedvalues.dropna())
    assert_allclose(features.resid, result.resid.dropna())

    features.loc[:, "geometry"] = None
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
    first = "median_household_income_in_thousands_2019"
    second = "median_household_income_in_thousands_2020"
    result = fit(town.rename(columns={"x": first, "z": second}), f"y ~ {first} + {second}")
    _, below_the_title = result.summary().split("\n=", 1)
    assert first in below_the_title
    assert second in below_the_title


def test_a_scan_says_why_it_stopped(town):
    table = town.sgpl.scan("y ~ x", runs=3)
    reasons = table.attrs["stopped"]
    # The fourth word of a reason is the resolution that was left out.
    left_out = [int(reason.split()[3].rstrip(".")) for reason in reasons]
    assert left_out == [table.resolution.min() - 1, table.resolution.max() + 1]
    for reason in reasons:
        assert reason in repr(table)

import json
import os
import sqlite3
import sys
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
from helpers import SAVE, fit, tiles
from numpy.testing import assert_allclose

import geosgpl
from geosgpl import SGPLError

LAYERS = {
    "pairs": ["pairs", "cells"],
    "blocks": ["cells"],
    "kdtree": ["pairs"],
    "ml": [],
    "ols": [],
    "kriging": ["surface"],
}


def layers_in(path):
    return {name for name, _ in pyogrio.list_layers(path)}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_geopackage(town, method, tmp_path):
    frame = town.to_crs(2285).set_index(["g", "count"])
    path = tmp_path / "fit.gpkg"
    result = fit(frame, method=method, seed=3)
    assert result.to_file(path) == [path]
    assert list(pyogrio.list_layers(path)[:, 0]) == [*LAYERS[method], "observations", "estimates"]
    rows = gpd.read_file(path, layer="observations")
    assert rows.crs == frame.crs
    assert_allclose(rows[["fitted", "resid"]].T, [result.fittedvalues, result.resid])
    assert_allclose(rows.get_coordinates(), frame.get_coordinates(), atol=1e-5)
    assert_allclose(gpd.read_file(path, layer="estimates").estimate[:2], result.params)
    record = json.loads(pyogrio.read_info(path, layer="estimates")["layer_metadata"]["geosgpl"])
    assert record == result.to_dict()
    assert record["seed"] == 3
    assert record["versions"]["geosgpl"] == geosgpl.__version__


@pytest.mark.parametrize("suffix", ["geojson", "shp", "parquet"])
def test_formats_with_one_layer(town, tmp_path, suffix):
    result = fit(town.rename(columns={"x": "=cmd"}).to_crs(2285), "y ~ `=cmd`")
    result.to_file(tmp_path / f"fit.{suffix}")
    load = gpd.read_parquet if suffix == "parquet" else gpd.read_file
    for name, expected in (("fit", result.pairs()), ("fit_cells", result.cells(candidates=True))):
        stored = load(tmp_path / f"{name}.{suffix}")
        assert list(stored) == list(expected)
        assert_allclose(stored.to_crs(2285).total_bounds, expected.total_bounds, atol=0.1)
    assert list(pd.read_csv(tmp_path / f"fit.{suffix}.estimates.csv").term) == [
        "Intercept",
        "'=cmd",
        "pair_corr",
    ]
    assert json.loads((tmp_path / f"fit.{suffix}.record.json").read_text()) == result.to_dict()
    with pytest.raises(SGPLError, match="overwrite"):
        result.to_file(tmp_path / f"fit.{suffix}")
    written = fit(town, method="ml").to_file(tmp_path / f"fit.{suffix}", overwrite=True)
    assert set(tmp_path.iterdir()) == set(written)


def test_other_layers_and_the_input_survive(town, tmp_path):
    path = tmp_path / "data.gpkg"
    town.to_file(path, layer="sales")
    frame = geosgpl.read(path)
    fit(frame).to_file(path)
    with pytest.raises(SGPLError, match="overwrite"):
        fit(frame).to_file(path)
    fit(frame, method="ml").to_file(path, overwrite=True)
    assert layers_in(path) == {"sales", "observations", "estimates"}
    fit(frame).to_file(path, overwrite=True)
    assert gpd.read_file(path, layer="sales").equals(frame)
    with pytest.raises(SGPLError, match="read from"):
        fit(geosgpl.read(path, layer="observations"), "observed ~ fitted").to_file(
            path, overwrite=True
        )
    town.to_file(tmp_path / "a.shp")
    for source in (tmp_path / "a.shp", tmp_path):
        with pytest.raises(SGPLError, match="read from"):
            fit(geosgpl.read(source)).to_file(tmp_path / "a.shp", overwrite=True)


def test_bad_targets(town, tmp_path):
    (tmp_path / "notes.gpkg").write_text("mine")
    for name, message in (
        ("a.txt", "format"),
        ("no/a.gpkg", "folder"),
        ("notes.gpkg", "not a readable"),
    ):
        with pytest.raises(SGPLError, match=message):
            fit(town).to_file(tmp_path / name, overwrite=True)
    assert contents(tmp_path) == {"notes.gpkg": b"mine"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "parquet"])
def test_a_full_disk_leaves_the_old_files(town, tmp_path, suffix):
    import resource

    path = tmp_path / f"fit.{suffix}"
    larger = fit(geosgpl.simulate(20_000))
    fit(town).to_file(path)
    before = contents(tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (600_000, limits[1]))
    try:
        with pytest.raises(SGPLError, match="Nothing was changed"):
            larger.to_file(path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("suffix", "moves"), [("gpkg", 0), ("shp", 3), ("shp", 25)])
def test_an_interrupt_leaves_the_old_files(town, tmp_path, monkeypatch, suffix, moves):
    fit(town).to_file(tmp_path / f"fit.{suffix}")
    before = contents(tmp_path)
    replace = os.replace
    calls = iter(range(1000))

    def interrupted(*args):
        if next(calls) == moves:
            raise KeyboardInterrupt
        replace(*args)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit(town, seed=1).to_file(tmp_path / f"fit.{suffix}", overwrite=True)
    assert contents(tmp_path) == before


def test_format_1_keeps_its_names(town, tmp_path):
    """Programs read these. A later release may add to them, and must not take any away."""
    fit(town).to_file(tmp_path / "fit.gpkg")
    for layer, fields in {
        "pairs": "run cell index_a index_b resid_a resid_b distance_m",
        "cells": "cell n_points selected n_runs mean_resid",
        "observations": "label observed fitted resid",
        "estimates": "term estimate std_error statistic p_value conf_low conf_high df mc_error",
    }.items():
        assert set(fields.split()) <= set(
            pyogrio.read_info(tmp_path / "fit.gpkg", layer=layer)["fields"]
        )
    keys = (
        "format_version formula method options seed crs nobs dropped params bse pair_corr "
        "pair_corr_se marginal_var"
    )
    assert {
        *keys.split(),
        "estimates",
        "clusters",
        "details",
        "warnings",
        "notes",
        "versions",
    } <= set(fit(town).to_dict())


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "parquet"])
@pytest.mark.parametrize("name", ["fit!sales", "a;b?c=1", "50%20 #1 [x]", "~fit"])
def test_paths_are_literal(town, tmp_path, monkeypatch, suffix, name):
    monkeypatch.chdir(tmp_path)
    SAVE[suffix](town, f"sales.{suffix}")
    before = contents(tmp_path)
    result = fit(town, method="ml")
    written = result.to_file(f"{name}.{suffix}")
    assert tmp_path / f"{name}.{suffix}" in written
    assert contents(tmp_path).items() >= before.items()
    assert set(contents(tmp_path)) == {*before, *(file.name for file in written)}
    (tmp_path / name).mkdir()
    for overwrite in (False, True):
        result.to_file(f"{name}/{name}.{suffix}", overwrite=overwrite)
    back = geosgpl.read(
        f"{name}/{name}.{suffix}", layer="observations" if suffix == "gpkg" else None
    )
    assert_allclose(back.resid, result.resid, atol=1e-12)


def test_only_an_earlier_fit_is_overwritten(town, tmp_path):
    result = fit(town)

    def refused(name, message="no fit wrote"):
        before = contents(tmp_path)
        with pytest.raises(SGPLError, match=message):
            result.to_file(tmp_path / name, overwrite=True)
        assert contents(tmp_path) == before

    for layer in ("observations", "Cells", "estimates"):
        town.to_file(tmp_path / f"{layer}.gpkg", layer=layer)
        refused(f"{layer}.gpkg")
    for suffix in ("geojson", "shp", "parquet"):
        SAVE[suffix](town, tmp_path / f"mine.{suffix}")
        refused(f"mine.{suffix}")
        result.to_file(tmp_path / f"fit.{suffix}")
        SAVE[suffix](town, own := tmp_path / f"fit_cells.{suffix}")
        refused(f"fit.{suffix}")
        fit(town, method="ml").to_file(tmp_path / f"fit.{suffix}", overwrite=True)
        assert len(geosgpl.read(own)) == len(town)
    (tmp_path / "table.prj").write_text("of a CSV")
    refused("table.shp")
    result.to_file(tmp_path / "edited.gpkg")
    with closing(sqlite3.connect(tmp_path / "edited.gpkg")) as db:
        db.execute("ALTER TABLE cells ADD COLUMN my_notes TEXT")
    refused("edited.gpkg")
    for name, locked in (("a.gpkg", "a.gpkg"), ("a.shp", "a_cells.dbf")):
        result.to_file(tmp_path / name)
        (tmp_path / locked).chmod(0o444)
        refused(name, "read-only")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_disk_that_fills_at_any_point_gives_an_error_or_a_whole_file(tmp_path):
    import resource

    result = fit(geosgpl.simulate(3000), method="ml")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    size = result.to_file(tmp_path / "whole.gpkg")[0].stat().st_size
    for limit in range(size // 3, size, size // 25):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
        try:
            with pytest.raises(SGPLError, match="Nothing was changed"):
                result.to_file(tmp_path / "fit.gpkg")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(contents(tmp_path)) == ["whole.gpkg"]


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "parquet"])
@pytest.mark.parametrize("first", [617700169958293503, -8617700169958293503, 2**63 + 1])
def test_long_labels_are_written_whole(town, tmp_path, suffix, first):
    labels = [first + i for i in range(len(town))]
    fit(town.set_axis(labels), method="ml").to_file(tmp_path / f"fit.{suffix}")
    back = geosgpl.read(
        tmp_path / f"fit.{suffix}", layer="observations" if suffix == "gpkg" else None
    )
    assert list(map(int, back.label)) == labels


def test_values_that_a_shapefile_would_cut(town, tmp_path):
    for frame in (
        town.assign(y=town.y * 1e-14),
        town.set_axis([f"{'x' * 300}{i}" for i in town.index]),
    ):
        with pytest.raises(SGPLError, match="cannot hold"):
            fit(frame, method="ml").to_file(tmp_path / "fit.shp")
    assert not contents(tmp_path)


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", "parquet"])
def test_polygons_are_a_further_layer(town, tmp_path, ending):
    frame = tiles(town).to_crs(2285)
    result = fit(frame, method="ols")
    for overwrite in (False, True):
        result.to_file(tmp_path / f"fit.{ending}", overwrite=overwrite)
    if ending == "gpkg":
        back = gpd.read_file(tmp_path / "fit.gpkg", layer="features")
        assert set(gpd.read_file(tmp_path / "fit.gpkg", layer="observations").geom_type) == {
            "Point"
        }
    else:
        back = (gpd.read_parquet if ending == "parquet" else gpd.read_file)(
            tmp_path / f"fit_features.{ending}"
        )
    assert_allclose(back.to_crs(2285).area, frame.area, rtol=1e-6)
    assert_allclose(back.resid, result.resid, atol=1e-9)
    assert list(back.label) == list(frame.index)


def test_a_users_own_layer_of_features_is_kept(town, tmp_path):
    town[:5].to_file(tmp_path / "fit.gpkg", layer="features")
    with pytest.warns(geosgpl.SGPLWarning, match="features was left out"):
        fit(tiles(town), method="ols").to_file(tmp_path / "fit.gpkg", overwrite=True)
    assert len(gpd.read_file(tmp_path / "fit.gpkg", layer="features")) == 5
    assert layers_in(tmp_path / "fit.gpkg") == {"features", "observations", "estimates"}


@pytest.mark.parametrize("height", [None, 30.0])
def test_observations_are_the_frames_own_points_in_two_dimensions(town, tmp_path, height):
    flat = town.to_crs(2285)
    flat.loc[3, "x"] = np.nan
    fit(flat if height is None else flat.set_geometry(flat.force_3d(height))).to_file(
        tmp_path / "fit.gpkg"
    )
    written = gpd.read_file(tmp_path / "fit.gpkg", layer="observations")
    assert written.crs == flat.crs
    assert not written.has_z.any()
    moved = written.get_coordinates().to_numpy() - flat.drop(3).get_coordinates().to_numpy()
    assert np.abs(moved).max() < 1e-3

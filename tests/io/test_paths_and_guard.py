"""No writer replaces an input, and what Linux can show of paths on Windows."""

import io
import os
import sqlite3
from contextlib import closing
from pathlib import Path, PureWindowsPath

import geopandas as gpd
import pytest
from helpers import plain
from libpysal.graph import Graph

import geosgpl
from geosgpl import SGPLError
from geosgpl._cli import main
from geosgpl._io import paths


@pytest.fixture
def few(town, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return town[:150]


@pytest.mark.parametrize("export", [geosgpl.table, lambda fit: fit.compare(ml_limit=0)])
@pytest.mark.parametrize("target", ["sales.csv", "link.csv", "./sales.csv"])
def test_a_table_does_not_replace_the_data(few, export, target):
    plain(few).to_csv("sales.csv", index=False)
    os.link("sales.csv", "link.csv")
    before = Path("sales.csv").read_bytes()
    table = export(geosgpl.read("sales.csv").sgpl.fit("y ~ x", method="ols"))
    with pytest.raises(SGPLError, match="would replace the data that was read"):
        table.to_csv(target)
    assert Path("sales.csv").read_bytes() == before


def test_the_parts_of_a_shapefile_and_the_weights_are_inputs_too(few):
    few.to_file("sales.shp")
    Graph.build_knn(few.to_crs(32610), k=4).to_gal("w.gal")
    table = geosgpl.table(geosgpl.read("sales.shp").sgpl.fit("y ~ x", method="ml", w="w.gal"))
    for target in ("sales.dbf", "w.gal"):
        with pytest.raises(SGPLError, match="would replace the data that was read"):
            table.to_csv(target)
    buffer = io.StringIO()
    table.to_csv(buffer)
    for _ in range(2):
        table.to_csv("table.csv")
    assert Path("table.csv").read_text() == buffer.getvalue()


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (r"\\server\share\a b.gpkg", "file:////server/share/a%20b.gpkg"),
        (r"C:\maps\a#1?.gpkg", "file:///C:/maps/a%231%3F.gpkg"),
    ],
)
def test_the_uri_of_a_windows_path_has_no_host(path, uri):
    assert paths.sqlite_uri(PureWindowsPath(path)) == uri


def test_sqlite_opens_the_uri_of_a_share(tmp_path):
    """Linux takes a leading // as /, so a local file can stand for one on a share."""
    with closing(sqlite3.connect(tmp_path / "a b.db")) as db:
        db.execute("CREATE TABLE found (n)")
    uri = paths.sqlite_uri(PureWindowsPath(f"/{tmp_path}/a b.db"))
    with closing(sqlite3.connect(f"{uri}?mode=ro", uri=True)) as db:
        assert db.execute("SELECT name FROM sqlite_master").fetchall() == [("found",)]


@pytest.mark.parametrize(
    ("path", "ordinary"),
    [
        (r"\\server\share\maps\a.gpkg", True),
        (r"\\files.example\c$\a.gpkg", True),
        (r"C:\maps\a.gpkg", True),
        (r"\\server\sh!are\a.gpkg", False),
        (r"\\server\share\a!b.gpkg", False),
    ],
)
def test_a_path_on_a_share_goes_to_gdal_as_it_is(path, ordinary):
    assert paths.is_ordinary(PureWindowsPath(path)) == ordinary


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson"])
def test_an_odd_path_is_not_copied_where_links_are_forbidden(few, monkeypatch, ending):
    def forbidden(*_):
        raise PermissionError("A required privilege is not held by the client")

    Path("plain").mkdir()
    few.to_file(f"plain/a.{ending}")
    odd = Path("plain").rename("a!b;c").absolute() / f"a.{ending}"
    monkeypatch.setattr(Path, "symlink_to", forbidden)
    with paths.for_gdal(odd) as name:
        assert name.endswith(str(odd))
    assert geosgpl.read(odd).x.round(9).tolist() == few.x.round(9).tolist()


def test_files_are_not_staged_in_a_folder_that_windows_makes_private(few):
    with paths.staging_folder(Path.cwd()) as folder:
        assert folder.stat().st_mode & 0o777 != 0o700
        assert not folder.stat().st_mode & 0o066  # yet nobody else may list it or write in it
    few.sgpl.fit("y ~ x", method="ols").to_file("fit.gpkg")
    assert os.listdir() == ["fit.gpkg"]
    assert len(gpd.read_file("fit.gpkg", layer="observations")) == len(few)


def test_a_comparison_does_not_replace_its_own_weights(few):
    Graph.build_knn(few.to_crs(3857), k=3).to_gal("near.gal")
    before = Path("near.gal").read_bytes()
    comparison = few.sgpl.fit("y ~ x", method="ols").compare(w="near.gal", ml_limit=0)
    with pytest.raises(SGPLError, match="would replace the data"):
        comparison.to_csv("near.gal")
    assert Path("near.gal").read_bytes() == before


def test_the_command_says_that_its_output_is_its_input(few, capsys):
    few.to_file("sales.shp")
    flags = ["--method", "ols", "-o", "sales.shp", "--overwrite"]
    assert main(["fit", "sales.shp", "y ~ x", *flags]) == 2
    assert "would replace the data" in capsys.readouterr().err

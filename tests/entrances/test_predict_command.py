import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from helpers import plain
from numpy.testing import assert_allclose

import geosgpl
from geosgpl._cli import main

ADDED = ["fit", "se_fit", "ci_low", "ci_high"]


@pytest.fixture
def files(town, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train = town[:900]
    new = town[900:].drop(columns="y").reset_index(drop=True).to_crs(32610)
    new = new.set_geometry(new.buffer(20, 2)).assign(fid=7, name="=Zoë")
    train.to_file("train.gpkg")
    new.to_parquet("new.parquet")
    return train, new


def predict(*flags, new="new.parquet", train="train.gpkg", formula="y ~ x + z + g"):
    return main(["predict", train, formula, new, *flags])


@pytest.mark.parametrize("ending", ["gpkg", "geojson", "shp", "parquet", "csv"])
def test_the_new_file_comes_back_whole_with_its_predictions(files, capsys, ending):
    train, new = files
    assert predict("-o", f"out.{ending}") == 0
    printed = capsys.readouterr().out
    assert "Kriging" in printed
    assert "300 of 300 rows" in printed
    back = geosgpl.read(f"out.{ending}", crs=32610 if ending == "csv" else None)
    expected = train.sgpl.fit("y ~ x + z + g", method="kriging").predict(new, interval="prediction")
    assert_allclose(back[ADDED], expected, atol=1e-9)
    assert set(back) == {*new, *ADDED}
    assert back["name"][0] == ("'=Zoë" if ending == "csv" else "=Zoë")
    assert_allclose(back[["x", "z", "count", "fid"]], new[["x", "z", "count", "fid"]], atol=1e-12)
    assert back.to_crs(32610).normalize().geom_equals_exact(new.normalize(), 1e-6).all()
    assert predict("-o", f"out.{ending}") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert predict("-o", f"out.{ending}", "--overwrite", "--method", "ols") == 0


def test_the_flags_are_those_of_python(files):
    train, new = files
    flags = ["--runs", "5", "--spatial", "--interval", "confidence", "--alpha", "0.2"]
    assert predict("-o", "a.gpkg", *flags) == 0
    expected = train.sgpl.fit("y ~ x + z + g", runs=5).predict(
        new, spatial=True, interval="confidence", alpha=0.2
    )
    assert_allclose(gpd.read_file("a.gpkg")[ADDED], expected)
    assert predict("-o", "b.gpkg", "--model", "lag") == 0
    assert_allclose(
        gpd.read_file("b.gpkg")["fit"], train.sgpl.fit("y ~ x + z + g", model="lag").predict(new)
    )


@pytest.mark.filterwarnings("always::geosgpl.SGPLWarning")
def test_each_file_has_its_own_flags_for_reading(files, capsys):
    train, new = files
    names = {"lon": "e", "lat": "n"}
    plain(train).rename(columns=names).to_csv("train.csv", index=False)
    table = plain(train[:9]).rename(columns=names).assign(fit=1, x=[np.nan, *range(8)])
    table.to_csv("new.csv", index=False)
    flags = "--x", "e", "--y", "n", "--crs", "4326"
    assert predict("-o", "a.csv", *flags, train="train.csv", new="new.csv") == 0
    printed = capsys.readouterr()
    back = pd.read_csv("a.csv")
    assert "8 of 9 rows" in printed.out
    assert "'fit_'" in printed.err
    assert (back["fit"] == 1).all()
    assert back["fit_"].count() == 8
    table.drop(columns="y").to_csv("new.csv", index=False)
    assert predict("-o", "b.csv", new="new.csv") == 2
    assert "--new-x" in capsys.readouterr().err
    new_flags = [flag.replace("--", "--new-") for flag in flags]
    assert predict("-o", "b.csv", *new_flags, new="new.csv") == 0


def test_nothing_else_is_overwritten(files, tmp_path, capsys):
    files[1].to_file("mine.geojson")
    files[1].rename(columns={"name": "a_long_field_name"}).to_parquet("long.parquet")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for out, more, message in (
        ("train.gpkg", {}, "data that was read"),
        ("new.parquet", {}, "data that was read"),
        ("mine.geojson", {}, "other things than predictions"),
        ("out.txt", {}, "Cannot tell the format"),
        ("out.shp", {"new": "long.parquet"}, "a_long_field_name"),
        ("out.gpkg", {"formula": "x ~ y"}, "In predicting new.parquet"),
    ):
        assert predict("-o", out, "--overwrite", **more) == 2
        assert message in capsys.readouterr().err
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}


def test_columns_pass_through_unchanged(files, tmp_path):
    odd = {
        "parcel": ["12.10", "12.1", "12.100"],
        "note": ["NA", "", "a"],
        "fee": ["$1,200.50", "$3", ""],
        "n": ["1", "", "3"],
    }
    plain(files[0][:3]).assign(**odd).to_csv("new.csv", index=False)
    assert predict("-o", "a.csv", new="new.csv") == 0
    assert predict("-o", "a.parquet", new="new.csv") == 0
    assert pd.read_csv("a.csv", dtype=str, keep_default_na=False)[list(odd)].to_dict("list") == odd
    assert gpd.read_parquet("a.parquet")[["n", "x"]].dtypes.tolist() == ["Int64", float]
    sold = pd.array([True, None, False], "boolean")
    files[0][:3].assign(fid=[7, 17, 27], sold=sold).to_file("new.gpkg")
    assert predict("-o", "b.gpkg", new="new.gpkg") == 0
    assert predict("-o", "b.parquet", new="new.gpkg") == 0
    assert gpd.read_file("b.gpkg", fid_as_index=True).index.tolist() == [7, 17, 27]
    assert gpd.read_parquet("b.parquet").fid.tolist() == [7, 17, 27]
    assert gpd.read_parquet("b.parquet").sold.dtype == "boolean"
    assert predict("-o", "b.gpkg", "--overwrite", new="new.gpkg") == 0
    (tmp_path / "a.csv").write_text("mine," + (tmp_path / "a.csv").read_text())
    assert predict("-o", "a.csv", "--overwrite", new="new.csv") == 2
    (tmp_path / "r.csv").write_text(2 * plain(files[0][:2]).set_axis(["A17", "B22"]).to_csv())
    assert predict("-o", "c.csv", new="r.csv") == 0
    assert pd.read_csv("c.csv").unnamed_1.tolist() == ["A17", "B22"] * 2

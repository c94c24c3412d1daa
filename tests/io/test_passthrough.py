"""What `geosgpl predict` hands back, beyond the values of plain columns."""

import datetime as dt
import json
import sqlite3
import struct
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest
import shapely
from numpy.testing import assert_allclose

from geosgpl._cli import main

pytestmark = pytest.mark.filterwarnings("always::geosgpl.SGPLWarning")
EFFECTS = {"02100": 0.0, "12100": 10.0, "NA": 20.0, "12.10": 30.0, "12.1": 40.0}
MEASURED_POINT = struct.pack("<BI3d", 1, 2001, -71.0, 42.0, 5.0)
ARC = struct.pack("<BII6d", 1, 8, 3, -71.0, 42.0, -70.99, 42.01, -70.98, 42.0)


@pytest.fixture(autouse=True)
def training(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=60), "code": list(EFFECTS) * 12})
    rows["y"] = rows.x + rows.code.map(EFFECTS) + rng.normal(0, 0.01, 60)
    places = gpd.points_from_xy(rng.uniform(-71.3, -70.9, 60), rng.uniform(42.1, 42.5, 60))
    gpd.GeoDataFrame(rows, geometry=places, crs=4326).to_parquet("train.parquet")


def predict(new, out, *flags, formula="y ~ x"):
    quick = ["--method", "ols", "--cov-type", "model"]
    return main(["predict", "train.parquet", formula, new, "-o", out, *quick, *flags])


def two_points(**columns):
    places = gpd.points_from_xy([-71.1, -71.0], [42.2, 42.3])
    return gpd.GeoDataFrame({"x": [0.0, 0.0], **columns}, geometry=places, crs=4326)


def cells(name):
    return pd.read_csv(name, dtype=str, keep_default_na=False)


def save_workbook(name, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(name)


def save_wkb(name, wkb):
    table = pa.table({"x": [0.0], "shape": [wkb]})
    pyogrio.write_arrow(
        table, name, geometry_name="shape", geometry_type="Unknown", crs="EPSG:4326"
    )


def save_features(name, features):
    point = {"type": "Point", "coordinates": [-71.123456789012345, 42.0]}
    features = [{"type": "Feature", "geometry": point, **feature} for feature in features]
    Path(name).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return features


@pytest.mark.parametrize("formula", ["y ~ x + C(code)", "y ~ x | code"])
@pytest.mark.parametrize("codes", [["12100"], ["NA", "02100"], ["12.10", "12.1"], [" 12100 "]])
def test_text_has_the_levels_of_the_fit(formula, codes):
    pd.DataFrame({"x": 0, "code": codes, "lon": -71.1, "lat": 42.2}).to_csv("new.csv", index=False)
    assert predict("new.csv", "out.csv", formula=formula) == 0
    assert cells("out.csv").code.tolist() == codes
    expected = [EFFECTS[code.strip()] for code in codes]
    assert_allclose(pd.read_csv("out.csv").fit, expected, atol=0.05)


def test_a_stored_number_finds_the_label_that_spells_it():
    save_workbook(
        "new.xlsx", [["x", "code", "lon", "lat"], [0, 2100, -71, 42], [0, 12100, -71, 42]]
    )
    assert predict("new.xlsx", "out.csv", formula="y ~ x + C(code)") == 0
    assert_allclose(pd.read_csv("out.csv").fit, [0, 10], atol=0.05)
    assert cells("out.csv").code.tolist() == ["2100", "12100"]


@pytest.mark.parametrize("spelling", ["2100", "2100.0"])
def test_a_code_that_lost_its_zero_in_a_csv_file_finds_its_label(spelling):
    Path("new.csv").write_text(f"x,code,lon,lat\n0,{spelling},-71,42.2\n0,12100,-71,42.3\n")
    assert predict("new.csv", "out.csv", formula="y ~ x + C(code)") == 0
    assert_allclose(pd.read_csv("out.csv")["fit"], [0, 10], atol=0.05)
    assert cells("out.csv").code[0] == spelling


def test_other_programs_read_a_shapefiles_long_ids_exactly():
    ids = [1234567890123456789, 1234567890123456790]
    two_points(parcel=ids).to_parquet("new.parquet")
    assert predict("new.parquet", "out.shp") == 0
    assert [int(parcel) for parcel in gpd.read_file("out.shp").parcel] == ids


@pytest.mark.parametrize("ending", ["csv", "shp"])
def test_utf8_that_is_read_in_a_code_page_gets_a_warning(capsys, ending):
    Path("new.csv").write_text("x,town,lon,lat\n0,Zürich,-71,42.2\n", encoding="utf-8")
    two_points(town=["Zürich", "Genève"]).to_file("new.shp", encoding="utf-8")
    assert predict(f"new.{ending}", "out.parquet", "--new-encoding", "cp1252") == 0
    assert "--new-encoding utf8" in capsys.readouterr().err


@pytest.mark.parametrize("ending", ["csv", "shp"])
def test_a_new_file_in_utf8_does_not_inherit_a_code_page(ending):
    rows = gpd.read_parquet("train.parquet")
    new = two_points(town=["Zürich", "Genève"])
    for name, frame in {"train": rows, "new": new}.items():
        frame.to_file(f"{name}.shp", encoding="utf-8")
        places = {"lon": frame.geometry.x, "lat": frame.geometry.y}
        frame.drop(columns="geometry").assign(**places).to_csv(f"{name}.csv", index=False)
    flags = ["-o", "out.parquet", "--method", "ols", "--encoding", "cp1252"]
    assert main(["predict", f"train.{ending}", "y ~ x", f"new.{ending}", *flags]) == 0
    assert pd.read_parquet("out.parquet").town.tolist() == ["Zürich", "Genève"]


def test_accents_in_another_unicode_form_find_their_label():
    rows = gpd.read_parquet("train.parquet")
    rows.replace({"code": {"12100": "Caf\u00e9"}}).to_parquet("train.parquet")
    two_points(code=["Cafe\u0301", "02100"]).to_parquet("new.parquet")
    assert predict("new.parquet", "out.parquet", formula="y ~ x + code") == 0
    out = pd.read_parquet("out.parquet")
    assert_allclose(out["fit"], [10, 0], atol=0.05)
    assert out.code[0] == "Cafe\u0301"


@pytest.mark.parametrize("serials", [[45000, 45001], ["45000", "45001"]])
def test_a_spreadsheets_serial_numbers_are_not_taken_for_the_fits_dates(capsys, serials):
    days = pd.date_range("2023-01-01", periods=60).strftime("%Y-%m-%d")
    gpd.read_parquet("train.parquet").assign(sold=days).to_parquet("train.parquet")
    two_points(sold=serials).to_parquet("new.parquet")
    assert predict("new.parquet", "out.parquet", formula="y ~ x + center(sold)") == 2
    assert "'sold' held dates" in capsys.readouterr().err


def test_the_cell_that_is_no_number_is_named(capsys):
    two_points().assign(x=["1.5", "unknown"]).to_parquet("new.parquet")
    assert predict("new.parquet", "out.parquet") == 2
    assert "such as 'unknown'" in capsys.readouterr().err


def test_text_is_read_as_numbers_where_the_fit_had_numbers():
    two_points(x=["007", "1.5"], code="02100").to_file("new.gpkg")
    assert predict("new.gpkg", "out.gpkg", formula="y ~ x + C(code)") == 0
    back = gpd.read_file("out.gpkg")
    assert_allclose(back.fit, [7, 1.5], atol=0.05)
    assert back.x.tolist() == ["007", "1.5"]


def test_columns_that_the_formula_does_not_use_are_not_interpreted(capsys):
    Path("new.csv").write_text('x,lon,lat,odd,share,when\n0,-71,42,"1,234",5%,13/25/2020\n')
    assert predict("new.csv", "out.csv", "--new-dayfirst") == 0
    assert "share" not in capsys.readouterr().err
    assert cells("out.csv").iloc[0, 3:6].tolist() == ["1,234", "5%", "13/25/2020"]


def test_a_short_row_is_kept_and_a_note_is_named(capsys):
    Path("ids.csv").write_text("id,x,lon,lat\nA,1,-71,42\nB\nC,2,-71,42\n")
    assert predict("ids.csv", "a.csv") == 0
    assert cells("a.csv").id.tolist() == ["A", "B", "C"]
    Path("note.csv").write_text("x,lon,lat\n1,-71,42\n2,-71,42\nFrom the census\n")
    assert predict("note.csv", "b.csv") == 0
    assert "Line 4 has only text" in capsys.readouterr().err
    assert len(cells("b.csv")) == 2


def test_only_formulas_get_an_apostrophe_and_a_warning(capsys):
    two_points(signed=["-1.50", "-"], formula=["=1+1", "-A1"]).to_parquet("new.parquet")
    assert predict("new.parquet", "out.csv") == 0
    assert cells("out.csv").signed.tolist() == ["-1.50", "-"]
    assert cells("out.csv").formula.tolist() == ["'=1+1", "'-A1"]
    assert "In 'formula', text that a spreadsheet would run" in capsys.readouterr().err


def test_geojson_comes_back_with_its_ids_and_any_json():
    values = [{"deep": [1, None]}, "2020-07-01T12:00:00+02:00", 3]
    given = [{"id": f"n{i}", "properties": {"x": 1, "any": v}} for i, v in enumerate(values)]
    features = save_features("new.geojson", given)
    assert predict("new.geojson", "out.geojson") == 0
    back = json.loads(Path("out.geojson").read_text())["features"]
    assert [feature["id"] for feature in back] == ["n0", "n1", "n2"]
    assert [feature["properties"]["any"] for feature in back] == values
    assert back[0]["geometry"] == features[0]["geometry"]
    assert predict("new.geojson", "out.geojson", "--overwrite") == 0
    assert predict("new.geojson", "out.csv") == 0
    assert cells("out.csv").id.tolist() == ["n0", "n1", "n2"]


def test_a_feature_that_cannot_be_read_is_not_dropped(capsys):
    save_features("new.geojson", [{"properties": {"x": 1}}, {"type": "?", "properties": {"x": 2}}])
    assert predict("new.geojson", "out.csv") == 2
    assert "Only 1 of the 2 features" in capsys.readouterr().err


def test_further_geometries_are_kept():
    new = two_points()
    new["outline"] = new.geometry.to_crs(26986).buffer(5)
    new.set_axis(["a", "b"]).to_parquet("new.parquet")
    assert predict("new.parquet", "out.parquet") == 0
    back = gpd.read_parquet("out.parquet")
    assert back.outline.crs == new.outline.crs
    assert back.outline.to_wkb().tolist() == new.outline.to_wkb().tolist()
    assert back.index.tolist() == ["a", "b"]
    assert predict("new.parquet", "out.gpkg") == 0
    layer = gpd.read_file("out.gpkg")
    assert shapely.equals_exact(shapely.from_wkt(layer.outline), new.outline, 1e-9).all()
    assert layer["index"].tolist() == ["a", "b"]


@pytest.mark.parametrize(("wkb", "lost"), [(MEASURED_POINT, "M values"), (ARC, "curves")])
@pytest.mark.filterwarnings("ignore:Measured")
def test_measures_and_curves_are_kept_or_refused(capsys, wkb, lost):
    save_wkb("new.gpkg", wkb)
    assert predict("new.gpkg", "out.gpkg") == 0
    assert pyogrio.read_arrow("out.gpkg")[1]["geom"].to_pylist() == [wkb]
    assert predict("new.gpkg", "out.geojson") == 2
    assert f"'geometry' unchanged: it has {lost}" in capsys.readouterr().err


def test_geoarrow_points_with_m_pass_into_parquet(capsys):
    column = {"encoding": "point", "geometry_types": []}
    geo = {"version": "1.1.0", "primary_column": "at", "columns": {"at": column}}
    new = pa.table({"x": [1.0], "at": [{"x": -71.0, "y": 42.0, "m": 5.0}]})
    pq.write_table(new.replace_schema_metadata({"geo": json.dumps(geo)}), "new.parquet")
    assert predict("new.parquet", "out.parquet") == 0
    assert pq.read_table("out.parquet")["at"] == new["at"]
    assert predict("new.parquet", "out.gpkg") == 2
    assert "M values" in capsys.readouterr().err


def test_a_geopackage_gets_the_types_beside_a_null():
    more = {"n": [1, None], "flag": [True, None], "day": [dt.date(2020, 1, 2), None]}
    pq.write_table(pa.table({"x": [1, 2], "lon": [-71, -71], "lat": [42, 42], **more}), "a.parquet")
    assert predict("a.parquet", "out.gpkg") == 0
    with closing(sqlite3.connect("out.gpkg")) as db:
        declared = dict(db.execute("SELECT name, type FROM pragma_table_info('predictions')"))
    assert [declared[name] for name in more] == ["INTEGER", "BOOLEAN", "DATE"]


def test_a_column_of_wkt_stays_as_it_was_written():
    Path("new.csv").write_text("x,geometry\n1,SRID=4326;POINT(-71 42)\n")
    assert predict("new.csv", "out.csv") == 0
    assert cells("out.csv").geometry.tolist() == ["SRID=4326;POINT(-71 42)"]
    Path("named.csv").write_text("x,wkt\n1,SRID=4326;POINT(-71 42)\n")
    assert predict("named.csv", "out.gpkg") == 0
    assert gpd.read_file("out.gpkg").wkt.tolist() == ["SRID=4326;POINT(-71 42)"]


def test_a_folder_of_parquet_files_keeps_its_keys():
    for year in (2020, 2021):
        Path(f"new/year={year}").mkdir(parents=True)
        two_points(n=pd.array([2**60, None], "Int64")).to_parquet(f"new/year={year}/a.parquet")
    assert predict("new", "out.csv") == 0
    assert cells("out.csv").year.tolist() == ["2020", "2020", "2021", "2021"]
    assert cells("out.csv").n.tolist() == [str(2**60), ""] * 2


@pytest.mark.parametrize("ending", ["tab", "mif", "shp"])
@pytest.mark.parametrize("name", ["town", "näme"])
def test_a_layer_in_a_code_page(capsys, ending, name):
    new = two_points(**{name: ["Zürich", "Genève"]})
    pyogrio.write_dataframe(new, f"new.{ending}", encoding="cp1252")
    Path("new.cpg").unlink(missing_ok=True)
    assert predict(f"new.{ending}", "out.csv") == 0
    assert cells("out.csv")[name].tolist() == ["Zürich", "Genève"]
    assert "cp1252 was used" in capsys.readouterr().err


def test_a_refusal_leaves_the_earlier_output_whole(tmp_path, capsys):
    two_points(note=["a", "b"]).to_parquet("new.parquet")
    assert predict("new.parquet", "out.shp") == 0
    two_points(note=["a", " b"]).to_parquet("new.parquet")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert predict("new.parquet", "out.shp", "--overwrite") == 2
    assert "'note' unchanged: in row 2, ' b' would become 'b'" in capsys.readouterr().err
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_names_that_differ_only_in_case_are_refused_by_a_geopackage(capsys):
    two_points(Name=1, name=2).to_parquet("new.parquet")
    assert predict("new.parquet", "out.gpkg") == 2
    assert "'Name'" in capsys.readouterr().err

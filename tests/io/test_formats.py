"""Every format that `read` takes, with the faults that real files have."""

import bz2
import gzip
import json
import lzma
import os
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
import xlwt
from helpers import SAVE, assert_same, fit, plain, warnings_of
from numpy.testing import assert_allclose

from geosgpl import SGPLError, SGPLWarning, read

FORMULA = "y ~ x + g"
ODD_NAMES = [
    "new!sales",
    "a;b",
    "what?x=1",
    "50%20",
    "#1 [old] {x}",
    "~$lock",
    "back\\slash",
    "né 東京",
    "year=1",
]


def same_fit(path, frame, formula=FORMULA, **options):
    assert_same(fit(read(path, **options), formula, "blocks"), fit(frame, formula, "blocks"), 1e-6)


@pytest.mark.parametrize("ending", SAVE)
def test_paths_are_literal(town, tmp_path, monkeypatch, ending):
    frame = town[["x", "y", "geometry"]][:30]
    monkeypatch.chdir(tmp_path)
    SAVE[ending](frame[:5], f"sales.{ending}")
    for name in ODD_NAMES:
        os.mkdir("clean")
        SAVE[ending](frame, f"clean/a.{ending}")
        for part in os.listdir("clean"):
            os.rename(f"clean/{part}", f"clean/{name}{part[1:]}")
        os.rename("clean", name)
        assert_allclose(read(f"{name}/{name}.{ending}").y, frame.y)


@pytest.mark.parametrize("ending", SAVE)
def test_blank_text_and_null_are_missing(town, tmp_path, ending):
    frame = town[["x", "y", "g", "geometry"]].astype({"x": str})
    frame.loc[:2, "g"] = ["", "  ", "<Null>"]
    frame.loc[3:4, "x"] = "<Null>"
    SAVE[ending](frame, tmp_path / f"a.{ending}")
    same_fit(tmp_path / f"a.{ending}", town[5:])


@pytest.mark.parametrize("ending", ["csv", "gpkg", "shp", "geojson", "fgb", "parquet", "feather"])
@pytest.mark.parametrize("base", [617700169958293503, 8617700169958293503])
def test_long_integers_beside_a_gap(town, tmp_path, ending, base):
    town["code"] = pd.array([None, *(base + town["count"][1:])], dtype="Int64")
    path = tmp_path / f"a.{ending}"
    if ending == "parquet":  # without pandas' own record of the type
        pq.write_table(pa.Table.from_pandas(plain(town)).replace_schema_metadata(), path)
    else:
        SAVE[ending](town, path)
    assert_same(
        fit(read(path), "y ~ C(code)", "blocks"), fit(town[1:], "y ~ C(count)", "blocks"), 1e-6
    )


@pytest.mark.parametrize("packing", ["gz", "bz2", "xz", "zip"])
@pytest.mark.parametrize("ending", ["csv", "geojson", "gpkg", "xlsx"])
def test_compressed(town, tmp_path, ending, packing):
    SAVE[ending](town, tmp_path / f"a.{ending}")
    raw = (tmp_path / f"a.{ending}").read_bytes()
    path = tmp_path / f"b.{ending}.{packing}"
    if packing == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(f"folder/a.{ending}", raw)
            archive.writestr("README.txt", "About these sales")
    else:
        path.write_bytes(
            {"gz": gzip, "bz2": bz2, "xz": lzma}[packing].compress(
                raw, **({"preset": 1} if packing == "xz" else {"compresslevel": 1})
            )
        )
    same_fit(path, town)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(SGPLError, match="cannot be read"):
        read(path)


def test_a_prj_beside_a_table(town, tmp_path):
    feet = town.to_crs(2285)
    table = pd.DataFrame(town[["x", "y", "g"]])
    (tmp_path / "a.prj").write_text(feet.crs.to_wkt("WKT1_ESRI"))
    for positions in (
        {"WKT": feet.geometry.to_wkt()},
        {"easting": feet.geometry.x, "northing": feet.geometry.y},
        {"lon": town.geometry.x, "lat": town.geometry.y},  # the .prj is then that of a Shapefile
    ):
        table.assign(**positions).to_csv(tmp_path / "a.csv", index=False)
        same_fit(tmp_path / "a.csv", town)
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            for name in ("a.csv", "a.prj"):
                archive.write(tmp_path / name, name)
        same_fit(tmp_path / "a.zip", town)


@pytest.mark.parametrize("prefix", ["", "\\x"])
def test_hexadecimal_ewkb(town, tmp_path, prefix):
    shapes = shapely.set_srid(town.to_crs(2285).geometry.to_numpy(), 2285)
    table = pd.DataFrame(town[["x", "y", "g"]])
    table.assign(geom=prefix + shapely.to_wkb(shapes, hex=True, include_srid=True)).to_csv(
        tmp_path / "a.csv"
    )
    same_fit(tmp_path / "a.csv", town)
    shapes[5] = shapely.set_srid(shapes[5], 4326)
    table.assign(geom=shapely.to_wkb(shapes, hex=True, include_srid=True)).to_csv(
        tmp_path / "a.csv"
    )
    with pytest.raises(SGPLError, match="several CRSs"):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("start", ["", "SRID=4326;"])
def test_a_table_of_wkt_alone(tmp_path, quote, start):
    shapes = ["POLYGON ((0 0, 1 0, 1 1, 0 0))", "POINT (1 2)", "LINESTRING (1 2, 3 4)"]
    for rows in (shapes, shapes[1:2] * 3):
        (tmp_path / "a.csv").write_text(
            "WKT\n" + "".join(f"{quote}{start}{row}{quote}\n" for row in rows)
        )
        assert read(tmp_path / "a.csv", crs=4326).geometry.to_wkt().tolist() == rows


def test_curves_get_a_message(tmp_path):
    (tmp_path / "a.csv").write_text(
        'v,WKT\n1,POINT (1 2)\n2,"CURVEPOLYGON (CIRCULARSTRING (0 0, 2 0, 0 0))"\n'
    )
    with pytest.raises(SGPLError, match="curved.*CONVERT_TO_LINEAR"):
        read(tmp_path / "a.csv", crs=4326)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("lat, lon", "{lat}, {lon}"),
        ("LngLat", "{lon} {lat}"),
        ("Location", "({lat}, {lon})"),
        ("coords", "{lon},{lat}"),
    ],
)
def test_one_column_of_both_coordinates(town, tmp_path, name, form):
    table = pd.DataFrame(town[["g"]]).assign(u=town.x, v=town.y)
    table[name] = [form.format(lon=p.x, lat=p.y) for p in town.geometry]
    table.to_csv(tmp_path / "a.csv", index=False)
    frame, said = warnings_of(lambda: read(tmp_path / "a.csv"))
    assert frame.geometry.geom_equals_exact(town.geometry, 1e-12).all()
    assert not said


def test_an_order_of_coordinates_that_is_only_assumed_is_said(tmp_path):
    (tmp_path / "a.csv").write_text('v,location\n1,"46.5, 11.25"\n2,\n')
    with pytest.warns(SGPLWarning, match="latitude first"):
        assert read(tmp_path / "a.csv").geometry.tolist() == [shapely.Point(11.25, 46.5), None]


def test_xls(town, tmp_path):
    book = xlwt.Workbook()
    table = plain(town)
    sheet = book.add_sheet("sales")
    for i, row in enumerate([list(table), *table.to_numpy().tolist()]):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    book.save(tmp_path / "a.xls")
    same_fit(tmp_path / "a.xls", town)
    table.to_csv(tmp_path / "a.xls", sep="\t")
    same_fit(tmp_path / "a.xls", town)


def test_statas_value_labels(town, tmp_path):
    table = plain(town).assign(g=town.g.astype("category"))
    table.to_stata(tmp_path / "a.dta", value_labels={"count": {4: "four or more"}})
    same_fit(tmp_path / "a.dta", town, "y ~ g + count")


def test_geoarrow(town, tmp_path):
    from pyarrow import feather

    feet = town.to_crs(2285)
    for encoding in ("WKB", "geoarrow"):
        feather.write_feather(
            pa.table(feet.to_arrow(geometry_encoding=encoding)), tmp_path / "a.arrow"
        )
        feet.to_parquet(tmp_path / "a.parquet", geometry_encoding=encoding)
        for name in ("a.arrow", "a.parquet"):
            same_fit(tmp_path / name, town)


class Wkb(pa.ExtensionType):
    """What makes pyarrow write Parquet's own GEOMETRY type."""

    def __init__(self, details):
        self.details = details
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return self.details

    @classmethod
    def __arrow_ext_deserialize__(cls, storage, details):
        return cls(details)


@pytest.mark.parametrize("code", [4326, 2285])
def test_parquets_own_geometry_type(town, tmp_path, code):
    frame = town.to_crs(code)
    kind = Wkb(json.dumps({"crs": frame.crs.to_json_dict()}).encode())
    table = pa.table(pd.DataFrame(town[["x", "y", "g"]]))
    table = table.append_column(
        "shape", kind.wrap_array(pa.array(frame.geometry.to_wkb(), pa.binary()))
    )
    # Before version 21, only Arrow's own schema can say that a column is geometry.
    native = int(pa.__version__.split(".")[0]) >= 21
    pq.write_table(table, tmp_path / "a.parquet", store_schema=not native)
    assert ("Geometry" in str(pq.ParquetFile(tmp_path / "a.parquet").schema)) == native
    same_fit(tmp_path / "a.parquet", town)
    same_fit(tmp_path, town)


@pytest.mark.parametrize(
    ("encoding", "words"), [("utf-8", ["Köln", "東京", "Łódź"]), ("cp1252", ["Köln", "São", "x"])]
)
def test_a_shapefile_with_no_cpg(town, tmp_path, encoding, words):
    frame = town.assign(straße=town.g.map(dict(zip("abc", words))))
    frame.to_file(tmp_path / "a.shp", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    back, said = warnings_of(lambda: read(tmp_path / "a.shp", "y ~ straße"))
    assert back["straße"].tolist() == frame["straße"].tolist()
    assert bool(said) == (encoding != "utf-8")


def test_features_that_gdal_passes_over_are_counted(town, tmp_path):
    collection = json.loads(town.to_json())
    collection["features"][3]["type"] = "Featur"
    collection["features"][9] = None
    (tmp_path / "a.geojson").write_text(json.dumps(collection))
    with pytest.warns(SGPLWarning, match="2 of the 1,200 features"):
        frame = read(tmp_path / "a.geojson")
    assert fit(frame).to_dict()["dropped"] == {"features that cannot be read": 2}
    with pytest.raises(SGPLError, match="2 of 1,200"):
        fit(frame, missing="raise")
    town.to_file(tmp_path / "a.shp")
    raw = bytearray((tmp_path / "a.dbf").read_bytes())
    raw[int.from_bytes(raw[8:10], "little")] = ord("*")
    (tmp_path / "a.dbf").write_bytes(raw)
    with pytest.warns(SGPLWarning, match="1 of the 1,200 features"):
        assert len(read(tmp_path / "a.shp")) == 1199


def hive(frame, folder, key, spell):
    for value, part in frame.groupby(key, dropna=False):
        (folder / f"{key}={spell(value)}").mkdir(parents=True)
        part.drop(columns=key).to_parquet(folder / f"{key}={spell(value)}" / "0.parquet")


@pytest.mark.parametrize(
    ("values", "spell", "term"),
    [
        ([3, 7, 12, 12], "{:02d}".format, "I((key == 3) | (key == 12))"),
        ([1, 2.5, 3, 4], "{:g}".format, "key"),
        (
            ["1", "2", "x", "y z"],
            lambda v: v.replace(" ", "%20"),
            "I((key == '1') | (key == 'y z'))",
        ),
        (["01234", "98103", "1234", "1234"], str, "C(key)"),
        ([True, False, True, False], lambda v: str(v).lower(), "I(~key)"),
        ([1, 2, 3, np.nan], lambda v: "__HIVE_DEFAULT_PARTITION__" if v != v else int(v), "C(key)"),
    ],
)
def test_a_partition_key_has_one_type(town, tmp_path, values, spell, term):
    town["key"] = pd.Series(values)[town["count"] - 1].to_numpy()
    hive(town.to_crs(2285), tmp_path / "odd [1]!", "key", spell)
    same_fit(tmp_path / "odd [1]!", town, f"y ~ x + {term}")
    same_fit(tmp_path / "odd [1]!" / "*" / "*.parquet", town, f"y ~ x + {term}")


def test_every_file_of_a_folder_is_checked(town, tmp_path):
    town[600:].to_parquet(tmp_path / "1.parquet")
    first = town[:600]
    for odd, options, message in (
        (first.to_crs(2285), {}, "another CRS"),
        (first.to_crs(2285), {"crs": 4326}, "another CRS"),
        (first.set_crs(None, allow_override=True), {}, "names no CRS"),
        (first.set_crs(None, allow_override=True), {"crs": 2285}, "names no CRS"),
        (first.astype({"x": str}), {}, "'x' holds text.*0.parquet but numbers"),
    ):
        odd.to_parquet(tmp_path / "0.parquet")
        with pytest.raises(SGPLError, match=message):
            read(tmp_path, **options)
    gpd.GeoDataFrame(
        first.to_wkb().drop(columns="geometry"), geometry=list(first.geometry)
    ).to_parquet(tmp_path / "0.parquet")
    same_fit(tmp_path, town, crs=4326)


def test_a_folder_with_links_and_a_file_of_another_kind(town, tmp_path):
    for name, part in (("data", town[:500]), ("elsewhere", town[500:])):
        (tmp_path / name).mkdir()
        part.to_parquet(tmp_path / name / "part.parquet")
    (tmp_path / "data" / "more").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "data" / "loop").symlink_to(tmp_path / "data")
    same_fit(tmp_path / "data", town)
    with pytest.raises(SGPLError, match="another folder"):
        fit(read(tmp_path / "data")).to_file(tmp_path / "data" / "fit.parquet")
    fit(town).to_file(tmp_path / "data" / "fit.parquet")
    with pytest.raises(SGPLError, match="fit.parquet lacks"):
        read(tmp_path / "data", FORMULA)

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geosgpl import SGPLError, SGPLWarning, read

CLEAN = pd.DataFrame(
    {
        "price": [1250000.5, 980.25, np.nan, 43000.0],
        "área": [1200, 950, 23000, 7],
        "town": ["Köln", "São Paulo, SP", "None", "Köln"],
        "lon": [-122.125, -122.2571, -122.3, -122.45],
        "lat": [47.5112, 47.721, 47.7379, 47.52],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
GERMAN = """price;área;town;lon;lat
1.250.000,50;1.200;Köln;-122,125;47,5112
980,25;950;São Paulo, SP;-122,2571;47,721
;23.000;None;-122,3;47,7379
43.000;7;Köln;-122,45;47,52
"""
TABLES = {
    "plain": TEXT.encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "code page": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "one line in a code page": TEXT.encode().replace("Köln".encode(), "Köln".encode("cp1252"), 1),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "decimal commas": GERMAN.encode(),
    "excel's hint": ("sep=;\n" + GERMAN).encode(),
    "spaces in numbers": GERMAN.replace(".", "\u00a0").encode(),
    "thousands": TEXT.replace("1250000.5", '"1,250,000.5"').replace("1200", '"1,200"').encode(),
    "padded": TEXT.replace("price,área", " price , área ").replace("Köln", " Köln ").encode(),
    "title": ("Sales, 2015\n\n" + TEXT).encode(),
    "padded title": ("Sales;;;;\n;;;;\n" + GERMAN).encode(),
    "empty rows": TEXT.replace("\n", "\n\n,,,,\n").encode(),
    "footer": (TEXT + "\nSource: the county\n").encode(),
    "trailing separators": TEXT.replace("\n", ",\n").encode(),
    "n/a": TEXT.replace("\n,", "\nN/A,").encode(),
    "<Null>": TEXT.replace("\n,", "\n<Null>,").encode(),
    "dollars": TEXT.replace("1250000.5", '"$1,250,000.50"').replace("980.25", "$ 980.25").encode(),
    "euros": GERMAN.replace("50;", "50\u00a0€;", 1).replace("980,25", "980,25 €").encode(),
    "spaces before quotes": TEXT.replace(',"', ', "').encode(),
    "separators after the rows only": TEXT.replace("\n", ",\n").replace("lat,", "lat").encode(),
    "joined files": "\n".join(TEXT.split("\n")[i] for i in (0, 1, 2, 0, 3, 4)).encode(),
    "gzip": gzip.compress(TEXT.encode()),
}


def check(gdf):
    assert_allclose(gdf[["price", "área"]].astype(float), CLEAN[["price", "área"]])
    assert list(gdf["town"]) == list(CLEAN["town"])
    assert_allclose(gdf.to_crs(4326).get_coordinates(), CLEAN[["lon", "lat"]], atol=1e-8)


@pytest.fixture
def clean(tmp_path):
    return write(tmp_path, TEXT)


def write(folder, content, name="a.csv", **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read(folder / name, **options)


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_people_save_them(tmp_path, name):
    check(write(tmp_path, TABLES[name]))


def test_a_guessed_code_page_is_said_and_can_be_set(tmp_path):
    russian = (
        TEXT.replace("área", "площадь")
        .replace("Köln", "Нижний Новгород")
        .replace("São", "Сан")
        .encode("cp1251")
    )
    with pytest.warns(SGPLWarning, match="encoding="):
        write(tmp_path, russian)
    assert write(tmp_path, russian, encoding="cp1251").town[0] == "Нижний Новгород"


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "fgb", "parquet", "zip"])
def test_gis_formats_and_only_the_needed_columns(tmp_path, clean, suffix):
    path = tmp_path / f"b.{suffix}"
    clean = clean.to_crs(2285)
    if suffix == "parquet":
        clean.to_parquet(path)
    elif suffix == "zip":
        clean.to_file(tmp_path / "inner.shp")
        with zipfile.ZipFile(path, "w") as archive:
            for part in tmp_path.glob("inner.*"):
                archive.write(part, f"folder/{part.name}")
    else:
        clean.to_file(path, **({"SPATIAL_INDEX": "NO"} if suffix == "fgb" else {}))
    check(read(path))
    assert set(read(path, "np.log(price) ~ C(town)")) == {"price", "town", "geometry"}


def test_plain_parquet_and_workbooks(tmp_path):
    CLEAN.to_parquet(tmp_path / "a.parquet")
    check(read(tmp_path / "a.parquet"))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame([["Sales"]]).to_excel(book, sheet_name="sales", header=False, index=False)
        CLEAN.to_excel(book, sheet_name="sales", startrow=2, index=False, na_rep="N/A")
        pd.DataFrame([["#DIV/0!", "notes"]]).to_excel(book, sheet_name="read me")
    check(read(tmp_path / "a.xlsx"))
    assert set(read(tmp_path / "a.xlsx", "price ~ 1")) == {"price", "lon", "lat", "geometry"}


def test_several_layers_are_listed(tmp_path, clean):
    for name in ("sales", "roads"):
        clean.to_file(tmp_path / "a.gpkg", layer=name)
    with pytest.raises(SGPLError, match="'sales', 'roads'.*layer="):
        read(tmp_path / "a.gpkg")
    check(read(tmp_path / "a.gpkg", layer="sales"))


def test_positions(tmp_path, clean):
    check(write(tmp_path, TEXT.replace("lon,lat", "LONGITUDE,Latitude")))
    check(write(tmp_path, TEXT.replace("lon,lat", "e,n"), x="e", y="n", crs=4326))
    feet = clean.to_crs(2285)
    table = CLEAN.drop(columns=["lon", "lat"])
    for text, message in (
        (table.assign(WKT=feet.geometry.to_wkt()).to_csv(index=False), "crs="),
        (table.assign(X=feet.geometry.x, Y=feet.geometry.y).to_csv(index=False), "crs="),
        (
            table.assign(long=feet.geometry.x, lat=feet.geometry.y).to_csv(index=False),
            "metres.*crs=",
        ),
    ):
        with pytest.raises(SGPLError, match=message):
            write(tmp_path, text)
        check(write(tmp_path, text, crs="EPSG:2285"))
    check(
        write(
            tmp_path, table.assign(geom="SRID=2285;" + feet.geometry.to_wkt()).to_csv(index=False)
        )
    )


def test_an_ambiguous_number_names_the_option(tmp_path):
    text = "price;lon;lat\n1,234;10;45\n2,500;11;46\n"
    with pytest.raises(SGPLError, match="'1,234'.*decimal="):
        write(tmp_path, text)
    assert list(write(tmp_path, text, decimal=",").price) == [1.234, 2.5]
    assert list(write(tmp_path, text, thousands=",").price) == [1234, 2500]


def test_codes_keep_their_zeros(tmp_path):
    assert list(write(tmp_path, "zip,lon,lat\n01234,1,2\n1234,1,2\n").zip) == ["01234", "1234"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "empty"),
        ("a.csv", "a,b\n1,2\n", "x= and y="),
        ("a.csv", TEXT + "1,200,3,Bonn,10.5,45.5\n", "Line 6 has 6 fields"),
        ("a.csv", TEXT.replace("47.721", "47°43'N"), "47°43'N"),
        ("a.csv", TEXT.replace("área", "price"), "More than one column"),
        ("a.csv", TEXT.replace("área", "longitude"), "Several columns"),
        ("a.csv", TEXT + '1,2,"Bonn,3,4\n' + "1,2,Bonn,3,4\n" * 3, "quotation mark"),
        *[
            (f"a.{suffix}", "not what it says", f"a.{suffix}")
            for suffix in ("gpkg", "parquet", "xlsx", "zip", "shp")
        ],
    ],
)
def test_refused(tmp_path, name, content, message):
    with pytest.raises(SGPLError, match=message):
        write(tmp_path, content, name)


def test_the_decimal_mark_is_judged_on_every_column(tmp_path):
    geocoded = "lon;lat;area;baths\n-122.1093;47.4362;2.790;2,75\n-122.2;47.5;950;1\n"
    assert list(write(tmp_path, geocoded, formula="area ~ 1")["area"]) == [2790, 950]
    with pytest.raises(SGPLError, match="decimal="):
        write(tmp_path, geocoded.replace("2,75", "2"))


@pytest.mark.parametrize("sep", [";", "\t"])
def test_decimal_commas_are_not_taken_for_separators(tmp_path, sep):
    table = CLEAN[["lon", "lat", "área"]].assign(**{"2019": 1})
    assert_allclose(
        write(tmp_path, "Sales\n" + table.to_csv(sep=sep, decimal=",", index=False))[list(table)],
        table,
    )


def test_quoted_lines(tmp_path):
    assert len(write(tmp_path, 'lon,lat,p,note\n1,2,3,"a\nb, c, d, e, f, g"\n1,2,3,x\n')) == 2
    with pytest.raises(SGPLError, match="quotation mark in line 2"):
        write(tmp_path, 'lon,lat,d,p\n1,2,"6 in,3\n1,2,x,4\n1,2,8",5\n1,2,y,6\n')


def test_other_containers(tmp_path):
    CLEAN.set_index(["lat", "lon", "price"]).to_parquet(tmp_path / "a.parquet")
    check(read(tmp_path / "a.parquet"))
    CLEAN.to_csv(tmp_path / "a.csv.zip", index=False)
    check(read(tmp_path / "a.csv.zip"))
    CLEAN.assign(rooms=[1.5, 2, "3+", "#N/A"]).to_excel(tmp_path / "a.xlsx", index=False)
    assert list(read(tmp_path / "a.xlsx").rooms.fillna("")) == ["1.5", "2", "3+", ""]


def test_signs_on_numbers(tmp_path):
    text = (
        "lon,lat,debt,share,mixed\n"
        "1,2,($5.50),12%,$1\n"
        "1,2,-$3,-0.5 %,€2\n"
        "1,2,$-2,,$3\n"
        "1,2, $ - ,100%,$4\n"
    )
    with pytest.warns(SGPLWarning, match="'share' were read as fractions"):
        frame = write(tmp_path, text)
    assert_allclose(frame[["debt", "share"]].T, [[-5.5, -3, -2, 0], [0.12, -0.005, np.nan, 1]])
    assert frame.mixed.tolist() == ["$1", "€2", "$3", "$4"]


@pytest.mark.parametrize("at", [0, 2, 5])
@pytest.mark.parametrize("commas", range(7))
def test_an_address_of_two_lines_is_no_stray_quote(tmp_path, at, commas):
    table = CLEAN.copy()
    table.insert(at, "address", "12 Mill Lane\r\nFlat 2" + ", rear" * commas)
    frame = write(tmp_path, table.to_csv(index=False))
    check(frame)
    assert frame.address[0] == table.address[0].replace("\r", "")


def test_faults_far_below_the_head_are_found_with_their_line(tmp_path):
    rows = ["lon,lat,note,p", *(f"1.5,2.5,x,{i}" for i in range(3000))]
    for fault, message in (
        ("1,2,x,3,4", "Line 2001 has 5 fields"),
        ('1,2,"x,3', "quotation mark in line 2001"),
    ):
        with pytest.raises(SGPLError, match=message):
            write(tmp_path, "\n".join([*rows[:2000], fault, *rows[2000:]]), formula="p ~ 1")
    with pytest.warns(SGPLWarning, match="Line 3002 has fewer"):
        assert len(write(tmp_path, "\n".join([*rows, "1.5"]))) == 3001


@pytest.mark.parametrize("usual", ["12", "0.25", "1.234"])
@pytest.mark.parametrize(
    "odd",
    [
        "",
        "7",
        "-0",
        "+3",
        "007",
        "0x1F",
        "1e3",
        "2.5",
        "1,5",
        " 4",
        "nan",
        "-nan",
        "inf",
        "NA",
        "None",
        "1e999",
        "9" * 17,
        "9" * 19,
    ],
)
def test_the_quick_cast_of_numbers_equals_the_careful_one(tmp_path, monkeypatch, usual, odd):
    (tmp_path / "a.csv").write_text(
        "lon,lat,v\n" + f"1.5,2.5,{usual}\n" * 300 + f'1.5,2.5,"{odd}"\n'
    )
    quick = read(tmp_path / "a.csv")
    monkeypatch.setattr("geosgpl._io.numbers._as_programs_write", lambda text: (None, set()))
    pd.testing.assert_series_equal(quick.v, read(tmp_path / "a.csv").v, check_exact=True)


@pytest.mark.parametrize("ending", ["", "A note under the table\n"])
@pytest.mark.slow
def test_a_file_large_enough_for_threads(tmp_path, ending):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((200_000, 3)), columns=["lon", "lat", "v"]).assign(
        text="a, " * 15 + "\nand b"
    )
    (tmp_path / "a.csv").write_text(table.to_csv(index=False) + ending)
    assert (tmp_path / "a.csv").stat().st_size > 2**24
    found = read(tmp_path / "a.csv", "v ~ 1")
    assert np.array_equal(found.v, table.v)
    assert np.array_equal(found.geometry.x, table.lon)

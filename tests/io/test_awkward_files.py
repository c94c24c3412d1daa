"""Files whose cells or encodings are easily misread."""

import datetime as dt
import json
import warnings

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest

import geosgpl
from geosgpl import SGPLWarning
from geosgpl._io import sheets

MONTHS = [f"2020.{month}" for month in range(1, 13)]


def with_column(tmp_path, cells):
    rows = pd.DataFrame({"y": np.arange(len(cells)), "month": cells, "lon": -71.5, "lat": 42.5})
    rows.to_csv(tmp_path / "a.csv", index=False)
    return tmp_path / "a.csv"


@pytest.mark.parametrize("formula", ["y ~ lon | month", "y ~ C(month)"])
def test_labels_that_are_one_number_stay_apart(tmp_path, formula):
    frame = geosgpl.read(with_column(tmp_path, MONTHS * 2), formula)
    assert frame.month.tolist() == MONTHS * 2


def test_without_the_formula_they_get_a_warning(tmp_path):
    with pytest.warns(SGPLWarning, match="'2020.1' and '2020.10' were read as the same number"):
        geosgpl.read(with_column(tmp_path, MONTHS * 2))


@pytest.mark.parametrize(
    "cells", [["1.50", "2.25"] * 5, ["1", "1.0", "2.5"] * 5, ["1.5", "1.50", "2"]]
)
def test_ordinary_numbers_get_none(tmp_path, cells):
    with warnings.catch_warnings():
        warnings.simplefilter("error", SGPLWarning)
        frame = geosgpl.read(with_column(tmp_path, cells))
    assert frame.month.tolist() == list(map(float, cells))


def workbook(stray=None):
    """A table that starts in the second column of the third row."""
    book = openpyxl.Workbook()
    rows = [
        ["lon", "lat", 0.5, 2020, "sold", "note"],
        [-71.1, 42.2, 3, 1.25, dt.date(2020, 1, 2), "a"],
        [-71.0, 42.3, 4, "#N/A", dt.datetime(2020, 1, 2, 3, 4), True],
    ]
    for row in [[], [], *([None, *row] for row in rows)]:
        book.active.append(row)
    if stray:
        book.active[stray] = " "
    return book


def test_numbers_as_headings(tmp_path):
    workbook().save(tmp_path / "a.xlsx")
    frame = geosgpl.read(tmp_path / "a.xlsx", skiprows=2)
    assert list(frame)[:4] == ["lon", "lat", "0.5", "2020"]


@pytest.mark.parametrize("stray", ["T1048576", "XFD5000"])
def test_a_stray_cell_changes_nothing_and_is_streamed(tmp_path, stray):
    workbook().save(tmp_path / "tidy.xlsx")
    workbook(stray).save(tmp_path / "stray.xlsx")
    assert not sheets._has_sparse_sheet(tmp_path / "tidy.xlsx")
    assert sheets._has_sparse_sheet(tmp_path / "stray.xlsx")
    tidy = geosgpl.read(tmp_path / "tidy.xlsx")
    pd.testing.assert_frame_equal(geosgpl.read(tmp_path / "stray.xlsx"), tidy)


@pytest.mark.parametrize("ending", ["tab", "mif"])
@pytest.mark.parametrize("encoding", [None, "cp1252"])
@pytest.mark.parametrize("written", [{"encoding": "cp1252"}, {"ENCODING": "CP1252"}])
def test_mapinfo_in_cp1252_whether_or_not_it_says_so(tmp_path, ending, encoding, written):
    towns = ["Zürich", "Genève"]
    frame = gpd.GeoDataFrame(
        {"näme": towns}, geometry=gpd.points_from_xy([8, 6], [47, 46], crs=4326)
    )
    pyogrio.write_dataframe(frame, tmp_path / f"a.{ending}", **written)
    assert geosgpl.read(tmp_path / f"a.{ending}", encoding=encoding)["näme"].tolist() == towns


def test_geoarrow_points_with_m(tmp_path):
    column = {"encoding": "point", "geometry_types": []}
    geo = {"version": "1.1.0", "primary_column": "at", "columns": {"at": column}}
    table = pa.table({"n": [1], "at": [{"x": -71.0, "y": 42.0, "m": 5.0}]})
    pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), tmp_path / "a.parquet")
    assert geosgpl.read(tmp_path / "a.parquet").geometry.to_wkt().tolist() == ["POINT (-71 42)"]

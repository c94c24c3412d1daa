"""Random tables with every type of column, and writers and readers that are not the package's."""

import csv
import datetime as dt
import json
import math
import sqlite3
from contextlib import closing
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import shapely
from pyarrow import feather

N_ROWS = 8
WORDS = ["NA", "null", "None", "nan", "N/A", "<Null>", "-", "true", "Zoë", "Łódź", "東京", "😀"]
CODES = ["007", "12.10", "12.1", "1E5", "$5", "-1.50", "+44 20", "1,234", "0x1F", "2020-01-02"]
PUNCTUATION = ['say "hi"', "a,b", "a;b", "tab\there", "two\nlines", "back\\slash", "it's"]
FLOATS = [1.5e25, -2.2250738585072014e-308, 0.1 + 0.2, 1e-20, 123456789.12345679, -0.5, 1e300]


def _pick(values):
    return lambda rng: values[rng.integers(len(values))]


def _moment(rng, step):
    return dt.datetime(1970, 1, 1) + int(rng.integers(10**9)) * dt.timedelta(seconds=1) + step


def _zoned(rng):
    return _moment(rng, dt.timedelta(milliseconds=250)).replace(tzinfo=dt.timezone.utc)


# Each column's type, and how to draw one of its values.
KINDS = {
    "words": (pa.string(), _pick(WORDS)),
    "codes": (pa.string(), _pick(CODES)),
    "marks": (pa.string(), _pick(PUNCTUATION)),
    "spaces": (pa.string(), _pick([" lead", "trail ", "", "a\r\nb"])),
    "long_text": (pa.string(), _pick(["é" * 200, "x" * 300])),
    "nothing": (pa.string(), lambda rng: None),
    "flag": (pa.bool_(), _pick([True, False])),
    "small": (pa.int16(), lambda rng: int(rng.integers(-999, 999))),
    "big": (pa.int64(), lambda rng: int(rng.integers(-(2**63), 2**63))),
    "unsigned": (pa.uint64(), lambda rng: int(rng.integers(2**63)) + 2**63),
    "real": (pa.float64(), lambda rng: float(rng.normal() * 10.0 ** rng.integers(-9, 9))),
    "extreme": (pa.float64(), _pick(FLOATS)),
    "infinite": (pa.float64(), _pick([math.inf, -math.inf])),
    "single": (pa.float32(), lambda rng: float(np.float32(rng.normal()))),
    "money": (pa.decimal128(9, 2), lambda rng: Decimal(int(rng.integers(10**8))) / 100),
    "precise": (pa.decimal128(27, 9), lambda rng: Decimal(f"{rng.integers(10**18)}.123456789")),
    "day": (pa.date32(), lambda rng: _moment(rng, dt.timedelta()).date()),
    "moment": (pa.timestamp("ms"), lambda rng: _moment(rng, dt.timedelta(milliseconds=500))),
    "second": (pa.timestamp("ms"), lambda rng: _moment(rng, dt.timedelta())),
    "second_utc": (pa.timestamp("ms", "UTC"), lambda rng: _zoned(rng).replace(microsecond=0)),
    "fine": (pa.timestamp("us"), lambda rng: _moment(rng, dt.timedelta(microseconds=123456))),
    "zoned": (pa.timestamp("ms", "Europe/Paris"), _zoned),
    "clock": (pa.time64("us"), lambda rng: _moment(rng, dt.timedelta()).time()),
    "lasting": (pa.duration("s"), lambda rng: dt.timedelta(seconds=int(rng.integers(10**6)))),
    "blob": (pa.binary(), lambda rng: rng.bytes(5)),
    "level": (pa.dictionary(pa.int32(), pa.string()), _pick(["low", "NA", "12.10"])),
    "tags": (pa.list_(pa.string()), _pick([[], ["a", "b,c"], ["é"]])),
    "record": (pa.struct({"n": pa.int64(), "s": pa.string()}), _pick([{"n": 2**60, "s": None}])),
}
_TEXT = ["words", "codes", "marks"]
_GDAL = [*_TEXT, "nothing", "flag", "small", "big", "real", "day"]
# The kinds of column that each input format holds exactly, as the writers here write it.
INPUTS = {
    "csv": [*_TEXT, "spaces", "long_text", "nothing", "small", "big", "unsigned", "real"]
    + ["extreme", "money", "precise"],
    "xlsx": [*_TEXT, "long_text", "nothing", "flag", "small", "day", "moment", "clock", "lasting"],
    "dta": [*_TEXT, "real", "extreme"],
    "parquet": list(KINDS),
    "feather": list(KINDS),
    "geojson": [*_TEXT, "spaces", "long_text", "nothing", "flag", "small", "big"]
    + ["real", "extreme", "tags", "record"],
    "gpkg": [*_GDAL, "spaces", "long_text", "extreme", "infinite", "single", "moment", "blob"],
    "fgb": [*_TEXT, "nothing", "flag", "small", "big", "real", "extreme", "single", "blob"],
    "shp": [name for name in _GDAL if name not in ("real", "big")],
}
OUTPUTS = ["csv", "parquet", "geojson", "gpkg", "shp"]


def draw(seed, kinds):
    """The regressor x, coordinates, and a column of each kind, with about a quarter missing."""
    rng = np.random.default_rng(seed)
    columns = {
        "x": pa.array(rng.normal(size=N_ROWS).round(3)),
        "lon": pa.array(rng.uniform(-71.3, -70.9, N_ROWS).round(6)),
        "lat": pa.array(rng.uniform(42.1, 42.5, N_ROWS).round(6)),
    }
    for name in kinds:
        kind, value = KINDS[name]
        missing = rng.permutation(N_ROWS) < N_ROWS // 4
        columns[name] = pa.array([None if gap else value(rng) for gap in missing], kind)
    return pa.table(columns)


def write(table, path):
    """Write the table, and return the values that the file then holds, by column."""
    rows = table.to_pylist()
    held = table.to_pydict()
    points = shapely.points(held["lon"], held["lat"])
    if path.suffix == ".csv":
        with open(path, "w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([table.column_names, *(row.values() for row in rows)])
        if "spaces" in held:
            held["spaces"] = [text or None for text in held["spaces"]]
    elif path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in [table.column_names, *(list(row.values()) for row in rows)]:
            book.active.append(row)
        book.save(path)
    elif path.suffix == ".dta":
        held |= {name: [text or "" for text in held[name]] for name in _TEXT if name in held}
        pd.DataFrame(held).to_stata(path, write_index=False, version=118)
    elif path.suffix == ".parquet":
        pq.write_table(table, path)
    elif path.suffix == ".feather":
        feather.write_feather(table, path)
    elif path.suffix == ".geojson":
        features = [
            {"type": "Feature", "properties": row, "geometry": point.__geo_interface__}
            for row, point in zip(rows, points)
        ]
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    else:
        pyogrio.write_arrow(
            table.append_column("geometry", pa.array(shapely.to_wkb(points))),
            path,
            geometry_name="geometry",
            geometry_type="Point",
            crs="EPSG:4326",
            layer_options={"SPATIAL_INDEX": "NO"},  # with which FlatGeobuf would sort the rows
        )
    return held


def read(path):
    """An output's values by column."""
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pydict()
    if path.suffix == ".shp":
        return pyogrio.read_arrow(path, ADJUST_TYPE="YES")[1].to_pydict()
    if path.suffix == ".csv":
        with open(path, encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file))
    elif path.suffix == ".geojson":
        rows = [feature["properties"] for feature in json.loads(path.read_bytes())["features"]]
    else:
        with closing(sqlite3.connect(path)) as db:
            db.row_factory = sqlite3.Row
            rows = [dict(row) for row in db.execute("SELECT * FROM predictions")]
    return {name: [row[name] for row in rows] for name in rows[0]}


def parsed(text, like, single):
    """Text that stands for a value of the same type as `like`."""
    if isinstance(like, bool):
        return {"True": True, "False": False}[text]
    if isinstance(like, float):
        return float(np.float32(text)) if single else float(text)
    parsers = {
        int: int,
        Decimal: Decimal,
        bytes: bytes.fromhex,
        list: json.loads,
        dict: json.loads,
        dt.date: dt.date.fromisoformat,
        dt.datetime: pd.Timestamp,
        dt.time: dt.time.fromisoformat,
        dt.timedelta: pd.Timedelta,
    }
    return parsers[type(like)](text)


def is_same(held, back, blank_is_missing, single):
    if blank_is_missing and held in (None, ""):
        return back in (None, "")
    if held is None or back is None or isinstance(held, str):
        return back == held
    if isinstance(back, str):
        return parsed(back, held, single) == held
    if isinstance(held, Decimal):
        return Decimal(str(back)) == held
    return back == held

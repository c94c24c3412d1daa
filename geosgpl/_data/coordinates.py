"""Finding where a plain table keeps its positions, and which CRS they are in."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from .._errors import SGPLError, listing, suggest, warn
from .._messages import message
from .columns import plain
from .geometries import COLLECTION
from .locations import NOT_DEGREES_SHARE

_LONGITUDES = ("longitude", "lon", "long", "lng", "decimallongitude", "londd", "longdd")
_LATITUDES = ("latitude", "lat", "decimallatitude", "latdd")
_EASTINGS = ("easting", "east", "xcoord", "coordx", "xcoordinate", "pointx")
_NORTHINGS = ("northing", "north", "ycoord", "coordy", "ycoordinate", "pointy")
_SHAPES = (
    "geometry",
    "wkt",
    "geom",
    "thegeom",
    "wktgeom",
    "geomwkt",
    "geometrywkt",
    "wkbgeometry",
    "wkb",
    "ewkb",
)
_LATITUDE_FIRST = tuple(lat + lon for lat in ("lat", "latitude") for lon in _LONGITUDES[:4])
_LONGITUDE_FIRST = tuple(lon + lat for lat in ("lat", "latitude") for lon in _LONGITUDES[:4])
_PLACES = (
    "coordinates",
    "coords",
    "location",
    "location1",
    "geolocation",
    "geopoint",
    "geopoint2d",
    "position",
    "gps",
)
# The ways to give a position, in order of preference, each with the usual names of its columns.
_USUAL_NAMES: tuple[tuple[tuple[str, ...], ...], ...] = (
    (_LONGITUDES, _LATITUDES),
    (_SHAPES,),
    (_EASTINGS, _NORTHINGS),
    (("x",), ("y",)),
    (_LATITUDE_FIRST + _LONGITUDE_FIRST,),
    (_PLACES,),
)
_NUMBER = r"([-+]?\d+(?:\.\d*)?(?:e-\d+)?)"
_PAIR = re.compile(rf"^\s*[(\[]?\s*{_NUMBER}\s*[,; ]\s*{_NUMBER}\s*[)\]]?\s*$")
_CURVED = re.compile("CIRCULARSTRING|CURVE|MULTISURFACE", re.I)


def _named(columns: Sequence[str], usual: Sequence[str]) -> list[str]:
    return [c for c in columns if re.sub(r"[\W_]", "", c.lower()) in usual]


@dataclass(frozen=True)
class Position:
    """The columns that place a row: (x, y), one of WKT or WKB, or one of both coordinates."""

    columns: tuple[str, ...]
    degrees: bool = False  # they are said to be longitude and latitude
    latitude_first: bool | None = None  # set only for one column of both coordinates

    @classmethod
    def find(
        cls, columns: Sequence[str], x: str | None, y: str | None, wkt: str | None = None
    ) -> Position:
        if (x is None) != (y is None) or (wkt and x):
            raise SGPLError(
                message(
                    "Name the positions with both {option:x=} and {option:y=}, or with "
                    "{option:wkt=} alone."
                )
            )
        given = tuple(name for name in (x, y, wkt) if name is not None)
        for name in given:
            if name not in columns:
                raise SGPLError(f"There is no column {name!r}. {suggest(name, columns)}")
        if given:
            degrees = _named(given[:1], _LONGITUDES) and _named(given[1:], _LATITUDES)
            return cls(given, degrees=bool(degrees))

        for usual_names in _USUAL_NAMES:
            matches = [_named(columns, names) for names in usual_names]
            if not all(matches):
                continue
            candidates = tuple(name for names in matches for name in names)
            if len(candidates) > len(usual_names):
                raise SGPLError(
                    message(
                        "Several columns could hold the positions: {names}. Choose with "
                        "{option:x=} and {option:y=}, or {option:wkt=}.",
                        names=listing(candidates),
                    )
                )
            return cls(candidates, degrees=usual_names == (_LONGITUDES, _LATITUDES))
        raise SGPLError(
            message(
                "No coordinate columns were found among {names}. Name them with {option:x=} and "
                "{option:y=}, or a WKT column with {option:wkt=}. If those are not the column "
                "names, set {option:sep=} or {option:skiprows=}.",
                names=listing(columns, 12),
            )
        )

    @property
    def holds_shapes(self) -> bool:
        return len(self.columns) == 1 and self.latitude_first is None

    def settled(self, frame: pd.DataFrame) -> Position:
        """Tell from some rows whether a single column holds shapes or pairs of numbers."""
        column = frame[self.columns[0]]
        if len(self.columns) > 1 or column.dtype.name == "geometry":
            return self
        sample = column.dropna().iloc[:100].tolist()
        n_pairs = sum(isinstance(text, str) and bool(_PAIR.match(text)) for text in sample)
        if 2 * n_pairs <= len(sample):
            return self
        if _named(self.columns, _LATITUDE_FIRST + _LONGITUDE_FIRST):
            return replace(
                self, degrees=True, latitude_first=bool(_named(self.columns, _LATITUDE_FIRST))
            )
        first, second = (np.nanmedian(np.abs(values)) for values in _pairs(column))
        like_geojson = str(sample[0]).startswith("[")  # which has the longitude first
        latitude_first = first <= 90 and (second > 90 or not like_geojson)
        if max(first, second) <= 90:
            order = "latitude" if latitude_first else "longitude"
            warn(
                f"In {column.name!r}, values such as {sample[0]!r} were taken to have the {order} "
                "first. To say which comes first, name the column 'lat, lon' or 'lon, lat'."
            )
        return replace(self, degrees=True, latitude_first=bool(latitude_first))

    def xy(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        if len(self.columns) == 1:
            first, second = _pairs(frame[self.columns[0]])
            return (second, first) if self.latitude_first else (first, second)
        x, y = (_numbers(frame[name], name) for name in self.columns)
        return x, y

    def shapes(self, frame: pd.DataFrame) -> tuple[np.ndarray, Any]:
        return parse_shapes(frame[self.columns[0]])

    def in_degrees(self, x: np.ndarray | None = None, y: np.ndarray | None = None) -> bool:
        """Whether the names say longitude and latitude, and the values can be that."""
        if not self.degrees or x is None or y is None:
            return self.degrees
        too_large = (np.abs(x) > 360) | (np.abs(y) > 360)
        return not np.mean(too_large) > NOT_DEGREES_SHARE

    def assumed_crs(self, x: np.ndarray | None = None, y: np.ndarray | None = None) -> str:
        if self.in_degrees(x, y):
            return "EPSG:4326"
        names = " and ".join(map(repr, self.columns))
        if self.degrees:
            raise SGPLError(
                message(
                    "{names} are too large to be degrees, and look like metres or feet. Pass their "
                    "{option:crs=}.",
                    names=names,
                )
            )
        raise SGPLError(
            message(
                "The file does not give the CRS of {names}. Name it with {option:crs=}, for "
                "example EPSG:4326 for longitude and latitude.",
                names=names,
            )
        )


def _pairs(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The two numbers in each text, such as '47.6, -122.3'."""
    if column.notna().any():
        parts = column.astype(object).str.extract(_PAIR)
    else:
        parts = pd.DataFrame(np.nan, column.index, [0, 1])
    unreadable = column[parts[0].isna() & column.notna()]
    if unreadable.size:
        raise SGPLError(
            f"The column {column.name!r} holds {unreadable.iloc[0]!r}, which is not two "
            "coordinates. Mend it."
        )
    first, second = parts.to_numpy(dtype=object).astype(float).T
    return first, second


def parse_shapes(column: pd.Series) -> tuple[np.ndarray, Any]:
    """Geometries from WKT, WKB or hexadecimal WKB, and the CRS that their SRID names."""
    if column.dtype.name == "geometry":
        return np.asarray(column.array), column.array.crs
    values = column.astype(object).where(column.notna(), None)
    srids = set()
    first = next((value for value in values if value is not None), "")
    if isinstance(first, str):
        if first.upper().startswith("SRID="):
            parts = values.str.extract(r"(?is)^SRID=(?P<srid>\d+);(?P<shape>.*)")
            values = values.where(parts["srid"].isna(), parts["shape"])
            srids = set(parts["srid"].dropna().astype(int))
        elif first.startswith(("\\x", "0x")):  # as databases print bytes
            values = values.str[2:].astype(object).where(column.notna(), None)
            first = first[2:]
    binary = isinstance(first, bytes) or str(first)[:2] in ("00", "01")
    curved = SGPLError(
        f"The column {column.name!r} holds curved geometries, such as circular strings, which "
        "Shapely cannot read. Turn them into straight segments first, for example with ogr2ogr "
        "-nlt CONVERT_TO_LINEAR."
    )
    parse = shapely.from_wkb if binary else shapely.from_wkt
    try:
        shapes = parse(values.to_numpy(), on_invalid="ignore")
    except NotImplementedError as error:
        raise curved from error
    except TypeError:
        shapes = np.full(len(values), None)
    unreadable = values[shapely.is_missing(shapes) & values.notna()]
    names_a_curve = any(_CURVED.search(str(value)[:200]) for value in unreadable.iloc[:100])
    if names_a_curve or (shapely.get_type_id(shapes) > COLLECTION).any():
        raise curved
    if unreadable.size:
        example = str(unreadable.iloc[0])[:40]
        problem = (
            f"{unreadable.size:,} values in {column.name!r}, such as {example!r}, are not WKT or "
            "WKB."
        )
        if unreadable.size == values.notna().sum():
            raise SGPLError(
                message(
                    "{problem} Name the columns that hold the positions with {option:x=} and "
                    "{option:y=}, or {option:wkt=}.",
                    problem=problem,
                )
            )
        warn(f"{problem} Those rows have no geometry.")
    srids |= set(np.unique(shapely.get_srid(shapes)).tolist())
    srids = {srid for srid in srids if srid > 0}
    if len(srids) > 1:
        raise SGPLError(f"The column {column.name!r} mixes several CRSs. Convert it to one.")
    return shapes, f"EPSG:{srids.pop()}" if srids else None


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    column = plain(column, name)
    if column.dtype == np.float64:
        return column.to_numpy()
    values = pd.to_numeric(column, errors="coerce") if column.dtype.kind == "O" else column
    unreadable = column[values.isna() & column.notna()]
    if unreadable.size or values.dtype.kind not in "iuf":
        example = unreadable.iloc[0] if unreadable.size else column.iloc[0]
        raise SGPLError(
            f"The coordinate column {name!r} holds {example!r}, which is not a decimal number. "
            "Mend it."
        )
    return values.to_numpy(dtype=float, na_value=np.nan)

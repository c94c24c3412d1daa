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
from .columns import plain

_LONGITUDES = ("longitude", "lon", "long", "lng", "decimallongitude", "londd", "longdd")
_LATITUDES = ("latitude", "lat", "decimallatitude", "latdd")
_PAIRS = (
    (_LONGITUDES, _LATITUDES),
    (
        ("easting", "east", "xcoord", "coordx", "xcoordinate", "pointx"),
        ("northing", "north", "ycoord", "coordy", "ycoordinate", "pointy"),
    ),
    (("x",), ("y",)),
)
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
_PAIR = re.compile(
    r"^\s*[(\[]?\s*([-+]?\d+(?:\.\d*)?(?:e-\d+)?)\s*[,; ]\s*([-+]?\d+(?:\.\d*)?(?:e-\d+)?)\s*[)\]]?\s*$"
)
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
            raise SGPLError("Name the positions with both x= and y=, or with wkt= alone.")
        given = tuple(name for name in (x, y, wkt) if name is not None)
        for name in given:
            if name not in columns:
                raise SGPLError(f"There is no column {name!r}. {suggest(name, columns)}")
        if given:
            return cls(
                given, bool(_named(given[:1], _LONGITUDES) and _named(given[1:], _LATITUDES))
            )
        choices = [[_named(columns, names) for names in pair] for pair in _PAIRS]
        choices.insert(1, [_named(columns, _SHAPES)])
        choices += [
            [_named(columns, names)] for names in (_LATITUDE_FIRST + _LONGITUDE_FIRST, _PLACES)
        ]
        for choice in choices:
            if all(choice):
                if max(map(len, choice)) > 1:
                    names = listing(name for names in choice for name in names)
                    raise SGPLError(
                        f"Several columns could hold the positions: {names}. Choose with x= and y=, or wkt=."
                    )
                return cls(tuple(names[0] for names in choice), choice is choices[0])
        raise SGPLError(
            f"No coordinate columns were found among {listing(columns, 12)}. Name them with x= and y=, or a "
            "WKT column with wkt=. If those are not the column names, set sep= or skiprows=."
        )

    @property
    def holds_shapes(self) -> bool:
        return len(self.columns) == 1 and self.latitude_first is None

    def settled(self, frame: pd.DataFrame) -> Position:
        """This position, once some rows have shown whether a single column holds shapes or pairs of numbers."""
        column = frame[self.columns[0]]
        if len(self.columns) > 1 or column.dtype.name == "geometry":
            return self
        sample = column.dropna().iloc[:100].tolist()
        if 2 * sum(isinstance(text, str) and bool(_PAIR.match(text)) for text in sample) <= len(
            sample
        ):
            return self
        if _named(self.columns, _LATITUDE_FIRST + _LONGITUDE_FIRST):
            return replace(
                self, degrees=True, latitude_first=bool(_named(self.columns, _LATITUDE_FIRST))
            )
        first, second = (np.nanmedian(np.abs(values)) for values in _pairs(column))
        latitude_first = first <= 90 and (
            second > 90 or not str(sample[0]).startswith("[")
        )  # as GeoJSON writes them
        if max(first, second) <= 90:
            order = "latitude" if latitude_first else "longitude"
            warn(
                f"In {column.name!r}, values such as {sample[0]!r} were taken to have the {order} first. To say which "
                "comes first, name the column 'lat, lon' or 'lon, lat'."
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
        return self.degrees and (
            x is None or y is None or not np.mean((np.abs(x) > 360) | (np.abs(y) > 360)) > 0.25
        )

    def assumed_crs(self, x: np.ndarray | None = None, y: np.ndarray | None = None) -> str:
        if self.in_degrees(x, y):
            return "EPSG:4326"
        names = " and ".join(map(repr, self.columns))
        if self.degrees:
            raise SGPLError(
                f"{names} are too large to be degrees, and look like metres or feet. Pass their crs=."
            )
        raise SGPLError(
            f"The file does not give the CRS of {names}. Name it with crs=, for example EPSG:4326 for longitude and "
            "latitude."
        )


def _pairs(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    parts = (
        column.astype(object).str.extract(_PAIR)
        if column.notna().any()
        else pd.DataFrame(np.nan, column.index, [0, 1])
    )
    if (odd := column[parts[0].isna() & column.notna()]).size:
        raise SGPLError(
            f"The column {column.name!r} holds {odd.iloc[0]!r}, which is not two coordinates. Mend it."
        )
    first, second = parts.to_numpy(dtype=object).astype(float).T
    return first, second


def parse_shapes(column: pd.Series) -> tuple[np.ndarray, Any]:
    """Geometries from WKT, WKB or hexadecimal WKB, and the CRS that their SRID names."""
    if column.dtype.name == "geometry":
        return np.asarray(column.array), column.array.crs
    values, srids = column.astype(object).where(column.notna(), None), set()
    first = next((value for value in values if value is not None), "")
    if isinstance(first, str):
        prefix = (
            values.str.extract(r"(?is)^SRID=(\d+);(.*)")
            if first.upper().startswith("SRID=")
            else None
        )
        if prefix is not None:
            values, srids = (
                values.where(prefix[0].isna(), prefix[1]),
                set(prefix[0].dropna().astype(int)),
            )
        elif first.startswith(("\\x", "0x")):  # as databases print bytes
            values, first = values.str[2:].astype(object).where(column.notna(), None), first[2:]
    binary = isinstance(first, bytes) or str(first)[:2] in ("00", "01")
    curved = SGPLError(
        f"The column {column.name!r} holds curved geometries, such as circular strings, which Shapely cannot read. "
        "Turn them into straight segments first, for example with ogr2ogr -nlt CONVERT_TO_LINEAR."
    )
    try:
        shapes = (shapely.from_wkb if binary else shapely.from_wkt)(
            values.to_numpy(), on_invalid="ignore"
        )
    except NotImplementedError as error:
        raise curved from error
    except TypeError:
        shapes = np.full(len(values), None)
    odd = values[shapely.is_missing(shapes) & values.notna()]
    if (shapely.get_type_id(shapes) > 7).any() or any(
        _CURVED.search(str(value)[:200]) for value in odd.iloc[:100]
    ):
        raise curved
    if odd.size:
        message = f"{odd.size:,} values in {column.name!r}, such as {str(odd.iloc[0])[:40]!r}, are not WKT or WKB."
        if odd.size == values.notna().sum():
            raise SGPLError(
                f"{message} Name the columns that hold the positions with x= and y=, or wkt=."
            )
        warn(f"{message} Those rows have no geometry.")
    srids = {srid for srid in srids | set(np.unique(shapely.get_srid(shapes)).tolist()) if srid > 0}
    if len(srids) > 1:
        raise SGPLError(f"The column {column.name!r} mixes several CRSs. Convert it to one.")
    return shapes, f"EPSG:{srids.pop()}" if srids else None


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    column = plain(column, name)
    if column.dtype == np.float64:
        return column.to_numpy()
    values = pd.to_numeric(column, errors="coerce") if column.dtype.kind == "O" else column
    if (odd := column[values.isna() & column.notna()]).size or values.dtype.kind not in "iuf":
        example = odd.iloc[0] if odd.size else column.iloc[0]
        raise SGPLError(
            f"The coordinate column {name!r} holds {example!r}, which is not a decimal number. Mend it."
        )
    return values.to_numpy(dtype=float, na_value=np.nan)

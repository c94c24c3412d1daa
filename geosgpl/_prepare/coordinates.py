"""Finding where a plain table keeps its positions, and which CRS they are in."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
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
_SHAPES = ("geometry", "wkt", "geom", "thegeom", "wktgeom", "geomwkt", "geometrywkt", "wkbgeometry")


def _named(columns: Sequence[str], usual: Sequence[str]) -> list[str]:
    return [c for c in columns if re.sub(r"[\W_]", "", c.lower()) in usual]


@dataclass(frozen=True)
class Position:
    """The columns that place a row: (x, y), or one of WKT."""

    columns: tuple[str, ...]
    degrees: bool = False  # their names say longitude and latitude

    @classmethod
    def find(cls, columns: Sequence[str], x: str | None, y: str | None, wkt: str | None = None) -> Position:
        if (x is None) != (y is None) or (wkt and x):
            raise SGPLError("Name the positions with both x and y, or with wkt alone.")
        given = tuple(name for name in (x, y, wkt) if name is not None)
        for name in given:
            if name not in columns:
                raise SGPLError(f"There is no column {name!r}. {suggest(name, columns)}")
        if given:
            return cls(given, bool(_named(given[:1], _LONGITUDES) and _named(given[1:], _LATITUDES)))
        choices = [[_named(columns, names) for names in pair] for pair in _PAIRS]
        choices.insert(1, [_named(columns, _SHAPES)])
        for choice in choices:
            if all(choice):
                if max(map(len, choice)) > 1:
                    names = listing(name for names in choice for name in names)
                    raise SGPLError(
                        f"Several columns could hold the positions: {names}. Choose with x= and y=, or wkt=."
                    )
                return cls(tuple(names[0] for names in choice), choice is choices[0])
        raise SGPLError(
            f"No coordinate columns were found among {listing(columns, 12)}. Name them with x= and y= (--x, --y), or a "
            "WKT column with wkt=. If those are not the column names, set sep= or skiprows=."
        )

    def xy(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        x, y = (_numbers(frame[name], name) for name in self.columns)
        return x, y

    def shapes(self, frame: pd.DataFrame) -> tuple[np.ndarray, str | None]:
        return _shapes(frame[self.columns[0]])

    def assumed_crs(self, x: np.ndarray | None = None, y: np.ndarray | None = None) -> Any:
        """Columns named longitude and latitude mean EPSG:4326, if their values can be that."""
        names = " and ".join(map(repr, self.columns))
        fix = "Name the CRS with crs= (--crs), for example EPSG:4326 for longitude and latitude."
        if not self.degrees:
            raise SGPLError(f"The file does not say which CRS {names} use. {fix}")
        if x is not None and y is not None and np.mean((np.abs(x) > 360) | (np.abs(y) > 360)) > 0.25:
            raise SGPLError(
                f"{names} are too large to be degrees, and look like metres or feet. Pass their crs= (--crs)."
            )
        return "EPSG:4326"


def _shapes(column: pd.Series) -> tuple[np.ndarray, str | None]:
    """Geometries from WKT or WKB, and the CRS that an `SRID=...;` prefix names."""
    if column.dtype.name == "geometry":
        return np.asarray(column.array), column.array.crs
    values, srid = column.astype(object).where(column.notna(), None), None
    first = next(iter(values.dropna()), "")
    if isinstance(first, str) and first.upper().startswith("SRID="):
        parts = values.str.split(";", n=1)
        if parts.str[0].nunique() > 1:
            raise SGPLError(f"The column {column.name!r} mixes several CRSs. Convert it to one.")
        values, srid = parts.str[1].where(column.notna(), None), "EPSG:" + first[5:].split(";")[0]
    binary = isinstance(first, bytes) or str(first)[:2] in ("00", "01")
    try:
        shapes = (shapely.from_wkb if binary else shapely.from_wkt)(values.to_numpy(), on_invalid="ignore")
    except TypeError:
        shapes = np.full(len(values), None)
    if (odd := values[shapely.is_missing(shapes) & values.notna()]).size:
        message = f"{odd.size:,} values in {column.name!r}, such as {str(odd.iloc[0])[:40]!r}, are not WKT."
        if odd.size == values.notna().sum():
            raise SGPLError(f"{message} Name the columns that hold the positions with x= and y=, or wkt=.")
        warn(f"{message} Those rows have no geometry.")
    return shapes, srid


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    column = plain(column, name)
    values = pd.to_numeric(column, errors="coerce") if column.dtype.kind == "O" else column
    if (odd := column[values.isna() & column.notna()]).size or values.dtype.kind not in "iuf":
        example = odd.iloc[0] if odd.size else column.iloc[0]
        raise SGPLError(f"The coordinate column {name!r} holds {example!r}, which is not a decimal number. Mend it.")
    return values.to_numpy(dtype=float, na_value=np.nan)

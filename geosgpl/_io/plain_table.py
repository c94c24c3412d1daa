"""Rows as plain Python values, which can pass between a QGIS thread and a worker."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely

from .._data.locations import earth_crs
from .blanks import as_missing


@dataclass(frozen=True)
class Scale:
    """The field that colours a layer, and the ends of its colours."""

    field: str
    low: float
    high: float
    about_zero: bool = True


@dataclass(frozen=True)
class Style:
    scale: Scale | None = None
    shown: bool = True


@dataclass(frozen=True, kw_only=True)
class Table:
    columns: dict[str, list[Any]]
    wkb: list[bytes | None] | None  # None for rows with no geometry
    crs: str | None  # WKT, since a custom CRS has no code
    ids: list[int] | None = None
    shape: str = ""  # the type of geometry, as QGIS names it
    style: Style = Style()


def frame(table: Table) -> pd.DataFrame:
    """A GeoDataFrame, unless the rows have no geometry."""
    index = pd.Index(table.ids, name="fid")
    columns = {
        name: pd.Series(values, index, dtype=object) for name, values in table.columns.items()
    }
    found = as_missing(pd.DataFrame(columns, index))
    if table.wkb is None:
        return found
    geometry = shapely.from_wkb(table.wkb, on_invalid="ignore")
    name = "geosgpl geometry" if "geometry" in found else "geometry"
    found[name] = gpd.array.from_shapely(geometry, earth_crs(table.crs) if table.crs else None)
    return gpd.GeoDataFrame(found, geometry=name)

"""Rows as plain Python values, which can pass between a QGIS thread and a worker."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely

from .._data.locations import earth_crs
from .blanks import as_missing


@dataclass(frozen=True, kw_only=True)
class PlainTable:
    columns: dict[str, list[Any]]
    wkb: list[bytes | None] | None  # None for rows with no geometry
    crs: str | None  # WKT, since a custom CRS has no code
    ids: list[int] | None = None


def frame(table: PlainTable) -> pd.DataFrame:
    """A GeoDataFrame, unless the rows have no geometry."""
    index = pd.Index(table.ids, name="fid")
    columns = {
        name: pd.Series(values, index, dtype=object) for name, values in table.columns.items()
    }
    rows = as_missing(pd.DataFrame(columns, index))
    if table.wkb is None:
        return rows
    geometry = shapely.from_wkb(table.wkb, on_invalid="ignore")
    name = "geosgpl geometry" if "geometry" in rows else "geometry"
    rows[name] = gpd.array.from_shapely(geometry, earth_crs(table.crs) if table.crs else None)
    return gpd.GeoDataFrame(rows, geometry=name)

"""What is asked of a file: which layer and columns, and how to place its rows if it has no geometry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from .._data.coordinates import Position
from .._data.formula.parsing import parse
from .._data.geometries import blanked
from .._data.locations import Coordinates, earth_crs
from .._errors import SGPLError, listing, suggest, warn


@dataclass(frozen=True)
class Dialect:
    """How a table is written, as far as the user has said."""

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skiprows: int | None = None


def pick_layer(file: str, names: list[str], asked: str | None, kind: str = "layer") -> str:
    if asked is not None and asked not in names:
        raise SGPLError(f"{file} has no {kind} {asked!r}. {suggest(asked, names)}")
    if asked is None and len(names) != 1:
        raise SGPLError(
            f"{file} has {len(names)} {kind}s: {listing(names, 30)}. Choose one with layer=."
        )
    return asked or names[0]


def relabelled(file: str, own: Any, asked: Any) -> Any:
    """The CRS to use, given the file's own and the user's."""
    if (
        own is not None
        and asked is not None
        and not earth_crs(asked).equals(own, ignore_axis_order=True)
    ):
        name = getattr(own, "name", None) or earth_crs(own).name
        warn(f"{file} says that it is in {name!r}. crs= replaced that label, without reprojecting.")
    return own if asked is None else asked


@dataclass
class Request:
    name: str  # of the file, for messages
    formula: str | None = None
    crs: Any = None
    named: tuple[str | None, ...] = (None, None, None)  # the columns x, y and wkt
    layer: str | None = None
    dialect: Dialect = Dialect()
    also: Sequence[str] = ()  # columns to keep beside the formula's
    position: Position | None = None  # set by a reader that found no geometry
    verbatim: bool = False  # for rows that are to be written out again: no value may change
    bare: bool = False  # whether points may stay coordinates, which then go to `points` and not into the frame
    points: Coordinates | None = None
    unread: int = 0  # features that the reader had to pass over

    def attributes(self, columns: list[str]) -> list[str]:
        for name in self.also:
            if name not in columns:
                raise SGPLError(f"{self.name} has no column {name!r}. {suggest(name, columns)}")
        if self.formula is None:
            return columns
        return list(dict.fromkeys([*parse(self.formula, columns).columns(), *self.also]))

    def with_position(self, columns: list[str]) -> list[str]:
        self.position = Position.find(columns, *self.named)
        wanted = {*self.attributes(columns), *self.position.columns}
        return [name for name in columns if name in wanted]

    def place(self, frame: pd.DataFrame, beside: Any = None) -> pd.DataFrame:
        """The frame with its geometry and CRS. `beside` is the CRS of a .prj file next to a table."""
        if self.points is not None:
            self.points = replace(self.points, crs=relabelled(self.name, self.points.crs, self.crs))
            return frame
        if self.position is None:
            return frame.set_crs(relabelled(self.name, frame.crs, self.crs), allow_override=True)
        position, own = self.position.settled(frame), None
        if position.holds_shapes:
            shapes, own = position.shapes(frame)
            frame, x, y = frame.drop(columns=list(position.columns)), None, None
        else:
            shapes, (x, y) = None, position.xy(frame)
        # Degrees are not what a projected .prj describes: that belongs to a Shapefile, or to another column.
        if (
            own is None
            and beside is not None
            and not (beside.is_projected and position.in_degrees(x, y))
        ):
            own = beside
        crs = relabelled(self.name, own, self.crs) or position.assumed_crs(x, y)
        if shapes is None and x is not None and y is not None:
            if self.bare:
                self.points = Coordinates(x, y, earth_crs(crs))
                return frame
            shapes = blanked(shapely.points(x, y), np.isnan(x) | np.isnan(y))
        name = "geometry" if "geometry" not in frame else "sgpl_geometry"
        frame = frame.copy(deep=False)
        frame[name] = gpd.array.GeometryArray(shapes, earth_crs(crs))
        return gpd.GeoDataFrame(frame, geometry=name)

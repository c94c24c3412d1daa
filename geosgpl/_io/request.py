"""What is asked of a file: its layer, its columns, and how to place rows without geometry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from .._data.coordinates import Position
from .._data.formula.parsing import parse
from .._data.geometries import blanked
from .._data.locations import Coordinates, earth_crs
from .._errors import SGPLError, listing, suggest, warn
from .._messages import message
from .._types import CRSLike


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
            message(
                "{file} has {count} {kind}s: {names}. Choose one with {option:layer=}.",
                file=file,
                count=len(names),
                kind=kind,
                names=listing(names, 30),
            )
        )
    return asked or names[0]


def relabelled(file: str, stated: CRSLike, asked: CRSLike) -> CRSLike:
    """The CRS to use, given the one that the file states and the one that the user asked for."""
    if asked is None:
        return stated
    if stated is not None and not earth_crs(asked).equals(stated, ignore_axis_order=True):
        name = getattr(stated, "name", None) or earth_crs(stated).name
        warn(
            message(
                "{file} says that it is in {name!r}. {option:crs=} replaced that label, without "
                "reprojecting.",
                file=file,
                name=name,
            )
        )
    return asked


@dataclass
class Request:
    """What the user asked for. A reader also notes here what it learns of the file."""

    name: str  # of the file, for messages
    formula: str | None = None
    crs: CRSLike = None
    named: tuple[str | None, ...] = (None, None, None)  # the columns x, y and wkt
    layer: str | None = None
    dialect: Dialect = Dialect()
    also: Sequence[str] = ()  # columns to keep beside the formula's
    labels: Sequence[str] = ()  # those of them whose values only name groups
    position: Position | None = None  # set by a reader that found no geometry
    verbatim: bool = False  # for rows that are to be written out again: no value may change
    inherits_encoding: bool = False  # from the flags of another file
    # Whether points may stay coordinates, which then go to `points` and not into the frame.
    bare: bool = False
    points: Coordinates | None = None
    unread: int = 0  # features that the reader had to pass over

    def attributes(self, columns: list[str]) -> list[str]:
        """Which of a file's columns to read, apart from those of the positions."""
        for name in self.also:
            if name not in columns:
                raise SGPLError(f"{self.name} has no column {name!r}. {suggest(name, columns)}")
        if self.formula is None:
            return columns
        return list(dict.fromkeys([*parse(self.formula, columns).columns(), *self.also]))

    def label_columns(self, columns: list[str]) -> set[str]:
        """The columns whose values are known to name groups, such as absorbed effects."""
        labels = set(self.labels)
        if self.formula is not None:
            formula = parse(self.formula, columns)
            labels.update(*formula.effects)
            for factor in formula.factors.values():
                if factor.calls == {"C"} and not factor.dated:
                    labels.update(factor.columns)
        return labels

    def with_position(self, columns: list[str]) -> list[str]:
        """Find the columns of the positions, and return those with the attributes."""
        self.position = Position.find(columns, *self.named)
        wanted = {*self.attributes(columns), *self.position.columns}
        return [name for name in columns if name in wanted]

    def place(self, frame: pd.DataFrame, beside: CRSLike = None) -> pd.DataFrame:
        """The frame with its geometry and CRS.

        `beside` is the CRS of a .prj file next to a table.
        """
        if self.points is not None:
            self.points = replace(self.points, crs=relabelled(self.name, self.points.crs, self.crs))
            return frame
        if self.position is None:
            return frame.set_crs(relabelled(self.name, frame.crs, self.crs), allow_override=True)
        position = self.position.settled(frame)
        stated = None
        if position.holds_shapes:
            shapes, stated = position.shapes(frame)
            frame = frame.drop(columns=list(position.columns))
            x = None
            y = None
        else:
            shapes = None
            x, y = position.xy(frame)
        # Degrees are not what a projected .prj describes: that belongs to a Shapefile, or to
        # another column.
        if stated is None and beside is not None:
            describes_something_else = beside.is_projected and position.in_degrees(x, y)
            stated = None if describes_something_else else beside
        crs = relabelled(self.name, stated, self.crs) or position.assumed_crs(x, y)
        if shapes is None and x is not None and y is not None:
            if self.bare:
                self.points = Coordinates(x, y, earth_crs(crs))
                return frame
            shapes = blanked(shapely.points(x, y), np.isnan(x) | np.isnan(y))
        name = "geometry" if "geometry" not in frame else "sgpl_geometry"
        frame = frame.copy(deep=False)
        frame[name] = gpd.array.GeometryArray(shapes, earth_crs(crs))
        return gpd.GeoDataFrame(frame, geometry=name)

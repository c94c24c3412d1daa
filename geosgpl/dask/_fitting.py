"""From a Dask frame to a finished fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import geopandas as gpd

from .. import _advice
from .._core.fit import Fit
from .._core.method import Method
from .._data.columns import column_names
from .._data.coordinates import Position
from .._data.formula.parsing import Formula, parse
from .._data.locations import active_geometry, earth_crs
from .._data.special_columns import Roles
from .._errors import NeedsMemory, SGPLError, collected
from .._messages import joined, message
from .._models import fitting, registry
from .._options import Options
from .._types import CRSLike, DaskFrame
from ._rows import Partitioned
from ._survey import Reader, prepare, require_row_wise


def _placed(
    frame: DaskFrame, x: str | None, y: str | None, wkt: str | None, crs: CRSLike
) -> tuple[Position, Any]:
    """The columns that hold the positions, and their CRS."""
    meta = frame._meta
    if isinstance(meta, gpd.GeoDataFrame) and x is None and y is None:
        geometry = active_geometry(meta)
        both_given = crs is not None and geometry.crs is not None
        if both_given and not geometry.crs.equals(crs, ignore_axis_order=True):
            raise SGPLError(
                message(
                    "{option:crs=} differs from the frame's own CRS. Leave it out, or change the "
                    "frame's."
                )
            )
        return Position((geometry.name,)), earth_crs(geometry.crs or crs)
    position = Position.find(column_names(meta), x, y, wkt)
    stated_crs = None
    if len(position.columns) == 1 and meta[position.columns[0]].dtype.name != "geometry":
        head = frame[list(position.columns)].partitions[0].compute()
        position = position.settled(head)
        if position.holds_shapes:
            with collected([]):  # the survey will warn of all the rows
                _, stated_crs = position.shapes(head[:1000])
    return position, earth_crs(crs or stated_crs or position.assumed_crs())


def _needs_memory(what: str, fix: str) -> NeedsMemory:
    template = "{what} needs all the rows in memory. {fix}, or {otherwise}."
    return NeedsMemory(message(template, what=what, fix=fix, otherwise=_advice.IN_MEMORY))


def _require_partitionable(formula: Formula, options: Options) -> None:
    if formula.effects:
        raise _needs_memory("Absorbing the effects after |", "Write a few as C(name)")
    if options.time is not None:
        raise _needs_memory(message("A fit with {option:time=}"), "Fit one period at a time")
    if options.cov_type == "conley":
        what = message("{option:cov_type='conley'}")
        raise _needs_memory(what, "Use the default clustered errors")


def _method_option(name: str) -> str:
    return message("{option:method={name!r}}", name=name)


def fit(
    frame: DaskFrame,
    text: str,
    method: Method[Any],
    options: Options,
    *,
    named: tuple[str | None, str | None, str | None],
    crs: CRSLike = None,
    source: dict[str, Any] | None = None,
) -> Fit[Any]:
    """`named` are the columns x, y and wkt, and `source` the files that the frame comes from."""
    if not method.on_dask:
        able = [name for name in registry.names() if registry.lookup(name).on_dask]
        fix = "On Dask use " + joined(" or ", map(_method_option, able))
        raise _needs_memory(_method_option(method.name), fix)

    def load() -> tuple[Partitioned, Options]:
        position, frame_crs = _placed(frame, *named, crs)
        names = column_names(frame)
        formula = parse(text, names, options.context).with_roles(Roles.of(options), names)
        require_row_wise(formula)
        _require_partitionable(formula, options)

        wanted = {*formula.columns(), *position.columns}
        needed = frame[[name for name in frame.columns if str(name) in wanted]]
        parts = needed.to_delayed()
        reader = Reader(formula, position, frame_crs)
        reader, survey, about = prepare(parts, reader, options, needed._meta)
        about = replace(about, source=source)
        rows = Partitioned(frame=needed, parts=parts, reader=reader, survey=survey, about=about)
        return rows, options

    return fitting.run(method, options, load)

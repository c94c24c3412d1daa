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
from .._errors import NeedsMemory, SGPLError
from .._models import fitting, registry
from .._options import Options
from .._types import CRSLike, DaskFrame
from ._rows import Partitioned
from ._survey import Reader, prepare, require_row_wise


def _placed(
    frame: DaskFrame, x: str | None, y: str | None, wkt: str | None, crs: CRSLike
) -> tuple[Position, Any]:
    meta = frame._meta
    if isinstance(meta, gpd.GeoDataFrame) and x is None and y is None:
        geometry = active_geometry(meta)
        if (
            crs is not None
            and geometry.crs is not None
            and not geometry.crs.equals(crs, ignore_axis_order=True)
        ):
            raise SGPLError(
                "crs= differs from the frame's own CRS. Leave it out, or change the frame's."
            )
        return Position((geometry.name,)), earth_crs(geometry.crs or crs)
    position, own = Position.find(column_names(meta), x, y, wkt), None
    if len(position.columns) == 1 and meta[position.columns[0]].dtype.name != "geometry":
        head = frame[list(position.columns)].partitions[0].compute()
        position = position.settled(head)
        own = position.shapes(head[:1000])[1] if position.holds_shapes else None
    return position, earth_crs(crs or own or position.assumed_crs())


def _require_partitionable(formula: Formula, options: Options) -> None:
    for asked, what, fix in (
        (formula.effects, "Absorbing the effects after |", "Write a few as C(name)"),
        (options.time is not None, "A fit with time=", "Fit one period at a time"),
        (options.cov_type == "conley", "cov_type='conley'", "Use the default clustered errors"),
    ):
        if asked:
            raise NeedsMemory(
                f"{what} needs all the rows in memory. {fix}, or {_advice.IN_MEMORY}."
            )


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
        able = " or ".join(
            f"method={name!r}" for name in registry.names() if registry.lookup(name).on_dask
        )
        raise NeedsMemory(
            f"method={method.name!r} needs all the rows in memory. On Dask use {able}, or {_advice.IN_MEMORY}."
        )

    def load() -> tuple[Partitioned, Options]:
        position, own_crs = _placed(frame, *named, crs)
        names = column_names(frame)
        formula = parse(text, names, options.context).with_roles(Roles.of(options), names)
        require_row_wise(formula)
        _require_partitionable(formula, options)
        needed = frame[
            [c for c in frame.columns if str(c) in {*formula.columns(), *position.columns}]
        ]
        parts = needed.to_delayed()
        reader, survey, about = prepare(
            parts, Reader(formula, position, own_crs), options, needed._meta
        )
        about = replace(about, source=source)
        return Partitioned(
            frame=needed, parts=parts, reader=reader, survey=survey, about=about
        ), options

    return fitting.run(method, options, load)

"""The rows of an output layer and how it should look, as plain values that need no QGIS."""

from __future__ import annotations

from dataclasses import dataclass

from .._io.plain_table import PlainTable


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
class StyledTable(PlainTable):
    shape: str = ""  # the type of geometry, as QGIS names it
    style: Style = Style()

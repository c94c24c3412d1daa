"""How the output layers look."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from qgis.core import (
    QgsFillSymbol,
    QgsGraduatedSymbolRenderer,
    QgsLineSymbol,
    QgsMarkerSymbol,
    QgsRendererRange,
    QgsRuleBasedRenderer,
    QgsSingleSymbolRenderer,
    QgsWkbTypes,
)

from ._tables import Scale

_BLUE_TO_RED = ("#2166ac", "#92c5de", "#e0e0e0", "#f4a582", "#b2182b")
_DARK_TO_LIGHT = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")


def _graduated(scale: Scale, symbol: Any) -> Any:
    step = (scale.high - scale.low) / 5
    decimals = 1 - math.floor(math.log10(step))
    cuts = [round(scale.low + step * i, decimals) for i in range(1, 5)]
    texts = [f"{cut:,.12g}" for cut in cuts]
    labels = [
        f"below {texts[0]}",
        *(f"{a} to {b}" for a, b in zip(texts, texts[1:])),
        f"above {texts[-1]}",
    ]
    edges = [-1e300, *cuts, 1e300]
    colours = _BLUE_TO_RED if scale.about_zero else _DARK_TO_LIGHT
    ranges = [
        QgsRendererRange(a, b, symbol(c), t)
        for a, b, c, t in zip(edges, edges[1:], colours, labels)
    ]
    return QgsGraduatedSymbolRenderer(scale.field, ranges)


def _fill(colour: str) -> Any:
    return QgsFillSymbol.createSimple(
        {"color": colour, "outline_color": "#999999", "outline_width": "0.1"}
    )


def _line(colour: str) -> Any:
    return QgsLineSymbol.createSimple({"color": colour, "width": "0.5", "capstyle": "round"})


def _symbol(layer: Any) -> Callable[[str], Any]:
    """From a colour to a symbol for this layer's kind of geometry."""
    kinds = QgsWkbTypes.GeometryType
    if layer.geometryType() != kinds.PointGeometry:
        return _line if layer.geometryType() == kinds.LineGeometry else _fill
    size = min(max(100 / max(layer.featureCount(), 1) ** 0.5, 0.9), 2.6)
    return lambda colour: QgsMarkerSymbol.createSimple(
        {"color": colour, "size": str(size), "outline_style": "no"}
    )


def apply(layer: Any, scale: Scale | None) -> None:
    if not layer.isSpatial():
        return
    if scale is None:  # the pairs
        renderer = QgsSingleSymbolRenderer(_line("black"))
    elif scale.field == "mean_resid" and next(layer.getFeatures('NOT "selected"'), None):
        # Only some of the cells were used, so the colours show which.
        root = QgsRuleBasedRenderer.Rule(None)
        for rule, label, colour in (
            ('"selected"', "selected", "#f0e442"),
            ('NOT "selected"', "candidate", "#f7f7f7"),
        ):
            root.appendChild(QgsRuleBasedRenderer.Rule(_fill(colour), 0, 0, rule, label))
        renderer = QgsRuleBasedRenderer(root)
    else:
        cut_short = layer.fields().indexOf(scale.field) < 0  # by a Shapefile
        if cut_short:
            scale = replace(scale, field=scale.field[:10])
        renderer = _graduated(scale, _symbol(layer))
    layer.setRenderer(renderer)
    layer.triggerRepaint()

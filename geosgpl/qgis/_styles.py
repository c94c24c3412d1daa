"""How the output layers look."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsFillSymbol,
    QgsGraduatedSymbolRenderer,
    QgsLineSymbol,
    QgsMarkerSymbol,
    QgsRendererRange,
    QgsRuleBasedRenderer,
    QgsSingleSymbolRenderer,
)

_BLUE_TO_RED = ("#2166ac", "#92c5de", "#e0e0e0", "#f4a582", "#b2182b")


def _graduated(field: str, limit: float, symbol: Any) -> Any:
    cuts = [float(f"{limit * share:.2g}") for share in (-0.6, -0.2, 0.2, 0.6)]
    texts = [f"{cut:,.10g}" for cut in cuts]
    labels = [f"below {texts[0]}", *(f"{a} to {b}" for a, b in zip(texts, texts[1:])), f"above {texts[-1]}"]
    edges = [-1e300, *cuts, 1e300]
    ranges = [QgsRendererRange(a, b, symbol(c), t) for a, b, c, t in zip(edges, edges[1:], _BLUE_TO_RED, labels)]
    return QgsGraduatedSymbolRenderer(field, ranges)


def _fill(colour: str, outline: str = "#999999") -> Any:
    return QgsFillSymbol.createSimple({"color": colour, "outline_color": outline, "outline_width": "0.1"})


def _marker(colour: str) -> Any:
    return QgsMarkerSymbol.createSimple({"color": colour, "size": "0.9", "outline_style": "no"})


def apply(layer: Any, kind: str, limit: float) -> None:
    if kind == "pairs":
        line = QgsLineSymbol.createSimple({"color": "black", "width": "0.5", "capstyle": "round"})
        renderer = QgsSingleSymbolRenderer(line)
    elif kind == "residuals":
        renderer = _graduated("resid", limit, _marker)
    elif kind == "surface":
        renderer = _graduated("value", limit, _fill)
    elif next(layer.getFeatures('NOT "selected"'), None) is None:  # blocks uses every cell
        renderer = _graduated("mean_resid", limit, _fill)
    else:
        root = QgsRuleBasedRenderer.Rule(None)
        for rule, label, colour in (('"selected"', "selected", "#f0e442"), ('NOT "selected"', "candidate", "#f7f7f7")):
            root.appendChild(QgsRuleBasedRenderer.Rule(_fill(colour), 0, 0, rule, label))
        renderer = QgsRuleBasedRenderer(root)
    layer.setRenderer(renderer)
    layer.triggerRepaint()

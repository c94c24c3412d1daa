"""Naming, styling and stacking the layers that QGIS loads after a run."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingLayerPostProcessorInterface

from geosgpl.qgis import _layers, _styles
from geosgpl.qgis._tables import Style


def _stack(root: Any, ids: list[str]) -> None:
    """Put these layers in this order, where the first of them is in the tree."""
    nodes = [node for node in map(root.findLayer, ids) if node is not None]
    if len(nodes) < 2 or any(node.parent() is not nodes[0].parent() for node in nodes):
        return
    parent = nodes[0].parent()
    first = min(map(parent.children().index, nodes))
    parent.insertChildNodes(first, [node.clone() for node in nodes])
    for node in nodes:
        parent.removeChildNode(node)


class _Finisher(QgsProcessingLayerPostProcessorInterface):
    """Runs on the main thread, once QGIS has loaded the layer."""

    alive: list[_Finisher] = []  # QGIS does not keep the Python object alive

    def __init__(self, style: Style, depth: int, loaded: dict[int, str] | None) -> None:
        super().__init__()
        self.style = style
        self.depth = depth
        self.loaded = loaded
        self.alive.append(self)

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        _styles.apply(layer, self.style.scale)
        node = context.project() and context.project().layerTreeRoot().findLayer(layer.id())
        if node:
            node.setItemVisibilityChecked(self.style.shown)
        if self.loaded is not None and context.project():
            self.loaded[self.depth] = layer.id()
            _stack(
                context.project().layerTreeRoot(),
                [self.loaded[depth] for depth in sorted(self.loaded)],
            )


def arrange(context: Any, written: dict[str, tuple[str, Style]], title: str) -> None:
    loaded: dict[int, str] = {}
    for depth, (kind, (target, style)) in enumerate(written.items()):
        if context.willLoadLayerOnCompletion(target):
            details = context.layerToLoadOnCompletionDetails(target)
            details.name = _layers.layer_name(kind, title)
            details.forceName = True
            sorts = hasattr(details, "layerSortKey")  # from QGIS 3.32
            if sorts:
                details.layerSortKey = len(written) - depth
            details.setPostProcessor(_Finisher(style, depth, None if sorts else loaded))

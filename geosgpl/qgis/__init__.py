"""Fitting QGIS layers from the Python console. QGIS itself is imported only when these functions are called."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._errors import SGPLError
from .._options import FitOptions, spelt_out

if TYPE_CHECKING:
    from qgis.core import QgsLayerTreeGroup, QgsVectorLayer
    from typing_extensions import Unpack

    from .._results.result import Result

__all__ = ["add_layers", "fit"]


@spelt_out(FitOptions)
def fit(
    layer: QgsVectorLayer,
    formula: str,
    *,
    selected_only: bool = False,
    method: str | None = None,
    **options: Unpack[FitOptions],
) -> Result:
    """As ``gdf.sgpl.fit``, on a QgsVectorLayer with its filter and unsaved edits. Rows are labelled by feature id.

    Parameters
    ----------
    selected_only : bool, default False
        Whether to use only the selected features.
    method : str, optional
        As for ``gdf.sgpl.fit``.
    **options
    """
    from qgis.core import QgsVectorLayer

    from .._core import registry
    from .._results.result import finish
    from . import _features, _work

    estimator = registry.choose(method, options)
    chosen = estimator.parse(options)
    if not isinstance(layer, QgsVectorLayer) or not layer.isValid() or not layer.isSpatial():
        raise SGPLError("fit needs a valid vector layer with geometry. Pick one, and pass iface.activeLayer().")
    if selected_only and not layer.selectedFeatureCount():
        raise SGPLError(f"No features of {layer.name()!r} are selected. Select some, or leave out selected_only.")
    table = _features.read(layer, formula, chosen, layer.selectedFeatureIds() if selected_only else None)
    return finish(_work.in_fresh_thread(lambda: _work.fit(table, formula, estimator, chosen)))


def add_layers(result: Result, *, name: str | None = None) -> QgsLayerTreeGroup:
    """Add styled pairs, cells and residuals to the project, in one group that is returned."""
    from qgis.core import QgsProject

    from . import _features, _styles, _work

    tables = _work.in_fresh_thread(lambda: _work.outputs(result._fit))
    project = QgsProject.instance()
    group = project.layerTreeRoot().insertGroup(0, name or f"{result.method}: {result.formula}")
    for kind, table in tables.items():
        layer = _features.memory_layer(kind, table)
        _styles.apply(layer, kind, table.limit)
        project.addMapLayer(layer, False)
        group.addLayer(layer)
    return group


def __dir__() -> list[str]:
    return __all__

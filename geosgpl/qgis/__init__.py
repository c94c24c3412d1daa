"""Fitting QGIS layers from the Python console.

QGIS itself is imported only when these functions are called.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from .._errors import SGPLError, warn
from .._options import FitOptions, spelt_out

if TYPE_CHECKING:
    from qgis.core import QgsLayerTreeGroup, QgsVectorLayer
    from typing_extensions import Unpack

    from .._core.fit import Fit
    from .._io.qgis_layer import Snapshot
    from .._results.result import Result

__all__ = ["add_layers", "fit"]
# Beside the results and not in them, which must pickle without QGIS.
_SOURCES: WeakKeyDictionary[Result, Snapshot] = WeakKeyDictionary()


@spelt_out(FitOptions)
def fit(
    layer: QgsVectorLayer,
    formula: str,
    *,
    selected_only: bool = False,
    method: str | None = None,
    **options: Unpack[FitOptions],
) -> Result:
    """Fit a regression to a vector layer, as ``gdf.sgpl.fit`` does to a GeoDataFrame.

    The layer is read with its filter, joins and unsaved edits.

    Parameters
    ----------
    layer : qgis.core.QgsVectorLayer
        A layer with geometry, such as ``iface.activeLayer()``.
    formula : str
        The model, in terms of the layer's fields, such as ``"price ~ area + C(grade)"``.
    selected_only : bool, default False
        Whether to use only the selected features.
    method : str, optional
        As for ``gdf.sgpl.fit``.
    **options

    Returns
    -------
    Result
        The fit, whose rows are labelled by feature id. Pass it to `add_layers` to map it.

    Examples
    --------
    In the QGIS Python console:

    >>> import geosgpl.qgis
    >>> result = geosgpl.qgis.fit(iface.activeLayer(), "price ~ area")  # doctest: +SKIP
    """
    from qgis.core import QgsVectorLayer

    from .._io import plain_table, qgis_layer
    from .._models import fitting, registry
    from .._models.option_checks import parse_options
    from .._results.wrapping import finish
    from . import _features, _work

    estimator = registry.choose(method, options)
    parsed = parse_options(estimator, options)
    if not isinstance(layer, QgsVectorLayer) or not layer.isValid() or not layer.isSpatial():
        raise SGPLError(
            "fit needs a valid vector layer with geometry. Pick one, and pass iface.activeLayer()."
        )
    if selected_only and not layer.selectedFeatureCount():
        raise SGPLError(
            f"No features of {layer.name()!r} are selected. Select some, or leave out "
            "selected_only."
        )
    names = _features.to_fit(layer, formula, estimator, parsed)
    source = qgis_layer.Snapshot.of(layer, layer.selectedFeatureIds() if selected_only else None)
    table = source.table(names)

    def compute() -> Fit[Any]:
        return fitting.fit(plain_table.frame(table), formula, estimator, parsed)

    result = finish(_work.in_fresh_thread(compute))
    _SOURCES[result] = source
    return result


def add_layers(result: Result, *, name: str | None = None) -> QgsLayerTreeGroup:
    """Add the layers of a fit to the project, styled and in one group.

    The layers are the residuals and, depending on the method, the pairs, the cells or the surface.
    They are held in memory, so save them to keep them.

    Parameters
    ----------
    result : Result
        What `fit` returned.
    name : str, optional
        The name of the group and its layers. By default they are named after the method and the
        formula.

    Returns
    -------
    qgis.core.QgsLayerTreeGroup
        The new group, at the top of the layer tree.

    Examples
    --------
    In the QGIS Python console:

    >>> group = geosgpl.qgis.add_layers(result, name="Prices")  # doctest: +SKIP
    """
    from qgis.core import QgsProject

    from .._results.result import Result
    from . import _layers, _styles, _work

    if not isinstance(result, Result):
        raise SGPLError(f"add_layers needs what fit returns, not a {type(result).__name__}.")
    tables = _work.in_fresh_thread(lambda: _work.outputs(result._fit))
    project = QgsProject.instance()
    taken = [layer.name() for layer in project.mapLayers().values()]
    title = _layers.unused_title(name or _work.title(result._fit), taken)
    outputs = _layers.of_fit(tables, _SOURCES.get(result))
    made = {
        kind: output.in_memory(_layers.layer_name(kind, title)) for kind, output in outputs.items()
    }
    group = project.layerTreeRoot().insertGroup(0, name or title)
    for kind, layer in made.items():
        _styles.apply(layer, tables[kind].style.scale)
        project.addMapLayer(layer, False)
        node = group.addLayer(layer)
        node.setUseLayerName(False)  # the group says which fit it is
        node.setName(kind)
        node.setItemVisibilityChecked(tables[kind].style.shown)
        if outputs[kind].remark:
            warn(outputs[kind].remark)
    return group


def __dir__() -> list[str]:
    return __all__

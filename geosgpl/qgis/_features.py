"""Between QGIS features and plain Python values, on Qt5 and Qt6."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFeatureRequest,
    QgsField,
    QgsFields,
    QgsGeometry,
    QgsMemoryProviderUtils,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QDate, QDateTime, QVariant

from .._errors import SGPLError
from .._options import Options
from .._prepare.formula import parse
from .._prepare.roles import Roles
from ._work import Table

_TYPES = {bool: QVariant.Bool, int: QVariant.LongLong, float: QVariant.Double}


def _value(value: Any) -> Any:
    if isinstance(value, QVariant):  # NULL, on Qt5
        return None if value.isNull() else value.value()
    if isinstance(value, QDate | QDateTime):
        return (
            None
            if value.isNull()
            else value.toString("yyyy-MM-dd HH:mm:ss" if isinstance(value, QDateTime) else "yyyy-MM-dd")
        )
    return value


def _wkb(geometry: Any) -> bytes | None:
    if geometry.isNull():
        return None
    kind = geometry.wkbType()
    if QgsWkbTypes.isCurvedType(kind) or QgsWkbTypes.hasM(kind):  # GEOS may know neither
        geometry = QgsGeometry(geometry.constGet().segmentize())
        geometry.get().dropMValue()
    return geometry.asWkb().data()


def read(
    source: Any,
    formula: str,
    options: Options,
    ids: list[int] | None = None,
    features: Callable[[Any], Iterator[Any]] | None = None,
) -> Table:
    """The fields that the formula needs. Looping over features sees filters, edits, joins and virtual fields."""
    fields, crs = source.fields(), source.sourceCrs()
    if not crs.isValid():
        raise SGPLError("The layer has no CRS. Set the one that it is in with Layer > Set CRS of Layer(s).")
    names = (
        parse(formula, fields.names(), options.context, restricted=True)
        .with_roles(Roles.of(options), fields.names())
        .columns()
    )
    places = [fields.indexOf(name) for name in names]
    request = QgsFeatureRequest().setSubsetOfAttributes(places)
    if ids is not None:
        request.setFilterFids(ids)
    rows = [(f.id(), _wkb(f.geometry()), f.attributes()) for f in (features or source.getFeatures)(request)]
    # Selections come back in no fixed order. Unsaved features count down from -1, and go last.
    rows.sort(key=lambda row: (row[0] < 0, abs(row[0])))
    columns = {name: [_value(row[2][at]) for row in rows] for name, at in zip(names, places)}
    wkt = crs.toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED)
    return Table(columns, [row[1] for row in rows], wkt, [row[0] for row in rows])


def schema(table: Table) -> tuple[Any, Any, Any]:
    """The fields, type of geometry and CRS of an output layer."""
    fields = QgsFields()
    for name, values in table.columns.items():
        fields.append(QgsField(name, _TYPES.get(type(values[0]), QVariant.String)))
    return fields, QgsWkbTypes.parseType(table.shape), QgsCoordinateReferenceSystem.fromWkt(table.crs)


def features(table: Table, fields: Any) -> Iterator[Any]:
    for wkb, *attributes in zip(table.wkb, *table.columns.values()):
        feature, geometry = QgsFeature(fields), QgsGeometry()
        geometry.fromWkb(wkb)
        if table.shape.startswith("Multi"):
            geometry.convertToMultiType()
        feature.setGeometry(geometry)
        feature.setAttributes(attributes)
        yield feature


def memory_layer(name: str, table: Table) -> Any:
    layer = QgsMemoryProviderUtils.createMemoryLayer(name, *schema(table))
    if not layer.dataProvider().addFeatures(list(features(table, layer.fields())))[0]:
        raise SGPLError(f"QGIS refused the {name} ({layer.dataProvider().lastError()}). Use to_file and open that.")
    layer.updateExtents()
    return layer

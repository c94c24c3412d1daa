"""From plain Python values to QGIS layers."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsField,
    QgsFields,
    QgsGeometry,
    QgsMemoryProviderUtils,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QVariant

from .._errors import SGPLError
from ._features import Snapshot
from ._work import Table

_TYPES = {bool: QVariant.Bool, int: QVariant.LongLong, float: QVariant.Double}


def _saveable(feature: Any) -> list[Any]:
    """The attributes, without the words that stand for a key until a new feature is saved."""
    values = feature.attributes()
    if feature.id() >= 0:
        return values
    return [None if f.isNumeric() and isinstance(v, str) else v for f, v in zip(feature.fields(), values)]


@dataclass(frozen=True)
class Output:
    """A layer to write. With a `source`, each row takes its geometry and further fields from the feature of its id."""

    table: Table
    source: Snapshot | None = None

    @property
    def renamed(self) -> dict[str, str]:
        """The source's fields that must give way to the table's, whose names programs rely on."""
        theirs = self.source.fields.names() if self.source else []
        own, taken, found = set(self.table.columns), {name.lower() for name in theirs}, {}
        for name in (name for name in theirs if name.lower() in own):
            found[name] = f"{name}_source"
            while found[name].lower() in taken:
                found[name] += "_"
            taken.add(found[name].lower())
        return found

    @property
    def remark(self) -> str:
        changes = ", ".join(f"{old!r} is {new!r}" for old, new in self.renamed.items())
        return changes and f"The new layer has fields of its own by the same names, so in it the source's {changes}."

    def schema(self) -> tuple[Any, Any, Any]:
        """The fields, type of geometry and CRS."""
        fields, renamed = QgsFields(), self.renamed
        for name, values in self.table.columns.items():
            kind = next((type(value) for value in values if value is not None), float)
            fields.append(QgsField(name, _TYPES.get(kind, QVariant.String)))
        if self.source is None:
            crs = QgsCoordinateReferenceSystem.fromWkt(self.table.crs or "")
            return fields, QgsWkbTypes.parseType(self.table.shape), crs
        for theirs in self.source.fields:
            field = QgsField(theirs)
            field.setName(renamed.get(theirs.name(), theirs.name()))
            fields.append(field)
        return fields, self.source.wkb_type, self.source.crs

    def _rest(self) -> Iterator[tuple[Any, list[Any]]]:
        if self.source is not None:
            for fid in self.table.ids or []:
                yield self.source.features[fid].geometry(), _saveable(self.source.features[fid])
            return
        for wkb in self.table.wkb or []:
            geometry = QgsGeometry()
            geometry.fromWkb(wkb)
            if self.table.shape.startswith("Multi"):
                geometry.convertToMultiType()
            yield geometry, []

    def features(self, fields: Any) -> Iterator[Any]:
        for (geometry, further), *attributes in zip(self._rest(), *self.table.columns.values()):
            feature = QgsFeature(fields)
            feature.setGeometry(geometry)
            feature.setAttributes(attributes + further)
            yield feature

    def in_memory(self, name: str) -> Any:
        layer = QgsMemoryProviderUtils.createMemoryLayer(name, *self.schema())
        if not layer.dataProvider().addFeatures(list(self.features(layer.fields())))[0]:
            raise SGPLError(f"QGIS refused {name!r} ({layer.dataProvider().lastError()}). Use to_file and open that.")
        layer.updateExtents()
        return layer


def of_fit(tables: dict[str, Table], source: Snapshot | None) -> dict[str, Output]:
    return {kind: Output(table, source if kind == "residuals" else None) for kind, table in tables.items()}


def layer_name(kind: str, title: str) -> str:
    return f"{kind.title()}: {title}"


def unused_title(title: str, names: Collection[str]) -> str:
    """`title`, or with a number if one of these `names` of layers, groups or reports has it already."""
    taken, found, count = {*names, *(name.partition(": ")[2] for name in names)}, title, 1
    while found in taken:
        count += 1
        found = f"({count}) {title}"
    return found

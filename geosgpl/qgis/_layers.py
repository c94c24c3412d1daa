"""From plain Python values to QGIS layers."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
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
from .._io.plain_table import Table
from .._io.qgis_layer import Snapshot

_TYPES = {bool: QVariant.Bool, int: QVariant.LongLong, float: QVariant.Double}
_WHOLE = (QVariant.Int, QVariant.LongLong)


def _saveable(feature: Any) -> list[Any]:
    """The attributes, without the words that stand for a key until a new feature is saved."""
    values = feature.attributes()
    if feature.id() >= 0:
        return values
    return [
        None if f.isNumeric() and isinstance(v, str) else v
        for f, v in zip(feature.fields(), values)
    ]


@dataclass(frozen=True)
class Output:
    """A layer to write. With a `source`, each row takes its geometry and further fields from the feature of its id."""

    table: Table
    source: Snapshot | None = None

    @cached_property
    def key(self) -> int | None:
        """Which of the source's fields is a GeoPackage's own ``fid``. QGIS misplaces values unless that comes first."""
        names = [name.lower() for name in self.source.fields.names()] if self.source else []
        if (
            self.source is None
            or "fid" not in names
            or self.source.fields[names.index("fid")].type() not in _WHOLE
        ):
            return None
        ids = [
            feature[names.index("fid")] for fid, feature in self.source.features.items() if fid >= 0
        ]
        return (
            names.index("fid")
            if all(isinstance(i, int) for i in ids) and len(set(ids)) == len(ids)
            else None
        )

    def _in_order(self, own: list[Any], theirs: list[Any]) -> list[Any]:
        return (
            own + theirs
            if self.key is None
            else [theirs[self.key], *own, *theirs[: self.key], *theirs[self.key + 1 :]]
        )

    @property
    def renamed(self) -> dict[str, str]:
        """The source's fields that must give way to the table's, whose names programs rely on."""
        theirs = self.source.fields.names() if self.source else []
        own, taken, found = set(self.table.columns), {name.lower() for name in theirs}, {}
        for name in (
            name
            for name in theirs
            if name.lower() in own or (name.lower() == "fid" and self.key is None)
        ):
            found[name] = f"{name}_source"
            while found[name].lower() in taken:
                found[name] += "_"
            taken.add(found[name].lower())
        return found

    @property
    def remark(self) -> str:
        changes = ", ".join(f"{old!r} is {new!r}" for old, new in self.renamed.items())
        return (
            changes
            and f"The new layer has fields of its own by the same names, so in it the source's {changes}."
        )

    def schema(self) -> tuple[Any, Any, Any]:
        """The fields, type of geometry and CRS."""
        fields, renamed, own = QgsFields(), self.renamed, []
        for name, values in self.table.columns.items():
            kind = next((type(value) for value in values if value is not None), float)
            own.append(QgsField(name, _TYPES.get(kind, QVariant.String)))
        theirs = [QgsField(field) for field in self.source.fields] if self.source else []
        for field in theirs:
            field.setName(renamed.get(field.name(), field.name()))
        for field in self._in_order(own, theirs):
            fields.append(field)
        if self.source is not None:
            return fields, self.source.wkb_type, self.source.crs
        crs = QgsCoordinateReferenceSystem.fromWkt(self.table.crs or "")
        return fields, QgsWkbTypes.parseType(self.table.shape), crs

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
            feature.setAttributes(self._in_order(attributes, further))
            yield feature

    def in_memory(self, name: str) -> Any:
        layer = QgsMemoryProviderUtils.createMemoryLayer(name, *self.schema())
        if not layer.dataProvider().addFeatures(list(self.features(layer.fields())))[0]:
            raise SGPLError(
                f"QGIS refused {name!r} ({layer.dataProvider().lastError()}). Use to_file and open that."
            )
        layer.updateExtents()
        return layer


def of_fit(tables: dict[str, Table], source: Snapshot | None) -> dict[str, Output]:
    return {
        kind: Output(table, source if kind == "residuals" else None)
        for kind, table in tables.items()
    }


def layer_name(kind: str, title: str) -> str:
    return f"{kind.title()}: {title}"


def unused_title(title: str, names: Collection[str]) -> str:
    """`title`, or with a number if one of these `names` of layers, groups or reports has it already."""
    taken, found, count = {*names, *(name.partition(": ")[2] for name in names)}, title, 1
    while found in taken:
        count += 1
        found = f"({count}) {title}"
    return found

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
from .._io.qgis_layer import Snapshot
from ._tables import StyledTable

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
    """A layer to write.

    With a `source`, each row takes its geometry and further fields from the feature of its id.
    """

    table: StyledTable
    source: Snapshot | None = None

    @cached_property
    def key(self) -> int | None:
        """Which of the source's fields is a GeoPackage's own ``fid``.

        QGIS misplaces values unless that comes first.
        """
        if self.source is None:
            return None
        names = [name.lower() for name in self.source.fields.names()]
        if "fid" not in names:
            return None
        position = names.index("fid")
        if self.source.fields[position].type() not in _WHOLE:
            return None
        ids = [feature[position] for fid, feature in self.source.features.items() if fid >= 0]
        is_key = all(isinstance(i, int) for i in ids) and len(set(ids)) == len(ids)
        return position if is_key else None

    def _in_order(self, of_table: list[Any], of_source: list[Any]) -> list[Any]:
        """The table's fields or values and then the source's, with any key first."""
        if self.key is None:
            return of_table + of_source
        others = of_source[: self.key] + of_source[self.key + 1 :]
        return [of_source[self.key], *of_table, *others]

    @property
    def renamed(self) -> dict[str, str]:
        """The source's fields that must give way to the table's, whose names programs rely on."""
        names = self.source.fields.names() if self.source else []
        taken = {name.lower() for name in names}
        renamed = {}
        for name in names:
            is_unusable_key = name.lower() == "fid" and self.key is None
            if name.lower() in self.table.columns or is_unusable_key:
                new_name = f"{name}_source"
                while new_name.lower() in taken:
                    new_name += "_"
                taken.add(new_name.lower())
                renamed[name] = new_name
        return renamed

    @property
    def remark(self) -> str:
        """What to tell the user of renamed fields, or nothing."""
        changes = ", ".join(f"{old!r} is {new!r}" for old, new in self.renamed.items())
        if not changes:
            return ""
        return (
            "The new layer has fields of its own by the same names, so in it the source's "
            f"{changes}."
        )

    def schema(self) -> tuple[Any, Any, Any]:
        """The fields, type of geometry and CRS."""
        fields = QgsFields()
        renamed = self.renamed
        of_table = []
        for name, values in self.table.columns.items():
            kind = next((type(value) for value in values if value is not None), float)
            of_table.append(QgsField(name, _TYPES.get(kind, QVariant.String)))
        of_source = [QgsField(field) for field in self.source.fields] if self.source else []
        for field in of_source:
            field.setName(renamed.get(field.name(), field.name()))
        for field in self._in_order(of_table, of_source):
            fields.append(field)
        if self.source is not None:
            return fields, self.source.wkb_type, self.source.crs
        crs = QgsCoordinateReferenceSystem.fromWkt(self.table.crs or "")
        return fields, QgsWkbTypes.parseType(self.table.shape), crs

    def _geometries_and_source_values(self) -> Iterator[tuple[Any, list[Any]]]:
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
        rows = zip(self._geometries_and_source_values(), *self.table.columns.values())
        for (geometry, further), *attributes in rows:
            feature = QgsFeature(fields)
            feature.setGeometry(geometry)
            feature.setAttributes(self._in_order(attributes, further))
            yield feature

    def in_memory(self, name: str) -> Any:
        layer = QgsMemoryProviderUtils.createMemoryLayer(name, *self.schema())
        if not layer.dataProvider().addFeatures(list(self.features(layer.fields())))[0]:
            raise SGPLError(
                f"QGIS refused {name!r} ({layer.dataProvider().lastError()}). Use to_file and open "
                "that."
            )
        layer.updateExtents()
        return layer


def of_fit(tables: dict[str, StyledTable], source: Snapshot | None) -> dict[str, Output]:
    return {
        kind: Output(table, source if kind == "residuals" else None)
        for kind, table in tables.items()
    }


def layer_name(kind: str, title: str) -> str:
    return f"{kind.title()}: {title}"


def unused_title(title: str, names: Collection[str]) -> str:
    """The title, with a number in front if a layer, group or report in `names` already has it."""
    taken = {*names, *(name.partition(": ")[2] for name in names)}
    candidate = title
    count = 1
    while candidate in taken:
        count += 1
        candidate = f"({count}) {title}"
    return candidate

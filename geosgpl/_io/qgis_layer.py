"""From QGIS features to plain Python values, on Qt5 and Qt6. This module needs QGIS."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeatureRequest,
    QgsGeometry,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QDate, QDateTime, QVariant

from .._data.formula.parsing import Formula
from .._errors import SGPLError
from .plain_table import PlainTable, frame

Reader = Callable[[Any], Iterator[Any]]  # from a QgsFeatureRequest to its features


def _value(value: Any) -> Any:
    if isinstance(value, QVariant):  # NULL, on Qt5
        return None if value.isNull() else value.value()
    if isinstance(value, QDate | QDateTime):
        if value.isNull():
            return None
        has_time = isinstance(value, QDateTime)
        return value.toString("yyyy-MM-dd HH:mm:ss" if has_time else "yyyy-MM-dd")
    return value


def _wkb(geometry: Any) -> bytes | None:
    if geometry.isNull():
        return None
    kind = geometry.wkbType()
    if QgsWkbTypes.isCurvedType(kind) or QgsWkbTypes.hasM(kind):  # GEOS may know neither
        geometry = QgsGeometry(geometry.constGet().segmentize())
        geometry.get().dropMValue()
    return geometry.asWkb().data()


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """A layer as it was read, so that later edits cannot part a residual from its feature."""

    features: dict[int, Any]  # by id
    fields: Any
    wkb_type: Any
    crs: Any

    @classmethod
    def of(
        cls, source: Any, ids: list[int] | None = None, reader: Reader | None = None
    ) -> Snapshot:
        """Looping over features sees filters, edits, joins and virtual fields."""
        request = QgsFeatureRequest()
        if ids is not None:
            request.setFilterFids(ids)
        by_id = {feature.id(): feature for feature in (reader or source.getFeatures)(request)}
        # Selections come back in no fixed order. Unsaved features count down from -1, and go last.
        features = {fid: by_id[fid] for fid in sorted(by_id, key=lambda fid: (fid < 0, abs(fid)))}
        return cls(
            features=features,
            fields=source.fields(),
            wkb_type=source.wkbType(),
            crs=source.sourceCrs(),
        )

    def table(self, names: list[str]) -> PlainTable:
        features = self.features.values()
        places = {name: self.fields.indexOf(name) for name in names}
        placed = self.wkb_type != QgsWkbTypes.Type.NoGeometry
        return PlainTable(
            columns={
                name: [_value(feature[position]) for feature in features]
                for name, position in places.items()
            },
            wkb=[_wkb(feature.geometry()) for feature in features] if placed else None,
            crs=self.crs.toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED),
            ids=list(self.features),
        )


def to_predict(source: Any, formula: Formula) -> list[str]:
    """The fields that a prediction needs.

    If one is lacking they are all returned, so that the message can offer the nearest name.
    """
    names = source.fields().names()
    if set(formula.columns(formula.predictors)) <= set(names):
        return [name for name in formula.columns() if name in names]
    return names


def new_rows(layer: Any, formula: Formula) -> pd.DataFrame:
    if not isinstance(layer, QgsVectorLayer) or not layer.isValid():
        raise SGPLError(
            "predict needs a frame or a valid vector layer. Pick one, and pass iface.activeLayer()."
        )
    return frame(Snapshot.of(layer).table(to_predict(layer, formula)))

"""One run of an algorithm: its dialog's values, and reading, computing and writing."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from qgis.core import (
    QgsDataSourceUri,
    QgsMapLayer,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsProperty,
    QgsProviderRegistry,
)

from geosgpl._data.formula import fixed_effects_syntax
from geosgpl._data.formula.quoting import quoted
from geosgpl._io import guard, qgis_layer
from geosgpl._messages import Advice, Option, worded
from geosgpl._progress import Callback
from geosgpl.qgis import _layers, _work
from geosgpl.qgis._tables import Style

from . import parameters

T = TypeVar("T")


def reworded(source: object) -> str:
    """A text, warning or exception, with its fixes in the words of the dialogs."""
    return worded(source, _word)


def _word(part: Option | Advice) -> str:
    if isinstance(part, Advice):
        return part.dialog or part.python
    if part.python == "spatial=True":
        return "adding nearby residuals"
    if part.python == "spatial=False":
        return "set 'Add what nearby residuals say' to no"
    if part.python == part.name or part.name not in (*parameters.OPTIONS, "method", "interval"):
        return part.python
    return f"{part.name} {part.value}" if part.value else f"the {part.name}"


def _place(uri: str) -> tuple[str, str | None] | None:
    """The file that a source or destination names, and any layer within it."""
    if uri.startswith("ogr:"):
        parts = QgsDataSourceUri(uri.removeprefix("ogr:"))
        return os.path.realpath(parts.database()), parts.table().lower()
    decoded = QgsProviderRegistry.instance().decodeUri("ogr", uri)
    path = decoded.get("path") or ""
    layer = decoded.get("layerName")
    if not os.path.splitext(path)[1]:
        return None
    return os.path.realpath(path), layer.lower() if layer else None


@dataclass
class Job:
    algorithm: Any
    values: dict[str, Any]
    context: Any
    feedback: Any
    title: str = ""
    pages: list[str] = field(default_factory=list)  # of the report, in HTML
    # The destination and style of each kind of layer, from the top of the map down.
    written: dict[str, tuple[str, Style]] = field(default_factory=dict)

    def text(self, key: str) -> str:
        return self.algorithm.parameterAsString(self.values, key, self.context).strip()

    def choice(self, key: str) -> int:
        return self.algorithm.parameterAsEnum(self.values, key, self.context)

    def source(self, key: str) -> Any:
        source = self.algorithm.parameterAsSource(self.values, key, self.context)
        if source is None:
            raise QgsProcessingException(self.algorithm.invalidSourceError(self.values, key))
        return source

    def _stated(self, parameter: Any) -> str:
        """Where a layer is read from or written to, as far as that is a file."""
        value: Any = self.values.get(parameter.name())
        if isinstance(value, QgsMapLayer):
            return value.source()
        value = getattr(value, "sink", None) or getattr(value, "source", value)  # of a definition
        if isinstance(value, QgsProperty):
            value = value.valueAsString(self.context.expressionContext())[0]
        if not isinstance(value, str) or value.startswith("memory:"):
            return ""
        project = None if parameter.isDestination() else self.context.project()
        layer = project and (
            project.mapLayer(value) or next(iter(project.mapLayersByName(value)), None)
        )
        return layer.source() if layer else value

    def check_destinations(self) -> None:
        """Refuse a destination that is one of the run's sources or other destinations.

        QGIS would replace the file, or a layer of it, without looking.
        """
        seen: list[tuple[str, str, str | None]] = []
        for parameter in self.algorithm.parameterDefinitions():
            if parameter.type() not in ("source", "sink", "file", "fileDestination"):
                continue
            place = _place(self._stated(parameter))
            if place is None:
                continue
            for label, file, layer in seen if parameter.isDestination() else []:
                parts = guard.with_its_parts(Path(file))
                same_file = file == place[0] or guard.is_input(Path(place[0]), map(str, parts))
                if same_file and (None in (layer, place[1]) or layer == place[1]):
                    raise QgsProcessingException(
                        f"Writing {parameter.description()!r} to {os.path.basename(file)} would "
                        f"replace {label!r}. Choose another file, or use Save to GeoPackage with a "
                        "layer's name of its own."
                    )
            seen.append((parameter.description(), *place))

    def _fields(self, key: str) -> list[str]:
        read = (
            getattr(self.algorithm, "parameterAsStrings", None) or self.algorithm.parameterAsFields
        )
        return [name for name in read(self.values, key, self.context) if name]

    def formula(self) -> str:
        typed = self.text("FORMULA")
        response, numeric, categories, effects = (
            list(map(quoted, self._fields(key)))
            for key in ("RESPONSE", "REGRESSORS", "CATEGORIES", "EFFECTS")
        )
        if bool(typed) == bool(response) or (typed and numeric + categories):
            raise QgsProcessingException(
                "Either type a formula, or pick a response and its regressors, but not both."
            )
        terms = numeric + [f"C({name})" for name in categories]
        formula = typed or f"{response[0]} ~ {' + '.join(terms) or 1}"
        if not effects:
            return formula
        fields = self.source("INPUT").fields().names()
        _, typed_effects = fixed_effects_syntax.split(formula, fields)
        joint = "+" if typed_effects else "|"
        return f"{formula} {joint} {' + '.join(effects)}"

    def options(self, names: Iterable[str] = parameters.OPTIONS) -> dict[str, Any]:
        """Every option that was set, whichever method it belongs to."""
        given: dict[str, Any] = {}
        for name in names:
            option = parameters.OPTIONS[name]
            key = name.upper()
            if option["kind"] == "choice":
                # The first family is the default, and the other lists start with that word.
                choice = self.choice(key)
                if choice:
                    given[name] = option["choices"][choice if name == "family" else choice - 1]
            elif not self.text(key):
                continue
            elif option["kind"] == "text":
                given[name] = self.algorithm.parameterAsString(self.values, key, self.context)
            else:
                if option["kind"] == "number":
                    value = self.algorithm.parameterAsDouble(self.values, key, self.context)
                else:
                    value = self.algorithm.parameterAsInt(self.values, key, self.context)
                given[name] = None if option["none_is_zero"] and value == 0 else value
        return given

    def neighbours(self, given: dict[str, Any]) -> dict[str, Any]:
        """The one option that the choice of neighbours stands for, if any.

        `given` loses ``k`` and ``w``.
        """
        kind = list(parameters.NEIGHBOURS)[self.choice("NEIGHBOURS")]
        k = given.pop("k", None)
        file = given.pop("w", "")
        if k and (kind != "k" or file):
            raise QgsProcessingException(
                "A number of nearest neighbours is set, and another kind too. Clear one."
            )
        if file and kind not in ("k", "file"):
            raise QgsProcessingException(
                f"The neighbours are {kind}, and a file of them is given too. Clear one."
            )
        if (kind == "file" and not file) or (kind == "radius" and "radius" not in given):
            raise QgsProcessingException(
                f"These neighbours need a {kind}. Give it under Advanced Parameters."
            )
        if file or kind in ("queen", "rook"):
            return {"w": file or kind}
        if kind == "radius":
            return {"radius": given["radius"]}
        return {"k": k} if k else {}

    def options_with_neighbours(self, names: Iterable[str] = parameters.OPTIONS) -> dict[str, Any]:
        given = self.options(names)
        neighbours = self.neighbours(given)
        return {**given, **neighbours}

    def _watched(self, items: Iterable[T], count: int, start: float, width: float) -> Iterator[T]:
        for i, item in enumerate(items):
            if not i % 2000:
                if self.feedback.isCanceled():
                    raise _work.Cancelled
                self.feedback.setProgress(start + width * i / max(count, 1))
            yield item

    def read(self, source: Any, start: float = 0, width: float = 30) -> qgis_layer.Snapshot:
        def reader(request: Any) -> Iterator[Any]:
            flag = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
            features = source.getFeatures(request, flag)
            return self._watched(features, source.featureCount(), start, width)

        return qgis_layer.Snapshot.of(source, reader=reader)

    def compute(self, work: Callable[[Callback], T]) -> T:
        """`work` takes a function to report its progress to. Its warnings go to the log."""
        relay = _work.Relay()

        def meanwhile() -> None:
            self.feedback.setProgress(30 + 40 * relay.fraction)
            if self.feedback.isCanceled():
                relay.cancelled.set()

        try:
            return _work.in_fresh_thread(lambda: relay.run(work), meanwhile)
        finally:
            for warning in dict.fromkeys(relay.warnings):
                self.feedback.pushWarning(reworded(warning))

    def write(self, outputs: dict[str, _layers.Output]) -> dict[str, str]:
        """Fill the sinks that were asked for, and return where each is."""
        for i, (kind, output) in enumerate(outputs.items()):
            schema = output.schema()
            sink, target = self.algorithm.parameterAsSink(
                self.values, kind.upper(), self.context, *schema
            )
            if sink is None:
                continue
            count = len(next(iter(output.table.columns.values())))
            for feature in self._watched(output.features(schema[0]), count, 70 + 10 * i, 10):
                if not sink.addFeature(feature):
                    raise QgsProcessingException(f"Could not write the {kind}: {sink.lastError()}")
            if not sink.flushBuffer():
                raise QgsProcessingException(f"Could not write the {kind}: {sink.lastError()}")
            if output.remark:
                self.feedback.pushWarning(output.remark)
            self.written[kind] = target, output.table.style
        return {kind.upper(): target for kind, (target, _) in self.written.items()}

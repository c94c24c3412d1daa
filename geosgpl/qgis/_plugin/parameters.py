"""The parts of the algorithms' dialogs."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
)

# Written when the zip is built, from geosgpl's own tables.
_DIALOG = json.loads(Path(__file__).with_name("dialog.json").read_text(encoding="utf-8"))
METHODS: dict[str, str] = _DIALOG["methods"]
OPTIONS: dict[str, dict[str, Any]] = _DIALOG["options"]
OF_DIAGNOSE: list[str] = _DIALOG["of_diagnose"]
NEIGHBOURS = {
    "k": "the nearest few (see Advanced Parameters)",
    "queen": "queen: polygons that touch",
    "rook": "rook: polygons that share an edge",
    "radius": "all within a radius (see Advanced Parameters)",
    "file": "from a .gal or .gwt file (see Advanced Parameters)",
}
_MODELS = {
    "error": "the errors of neighbours are correlated",
    "lag": "the response spills over to neighbours",
    "durbin": "the response and the regressors spill over",
    "durbin_error": "the regressors spill over, and errors are correlated",
    "slx": "only the regressors spill over",
    "sac": "the response spills over, and errors are correlated",
    "ols": "no spatial term",
    "auto": "the one with the lowest BIC",
}
_FAMILIES = {
    "gaussian": "a continuous response",
    "binomial": "yes or no, or a share (logit)",
    "probit": "yes or no, or a share",
    "poisson": "a count",
    "gamma": "a positive amount",
}
_FIELDS = ("exposure", "offset", "weights", "time", "cluster")
_IN_VIEW = ("model", "family")
_Field = QgsProcessingParameterField
_Number = QgsProcessingParameterNumber
_PICKER = {"parentLayerParameterName": "INPUT", "optional": True}


def choice(name: str, label: str, choices: Iterable[str]) -> Any:
    return QgsProcessingParameterEnum(name, label, list(choices), defaultValue=0)


def advanced(parameter: Any) -> Any:
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def data(label: str = "Layer") -> list[Any]:
    """The layer and its formula."""
    return [
        QgsProcessingParameterFeatureSource(
            "INPUT", label, [QgsProcessing.SourceType.TypeVectorAnyGeometry]
        ),
        QgsProcessingParameterString("FORMULA", "Formula, or pick fields below", optional=True),
        _Field("RESPONSE", "Response", **_PICKER),
        _Field(
            "REGRESSORS",
            "Numeric regressors",
            type=_Field.DataType.Numeric,
            allowMultiple=True,
            **_PICKER,
        ),
        _Field("CATEGORIES", "Categorical regressors", allowMultiple=True, **_PICKER),
    ]


def neighbours(label: str = "Neighbours") -> Any:
    return choice("NEIGHBOURS", label, NEIGHBOURS.values())


def model(methods: Iterable[str], neighbours_label: str) -> list[Any]:
    """The choices that are always in view."""
    models = [f"{name}: {_MODELS[name]}" for name in OPTIONS["model"]["choices"]]
    families = [f"{name}: {_FAMILIES[name]}" for name in OPTIONS["family"]["choices"]]
    return [
        choice("METHOD", "Method", methods),
        choice(
            "MODEL",
            "Spatial model (picking one makes the method ml)",
            ["the method's own", *models],
        ),
        neighbours(neighbours_label),
        choice("FAMILY", "Family", families),
    ]


def _option(name: str) -> Any:
    """Each may be left unset, which gives geosgpl's default."""
    option = OPTIONS[name]
    key = name.upper()
    if name == "w":
        return QgsProcessingParameterFile(
            key, "File of neighbours", optional=True, fileFilter="Weights (*.gal *.gwt)"
        )
    if name in _FIELDS:
        kind = _Field.DataType.Any if name in ("time", "cluster") else _Field.DataType.Numeric
        return _Field(
            key,
            f"{name.title()}: {option['label'].replace('Column', 'field', 1)}",
            type=kind,
            **_PICKER,
        )
    if option["kind"] == "choice":
        return choice(key, option["label"], ["the default", *option["choices"]])
    if option["kind"] == "text":
        return QgsProcessingParameterString(key, option["label"], optional=True)
    kind = _Number.Type.Double if option["kind"] == "number" else _Number.Type.Integer
    return _Number(key, option["label"], kind, None, True, option["low"], option["high"])


def further(names: Iterable[str] = OPTIONS) -> list[Any]:
    """The advanced parameters, those of neighbours and panels first."""
    first = [name for name in ("k", "radius", "w", *_FIELDS) if name in names]
    definitions = [
        *map(_option, first),
        _Field(
            "EFFECTS",
            "Fixed effects to absorb, such as a panel's place and year",
            allowMultiple=True,
            **_PICKER,
        ),
        *(_option(name) for name in names if name not in (*first, *_IN_VIEW)),
        QgsProcessingParameterString(
            "NAME", "Name for the results (unset: the method and formula)", optional=True
        ),
    ]
    return list(map(advanced, definitions))


def report() -> Any:
    return QgsProcessingParameterFileDestination(
        "REPORT", "Report", "HTML files (*.html)", optional=True
    )

"""The algorithm's dialog, and how its values become a formula and options."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
)

# Written when the zip is built, from geosgpl's own tables.
_DIALOG = json.loads(Path(__file__).with_name("dialog.json").read_text(encoding="utf-8"))
METHODS: dict[str, str] = _DIALOG["methods"]


def _advanced(option: dict[str, Any]) -> QgsProcessingParameterDefinition:
    """An option's parameter. Each may be left unset, which gives geosgpl's default."""
    name, label, number = option["name"].upper(), option["label"], QgsProcessingParameterNumber
    if option["kind"] == "choice":
        parameter = QgsProcessingParameterEnum(name, label, ["the default", *option["choices"]], defaultValue=0)
    elif option["kind"] == "text":
        parameter = QgsProcessingParameterString(name, label, optional=True)
    else:
        kind = number.Type.Double if option["kind"] == "number" else number.Type.Integer
        parameter = number(name, label, kind, None, True, option["low"], option["high"])
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def definitions() -> list[Any]:
    source, field = QgsProcessing.SourceType, QgsProcessingParameterField
    picker = {"parentLayerParameterName": "INPUT", "optional": True}
    basic = [
        QgsProcessingParameterFeatureSource("INPUT", "Layer", [source.TypeVectorAnyGeometry]),
        QgsProcessingParameterString("FORMULA", "Formula, or pick fields below", optional=True),
        field("RESPONSE", "Response", type=field.DataType.Numeric, **picker),
        field("REGRESSORS", "Numeric regressors", type=field.DataType.Numeric, allowMultiple=True, **picker),
        field("CATEGORIES", "Categorical regressors", allowMultiple=True, **picker),
        QgsProcessingParameterEnum("METHOD", "Method", list(METHODS.values()), defaultValue=0),
        QgsProcessingParameterBoolean("COMPARE", "Compare with spreg's ML and GM, and OLS", False),
    ]
    sinks = (
        ("Pairs", source.TypeVectorLine),
        ("Cells", source.TypeVectorPolygon),
        ("Residuals", source.TypeVectorPoint),
        ("Surface", source.TypeVectorPolygon),
    )
    outputs = [QgsProcessingParameterFeatureSink(name.upper(), name, kind, optional=True) for name, kind in sinks]
    report = QgsProcessingParameterFileDestination("REPORT", "Report", "HTML files (*.html)", optional=True)
    return [*basic, *map(_advanced, _DIALOG["options"]), *outputs, report]


def formula(algorithm: Any, values: dict[str, Any], context: Any) -> str:
    from geosgpl._prepare.quoting import quoted

    typed = algorithm.parameterAsString(values, "FORMULA", context).strip()
    fields = getattr(algorithm, "parameterAsStrings", None) or algorithm.parameterAsFields
    response, numeric, categories = (
        [quoted(name) for name in fields(values, key, context) if name]
        for key in ("RESPONSE", "REGRESSORS", "CATEGORIES")
    )
    if bool(typed) == bool(response) or (typed and numeric + categories):
        raise QgsProcessingException("Either type a formula, or pick a response and its regressors, but not both.")
    return typed or f"{response[0]} ~ {' + '.join(numeric + [f'C({name})' for name in categories]) or 1}"


def options(algorithm: Any, values: dict[str, Any], context: Any) -> tuple[str | None, dict[str, Any]]:
    """The method unless it was left at the first, and every option that was set, whichever method it belongs to."""
    given: dict[str, Any] = {}
    for option in _DIALOG["options"]:
        name, key = option["name"], option["name"].upper()
        if option["kind"] == "choice":
            if choice := algorithm.parameterAsEnum(values, key, context):
                given[name] = option["choices"][choice - 1]
        elif not (text := algorithm.parameterAsString(values, key, context).strip()):
            continue
        elif option["kind"] == "text":
            given[name] = text
        else:
            read = algorithm.parameterAsDouble if option["kind"] == "number" else algorithm.parameterAsInt
            value = read(values, key, context)
            given[name] = None if option["none_is_zero"] and value == 0 else value
    chosen = algorithm.parameterAsEnum(values, "METHOD", context)
    return list(METHODS)[chosen] if chosen else None, given

"""The algorithm's dialog, and how its values become a formula and options."""

from __future__ import annotations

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

METHODS = {
    "pairs": "pairs: sampled grid pairwise likelihood (SG-PL)",
    "blocks": "blocks: every feature of every cell",
    "kdtree": "kdtree: nearest-neighbour pairs",
    "ml": "ml: spatial error model, full likelihood",
}
_COVARIANCES = ("the method's default", "cluster", "model")
# Option, label, lowest and highest value. All may be left unset, which gives geosgpl's default.
_NUMBERS = (
    ("resolution", "H3 resolution (pairs, blocks; unset: automatic)", 0, 15),
    ("n_pairs", "Pairs in a run (pairs; unset: 1000; 0: as many as fit)", 0, 50_000_000),
    ("runs", "Runs (pairs; unset: 100)", 1, 100_000),
    ("k_ring", "Rings kept clear round a cell (pairs; unset: 1)", 0, 30),
    ("min_points", "Fewest features in a candidate cell (pairs; unset: 2)", 2, 1_000_000),
    ("radius", "Longest pair in metres (kdtree; unset: no limit)", 0, 2e7),
    ("k", "Nearest neighbours (ml and the comparison; unset: 5)", 1, 200),
    ("cluster_resolution", "H3 resolution of the clusters (unset: automatic)", 0, 15),
    ("seed", "Random seed (unset: 0)", 0, 2**31 - 2),
)


def definitions() -> list[Any]:
    source, field, number = (QgsProcessing.SourceType, QgsProcessingParameterField, QgsProcessingParameterNumber)
    picker = {"parentLayerParameterName": "INPUT", "optional": True}
    basic = [
        QgsProcessingParameterFeatureSource("INPUT", "Layer", [source.TypeVectorAnyGeometry]),
        QgsProcessingParameterString("FORMULA", "Formula, or pick fields below", optional=True),
        field("RESPONSE", "Response", type=field.DataType.Numeric, **picker),
        field("REGRESSORS", "Numeric regressors", type=field.DataType.Numeric, allowMultiple=True, **picker),
        field("CATEGORIES", "Categorical regressors", allowMultiple=True, **picker),
        QgsProcessingParameterEnum("METHOD", "Method", list(METHODS.values()), defaultValue=0),
        QgsProcessingParameterBoolean("COMPARE", "Compare with ML_Error, GM_Error and OLS", False),
    ]
    advanced = [
        number(
            name.upper(), label, number.Type.Double if name == "radius" else number.Type.Integer, None, True, low, high
        )
        for name, label, low, high in _NUMBERS
    ]
    advanced.append(
        QgsProcessingParameterEnum("COV_TYPE", "Standard errors (blocks, kdtree, ml)", _COVARIANCES, defaultValue=0)
    )
    for parameter in advanced:
        parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    sinks = (
        ("Pairs", source.TypeVectorLine),
        ("Cells", source.TypeVectorPolygon),
        ("Residuals", source.TypeVectorPoint),
    )
    outputs = [QgsProcessingParameterFeatureSink(name.upper(), name, kind, optional=True) for name, kind in sinks]
    report = QgsProcessingParameterFileDestination("REPORT", "Report", "HTML files (*.html)", optional=True)
    return [*basic, *advanced, *outputs, report]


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


def options(algorithm: Any, values: dict[str, Any], context: Any) -> tuple[str, dict[str, Any]]:
    """The method, and every option that was set, whichever method it belongs to."""
    given: dict[str, Any] = {}
    for name, *_ in _NUMBERS:
        if algorithm.parameterAsString(values, name.upper(), context):
            read = algorithm.parameterAsDouble if name == "radius" else algorithm.parameterAsInt
            given[name] = read(values, name.upper(), context)
    if given.get("n_pairs") == 0:
        given["n_pairs"] = None
    if choice := algorithm.parameterAsEnum(values, "COV_TYPE", context):
        given["cov_type"] = _COVARIANCES[choice]
    return list(METHODS)[algorithm.parameterAsEnum(values, "METHOD", context)], given

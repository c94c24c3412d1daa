"""The algorithm that fits a model."""

from __future__ import annotations

import html
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSink,
)

from . import parameters
from .base import FORMULA_HELP, Algorithm

if TYPE_CHECKING:
    from geosgpl._core.method import Method
    from geosgpl._progress import Callback
    from geosgpl.qgis._tables import StyledTable

    from .job import Job

# Models saved with 0.1.0 may hold any of these whatever their method, and must still run.
_IGNORABLE = ("resolution", "n_pairs", "runs", "k_ring", "min_points", "radius", "k")


def _for_method(
    job: Job, given: dict[str, Any], method: Method[Any], comparing: bool
) -> dict[str, Any]:
    """Leave the method's options in `given`, and return neighbours that only `compare` uses."""
    neighbours = job.neighbours(given)
    has_model = "model" in method.options
    ignored = [name for name in _IGNORABLE if name in given and name not in method.options]
    if (
        has_model
        and "radius" in given
        and "radius" not in neighbours
        and (neighbours or "model" not in given)
    ):
        ignored.append("radius")
    if "radius" in neighbours and "radius" in ignored:
        ignored.remove("radius")
        del given["radius"]
    if given.get("cov_type") == "model" and not method.has_model_based_covariance:
        ignored.append("cov_type")
    if neighbours and not (has_model or comparing):
        if "k" not in neighbours:
            raise QgsProcessingException(
                "Neighbours are for a spatial model or a comparison. Pick one, or tick Compare."
            )
        ignored.append("k")
    if ignored:
        job.feedback.pushWarning(
            f"These have no part in this fit, and were ignored: {', '.join(ignored)}."
        )
    for name in ignored:
        given.pop(name, None)
    if has_model:
        given.update(neighbours)
    return {} if has_model else neighbours


class Fit(Algorithm):
    help = "\n".join(
        [
            "Fits a regression to spatially dependent data, quickly enough for millions of "
            "features. A layer and a formula are all that it needs.",
            FORMULA_HELP,
            "The report has the estimates with their standard errors. The residuals come on the "
            "layer's own features, with the first run's pairs and cells or with kriging's surface.",
            *map(html.escape, parameters.METHODS.values()),
        ]
    )

    def name(self) -> str:
        return "fit"

    def displayName(self) -> str:
        return "Spatial regression (SG-PL)"

    def definitions(self) -> list[Any]:
        kinds = QgsProcessing.SourceType
        sinks = {
            "Pairs": kinds.TypeVectorLine,
            "Cells": kinds.TypeVectorPolygon,
            "Residuals": kinds.TypeVectorAnyGeometry,
            "Surface": kinds.TypeVectorPolygon,
        }
        return [
            *parameters.data(),
            *parameters.model(
                parameters.METHODS.values(), "Neighbours, for a spatial model or the comparison"
            ),
            QgsProcessingParameterBoolean(
                "COMPARE", "Compare with spreg's ML and GM, and OLS", False
            ),
            *parameters.further(),
            *(
                QgsProcessingParameterFeatureSink(name.upper(), name, kind, optional=True)
                for name, kind in sinks.items()
            ),
            QgsProcessingOutputNumber(
                "SPATIAL", "The first spatial parameter, such as the pair correlation"
            ),
            QgsProcessingOutputNumber("NOBS", "Features used"),
        ]

    def work(self, job: Job) -> dict[str, Any]:
        from geosgpl._io import plain_table
        from geosgpl._models import fitting, registry
        from geosgpl._models.option_checks import parse_options
        from geosgpl._results.wrapping import finish
        from geosgpl._space import neighbours
        from geosgpl.qgis import _features, _layers, _work

        layer = job.source("INPUT")
        formula = job.formula()
        given = job.options()
        choice = job.choice("METHOD")  # the first is the default, which the options may change
        method = registry.choose(list(parameters.METHODS)[choice] if choice else None, given)
        comparing = self.parameterAsBool(job.values, "COMPARE", job.context)
        for_comparison = _for_method(job, given, method, comparing)
        options = parse_options(method, given)
        names = _features.to_fit(layer, formula, method, replace(options, **for_comparison))
        source = job.read(layer)
        table = source.table(names)
        share = 0.3 if comparing else 1.0

        def compute(progress: Callback) -> tuple[Any, dict[str, StyledTable]]:
            frame = plain_table.frame(table)
            watched = replace(options, progress=_work.part(progress, 0, share))
            fit = fitting.fit(frame, formula, method, watched)
            result = finish(fit)
            job.pages.append(result._repr_html_())
            if "w" in for_comparison:  # here, where its id column is still at hand
                w = for_comparison["w"]
                for_comparison["w"] = neighbours.build(fit.data, options.k, None, w, frame)
            if comparing:
                job.pages.append(
                    result.compare(
                        **for_comparison, progress=_work.part(progress, share, 1)
                    ).to_html()
                )
            return fit, _work.outputs(fit)

        fit, tables = job.compute(compute)
        job.title = _work.title(fit)
        for row in fit.table().itertuples():
            job.feedback.pushInfo(f"{row.term}: {row.estimate:.6g} (std err {row.std_error:.4g})")
        numbers = {
            "SPATIAL": next((p.value for p in fit.estimate.spatial), None),
            "NOBS": fit.rows.nobs,
        }
        return {**numbers, **job.write(_layers.of_fit(tables, source))}

"""The algorithm that suggests a model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qgis.core import QgsProcessingOutputString

from . import parameters
from .base import FORMULA_HELP, Algorithm

if TYPE_CHECKING:
    from .job import Job


class Diagnose(Algorithm):
    help = (
        "Tests the residuals of an ordinary regression for spatial dependence, fits every spatial "
        "model, and suggests the one with the lowest BIC. Then pick that model, with the same "
        "neighbours, in <i>Spatial regression</i>.\n" + FORMULA_HELP
    )

    def name(self) -> str:
        return "diagnose"

    def displayName(self) -> str:
        return "Diagnose"

    def definitions(self) -> list[Any]:
        return [
            *parameters.data(),
            parameters.neighbours(),
            *parameters.further(parameters.OF_DIAGNOSE),
            QgsProcessingOutputString("SUGGESTED", "The suggested model"),
        ]

    def work(self, job: Job) -> dict[str, Any]:
        from geosgpl._analyses.diagnose import diagnose
        from geosgpl._io import plain_table
        from geosgpl._models import registry
        from geosgpl._models.option_checks import parse_options
        from geosgpl.qgis import _features

        layer = job.source("INPUT")
        formula = job.formula()
        given = job.options_with_neighbours(parameters.OF_DIAGNOSE)
        method = registry.lookup("ml")
        names = _features.to_fit(layer, formula, method, parse_options(method, given))
        table = job.read(layer).table(names)
        diagnosis = job.compute(
            lambda progress: diagnose(
                plain_table.frame(table), formula, {**given, "progress": progress}
            )
        )
        job.title = f"Diagnosis, {formula}"
        job.pages.append(diagnosis._repr_html_())
        reason = diagnosis.to_dict()["reason"]
        job.feedback.pushInfo(f"Suggested model: {diagnosis.suggested}. {reason}")
        return {"SUGGESTED": diagnosis.suggested}

"""The Processing algorithm."""

from __future__ import annotations

import html
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingOutputFile,
    QgsProcessingOutputNumber,
)

from . import parameters, requirements

_HELP = """Fits a regression whose errors are correlated in space, quickly enough for millions of features. Lines and \
polygons count as one interior point.
Type a formula such as <code>np.log(price) ~ area + C(grade)</code>, or pick the fields. Put a name with spaces in \
backticks.
Options of other methods than the one chosen are ignored.
The report has the estimates with their standard errors. The layers show the pairs and cells of the first run, where \
the method has them, kriging's surface, and every residual."""
_PAGE = '<!doctype html><meta charset="utf-8"><title>geosgpl</title><body style="font-family:sans-serif">{}</body>'


class _Styler(QgsProcessingLayerPostProcessorInterface):
    """Styles a layer on the main thread, once QGIS has loaded it."""

    alive: list[_Styler] = []  # QGIS does not keep the Python object alive

    def __init__(self, kind: str, limit: float) -> None:
        super().__init__()
        self.kind, self.limit = kind, limit
        self.alive.append(self)

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        from geosgpl.qgis import _styles

        _styles.apply(layer, self.kind, self.limit)


class FitAlgorithm(QgsProcessingAlgorithm):
    problem = report = ""

    def name(self) -> str:
        return "fit"

    def displayName(self) -> str:
        return "Spatial regression (SG-PL)"

    def shortHelpString(self) -> str:
        problem = requirements.problem()
        text = "\n".join([_HELP, *map(html.escape, parameters.METHODS.values())])
        return f"<b>{html.escape(problem)}</b>\n{text}" if problem else text

    def createInstance(self) -> FitAlgorithm:
        return FitAlgorithm()

    def initAlgorithm(self, config: Any = None) -> None:
        for parameter in parameters.definitions():
            self.addParameter(parameter, createOutput=parameter.name() != "REPORT")
        # A plain file output, because QGIS 3.22's batch dialog fails on any HTML one. See postProcessAlgorithm.
        self.addOutput(QgsProcessingOutputFile("REPORT", "Report"))
        self.addOutput(
            QgsProcessingOutputNumber("SPATIAL", "The first spatial parameter, such as the pair correlation")
        )
        self.addOutput(QgsProcessingOutputNumber("NOBS", "Features used"))

    def prepareAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> bool:
        """Runs on the main thread, which is the safe one for loading C libraries."""
        self.problem = requirements.problem()
        if not self.problem:
            try:
                import geosgpl.qgis._features  # noqa: F401
            except ImportError as error:
                self.problem = f"geosgpl cannot load ({error}). Run this, then restart QGIS:\n{requirements.command()}"
        return True

    def processAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> dict[str, Any]:
        if self.problem:
            raise QgsProcessingException(self.problem)
        from geosgpl import SGPLError
        from geosgpl.qgis._work import Cancelled

        try:
            return self._run(values, context, feedback)
        except Cancelled:
            return {}
        except (SGPLError, OSError, MemoryError, QgsProcessingException) as error:
            message = str(error) or "Out of memory. Filter the layer, or use fewer terms."
        raise QgsProcessingException(message)

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, Any]:
        """List the report in the Results Viewer, where there is one."""
        if self.report:
            feedback.pushInfo(f"Report: {self.report}")
            with suppress(ImportError):
                from processing.core.ProcessingResults import resultsList

                resultsList.addResult(icon=self.icon(), name="geosgpl", timestamp=time.localtime(), result=self.report)
        return {}

    def _run(self, values: dict[str, Any], context: Any, feedback: Any) -> dict[str, Any]:
        from geosgpl._core import registry
        from geosgpl._options import COMMON, OF_FAMILIES
        from geosgpl._results.result import Result
        from geosgpl.qgis import _features, _work

        source = self.parameterAsSource(values, "INPUT", context)
        if source is None:
            raise QgsProcessingException(self.invalidSourceError(values, "INPUT"))
        formula = parameters.formula(self, values, context)
        name, given = parameters.options(self, values, context)
        method = registry.choose(name, given)
        if "model" in method.options and "model" not in given and given.pop("radius", None) is not None:
            # Models saved with 0.1.0 can hold a radius that was meant for another method.
            feedback.pushInfo("The radius is ignored. To take neighbours within it, pick a spatial model too.")
        if given.get("cov_type") == "model" and not method.trusts_model:  # like any option of another method
            del given["cov_type"]
        comparing, relay = self.parameterAsBool(values, "COMPARE", context), _work.Relay()
        options = method.parse(
            {k: v for k, v in given.items() if k in (*COMMON, *OF_FAMILIES, "time", *method.options)}
        )

        def watched(items: Any, count: int, start: float, width: float) -> Iterator[Any]:
            for i, item in enumerate(items):
                if not i % 2000:
                    if feedback.isCanceled():
                        raise _work.Cancelled
                    feedback.setProgress(start + width * i / max(count, 1))
                yield item

        def features(request: Any) -> Iterator[Any]:
            found = source.getFeatures(request, QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks)
            return watched(found, source.featureCount(), 0, 30)

        def compute() -> tuple[Any, dict[str, _work.Table], str]:
            share = 0.3 if comparing else 1.0
            fit = _work.fit(
                table, formula, method, replace(options, progress=lambda done, stage: relay(share * done, stage))
            )
            result = Result(fit)
            shown = [result._repr_html_()]
            if comparing:
                theirs: dict[str, Any] = {key: given.get(key) for key in ("k", "w") if key not in method.options}
                comparison = result.compare(
                    **theirs,
                    progress=lambda done, stage: relay(0.3 + 0.7 * done, stage),
                )
                shown.append(comparison._repr_html_())
            return fit, _work.outputs(fit), _PAGE.format("<br>".join(shown))

        def meanwhile() -> None:
            feedback.setProgress(30 + 40 * relay.fraction)
            if feedback.isCanceled():
                relay.cancelled.set()

        table = _features.read(source, formula, options, features=features)
        fit, tables, page = _work.in_fresh_thread(compute, meanwhile)
        for warning in fit.warnings:
            feedback.pushWarning(warning)
        for row in fit.table().itertuples():
            feedback.pushInfo(f"{row.term}: {row.estimate:.6g} (std err {row.std_error:.4g})")
        results = {"SPATIAL": next((p.value for p in fit.estimate.spatial), None), "NOBS": fit.rows.nobs}
        for i, (kind, layer) in enumerate(tables.items()):
            schema = _features.schema(layer)
            sink, target = self.parameterAsSink(values, kind.upper(), context, *schema)
            if sink is None:
                continue
            for feature in watched(_features.features(layer, schema[0]), len(layer.wkb), 70 + 10 * i, 10):
                if not sink.addFeature(feature):
                    raise QgsProcessingException(f"Could not write the {kind}: {sink.lastError()}")
            results[kind.upper()] = target
            if context.willLoadLayerOnCompletion(target):
                context.layerToLoadOnCompletionDetails(target).setPostProcessor(_Styler(kind, layer.limit))
        if report := self.parameterAsFileOutput(values, "REPORT", context):
            Path(report).write_text(page, encoding="utf-8")
            results["REPORT"] = self.report = report
        feedback.setProgress(100)
        return results

"""The algorithm that fits one layer and predicts another."""

from __future__ import annotations

import html
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterNumber,
)

from . import parameters
from .base import FORMULA_HELP, Algorithm

if TYPE_CHECKING:
    from geosgpl._progress import Callback

    from .job import Job

_METHODS: dict[str | None, str] = {None: "kriging, unless an option needs another"}
_METHODS.update(parameters.METHODS.items())
_INTERVALS = {
    None: "for a new observation; with a family, for the mean",
    "prediction": "for a new observation",
    "confidence": "for the mean",
}
_SPATIAL = {None: "with kriging only", True: "yes", False: "no, the trend alone"}


class Predict(Algorithm):
    help = (
        "Fits a regression to one layer, and predicts its response for every feature of another, "
        f"which needs the same regressors.\n{FORMULA_HELP}\nThe output is the second layer with "
        "the fields <code>fit</code>, its standard error <code>se_fit</code>, and the interval "
        "from <code>ci_low</code> to <code>ci_high</code>. They are on the scale of the formula's "
        "response, and NULL where a feature cannot be predicted."
    )

    def name(self) -> str:
        return "predict"

    def displayName(self) -> str:
        return "Predict"

    def definitions(self) -> list[Any]:
        number = QgsProcessingParameterNumber
        known, *formula = parameters.data("Layer with the known responses")
        further = [
            parameters.choice("SPATIAL", "Add what nearby residuals say", _SPATIAL.values()),
            parameters.choice("INTERVAL", "Interval", _INTERVALS.values()),
            number(
                "ALPHA", "Share that the interval may miss", number.Type.Double, 0.05, False, 0, 1
            ),
        ]
        return [
            known,
            QgsProcessingParameterFeatureSource(
                "NEW", "Layer to predict", [QgsProcessing.SourceType.TypeVector]
            ),
            *formula,
            *parameters.model(_METHODS.values(), "Neighbours, for a spatial model"),
            *map(parameters.advanced, further),
            *parameters.further(),
            QgsProcessingParameterFeatureSink("PREDICTIONS", "Predictions"),
        ]

    def work(self, job: Job) -> dict[str, Any]:
        from geosgpl._errors import SGPLError
        from geosgpl._io import plain_table, qgis_layer
        from geosgpl._messages import message
        from geosgpl._models import fitting, prediction, registry
        from geosgpl._models.option_checks import parse_options
        from geosgpl._options import Options
        from geosgpl._progress import reporting
        from geosgpl._results.wrapping import finish
        from geosgpl.qgis import _features, _layers, _work

        layer = job.source("INPUT")
        new_layer = job.source("NEW")
        formula = job.formula()
        given = job.options_with_neighbours()
        effects = bool(_features.parsed(layer, formula, Options()).effects)
        method = registry.choose_to_predict(list(_METHODS)[job.choice("METHOD")], given, effects)
        options = parse_options(method, given)
        names = _features.to_fit(layer, formula, method, options)
        parsed = _features.parsed(layer, formula, options)
        table = job.read(layer, 0, 15).table(names)
        new = job.read(new_layer, 15, 15)
        new_table = new.table(qgis_layer.to_predict(new_layer, parsed))
        spatial = list(_SPATIAL)[job.choice("SPATIAL")]
        interval = list(_INTERVALS)[job.choice("INTERVAL")]
        alpha = self.parameterAsDouble(job.values, "ALPHA", job.context)

        def compute(progress: Callback) -> Any:
            watched = replace(options, progress=_work.part(progress, 0, 0.5))
            fit = fitting.fit(plain_table.frame(table), formula, method, watched)
            job.title = _work.title(fit)
            job.pages.append(finish(fit)._repr_html_())
            try:
                with reporting(_work.part(progress, 0.5, 1)):
                    return prediction.as_table(
                        fit, plain_table.frame(new_table), spatial, interval, alpha
                    )
            except SGPLError as error:
                raise SGPLError(message("In the layer to predict: {error}", error=error)) from None

        predictions = job.compute(compute)
        if predictions["fit"].isna().all():
            raise QgsProcessingException(
                "No feature of the layer to predict can be predicted. See the warnings above."
            )
        nearby = method.predicts_spatially if spatial is None else spatial
        if nearby:
            how = "with what nearby residuals add."
        else:
            how = "from the trend alone, without nearby residuals."
        count = predictions["fit"].count()
        summary = (
            f"Predicted {parsed.response} for {count:,} of {len(predictions):,} features by "
            f"{method.name}, {how}"
        )
        job.feedback.pushInfo(summary)
        job.pages.append(f"<p>{html.escape(summary)}</p>")
        return job.write({"predictions": _layers.Output(_work.of_predictions(predictions), new)})

"""Which model? The report of tests on the residuals of least squares, and of every model's BIC."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import geopandas as gpd

from .._errors import warn
from .._models import fitting, registry
from .._models.autoregressive.diagnosis import choose_model
from .._models.option_checks import parse_options
from .._output.reports.diagnosis import Diagnosis, Evidence
from .._progress import Stages, reporting

_STAGES = Stages({"preparing": 0.1, "diagnosing": 0.9})


def diagnose(frame: gpd.GeoDataFrame, formula: str, given: Mapping[str, Any]) -> Diagnosis:
    """`given` holds the options that the user passed."""
    method = registry.lookup("ml")
    options = parse_options(method, {**given, "model": "auto"})
    with reporting(options.progress):
        with _STAGES["preparing"]:
            rows, options = fitting.in_memory(frame, formula, options, method.needs_crs(options))
        with _STAGES["diagnosing"]:
            data = rows.in_memory("diagnose")
            choice = choose_model(data, options)
        for warning in choice.warnings:
            warn(warning)

    evidence = Evidence(
        formula=data.model.formula.text,
        nobs=rows.nobs,
        weights=choice.weights_label,
        ols=choice.ols,
        tests=choice.tests,
        moran_z=choice.moran_z,
        vif=choice.vif,
        models=choice.models,
        suggested=choice.suggested,
        reason=choice.reason,
        warnings=choice.warnings,
        notes=choice.notes,
    )
    return Diagnosis(evidence)

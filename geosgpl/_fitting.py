"""From a GeoDataFrame to a finished fit. The accessor, the command line and QGIS all come through here."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

from . import _methods
from ._errors import warned_on_failure
from ._options import Options
from ._prepare.frame import prepare
from ._progress import reporting, stage
from ._results.fit import Fit
from ._spatial import weights


def fit(frame: Any, formula: str, options: Options) -> Fit:
    start = time.perf_counter()
    with reporting(options.progress):
        with stage(0.0, 0.1, "preparing"):
            data = prepare(frame, formula, options.context, options.missing)
        if options.w is not None:
            options = replace(options, w=weights.supplied(options.w, data, frame))
        with stage(0.1, 1.0, "fitting"), warned_on_failure(data.warnings):
            estimate = _methods.estimate(data.design, data.lon, data.lat, options)
    return Fit(data, estimate, options, time.perf_counter() - start)

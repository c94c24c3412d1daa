"""Each method from prepared rows to an Estimate: the grid or neighbours, the estimator, then the covariance."""

from __future__ import annotations

import numpy as np

from .._options import Options
from .._prepare.design import Design
from . import blocks, ml, pairs
from .estimate import Estimate

_FITS = {"pairs": pairs.sampled, "kdtree": pairs.nearest, "blocks": blocks.fit, "ml": ml.fit}


def estimate(design: Design, lon: np.ndarray, lat: np.ndarray, options: Options) -> Estimate:
    """For ml, `options.w` must by now be None or aligned Weights."""
    return _FITS[options.method](design, lon, lat, options)

"""method="ml": neighbours, the full likelihood, and its test against OLS."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from .._estimators import gram, ml
from .._options import Options
from .._prepare.design import Design
from .._progress import stage
from .._spatial import weights as neighbours
from .estimate import Estimate, cluster_errors, model_errors, point_clusters


def fit(design: Design, lon: np.ndarray, lat: np.ndarray, options: Options) -> Estimate:
    with stage(0.0, 0.35, "finding neighbours"):
        weights = options.w or neighbours.nearest(lon, lat, options.k, design.values)
    with stage(0.35, 0.95, "maximising"):
        found = ml.solve(design, weights, options.seed)
    if options.cov_type == "model":
        errors = model_errors(design.layout, found.sigma2 * found.bread, found.lam_variance)
    else:
        with stage(0.95, 1.0, "standard errors"):
            clustering = point_clusters(lon[weights.order], lat[weights.order], options)
            scores = ml.scores(design, weights, found, *clustering)
            errors = cluster_errors(scores, design.layout, options, lambda: gram.gram(design), len(design))
    ratio = max(2 * (found.llf - found.llf_ols), 0.0)
    facts = {
        "weights": weights.label,
        "log_determinant": found.how,
        "llf": found.llf,
        "aic": 2 * (design.width - 1) - 2 * found.llf,  # counts the coefficients only, as spreg does
        "lr_stat": ratio,
        "lr_pvalue": float(chdtrc(1, ratio)),
    }
    bound = (
        f"Lambda stopped at the edge of its range ({found.lam:.4g}), where its standard error does not hold. Look "
        "for duplicated rows or a missing trend, or try other neighbours."
    )
    return Estimate(
        -found.v[:-1],
        found.lam,
        found.sigma2 * design.layout.scale[-1] ** 2,
        errors,
        facts,
        weights.warnings + ([bound] if found.at_bound else []),
        weights.notes,
        weights=weights,
    )

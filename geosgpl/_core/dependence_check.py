"""Whether dependence reaches across the automatic clusters of a small fit that has no intercept.

With an intercept, the covariance allows for such dependence by fitting a field to the residuals.
Absorbed effects leave no intercept, so here the residuals are tested directly. If r_gt is the sum
of the residuals of cluster g in period t, then each two clusters g and h that touch give

    p_gh = sum_t r_gt r_ht,    and    z = sum p_gh / sqrt(sum p_gh^2)

is about standard normal if clusters are independent, whatever their variances.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from .._errors import distance
from .._inference import adjacency, clusters
from .._messages import message
from .._space.h3 import grid
from .fit import Fit

_FALSE_ALARM_RATE = 0.05


def warnings(fit: Fit[Any]) -> list[str]:
    sandwich = fit.covariance.sandwich
    if not isinstance(sandwich, clusters.CellClusters) or fit.options.cluster_resolution != "auto":
        return []
    if fit.rows.local is None or fit.rows.layout.constant.any():
        return []
    if fit.rows.count_if_few_places() is None:
        return []
    if not _adjacent_clusters_covary(fit, sandwich.resolution):
        return []
    warning = message(
        "The residuals of adjacent clusters ({width} across) are alike. With few places, and with "
        "absorbed effects or no intercept, the automatic clusters cannot allow for that, so "
        "standard errors may be too small. Choose wider clusters with {option:cluster=}, or a "
        "distance in metres with {option:cutoff=}.",
        width=distance(sandwich.width_m),
    )
    return [warning]


def _adjacent_clusters_covary(fit: Fit[Any], resolution: int) -> bool:
    data = fit.data
    residuals = fit.details.filtered(fit.resid)
    cells, cluster = np.unique(grid.index(data.lon, data.lat, resolution), return_inverse=True)
    period = np.zeros(len(cluster), int) if data.periods is None else data.design.periods
    r = sp.csr_array((residuals, (cluster, period)))  # entries at one position are summed

    g, h = adjacency.adjacent_pairs(cells)
    if not len(g):
        return False
    products = r[g].multiply(r[h]).sum(axis=1)
    total = products.sum()
    large = 2 * total > adjacency.MAX_OMITTED_VARIANCE * r.multiply(r).sum()
    significant = total > -ndtri(_FALSE_ALARM_RATE) * np.linalg.norm(products)
    return bool(large and significant)

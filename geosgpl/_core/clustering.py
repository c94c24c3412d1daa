"""From a fit's options to the cluster of each row, before any scores are summed."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._data.design import CLUSTERS, Design
from .._data.frame import Prepared
from .._inference.clusters import CellCounts
from .._inference.membership import ByCell, Membership
from .._options import Options
from .._progress import stage
from .._space.h3 import grid, resolution
from .._space.sites import Sites
from .rows import Rows

_SAMPLE = 8000  # rows from which the clusters' resolution is chosen
_FINEST = 15


def of_rows(
    data: Prepared, rows: np.ndarray | slice, options: Options, every: int = 1
) -> Membership:
    """For some rows in memory, in a method's own order.

    If that order follows space, then with `every` only the first of so many rows is placed, and the rest go with it.
    """
    if options.cluster is not None:
        return Membership.of_labels(data.design.arrays[CLUSTERS][rows])
    lon, lat = data.lon[rows], data.lat[rows]
    if options.cutoff is not None:
        with stage(0.0, 0.3, "standard errors"):
            return Membership.of_sites(Sites.of(lon, lat, options.cutoff, options.kernel))
    step = max(1, len(lon) // _SAMPLE)
    rule = for_cells(CellCounts.of_points(lon[::step], lat[::step]), _FINEST, options)
    membership = rule.of_points(lon[::every], lat[::every])
    return membership if every == 1 else membership.take(np.arange(len(lon)) // every)


def for_cells(counts: CellCounts, own_resolution: int, options: Options) -> ByCell:
    """The rule for a method that works in cells of its own, with these counts of rows."""
    if options.cutoff is not None:
        return ByCell(resolution=own_resolution, cutoff=options.cutoff)
    if options.cluster_resolution != "auto":
        return ByCell(resolution=options.cluster_resolution)
    return ByCell(resolution=counts.start(), automatic=True)


def _sampled_counts(
    share: float, design: Design, lon: np.ndarray, lat: np.ndarray
) -> CellCounts | None:
    chosen = grid.lowest_hashes(resolution.location_keys(lon, lat).view(np.uint64), share)
    return CellCounts.of_points(lon[chosen], lat[chosen]).bounded() if chosen.any() else None


def for_points(rows: Rows, options: Options) -> ByCell:
    """The rule for a method that reads single rows, a part at a time. It depends on no order or partition."""
    if options.cluster_resolution != "auto":
        return ByCell(resolution=options.cluster_resolution)
    counts = rows.total(partial(_sampled_counts, _SAMPLE / rows.nobs))
    # Only a few places can miss the sample.
    return ByCell(resolution=counts.start() if counts else _FINEST, automatic=True)

"""From a fit's options to the cluster of each row, before any scores are summed."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._data.design import CLUSTERS, Design
from .._data.frame import Prepared
from .._inference.cell_counts import FINEST_RESOLUTION, CellCounts
from .._inference.membership import ByCell, Membership
from .._options import Options
from .._progress import Stages
from .._space.h3 import grid, resolution
from .._space.sites import Sites
from .rows import Rows

_CONLEY = Stages({"grouping locations": 0.3, "summing scores": 0.7})
_SAMPLE = 8000  # rows from which the clusters' resolution is chosen


def of_rows(
    data: Prepared, rows: np.ndarray | slice, options: Options, every: int = 1
) -> Membership:
    """For some rows in memory, in a method's own order.

    If that order follows space, then with `every` only the first of so many rows is placed, and
    the rest go with it.
    """
    if options.cluster is not None:
        return Membership.of_labels(data.design.arrays[CLUSTERS][rows])
    lon = data.lon[rows]
    lat = data.lat[rows]
    if options.cutoff is not None:
        with _CONLEY["grouping locations"]:
            return Membership.of_sites(Sites.of(lon, lat, options.cutoff, options.kernel))
    step = max(1, len(lon) // _SAMPLE)
    rule = for_cells(CellCounts.of_points(lon[::step], lat[::step]), FINEST_RESOLUTION, options)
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
    keys = resolution.location_keys(lon, lat).view(np.uint64)
    sampled = grid.lowest_hashes(keys, share)
    if not sampled.any():
        return None
    return CellCounts.of_points(lon[sampled], lat[sampled]).bounded()


def for_points(rows: Rows, options: Options) -> ByCell:
    """The rule for a method that reads rows a part at a time. No order or partition changes it."""
    if options.cluster_resolution != "auto":
        return ByCell(resolution=options.cluster_resolution)
    counts = rows.total(partial(_sampled_counts, _SAMPLE / rows.nobs))
    # Only a few places can miss the sample.
    return ByCell(resolution=counts.start() if counts else FINEST_RESOLUTION, automatic=True)

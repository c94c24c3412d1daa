"""The pairs, cells and observations of a fit as GeoDataFrames."""

from __future__ import annotations

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from .. import _memory
from .._errors import SGPLError
from .._options import whole
from .._spatial import grid, sphere
from . import shapes
from .fit import Fit

_BYTES_PER_LINE = 500
NAMES = {
    "pairs": ("pairs", "cells", "observations"),
    "blocks": ("cells", "observations"),
    "kdtree": ("pairs", "observations"),
    "ml": ("observations",),
}


def run_span(fit: Fit, run: int | None) -> slice:
    """Which of the drawn pairs belong to a run."""
    draws = fit.estimate.draws
    if run is None:
        return slice(None)
    run = whole("run", run, 0, 0 if draws is None else len(draws.sizes) - 1, " or None")
    return slice(None) if draws is None else draws.span(slice(run, run + 1))


def pairs(fit: Fit, run: int | None = 0, crs: Any = None) -> gpd.GeoDataFrame:
    data, found, span = fit.data, fit.estimate, run_span(fit, run)
    draws = found.draws
    assert draws is not None
    a, b = draws.a[span], draws.b[span]
    _memory.require(_BYTES_PER_LINE * len(a), f"{len(a):,} pairs as lines", "Ask for one run at a time.")
    table = {
        "run": draws.run_of(span),
        "cell": None if found.groups is None else grid.strings(found.groups.cells[draws.cell[span]]),
        "index_a": data.labels(a).to_flat_index().array,
        "index_b": data.labels(b).to_flat_index().array,
        "resid_a": data.design.residuals(found.scaled, a),
        "resid_b": data.design.residuals(found.scaled, b),
        "distance_m": sphere.distances(data.lon, data.lat, a, b),
    }
    return gpd.GeoDataFrame(table, geometry=shapes.pair_lines(data.lon, data.lat, a, b, crs or data.crs))


def cell_frame(table: pd.DataFrame, crs: Any) -> gpd.GeoDataFrame:
    """Give a table of integer cells their names and polygons."""
    ids = table["cell"].to_numpy()
    names = pd.Series(grid.strings(ids), index=table.index, dtype=str)
    return gpd.GeoDataFrame(table.assign(cell=names), geometry=shapes.cell_polygons(ids, crs))


def cell_table(groups: grid.Groups, resid: np.ndarray) -> pd.DataFrame:
    """`resid` follows `groups.rows()`."""
    means = np.add.reduceat(resid, np.cumsum(groups.counts) - groups.counts) / groups.counts
    return pd.DataFrame(
        {"cell": groups.cells, "n_points": groups.counts, "selected": True, "n_runs": 1, "mean_resid": means}
    )


def cells(fit: Fit, run: int | None = 0, candidates: bool = False, crs: Any = None) -> gpd.GeoDataFrame:
    found, distant, span = fit.estimate, fit.distant, run_span(fit, run)
    if distant and distant.cells is not None:
        return distant.cells
    if distant and candidates and distant.cell_share < 1:
        raise SGPLError(
            "This Dask fit gathered only a sample of the candidate cells. Use cells(run=None) for all that were "
            'selected, or method="blocks" for every cell.'
        )
    assert found.groups is not None
    uses = selected = np.ones(len(found.groups.cells), int)
    if found.draws is not None:
        uses, selected = found.draws.uses(len(uses)), found.draws.uses(len(uses), span)
    shown = (selected > 0) | bool(candidates)
    groups = found.groups.where(shown)
    table = cell_table(groups, fit.data.design.residuals(found.scaled, groups.rows()))
    table["selected"], table["n_runs"] = selected[shown] > 0, uses[shown]
    if distant and distant.cell_counts is not None:
        table["n_points"] = distant.cell_counts[shown]
    return cell_frame(table, crs or fit.data.crs)


def observations(fit: Fit, crs: Any = None) -> gpd.GeoDataFrame:
    """The rows used, each at the point that stood for it."""
    fit.need_all_rows("The layer of observations")
    data, y = fit.data, fit.data.design.response
    table = {
        "label": data.labels(slice(None)).to_flat_index().array,
        "observed": y,
        "fitted": y - fit.resid,
        "resid": fit.resid,
    }
    return gpd.GeoDataFrame(table, geometry=shapes.points(data.lon, data.lat, crs or data.crs))


def available(fit: Fit) -> tuple[str, ...]:
    """The layers that fit in memory."""
    names = NAMES[fit.options.method]
    return names if fit.distant is None else names[:2] if fit.options.method == "pairs" else ()


def stored(fit: Fit, name: str, crs: Any = None) -> gpd.GeoDataFrame:
    """A layer for a file or a GIS, with labels that such a thing can hold."""
    if name == "cells":
        return cells(fit, candidates=fit.distant is None, crs=crs)
    layer = pairs(fit, crs=crs) if name == "pairs" else observations(fit, crs)
    for column in {"label", "index_a", "index_b"} & set(layer):
        labels = layer[column]
        whole_numbers = labels.dtype.kind in "iu" and not labels.hasnans and labels.max() < 2**63
        layer[column] = labels.astype("int64") if whole_numbers else [str(label) for label in labels]
    return layer

"""What every method returns, and the steps that they share on the way to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import SGPLError, listing
from .._estimators import covariance, gram
from .._estimators.covariance import Clustered, Scores, Tally
from .._estimators.pairs import Solution
from .._options import Options
from .._prepare.design import Layout
from .._progress import stage
from .._spatial import grid, resolution
from .._spatial.sampling import Draws
from .._spatial.weights import Weights

NEAR_ONE = 0.9999


@dataclass(frozen=True)
class Errors:
    """The covariance of the coefficients, in the user's units, and of the spatial parameter after them."""

    cov: np.ndarray
    df: np.ndarray
    clustered: Clustered | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Estimate:
    scaled: np.ndarray  # coefficients on the scaled columns
    spatial: float  # the pair correlation, or lambda
    variance: float  # marginal, or of the innovation; in the response's units
    errors: Errors
    facts: dict[str, Any]  # plain values for the summary and the record
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    groups: grid.Groups | None = None  # candidate cells; for blocks, all cells
    draws: Draws | None = None
    runs: Solution | None = None
    mc_error: np.ndarray | None = None
    weights: Weights | None = None


def check_cluster_resolution(options: Options, cells: int) -> None:
    if options.cluster_resolution != "auto" and options.cluster_resolution > cells:
        raise SGPLError(
            f"cluster_resolution={options.cluster_resolution} is finer than the cells, which are at resolution "
            f"{cells}. Clusters must hold whole cells: use {cells} or less."
        )


def grouped(lon: np.ndarray, lat: np.ndarray, options: Options) -> grid.Groups:
    with stage(0.0, 0.1, "choosing a resolution"):
        chosen = resolution.automatic(lon, lat) if options.resolution == "auto" else options.resolution
    check_cluster_resolution(options, chosen)
    with stage(0.1, 0.9, "indexing"):
        return grid.group(grid.index(lon, lat, chosen))


def cell_facts(cells: np.ndarray) -> dict[str, Any]:
    return {"resolution": grid.resolution_of(cells), "cell_size_m": grid.width_m(cells[len(cells) // 2])}


def point_clusters(lon: np.ndarray, lat: np.ndarray, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Clusters and each point's position among them, for the methods that have no cells of their own."""
    step = max(1, len(lon) // 8000)
    sample = np.sort(grid.index(lon[::step], lat[::step], 15))
    chosen = Tally(sample, np.ones(len(sample))).start(options.cluster_resolution)
    return covariance.membership(grid.index(lon, lat, chosen), chosen)


def model_errors(layout: Layout, scaled_cov: np.ndarray, spatial_variance: float) -> Errors:
    cov = np.zeros((len(scaled_cov) + 1,) * 2)
    cov[:-1, :-1], cov[-1, -1] = layout.unscale @ scaled_cov @ layout.unscale.T, spatial_variance
    return Errors(cov, np.full(len(cov), np.inf))


def cluster_errors(scores: Scores, layout: Layout, options: Options, total: Callable[[], np.ndarray], n: int) -> Errors:
    """The sandwich and its warnings. `total` gives Z'Z over the n rows, and is called only for thin terms."""
    found = covariance.sandwich(scores, options.cluster_resolution == "auto")
    cov, warnings = found.cov.copy(), []
    where = f"resolution {found.resolution}, {found.width_m:,.0f} m across"
    if found.alike:
        warnings.append(
            f"Dependence reaches across the clusters ({where}), so standard errors may be too small. "
            + (
                "There are too few to go coarser: add regressors for the large-scale pattern."
                if options.cluster_resolution == "auto"
                else 'Lower cluster_resolution, or leave it "auto".'
            )
        )
    elif found.effective < covariance.FEW:
        warnings.append(
            f"Standard errors rest on too few clusters to be precise: about {found.effective:.0f} effective ones "
            f"({where}). Intervals allow for that, but read borderline p-values with care."
        )
    thin = np.flatnonzero(found.support[:-1] < covariance.THIN)
    if len(thin):
        # Residuals cannot show the error of a term that one cluster determines: it is fitted away.
        t = total()
        if gram.independent(t[None])[0]:
            squares = gram.quadratic(t, gram.least_squares(t))
            floor = model_errors(layout, squares / (n - len(t) + 1) * gram.inverse(t[:-1, :-1]), 0.0).cov
            cov[thin, thin] = np.maximum(cov[thin, thin], floor[thin, thin])
        if found.effective >= covariance.THIN:
            warnings.append(
                f"Fewer than {covariance.THIN} clusters determine {listing((layout.names[j] for j in thin), 3)}, so "
                "those standard errors are rough. The usual cause is a category, or a reference level, that is "
                "rare or lies in one place: merge levels, or pick a common reference with C(x, Treatment(level))."
            )
    return Errors(cov, found.df, found, warnings)


def edge_warning(count: int, runs: int = 1) -> list[str]:
    which = f" in {count} of {runs} runs" if runs > 1 else ""
    message = (
        f"The pair correlation reached 1 in size{which}: paired rows have the same residual. Look for duplicated "
        "rows, or for values copied from areas to the points in them."
    )
    return [message] if count else []

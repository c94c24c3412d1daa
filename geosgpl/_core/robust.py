"""From a method's influence values to clustered or Conley errors, and their warnings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._errors import SGPLError, distance, listing
from .._estimators import conley, covariance, gram
from .._estimators.conley import Conley
from .._estimators.covariance import CellCounts, Clustered, Sandwich, Scores
from .._options import Options
from .._prepare.design import EFFECTS, Design, Scaling
from .._prepare.frame import Description, Prepared
from .._prepare.locations import Plane
from .._progress import stage
from .._spatial import grid, resolution
from .._spatial.sites import Sites
from .rows import Rows
from .standard_errors import Errors, model_errors

_MUCH_LARGER = 1.3  # errors that much too small make a 95% interval one of 87%
_SAMPLE = 8000  # rows from which the clusters' resolution is chosen


def point_scores(
    lon: np.ndarray,
    lat: np.ndarray,
    options: Options,
    scores: Callable[[np.ndarray, np.ndarray], Scores],
    every: int = 1,
) -> Scores:
    """`scores` of some clusters and each point's position among them, for points in a method's own order.

    If that order follows space, then with `every` only the first of so many is placed, and the rest go with it.
    """
    if options.cutoff is not None:
        with stage(0.0, 0.3, "standard errors"):
            sites = Sites.of(lon, lat, options.cutoff, options.kernel)
        with stage(0.3, 0.5, "standard errors"):
            return replace(scores(np.arange(len(sites.points)), sites.member), sites=sites)
    step = max(1, len(lon) // _SAMPLE)
    chosen = CellCounts.of_points(lon[::step], lat[::step]).start(options.cluster_resolution)
    clusters, member = covariance.membership(grid.index(lon[::every], lat[::every], chosen), chosen)
    return scores(clusters, member if every == 1 else np.repeat(member, every)[: len(lon)])


def cells_resolution(counts: CellCounts, own: int, options: Options) -> int:
    """The resolution at which to sum the influence of a method's `own` cells."""
    return counts.start(options.cluster_resolution) if options.cutoff is None else own


def _sampled_counts(share: float, design: Design, lon: np.ndarray, lat: np.ndarray) -> CellCounts | None:
    chosen = grid.lowest_hashes(resolution.location_keys(lon, lat).view(np.uint64), share)
    return CellCounts.of_points(lon[chosen], lat[chosen]).bounded() if chosen.any() else None


def scores_resolution(rows: Rows, options: Options) -> int:
    """The resolution at which to sum the influence of single rows. It depends on no order or partition."""
    if options.cluster_resolution != "auto":
        return options.cluster_resolution
    counts = rows.total(partial(_sampled_counts, _SAMPLE / rows.nobs))
    return counts.start("auto") if counts else 15  # only a few places can miss the sample


def _cluster_warnings(found: Clustered, automatic: bool) -> list[str]:
    where = f"resolution {found.resolution}, {distance(found.width_m)} across"
    if found.adjacent_correlated:
        fix = 'Lower cluster_resolution, or leave it "auto".'
        if automatic:
            fix = "There are too few to go coarser: add regressors for the large-scale pattern."
        return [f"Dependence reaches across the clusters ({where}), so standard errors may be too small. {fix}"]
    if found.effective < covariance.FEW:
        return [
            f"Standard errors rest on too few clusters to be precise: about {found.effective:.0f} effective ones "
            f"({where}). Intervals allow for that, but read borderline p-values with care."
        ]
    return []


def _conley_warnings(found: Conley) -> list[str]:
    warnings = []
    if found.width_m > found.cutoff >= 1000:
        warnings.append(
            f"The cells are {distance(found.width_m)} across, wider than the cutoff, so the errors allow for "
            "dependence inside a cell alone. Raise the cutoff or the resolution."
        )
    elif found.neighbours < 1 or found.cutoff < 1:
        warnings.append(
            f"The cutoff is in metres, and within {found.cutoff:,g} m most locations have no neighbour, so the errors "
            f"allow for little dependence. If it was meant as kilometres, pass cutoff={1000 * found.cutoff:.0f}; a "
            "degree is about 111,000 m."
        )
    elif found.effective < covariance.FEW:
        warnings.append(
            f"The cutoff is wide for this area: the errors rest on under {covariance.FEW} independent parts of it, and "
            "tend to be too small. Intervals allow for some of that. Lower the cutoff if the dependence is shorter."
        )
    return warnings


def _conley(scores: Scores, cutoff: float, kernel: str) -> Conley:
    if scores.sites is not None:
        return conley.sandwich(scores, scores.sites, cutoff, kernel)
    sites = Sites.of(*grid.centres(scores.clusters), cutoff, kernel)
    count, member = len(sites.points), sites.member
    by_site = Scores(
        clusters=np.arange(count),
        influence=gram.sum_by(member, count, scores.influence),
        leverage=gram.sum_by(member, count, scores.leverage),
        sizes=np.bincount(member, scores.sizes),
    )
    return conley.sandwich(by_site, sites, cutoff, kernel, grid.width_m(scores.clusters[len(scores.clusters) // 2]))


def _for_effects(found: Clustered, data: Prepared | None) -> float:
    """What fitting effects takes from the variance. Those whose rows stay inside one cluster take nothing."""
    if data is None or data.model.effects is None:
        return 1.0
    n, lost = len(data.lon), 0.0
    sample = np.flatnonzero(
        grid.lowest_hashes(resolution.location_keys(data.lon, data.lat).view(np.uint64), _SAMPLE / n)
    )
    for df, levels in zip(data.model.effects.df, data.design.arrays[EFFECTS].T):
        # One row stands for each level: that of the largest response, whatever the order.
        top = pd.Series(data.design.response).groupby(levels).idxmax().to_numpy()[levels[sample] - levels.min()]
        own, other = (grid.index(data.lon[rows], data.lat[rows], found.resolution) for rows in (sample, top))
        lost += df * int(np.sum(own != other)) / max(int(np.sum(top != sample)), 1)
    return n / (n - lost)


def _robust(scores: Scores, options: Options, data: Prepared | None) -> Errors:
    found: Sandwich
    if options.cutoff is None:
        found = covariance.sandwich(scores, automatic := options.cluster_resolution == "auto")
        root, warnings = found.root * np.sqrt(_for_effects(found, data)), _cluster_warnings(found, automatic)
    else:
        with stage(0.5, 1.0, "standard errors"):
            found = _conley(scores, options.cutoff, options.kernel)
        root, warnings = found.root, _conley_warnings(found)
    return Errors(cov=root @ root.T, df=found.df, root=root, sandwich=found, warnings=warnings)


def robust_errors(
    scores: Scores, layout: Scaling, options: Options, total: Callable[[], np.ndarray], n: int, data: Prepared | None
) -> Errors:
    """Clustered or Conley errors, and their warnings.

    `total` gives Z'Z, which has n degrees of freedom, and is called only if it is needed. `data` has the rows, if they
    are in memory.
    """
    errors = _robust(scores, options, data)
    found = errors.sandwich
    assert found is not None
    local = np.flatnonzero(found.support[: len(layout.names)] < covariance.LEAST_SUPPORT)
    if len(local):
        # Residuals cannot show the error of a term that one cluster determines: it is fitted away.
        t = total()
        if gram.independent(t[None])[0]:
            errors = errors.raised(local, model_errors(layout, gram.ols(t, n).cov))
        if found.effective >= covariance.LEAST_SUPPORT:
            names = listing((layout.names[j] for j in local), 3)
            unit = "separate places" if options.cutoff else "clusters"
            errors.warnings.append(
                f"Fewer than {covariance.LEAST_SUPPORT} {unit} determine {names}, so those standard errors are "
                "rough. The usual cause is a category, or a reference level, that is rare or lies in one place: "
                "merge levels, or pick a common reference with C(x, Treatment(level))."
            )
    return errors


def floored_errors(scores: Scores, options: Options, floor: Errors, floor_df: float) -> Errors:
    """The sandwich, raised so that no sum of coefficients has a smaller variance than under the model's `floor`."""
    errors = _robust(scores, options, None)
    assert errors.sandwich is not None
    # A term that few clusters determine rests on the model.
    df = np.where(errors.sandwich.support < covariance.LEAST_SUPPORT, np.maximum(errors.df, floor_df), errors.df)
    root = covariance.at_least(errors.root, floor.root)
    return replace(errors, cov=root @ root.T, df=df, root=root)


def understated(errors: Errors, clustered: Callable[[], Errors], names: list[str], about: Description) -> list[str]:
    """A note if clustered errors are much larger than these model-based ones, by more than chance."""
    try:
        other = clustered()
    except SGPLError:  # too few places to cluster
        return []
    assert other.sandwich is not None
    count = len(names)
    ratio, df = np.sqrt(np.diag(other.cov) / np.diag(errors.cov))[:count], other.df[:count]
    supported = other.sandwich.support[:count] >= covariance.LEAST_SUPPORT
    large = supported & (ratio > _MUCH_LARGER) & (chdtrc(df, df * ratio**2) < 0.01 / count)
    if not large.any():
        return []
    worst = max(np.flatnonzero(large), key=lambda j: (names[j] != "Intercept", ratio[j]))
    first = "Give the data its CRS, and pass" if isinstance(about.crs, Plane) else "Pass"
    return [
        f"These standard errors trust the model. Clustered ones would be about {ratio[worst]:.1f} times as large for "
        f"{names[worst]!r}, a sign of unequal variances or of dependence beyond the neighbours. {first} "
        "cov_type='cluster' for errors that allow for both."
    ]

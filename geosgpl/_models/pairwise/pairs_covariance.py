"""What SG-PL supplies for its covariance.

The sandwich already includes the noise of drawing pairs, so the spread of the runs is a floor and is not added. A run
fits an extreme row exactly, and then the row's residual is near zero and the sandwich does not see what it moved.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ... import _matrices
from ..._core import clustering
from ..._core.rows import Gathered
from ..._data.design import CLUSTERS, Design
from ..._data.frame import Prepared
from ..._inference.clusters import CellCounts
from ..._inference.covariance import Component
from ..._inference.membership import ByCell, Membership
from ..._inference.pipeline import Sources
from ..._inference.scores import Scores
from ..._options import Options
from ..linear import gram
from . import pair_likelihood
from .sampling import Draws


@dataclass(frozen=True, kw_only=True)
class PairClusters:
    """The cluster of each pair's first row, and of its second. They differ only if a column names the clusters."""

    first: Membership
    second: Membership
    counts: CellCounts  # of the pairs in each cell that was drawn
    rule: ByCell | None  # None if a column names the clusters
    data: Prepared

    @classmethod
    def of(cls, found: Gathered, draws: Draws, options: Options) -> PairClusters:
        cells = found.groups.cells
        uses = draws.uses(len(cells))
        used = np.flatnonzero(uses)
        counts = CellCounts(cells[used], uses[used])
        if options.cluster is not None:
            keys = found.data.design.arrays[CLUSTERS]
            both = Membership.of_labels(np.append(keys[draws.a], keys[draws.b]))
            first, second = both.take(slice(len(draws.a))), both.take(slice(len(draws.a), None))
            return cls(first=first, second=second, counts=counts, rule=None, data=found.data)
        rule = clustering.for_cells(counts, found.groups.resolution, options)
        position = np.zeros(len(cells), np.int32)
        position[used] = np.arange(len(used))
        membership = rule.of_cells(cells[used]).take(position[draws.cell])
        return cls(first=membership, second=membership, counts=counts, rule=rule, data=found.data)

    def of_rows(self, rows: np.ndarray) -> Membership:
        if self.rule is None:
            return Membership.of_labels(self.data.design.arrays[CLUSTERS][rows])
        return self.rule.of_points(self.data.lon[rows], self.data.lat[rows])


def _least_squares(design: Design) -> Component:
    """The covariance of OLS on all the rows at hand. For independent rows no sample of pairs does better."""
    total = gram.gram(design)
    p = design.width - 1
    if not gram.independent(total[None])[0]:
        return Component(np.zeros((p, 1)))
    return Component(
        _matrices.square_root(gram.ols(total, len(design) - design.layout.absorbed).cov)
    )


def _sources(
    design: Design, scores: Scores, bread: np.ndarray, constant: np.ndarray, by_run: np.ndarray
) -> Sources:
    """`by_run` has each run's estimates, or their differences from a common value."""
    runs, floor = len(by_run), None
    if runs > 1:
        deviations = (by_run - by_run.mean(axis=0)) / np.sqrt(runs * (runs - 1))
        floor = Component(_matrices.compact(deviations.T), df=1.0)
    return Sources(
        scores=lambda: scores,
        bread=block_diag(bread, 1.0),
        constant=constant,
        model_based=partial(_least_squares, design),
        unscale=block_diag(design.layout.unscale, 1.0),
        names=design.layout.names,
        floor=floor,
    )


def of_runs(
    design: Design, draws: Draws, fit: pair_likelihood.Solution, clusters: PairClusters
) -> Sources:
    """For the mean of the runs' own estimates."""
    scores = pair_likelihood.run_scores(design, draws, fit, clusters.first, clusters.second)
    constant = (
        _matrices.inverse(fit.bread.mean(axis=0)) @ design.layout.constant
    )  # the working rows include a bread
    return _sources(
        design, scores, np.eye(len(constant)), constant, np.column_stack([fit.beta, fit.rho])
    )


def of_pooled(
    design: Design,
    draws: Draws,
    fit: pair_likelihood.Solution,
    clusters: PairClusters,
    lone: np.ndarray,
) -> Sources:
    """For one solution from the pairs of all the runs, and from the `lone` rows that enter singly."""
    scores, run_scores = pair_likelihood.pooled_scores(
        design, draws, fit, clusters.first, clusters.second
    )
    if len(lone):
        scores += pair_likelihood.lone_scores(
            design.take(lone).at(fit.beta[0]), fit, clusters.of_rows(lone)
        )
    by_run = len(run_scores) * run_scores @ block_diag(fit.bread[0], 1.0)
    return _sources(design, scores, fit.bread[0], design.layout.constant, by_run)


def monte_carlo_errors(sources: Sources) -> np.ndarray:
    """How far another seed would move each estimate. One run does not show it."""
    if sources.floor is None:
        return np.full(len(sources.unscale), np.nan)
    return np.linalg.norm(sources.unscale @ sources.floor.root, axis=1)

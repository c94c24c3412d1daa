"""The meat of a clustered sandwich, and the choice of H3 clusters.

For G clusters with the scores s_g, the meat is (Liang and Zeger 1986)

    M = G / (G - 1) sum_g s_g s_g'.

`pipeline.py` multiplies it by a factor from `small_sample.py`, and puts it between the breads.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import SGPLError, distance
from .._matrices import compact, sum_by
from .._messages import message
from .._space.h3 import grid
from . import adjacency
from .basis import Basis
from .cell_counts import FINEST_RESOLUTION, CellCounts
from .covariance import Sandwich
from .degrees_of_freedom import effective_count
from .meat import Meat, ScoreBasis
from .membership import parent_cells
from .scores import Scores

FEW = 20  # fewer effective clusters than this give a warning
FEWEST = 7  # the automatic choice does not go coarser than this many
# Negative products across borders may lower a variance to this share of the finer cells' own sum
# of squares, and no further.
_LEAST_WITH_BORDERS = 0.1


@dataclass(frozen=True, kw_only=True)
class CellClusters(Sandwich):
    resolution: int
    count: int
    effective: float
    width_m: float

    def facts(self) -> dict[str, Any]:
        return {
            "clusters": {
                "resolution": self.resolution,
                "count": self.count,
                "effective": self.effective,
            }
        }

    def described(self) -> str:
        size = f"H3 {self.resolution}, {distance(self.width_m)} across"
        return f"{self.count:,} clusters ({self.effective:,.0f} effective), {size}"

    def named(self) -> tuple[str, str]:
        return "clustered", f"{self.count:,} cells"


@dataclass(frozen=True, kw_only=True)
class ColumnClusters(Sandwich):
    column: str
    count: int
    effective: float

    def facts(self) -> dict[str, Any]:
        sizes = {"count": self.count, "effective": self.effective}
        return {"clusters": {"resolution": None, **sizes, "column": self.column}}

    def described(self) -> str:
        return f"{self.count:,} clusters ({self.effective:,.0f} effective), by {self.column}"

    def named(self) -> tuple[str, str]:
        return "clustered", f"by {self.column} ({self.count:,})"


def by_column(scores: Scores, basis: Basis, column: str) -> Meat:
    """The meat for the clusters that a column names."""
    if len(scores.clusters) < 2:
        problem = (
            "The rows behind the estimates all have the same {column!r}, and clustered standard "
            "errors need two clusters or more. Name another column, or leave out {option:cluster=}."
        )
        raise SGPLError(message(problem, column=column))
    effective = effective_count(scores.sizes)
    unsupported, _ = basis.split_by_support(scores.information)
    return Meat(
        root=_plain_root(scores),
        sandwich=ColumnClusters(column=column, count=len(scores.clusters), effective=effective),
        information=scores.information,
        unsupported=unsupported,
        warnings=_too_few_warning(effective, f"by {column!r}"),
    )


def by_cell(given: Scores, basis: Basis, constant: np.ndarray, automatic: bool) -> Meat:
    """The meat for H3 clusters.

    If `automatic`, the clusters are chosen here, coarser than those given, and borders count.
    """
    _require_two_cells(given, automatic)
    scores = given
    if automatic:
        scores = given.at(CellCounts(given.clusters, given.sizes).coarsest())

    while True:
        unsupported, supported = basis.split_by_support(scores.information)
        correlated = adjacency.are_correlated(scores, basis, constant, supported)
        if not (automatic and correlated and scores.resolution > 0):
            break
        coarser = scores.at(scores.resolution - 1)
        if effective_count(coarser.sizes) < FEWEST:
            break
        scores = coarser

    if scores.resolution < given.resolution:
        finer = given.at(scores.resolution + 1)
        root, links = _root_with_borders(finer, scores.resolution)
        linked = (finer.information, links)
    else:
        root = _plain_root(scores)
        linked = None

    typical_cell = scores.clusters[len(scores.clusters) // 2]
    sandwich = CellClusters(
        resolution=scores.resolution,
        count=len(scores.clusters),
        effective=effective_count(scores.sizes),
        width_m=grid.width_m(typical_cell),
    )
    return Meat(
        root=root,
        sandwich=sandwich,
        information=scores.information,
        unsupported=unsupported,
        linked=linked,
        warnings=cell_warnings(sandwich, correlated, automatic),
    )


def _plain_root(scores: Scores) -> np.ndarray:
    """A root R of M = G / (G - 1) sum_g s_g s_g' = G / (G - 1) S'S, where S has the rows s_g."""
    G = len(scores.clusters)
    S = scores.sums
    return np.sqrt(G / (G - 1)) * compact(S.T)


def _root_with_borders(finer: Scores, resolution: int) -> tuple[np.ndarray, sp.csr_array]:
    """A root of the meat that counts the borders too, and a matrix of the cells that it links.

        M = G / (G - 1) [sum_g s_g s_g' + sum_(a, b) (s_a s_b' + s_b s_a')]

    Here a and b are finer cells that touch across the border of a cluster. Any clustering cuts some
    neighbours apart, and under smooth fields they hold a fifth to a third of the variance.
    """
    clusters, cluster_of = parent_cells(finer.clusters, resolution)
    G = len(clusters)
    a, b = adjacency.adjacent_pairs(finer.clusters)
    crossing = cluster_of[a] != cluster_of[b]
    a = a[crossing]
    b = b[crossing]

    basis = ScoreBasis.of(finer.sums)
    s = basis.coordinates
    by_cluster = sum_by(cluster_of, G, s)
    across = s[a].T @ s[b]
    values, vectors = np.linalg.eigh(by_cluster.T @ by_cluster + across + across.T)
    root = basis.root(np.maximum(values, _LEAST_WITH_BORDERS), vectors)

    n_cells = len(cluster_of)
    in_cluster = sp.csr_array((np.ones(n_cells), (np.arange(n_cells), cluster_of)))
    borders = sp.csr_array((np.ones(len(a)), (a, b)), shape=(n_cells, n_cells))
    links = sp.csr_array(in_cluster @ in_cluster.T + borders + borders.T)
    return np.sqrt(G / (G - 1)) * root, links


def _require_two_cells(scores: Scores, automatic: bool) -> None:
    if len(scores.clusters) >= 2:
        return
    problem = (
        f"All the data lies in one cluster at resolution {scores.resolution}, so there are no "
        "standard errors. "
    )
    if automatic:
        raise SGPLError(problem + "Check that the locations differ.")
    raise SGPLError(problem + message("Raise {option:cluster_resolution}."))


def cell_warnings(sandwich: CellClusters, correlated: bool, automatic: bool) -> list[str]:
    where = f"resolution {sandwich.resolution}, {distance(sandwich.width_m)} across"
    if automatic and sandwich.resolution == FINEST_RESOLUTION:  # the size of a cell means nothing
        where = "one for each place"
    if not correlated:
        return _too_few_warning(sandwich.effective, where)
    problem = (
        f"Dependence reaches across the clusters ({where}), so standard errors may be too small. "
    )
    if automatic:
        fix = "The area is too small for wider ones: add regressors for the large-scale pattern."
    else:
        fix = message('Lower {option:cluster_resolution}, or leave it "auto".')
    return [problem + fix]


def _too_few_warning(effective: float, where: str) -> list[str]:
    if effective >= FEW:
        return []
    return [
        f"Standard errors rest on too few clusters to be precise: about {effective:.0f} effective "
        f"ones ({where}). Intervals allow for that, but read borderline p-values with care."
    ]

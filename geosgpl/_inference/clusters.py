"""Clustered sandwiches, and the choice of H3 clusters.

The meat of the sandwich is G / (G - 1) sum_g s_g s_g', for the scores s_g of G clusters (Liang and Zeger 1986).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from .._errors import SGPLError, distance
from .._matrices import compact, sum_by
from .._space.h3 import grid
from .basis import Basis
from .covariance import Sandwich
from .degrees_of_freedom import effective_count
from .meat import Meat, ScoreBasis
from .membership import parent_cells
from .scores import Scores

ENOUGH = 40  # effective clusters that "auto" starts from
FEW = 20  # fewer effective clusters than this give a warning
FEWEST = 7  # "auto" does not go coarser than this many
MAX_OMITTED_VARIANCE = (
    0.15  # the share of a variance that may lie between clusters before it matters
)
FALSE_ALARM_RATE = 0.02  # of the test that adjacent clusters are correlated
_LEAST_WITH_BORDERS = (
    0.1  # of the finer cells' own sum of squares, which negative products may not go below
)
_ROUNDING = 1e-8  # of the longest axis of the scores
_MOST_COUNTED = 20_000
_FINEST_RESOLUTION = 15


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


@dataclass(frozen=True)
class CellCounts:
    """How much data each of a bounded number of cells holds. Those of partitions merge."""

    cells: np.ndarray  # sorted
    counts: np.ndarray

    @classmethod
    def of_points(cls, lon: np.ndarray, lat: np.ndarray) -> CellCounts:
        return cls(np.sort(grid.index(lon, lat, 15)), np.ones(len(lon)))

    def at(self, resolution: int) -> CellCounts:
        parents = grid.parents(self.cells, resolution)
        starts = grid.firsts(parents)
        return CellCounts(parents[starts], np.add.reduceat(self.counts, starts))

    def bounded(self) -> CellCounts:
        counts = self
        while len(counts.cells) > _MOST_COUNTED:
            counts = counts.at(grid.resolution_of(counts.cells) - 1)
        return counts

    def __add__(self, other: CellCounts) -> CellCounts:
        resolution = min(grid.resolution_of(self.cells), grid.resolution_of(other.cells))
        cells, member = parent_cells(np.append(self.cells, other.cells), resolution)
        return CellCounts(
            cells, np.bincount(member, np.append(self.counts, other.counts))
        ).bounded()

    def coarsest(self) -> int:
        """The coarsest resolution that leaves enough clusters, or their own if none does."""
        counts = self
        for resolution in range(grid.resolution_of(self.cells) - 1, -1, -1):
            counts = counts.at(resolution)
            if effective_count(counts.counts) < ENOUGH:
                return resolution + 1
        return 0

    def start(self) -> int:
        """The resolution at which "auto" sums scores. It is one finer than the clusters, to see their borders."""
        counts = self.bounded()
        return min(counts.coarsest() + 1, grid.resolution_of(counts.cells))


def adjacent_pairs(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each two cells that touch."""
    near = grid.neighbours(cells, cells, 1)
    first, column = np.nonzero(near < np.arange(len(cells))[:, None])
    return first, near[first, column]


def _scores_to_test(
    scores: Scores, basis: Basis, constant: np.ndarray, supported: np.ndarray
) -> np.ndarray:
    """(G, directions): the scores along directions that do not depend on the coding, each of unit length.

    Those are the principal axes of the sandwich, the level of the response, and the parameters of the correlation.
    """
    p = len(constant)
    coordinates = scores.sums[:, :p] @ basis.whiten.T @ supported
    axes, lengths, _ = np.linalg.svd(coordinates, full_matrices=False)
    level = coordinates @ (constant @ basis.lower @ supported)
    of_coefficients = np.column_stack([axes * lengths, level])
    nonzero = np.linalg.norm(of_coefficients, axis=0) > _ROUNDING * lengths.max(initial=0)
    of_correlation = scores.sums[:, p:]
    columns = np.hstack(
        [of_coefficients[:, nonzero], of_correlation[:, of_correlation.any(axis=0)]]
    )
    return columns / np.linalg.norm(columns, axis=0)


def _adjacent_correlated(columns: np.ndarray, cells: np.ndarray) -> bool:
    """Whether adjacent cells covary in some column by enough to matter, and by more than chance."""
    first, second = adjacent_pairs(cells)
    if not len(first) or not columns.size:
        return False
    products = columns[first] * columns[second]
    expected = -len(first) / (len(cells) * (len(cells) - 1))  # since the scores sum to zero
    excess = products.sum(axis=0) - expected
    noise = np.sqrt(np.square(products).sum(axis=0))
    large = 2 * excess > MAX_OMITTED_VARIANCE
    critical_value = -ndtri(FALSE_ALARM_RATE / columns.shape[1])  # Bonferroni
    significant = excess > critical_value * noise
    return bool(np.any(large & significant))


def _plain_root(scores: Scores) -> np.ndarray:
    count = len(scores.clusters)
    return np.sqrt(count / (count - 1)) * compact(scores.sums.T)


def _root_with_borders(fine: Scores, resolution: int) -> tuple[np.ndarray, sp.csr_array]:
    """A root of the meat that also counts finer cells that touch across a border; and the cells that it links.

    Any clustering cuts some neighbours apart. Under smooth fields they hold a fifth to a third of the variance.
    """
    clusters, member = parent_cells(fine.clusters, resolution)
    count, cells = len(clusters), len(member)
    first, second = adjacent_pairs(fine.clusters)
    crossing = member[first] != member[second]
    first, second = first[crossing], second[crossing]

    basis = ScoreBasis.of(fine.sums)
    within = sum_by(member, count, basis.coordinates)
    across = basis.coordinates[first].T @ basis.coordinates[second]
    values, vectors = np.linalg.eigh(within.T @ within + across + across.T)
    root = basis.root(np.maximum(values, _LEAST_WITH_BORDERS), vectors)

    in_cluster = sp.csr_array((np.ones(cells), (np.arange(cells), member)))
    borders = sp.csr_array((np.ones(len(first)), (first, second)), shape=(cells, cells))
    return np.sqrt(count / (count - 1)) * root, sp.csr_array(
        in_cluster @ in_cluster.T + borders + borders.T
    )


def _too_few_warning(effective: float, where: str) -> list[str]:
    if effective >= FEW:
        return []
    return [
        f"Standard errors rest on too few clusters to be precise: about {effective:.0f} effective ones "
        f"({where}). Intervals allow for that, but read borderline p-values with care."
    ]


def cell_warnings(found: CellClusters, correlated: bool, automatic: bool) -> list[str]:
    where = f"resolution {found.resolution}, {distance(found.width_m)} across"
    if automatic and found.resolution == _FINEST_RESOLUTION:  # no cell is small enough to matter
        where = "one for each place"
    if not correlated:
        return _too_few_warning(found.effective, where)
    fix = 'Lower cluster_resolution, or leave it "auto".'
    if automatic:
        fix = "The area is too small for wider ones: add regressors for the large-scale pattern."
    return [
        f"Dependence reaches across the clusters ({where}), so standard errors may be too small. {fix}"
    ]


def by_cell(base: Scores, basis: Basis, constant: np.ndarray, automatic: bool) -> Meat:
    """For H3 clusters. If `automatic`, they are chosen here, coarser than those of `base`, and borders count."""
    if len(base.clusters) < 2:
        raise SGPLError(
            f"All the data lies in one cluster at resolution {base.resolution}, so there are no standard errors. "
            + ("Check that the locations differ." if automatic else "Raise cluster_resolution.")
        )
    scores = base.at(CellCounts(base.clusters, base.sizes).coarsest()) if automatic else base
    while True:
        local, supported = basis.split_by_support(scores.information)
        correlated = _adjacent_correlated(
            _scores_to_test(scores, basis, constant, supported), scores.clusters
        )
        if not (automatic and correlated and scores.resolution > 0):
            break
        coarser = scores.at(scores.resolution - 1)
        if effective_count(coarser.sizes) < FEWEST:
            break
        scores = coarser

    summed, links = scores, None
    if scores.resolution < base.resolution:
        summed = base.at(scores.resolution + 1)
        root, links = _root_with_borders(summed, scores.resolution)
    else:
        root = _plain_root(scores)
    sandwich = CellClusters(
        resolution=scores.resolution,
        count=len(scores.clusters),
        effective=effective_count(scores.sizes),
        width_m=grid.width_m(scores.clusters[len(scores.clusters) // 2]),
    )
    return Meat(
        root=root,
        sandwich=sandwich,
        information=scores.information,
        local=local,
        linked=None if links is None else (summed.information, links),
        warnings=cell_warnings(sandwich, correlated, automatic),
    )


def by_column(scores: Scores, basis: Basis, column: str) -> Meat:
    """For the clusters that a column names."""
    if len(scores.clusters) < 2:
        raise SGPLError(
            f"The rows behind the estimates all have the same {column!r}, and clustered standard errors need two "
            "clusters or more. Name another column, or leave out cluster=."
        )
    sandwich = ColumnClusters(
        column=column, count=len(scores.clusters), effective=effective_count(scores.sizes)
    )
    return Meat(
        root=_plain_root(scores),
        sandwich=sandwich,
        information=scores.information,
        local=basis.split_by_support(scores.information)[0],
        warnings=_too_few_warning(sandwich.effective, f"by {column!r}"),
    )

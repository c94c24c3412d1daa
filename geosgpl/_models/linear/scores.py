"""The scores of least squares, summed by cluster. A row's score is x e, for its residual e."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ... import _matrices, _threads
from ..._data.design import CLUSTERS, Design
from ..._inference.membership import ByCell, Membership
from ..._inference.scores import Scores
from ..._types import Selection
from .gram import LeastSquares

# Each cluster in a chunk costs a p by p matrix. Beyond this many columns it pays to take the rows
# cluster by cluster, so that a chunk holds few clusters.
_MAX_UNSORTED_COLUMNS = 16


def by_cell(
    fit: LeastSquares, rule: ByCell, design: Design, lon: np.ndarray, lat: np.ndarray
) -> Scores:
    """The scores when the clusters are the H3 cells that the rows lie in."""

    def clusters_of(rows: Selection) -> Membership:
        return rule.of_points(lon[rows], lat[rows])

    return by_cluster(fit, design, clusters_of)


def by_column(fit: LeastSquares, design: Design) -> Scores:
    """The scores when a column of the user's names the clusters."""

    def clusters_of(rows: Selection) -> Membership:
        return Membership.of_labels(design.arrays[CLUSTERS][rows])

    return by_cluster(fit, design, clusters_of)


def by_cluster(
    fit: LeastSquares, design: Design, clusters_of: Callable[[Selection], Membership]
) -> Scores:
    """The scores, given a function that finds the clusters of any of the design's rows."""
    chunks: list[Selection] = list(_threads.slices(len(design), design.chunk))
    if design.width > _MAX_UNSORTED_COLUMNS and not design.layout.sparse:
        membership = clusters_of(slice(None))
        order = _matrices.order_by_group(membership.member, len(membership.clusters))
        chunks = [order[chunk] for chunk in chunks]
        clusters_of = membership.take

    def of_chunk(rows: Selection) -> Scores:
        Z = design.matrix(rows)
        X = Z[:, :-1]
        residuals = Z @ fit.v
        return Scores.of(clusters_of(rows), X, residuals)

    return Scores.merge(_threads.stream(of_chunk, chunks))

"""Polygons that touch at a point (queen) or along a line (rook).

Most neighbours share a vertex or an edge, which is quick to find and is all that libpysal looks for. Only polygons with
an edge that no other has can touch in another way, as bricks in a wall do, so only those are tested geometrically.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

from .._errors import SGPLError
from .._types import Sparse
from .h3 import grid

RULES = ("queen", "rook")
_POLYGONS = (3, 6)
_SLIVER = 1e-4  # of the smaller polygon's width: a narrower gap comes from digitising or projecting
_SNAP = 0.1  # of that: a gap or overlap this narrow is only rounding, and is closed


def _vertices(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each vertex in turn, the same wherever the coordinates are, and the shape that it is in."""
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    x, y = (pd.factorize(column + 0.0)[0] for column in xy.T)  # adding zero makes -0.0 into 0.0
    return pd.factorize(x * (y.max() + 1) + y)[0], owner


def _edges(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parts, of_part = shapely.get_parts(shapes, return_index=True)
    rings, of_ring = shapely.get_rings(parts, return_index=True)
    vertex, ring = _vertices(rings)
    a, b = vertex[:-1], vertex[1:]
    real = (ring[:-1] == ring[1:]) & (a != b)
    keys = np.minimum(a, b) * len(vertex) + np.maximum(a, b)
    return pd.factorize(keys[real])[0], of_part[of_ring][ring[1:][real]]


def polygons(shapes: np.ndarray | None, rule: str) -> np.ndarray:
    """The shapes, if they are all polygons."""
    others = (
        1 if shapes is None else np.count_nonzero(~np.isin(shapely.get_type_id(shapes), _POLYGONS))
    )
    if shapes is None or others:
        found = (
            "the rows are points"
            if shapes is None
            else f"{others:,} of the rows are something else"
        )
        raise SGPLError(
            f"w={rule!r} links polygons that touch, but {found}. Use k= or radius= in its place."
        )
    return shapes


def _sharing(shared: np.ndarray, owner: np.ndarray, count: int) -> Sparse:
    """One for each two of `count` shapes that own the same vertex or edge."""
    has = sp.csr_matrix(
        (np.ones(len(owner), bool), (owner, shared)), shape=(count, shared.max() + 1)
    )
    found = (has @ has.T).tocoo()
    apart = found.row != found.col
    return sp.csr_matrix(
        (np.ones(apart.sum()), (found.row[apart], found.col[apart])), shape=found.shape
    )


def _with_free_edges(vertex: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """The shapes with an edge that no other has. The step between two rings counts too, which only adds candidates."""
    start, end = vertex[:-1], vertex[1:]
    real = np.flatnonzero((owner[:-1] == owner[1:]) & (start != end))
    keys = (np.minimum(start, end) * (vertex.max() + 1) + np.maximum(start, end))[real].astype(
        np.uint64
    )
    order = grid.sort_keys(keys, int(keys.max(initial=0)).bit_length())
    paired = keys[1:] == keys[:-1]
    free = ~(np.append(paired, False) | np.append(False, paired))
    return np.unique(owner[real[order[free]]])


@dataclass(frozen=True, kw_only=True)
class Contacts:
    links: Sparse  # one for each two neighbours
    added: int  # pairs among those that touch without a shared vertex or edge
    missed: np.ndarray  # (pairs, 2): polygons that overlap or all but touch, and are not linked


def contacts(shapes: np.ndarray, rule: str) -> Contacts:
    vertex, owner = _vertices(shapes)
    links = _sharing(*((vertex, owner) if rule == "queen" else _edges(shapes)), len(shapes))

    candidates = _with_free_edges(vertex, owner)
    reach = np.zeros(len(shapes))
    reach[candidates] = _SLIVER * np.sqrt(shapely.area(shapes[candidates]))
    boxes = shapely.box(
        *(shapely.bounds(shapes[candidates]) + np.outer(reach[candidates], [-1, -1, 1, 1])).T
    )
    pairs = candidates[shapely.STRtree(boxes).query(boxes)].T
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    if len(pairs):
        pairs = pairs[np.asarray(links[pairs[:, 0], pairs[:, 1]]).ravel() == 0]
    pairs = pairs[shapely.distance(*shapes[pairs.T]) <= reach[pairs].min(axis=1)]

    first, second = shapes[pairs.T]
    tolerance = _SNAP * reach[pairs].min(axis=1)
    first = shapely.snap(first, second, tolerance)
    second = shapely.snap(second, first, tolerance)
    first, second = shapely.make_valid([first, second])
    touch = shapely.touches(first, second)
    linked = touch if rule == "queen" else shapely.relate_pattern(first, second, "F***1****")
    if linked.any():
        added = sp.csr_matrix((np.ones(linked.sum()), tuple(pairs[linked].T)), shape=links.shape)
        links = links + added + added.T
    return Contacts(links=links, added=int(linked.sum()), missed=pairs[~touch])


def nearly_touching(shapes: np.ndarray, islands: np.ndarray, rule: str) -> np.ndarray:
    """Those of the first thousand islands that overlap another polygon, or lie within a hundredth of their size."""
    islands = islands[:1000]
    reach = np.sqrt(shapely.area(shapes[islands])) / 100
    west, south, east, north = shapely.bounds(shapes[islands]).T
    at, other = shapely.STRtree(shapes).query(
        shapely.box(west - reach, south - reach, east + reach, north + reach)
    )
    close = (islands[at] != other) & (
        shapely.distance(shapes[islands[at]], shapes[other]) <= reach[at]
    )
    if rule == "rook":  # touching at a corner alone is no fault
        for i in np.flatnonzero(close):
            pair = shapely.make_valid(shapes[[islands[at[i]], other[i]]])
            close[i] = not pair[0].intersects(pair[1]) or pair[0].intersection(pair[1]).length > 0
    return np.unique(islands[at[close]])


def touching(shapes: np.ndarray, new: np.ndarray, rule: str) -> Sparse:
    """(new, shapes): one where a new shape meets a polygon; for rook, in more than a corner."""
    at, other = shapely.STRtree(shapes).query(new, "intersects")
    if rule == "rook":
        corner = shapely.relate_pattern(
            shapely.make_valid(new[at]), shapely.make_valid(shapes[other]), "FF*F0****"
        )
        at, other = at[~corner], other[~corner]
    return sp.csr_matrix((np.ones(len(at)), (at, other)), shape=(len(new), len(shapes)))

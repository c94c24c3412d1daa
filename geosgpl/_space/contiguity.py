"""Polygons that touch at a point (queen) or along a line (rook).

Most neighbours share a vertex or an edge, which is quick to find and is all that libpysal looks
for. Only polygons with an edge that no other has can touch in another way, as bricks in a wall do,
so only those are tested geometrically.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

from .._data.geometries import MULTIPOLYGON, POLYGON
from .._errors import SGPLError
from .._messages import message
from .._types import Sparse
from .h3 import grid

RULES = ("queen", "rook")
# A gap under this share of the smaller polygon's width comes from digitising or projecting.
_SLIVER = 1e-4
# A gap or overlap under this share of a sliver is only rounding, and is closed.
_SNAP = 0.1
_ISLANDS_EXAMINED = 1000
# The DE-9IM pattern of two shapes whose boundaries meet in a line.
_MEET_IN_A_LINE = "****1****"
# That of two shapes whose interiors are apart, and whose boundaries meet only in points.
_MEET_IN_POINTS = "FF*F0****"


def _vertices(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each vertex, equal for equal coordinates, and the shape that it is in."""
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    x, y = (pd.factorize(column + 0.0)[0] for column in xy.T)  # adding zero makes -0.0 into 0.0
    return pd.factorize(x * (y.max() + 1) + y)[0], owner


def _edges(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each edge, the same in either direction, and the shape that it is in."""
    parts, of_part = shapely.get_parts(shapes, return_index=True)
    rings, of_ring = shapely.get_rings(parts, return_index=True)
    vertex, ring = _vertices(rings)
    a = vertex[:-1]
    b = vertex[1:]
    real = (ring[:-1] == ring[1:]) & (a != b)
    keys = np.minimum(a, b) * len(vertex) + np.maximum(a, b)
    return pd.factorize(keys[real])[0], of_part[of_ring][ring[1:][real]]


def polygons(shapes: np.ndarray | None, rule: str) -> np.ndarray:
    """The shapes, if they are all polygons."""
    if shapes is None:
        problem = "the rows are points"
    else:
        others = np.count_nonzero(~np.isin(shapely.get_type_id(shapes), (POLYGON, MULTIPOLYGON)))
        if not others:
            return shapes
        problem = f"{others:,} of the rows are something else"
    raise SGPLError(
        message(
            "{option:w={rule!r}} links polygons that touch, but {problem}. Use {option:k=} or "
            "{option:radius=} in its place.",
            rule=rule,
            problem=problem,
        )
    )


def _sharing(piece: np.ndarray, owner: np.ndarray, count: int) -> Sparse:
    """One for each two of `count` shapes that own the same vertex or edge."""
    ones = np.ones(len(owner), bool)
    owns = sp.csr_matrix((ones, (owner, piece)), shape=(count, piece.max() + 1))
    pairs = (owns @ owns.T).tocoo()
    distinct = pairs.row != pairs.col
    positions = (pairs.row[distinct], pairs.col[distinct])
    return sp.csr_matrix((np.ones(distinct.sum()), positions), shape=pairs.shape)


def _with_free_edges(vertex: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """The shapes with an edge that no other has.

    The step between two rings counts too, which only adds candidates.
    """
    start = vertex[:-1]
    end = vertex[1:]
    real = np.flatnonzero((owner[:-1] == owner[1:]) & (start != end))
    keys = np.minimum(start, end) * (vertex.max() + 1) + np.maximum(start, end)
    keys = keys[real].astype(np.uint64)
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
    if rule == "queen":
        links = _sharing(vertex, owner, len(shapes))
    else:
        links = _sharing(*_edges(shapes), len(shapes))

    # Find the pairs that are not yet linked, and are no more than a sliver apart.
    candidates = _with_free_edges(vertex, owner)
    reach = np.zeros(len(shapes))
    reach[candidates] = _SLIVER * np.sqrt(shapely.area(shapes[candidates]))
    bounds = shapely.bounds(shapes[candidates]) + np.outer(reach[candidates], [-1, -1, 1, 1])
    boxes = shapely.box(*bounds.T)
    pairs = candidates[shapely.STRtree(boxes).query(boxes)].T
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    if len(pairs):
        pairs = pairs[np.asarray(links[pairs[:, 0], pairs[:, 1]]).ravel() == 0]
    pairs = pairs[shapely.distance(*shapes[pairs.T]) <= reach[pairs].min(axis=1)]

    # Link those that touch once rounding is undone.
    first, second = shapes[pairs.T]
    tolerance = _SNAP * reach[pairs].min(axis=1)
    vertices = shapely.extract_unique_points([first, second])
    shares_a_vertex = shapely.distance(*vertices) <= tolerance
    first = shapely.snap(first, second, tolerance)
    second = shapely.snap(second, first, tolerance)
    first, second = shapely.make_valid([first, second])
    touch = shapely.touches(first, second)
    if rule == "queen":
        linked = touch | shares_a_vertex
    else:
        linked = (touch | shares_a_vertex) & shapely.relate_pattern(first, second, _MEET_IN_A_LINE)
    if linked.any():
        added = sp.csr_matrix((np.ones(linked.sum()), tuple(pairs[linked].T)), shape=links.shape)
        links = links + added + added.T
    return Contacts(links=links, added=int(linked.sum()), missed=pairs[~(touch | linked)])


def nearly_touching(shapes: np.ndarray, islands: np.ndarray, rule: str) -> np.ndarray:
    """The islands that overlap another polygon, or lie within a hundredth of their size of one."""
    islands = islands[:_ISLANDS_EXAMINED]
    reach = np.sqrt(shapely.area(shapes[islands])) / 100
    west, south, east, north = shapely.bounds(shapes[islands]).T
    boxes = shapely.box(west - reach, south - reach, east + reach, north + reach)
    box, other = shapely.STRtree(shapes).query(boxes)
    island = islands[box]
    gaps = shapely.distance(shapes[island], shapes[other])
    close = (island != other) & (gaps <= reach[box])
    if rule == "rook":  # touching at a corner alone is no fault
        for i in np.flatnonzero(close):
            first, second = shapely.make_valid(shapes[[island[i], other[i]]])
            close[i] = not first.intersects(second) or first.intersection(second).length > 0
    return np.unique(island[close])


def touching(shapes: np.ndarray, new: np.ndarray, rule: str) -> Sparse:
    """(new, shapes): one where a new shape meets a polygon; for rook, in more than a corner."""
    rows, columns = shapely.STRtree(shapes).query(new, "intersects")
    if rule == "rook":
        corner = shapely.relate_pattern(
            shapely.make_valid(new[rows]), shapely.make_valid(shapes[columns]), _MEET_IN_POINTS
        )
        rows = rows[~corner]
        columns = columns[~corner]
    return sp.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(len(new), len(shapes)))

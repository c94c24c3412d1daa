"""Polygons that share a vertex (queen) or an edge (rook), as libpysal defines them."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

from .._errors import SGPLError
from .._types import Sparse

RULES = ("queen", "rook")
_POLYGONS = (3, 6)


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


def links(shapes: np.ndarray | None, rule: str) -> Sparse:
    """One for each pair of neighbours."""
    others = 1 if shapes is None else np.count_nonzero(~np.isin(shapely.get_type_id(shapes), _POLYGONS))
    if shapes is None or others:
        found = "the rows are points" if shapes is None else f"{others:,} of the rows are something else"
        raise SGPLError(f"w={rule!r} links polygons that touch, but {found}. Use k= or radius= in its place.")
    shared, owner = _vertices(shapes) if rule == "queen" else _edges(shapes)
    has = sp.csr_matrix((np.ones(len(owner), bool), (owner, shared)), shape=(len(shapes), shared.max() + 1))
    found = (has @ has.T).tocoo()
    apart = found.row != found.col
    return sp.csr_matrix((np.ones(apart.sum()), (found.row[apart], found.col[apart])), shape=found.shape)


def nearly_touching(shapes: np.ndarray, islands: np.ndarray, rule: str) -> np.ndarray:
    """Those of the first thousand islands that overlap another polygon, or lie within a hundredth of their size."""
    islands = islands[:1000]
    reach = np.sqrt(shapely.area(shapes[islands])) / 100
    west, south, east, north = shapely.bounds(shapes[islands]).T
    at, other = shapely.STRtree(shapes).query(shapely.box(west - reach, south - reach, east + reach, north + reach))
    close = (islands[at] != other) & (shapely.distance(shapes[islands[at]], shapes[other]) <= reach[at])
    if rule == "rook":  # touching at a corner alone is no fault
        for i in np.flatnonzero(close):
            pair = shapely.make_valid(shapes[[islands[at[i]], other[i]]])
            close[i] = not pair[0].intersects(pair[1]) or pair[0].intersection(pair[1]).length > 0
    return np.unique(islands[at[close]])


def touching(shapes: np.ndarray, new: np.ndarray, rule: str) -> Sparse:
    """(new, shapes): one where a new shape meets a polygon; for rook, in more than a corner."""
    at, other = shapely.STRtree(shapes).query(new, "intersects")
    if rule == "rook":
        corner = shapely.relate_pattern(shapely.make_valid(new[at]), shapely.make_valid(shapes[other]), "FF*F0****")
        at, other = at[~corner], other[~corner]
    return sp.csr_matrix((np.ones(len(at)), (at, other)), shape=(len(new), len(shapes)))

"""Dealing the rows of a frame into the folds of a cross-validation.

The formula has no say, so that any two formulas or methods are tried on the same folds.
"""

from __future__ import annotations

import geopandas as gpd
import numpy as np

from .._data.frame import Prepared
from .._data.locations import locate
from .._errors import SGPLError
from .._space.h3 import grid

_NO_FOLD = -1  # of a row that has no location


def at_random(n_rows: int, folds: int, seed: int) -> np.ndarray:
    """The fold of each row."""
    keys = grid.scramble(np.arange(n_rows, dtype=np.uint64), seed)
    ranks = np.argsort(np.argsort(keys))
    return ranks % folds


def by_cell(
    frame: gpd.GeoDataFrame, data: Prepared, folds: int, resolution: int, seed: int
) -> np.ndarray:
    """The fold of each row, with all the rows of an H3 cell in one fold."""
    data.require_crs("block_resolution")
    locations = locate(np.asarray(frame.geometry.array), data.crs)
    located = ~np.isnan(locations.lon)
    cell_of_row = grid.index(locations.lon[located], locations.lat[located], resolution)
    cells, position, counts = np.unique(cell_of_row, return_inverse=True, return_counts=True)
    if len(cells) < folds:
        raise SGPLError(
            f"At block_resolution={resolution} there are fewer cells with rows ({len(cells)}) than "
            "folds. Raise it for smaller cells, or lower folds."
        )

    # The fullest cells are dealt first, back and forth, so that the folds have similar sizes.
    fullest_first = np.lexsort((grid.scramble(cells, seed), -counts))
    turn = np.argsort(fullest_first) % (2 * folds)
    fold_of_cell = np.minimum(turn, 2 * folds - 1 - turn)

    fold = np.full(len(frame), _NO_FOLD)
    fold[located] = fold_of_cell[position]
    return fold

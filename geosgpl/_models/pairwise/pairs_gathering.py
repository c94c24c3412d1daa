"""Bringing enough cells into memory for SG-PL, and drawing its pairs from them.

A frame in memory gives all of its cells. On Dask only a random share of them is gathered. That
gives draws with the right distribution, as long as no run uses up the gathered cells.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._checks import check_draws
from ..._core.rows import Gathered, Rows
from ..._errors import SGPLError
from ..._messages import message
from ..._options import Options
from ..._progress import Stages
from ..._space.h3 import grid
from . import sampling
from .sampling import Draws

_STAGES = Stages({"indexing": 0.8, "drawing pairs": 0.2})

# The first attempt gathers this many rows for each pair that is to be drawn, within these limits.
_ROWS_PER_PAIR = 10
_MIN_ROWS = 200_000
_MAX_ROWS = 3_000_000
# A share of the cells is enough if it has this many candidates for each pair of a run. With few to
# spare, every run would select nearly the same cells.
_CANDIDATES_PER_PAIR = 8
# A further attempt aims at this many times the candidates that are needed. It multiplies the share
# by a factor within these limits.
_OVERSHOOT = 2
_MIN_GROWTH = 4.0
_MAX_GROWTH = 1000.0
# For a first guess at the size of a run, a selected cell uses up one in this many of its disk.
_DISK_OVERLAP = 3


def gather_and_draw(rows: Rows, resolution: int, options: Options) -> tuple[Gathered, Draws]:
    """The candidate cells with their rows, and the pairs drawn from them."""
    share = _first_share(rows, options)
    while True:
        with _STAGES["indexing"]:
            gathered = rows.gather(resolution, share, options.seed)

        supply = 0.0  # the candidates that were gathered, over those that are needed
        if gathered is not None:
            gathered = _only_candidates(gathered, options.min_points)
            with _STAGES["drawing pairs"]:
                draws = _draw(gathered.groups, options)
            supply = len(gathered.counts) / (_CANDIDATES_PER_PAIR * (options.n_pairs or 1))
            every_run_is_full = draws.sizes.min() == options.n_pairs
            if gathered.share == 1 or (every_run_is_full and supply >= 1):
                return gathered, draws

        growth = _OVERSHOOT / max(supply, _OVERSHOOT / _MAX_GROWTH)
        share = min(1.0, share * max(_MIN_GROWTH, growth))


def _first_share(rows: Rows, options: Options) -> float:
    """The share of the cells to gather at the first attempt."""
    wanted_rows = _MAX_ROWS
    if options.n_pairs is not None:
        wanted_rows = _ROWS_PER_PAIR * options.runs * options.n_pairs
        wanted_rows = min(max(wanted_rows, _MIN_ROWS), _MAX_ROWS)
    share = min(1.0, wanted_rows / rows.nobs)

    if options.n_pairs is None and share < 1 and rows.local is None:
        problem = (
            "{option:n_pairs=None} needs every cell in memory. Give a number, or use every row "
            'with {option:method="blocks"}.'
        )
        raise SGPLError(message(problem))
    return share


def _only_candidates(gathered: Gathered, min_points: int) -> Gathered:
    is_candidate = gathered.counts >= min_points
    groups = gathered.groups.where(is_candidate)
    return replace(gathered, groups=groups, counts=gathered.counts[is_candidate])


def _draw(candidates: grid.Groups, options: Options) -> Draws:
    n_candidates = len(candidates.cells)
    if n_candidates == 0:  # one empty run, which the caller refuses for having too few pairs
        nothing = np.zeros(0, int)
        return Draws(cell=nothing, a=nothing, b=nothing, sizes=np.zeros(1, int))
    if options.n_pairs is None:
        cells_per_pair = 1 + grid.disk_size(options.k_ring) // _DISK_OVERLAP
        check_draws(options.runs, n_candidates // cells_per_pair)
    return sampling.draw(candidates, options.k_ring, options.n_pairs, options.runs, options.seed)

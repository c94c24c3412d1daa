"""The rows that are alone in a level of a fixed effect, or become so when others are dropped."""

from __future__ import annotations

import numpy as np

# Passes over all the rows settle most data. A chain would need a pass for each of its rows.
_WHOLE_PASSES = 4


def singletons(effects: list[np.ndarray], keep: np.ndarray) -> np.ndarray:
    """Which rows to drop, so that no level has just one of the kept rows.

    Each effect gives the level of every row, counted from zero.
    """
    left = keep.copy()
    for _ in range(_WHOLE_PASSES):
        alone = np.zeros(len(keep), bool)
        for codes in effects:
            counts = np.bincount(codes[left], minlength=codes.max(initial=0) + 1)
            alone |= (counts == 1)[codes]
        if not (alone & left).any():
            return keep & ~left
        left &= ~alone
    _peel(effects, left)
    return keep & ~left


def _peel(effects: list[np.ndarray], left: np.ndarray) -> None:
    """Take the singletons out of `left` one at a time, looking only at the levels that each leaves.

    This is the peeling that finds the 2-core of a graph in linear time (Batagelj and Zaversnik
    2003). Each level keeps the exclusive or of its rows' numbers, which names its last row.
    """
    rows = np.flatnonzero(left)
    tallies = []
    waiting = []
    for codes in effects:
        counts = np.bincount(codes[rows])
        members = np.zeros(len(counts), np.int64)
        np.bitwise_xor.at(members, codes[rows], rows)
        waiting += members[counts == 1].tolist()
        tallies.append((codes, counts, members))

    while waiting:
        row = waiting.pop()
        if not left[row]:  # it was alone in two levels
            continue
        left[row] = False
        for codes, counts, members in tallies:
            level = codes[row]
            counts[level] -= 1
            members[level] ^= row
            if counts[level] == 1:
                waiting.append(members[level])

"""Separation: some terms predict the outcome of some rows perfectly, so that no finite estimate exists.

The proof is a direction for the coefficients that takes some rows' means towards their responses at a bound, such as
0 or 1, and moves no row any other way (Albert and Anderson 1984). An iteration that runs away follows one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._data.design import Design, Layout
from ..._errors import SGPLError, listing

_STILL = 1e-7  # of the longest move


class Separated(SGPLError):
    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


@dataclass(frozen=True, kw_only=True)
class _Moves:
    right: float  # the longest towards a response at its bound
    wrong: float  # the longest of any other kind
    rows: int
    moved: int
    levels: dict[
        str, np.ndarray
    ]  # for each category, by level: its rows, those that fall, and those that rise

    @classmethod
    def of(cls, direction: np.ndarray, design: Design) -> _Moves:
        layout, y = design.layout, design.response
        assert layout.roles.family is not None
        move, (low, high) = design.linear(direction, shifted=False), layout.roles.family.bounds
        gain = np.where(y == low, -move, np.where(y == high, move, -np.abs(move)))
        moved = gain > 1e4 * _STILL * np.abs(direction).max()
        levels = {
            key: np.array(
                [
                    np.bincount(design.arrays[key], w, len(names))
                    for w in (None, moved & (move < 0), moved & (move > 0))
                ]
            )
            for key, names in layout.levels.items()
        }
        return cls(
            right=gain.max(), wrong=-gain.min(), rows=len(y), moved=int(moved.sum()), levels=levels
        )

    def __add__(self, other: _Moves) -> _Moves:
        return _Moves(
            right=max(self.right, other.right),
            wrong=max(self.wrong, other.wrong),
            rows=self.rows + other.rows,
            moved=self.moved + other.moved,
            levels={key: counts + other.levels[key] for key, counts in self.levels.items()},
        )


def _cause(layout: Layout, direction: np.ndarray, moves: _Moves) -> tuple[str, str]:
    """What separates the response, and the fix."""
    size = [np.abs(direction[term.columns]).max() if term.factors else 0.0 for term in layout.terms]
    terms = [term for term, own in zip(layout.terms, size) if own > 0.2 * max(size)]
    if not terms:
        return "every row has the same outcome", "Use more rows."
    for key in (key for term in terms for key in term.factors if key in layout.levels):
        rows, falling, rising = moves.levels[key]
        for counts, outcome in ((falling, "no events"), (rising, "nothing but events")):
            if len(pure := np.flatnonzero((counts == rows) & (rows > 0))):
                names, count = (
                    listing(layout.levels[key][code] for code in pure),
                    int(rows[pure].sum()),
                )
                which = (
                    f"level {names} of {key} has"
                    if len(pure) == 1
                    else f"levels {names} of {key} have"
                )
                return (
                    f"the {which} {outcome} in {count:,} rows",
                    "Merge such levels with others, or leave their rows out.",
                )
    names = listing(":".join(term.factors) for term in terms)
    verb = "predicts" if len(terms) == 1 else "predict"
    return (
        f"{names} {verb} the outcome perfectly in {moves.moved:,} of {moves.rows:,} rows",
        "Remove the term, or leave those rows out if they are a group of their own.",
    )


def refuse(
    total: Callable[[Callable[[Design], Any]], Any], layout: Layout, direction: np.ndarray
) -> None:
    """Raise if this direction proves separation in the rows that `total` sums over."""
    moves: _Moves = total(partial(_Moves.of, direction))
    if moves.moved and moves.wrong <= _STILL * moves.right:
        cause, fix = _cause(layout, direction, moves)
        raise Separated(
            f"The response is separated: {cause}, so a coefficient would be infinite. {fix}", cause
        )

"""Separation: some terms predict some rows perfectly, so that no finite estimate exists.

The proof is a direction for the coefficients that takes some rows' means towards their responses
at a bound, such as 0 or 1, and moves no row in any other way (Albert and Anderson 1984). The
likelihood rises for ever along such a direction, so an iteration that runs away is following one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._data.design import Design, Layout, Term
from ..._errors import SGPLError, listing
from .gram import SumOverRows

# A shift the wrong way counts as none if it is below this share of the largest shift the right way.
_NEGLIGIBLE_SHIFT = 1e-7
# A row counts as separated if it shifts by more than this share of the direction's largest entry.
_CLEAR_SHIFT = 1e-3
# A term is blamed if its part in the direction is more than this share of the largest term's.
_MIN_BLAMED_SHARE = 0.2


class Separated(SGPLError):
    """The response is separated. `cause` is the clause of the message that says by what."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


def check(sum_over_rows: SumOverRows, layout: Layout, direction: np.ndarray) -> None:
    """Raise `Separated` if this direction, of shape (p,), proves separation in the rows."""
    shifts = sum_over_rows(partial(_Shifts.of, direction))
    none_wrong = shifts.largest_wrong <= _NEGLIGIBLE_SHIFT * shifts.largest_right
    if shifts.separated_rows and none_wrong:
        cause, fix = _cause_and_fix(layout, direction, shifts)
        problem = f"The response is separated: {cause}, so a coefficient would be infinite. {fix}"
        raise Separated(problem, cause)


@dataclass(frozen=True, kw_only=True)
class _LevelCounts:
    """Counts of rows for each level of one category. Each array is (levels,)."""

    rows: np.ndarray
    falling: np.ndarray  # separated, with a mean that goes to the lower bound
    rising: np.ndarray  # separated, with a mean that goes to the upper bound

    def __add__(self, other: _LevelCounts) -> _LevelCounts:
        return _LevelCounts(
            rows=self.rows + other.rows,
            falling=self.falling + other.falling,
            rising=self.rising + other.rising,
        )


@dataclass(frozen=True, kw_only=True)
class _Shifts:
    """How a direction shifts the linear predictor of some rows. Those of several parts add up."""

    largest_right: float  # towards a response that is at a bound
    largest_wrong: float  # of any other kind
    rows: int
    separated_rows: int
    categories: dict[str, _LevelCounts]

    @classmethod
    def of(cls, direction: np.ndarray, design: Design) -> _Shifts:
        family = design.layout.roles.family
        assert family is not None
        lower_bound, upper_bound = family.bounds
        y = design.response
        shift = design.linear(direction, shifted=False)

        # Any shift at all is wrong for a response that lies between the bounds.
        towards_response = -np.abs(shift)
        towards_response = np.where(y == lower_bound, -shift, towards_response)
        towards_response = np.where(y == upper_bound, shift, towards_response)
        separated = towards_response > _CLEAR_SHIFT * np.abs(direction).max()

        categories = {}
        for factor, levels in design.layout.levels.items():
            codes = design.arrays[factor]
            categories[factor] = _LevelCounts(
                rows=np.bincount(codes, minlength=len(levels)),
                falling=np.bincount(codes[separated & (shift < 0)], minlength=len(levels)),
                rising=np.bincount(codes[separated & (shift > 0)], minlength=len(levels)),
            )
        return cls(
            largest_right=towards_response.max(),
            largest_wrong=-towards_response.min(),
            rows=len(y),
            separated_rows=int(separated.sum()),
            categories=categories,
        )

    def __add__(self, other: _Shifts) -> _Shifts:
        categories = {
            factor: counts + other.categories[factor] for factor, counts in self.categories.items()
        }
        return _Shifts(
            largest_right=max(self.largest_right, other.largest_right),
            largest_wrong=max(self.largest_wrong, other.largest_wrong),
            rows=self.rows + other.rows,
            separated_rows=self.separated_rows + other.separated_rows,
            categories=categories,
        )


def _cause_and_fix(layout: Layout, direction: np.ndarray, shifts: _Shifts) -> tuple[str, str]:
    """What separates the response, as a clause, and a sentence on what to do about it."""
    terms = _blamed_terms(layout, direction)
    if not terms:
        return "every row has the same outcome", "Use more rows."

    for term in terms:
        for factor in term.factors:
            if factor not in layout.levels:
                continue
            cause = _levels_with_one_outcome(layout, factor, shifts.categories[factor])
            if cause is not None:
                return cause, "Merge such levels with others, or leave their rows out."

    names = listing(":".join(term.factors) for term in terms)
    verb = "predicts" if len(terms) == 1 else "predict"
    rows = f"{shifts.separated_rows:,} of {shifts.rows:,} rows"
    cause = f"{names} {verb} the outcome perfectly in {rows}"
    return cause, "Remove the term, or leave those rows out if they are a group of their own."


def _blamed_terms(layout: Layout, direction: np.ndarray) -> list[Term]:
    """The terms, other than the intercept, that have a large part in the direction."""
    terms = [term for term in layout.terms if term.factors]
    parts = [np.abs(direction[term.columns]).max() for term in terms]
    threshold = _MIN_BLAMED_SHARE * max(parts, default=0.0)
    return [term for term, part in zip(terms, parts) if part > threshold]


def _levels_with_one_outcome(layout: Layout, factor: str, counts: _LevelCounts) -> str | None:
    """A clause that names the levels whose rows are all separated in one way, if there are any."""
    by_outcome = {"no events": counts.falling, "nothing but events": counts.rising}
    for outcome, separated in by_outcome.items():
        codes = np.flatnonzero((separated == counts.rows) & (counts.rows > 0))
        if len(codes) == 0:
            continue
        names = listing(layout.levels[factor][code] for code in codes)
        rows = int(counts.rows[codes].sum())
        if len(codes) == 1:
            return f"the level {names} of {factor} has {outcome} in {rows:,} rows"
        return f"the levels {names} of {factor} have {outcome} in {rows:,} rows"
    return None

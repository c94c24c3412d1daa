"""SG-PL for a family, by the iteration of `linear.glm` with the pairs as its groups.

Every step keeps the same draws. It also pools the runs, since one run alone can be separated.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._core.rows import Rows
from ..._data.design import Design
from ..._errors import SGPLError
from ..._messages import message
from ..._progress import Stages
from ..linear import glm, gram
from ..linear.separation import Separated
from . import checks, common, pair_likelihood
from .sampling import Draws

T = TypeVar("T")

_STAGES = Stages({"ordinary fit": 0.5, "iterating": 0.5})

# The sampled rows get a warning if they have fewer events than this, in all or for a coefficient.
_FEW_EVENTS = 50
_FEW_EVENTS_PER_COEFFICIENT = 10

_USE_BLOCKS = message('Use {option:method="blocks"}, which takes every row.')


def iterate(
    design: Design, draws: Draws, rows: Rows, has_all_rows: bool
) -> tuple[np.ndarray, list[str]]:
    """The coefficients at which one more pooled solution changes nothing, and any warnings."""
    lone = common.lone_rows(design, draws).rows
    lone_design = design.take(lone)

    # Keep only the rows that take part, and renumber the pairs' rows to match.
    is_sampled = np.zeros(len(design), bool)
    is_sampled[draws.a] = True
    is_sampled[draws.b] = True
    is_sampled[lone] = True
    sampled = design.take(np.flatnonzero(is_sampled))
    new_position = np.cumsum(is_sampled) - 1
    a = new_position[draws.a]
    b = new_position[draws.b]

    XX = gram.gram(sampled)[:-1, :-1]
    checks.require_full_rank(design, XX, has_all_rows)
    start = _ordinary_start(sampled, rows)

    def solver(point: np.ndarray | None) -> glm.Step[None]:
        products = pair_likelihood.pooled_products(sampled.at(point), a, b)
        lone_products = gram.gram(lone_design.at(point))
        solution = pair_likelihood.solve_pooled(products, lone_products)
        # This is twice sigma2, but it only sets the scale for the test of convergence.
        variance = solution.squares[0] / len(a)
        return glm.Step(
            beta=solution.beta[0], bread=solution.bread[0], variance=variance, extra=None
        )

    with _STAGES["iterating"]:
        fixed_point = glm.iterate(design.layout, solver, start)
    return fixed_point.last.beta, _few_events_warnings(sampled) + fixed_point.warnings


def _ordinary_start(sampled: Design, rows: Rows) -> np.ndarray:
    """Rough coefficients from the ordinary GLM of the sampled rows."""

    def over_sampled(work: Callable[[Design], T]) -> T:
        return work(sampled)

    try:
        with _STAGES["ordinary fit"]:
            return glm.ordinary(over_sampled, sampled.layout, len(sampled), as_start=True).last.beta
    except Separated as separation:
        # This raises if all the rows are separated too. Otherwise the sample is at fault.
        glm.ordinary(rows.over_designs, sampled.layout, rows.nobs)
        problem = "The sampled pairs hold too few events: among their rows {cause}. {fix}"
        raise SGPLError(message(problem, cause=separation.cause, fix=_USE_BLOCKS)) from None


def _few_events_warnings(sampled: Design) -> list[str]:
    """Warn if few rows have an event, or for a binary response if few have none."""
    family = sampled.layout.roles.family
    assert family is not None
    y = sampled.response

    count = np.count_nonzero(y)
    kind = "with an event"
    if family.binary:
        without_event = np.count_nonzero(y < 1)
        if without_event < count:
            count = without_event
            kind = "without an event"

    n_coefficients = sampled.width - 1
    enough = max(_FEW_EVENTS, _FEW_EVENTS_PER_COEFFICIENT * n_coefficients)
    if count >= enough or count == len(y):
        return []
    problem = (
        "The sampled pairs hold too few events to trust: they have {count:,} rows {kind}. {fix}"
    )
    return [message(problem, count=count, kind=kind, fix=_USE_BLOCKS)]

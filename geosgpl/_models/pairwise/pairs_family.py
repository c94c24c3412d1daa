"""SG-PL for a family. Every step keeps the same draws, and pools the runs, since one run can be separated."""

from __future__ import annotations

import numpy as np

from ..._core.rows import Rows
from ..._data.design import Design
from ..._errors import SGPLError
from ..._progress import stage
from ..linear import glm, gram
from ..linear.separation import Separated
from . import common, pair_likelihood
from .sampling import Draws

_EVENTS_A_TERM, _FEWEST_EVENTS = 10, 50
_USE_BLOCKS = 'Use method="blocks", which takes every row.'


def _few_events(sampled: Design) -> list[str]:
    family, y = sampled.layout.roles.family, sampled.response
    assert family is not None
    counts = {"with an event": np.count_nonzero(y)} | (
        {"without an event": np.count_nonzero(y < 1)} if family.binary else {}
    )
    kind = min(counts, key=counts.__getitem__)
    if counts[kind] >= max(_FEWEST_EVENTS, _EVENTS_A_TERM * (sampled.width - 1)) or counts[
        kind
    ] == len(y):
        return []
    return [
        f"The sampled pairs hold too few events to trust: they have {counts[kind]:,} rows {kind}. {_USE_BLOCKS}"
    ]


def settle(
    design: Design, draws: Draws, rows: Rows, whole: bool
) -> tuple[np.ndarray | None, list[str]]:
    """The coefficients at which one more pooled solution changes nothing, and any warnings."""
    layout, lone = design.layout, common.unpaired_references(design, draws)[0]
    used = np.zeros(len(design), bool)
    used[draws.a] = used[draws.b] = used[lone] = True
    sampled, position = design.take(np.flatnonzero(used)), np.cumsum(used) - 1
    a, b, alone = position[draws.a], position[draws.b], design.take(lone)
    common.require_rank(design, gram.gram(sampled)[:-1, :-1], whole)
    try:
        with stage(0.0, 0.5, "ordinary fit"):
            start = glm.ordinary(
                lambda work: work(sampled), layout, len(sampled), as_start=True
            ).last.beta
    except Separated as error:
        glm.ordinary(
            rows.over_designs, layout, rows.nobs
        )  # which raises if all the rows are separated too
        raise SGPLError(
            f"The sampled pairs hold too few events: among their rows {error.cause}. {_USE_BLOCKS}"
        ) from None

    def step(point: np.ndarray | None) -> glm.Step[None]:
        found = pair_likelihood.pooled(
            *pair_likelihood.pooled_products(sampled.at(point), a, b), gram.gram(alone.at(point))
        )
        return glm.Step(
            beta=found.beta[0], bread=found.bread[0], variance=found.squares[0] / len(a), kept=None
        )

    with stage(0.5, 1.0, "iterating"):
        settled = glm.iterate(layout, step, start)
    return settled.last.beta, _few_events(sampled) + settled.warnings

"""Steps of fitting that two or three of the methods with a pair correlation share."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ... import _matrices
from ..._core.estimate import Parameter, variance_of
from ..._data.design import Design, Layout
from ..._inference.covariance import Component
from ..._inference.pipeline import Sources
from ..._inference.scores import Scores
from ..linear import gram
from . import checks, pair_likelihood
from .pair_likelihood import PairProducts, PairSolution
from .sampling import Draws


def pair_correlation(rho: float) -> Parameter:
    return Parameter(
        name="pair_corr", label="Pair correlation", value=float(rho), bounds=(-1.0, 1.0)
    )


def marginal_variance(scaled_variance: float, layout: Layout) -> Parameter:
    return variance_of(layout, scaled_variance, "marginal_var", "Marginal variance")


class LoneRows(NamedTuple):
    """Rows that enter the pairwise likelihood without a partner, and notes that say why."""

    rows: np.ndarray
    notes: list[str]


def lone_rows(design: Design, draws: Draws) -> LoneRows:
    """The rows of any reference level that no pair holds.

    Every other level of a category is measured from its reference level, so without those rows
    none of them could be estimated.
    """
    layout = design.layout
    main_effects = set()
    if not layout.absorbed:
        main_effects = {term.factors[0] for term in layout.terms if len(term.factors) == 1}

    is_lone = np.zeros(len(design), bool)
    notes = []
    for factor, reference in layout.references:
        if factor not in main_effects:
            continue
        is_reference = design.arrays[factor] == reference
        if is_reference[draws.a].any() or is_reference[draws.b].any():
            continue
        is_lone |= is_reference
        level = layout.levels[factor][reference]
        notes.append(
            f"No pair holds {level!r}, the reference level of {factor}, so its rows enter singly."
        )
    return LoneRows(np.flatnonzero(is_lone), notes)


def pooled_solution(
    design: Design, products: PairProducts, lone: np.ndarray, has_all_rows: bool
) -> PairSolution:
    """One solution for all the pairs and the `lone` rows, after a check of their rank."""
    lone_products = gram.gram(design.take(lone))
    checks.require_full_rank(design, products.A + lone_products, has_all_rows)
    return pair_likelihood.solve_pooled(products, lone_products)


def covariance_sources(
    layout: Layout,
    scores: Callable[[], Scores],
    bread: np.ndarray,
    working_variance: float,
    rho_variance: float,
) -> Sources:
    """What the covariance of (beta, rho) is made from, for blocks and kdtree.

    The last score is already the influence on rho, so its bread is 1. If the model is exact, beta
    has the covariance working_variance * bread, and is independent of rho.
    """

    def model_based() -> Component:
        beta_root = _matrices.square_root(working_variance * bread)
        return Component(block_diag(beta_root, np.sqrt(rho_variance)))

    return Sources(
        scores=scores,
        bread=block_diag(bread, 1.0),
        constant=layout.constant,
        model_based=model_based,
        unscale=block_diag(layout.unscale, 1.0),
        names=layout.names,
    )

"""What the methods with a pair correlation share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ... import _matrices
from ..._core.description import SWEPT_FIRST_NOTE, Line
from ..._core.estimate import Parameter, variance_of
from ..._core.fit import Fit
from ..._data.design import Design, Layout
from ..._errors import SGPLError, distance, listing
from ..._inference.covariance import Component
from ..._inference.pipeline import Sources
from ..._inference.scores import Scores
from ..._options import Options
from ..linear import gram
from . import pair_likelihood
from .details import WithCells
from .sampling import FEW_PAIRS, Draws

NOT_LAMBDA = "Pair correlation is", "that of two nearby errors, and not lambda"
EVERY_ROW = (
    'The same formula with method="ols", and none of this method\'s own options, fits every row, with standard errors '
    "that allow for spatial dependence."
)
_NEAR_ONE = 0.9999
_FEWEST_PAIRS = 5


def pair_correlation(value: float) -> list[Parameter]:
    return [
        Parameter(
            name="pair_corr", label="Pair correlation", value=float(value), bounds=(-1.0, 1.0)
        )
    ]


def marginal_variance(scaled: float, layout: Layout) -> Parameter:
    return variance_of(layout, scaled, "marginal_var", "Marginal variance")


def edge_warning(rho: np.ndarray) -> list[str]:
    """For the correlation of each run."""
    count = int(np.count_nonzero(np.abs(rho) > _NEAR_ONE))
    if not count:
        return []
    which = f" in {count} of {len(rho)} runs" if len(rho) > 1 else ""
    return [
        f"The pair correlation reached 1 in size{which}: paired rows have the same residual. Look for duplicated "
        "rows, or for values copied from areas to the points in them."
    ]


def count_warning(design: Design, count: int, where: str, fix: str) -> list[str]:
    """A warning if the pairs are few, and an error if they are too few."""
    if count < _FEWEST_PAIRS:
        problem = f"Too few pairs: {count} {where}, and a fit needs {_FEWEST_PAIRS}."
        raise SGPLError(f"{problem} {EVERY_ROW} To keep this method, {fix}.")
    if count < max(FEW_PAIRS, 2 * design.width):
        problem = f"Only {count} pairs {where}, too few pairs to trust for {design.width - 1} coefficients."
        return [f"{problem} {EVERY_ROW} To keep this method, {fix}."]
    return []


def solution_warnings(fit: pair_likelihood.Solution) -> list[str]:
    warnings = edge_warning(fit.rho)
    if stuck := int((~fit.converged).sum()):
        which = f"{stuck} of {len(fit.rho)} runs" if len(fit.rho) > 1 else "The pair correlation"
        warnings.append(
            f"{which} did not converge in {pair_likelihood.MAX_ITERATIONS} iterations. Use more pairs "
            'or fewer terms, or method="blocks".'
        )
    return warnings


def require_rank(design: Design, paired: np.ndarray, whole: bool) -> None:
    """Blame the data if it is at fault, and otherwise the pairs. `paired` may leave out the response."""
    if np.isfinite(paired).all() and gram.independent(paired[None])[0]:
        return
    names = design.layout.names
    if whole or not np.isfinite(paired).all():
        gram.check(gram.gram(design), names, len(design), response=len(paired) > len(names))
    column, others = gram.first_dependent(paired) or (0, [])
    if column == len(names):
        raise SGPLError(
            'The fit is perfect in the paired rows. Use more pairs, or every row with method="blocks".'
        )
    raise SGPLError(
        f"The term {names[column]!r} cannot be estimated from the pairs: among their rows it is "
        + (f"collinear with {listing(names[j] for j in others)}" if len(others) else "constant")
        + '. A rare category does this. Use method="blocks", which takes every row, or merge rare levels.'
    )


def unpaired_references(design: Design, draws: Draws) -> tuple[np.ndarray, list[str]]:
    """Rows of reference levels that no pair holds. Without them no other level's contrast has a meaning."""
    lone, notes = np.zeros(len(design), bool), []
    layout = design.layout
    main_effects = (
        set()
        if layout.absorbed
        else {term.factors[0] for term in layout.terms if len(term.factors) == 1}
    )
    for key, code in (reference for reference in layout.references if reference[0] in main_effects):
        codes = design.arrays[key]
        if not ((codes[draws.a] == code).any() or (codes[draws.b] == code).any()):
            lone |= codes == code
            level = layout.levels[key][code]
            notes.append(
                f"No pair holds {level!r}, the reference level of {key}, so its rows enter singly."
            )
    return np.flatnonzero(lone), notes


def pooled(
    design: Design, p: np.ndarray, q: np.ndarray, lone: np.ndarray, whole: bool = True
) -> pair_likelihood.Solution:
    """One solution for all the pairs and the `lone` rows. `whole` says that the design holds every row."""
    alone = gram.gram(design.take(lone))
    require_rank(design, (p + q) / 2 + alone, whole)
    return pair_likelihood.pooled(p, q, alone)


def sources(
    layout: Layout,
    scores: Callable[[], Scores],
    bread: np.ndarray,
    variance: float,
    rho_variance: float,
) -> Sources:
    """For a method whose scores end with the influence on the pair correlation. `variance` is a working row's."""
    return Sources(
        scores=scores,
        bread=block_diag(bread, 1.0),
        constant=layout.constant,
        model_based=lambda: Component(
            block_diag(_matrices.square_root(variance * bread), np.sqrt(rho_variance))
        ),
        unscale=block_diag(layout.unscale, 1.0),
        names=layout.names,
    )


def of_effects(fit: Fit[Any]) -> list[str]:
    if fit.rows.about.model.effects is None:
        return []
    return [
        SWEPT_FIRST_NOTE
        + ("" if fit.options.time else " If the rows are a panel, name its periods with time=.")
    ]


def cell_lines(details: WithCells, options: Options, candidates: str) -> list[Line]:
    how = " (auto)" if options.resolution == "auto" else ""
    return [
        (
            "Resolution",
            f"H3 {details.resolution}{how}, cells {distance(details.cell_size_m)} across",
        ),
        ("Candidate cells", f"{candidates} with {options.min_points} or more rows"),
    ]

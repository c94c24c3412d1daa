"""The exceptions and warnings for data that pairs or cells cannot estimate well."""

from __future__ import annotations

import numpy as np

from ... import _advice
from ..._data.design import Design
from ..._errors import SGPLError, listing
from ..._messages import message
from ..linear import gram
from . import pair_likelihood
from .pair_likelihood import PairSolution
from .sampling import FEW_PAIRS

# A fit is refused with fewer pairs than this, or with fewer cells that hold two rows.
_MIN_PAIRS = 5
_MIN_CELLS = 5
# It gets a warning with fewer pairs than this for each column of the design, or with fewer cells.
_FEW_PAIRS_PER_COLUMN = 2
_FEW_CELLS = 30
# A correlation that is larger than this in size counts as having reached 1.
_NEARLY_ONE = 0.9999

_USE_OLS = message(
    'The same formula with {option:method="ols"}, and none of this method\'s own options, fits '
    "every row, with standard errors that allow for spatial dependence."
)


def _with_fixes(problem: str, fix: str) -> str:
    template = "{problem} {use_ols} To keep this method, {fix}."
    return message(template, problem=problem, use_ols=_USE_OLS, fix=fix)


def pair_count_warnings(design: Design, count: int, where: str, fix: str) -> list[str]:
    """Warn if the pairs are few, and raise if they are too few. `where` says which were counted."""
    if count < _MIN_PAIRS:
        problem = f"Too few pairs: {count} {where}, and a fit needs {_MIN_PAIRS}."
        raise SGPLError(_with_fixes(problem, fix))
    if count < max(FEW_PAIRS, _FEW_PAIRS_PER_COLUMN * design.width):
        p = design.width - 1
        problem = f"Only {count} pairs {where}, too few pairs to trust for {p} coefficients."
        return [_with_fixes(problem, fix)]
    return []


def cell_count_warnings(shared_cells: int, resolution: int) -> list[str]:
    """Warn if few cells hold two rows or more, and raise if too few do."""
    fact = f"Only {shared_cells} cells hold two or more rows at resolution {resolution}"
    fix = "try " + _advice.SCAN
    if shared_cells < _MIN_CELLS:
        raise SGPLError(_with_fixes(f"{fact}, too few to estimate the correlation.", fix))
    if shared_cells < _FEW_CELLS:
        return [_with_fixes(f"{fact}, too few to trust the correlation.", fix)]
    return []


def perfect_correlation_warnings(rho: np.ndarray) -> list[str]:
    """Warn if the correlation of any run reached 1 or -1."""
    count = int(np.count_nonzero(np.abs(rho) > _NEARLY_ONE))
    if count == 0:
        return []
    in_runs = f" in {count} of {len(rho)} runs" if len(rho) > 1 else ""
    return [
        f"The pair correlation reached 1 in size{in_runs}: paired rows have the same residual. "
        "Look for duplicated rows, or for values copied from areas to the points in them."
    ]


def solution_warnings(solution: PairSolution) -> list[str]:
    """Warn of a perfect correlation, and of runs that did not converge."""
    warnings = perfect_correlation_warnings(solution.rho)
    runs = len(solution.rho)
    unconverged = int(np.count_nonzero(~solution.converged))
    if unconverged:
        warning = message(
            "{subject} did not converge in {iterations} iterations. Use more pairs or fewer terms, "
            'or {option:method="blocks"}.',
            subject=f"{unconverged} of {runs} runs" if runs > 1 else "The pair correlation",
            iterations=pair_likelihood.MAX_ITERATIONS,
        )
        warnings.append(warning)
    return warnings


def require_full_rank(design: Design, paired_products: np.ndarray, has_all_rows: bool) -> None:
    """Raise unless the paired rows have full rank, given their Z'Z or their X'X.

    The data is blamed if it is at fault, and otherwise the pairs are. Only a design that
    `has_all_rows` can show that the data is collinear.
    """
    is_finite = np.isfinite(paired_products).all()
    if is_finite and gram.has_full_rank(paired_products):
        return

    names = design.layout.names
    if has_all_rows or not is_finite:
        has_response = len(paired_products) > len(names)
        gram.check(gram.gram(design), names, len(design), response=has_response)

    # Products that are not finite can pass for having full rank. The first term is then named.
    column, partners = gram.first_dependent(paired_products) or (0, [])
    if column == len(names):
        problem = (
            "The fit is perfect in the paired rows. Use more pairs, or every row with "
            '{option:method="blocks"}.'
        )
        raise SGPLError(message(problem))

    fault = "constant"
    if len(partners):
        fault = f"collinear with {listing(names[j] for j in partners)}"
    problem = (
        "The term {term!r} cannot be estimated from the pairs: among their rows it is {fault}. A "
        'rare category does this. Use {option:method="blocks"}, which takes every row, or merge '
        "rare levels."
    )
    raise SGPLError(message(problem, term=names[column], fault=fault))

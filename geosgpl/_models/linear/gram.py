"""Least squares from cross-products, and what they say about whether a model can be fitted.

Z = [X y] has n rows and p + 1 columns. Its Gram matrix Z'Z, called `products` here, is all that
least squares needs. Coefficients are carried as v = (-beta, 1), so that the residuals are Z v and
their sum of squares is v' Z'Z v.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ... import _threads
from ..._data.design import Design
from ..._errors import SGPLError, listing
from ..._matrices import cross, inverse, normalised
from ..._messages import Code, message

T = TypeVar("T")

# A column counts as dependent when the others leave less than this share of its sum of squares.
TOLERANCE = 1e-11
# A column is named as a partner of a dependent one if its coefficient is larger than this, with
# every column scaled to length 1.
_MIN_PARTNER_COEFFICIENT = 1e-4
# A fit needs this many more rows than coefficients.
_MIN_RESIDUAL_DF = 3


class SumOverRows(Protocol):
    """Adds up a function of a design over the parts of some rows, as `Rows.over_designs` does."""

    def __call__(self, work: Callable[[Design], T], /) -> T: ...


def gram(design: Design) -> np.ndarray:
    """Z'Z, of shape (p + 1, p + 1), summed a chunk of rows at a time."""

    def of_chunk(chunk: slice) -> np.ndarray:
        return cross(design.matrix(chunk))

    return _threads.total(of_chunk, _threads.slices(len(design), design.chunk))


def least_squares(products: np.ndarray) -> np.ndarray:
    """v = (-beta, 1), where beta solves the normal equations X'X beta = X'y.

    `products` is (..., p + 1, p + 1), one matrix or a stack of them, and v is (..., p + 1).
    """
    XX = products[..., :-1, :-1]
    Xy = products[..., :-1, -1:]
    beta = np.linalg.solve(XX, Xy)[..., 0]
    v = np.ones(products.shape[:-1])
    v[..., :-1] = -beta
    return v


def quadratic(M: np.ndarray, v: np.ndarray) -> np.ndarray:
    """v'Mv, for one matrix and vector or for stacks of them."""
    row = v[..., None, :]
    column = v[..., None]
    return (row @ M @ column)[..., 0, 0]


@dataclass(frozen=True, kw_only=True)
class LeastSquares:
    """An ordinary least squares fit."""

    v: np.ndarray  # (p + 1,): minus beta, then 1
    bread: np.ndarray  # (p, p): the inverse of X'X
    squares: float  # the sum of the squared residuals
    df: int  # n - p

    @property
    def beta(self) -> np.ndarray:
        return -self.v[:-1]

    @property
    def variance(self) -> float:
        """The unbiased estimate of the residual variance."""
        return self.squares / self.df

    @property
    def cov(self) -> np.ndarray:
        """The classical covariance of beta."""
        return self.variance * self.bread


def ols(products: np.ndarray, n: int) -> LeastSquares:
    """beta = (X'X)^-1 X'y, given Z'Z over n rows."""
    p = len(products) - 1
    v = least_squares(products)
    bread = inverse(products[:-1, :-1])
    squares = float(quadratic(products, v))
    return LeastSquares(v=v, bread=bread, squares=squares, df=n - p)


def log_likelihood(squares: float, n: int) -> float:
    """The log-likelihood of n independent normal residuals, at the variance that maximises it.

    log L = -n / 2 (log(2 pi squares / n) + 1)
    """
    return float(-n / 2 * (np.log(2 * np.pi * squares / n) + 1))


def independent(stack: np.ndarray) -> np.ndarray:
    """For each Gram matrix of a stack, whether no column is a combination of those before it.

    With the columns scaled to length 1, the square of the j-th diagonal entry of the Cholesky
    factor is the share of column j's sum of squares that the earlier columns leave unexplained.
    """
    scaled, _ = normalised(stack)
    try:
        factors = np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        # NumPy does not say which matrix of a stack is singular, so try each alone.
        if len(stack) == 1:
            return np.zeros(1, bool)
        return np.array([has_full_rank(products) for products in stack])
    diagonals = np.einsum("...ii->...i", factors)
    least_unexplained = diagonals.min(axis=-1) ** 2
    return least_unexplained > TOLERANCE


def has_full_rank(products: np.ndarray) -> bool:
    """`independent` for a single Gram matrix."""
    return bool(independent(products[None])[0])


class Dependence(NamedTuple):
    """A column that is a linear combination of earlier columns."""

    column: int
    partners: np.ndarray  # the positions of those earlier columns; none if the column is zero


def first_dependent(products: np.ndarray) -> Dependence | None:
    """The first column that earlier ones determine, or None if the Gram matrix has full rank."""
    if has_full_rank(products):
        return None
    for column in range(len(products)):
        leading = products[: column + 1, : column + 1]
        if not has_full_rank(leading):
            break
    # Regress the column on those before it, to see which of them matter.
    scaled, _ = normalised(leading)
    coefficients = least_squares(scaled)[:-1]
    partners = np.flatnonzero(np.abs(coefficients) > _MIN_PARTNER_COEFFICIENT)
    return Dependence(column, partners)


def check(products: np.ndarray, names: Sequence[str], n: int, response: bool = True) -> None:
    """Refuse a design that has no unique fit, given Z'Z over all of its n rows.

    With `response`, a design that fits the response perfectly is refused too. The exception for a
    dependent column, even if that is the response, has the code `COLLINEAR_COLUMN`, and
    `first_dependent` tells which column it is.
    """
    if n < len(names) + _MIN_RESIDUAL_DF:
        raise SGPLError(
            f"{n} rows are too few for {len(names)} coefficients. Use more rows or fewer terms."
        )
    if not np.isfinite(products).all():
        raise SGPLError(
            "Some values are too large to square. Remove stand-ins for missing data, such as 1e308."
        )
    dependence = first_dependent(products if response else products[:-1, :-1])
    if dependence is not None:
        problem = _explained(dependence, names)
        raise SGPLError(message("{problem}", problem=problem, code=Code.COLLINEAR_COLUMN))


def _explained(dependence: Dependence, names: Sequence[str]) -> str:
    """The cause of a dependent column and its fix, in the user's terms."""
    partners = listing(names[j] for j in dependence.partners)
    is_response = dependence.column == len(names)
    if is_response:
        cause = f"a function of {partners} to five digits or more" if partners else "constant"
        return (
            f"The fit is perfect: the response is {cause}, which leaves no residuals to model. "
            "Remove the term that restates the response."
        )

    term = names[dependence.column]
    if not partners:
        return (
            f"The term {term!r} is constant in the rows used, or collinear with the intercept. "
            "Remove it; if it is an empty combination of categories, merge levels."
        )
    is_cubic_spline = term.startswith(("cr(", "cc("))
    if is_cubic_spline:
        return f"{term!r} is collinear with the intercept. Add constraints='center' to the spline."
    return (
        f"The term {term!r} is collinear with {partners}. Remove one of them. If a column with a "
        "large mean enters a power or an interaction, wrap it in center()."
    )

"""Cross-products of Z = [X y], and what they say about whether a model can be fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ... import _threads
from ..._data.design import Design
from ..._errors import SGPLError, listing
from ..._matrices import (
    cross,
    inverse,
    normalised,
)

# A column counts as dependent when the others leave less than this share of its sum of squares.
TOLERANCE = 1e-11


def gram(design: Design) -> np.ndarray:
    parts = _threads.slices(len(design), design.chunk)
    return _threads.total(lambda part: cross(design.matrix(part)), parts)


def least_squares(m: np.ndarray) -> np.ndarray:
    """v = (-beta, 1) for one matrix of cross-products or a stack of them."""
    v = np.ones(m.shape[:-1])
    v[..., :-1] = -np.linalg.solve(m[..., :-1, :-1], m[..., :-1, -1:])[..., 0]
    return v


def quadratic(m: np.ndarray, v: np.ndarray) -> np.ndarray:
    return (v[..., None, :] @ m @ v[..., None])[..., 0, 0]


def independent(stack: np.ndarray) -> np.ndarray:
    """For each matrix, whether no column is a combination of those before it."""
    unit = normalised(stack)[0]
    try:
        return np.einsum("...ii->...i", np.linalg.cholesky(unit)).min(axis=-1) ** 2 > TOLERANCE
    except np.linalg.LinAlgError:
        if len(stack) == 1:
            return np.zeros(1, bool)
        return np.concatenate([independent(m[None]) for m in stack])


def first_dependent(t: np.ndarray) -> tuple[int, np.ndarray] | None:
    """The first column that earlier ones determine, and those that do so."""
    if independent(t[None])[0]:
        return None
    column = next(j for j in range(len(t)) if not independent(t[None, : j + 1, : j + 1])[0])
    weights = least_squares(normalised(t[: column + 1, : column + 1])[0])[:-1]
    return column, np.flatnonzero(np.abs(weights) > 1e-4)


def check(t: np.ndarray, names: Sequence[str], n: int, response: bool = True) -> None:
    """Refuse a design, given Z'Z over all its n rows, that has no unique fit; or, with `response`, no residuals."""
    if n < len(names) + 3:
        raise SGPLError(
            f"{n} rows are too few for {len(names)} coefficients. Use more rows or fewer terms."
        )
    if not np.isfinite(t).all():
        raise SGPLError(
            "Some values are too large to square. Remove stand-ins for missing data, such as 1e308."
        )
    found = first_dependent(t if response else t[:-1, :-1])
    if found is None:
        return
    column, others = found
    partners = listing(names[j] for j in others)
    if column == len(names):
        cause = f"a function of {partners} to five digits or more" if partners else "constant"
        raise SGPLError(
            f"The fit is perfect: the response is {cause}, which leaves no residuals to model. "
            "Remove the term that restates the response."
        )
    if not partners:
        raise SGPLError(
            f"The term {names[column]!r} is constant in the rows used, or collinear with the intercept. Remove it; "
            "if it is an empty combination of categories, merge levels."
        )
    if names[column].startswith(("cr(", "cc(")):
        raise SGPLError(
            f"{names[column]!r} is collinear with the intercept. Add constraints='center' to the spline."
        )
    raise SGPLError(
        f"The term {names[column]!r} is collinear with {partners}. Remove one of them. If a column with a large "
        "mean enters a power or an interaction, wrap it in center()."
    )


@dataclass(frozen=True, kw_only=True)
class LeastSquares:
    v: np.ndarray  # (p + 1,): minus beta, then 1
    bread: np.ndarray  # (p, p): the inverse of X'X
    squares: float  # of the residuals
    df: int

    @property
    def beta(self) -> np.ndarray:
        return -self.v[:-1]

    @property
    def variance(self) -> float:
        return self.squares / self.df

    @property
    def cov(self) -> np.ndarray:
        return self.variance * self.bread


def ols(t: np.ndarray, n: int) -> LeastSquares:
    """beta = (X'X)^-1 X'y, given Z'Z over n rows."""
    v = least_squares(t)
    return LeastSquares(
        v=v, bread=inverse(t[:-1, :-1]), squares=float(quadratic(t, v)), df=n - len(t) + 1
    )


def log_likelihood(squares: float, n: int) -> float:
    """Of n independent normal errors with this sum of squares, at the best variance."""
    return float(-n / 2 * (np.log(2 * np.pi * squares / n) + 1))

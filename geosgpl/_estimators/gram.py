"""Cross-products of Z = [X y], and what they say about whether a model can be fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .. import _threads
from .._errors import SGPLError, listing
from .._prepare.design import Design
from .._types import Matrix

# A column counts as dependent when the others leave less than this share of its sum of squares.
TOLERANCE = 1e-11
_NARROW = 8  # columns, up to which summing them one at a time is quicker than a sparse product
_LONG_RUN = 32  # rows of one group in a row, from which summing whole runs is several times quicker


def dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def cross(a: Matrix, b: Matrix | None = None) -> np.ndarray:
    """a'b, or a'a, for dense or sparse matrices."""
    return dense(a.T @ (a if b is None else b))


def gram(design: Design) -> np.ndarray:
    parts = _threads.slices(len(design), design.chunk)
    return _threads.total(lambda part: cross(design.matrix(part)), parts)


def order_by_group(group: np.ndarray, groups: int) -> np.ndarray:
    """The rows, group after group. Small integers sort several times quicker."""
    return np.argsort(group.astype(np.min_scalar_type(groups)), kind="stable")


def sum_rows_by(group: np.ndarray, groups: int, values: Matrix, weights: np.ndarray | None = None) -> Matrix:
    """The rows of `values`, weighted and summed within each group. Sparse values give sparse sums."""
    n = len(group)
    if not sp.issparse(values) and values.shape[1] <= _NARROW:
        columns = values.T if weights is None else values.T * weights
        if n > _LONG_RUN * groups:
            ends = np.flatnonzero(group[1:] != group[:-1])
            if n > _LONG_RUN * len(ends):
                starts = np.append(0, ends + 1)
                group, columns = group[starts], np.add.reduceat(columns, starts, axis=1)
        return np.array([np.bincount(group, column, groups) for column in columns]).T
    adder = sp.csc_array((np.ones(n) if weights is None else weights, group, np.arange(n + 1)), shape=(groups, n))
    return (adder.tocsr() if sp.issparse(values) else adder) @ values


def sum_by(group: np.ndarray, groups: int, values: Matrix, weights: np.ndarray | None = None) -> np.ndarray:
    """`sum_rows_by` as a dense array."""
    return dense(sum_rows_by(group, groups, values, weights))


def stack_rows(parts: Sequence[Matrix]) -> Matrix:
    """One below another. They are all dense or all sparse."""
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else sp.csr_array(sp.vstack(parts))


def take_rows(values: Matrix, rows: np.ndarray) -> Matrix:
    """`values[rows]`, several times quicker for an array that is stored by column, as a design is."""
    if isinstance(values, np.ndarray) and values.strides[0] < values.strides[1]:
        return values.T.take(rows, axis=1).T
    return values[rows]


def scale_rows(values: Matrix, factors: np.ndarray) -> Matrix:
    """Each row times its factor."""
    if isinstance(values, np.ndarray):
        return values * factors[:, None]
    data = values.data * np.repeat(factors, np.diff(values.indptr))
    return sp.csr_array((data, values.indices, values.indptr), shape=values.shape)


def normalised(m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = np.sqrt(np.abs(np.einsum("...ii->...i", m)))
    size[size == 0] = 1.0
    return m / size[..., None] / size[..., None, :], size


def inverse(m: np.ndarray) -> np.ndarray:
    unit, size = normalised(m)
    return np.linalg.inv(unit) / size[..., None] / size[..., None, :]


def square_root(cov: np.ndarray) -> np.ndarray:
    """R with RR' = cov."""
    unit, size = normalised(cov)
    values, vectors = np.linalg.eigh(unit)
    return size[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def compact(root: np.ndarray) -> np.ndarray:
    """A root of the same covariance with no more columns than rows."""
    return np.transpose(np.linalg.qr(root.T, mode="r"))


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
        raise SGPLError(f"{n} rows are too few for {len(names)} coefficients. Use more rows or fewer terms.")
    if not np.isfinite(t).all():
        raise SGPLError("Some values are too large to square. Remove stand-ins for missing data, such as 1e308.")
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
        raise SGPLError(f"{names[column]!r} is collinear with the intercept. Add constraints='center' to the spline.")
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
    return LeastSquares(v=v, bread=inverse(t[:-1, :-1]), squares=float(quadratic(t, v)), df=n - len(t) + 1)


def log_likelihood(squares: float, n: int) -> float:
    """Of n independent normal errors with this sum of squares, at the best variance."""
    return float(-n / 2 * (np.log(2 * np.pi * squares / n) + 1))

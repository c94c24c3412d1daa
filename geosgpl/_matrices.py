"""Operations on dense or sparse matrices that several parts of the package share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ._types import Matrix

_NARROW = 8  # columns, up to which summing them one at a time is quicker than a sparse product


_LONG_RUN = 32  # rows of one group in a row, from which summing whole runs is several times quicker


def dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def cross(a: Matrix, b: Matrix | None = None) -> np.ndarray:
    """a'b, or a'a, for dense or sparse matrices."""
    return dense(a.T @ (a if b is None else b))


def order_by_group(group: np.ndarray, groups: int) -> np.ndarray:
    """The rows, group after group. Small integers sort several times quicker."""
    return np.argsort(group.astype(np.min_scalar_type(groups)), kind="stable")


def sum_rows_by(
    group: np.ndarray, groups: int, values: Matrix, weights: np.ndarray | None = None
) -> Matrix:
    """The rows of `values`, weighted and summed in each group. Sparse values give sparse sums."""
    n = len(group)
    if not sp.issparse(values) and values.shape[1] <= _NARROW:
        columns = values.T if weights is None else values.T * weights
        if n > _LONG_RUN * groups:
            group, columns = _with_long_runs_summed(group, columns)
        return np.array([np.bincount(group, column, groups) for column in columns]).T
    if weights is None:
        weights = np.ones(n)
    adder = sp.csc_array((weights, group, np.arange(n + 1)), shape=(groups, n))
    if sp.issparse(values):
        adder = adder.tocsr()
    return adder @ values


def _with_long_runs_summed(group: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """If the rows of a group mostly follow each other, one row for each such run."""
    ends = np.flatnonzero(group[1:] != group[:-1])
    if len(group) <= _LONG_RUN * len(ends):
        return group, columns
    starts = np.append(0, ends + 1)
    return group[starts], np.add.reduceat(columns, starts, axis=1)


def sum_by(
    group: np.ndarray, groups: int, values: Matrix, weights: np.ndarray | None = None
) -> np.ndarray:
    """`sum_rows_by` as a dense array."""
    return dense(sum_rows_by(group, groups, values, weights))


def stack_rows(parts: Sequence[Matrix]) -> Matrix:
    """One below another. They are all dense or all sparse."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    return sp.csr_array(sp.vstack(parts))


def take_rows(values: Matrix, rows: np.ndarray) -> Matrix:
    """`values[rows]`, several times quicker for an array stored by column, as a design is."""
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
    """Symmetric matrices scaled to a unit diagonal, and the roots of their diagonals."""
    size = np.sqrt(np.abs(np.einsum("...ii->...i", m)))
    size[size == 0] = 1.0
    return m / size[..., None] / size[..., None, :], size


def inverse(m: np.ndarray) -> np.ndarray:
    """The inverse of symmetric matrices, whatever the units of their columns."""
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

"""The information of each cluster, I_g = sum x_i x_i', over its working rows x_i."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .. import _memory
from .._matrices import dense, order_by_group, stack_rows, sum_by, sum_rows_by, take_rows
from .._space.h3 import grid
from .._types import Matrix
from .membership import Membership, distinct

# Information takes p by p numbers for each cluster. Beyond this many clusters it is pooled at
# random into this many groups. That understates degrees of freedom, but only where there are
# thousands of them.
MAX_GROUPS = 4096


MOST_WAITING = 2_000_000  # numbers of information that are held before they are added up


_COPIES = 6  # of the information, at the peak of the pipeline


_NARROW = 4  # columns, up to which one pass for each product of two columns is quickest


_ROWS_FOR_BLAS = 16  # rows in a group, from which one matrix product for each group is quickest


def _products_by(group: np.ndarray, count: int, rows: Matrix) -> Matrix:
    """(count, p * p): the sum of x x' over the rows x of each group, flattened.

    Sparse rows give a sparse answer.
    """
    if not isinstance(rows, np.ndarray):
        return _sparse_products_by(group, count, rows)
    n, p = rows.shape
    if count * p * p > MOST_WAITING:
        what = f"Robust standard errors for {p} coefficients and {count:,} clusters"
        fix = "Use fewer terms or wider clusters, or absorb a category."
        _memory.require(_COPIES * rows.itemsize * count * p * p, what, fix)

    products = np.zeros((count, p, p))
    if p > _NARROW and n >= _ROWS_FOR_BLAS * count:
        if (group[1:] < group[:-1]).any():
            rows = take_rows(rows, order_by_group(group, count))
        ends = np.cumsum(np.bincount(group, minlength=count))
        for block, start, end in zip(products, [0, *ends], ends):
            np.matmul(rows[start:end].T, rows[start:end], out=block)
    else:
        for j in range(p):
            products[:, j, j:] = sum_by(group, count, rows[:, j:], rows[:, j])
            products[:, j:, j] = products[:, j, j:]
    return products.reshape(count, p * p)


def _sparse_products_by(group: np.ndarray, count: int, rows: sp.csr_array) -> sp.csr_array:
    n, p = rows.shape
    # Shift each row into its group's own block of columns, so that one product gives every block.
    shift = np.repeat(group.astype(np.int64) * p, np.diff(rows.indptr))
    shifted = sp.csr_array((rows.data, rows.indices + shift, rows.indptr), shape=(n, count * p))
    return sp.csr_array((shifted.T @ rows).reshape((count, p * p)))


def _groups(keys: np.ndarray, may_pool: bool) -> tuple[np.ndarray, np.ndarray]:
    """`distinct`, after any pooling.

    A pooled key is below MAX_GROUPS and stays as it is, whatever the order of merging.
    """
    groups, position = distinct(keys)
    if not may_pool:
        return groups, position
    already_pooled = groups[0] < MAX_GROUPS
    if len(groups) <= MAX_GROUPS and not already_pooled:
        return groups, position
    pooled = np.where(groups < MAX_GROUPS, groups, grid.scramble(groups) % np.uint64(MAX_GROUPS))
    groups, pooled_position = distinct(pooled)
    return groups, pooled_position[position]


@dataclass(frozen=True, kw_only=True)
class Information:
    """The sum of x x' in each group: a cluster, or for Conley errors a district."""

    groups: np.ndarray  # (G,): sorted keys
    blocks: Matrix  # (G, p * p)
    sizes: np.ndarray  # (G,): the rows or pairs in each
    may_pool: bool

    @classmethod
    def of(cls, membership: Membership, rows: Matrix, sizes: np.ndarray) -> Information:
        """`sizes` are by cluster."""
        keys = membership.clusters if membership.districts is None else membership.districts
        may_pool = not membership.automatic
        groups, position = _groups(keys, may_pool)
        unchanged = np.array_equal(position, np.arange(len(position)))
        group = membership.member if unchanged else position[membership.member]
        blocks = _products_by(group, len(groups), rows)
        return cls(
            groups=groups, blocks=blocks, sizes=np.bincount(position, sizes), may_pool=may_pool
        )

    @property
    def width(self) -> int:
        """p, the number of columns in a working row."""
        return round(self.blocks.shape[1] ** 0.5)

    def summed(self, groups: np.ndarray, position: np.ndarray) -> Information:
        """In coarser groups, given the position among them of each present one."""
        blocks = sum_rows_by(position, len(groups), self.blocks)
        return replace(self, groups=groups, blocks=blocks, sizes=np.bincount(position, self.sizes))

    @classmethod
    def merge(cls, parts: list[Information]) -> Information:
        """The sum of the information of several sets of rows."""
        if len(parts) == 1:
            return parts[0]
        stacked = cls(
            groups=np.concatenate([part.groups for part in parts]),
            blocks=stack_rows([part.blocks for part in parts]),
            sizes=np.concatenate([part.sizes for part in parts]),
            may_pool=parts[0].may_pool,
        )
        return stacked.summed(*_groups(stacked.groups, stacked.may_pool))

    def __add__(self, other: Information) -> Information:
        return self.merge([self, other])

    def total(self) -> np.ndarray:
        """(p, p): the information of all the rows."""
        return np.asarray(self.blocks.sum(axis=0)).reshape(self.width, self.width)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """(G, p): each group's matrix times a vector."""
        stacked = self.blocks.reshape((len(self.groups) * self.width, self.width))
        return (stacked @ vector).reshape(len(self.groups), self.width)

    def sum_of_squares(self, middle: np.ndarray) -> np.ndarray:
        """(p, p): the sum over groups of I_g @ middle @ I_g."""
        count = len(self.groups)
        p = self.width
        if isinstance(self.blocks, np.ndarray):
            matrices = self.blocks.reshape(count, p, p)
            return matrices.reshape(count * p, p).T @ (middle @ matrices).reshape(count * p, p)
        # A group fills only a few rows of I_g, so only those rows of `middle @ I_g` are needed.
        stacked = sp.csr_array(self.blocks.reshape((count * p, p)))
        filled = np.flatnonzero(np.diff(stacked.indptr))
        group, row = np.divmod(filled, p)
        own_group = sp.csr_array((np.ones(len(filled)), (np.arange(len(filled)), group)))
        left, right = (own_group @ own_group.T).nonzero()
        within = sp.csr_array((middle[row[left], row[right]], (left, right)))
        return dense(stacked[filled].T @ (within @ stacked[filled]))

"""The block likelihood: one correlation between any two rows of a cell, and none between cells.

The residuals of a cell of k rows are normal, with the covariance sigma2 ((1 - rho) I + rho 1 1').
They split into two independent components:

    within    the deviations from the cell's mean, with k - 1 degrees of freedom
              and the variance sigma2 (1 - rho)
    between   sqrt(k) times the cell's mean, with one degree of freedom
              and the variance sigma2 (1 + (k - 1) rho)

Let Z = [X y] have n rows and p + 1 columns, and let s be the sum of Z's rows in one cell. Then the
cross-products of the two components are

    B_k = the sum of s s' / k over the C_k cells that have k rows
    W   = Z'Z - sum_k B_k

With v = (-beta, 1), and C cells in all,

    -2 log L = n log(2 pi sigma2) + (n - C) log(1 - rho) + sum_k C_k log(1 + (k - 1) rho)
               + v'Mv / sigma2
    M = W / (1 - rho) + sum_k B_k / (1 + (k - 1) rho)

So one pass over the rows, `CellSums.of`, gives all that `solve` needs.

The search keeps rho a little above -1 / (k - 1) for the largest k. With a family, rho is a ratio of
moments and not the maximiser. With fixed effects, `blocks_method.py` corrects sigma2 for them. W
here stands for "within", and has nothing to do with spatial weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ... import _threads
from ..._data.design import Design
from ..._errors import SGPLError
from ..._matrices import cross, inverse, order_by_group, sum_by
from ..._space.h3.grid import Groups
from ..._types import Matrix
from ..linear.gram import least_squares, quadratic

# The likelihood is not defined at a correlation of exactly 1.
_MAX_RHO = 1 - 1e-9
# A ratio of moments has no bound of its own, and is cut off here.
_MAX_RHO_OF_MOMENTS = 0.999
# The profile likelihood can have several maxima. They are looked for between these values of rho,
# and two negative ones that depend on the data.
_RHO_GRID = (0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.9999, _MAX_RHO)
_RHO_TOLERANCE = 1e-14
# The search stops short of the most negative rho by a share of it. That share is the first number
# times the fullest cell's share of the rows, but no more than the second number.
_MARGIN_PER_SHARE_OF_ROWS = 10
_MAX_MARGIN = 0.5


class CellRows(NamedTuple):
    """The rows of some whole cells, cell after cell."""

    rows: np.ndarray  # (rows,): their positions in the design
    Z: Matrix  # (rows, p + 1)
    cell: np.ndarray  # (rows,): each row's cell, counted from 0
    sizes: np.ndarray  # (cells,): k for each cell


def chunks_of_cells(groups: Groups, rows_per_chunk: int) -> list[slice]:
    """Slices of the cells that each hold about this many rows."""
    first_rows = np.arange(0, len(groups.order), rows_per_chunk)
    starts = np.unique(np.searchsorted(groups.starts, first_rows))
    stops = [*starts[1:], len(groups.cells)]
    return [slice(start, stop) for start, stop in zip(starts, stops) if start < stop]


def rows_of_cells(design: Design, groups: Groups, cells: slice) -> CellRows:
    sizes = groups.counts[cells]
    start = groups.starts[cells.start]
    rows = groups.order[start : start + sizes.sum()]
    cell = np.repeat(np.arange(len(sizes)), sizes)
    return CellRows(rows=rows, Z=design.matrix(rows), cell=cell, sizes=sizes)


@dataclass(frozen=True)
class Moments:
    """The moment estimator of rho, products / squares, from the cells that have two rows or more.

    The two fields hold either a value for each cell, or the total over some cells.
    """

    products: np.ndarray  # the sum of each residual times the mean of the others in its cell
    squares: np.ndarray  # the sum of the squared residuals

    @classmethod
    def by_cell(cls, e: np.ndarray, cell: np.ndarray, sizes: np.ndarray) -> Moments:
        """From the residuals e, with `cell` and `sizes` as in `CellRows`."""
        sums = np.bincount(cell, e)
        squares = np.bincount(cell, e * e)
        products = (sums**2 - squares) / np.maximum(sizes - 1, 1)
        return cls(products, squares * (sizes > 1))

    def total(self) -> Moments:
        return Moments(self.products.sum(), self.squares.sum())

    def __add__(self, other: Moments) -> Moments:
        return Moments(self.products + other.products, self.squares + other.squares)


@dataclass(frozen=True, kw_only=True)
class CellSums:
    """All that the likelihood needs from some whole cells. Those of several parts add up."""

    products: np.ndarray  # Z'Z
    outer_products: dict[int, np.ndarray]  # by cell size k, the sum of s s', which is k B_k
    cell_counts: dict[int, int]  # by cell size k, C_k
    moments: Moments | None  # with a family, those of the Pearson residuals

    @classmethod
    def of(cls, design: Design, groups: Groups) -> CellSums:
        def of_chunk(cells: slice) -> CellSums:
            _, Z, cell, sizes = rows_of_cells(design, groups, cells)
            s = sum_by(cell, len(sizes), Z)

            outer_products = {}
            cell_counts = {}
            for k, s_of_size in _split_by_size(s, sizes).items():
                outer_products[k] = cross(s_of_size)
                cell_counts[k] = len(s_of_size)

            moments = None
            if design.point is not None:  # these are the working rows of a family
                pearson = Z @ np.append(-design.point, 1.0)
                moments = Moments.by_cell(pearson, cell, sizes).total()
            return cls(
                products=cross(Z),
                outer_products=outer_products,
                cell_counts=cell_counts,
                moments=moments,
            )

        return _threads.total(of_chunk, chunks_of_cells(groups, design.chunk))

    def __add__(self, other: CellSums) -> CellSums:
        outer_products = {}
        cell_counts = {}
        for k in sorted(self.cell_counts.keys() | other.cell_counts.keys()):
            outer_products[k] = np.add(
                self.outer_products.get(k, 0.0), other.outer_products.get(k, 0.0)
            )
            cell_counts[k] = self.cell_counts.get(k, 0) + other.cell_counts.get(k, 0)

        moments = None
        if self.moments is not None and other.moments is not None:
            moments = self.moments + other.moments
        return CellSums(
            products=self.products + other.products,
            outer_products=outer_products,
            cell_counts=cell_counts,
            moments=moments,
        )

    @property
    def rows(self) -> int:
        return sum(k * count for k, count in self.cell_counts.items())

    @property
    def shared_cells(self) -> int:
        """The number of cells that have two rows or more."""
        return sum(count for k, count in self.cell_counts.items() if k > 1)


def _split_by_size(values: np.ndarray, sizes: np.ndarray) -> dict[int, np.ndarray]:
    """For each size of cell, the rows of `values` that belong to the cells of that size."""
    order = order_by_group(sizes, sizes.max())
    distinct_sizes, starts = np.unique(sizes[order], return_index=True)
    pieces = np.split(values.take(order, axis=0), starts[1:])
    return dict(zip(distinct_sizes.tolist(), pieces))


@dataclass(frozen=True, kw_only=True)
class _Profile:
    """The likelihood at one rho, with beta and sigma2 at their best values for that rho."""

    M: np.ndarray
    v: np.ndarray
    within_squares: np.ndarray  # v'Wv / (1 - rho)
    between_squares: np.ndarray  # v'B_k v / (1 + (k - 1) rho), for each k
    loss: float  # -2 log L, less a constant
    gradient: float  # of the loss in rho


class _BlockLikelihood:
    """The likelihood as a function of rho. Its arrays have an entry for each size of cell, k."""

    def __init__(self, sums: CellSums) -> None:
        self.n = sums.rows
        self.k = np.array(list(sums.cell_counts), np.int64)
        self.C_k = np.array(list(sums.cell_counts.values()), np.int64)
        self.B_k = np.array([sums.outer_products[k] / k for k in sums.cell_counts])
        self.W = sums.products - self.B_k.sum(axis=0)
        self.within_df = self.n - self.C_k.sum()  # n - C

    def profile(self, rho: float) -> _Profile:
        """Given rho, beta minimises v'Mv and sigma2 = v'Mv / n. Apart from a constant, that leaves

            loss = n log(v'Mv) + (n - C) log(1 - rho) + sum_k C_k log(1 + (k - 1) rho)

        Since v is at a minimum, its own change with rho adds nothing to the gradient:

            gradient = (within_squares / sigma2 - (n - C)) / (1 - rho)
                       + sum_k (C_k - between_squares_k / sigma2) (k - 1) / (1 + (k - 1) rho)
        """
        inflation = 1 + (self.k - 1) * rho
        M = self.W / (1 - rho) + np.tensordot(1 / inflation, self.B_k, axes=1)
        v = least_squares(M)

        within_squares = quadratic(self.W, v) / (1 - rho)
        between_squares = quadratic(self.B_k, v) / inflation
        # Rounding can take a sum of squares below zero when the rows of each cell are duplicates.
        within_or_zero = max(within_squares, 0.0)
        vMv = within_or_zero + between_squares.sum()
        sigma2 = vMv / self.n

        log_determinant = self.within_df * np.log1p(-rho) + self.C_k @ np.log(inflation)
        loss = self.n * np.log(vMv) + log_determinant
        within_gradient = (within_or_zero / sigma2 - self.within_df) / (1 - rho)
        between_gradient = (self.C_k - between_squares / sigma2) @ ((self.k - 1) / inflation)
        return _Profile(
            M=M,
            v=v,
            within_squares=within_squares,
            between_squares=between_squares,
            loss=loss,
            gradient=within_gradient + between_gradient,
        )

    def lowest_rho(self) -> float:
        """A little above -1 / (k - 1) for the largest k.

        At that value the likelihood is unbounded, and the fullest cell takes all the weight.
        """
        largest = self.k.max()
        margin = min(_MAX_MARGIN, _MARGIN_PER_SHARE_OF_ROWS * largest / self.n)
        return -(1 - margin) / (largest - 1)

    def best_rho(self) -> float:
        """The rho of the least loss, among the local minima and the ends of the range."""
        from scipy.optimize import brentq

        def gradient(rho: float) -> float:
            return self.profile(rho).gradient

        lowest = self.lowest_rho()
        grid = np.array([lowest, lowest / 2, *_RHO_GRID])
        gradients = np.array([gradient(rho) for rho in grid])

        minima = []
        for i in range(len(grid) - 1):
            if gradients[i] < 0 <= gradients[i + 1]:
                minima.append(brentq(gradient, grid[i], grid[i + 1], xtol=_RHO_TOLERANCE))
        if gradients[0] >= 0:
            minima.append(lowest)
        if gradients[-1] < 0:
            minima.append(_MAX_RHO)
        return float(min(minima, key=lambda rho: self.profile(rho).loss))

    def hessians(
        self, rho: float, profile: _Profile, sigma2: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The observed and the expected Hessian of -2 log L in (log sigma2, rho), each (2, 2).

        A component with the log variance l adds df l + chi2 to -2 log L, where chi2 is its sum of
        squares over its variance. Let g be the gradient of l. The only second derivative of l that
        is not zero is the one in rho, which is -g_rho^2. So, summing over the components,

            observed = sum chi2 g g' + diag(0, sum (chi2 - df) g_rho^2)
            expected = sum df g g'
        """
        within, between = log_variance_gradients(self.k, rho)
        g = np.column_stack([within[:, 0], between])  # the within components are taken as one
        _, g_rho = g
        df = np.append(self.within_df, self.C_k)
        chi2 = np.append(profile.within_squares, profile.between_squares) / sigma2

        observed = (g * chi2) @ g.T + np.diag([0, (chi2 - df) @ g_rho**2])
        expected = (g * df) @ g.T
        return observed, expected


def log_variance_gradients(k: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in (log sigma2, rho) of the log variances of the two components.

    Those are log sigma2 + log(1 - rho) within, and log sigma2 + log(1 + (k - 1) rho) between. Each
    gradient is (2, len(k)).
    """
    ones = np.ones(len(k))
    within = np.array([ones, -ones / (1 - rho)])
    between = np.array([ones, (k - 1) / (1 + (k - 1) * rho)])
    return within, between


@dataclass(frozen=True, kw_only=True)
class BlockSolution:
    """The estimates, and what their standard errors need."""

    v: np.ndarray  # (p + 1,): minus beta, then 1
    rho: float
    variance: float  # sigma2
    bread: np.ndarray  # (p, p): the inverse of the block of M that belongs to X
    rho_bread: np.ndarray  # (2,): rho's row of the inverse Hessian in (log sigma2, rho)
    rho_variance: float  # if the model is exact
    at_lowest_rho: bool
    moments: Moments | None  # if rho is their ratio

    @property
    def beta(self) -> np.ndarray:
        return -self.v[:-1]


def solve(sums: CellSums) -> BlockSolution:
    """Maximise the block likelihood, by a search over rho with beta and sigma2 profiled out.

    Pearson residuals have tails so long that this likelihood can put rho near 1 where pairs find
    0.1. So with a family, rho is a ratio of moments, as in Liang and Zeger (1986).
    """
    likelihood = _BlockLikelihood(sums)
    if likelihood.within_df <= 0:
        raise SGPLError(
            "No cell holds two rows, so there is no correlation to estimate. Lower the resolution."
        )

    lowest_rho = likelihood.lowest_rho()
    if sums.moments is None:
        rho = likelihood.best_rho()
    else:
        ratio = sums.moments.products / sums.moments.squares
        rho = float(np.clip(ratio, lowest_rho, _MAX_RHO_OF_MOMENTS))
    profile = likelihood.profile(rho)
    sigma2 = float(quadratic(profile.M, profile.v)) / likelihood.n

    # The observed Hessian is of use only at a maximum that is inside the range of rho.
    observed, expected = likelihood.hessians(rho, profile, sigma2)
    hessian = observed
    if rho in (lowest_rho, _MAX_RHO) or np.linalg.det(observed) <= 0:
        hessian = expected
    _, rho_bread = np.linalg.pinv(hessian)
    _, rho_variance = 2 * np.diag(np.linalg.pinv(expected))  # the information is half the Hessian

    return BlockSolution(
        v=profile.v,
        rho=rho,
        variance=sigma2,
        bread=inverse(profile.M[:-1, :-1]),
        rho_bread=rho_bread,
        rho_variance=rho_variance,
        at_lowest_rho=rho == lowest_rho,
        moments=sums.moments,
    )

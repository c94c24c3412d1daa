"""The matrix Z = [X y], centred and scaled, built a few rows at a time from the factors.

Only one number per factor and row is stored, so a category with 70 levels costs no more than a
column.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import _threads
from .._types import Matrix, Selection
from .families import Family
from .formula.factors import Values
from .special_columns import Roles

# Keys of a design's arrays that no factor can have.
PERIODS = "\0periods"
EFFECTS = "\0effects"
SWEPT = "\0swept"
CLUSTERS = "\0clusters"

# Z is built in chunks of about this many entries, but of no fewer than this many rows.
_CHUNK_ENTRIES = 1_000_000
_MIN_CHUNK_ROWS = 2048


class Entries(NamedTuple):
    """The m entries that a block of columns has in each of n rows. The block's others are zero."""

    columns: np.ndarray  # (m, n), or (m, 1) if every row fills the same columns
    values: np.ndarray  # (m, n), or (1, 1) for the intercept

    def times(self, factor: np.ndarray) -> Entries:
        """The entries with each row multiplied by its factor."""
        return Entries(self.columns, self.values * factor)


@dataclass(frozen=True)
class Part:
    """One factor's share of a block of columns."""

    key: str
    width: int
    table: np.ndarray | None = None  # for a category, the entries of each level
    slot: np.ndarray | None = None  # where no level has two entries, the column that each fills

    def entries(self, array: np.ndarray) -> Entries:
        """From the factor's numbers, or from its codes if it is a category."""
        if self.table is not None:
            if self.slot is not None:
                return Entries(self.slot[array][None], self.table[array][None])
            array = self.table[array]
        values = array[None] if array.ndim == 1 else array.T
        return Entries(np.arange(self.width)[:, None], values)


def _interaction(left: Entries, left_width: int, right: Entries) -> Entries:
    """The product of each entry of `left` with each of `right`. The left columns vary fastest."""
    shape = (len(right.values) * len(left.values), -1)
    columns = right.columns[:, None] * left_width + left.columns[None]
    values = right.values[:, None] * left.values[None]
    return Entries(columns.reshape(shape), values.reshape(shape))


@dataclass(frozen=True, kw_only=True)
class Scaling:
    """How the columns of X, and then the response, were centred and scaled.

    Column j of Z is (column j of [X y] - shift[j]) / scale[j].
    """

    names: list[str]  # of X
    constant: np.ndarray  # X @ constant is a column of ones, or all zero if nothing spans one
    shift: np.ndarray
    scale: np.ndarray

    def of(self, columns: list[int]) -> Scaling:
        """The scaling of some columns, which end with the response."""
        *regressors, _ = columns
        names = [self.names[j] for j in regressors]
        constant = self.constant[regressors]
        return Scaling(
            names=names, constant=constant, shift=self.shift[columns], scale=self.scale[columns]
        )

    @property
    def response_scale(self) -> float:
        return self.scale[-1]

    @property
    def unscale(self) -> np.ndarray:
        """The Jacobian J from the coefficients g of the scaled columns to the user's, beta.

        With c for `constant`, so that X c = 1,

            J = (I - c shift_X') diag(scale_y / scale_X)
            beta = J g + c shift_y
        """
        mixing = np.eye(len(self.names)) - np.outer(self.constant, self.shift[:-1])
        return mixing * (self.scale[-1] / self.scale[:-1])

    def coefficients(self, scaled: np.ndarray) -> np.ndarray:
        """The user's coefficients beta, as defined under `unscale`."""
        return scaled @ self.unscale.T + self.constant * self.shift[-1]


@dataclass(frozen=True)
class Term:
    factors: list[str]  # none for the intercept
    columns: range
    numeric: bool


@dataclass(frozen=True, kw_only=True)
class Layout(Scaling):
    """All that defines Z apart from the rows themselves."""

    blocks: list[list[Part]]  # the last is the response
    name_parts: list[tuple[str, ...]]  # of each column of X, one for each factor of an interaction
    levels: dict[str, list[Any]]
    references: list[tuple[str, int]]  # categories' baseline levels, as (factor, code)
    sparse: bool
    roles: Roles
    outcomes: list[Any] | None  # failure and success, if the response names them
    absorbed: int = 0  # the coefficients that fixed effects stand for

    @property
    def terms(self) -> list[Term]:
        terms = []
        start = 0
        for block in self.blocks[:-1]:
            stop = start + math.prod(part.width for part in block)
            numeric = bool(block) and all(part.table is None for part in block)
            terms.append(Term([part.key for part in block], range(start, stop), numeric))
            start = stop
        return terms

    @property
    def response_key(self) -> str:
        return self.blocks[-1][0].key

    def design(self, values: Mapping[str, Values]) -> Design:
        """The design of the rows whose factors have these values."""
        arrays = {}
        for key, factor in values.items():
            if key in self.levels:
                factor = factor.recoded(key, self.levels[key])
            arrays[key] = factor.array

        response = values[self.response_key]
        if response.levels is not None:
            successes = response.recoded(self.response_key, self.outcomes or [])
            arrays[self.response_key] = successes.array.astype(float)
        return Design(self, arrays)


@dataclass(frozen=True)
class Design:
    """The rows of Z, in the form on which ordinary least squares gives the fit.

    Any fixed effects have been subtracted. Unless the design `is_plain`, each row is multiplied by
    the square root of its weight, and with a family it is the working row of `_working_rows`.
    """

    layout: Layout
    arrays: dict[str, np.ndarray]
    # The scaled coefficients at which a family's working rows are taken. If there are none yet,
    # each row's mean is put near its response.
    point: np.ndarray | None = None
    is_plain: bool = False

    def at(self, point: np.ndarray | None) -> Design:
        return replace(self, point=point)

    @property
    def plain(self) -> Design:
        """The same rows, whatever their family and weights."""
        return replace(self, is_plain=True)

    @property
    def unswept(self) -> Design:
        """The same rows with their fixed effects left in."""
        arrays = {key: array for key, array in self.arrays.items() if key != SWEPT}
        return replace(self, arrays=arrays)

    def __len__(self) -> int:
        return len(self.response)

    @property
    def width(self) -> int:
        return len(self.layout.scale)

    @property
    def chunk(self) -> int:
        """How many rows to build at once."""
        return max(_MIN_CHUNK_ROWS, min(_threads.CHUNK, _CHUNK_ENTRIES // self.width))

    def take(self, rows: Selection) -> Design:
        return replace(self, arrays={key: array[rows] for key, array in self.arrays.items()})

    def _blocks(self) -> list[Entries]:
        """The entries of Z, block by block, with the response last."""
        if SWEPT in self.arrays:
            blocks = [Entries(np.arange(self.width)[:, None], self.arrays[SWEPT].T)]
        else:
            blocks = self._scaled_blocks()

        roles = self.layout.roles
        if self.is_plain:
            return blocks
        if roles.family is not None:
            return self._working_rows(roles.family, blocks)
        if roles.weights is None:
            return blocks
        root_w = np.sqrt(self.weights)
        return [block.times(root_w) for block in blocks]

    def _scaled_blocks(self) -> list[Entries]:
        """The blocks of [X y], centred and scaled. Blocks with a category are not centred."""
        blocks = []
        first_column = 0
        for parts in self.layout.blocks:
            entries = Entries(np.zeros((1, 1), np.intp), np.ones((1, 1)))  # the intercept
            width = 1
            for position, part in enumerate(parts):
                of_part = part.entries(self.arrays[part.key])
                entries = _interaction(entries, width, of_part) if position else of_part
                width *= part.width
            columns = entries.columns + first_column
            values = (entries.values - self.layout.shift[columns]) / self.layout.scale[columns]
            blocks.append(Entries(columns, values))
            first_column += width
        return blocks

    def _working_rows(self, family: Family, blocks: list[Entries]) -> list[Entries]:
        """The rows for one step of iteratively reweighted least squares.

        The step regresses the working response z on x, with the working weight s^2 (McCullagh
        and Nelder 1989, section 2.5). For a row with the weight w, at the coefficients `point`,

            eta = offset + x' point
            s = sqrt(w) (d mu / d eta) / sqrt(V(mu))
            r = sqrt(w) (y - mu) / sqrt(V(mu))                      the Pearson residual
            z = eta - offset + (y - mu) / (d mu / d eta) = eta - offset + r / s

        The offset includes the logarithm of any exposure. The row returned is s [x', z], so that
        least squares needs no weights. Its last entry is computed as

            s z = s (eta - offset) + r

        which avoids dividing by an s near zero.
        """
        *regressors, response = blocks
        y = self.response  # which with a family is neither centred nor scaled
        offset = self.layout.roles.total_offset(self.arrays)
        if self.point is None:
            eta = family.start(y)
        else:
            eta = offset + np.zeros(len(self))
            for block in regressors:
                eta = eta + (self.point[block.columns] * block.values).sum(axis=0)

        s, r = family.working(y, eta)
        if self.layout.roles.weights is not None:
            root_w = np.sqrt(self.weights)
            s = s * root_w
            r = r * root_w

        sx = [block.times(s) for block in regressors]
        sz = s * (eta - offset) + r
        return [*sx, Entries(response.columns, sz[None])]

    def dense(self, rows: Selection = slice(None)) -> np.ndarray:
        """Some rows of Z, of shape (rows, p + 1) and stored by column."""
        selected = self.take(rows)
        n = len(selected)
        blocks = selected._blocks()
        transposed = np.zeros((self.width, n))
        for columns, values in blocks:
            if columns.shape[1] == 1:
                transposed[columns[:, 0]] = values
            else:
                transposed[columns, np.arange(n)] = values
        return transposed.T

    def matrix(self, rows: Selection = slice(None)) -> Matrix:
        """As `dense`, but a sparse array when most entries are zero."""
        if not self.layout.sparse:
            return self.dense(rows)
        selected = self.take(rows)
        n = len(selected)
        blocks = selected._blocks()

        def row_by_row(arrays: list[np.ndarray]) -> np.ndarray:
            full = [np.broadcast_to(array, (len(array), n)) for array in arrays]
            return np.vstack(full).T.ravel()

        columns = row_by_row([block.columns for block in blocks])
        values = row_by_row([block.values for block in blocks])
        entries_per_row = sum(len(block.values) for block in blocks)
        row_starts = np.arange(n + 1, dtype=np.int64) * entries_per_row
        return sp.csr_array((values, columns, row_starts), shape=(n, self.width))

    def _times(self, vector: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Z times a vector of length p + 1, for some rows or for all."""

        def product(part: slice) -> np.ndarray:
            return self.matrix(part if rows is None else rows[part]) @ vector

        n = len(self if rows is None else rows)
        return np.concatenate(_threads.each(product, _threads.slices(n, self.chunk)))

    def residuals(self, scaled: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """The residuals for coefficients on the scaled columns.

        They are y - X beta, in the response's units. With a family they are the Pearson residuals,
        since a working row taken at these coefficients has s z - s x' point = r.
        """
        design = self.plain if self.layout.roles.family is None else self.at(scaled)
        return design._times(np.append(-scaled, 1.0) * self.layout.response_scale, rows)

    def linear(self, scaled: np.ndarray, shifted: bool = True) -> np.ndarray:
        """X beta, in the units of the response or the link. `shifted` adds offset and exposure."""
        vector = np.append(scaled, 0.0) * self.layout.response_scale
        x_beta = self.plain._times(vector) + self.layout.shift[-1]
        if shifted:
            return x_beta + self.layout.roles.total_offset(self.arrays)
        return x_beta

    def means(self, scaled: np.ndarray) -> np.ndarray:
        """The fitted mean of each row, with any fixed effects."""
        family = self.layout.roles.family
        if family is None:
            return self.response - self.residuals(scaled)
        return family.mean(self.linear(scaled))

    def response_residuals(self, scaled: np.ndarray) -> np.ndarray:
        """The response less its fitted mean."""
        if self.layout.roles.family is None:
            return self.residuals(scaled)
        return self.response - self.means(scaled)

    @property
    def weights(self) -> np.ndarray:
        """The user's weights, or ones if the fit has none."""
        roles = self.layout.roles
        return np.ones(len(self)) if roles.weights is None else self.arrays[roles.key("weights")]

    @property
    def periods(self) -> np.ndarray:
        return self.arrays[PERIODS]

    def mean_row(self) -> np.ndarray:
        """The mean of each column of Z."""

        def column_sums(part: slice) -> np.ndarray:
            return np.asarray(self.matrix(part).sum(axis=0)).ravel()

        return _threads.total(column_sums, _threads.slices(len(self), self.chunk)) / len(self)

    @property
    def values(self) -> list[np.ndarray]:
        """Every factor's array, the response last."""
        keys = [
            *self.layout.roles.keys(),
            *(part.key for block in self.layout.blocks for part in block),
        ]
        return [self.arrays[key] for key in keys]

    @property
    def response(self) -> np.ndarray:
        return self.arrays[self.layout.response_key]

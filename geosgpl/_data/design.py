"""The matrix Z = [X y], centred and scaled, built a few rows at a time from the factors.

Only one number per factor and row is stored, so a category with 70 levels costs no more than a column.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _threads
from .._types import Matrix, Selection
from .formula.factors import Values
from .special_columns import Roles

# Keys of a design's arrays that no factor can have.
PERIODS, EFFECTS, SWEPT, CLUSTERS = "\0periods", "\0effects", "\0swept", "\0clusters"


@dataclass(frozen=True)
class Part:
    """One factor's share of a block of columns."""

    key: str
    width: int
    table: np.ndarray | None = None  # for a category, the entries of each level
    slot: np.ndarray | None = None  # where no level has two entries, the column that each fills

    def entries(self, array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Column numbers and values, each (m, rows) or broadcastable to it."""
        if self.table is not None:
            if self.slot is not None:
                return self.slot[array][None], self.table[array][None]
            array = self.table[array]
        return np.arange(self.width)[:, None], array[None] if array.ndim == 1 else array.T


@dataclass(frozen=True, kw_only=True)
class Scaling:
    """How the columns of X, and then the response, were centred and scaled."""

    names: list[str]  # of X
    constant: np.ndarray  # X @ constant is a column of ones, or all zero if nothing spans one
    shift: np.ndarray
    scale: np.ndarray

    def of(self, columns: list[int]) -> Scaling:
        """That of some columns, which end with the response."""
        *regressors, _ = columns
        names, constant = [self.names[j] for j in regressors], self.constant[regressors]
        return Scaling(
            names=names, constant=constant, shift=self.shift[columns], scale=self.scale[columns]
        )

    @property
    def response_scale(self) -> float:
        return self.scale[-1]

    @property
    def unscale(self) -> np.ndarray:
        """The Jacobian from scaled coefficients to the user's."""
        mixing = np.eye(len(self.names)) - np.outer(self.constant, self.shift[:-1])
        return mixing * (self.scale[-1] / self.scale[:-1])

    def coefficients(self, scaled: np.ndarray) -> np.ndarray:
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
        ends = np.cumsum(
            [0, *(math.prod(part.width for part in block) for block in self.blocks)]
        ).tolist()
        return [
            Term(
                [part.key for part in block],
                range(start, stop),
                bool(block) and all(p.table is None for p in block),
            )
            for block, start, stop in zip(self.blocks[:-1], ends, ends[1:])
        ]

    def design(self, values: Mapping[str, Values]) -> Design:
        arrays = {
            k: (v.recoded(k, self.levels[k]) if k in self.levels else v).array
            for k, v in values.items()
        }
        if values[response := self.blocks[-1][0].key].levels is not None:
            arrays[response] = (
                values[response].recoded(response, self.outcomes or []).array.astype(float)
            )
        return Design(self, arrays)


@dataclass(frozen=True)
class Design:
    """Rows come less any fixed effects, times the roots of their weights, and with a family as those at `point`."""

    layout: Layout
    arrays: dict[str, np.ndarray]
    point: np.ndarray | None = (
        None  # scaled coefficients; by default each row's mean is near its response
    )
    is_plain: bool = False

    def at(self, point: np.ndarray | None) -> Design:
        return replace(self, point=point)

    @property
    def plain(self) -> Design:
        """The same rows, whatever their family and weights."""
        return replace(self, is_plain=True)

    @property
    def unswept(self) -> Design:
        return replace(
            self, arrays={key: array for key, array in self.arrays.items() if key != SWEPT}
        )

    def __len__(self) -> int:
        return len(self.arrays[self.layout.blocks[-1][0].key])

    @property
    def width(self) -> int:
        return len(self.layout.scale)

    @property
    def chunk(self) -> int:
        """How many rows to build at once."""
        return max(2048, min(_threads.CHUNK, 1_000_000 // self.width))

    def take(self, rows: Selection) -> Design:
        return replace(self, arrays={key: array[rows] for key, array in self.arrays.items()})

    def _blocks(self, rows: Selection) -> tuple[int, list[tuple[np.ndarray, np.ndarray]]]:
        chosen = self.take(rows)
        swept = chosen.arrays.get(SWEPT)
        found = chosen._built() if swept is None else [(np.arange(self.width)[:, None], swept.T)]
        return len(chosen), found if self.is_plain else chosen._working(found)

    def _built(self) -> list[tuple[np.ndarray, np.ndarray]]:
        start, found = 0, []
        for block in self.layout.blocks:
            where, data, width = np.zeros((1, 1), np.intp), np.ones((1, 1)), 1
            for part in block:
                columns, entries = part.entries(self.arrays[part.key])
                if part is not block[0]:
                    shape = len(entries) * len(data), -1
                    columns = (columns[:, None] * width + where[None]).reshape(shape)
                    entries = (entries[:, None] * data[None]).reshape(shape)
                where, data, width = columns, entries, width * part.width
            where = where + start
            found.append((where, (data - self.layout.shift[where]) / self.layout.scale[where]))
            start += width
        return found

    def _working(
        self, blocks: list[tuple[np.ndarray, np.ndarray]]
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        roles, factor = (
            self.layout.roles,
            None if self.layout.roles.weights is None else np.sqrt(self.weights),
        )
        if roles.family is None:
            return blocks if factor is None else [(where, data * factor) for where, data in blocks]
        shift = roles.shift(self.arrays)
        if self.point is None:
            eta = roles.family.start(self.response)
        else:
            eta = sum(
                ((self.point[where] * data).sum(axis=0) for where, data in blocks[:-1]),
                shift + np.zeros(len(self)),
            )
        slope, pearson = roles.family.working(self.response, eta)
        if factor is not None:
            slope, pearson = slope * factor, pearson * factor
        response = blocks[-1][0], ((eta - shift) * slope + pearson)[None]
        return [*((where, data * slope) for where, data in blocks[:-1]), response]

    def dense(self, rows: Selection = slice(None)) -> np.ndarray:
        """(rows, p + 1), stored by column."""
        n, blocks = self._blocks(rows)
        out = np.zeros((self.width, n))
        for where, data in blocks:
            if where.shape[1] == 1:
                out[where[:, 0]] = data
            else:
                out[where, np.arange(n)] = data
        return out.T

    def matrix(self, rows: Selection = slice(None)) -> Matrix:
        """As `dense`, but a sparse array when most entries are zero."""
        if not self.layout.sparse:
            return self.dense(rows)
        n, blocks = self._blocks(rows)
        where, data = (
            np.vstack([np.broadcast_to(b[i], (len(b[i]), n)) for b in blocks]) for i in (0, 1)
        )
        starts = np.arange(n + 1) * len(data)
        return sp.csr_array((data.T.ravel(), where.T.ravel(), starts), shape=(n, self.width))

    def _times(self, v: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        parts = _threads.slices(len(self if rows is None else rows), self.chunk)
        return np.concatenate(
            _threads.each(lambda s: self.matrix(s if rows is None else rows[s]) @ v, parts)
        )

    def residuals(self, scaled: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """For coefficients on the scaled columns: y - X beta in the response's units, or with a family Pearson's."""
        design = self.plain if self.layout.roles.family is None else self.at(scaled)
        return design._times(np.append(-scaled, 1.0) * self.layout.scale[-1], rows)

    def linear(self, scaled: np.ndarray, shifted: bool = True) -> np.ndarray:
        """X beta in the response's units, or the link's. If `shifted`, with any offset and exposure."""
        found = (
            self.plain._times(np.append(scaled, 0.0) * self.layout.scale[-1])
            + self.layout.shift[-1]
        )
        return found + self.layout.roles.shift(self.arrays) if shifted else found

    def means(self, scaled: np.ndarray) -> np.ndarray:
        family = self.layout.roles.family
        return (
            self.response - self.residuals(scaled)
            if family is None
            else family.mean(self.linear(scaled))
        )

    def response_residuals(self, scaled: np.ndarray) -> np.ndarray:
        """The response less its mean."""
        return (
            self.residuals(scaled)
            if self.layout.roles.family is None
            else self.response - self.means(scaled)
        )

    @property
    def weights(self) -> np.ndarray:
        """Ones, if the fit has none."""
        roles = self.layout.roles
        return np.ones(len(self)) if roles.weights is None else self.arrays[roles.key("weights")]

    @property
    def periods(self) -> np.ndarray:
        return self.arrays[PERIODS]

    def mean_row(self) -> np.ndarray:
        parts = _threads.slices(len(self), self.chunk)
        return _threads.total(
            lambda part: np.asarray(self.matrix(part).sum(axis=0)).ravel(), parts
        ) / len(self)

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
        return self.arrays[self.layout.blocks[-1][0].key]

"""The fixed effects after a formula's bar: their levels, their singletons, and sweeping them out of the design."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .. import _memory
from .._errors import SGPLError, listing
from .absorbing import Absorber, less_effects
from .columns import plain
from .design import EFFECTS, SWEPT, Design
from .formula.factors import MISSING, RowFilter, Values
from .screening import of_labels

_ABSORBED = 1e-12  # the share of a column's variation that is left when the effects explain it


def coded(column: pd.Series, name: str) -> tuple[np.ndarray, pd.Index]:
    """A number for each distinct value, with -1 for a missing one; and those values."""
    try:
        codes, values = pd.factorize(plain(column, name))
    except TypeError:
        raise SGPLError(
            f"The column {name!r} holds lists or the like, which cannot name a group. Convert it."
        ) from None
    return codes, values.astype(values.categories.dtype) if isinstance(
        values, pd.CategoricalIndex
    ) else values


def among(known: pd.Index, values: pd.Index) -> np.ndarray:
    """The position of each value, or -1. One file may hold as text the codes that another holds as numbers."""
    found, kinds = known.get_indexer(values), {known.dtype.kind, values.dtype.kind}
    if (found < 0).any() and kinds & set("OU") and kinds & set("iuf"):
        numbers = [pd.Index(pd.to_numeric(index, errors="coerce")) for index in (known, values)]
        if numbers[0].is_unique and not numbers[0].hasnans:
            return numbers[0].get_indexer(numbers[1])
    return found


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether all the rows with one code in `inner` have the same value in `outer`."""
    of_inner = np.empty((inner.max() + 1, *outer.shape[1:]), outer.dtype)
    of_inner[inner] = outer
    return bool((of_inner[inner] == outer).all())


@dataclass(frozen=True, kw_only=True)
class Effect:
    values: dict[str, pd.Index]  # of each of its columns
    levels: pd.Index  # the combinations of those that were fitted, as numbers

    @property
    def name(self) -> str:
        return ":".join(self.values)

    def positions(self, data: Mapping[str, pd.Series]) -> np.ndarray:
        """Each row's level, or -1."""
        own = {name: coded(data[name], name) for name in self.values}
        codes = [
            np.append(among(self.values[name], values), -1)[found]
            for name, (found, values) in own.items()
        ]
        return self.levels.get_indexer(_combined(codes, self.values))


def _combined(codes: list[np.ndarray], values: Mapping[str, pd.Index]) -> np.ndarray:
    total = np.zeros(len(codes[0]), np.int64)
    for column, known in zip(codes, values.values()):
        total = total * len(known) + column
    return np.where(np.min(codes, axis=0) < 0, -1, total)


class Groupings:
    """The effects' levels in every row of a frame, while rows are still being dropped."""

    def __init__(
        self, terms: list[tuple[str, ...]], data: Mapping[str, pd.Series], rows: RowFilter
    ) -> None:
        columns = {name: coded(data[name], name) for term in terms for name in term}
        for name, (codes, _) in columns.items():
            rows.drop(codes < 0, MISSING, name)
        self.values = [{name: columns[name][1] for name in term} for term in terms]
        self.found = [
            pd.factorize(_combined([columns[name][0] for name in v], v)) for v in self.values
        ]

    @property
    def warnings(self) -> list[str]:
        columns = {name: values for term in self.values for name, values in term.items()}
        return [message for name, values in columns.items() for message in of_labels(name, values)]

    def drop_singletons(self, rows: RowFilter) -> bool:
        """A row alone in its level is fitted exactly and says nothing. Dropping it can leave another alone."""
        before = np.count_nonzero(rows.keep)
        while self.found:
            alone = np.zeros(len(rows.keep), bool)
            for codes, levels in self.found:
                alone |= (np.bincount(codes[rows.keep], minlength=len(levels)) == 1)[codes]
            if not (alone & rows.keep).any():
                break
            rows.drop(alone, "a fixed effect to themselves (singletons)")
        return bool(np.count_nonzero(rows.keep) < before)

    def kept(self, keep: np.ndarray) -> list[tuple[Effect, np.ndarray]]:
        """Each effect with its rows' levels, from the one of most levels down."""
        found = []
        for values, (codes, levels) in zip(self.values, self.found):
            used = np.bincount(codes[keep], minlength=len(levels)) > 0
            found.append(
                (
                    Effect(values=values, levels=pd.Index(levels[used])),
                    (np.cumsum(used) - 1)[codes[keep]],
                )
            )
        return sorted(found, key=lambda pair: -len(pair[0].levels))


def absorbed_margins(
    terms: list[tuple[str, ...]],
    values: Mapping[str, Values],
    found: list[tuple[Effect, np.ndarray]],
) -> list[tuple[str, ...]]:
    """The lower-order parts of interactions that the formula leaves out, and that a fixed effect absorbs.

    In the event study `C(year):treated | place`, the effects of place span `treated`. So `year` must give up its
    reference level, as it would if `treated` were a term.
    """
    written = {frozenset(term) for term in terms}
    margins: dict[frozenset[str], tuple[str, ...]] = {}
    for term in terms:
        if len(term) < 2 or all(values[key].levels is None for key in term):
            continue
        for _, levels in found:
            fixed = [key for key in term if is_nested(levels, values[key].array)]
            for size in range(1, min(len(fixed), len(term) - 1) + 1):
                margins |= {frozenset(part): part for part in itertools.combinations(fixed, size)}
    return [part for factors, part in margins.items() if factors not in written]


def _linked(a: np.ndarray, b: np.ndarray, levels: int) -> tuple[int, np.ndarray]:
    """How many separate groups the rows make of two effects' levels, and the group of every level."""
    from scipy.sparse.csgraph import connected_components

    group = connected_components(
        sp.csr_matrix((np.ones(len(a), bool), (a, b)), (levels, levels)), directed=False
    )[1]
    return int(np.count_nonzero(np.bincount(group[a]))), group


@dataclass(frozen=True, kw_only=True)
class Effects:
    """Levels are numbered in one sequence, effect after effect."""

    each: list[Effect]
    df: list[
        int
    ]  # the coefficients that each stands for. With three or more, the sum can be a little high.
    groups: dict[
        tuple[int, int], np.ndarray
    ]  # for two effects that fall apart, the part that each level is in
    coefficients: np.ndarray  # (levels, p + 1): for each column of Z
    totals: np.ndarray  # the rows, or their weight, in each level

    @property
    def sizes(self) -> list[int]:
        return [len(effect.levels) for effect in self.each]

    def absorber(self, design: Design) -> Absorber:
        return _absorber(design, self.sizes)

    def locate(
        self, data: Mapping[str, pd.Series], labels: pd.Index, rows: RowFilter
    ) -> np.ndarray:
        """(rows, effects): the levels of new rows. Those that have none are dropped, and named in the cause."""

        def drop(bad: np.ndarray, cause: str) -> None:
            rows.drop(
                bad,
                f"{cause} (rows {listing(labels[bad & rows.keep][:4], 3).replace(' and 1 more', ', ...')})",
            )

        codes = np.column_stack([effect.positions(data) for effect in self.each])
        for effect, column in zip(self.each, codes.T):
            drop(column < 0, f"a level of {effect.name} that was not fitted")
        codes += np.cumsum([0, *self.sizes[:-1]])
        for (j, k), group in self.groups.items():
            names = f"{self.each[j].name} and {self.each[k].name}"
            drop(
                group[codes[:, j]] != group[codes[:, k]],
                f"levels of {names} that no fitted rows link",
            )
        return codes

    def applied(self, design: Design, codes: np.ndarray) -> Design:
        """Rows with these levels, less the fitted effects."""
        swept = less_effects(design.plain.dense(), self.coefficients, codes)
        return replace(design, arrays=design.arrays | {EFFECTS: codes, SWEPT: swept})

    def variance(self, codes: np.ndarray) -> np.ndarray:
        """Of the sum of a row's effects, over that of an error: exact for one effect, or for a balanced design."""
        overall = self.totals[: self.sizes[0]].sum()
        return (1 / self.totals[codes]).sum(axis=1) - (len(self.each) - 1) / overall


def _absorber(design: Design, sizes: list[int]) -> Absorber:
    return Absorber(
        design.arrays[EFFECTS],
        sizes,
        None if design.layout.roles.weights is None else design.weights,
    )


def absorb(design: Design, found: list[tuple[Effect, np.ndarray]]) -> tuple[Design, Effects]:
    """The design with the effects swept out of it."""
    each, names = (
        [effect for effect, _ in found],
        [*design.layout.names, design.layout.blocks[-1][0].key],
    )
    sizes = [len(effect.levels) for effect in each]
    codes = np.column_stack([column for _, column in found]) + np.cumsum([0, *sizes[:-1]])
    _memory.require(
        32 * len(design) * design.width, "Absorbing effects", "Absorb the large categories too."
    )
    design = replace(design, arrays=design.arrays | {EFFECTS: codes.astype(np.int32)})
    z, absorber = np.ascontiguousarray(design.plain.dense()), _absorber(design, sizes)
    coefficients = absorber.coefficients(z)
    swept = less_effects(z, coefficients, codes)
    gone = np.flatnonzero(
        np.einsum("ij,ij->j", swept, swept) <= _ABSORBED * len(z) * z.var(axis=0) + 1e-24 * len(z)
    )
    if len(gone):
        terms, absorbed = (
            [names[j] for j in gone if j < len(names) - 1],
            listing(effect.name for effect in each),
        )
        which = (
            f"the term{'s' if len(terms) > 1 else ''} {listing(terms)}"
            if terms
            else f"the response {names[-1]!r}"
        )
        raise SGPLError(
            f"The effects of {absorbed} absorb {which}, as they do whatever is fixed for each place, or the same "
            "everywhere in a period. Remove one or the other. To keep only an interaction, write a:b in place of a*b."
        )
    links = {
        (j, k): _linked(codes[:, j], codes[:, k], sum(sizes))
        for k in range(len(each))
        for j in range(k)
    }
    effects = Effects(
        each=each,
        df=[
            size - max((links[j, k][0] for j in range(k)), default=0)
            for k, size in enumerate(sizes)
        ],
        groups={pair: group for pair, (count, group) in links.items() if count > 1},
        coefficients=coefficients,
        totals=np.bincount(
            codes.ravel(),
            None if absorber.weights is None else np.repeat(absorber.weights, len(each)),
        ),
    )
    layout = replace(design.layout, absorbed=sum(effects.df))
    if len(z) - layout.absorbed < len(names) + 2:
        raise SGPLError(
            f"{len(z):,} rows are too few for {layout.absorbed:,} effects and {len(names) - 1} terms. Absorb fewer."
        )
    return replace(design, layout=layout, arrays=design.arrays | {SWEPT: swept}), effects

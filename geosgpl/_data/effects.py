"""The fixed effects after a formula's bar: their levels, their singletons and their removal."""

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
from .design import EFFECTS, SWEPT, Design, Layout
from .formula.factors import MISSING, RowFilter, Values
from .screening import label_warnings
from .singletons import singletons

# The effects absorb a column if they leave no more than this share of its variance.
_ABSORBED_SHARE = 1e-12
# A constant column has no variance, so the rounding that is left of it is allowed for as well.
_ROUNDING_VARIANCE = 1e-24
_MIN_RESIDUAL_DF = 3
_ROWS_NAMED = 3  # in a message


def coded(column: pd.Series, name: str) -> tuple[np.ndarray, pd.Index]:
    """A number for each distinct value, with -1 for a missing one; and those values."""
    try:
        codes, values = pd.factorize(plain(column, name))
    except TypeError:
        raise SGPLError(
            f"The column {name!r} holds lists or the like, which cannot name a group. Convert it."
        ) from None
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    return codes, values


def positions_among(known: pd.Index, values: pd.Index) -> np.ndarray:
    """The position of each value among the known ones, or -1.

    One file may hold as text the codes that another holds as numbers.
    """
    positions = known.get_indexer(values)
    kinds = {known.dtype.kind, values.dtype.kind}
    text_and_numbers = kinds & set("OU") and kinds & set("iuf")
    if text_and_numbers and (positions < 0).any():
        known_numbers = pd.Index(pd.to_numeric(known, errors="coerce"))
        numbers = pd.Index(pd.to_numeric(values, errors="coerce"))
        if known_numbers.is_unique and not known_numbers.hasnans:
            return known_numbers.get_indexer(numbers)
    return positions


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether all the rows with one code in `inner` have the same value in `outer`."""
    of_inner = np.empty((inner.max() + 1, *outer.shape[1:]), outer.dtype)
    of_inner[inner] = outer
    return bool((of_inner[inner] == outer).all())


@dataclass(frozen=True, kw_only=True)
class Effect:
    """One fixed effect, such as ``county`` or ``state:year``."""

    values: dict[str, pd.Index]  # the distinct values of each of its columns
    levels: pd.Index  # the combinations of those that were fitted, as numbers

    @property
    def name(self) -> str:
        return ":".join(self.values)

    def positions(self, data: Mapping[str, pd.Series]) -> np.ndarray:
        """Each row's level, or -1."""
        codes = []
        for name, fitted_values in self.values.items():
            new_codes, new_values = coded(data[name], name)
            # The code -1, of a missing value, picks the -1 that is appended.
            fitted_codes = np.append(positions_among(fitted_values, new_values), -1)
            codes.append(fitted_codes[new_codes])
        return self.levels.get_indexer(_combined(codes, self.values))


def _combined(codes: list[np.ndarray], values: Mapping[str, pd.Index]) -> np.ndarray:
    """One number for each combination of several columns' codes, or -1 if any is missing."""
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
        # For each effect, every row's level and the combinations that the levels stand for.
        self.factorized = []
        for values in self.values:
            codes_by_column = [columns[name][0] for name in values]
            self.factorized.append(pd.factorize(_combined(codes_by_column, values)))

    @property
    def warnings(self) -> list[str]:
        columns = {name: values for term in self.values for name, values in term.items()}
        warnings = []
        for name, values in columns.items():
            warnings += label_warnings(name, values)
        return warnings

    def drop_singletons(self, rows: RowFilter) -> bool:
        """Drop the rows that are alone in a level, and return whether there were any.

        Such a row is fitted exactly and says nothing. Dropping it can leave another row alone.
        """
        alone = singletons([codes for codes, _ in self.factorized], rows.keep)
        rows.drop(alone, "a fixed effect to themselves (singletons)")
        return bool(alone.any())

    def kept(self, keep: np.ndarray) -> list[tuple[Effect, np.ndarray]]:
        """Each effect with its rows' levels, from the one of most levels down."""
        effects = []
        for values, (codes, levels) in zip(self.values, self.factorized):
            used = np.bincount(codes[keep], minlength=len(levels)) > 0
            renumbered = np.cumsum(used) - 1
            effect = Effect(values=values, levels=pd.Index(levels[used]))
            effects.append((effect, renumbered[codes[keep]]))
        return sorted(effects, key=lambda pair: -len(pair[0].levels))


def absorbed_margins(
    terms: list[tuple[str, ...]],
    values: Mapping[str, Values],
    effect_levels: list[tuple[Effect, np.ndarray]],
) -> list[tuple[str, ...]]:
    """The lower-order parts of interactions that the formula omits and a fixed effect absorbs.

    In the event study `C(year):treated | place`, the effects of place span `treated`. So `year`
    must give up its reference level, as it would if `treated` were a term.
    """
    written = {frozenset(term) for term in terms}
    margins: dict[frozenset[str], tuple[str, ...]] = {}
    for term in terms:
        if len(term) < 2 or all(values[key].levels is None for key in term):
            continue
        for _, levels in effect_levels:
            fixed = [key for key in term if is_nested(levels, values[key].array)]
            for size in range(1, min(len(fixed), len(term) - 1) + 1):
                margins |= {frozenset(part): part for part in itertools.combinations(fixed, size)}
    return [part for factors, part in margins.items() if factors not in written]


def _linked(a: np.ndarray, b: np.ndarray, levels: int) -> tuple[int, np.ndarray]:
    """The number of connected groups among two effects' levels, and each level's group."""
    from scipy.sparse.csgraph import connected_components

    graph = sp.csr_matrix((np.ones(len(a), bool), (a, b)), (levels, levels))
    _, group = connected_components(graph, directed=False)
    return int(np.count_nonzero(np.bincount(group[a]))), group


@dataclass(frozen=True, kw_only=True)
class Effects:
    """The fitted fixed effects. Their levels are numbered in one sequence, effect after effect."""

    each: list[Effect]
    # The coefficients that each effect stands for. With three or more effects, the sum can be a
    # little too high.
    df: list[int]
    # For two effects whose levels the rows do not all link, the connected group of each level.
    groups: dict[tuple[int, int], np.ndarray]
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
        """(rows, effects): the levels of new rows.

        Those that have none are dropped, and named in the cause.
        """

        def drop(bad: np.ndarray, cause: str) -> None:
            examples = labels[bad & rows.keep][: _ROWS_NAMED + 1]
            named = listing(examples, _ROWS_NAMED).replace(" and 1 more", ", ...")
            rows.drop(bad, f"{cause} (rows {named})")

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
        """The variance of the sum of each row's effects, as a multiple of the residual variance.

        For K effects, the weight N of all the rows, and the weights n_k of the row's levels, it is

            sum_k 1 / n_k - (K - 1) / N

        This is exact for one effect, or for a balanced design. `codes` is (rows, K).
        """
        N = self.totals[: self.sizes[0]].sum()
        K = len(self.each)
        return (1 / self.totals[codes]).sum(axis=1) - (K - 1) / N


def _absorber(design: Design, sizes: list[int]) -> Absorber:
    weights = None if design.layout.roles.weights is None else design.weights
    return Absorber(design.arrays[EFFECTS], sizes, weights)


def _refuse_absorbed_columns(
    z: np.ndarray, swept: np.ndarray, layout: Layout, each: list[Effect]
) -> None:
    n = len(z)
    squares_left = np.einsum("ij,ij->j", swept, swept)
    absorbed = squares_left <= _ABSORBED_SHARE * n * z.var(axis=0) + _ROUNDING_VARIANCE * n
    if not absorbed.any():
        return
    terms = [name for name, is_absorbed in zip(layout.names, absorbed) if is_absorbed]
    if len(terms) > 1:
        which = f"the terms {listing(terms)}"
    elif terms:
        which = f"the term {listing(terms)}"
    else:
        which = f"the response {layout.response_key!r}"
    effects = listing(effect.name for effect in each)
    raise SGPLError(
        f"The effects of {effects} absorb {which}, as they do whatever is fixed for each place, or "
        "the same everywhere in a period. Remove one or the other. To keep only an interaction, "
        "write a:b in place of a*b."
    )


def _degrees_of_freedom(
    codes: np.ndarray, sizes: list[int]
) -> tuple[list[int], dict[tuple[int, int], np.ndarray]]:
    """The `df` and `groups` of `Effects`.

    Two effects share a constant in each connected group of their levels. So an effect loses a
    coefficient for each group that it forms with an earlier effect, the one that gives the most.
    """
    df = []
    groups = {}
    for k, size in enumerate(sizes):
        redundant = 0
        for j in range(k):
            n_groups, group = _linked(codes[:, j], codes[:, k], sum(sizes))
            redundant = max(redundant, n_groups)
            if n_groups > 1:
                groups[j, k] = group
        df.append(size - redundant)
    return df, groups


def absorb(
    design: Design, effect_levels: list[tuple[Effect, np.ndarray]]
) -> tuple[Design, Effects]:
    """The design with the effects swept out of it, and the fitted effects."""
    each = [effect for effect, _ in effect_levels]
    sizes = [len(effect.levels) for effect in each]
    codes = np.column_stack([levels for _, levels in effect_levels])
    codes = codes + np.cumsum([0, *sizes[:-1]])
    n = len(design)
    _memory.require(32 * n * design.width, "Absorbing effects", "Absorb the large categories too.")

    design = replace(design, arrays=design.arrays | {EFFECTS: codes.astype(np.int32)})
    z = np.ascontiguousarray(design.plain.dense())
    absorber = _absorber(design, sizes)
    coefficients = absorber.coefficients(z)
    swept = less_effects(z, coefficients, codes)
    _refuse_absorbed_columns(z, swept, design.layout, each)

    df, groups = _degrees_of_freedom(codes, sizes)
    weights = None if absorber.weights is None else np.repeat(absorber.weights, len(each))
    totals = np.bincount(codes.ravel(), weights)
    effects = Effects(each=each, df=df, groups=groups, coefficients=coefficients, totals=totals)

    layout = replace(design.layout, absorbed=sum(df))
    n_terms = len(layout.names)
    if n - layout.absorbed - n_terms < _MIN_RESIDUAL_DF:
        raise SGPLError(
            f"{n:,} rows are too few for {layout.absorbed:,} effects and {n_terms} terms. Absorb "
            "fewer."
        )
    return replace(design, layout=layout, arrays=design.arrays | {SWEPT: swept}), effects

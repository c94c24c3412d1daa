"""A preconditioner for fixed effects whose levels are linked in long chains.

Conjugate gradients carry information across one link in each step, so a chain of L levels takes
about L steps. Gaussian elimination has the opposite strength: a level with few links is removed
exactly, and adds few new links. Levels that are not linked to each other can go at once, which is
multi-elimination (Saad 1996, "ILUM", SIAM Journal on Scientific Computing 17). With those levels
first, the normal matrix is

    A = [D  E'] = [I  0] [D  0] [I  F']        F = E D^-1,  R = B - F E'
        [E  B ]   [F  I] [0  R] [0  I ]

where D is diagonal. The same is then done to R. Each round shortens a chain by about a third. The
levels that remain have many links, and are stood for by their diagonal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

# Levels with up to the first number of links are eliminated, then those with up to the next.
_MOST_LINKS = (4, 8, 16, 32, 64, 128)
_ROUNDS_FOR_EACH_LIMIT = 40
# A round costs as much however few levels it removes, so it must remove this share of them.
_WORTHWHILE_SHARE = 0.002
# Elimination stops before R could have this many times the entries of A.
_MOST_GROWTH = 3
# A pivot under this share of its entry in A is what rounding has left of zero.
_ZERO_PIVOT = 1e-8


@dataclass(frozen=True)
class _Round:
    eliminated: np.ndarray  # positions in A
    linked: np.ndarray  # the positions in A of the levels that those were linked to
    F: sp.csr_matrix  # (linked, eliminated)


def _unlinked(R: sp.csr_matrix, candidates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The candidates that draw a lower number than every candidate linked to them (Luby 1986)."""
    draws = np.full(R.shape[0], np.inf)
    draws[candidates] = rng.permutation(len(candidates))
    links = R[candidates].tocoo()
    beaten = links.row[draws[links.col] < draws[candidates[links.row]]]
    return np.delete(candidates, beaten)


def _pivots(R: sp.csr_matrix, original: np.ndarray) -> np.ndarray:
    """The diagonal of R, with the `original` entry of A in the place of any zero.

    The last level of a connected group has a zero, since the others determine its dummy. Any
    positive number there picks one of the solutions, which all give the same fit.
    """
    diagonal = R.diagonal()
    return np.where(diagonal > _ZERO_PIVOT * original, diagonal, original)


class Elimination:
    """An approximate inverse of the normal matrix A, which is itself positive definite."""

    def __init__(self, A: sp.csr_matrix) -> None:
        self._rounds: list[_Round] = []
        self._R = A
        self._remaining = np.arange(A.shape[0])
        self._D = A.diagonal()  # each entry is replaced by its level's pivot
        self._eliminate_all(most_entries=_MOST_GROWTH * A.nnz)
        self._D[self._remaining] = _pivots(self._R, self._D[self._remaining])

    def _eliminate_all(self, most_entries: int) -> None:
        rng = np.random.default_rng(0)
        for most_links in _MOST_LINKS:
            for _ in range(_ROUNDS_FOR_EACH_LIMIT):
                links = np.diff(self._R.indptr).astype(np.int64) - 1
                candidates = np.flatnonzero(links <= most_links)
                levels = _unlinked(self._R, candidates, rng)
                if len(levels) < _WORTHWHILE_SHARE * len(links):
                    break
                new_entries = np.sum(links[levels] ** 2)
                if len(levels) == len(links) or self._R.nnz + new_entries > most_entries:
                    return
                self._eliminate(levels)

    def _eliminate(self, levels: np.ndarray) -> None:
        others = np.delete(np.arange(len(self._remaining)), levels)
        D = _pivots(self._R, self._D[self._remaining])[levels]
        rows = self._R[others]
        E = rows[:, levels]
        F = sp.csr_matrix(E @ sp.diags(1 / D))
        # As a product of a matrix with itself, this is symmetric to the last digit. Otherwise
        # rounding could leave a link in one direction only, which `_unlinked` would miss.
        root = E @ sp.diags(1 / np.sqrt(D))
        root.sort_indices()
        self._R = sp.csr_matrix(rows[:, others] - root @ root.T)

        eliminated = self._remaining[levels]
        self._D[eliminated] = D
        self._remaining = self._remaining[others]
        linked = np.flatnonzero(np.diff(F.indptr))
        self._rounds.append(_Round(eliminated, self._remaining[linked], F[linked]))

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """Nearly a solution of A x = right_side, which has the shape (levels, m)."""
        x = right_side.copy()
        for step in self._rounds:
            x[step.linked] -= step.F @ x[step.eliminated]
        x /= self._D[:, None]
        for step in reversed(self._rounds):
            x[step.eliminated] -= step.F.T @ x[step.linked]
        return x

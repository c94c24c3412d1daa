"""The degrees of freedom of a sandwich, which belong to the contrast that is tested and not to a coefficient.

Let h_g be the share of a contrast's variance that cluster g would supply if the method's model were exact. The
effective number of clusters is 1 / sum_g h_g^2 (Carter, Schnepel and Steigerwald 2017), and the degrees of freedom are
one fewer. Neither depends on how the terms are coded.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .. import _threads
from .._matrices import dense
from .._types import Matrix
from .scores import Information

LEAST_SUPPORT = (
    4  # clusters. Residuals show little of the variance of a contrast that rests on fewer.
)
_ENTRIES_AT_ONCE = 1_000_000


def effective_count(weights: np.ndarray) -> float:
    """Kish's count: G for G equal weights, and fewer when some dominate."""
    shares = weights / weights.sum()
    return float(1 / (shares @ shares))


@dataclass(frozen=True, kw_only=True)
class Shares:
    """How the variance of any contrast c is shared among clusters.

    With t = c @ to_working, cluster g supplies t' I_g t. The matrix I_g is its information, followed on the diagonal by
    its share of the rows for each parameter of the errors' correlation.
    """

    to_working: np.ndarray  # (parameters, p + s)
    first: (
        np.ndarray
    )  # (entries,): the row of each entry of I_g that some cluster fills, in the upper triangle
    second: np.ndarray  # and its column
    entries: Matrix  # (G, entries)
    links: (
        sp.csr_array | None
    )  # (G, G): one for each product that the sandwich sums; by default the identity
    multiple: float = 1.0  # the independent parts of the area in each group, for Conley errors
    fallback_df: float = 1.0  # of a contrast that rests on too few clusters

    @classmethod
    def of(
        cls,
        information: Information,
        to_working: np.ndarray,
        links: sp.csr_array | None = None,
        multiple: float = 1.0,
    ) -> Shares:
        p = information.width
        filled = np.flatnonzero(np.asarray(abs(information.blocks).sum(axis=0)).ravel())
        filled = filled[filled // p <= filled % p]
        correlations = np.arange(p, to_working.shape[1])
        row_shares = np.outer(
            information.sizes / information.sizes.sum(), np.ones(len(correlations))
        )
        entries = information.blocks[:, filled]
        if isinstance(entries, np.ndarray):
            entries = np.hstack([entries, row_shares])
        else:
            entries = sp.csr_array(sp.hstack([entries, sp.csr_array(row_shares)]))
        return cls(
            to_working=to_working,
            first=np.append(filled // p, correlations),
            second=np.append(filled % p, correlations),
            entries=entries,
            links=links,
            multiple=multiple,
        )

    def mapped(self, jacobian: np.ndarray) -> Shares:
        """For contrasts of `jacobian @ parameters`."""
        return replace(self, to_working=jacobian @ self.to_working)

    def _pairs(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(entries, m): what multiplies each entry in t' I_g u, for the columns t of `left` and u of `right`."""
        products = left[self.first] * right[self.second] + left[self.second] * right[self.first]
        products[self.first == self.second] /= 2
        return products

    def _linked(self, values: Matrix) -> Matrix:
        return values if self.links is None else self.links @ values

    @cached_property
    def _totals(self) -> np.ndarray:
        return np.asarray(self.entries.sum(axis=0)).ravel()

    @cached_property
    def _compressed(self) -> np.ndarray | None:
        """With fewer entries than clusters, a quadratic form in the entries gives the same sum with less work."""
        clusters, entries = self.entries.shape
        return dense(self.entries.T @ self._linked(self.entries)) if entries < clusters else None

    def _sum_of_squares(self, pairs: np.ndarray) -> np.ndarray:
        """For each column, the sum of h_g h_k over linked clusters g and k, before h is scaled to sum to one."""
        if self._compressed is not None:
            return np.einsum("em,em->m", pairs, self._compressed @ pairs)
        supplied = self.entries @ pairs
        return np.einsum("gm,gm->m", supplied, self._linked(supplied))

    def support(self, contrasts: Matrix) -> np.ndarray:
        """The effective number of groups behind each row of `contrasts`. It is infinite for a row of zeros."""

        def work(part: slice) -> np.ndarray:
            working = np.ascontiguousarray((contrasts[part] @ self.to_working).T)
            working /= np.maximum(
                np.abs(working).max(axis=0), np.finfo(float).tiny
            )  # so that squares stay in range
            pairs = self._pairs(working, working)
            squares = self._sum_of_squares(pairs)
            return np.divide(
                (self._totals @ pairs) ** 2,
                squares,
                out=np.full(len(squares), np.inf),
                where=squares > 0,
            )

        parts = _threads.slices(contrasts.shape[0], _ENTRIES_AT_ONCE // max(self.entries.shape))
        return np.concatenate([work(part) for part in parts])

    def _df(self, support: np.ndarray) -> np.ndarray:
        df = np.maximum(self.multiple * support - 1, 1.0)
        return np.where(support < LEAST_SUPPORT, np.maximum(df, self.fallback_df), df)

    def df(self, contrasts: Matrix) -> np.ndarray:
        """For each row of `contrasts`, tested alone."""
        return self._df(self.support(contrasts))

    def joint_df(self, contrasts: np.ndarray) -> float:
        """For q contrasts that are tested together, as in Pustejovsky and Tipton (2018).

        Scale the contrasts so that the clusters' q by q shares S_g sum to the identity. The Wishart matrix with the
        same total variance as the sandwich has q (q + 1) / sum_g [tr(S_g)^2 + tr(S_g^2)] degrees of freedom.
        """
        working = contrasts @ self.to_working
        total = np.zeros((working.shape[1],) * 2)
        total[self.first, self.second] = total[self.second, self.first] = self._totals
        size = np.sqrt(np.diag(total))
        lower = np.linalg.cholesky(total / np.outer(size, size))
        orthonormal = np.linalg.qr((working * size @ lower).T)[0]
        scaled = np.linalg.solve(lower.T, orthonormal) / size[:, None]

        traces = self._pairs(scaled, scaled).sum(axis=1, keepdims=True)
        variance = self._sum_of_squares(traces).sum()
        for column in scaled.T:
            variance += self._sum_of_squares(self._pairs(column[:, None], scaled)).sum()
        q = len(contrasts)
        return float(self._df(np.array(q * (q + 1) / variance)))

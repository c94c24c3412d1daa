"""The degrees of freedom of a sandwich, which belong to the contrast that is tested.

Let h_g be the variance that cluster g would supply to a contrast if the method's model were exact.
The effective number of clusters (Carter, Schnepel and Steigerwald 2017) is

    support = (sum_g h_g)^2 / sum_g h_g^2,

and the degrees of freedom are one fewer. Neither depends on how the terms are coded. If the
sandwich also sums products across borders, the denominator is the sum of h_g h_k over linked g, k.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .. import _threads
from .._matrices import dense
from .._types import Matrix
from .information import Information

# Residuals show little of the variance of a contrast that rests on fewer clusters than this.
LEAST_SUPPORT = 4
_ENTRIES_AT_ONCE = 1_000_000  # which bounds the memory for many contrasts


def effective_count(weights: np.ndarray) -> float:
    """Kish's count: G for G equal weights, and fewer when some dominate."""
    shares = weights / weights.sum()
    return float(1 / (shares @ shares))


@dataclass(frozen=True, kw_only=True)
class Shares:
    """How the variance of any contrast c is shared among clusters.

    With t = c @ to_working, cluster g supplies h_g = t' I_g t. The matrix I_g is the cluster's
    information, followed on the diagonal by its share of the rows for each parameter of the
    correlation. Only those entries of I_g's upper triangle that some cluster fills are kept.
    """

    to_working: np.ndarray  # (parameters, p + s)
    entry_rows: np.ndarray  # (entries,)
    entry_columns: np.ndarray  # (entries,)
    entries: Matrix  # (G, entries)
    # (G, G): one for each product that the sandwich sums. None stands for the identity.
    links: sp.csr_array | None
    parts_per_group: float = 1.0  # for Conley errors, the independent parts of the area in each
    fallback_df: float = 1.0  # of a contrast that rests on too few clusters

    @classmethod
    def of(
        cls,
        information: Information,
        to_working: np.ndarray,
        links: sp.csr_array | None = None,
        parts_per_group: float = 1.0,
    ) -> Shares:
        p = information.width
        magnitudes = np.asarray(abs(information.blocks).sum(axis=0)).ravel()
        filled = np.flatnonzero(magnitudes)
        rows, columns = np.divmod(filled, p)
        upper = rows <= columns
        entries = information.blocks[:, filled[upper]]

        correlations = np.arange(p, to_working.shape[1])
        row_shares = information.sizes / information.sizes.sum()
        of_correlations = np.outer(row_shares, np.ones(len(correlations)))
        if isinstance(entries, np.ndarray):
            entries = np.hstack([entries, of_correlations])
        else:
            entries = sp.csr_array(sp.hstack([entries, sp.csr_array(of_correlations)]))
        return cls(
            to_working=to_working,
            entry_rows=np.append(rows[upper], correlations),
            entry_columns=np.append(columns[upper], correlations),
            entries=entries,
            links=links,
            parts_per_group=parts_per_group,
        )

    def mapped(self, jacobian: np.ndarray) -> Shares:
        """For contrasts of `jacobian @ parameters`."""
        return replace(self, to_working=jacobian @ self.to_working)

    def df(self, contrasts: Matrix) -> np.ndarray:
        """The degrees of freedom of each row of `contrasts`, tested alone."""
        return self._df(self.support(contrasts))

    def support(self, contrasts: Matrix) -> np.ndarray:
        """The effective number of groups behind each row. It is infinite for a row of zeros."""
        rows_at_once = _ENTRIES_AT_ONCE // max(self.entries.shape)
        parts = _threads.slices(contrasts.shape[0], rows_at_once)
        return np.concatenate([self._support(contrasts[part]) for part in parts])

    def _support(self, contrasts: Matrix) -> np.ndarray:
        """(sum_g h_g)^2 / sum_g h_g^2."""
        t = np.ascontiguousarray((contrasts @ self.to_working).T)
        # The scale of t cancels, and this one keeps its fourth powers in range.
        t /= np.maximum(np.abs(t).max(axis=0), np.finfo(float).tiny)
        multipliers = self._multipliers(t, t)
        sum_h = self._totals @ multipliers
        sum_h_squared = self._sum_of_squares(multipliers)
        infinite = np.full(len(sum_h), np.inf)
        return np.divide(sum_h**2, sum_h_squared, out=infinite, where=sum_h_squared > 0)

    def _df(self, support: np.ndarray) -> np.ndarray:
        df = np.maximum(self.parts_per_group * support - 1, 1.0)
        return np.where(support < LEAST_SUPPORT, np.maximum(df, self.fallback_df), df)

    def joint_df(self, contrasts: np.ndarray) -> float:
        """For q contrasts that are tested together, as in Pustejovsky and Tipton (2018).

        Scale the contrasts so that the clusters' q by q shares S_g = T' I_g T sum to the identity.
        The Wishart matrix with the same total variance as the sandwich then has

            support = q (q + 1) / sum_g [tr(S_g)^2 + tr(S_g^2)].
        """
        T = self._orthonormal(contrasts @ self.to_working)
        of_trace = self._multipliers(T, T).sum(axis=1, keepdims=True)
        denominator = self._sum_of_squares(of_trace).sum()
        for t in T.T:  # tr(S_g^2) is the sum of the squares of the entries, here a row at a time
            denominator += self._sum_of_squares(self._multipliers(t[:, None], T)).sum()
        q = len(contrasts)
        support = q * (q + 1) / denominator
        return float(self._df(np.array(support)))

    def _orthonormal(self, working: np.ndarray) -> np.ndarray:
        """Columns T that span the rows of `working`, with T' (sum_g I_g) T the identity."""
        width = working.shape[1]
        total = np.zeros((width, width))
        total[self.entry_rows, self.entry_columns] = self._totals
        total[self.entry_columns, self.entry_rows] = self._totals
        size = np.sqrt(np.diag(total))
        lower = np.linalg.cholesky(total / np.outer(size, size))
        orthonormal, _ = np.linalg.qr((working * size @ lower).T)
        return np.linalg.solve(lower.T, orthonormal) / size[:, None]

    def _multipliers(self, t: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(entries, m): what multiplies each entry in t' I_g u, for m columns of t and of u."""
        i = self.entry_rows
        j = self.entry_columns
        products = t[i] * u[j] + t[j] * u[i]
        products[i == j] /= 2
        return products

    def _sum_of_squares(self, multipliers: np.ndarray) -> np.ndarray:
        """For each column, the sum of h_g h_k over linked clusters g and k."""
        if self._entry_products is not None:
            return np.einsum("em,em->m", multipliers, self._entry_products @ multipliers)
        h = self.entries @ multipliers
        return np.einsum("gm,gm->m", h, self._linked(h))

    def _linked(self, values: Matrix) -> Matrix:
        return values if self.links is None else self.links @ values

    @cached_property
    def _totals(self) -> np.ndarray:
        """The entries of sum_g I_g."""
        return np.asarray(self.entries.sum(axis=0)).ravel()

    @cached_property
    def _entry_products(self) -> np.ndarray | None:
        """With fewer entries than clusters, a quadratic form in the entries is less work."""
        n_clusters, n_entries = self.entries.shape
        if n_entries >= n_clusters:
            return None
        return dense(self.entries.T @ self._linked(self.entries))

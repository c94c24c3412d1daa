"""Z transformed so that, if the kernel is right, its residuals are independent with one variance.

Let G be the sparse (places, places) matrix whose row for each place holds the w of its conditional.
Then G'G is Vecchia's approximation to the inverse covariance of the places' means, and G times
those means is white. The rows' deviations from the means need only to be scaled.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ... import _matrices, _threads
from ..._inference.membership import Membership
from ..._inference.scores import Scores
from ..._types import Matrix
from . import conditionals
from .conditionals import Batch
from .kernels import Kernel
from .places import GroupedRows


@dataclass(frozen=True, kw_only=True)
class Whitened:
    """The rows with G. Whitened rows are formed a part at a time, and are never stored."""

    rows: GroupedRows
    members: np.ndarray  # (places, m + 1): each place's neighbours, and then itself
    w: np.ndarray  # (places, m + 1): the entries of G in the members' columns
    nugget: float

    @classmethod
    def of(cls, rows: GroupedRows, neighbours: np.ndarray, kernel: Kernel) -> Whitened:
        """`neighbours` is (places, m)."""
        count, m = neighbours.shape
        w = np.empty((count, m + 1))

        def fill(part: slice) -> None:
            batch = Batch.of_places(rows.places, part, neighbours[part])
            w[part] = conditionals.last_row_of_inverse(batch.cholesky(kernel)).T

        _threads.each(fill, conditionals.batches(count, m))
        members = np.column_stack([neighbours, np.arange(count, dtype=neighbours.dtype)])
        return cls(rows=rows, members=members, w=w, nugget=kernel.nugget)

    @property
    def parts(self) -> list[slice]:
        """The places, in pieces of a size to work on."""
        return _threads.slices(len(self.members), self.rows.chunk)

    def _whitened_means(self, part: slice) -> Matrix:
        """These places' rows of G times the means of Z."""
        G = conditionals.as_matrix(self.w[part], self.members[part], len(self.members))
        whitened = G @ self.rows.means
        return whitened if isinstance(whitened, np.ndarray) else sp.csr_array(whitened)

    def products(self, within: np.ndarray) -> np.ndarray:
        """(p + 1, p + 1): Z'K^-1 Z = (G means)'(G means) + W / nugget, where `within` is W."""

        def of_part(part: slice) -> np.ndarray:
            return _matrices.cross(_matrices.dense(self._whitened_means(part)))

        return _threads.total(of_part, self.parts) + within / self.nugget

    def inverse_times_means(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """The share of G'G times the means of Z that comes from these places' conditionals.

        Returns the places that the conditionals use, and a row of p + 1 for each of those.
        """
        used, members = conditionals.renumbered(self.members[part])
        G = conditionals.as_matrix(self.w[part], members, len(used))
        return used, G.T @ _matrices.dense(self._whitened_means(part))

    @property
    def log_determinant(self) -> float:
        """The log-determinant of the covariance of all rows.

        That of the means is -2 sum log(w_last). The deviations add repeats log(nugget), and the
        change from rows to means and deviations adds sum log(H) - sum log(h).
        """
        places = self.rows.places
        of_means = -2 * np.log(self.w[:, -1]).sum()
        of_deviations = places.repeats * np.log(self.nugget)
        of_change = np.log(places.precisions).sum() - np.log(places.row_precisions).sum()
        return float(of_change + of_means + of_deviations)

    def scores(self, v: np.ndarray, membership: Membership) -> Scores:
        """The scores of the working rows. `membership` is that of the rows in `places.order`."""
        places = self.rows.places

        def of_part(part: slice) -> Scores:
            first_row = places.starts[part.start]
            rows = slice(first_row, first_row + places.counts[part].sum())
            z = self._working_rows(part, rows)
            return Scores.of(membership.take(rows), z[:, :-1], z @ v)

        return Scores.merge(_threads.stream(of_part, self.parts))

    def _working_rows(self, part: slice, rows: slice) -> Matrix:
        """A whitened row for each of the `rows`, which are those at the places in `part`.

            sqrt(h_i) (whitened mean / sqrt(H) + (z_i - mean) / sqrt(nugget))

        Their cross-products add up to `products`. As each row has its own, the rows of one place
        may be in different clusters.
        """
        places = self.rows.places
        whitened_means = self._whitened_means(part)
        counts = places.counts[part]
        if counts.max() == 1:  # then h = H, and there are no deviations
            return whitened_means
        place = np.repeat(np.arange(len(counts)), counts)
        shares = _matrices.scale_rows(whitened_means, 1 / np.sqrt(places.precisions[part]))
        deviations = self.rows.z[rows] - self.rows.means[part][place]
        unweighted = shares[place] + deviations / np.sqrt(self.nugget)
        return _matrices.scale_rows(unweighted, np.sqrt(places.row_precisions[rows]))

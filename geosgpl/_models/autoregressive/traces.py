"""tr(W^j): exactly for the first four powers, and from random probes for the rest."""

from __future__ import annotations

import math

import numpy as np

from ... import _threads
from ..._types import Sparse

# The rows of W^2 are built a piece at a time, to save memory. The number of pieces is limited,
# since each of SciPy's sparse products also takes time in proportion to n.
_ROWS_IN_A_PIECE = 1 << 14
_MOST_PIECES = 32

# The probes' sums are kept apart for this many runs of rows, to give many samples of their noise.
_REGIONS = 128
# The most probes that are multiplied by W together.
_MOST_IN_A_BATCH = 15


def first_traces(W: Sparse) -> np.ndarray:
    """tr(W), tr(W^2), tr(W^3) and tr(W^4), exactly.

    tr(AB) is the sum of the entries of A times those of B'. No row is its own neighbour, so
    tr(W) = 0.
    """
    n = W.shape[0]
    Wt = W.T.tocsr()

    def traces_over(rows: slice) -> np.ndarray:
        W_rows = W[rows]
        Wt_rows = Wt[rows]
        W2_rows = W_rows @ W
        second = W_rows.multiply(Wt_rows).data.sum()
        third = W2_rows.multiply(Wt_rows).data.sum()
        fourth = W2_rows.multiply(Wt_rows @ Wt).data.sum()
        return np.array([0.0, second, third, fourth])

    piece = max(_ROWS_IN_A_PIECE, math.ceil(n / _MOST_PIECES))
    return _threads.total(traces_over, _threads.slices(n, piece))


class ProbedTraces:
    """Estimates of tr(W^j) from random vectors z, which are called probes (Hutchinson 1990).

    Row i has a random sign in probe number i mod `n_probes`, and is zero in the other probes. So

        sum over the probes of z'W^j z = tr(W^j) + noise,

    where the noise comes from the entries of W^j between two rows of the same probe. The rows are
    in spatial order, so near rows seldom share a probe, and those entries are small.
    It is a sum over the probes, and not their mean, because each row is in exactly one of them.

    The first probe of each batch has a twin, on the same rows but with other signs. The difference
    between the two measures the noise.
    """

    def __init__(
        self, W: Sparse, exact_traces: np.ndarray, n_probes: int, rng: np.random.Generator
    ) -> None:
        """`n_probes` is rounded up, to fill an even number of equal batches."""
        n_batches = 2 * math.ceil(n_probes / (2 * _MOST_IN_A_BATCH))
        self.batch_size = math.ceil(n_probes / n_batches)
        self.n_probes = n_batches * self.batch_size
        self.W = W.astype(np.float32)
        self.exact_traces = exact_traces
        signs = rng.integers(0, 2, (2, W.shape[0]), dtype=np.int8) * 2 - 1

        def make_batch(number: int) -> _Batch:
            return _Batch(signs, number * self.batch_size, self.batch_size, self.n_probes)

        self.batches = _threads.each(make_batch, range(n_batches))
        # (batches, powers, regions, probes and then the twin): the parts of z'W^j z.
        self.sums = np.zeros((n_batches, 0, _REGIONS, self.batch_size + 1))

    @property
    def n_terms(self) -> int:
        """The highest power of W that has been reached."""
        return self.sums.shape[1]

    def extend(self, n_terms: int) -> None:
        """Carry on to this power of W."""
        n_more = n_terms - self.n_terms
        new_sums = _threads.each(lambda batch: batch.advance(self.W, n_more), self.batches)
        self.sums = np.concatenate([self.sums, np.array(new_sums)], axis=1)

    @property
    def traces(self) -> np.ndarray:
        """(n_terms,): the exact traces, and then the estimates of the later ones."""
        without_twins = self.sums[..., :-1]
        estimates = without_twins.sum(axis=(0, 2, 3))
        return np.append(self.exact_traces, estimates[len(self.exact_traces) :])

    @property
    def noise(self) -> np.ndarray:
        """(n_terms, batches * regions): N such that NN' estimates the covariance of `traces`.

        A probe less its twin has twice the variance of one probe, and stands for its whole batch.
        """
        first_probes = self.sums[..., 0]
        twins = self.sums[..., -1]
        noise = np.hstack(list(first_probes - twins)) * np.sqrt(self.batch_size / 2)
        noise[: len(self.exact_traces)] = 0
        return noise


class _Batch:
    """A few probes z and a twin of the first, as the columns of W^j z for the latest power j."""

    def __init__(self, signs: np.ndarray, first: int, size: int, n_probes: int) -> None:
        """`signs` is (2, n): a sign for each row in its probe, and another for a twin."""
        n = signs.shape[1]
        width = size + 1
        columns = np.arange(width)[:, None]
        probe_number = first + columns % size  # the last column repeats the first
        is_twin = columns // size

        # Each row of these arrays lists the entries of one column of z that are not zero. Some
        # lists would run past the last row of W, and are padded with a sign of zero.
        rows = probe_number + np.arange(0, n, n_probes, dtype=np.int64)
        exists = rows < n
        rows = np.minimum(rows, n - 1)
        flat_positions = rows * width + columns
        entry_signs = (signs[is_twin, rows] * exists).astype(np.float32)

        self.powered = np.zeros((n, width), np.float32)
        self.powered.ravel()[flat_positions[exists]] = entry_signs[exists]
        self.region_starts = np.arange(_REGIONS) * rows.shape[1] // _REGIONS
        # These are transposed so that `powered` is read in the order in which it is stored.
        self.flat_positions = flat_positions.T.copy()
        self.signs = entry_signs.T.copy()

    def advance(self, W: Sparse, n_powers: int) -> np.ndarray:
        """(n_powers, regions, columns): each region's part of z'W^j z, for the next powers j."""
        sums = np.empty((n_powers, _REGIONS, self.powered.shape[1]))
        for power in range(n_powers):
            self.powered = W @ self.powered
            products = self.powered.ravel().take(self.flat_positions) * self.signs
            sums[power] = np.add.reduceat(products, self.region_starts, dtype=float)
        return sums

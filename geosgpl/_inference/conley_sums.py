"""Two ways to compute Conley's sum, sum_ij K(d_ij / cutoff) psi_i psi_j'."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from .. import _threads
from .._space import sphere
from .._space.sites import Sites, chord_of

# The exact sum takes the sites in about this many parts, which bounds the pairs held at once.
_PARTS = 60
_SMALLEST_PART = 256

_SITES_IN_A_BLOCK = 192
_BLOCKS_AT_ONCE = 6  # that meet one block, so that their weights stay in the cache
_BLOCKS_IN_A_TASK = 16
_SAMPLE_FOR_AXIS = 64  # sites that show along which axis a block is longest
_CURVED_M = 300_000  # beyond this a chord is shorter than its arc by a ten-thousandth
_LEAST_BLUR = 1e-4  # of the cutoff, since single precision cannot place a sharper edge


def exactly(points: np.ndarray, psi: np.ndarray, cutoff: float, kernel: str) -> np.ndarray:
    """Pair by pair, for points in spatial order."""
    all_sites = sphere.tree(points)

    def of_part(part: slice) -> np.ndarray:
        some_sites = sphere.tree(points[part])
        pairs = some_sites.sparse_distance_matrix(
            all_sites, chord_of(cutoff), output_type="ndarray"
        )
        if kernel == "bartlett":
            d = sphere.metres(pairs["v"] / sphere.EARTH_RADIUS_M)
            weights = np.maximum(1 - d / cutoff, 0)
        else:
            weights = np.ones(len(pairs))
        K = sp.coo_matrix((weights, (pairs["i"], pairs["j"])), (some_sites.n, all_sites.n))
        return psi[part].T @ (K @ psi)

    size = max(_SMALLEST_PART, len(points) // _PARTS)
    return _threads.total(of_part, _threads.slices(len(points), size))


def by_blocks(sites: Sites, psi: np.ndarray, cutoff: float, kernel: str) -> np.ndarray:
    """Block by block, in single precision, for sites that each stand for a group of locations."""
    points, psi = _in_blocks(sites.points, psi)
    n_columns = psi.shape[2]
    chord = chord_of(cutoff)
    blur = max(sites.spread_m / chord, _LEAST_BLUR)
    centres = points.mean(axis=1)
    radii = np.linalg.norm(points - centres[:, None], axis=2).max(axis=1)

    def of_blocks(part: slice) -> np.ndarray:
        # Each block meets only itself and the later ones. The transpose supplies the earlier ones,
        # so a block's product with itself counts half.
        total = np.zeros((n_columns, n_columns))
        for block in range(part.start, part.stop):
            between_centres = np.linalg.norm(centres[block:] - centres[block], axis=1)
            gaps = between_centres - radii[block:] - radii[block]
            near = block + np.flatnonzero(gaps < chord * (1 + blur))
            here = (points[block] - centres[block]) / chord
            for others in np.array_split(near, math.ceil(len(near) / _BLOCKS_AT_ONCE)):
                there = (points[others].reshape(-1, 3) - centres[block]) / chord
                if kernel == "uniform":
                    K = _uniform_weights(here, there, blur)
                else:
                    K = _bartlett_weights(here, there, cutoff)
                shares = np.where(others == block, 0.5, 1).astype(np.float32)
                psi_there = psi[others] * shares[:, None, None]
                total += psi[block].T @ (K @ psi_there.reshape(-1, n_columns))
        return total + total.T

    return _threads.total(of_blocks, _threads.slices(len(points), _BLOCKS_IN_A_TASK))


def _in_blocks(points: np.ndarray, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both as (blocks, sites, columns). Compact blocks are filled up with sites of zero score."""
    blocks = [np.arange(len(points))]
    while len(blocks[-1]) > _SITES_IN_A_BLOCK:
        blocks = [half for block in blocks for half in _halves(points, block)]
    sizes = np.array([len(block) for block in blocks])
    rows = np.array([np.resize(block, sizes.max()) for block in blocks])
    real = np.arange(sizes.max()) < sizes[:, None]
    return points[rows], (psi[rows] * real[..., None]).astype(np.float32)


def _halves(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """These rows, split across their longest axis."""
    step = max(1, len(rows) // _SAMPLE_FOR_AXIS)
    axis = np.ptp(points[rows[::step]], axis=0).argmax()
    middle = len(rows) // 2
    order = np.argpartition(points[rows, axis], middle)
    return rows[order[:middle]], rows[order[middle:]]


def _distance_factors(here: np.ndarray, there: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and B for which A B' holds every squared distance, as -2 u'v + |u|^2 + |v|^2."""
    A = np.column_stack([-2 * here, np.square(here).sum(axis=1), np.ones(len(here))])
    B = np.column_stack([there, np.ones(len(there)), np.square(there).sum(axis=1)])
    return A, B.astype(np.float32)


def _bartlett_weights(here: np.ndarray, there: np.ndarray, cutoff: float) -> np.ndarray:
    """max(0, 1 - t), for points in units of the cutoff's chord. All the work is done in place."""
    A, B = _distance_factors(here, there)
    t = A.astype(np.float32) @ B.T
    np.abs(t, out=t)  # rounding can leave a square below zero
    np.sqrt(t, out=t)
    if cutoff > _CURVED_M:
        unit_chord = np.float32(chord_of(cutoff) / sphere.EARTH_RADIUS_M)
        t = sphere.metres(t * unit_chord) / np.float32(cutoff)
    np.minimum(t, 1, out=t)
    return np.subtract(1, t, out=t)


def _uniform_weights(here: np.ndarray, there: np.ndarray, blur: float) -> np.ndarray:
    """1/2 + (1 - t^2) / (2 blur), kept between 0 and 1.

    Two groups of locations at about the cutoff are partly within it, so the edge is a short ramp.
    """
    A, B = _distance_factors(here, there)
    A *= -1 / (2 * blur)
    A[:, 3] += 0.5 + 1 / (2 * blur)  # this column meets the ones of B
    weights = A.astype(np.float32) @ B.T
    return np.clip(weights, 0, 1, out=weights)

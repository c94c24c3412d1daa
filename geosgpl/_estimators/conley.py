"""Conley's (1999) covariance: V = sum_ij K(d_ij / cutoff) psi_i psi_j', over great-circle distances d.

K(t) is max(0, 1 - t) for Bartlett's kernel, and 1 up to t = 1 for the uniform one. There is no small-sample factor.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _threads
from .._errors import distance
from .._spatial import sphere
from .._spatial.sites import Sites, chord_of
from .covariance import LEAST_SUPPORT, Sandwich, Scores, effective
from .gram import compact, sum_by

_BLOCK = 192  # sites
_TOGETHER = 6  # blocks that meet one block at once, and so stay in the cache
_CURVED_M = 300_000  # beyond this a chord is shorter than its arc by a ten-thousandth
# The integral of K^2 over the plane, in squares of the cutoff.
_AREA = {"bartlett": np.pi / 6, "uniform": np.pi}


@dataclass(frozen=True, kw_only=True)
class Conley(Sandwich):
    cutoff: float
    kernel: str
    width_m: float  # to which distances were approximated, or zero
    neighbours: float
    mended: bool

    def facts(self) -> dict[str, Any]:
        own = {"cutoff": self.cutoff, "kernel": self.kernel, "approximated_m": self.width_m, "mended": self.mended}
        return {"clusters": None, "conley": own}

    def described(self) -> str:
        how = f"distances approximated to about {distance(self.width_m)}" if self.width_m else "exact distances"
        return f"Conley, {self.kernel.replace('b', 'B')} kernel, cutoff {distance(self.cutoff)}; {how}"

    def named(self) -> tuple[str, str]:
        return "Conley", distance(self.cutoff) + (", uniform" if self.kernel == "uniform" else "")


def _exactly(points: np.ndarray, psi: np.ndarray, cutoff: float, kernel: str) -> np.ndarray:
    """Pair by pair, for points in spatial order."""
    index = sphere.tree(points)

    def work(part: slice) -> np.ndarray:
        pairs = sphere.tree(points[part]).sparse_distance_matrix(index, chord_of(cutoff), output_type="ndarray")
        weight = np.ones(len(pairs))
        if kernel == "bartlett":
            weight = np.maximum(1 - sphere.metres(pairs["v"] / sphere.EARTH_RADIUS_M) / cutoff, 0)
        return psi[part].T @ (sp.coo_matrix((weight, (pairs["i"], pairs["j"])), (len(psi[part]), len(psi))) @ psi)

    return _threads.total(work, _threads.slices(len(points), max(256, len(points) // 60)))


def _blocked(points: np.ndarray, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both in compact blocks of one size, filled up with sites that have no influence."""
    blocks = [np.arange(len(points))]
    while len(blocks[-1]) > _BLOCK:
        halves = []
        for rows in blocks:
            some = points[rows[:: max(1, len(rows) // 64)]]
            order = np.argpartition(points[rows, np.ptp(some, axis=0).argmax()], len(rows) // 2)
            halves += [rows[order[: len(rows) // 2]], rows[order[len(rows) // 2 :]]]
        blocks = halves
    size = max(map(len, blocks))
    rows = np.array([np.resize(block, size) for block in blocks])
    real = np.arange(size) < np.array([len(block) for block in blocks])[:, None]
    return points[rows], (psi[rows] * real[..., None]).astype(np.float32)


def _by_blocks(sites: Sites, psi: np.ndarray, cutoff: float, kernel: str) -> np.ndarray:
    """Block by block, in single precision, where one product of matrices gives every squared chord."""
    (points, psi), chord = _blocked(sites.points, psi), chord_of(cutoff)
    centres, blur = points.mean(axis=1), max(sites.spread_m / chord, 1e-4)
    radii = np.linalg.norm(points - centres[:, None], axis=2).max(axis=1)

    def weights(own: np.ndarray, others: np.ndarray) -> np.ndarray:
        a = np.column_stack([-2 * own, np.square(own).sum(axis=1), np.ones(len(own))])
        b = np.column_stack([others, np.ones(len(others)), np.square(others).sum(axis=1)]).astype(np.float32)
        if kernel == "uniform":  # two groups at the edge are partly within it
            a *= -1 / (2 * blur)
            a[:, 3] += 0.5 + 1 / (2 * blur)
            found = a.astype(np.float32) @ b.T
            return np.clip(found, 0, 1, out=found)
        found = a.astype(np.float32) @ b.T
        np.sqrt(np.abs(found, out=found), out=found)
        if cutoff > _CURVED_M:
            found = sphere.metres(found * np.float32(chord / sphere.EARTH_RADIUS_M)) / np.float32(cutoff)
        return np.subtract(1, np.minimum(found, 1, out=found), out=found)

    def work(part: slice) -> np.ndarray:
        total = np.zeros((psi.shape[2],) * 2)
        for i in range(part.start, part.stop):
            apart = np.linalg.norm(centres[i:] - centres[i], axis=1) - radii[i:] - radii[i]
            near, own = i + np.flatnonzero(apart < chord * (1 + blur)), (points[i] - centres[i]) / chord
            for some in np.array_split(near, -(-len(near) // _TOGETHER)):
                theirs = psi[some] * np.where(some == i, 0.5, 1).astype(np.float32)[:, None, None]
                found = weights(own, (points[some].reshape(-1, 3) - centres[i]) / chord)
                total += psi[i].T @ (found @ theirs.reshape(-1, psi.shape[2]))
        return total + total.T

    return _threads.total(work, _threads.slices(len(points), 16))


def sandwich(scores: Scores, sites: Sites, cutoff: float, kernel: str, unit_m: float = 0.0) -> Conley:
    """`scores` are by site. `unit_m` is the width of any cells that stood for their rows before that."""
    size = np.maximum(np.linalg.norm(scores.influence, axis=0), 1e-300)
    basis, lengths, turn = np.linalg.svd(scores.influence / size, full_matrices=False)
    basis = np.ascontiguousarray(basis * (lengths > 1e-12))
    meat = _by_blocks(sites, basis, cutoff, kernel) if sites.width_m else _exactly(sites.points, basis, cutoff, kernel)
    # In this basis the sites alone give the identity, whatever the coding, so that is what a negative variance gets.
    values, vectors = np.linalg.eigh(meat)
    negative = values < 1e-9
    root = (np.sqrt(np.where(negative, 1.0, values)) * vectors).T * lengths @ turn * size
    by_district = sum_by(sites.district, sites.district.max() + 1, np.column_stack([scores.shares, scores.sizes]))
    support = effective(np.column_stack([scores.shares, scores.sizes]))
    districts = effective(by_district)
    counts = np.minimum(districts / _AREA[kernel], support)
    if districts[-1] >= LEAST_SUPPORT:  # residuals cancel within a term that one kernel covers, as within one cluster
        support = np.where(districts < 2, districts, support)
    return Conley(
        root=compact(root.T),
        df=np.maximum(counts[:-1] - 1, 1.0),
        support=support[:-1],
        effective=float(counts[-1]),
        cutoff=cutoff,
        kernel=kernel,
        width_m=max(sites.width_m, unit_m),
        neighbours=sites.neighbours,
        mended=bool(negative.sum() > (lengths <= 1e-12).sum()),
    )

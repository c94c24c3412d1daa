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
from .._matrices import sum_by
from .._space import sphere
from .._space.h3 import grid
from .._space.sites import Sites, chord_of
from .basis import Basis
from .clusters import FEW
from .covariance import Sandwich
from .degrees_of_freedom import effective_count
from .meat import Meat, ScoreBasis
from .scores import Scores

_BLOCK = 192  # sites
_TOGETHER = 6  # blocks that meet one block at once, and so stay in the cache
_CURVED_M = 300_000  # beyond this a chord is shorter than its arc by a ten-thousandth
# The integral of K^2 over the plane, in squares of the cutoff.
_AREA = {"bartlett": np.pi / 6, "uniform": np.pi}
_NEGATIVE = (
    1e-9  # an eigenvalue below this, where independent sites give 1, is negative or rounding
)
_KILOMETRE = 1000


@dataclass(frozen=True, kw_only=True)
class Conley(Sandwich):
    cutoff: float
    kernel: str
    width_m: float  # to which distances were approximated, or zero
    mended: bool

    def facts(self) -> dict[str, Any]:
        own = {
            "cutoff": self.cutoff,
            "kernel": self.kernel,
            "approximated_m": self.width_m,
            "mended": self.mended,
        }
        return {"clusters": None, "conley": own}

    def described(self) -> str:
        how = (
            f"distances approximated to about {distance(self.width_m)}"
            if self.width_m
            else "exact distances"
        )
        return (
            f"Conley, {self.kernel.replace('b', 'B')} kernel, cutoff {distance(self.cutoff)}; {how}"
        )

    def named(self) -> tuple[str, str]:
        return "Conley", distance(self.cutoff) + (", uniform" if self.kernel == "uniform" else "")


def _exactly(points: np.ndarray, psi: np.ndarray, cutoff: float, kernel: str) -> np.ndarray:
    """Pair by pair, for points in spatial order."""
    index = sphere.tree(points)

    def work(part: slice) -> np.ndarray:
        pairs = sphere.tree(points[part]).sparse_distance_matrix(
            index, chord_of(cutoff), output_type="ndarray"
        )
        weight = np.ones(len(pairs))
        if kernel == "bartlett":
            weight = np.maximum(1 - sphere.metres(pairs["v"] / sphere.EARTH_RADIUS_M) / cutoff, 0)
        return psi[part].T @ (
            sp.coo_matrix((weight, (pairs["i"], pairs["j"])), (len(psi[part]), len(psi))) @ psi
        )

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
        b = np.column_stack([others, np.ones(len(others)), np.square(others).sum(axis=1)]).astype(
            np.float32
        )
        if kernel == "uniform":  # two groups at the edge are partly within it
            a *= -1 / (2 * blur)
            a[:, 3] += 0.5 + 1 / (2 * blur)
            found = a.astype(np.float32) @ b.T
            return np.clip(found, 0, 1, out=found)
        found = a.astype(np.float32) @ b.T
        np.sqrt(np.abs(found, out=found), out=found)
        if cutoff > _CURVED_M:
            found = sphere.metres(found * np.float32(chord / sphere.EARTH_RADIUS_M)) / np.float32(
                cutoff
            )
        return np.subtract(1, np.minimum(found, 1, out=found), out=found)

    def work(part: slice) -> np.ndarray:
        total = np.zeros((psi.shape[2],) * 2)
        for i in range(part.start, part.stop):
            apart = np.linalg.norm(centres[i:] - centres[i], axis=1) - radii[i:] - radii[i]
            near, own = (
                i + np.flatnonzero(apart < chord * (1 + blur)),
                (points[i] - centres[i]) / chord,
            )
            for some in np.array_split(near, -(-len(near) // _TOGETHER)):
                theirs = psi[some] * np.where(some == i, 0.5, 1).astype(np.float32)[:, None, None]
                found = weights(own, (points[some].reshape(-1, 3) - centres[i]) / chord)
                total += psi[i].T @ (found @ theirs.reshape(-1, psi.shape[2]))
        return total + total.T

    return _threads.total(work, _threads.slices(len(points), 16))


def _warnings(found: Conley, neighbours: float, independent_parts: float) -> list[str]:
    if found.width_m > found.cutoff >= _KILOMETRE:
        return [
            f"The cells are {distance(found.width_m)} across, wider than the cutoff, so the errors allow for "
            "dependence inside a cell alone. Raise the cutoff or the resolution."
        ]
    if neighbours < 1 or found.cutoff < 1:
        return [
            f"The cutoff is in metres, and within {found.cutoff:,g} m most locations have no neighbour, so the errors "
            f"allow for little dependence. If it was meant as kilometres, pass cutoff={_KILOMETRE * found.cutoff:.0f}; "
            "a degree is about 111,000 m."
        ]
    if independent_parts < FEW:
        return [
            f"The cutoff is wide for this area: the errors rest on under {FEW} independent parts of it, and "
            "tend to be too small. Intervals allow for some of that. Lower the cutoff if the dependence is shorter."
        ]
    return []


def meat(scores: Scores, basis: Basis, cutoff: float, kernel: str) -> Meat:
    """The scores are by site, or else by H3 cell, and then each cell stands at its centre."""
    sums, sizes, sites = scores.sums, scores.sizes, scores.sites
    cell_width = 0.0
    if sites is None:
        sites = Sites.of(*grid.centres(scores.clusters), cutoff, kernel)
        sums = sum_by(sites.member, len(sites.points), sums)
        sizes = np.bincount(sites.member, sizes)
        cell_width = grid.width_m(scores.clusters[len(scores.clusters) // 2])

    score_basis = ScoreBasis.of(sums)
    if sites.width_m:
        products = _by_blocks(sites, score_basis.coordinates, cutoff, kernel)
    else:
        products = _exactly(sites.points, score_basis.coordinates, cutoff, kernel)
    values, vectors = np.linalg.eigh(products)
    negative = values < _NEGATIVE
    root = score_basis.root(np.where(negative, 1.0, values), vectors)

    # A district is a cutoff wide. It holds as many independent parts as kernels fit in it, but no more than its sites.
    districts = effective_count(np.bincount(sites.district, sizes))
    multiple = min(1 / _AREA[kernel], effective_count(sizes) / districts)
    found = Conley(
        cutoff=cutoff,
        kernel=kernel,
        width_m=max(sites.width_m, cell_width),
        mended=bool(negative.any()),
    )
    mended_note = (
        "Conley's sum gave some combination of the estimates a negative variance, which was replaced by that "
        "of independent locations. The Bartlett kernel, or a smaller cutoff, makes that rarer."
    )
    return Meat(
        root=root,
        sandwich=found,
        information=scores.information,
        local=basis.split_by_support(scores.information)[0],
        multiple=multiple,
        warnings=_warnings(found, sites.neighbours, multiple * districts),
        notes=[mended_note] if found.mended else [],
    )

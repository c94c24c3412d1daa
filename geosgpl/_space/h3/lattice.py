"""H3's cells by array arithmetic.

On each face of the icosahedron, seen from the Earth's centre, the cells of a resolution are a regular hexagonal
lattice. Its points are a + b w with w = exp(i pi / 3), and the face's corners are at 2, 2 w^2 and 2 w^4 at resolution
0. Each finer resolution multiplies these by 3 - w and by 2 + w in turn. So four steps multiply them by 49, and a cell's
place within its ancestor four steps up depends only on a and b modulo 49; and six steps up, modulo 343.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

UNSURE = -1
_W = np.exp(1j * np.pi / 3)
_STEPS = (2 + _W, 3 - _W)  # into an even resolution, and into an odd one
_DIGITS = np.array([4, 6, 2, 3, 1, 5])  # of a cell's six outer children, anticlockwise
_MARGIN = 1e-5  # of a cell; rounding moves a point by under 1e-6 of the finest
_FACE_MARGIN = 1e-9
_CENTRE_MARGIN = 1e-3  # H3 takes an arc cosine, which loses its digits at a face's centre
# A key counts along b, and in these strides along a and over faces. Their low bits spread near keys over a table.
_STRIDES = np.array([2**21 + 1021, 1.0])
_FACE_STRIDE = 2**42 + 52_429


def faces(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """(20, 3, 3), from the twelve corners: for each face, from a direction to weights on its corners."""
    corners = _directions(lon, lat)
    corners /= np.linalg.norm(corners, axis=0)
    found = []
    for three in itertools.combinations(range(12), 3):
        matrix = corners[:, three]
        if (matrix.T @ matrix).min() > 0.4:  # each two are neighbours
            found.append(np.linalg.inv(matrix if np.linalg.det(matrix) > 0 else matrix[:, ::-1]))
    return np.array(found)


def _directions(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """(3, n), of any length. Two tangents cost less than two sines and two cosines."""
    out, half = np.empty((3, len(lon))), np.tan(lon * (np.pi / 360))
    square = half * half
    np.subtract(1, square, out=out[0])
    np.add(half, half, out=out[1])
    square += 1
    np.multiply(square, np.tan(lat * (np.pi / 180)), out=out[2])
    return out


def _strips(z: np.ndarray) -> np.ndarray:
    """Three coordinates whose whole values are the lines that cut each hexagon into six triangles."""
    return 2 * (z * np.array([[1], [_W**-2], [_W**2]])).real


def _cells(triangles: np.ndarray) -> np.ndarray:
    """(2, n): a and b of the hexagon that holds each triangle, from the floors of `_strips`."""
    return np.rint(np.array([[1, -1, 0], [0, 1, -1]]) / 3 @ triangles)


@dataclass(frozen=True, kw_only=True)
class Lattice:
    """The cells of one resolution, each as an ancestor and a place within it."""

    depth: int  # resolutions from the ancestor down
    corners: np.ndarray  # (3, 3): the `_strips` of a face's corners
    shifts: np.ndarray  # by place: from the key of the square of places to that of the ancestor
    digits: (
        np.ndarray
    )  # by place, and by each of the six turns that the ancestor may have: the id's last digits

    def _on_face(self, weights: np.ndarray, face: int) -> tuple[np.ndarray, np.ndarray]:
        strips = self.corners @ weights
        triangles = np.floor(strips)
        strips -= triangles
        cells, period = _cells(triangles), 7 ** (self.depth // 2)
        squares = np.floor((cells + 0.5) * (1 / period))
        cells -= period * squares
        places = (period * cells[0] + cells[1]).astype(np.intp)
        keys = (_STRIDES @ squares).astype(np.int64)
        keys += self.shifts.take(places)
        keys += (face + 1) * _FACE_STRIDE
        keys[(strips.min(axis=0) < _MARGIN) | (strips.max(axis=0) > 1 - _MARGIN)] = UNSURE
        return keys, places

    def locate(
        self, lon: np.ndarray, lat: np.ndarray, faces: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A key for each point's ancestor, or UNSURE where H3's own rounding might differ; and its place."""
        keys, places = np.full(len(lon), UNSURE), np.zeros(len(lon), np.intp)
        left, rows = _directions(lon, lat), np.arange(len(lon))
        for _ in faces:  # each turn takes all the points on the face of one that is left
            face = int((faces @ left[:, len(rows) // 2]).min(axis=1).argmax())
            weights = faces[face] @ left
            total, least = weights.sum(axis=0), weights.min(axis=0)
            sure = (least > _FACE_MARGIN * total) & (least < (1 / 3 - _CENTRE_MARGIN) * total)
            if sure.all() and len(rows) == len(lon):
                return self._on_face(weights / total, face)
            # Positions, since a mask that changes at random is slow to index by.
            here, elsewhere = (
                np.flatnonzero(sure),
                np.flatnonzero(least < -_FACE_MARGIN * np.abs(total)),
            )
            found = rows.take(here)
            keys[found], places[found] = self._on_face(
                weights.take(here, axis=1) / total.take(here), face
            )
            if not len(elsewhere):
                break
            left, rows = left.take(elsewhere, axis=1), rows.take(elsewhere)
        return keys, places


@cache
def of(resolution: int, depth: int) -> Lattice:
    """`depth` must be even."""
    period = 7 ** (depth // 2)
    a, b = np.divmod(np.arange(period**2), period)
    cells, digits = np.array([a, b], float), np.zeros((period**2, 6), np.uint64)
    for up in range(depth):
        step, z = _STEPS[(resolution - up) % 2], cells[0] + _W * cells[1]
        cells = _cells(
            np.floor(_strips(z / step + 0.01 + 0.02j))
        )  # nudged off the lines through a centre
        offset = z - step * (cells[0] + _W * cells[1])
        turn = np.rint(np.angle(offset) * 3 / np.pi).astype(int)
        own = np.where(
            np.abs(offset[:, None]) > 0.5, _DIGITS[(turn[:, None] + np.arange(6)) % 6], 0
        )
        digits |= (own << 3 * up).astype(np.uint64)
    scale = 7 ** (resolution // 2) * (_STEPS[1] if resolution % 2 else 1)
    corners = np.rint(_strips(2 * scale * _W ** np.array([0, 2, 4])))
    return Lattice(
        depth=depth, corners=corners, shifts=(_STRIDES @ cells).astype(np.int64), digits=digits
    )

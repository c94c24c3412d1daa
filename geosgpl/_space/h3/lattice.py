"""H3's cells by array arithmetic.

On each face of the icosahedron, seen from the Earth's centre, the cells of a resolution are a
regular hexagonal lattice. Its points are a + b w with w = exp(i pi / 3), and the face's corners are
at 2, 2 w^2 and 2 w^4 at resolution 0. Each finer resolution multiplies these by 3 - w and by 2 + w
in turn. So four steps multiply them by 49, and a cell's place within its ancestor four steps up
depends only on a and b modulo 49; and six steps up, modulo 343.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._data.geometries import to_unit_sphere

UNSURE = -1
_W = np.exp(1j * np.pi / 3)
_STEPS = (2 + _W, 3 - _W)  # into an even resolution, and into an odd one
_DIGITS = np.array([4, 6, 2, 3, 1, 5])  # of a cell's six outer children, anticlockwise
_MARGIN = 1e-5  # of a cell; rounding moves a point by under 1e-6 of the finest
_FACE_MARGIN = 1e-9
# The cosine between neighbouring corners of an icosahedron is 0.447, and between others negative.
_NEIGHBOURS_COSINE = 0.4
_CENTRE_MARGIN = 1e-3  # H3 takes an arc cosine, which loses its digits at a face's centre
# A key counts along b, and in these strides along a and over faces. Their low bits spread near keys
# over a table.
_STRIDES = np.array([2**21 + 1021, 1.0])
_FACE_STRIDE = 2**42 + 52_429


def faces(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The icosahedron's faces, of shape (20, 3, 3), from its twelve corners.

    Each face's matrix takes a direction to its weights on the face's three corners.
    """
    corners = _directions(lon, lat)
    inverses = []
    for three in itertools.combinations(range(12), 3):
        matrix = corners[:, three]
        if (matrix.T @ matrix).min() > _NEIGHBOURS_COSINE:
            anticlockwise = matrix if np.linalg.det(matrix) > 0 else matrix[:, ::-1]
            inverses.append(np.linalg.inv(anticlockwise))
    return np.array(inverses)


def _directions(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The unit vectors as a (3, n) array, stored by row."""
    return to_unit_sphere(lon, lat, out=np.empty((3, len(lon))).T).T


def _strips(z: np.ndarray) -> np.ndarray:
    """Three coordinates whose whole values are the lines that cut the hexagons into triangles."""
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
    # The id's last digits, by place and by each of the six turns that the ancestor may have.
    digits: np.ndarray

    def _on_face(self, weights: np.ndarray, face: int) -> tuple[np.ndarray, np.ndarray]:
        """The keys and places of points on one face, from their (3, n) weights on its corners."""
        strips = self.corners @ weights
        triangles = np.floor(strips)
        strips -= triangles
        cells = _cells(triangles)
        period = 7 ** (self.depth // 2)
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
        """A key for each point's ancestor, and the point's place within that ancestor.

        The key is UNSURE where H3's own rounding might give another cell.
        """
        keys = np.full(len(lon), UNSURE, np.int64)  # NumPy 1 on Windows would choose 32 bits
        places = np.zeros(len(lon), np.intp)
        left = _directions(lon, lat)
        rows = np.arange(len(lon))
        for _ in faces:  # each turn takes all the points on the face of one that is left
            face = int((faces @ left[:, len(rows) // 2]).min(axis=1).argmax())
            weights = faces[face] @ left
            total = weights.sum(axis=0)
            least = weights.min(axis=0)
            sure = (least > _FACE_MARGIN * total) & (least < (1 / 3 - _CENTRE_MARGIN) * total)
            if sure.all() and len(rows) == len(lon):
                return self._on_face(weights / total, face)
            # Positions, since a mask that changes at random is slow to index by.
            here = np.flatnonzero(sure)
            elsewhere = np.flatnonzero(least < -_FACE_MARGIN * np.abs(total))
            on_face = rows.take(here)
            weights = weights.take(here, axis=1) / total.take(here)
            keys[on_face], places[on_face] = self._on_face(weights, face)
            if not len(elsewhere):
                break
            left = left.take(elsewhere, axis=1)
            rows = rows.take(elsewhere)
        return keys, places


@cache
def of(resolution: int, depth: int) -> Lattice:
    """The lattice of a resolution, with ancestors an even `depth` of resolutions above it."""
    period = 7 ** (depth // 2)
    a, b = np.divmod(np.arange(period**2), period)
    cells = np.array([a, b], float)
    digits = np.zeros((period**2, 6), np.uint64)
    for up in range(depth):
        step = _STEPS[(resolution - up) % 2]
        z = cells[0] + _W * cells[1]
        nudged = z / step + 0.01 + 0.02j  # off the lines through a centre
        cells = _cells(np.floor(_strips(nudged)))
        offset = z - step * (cells[0] + _W * cells[1])  # from the parent's centre
        turn = np.rint(np.angle(offset) * 3 / np.pi).astype(int)
        outer_digit = _DIGITS[(turn[:, None] + np.arange(6)) % 6]
        digit = np.where(np.abs(offset[:, None]) > 0.5, outer_digit, 0)
        digits |= (digit << 3 * up).astype(np.uint64)
    scale = 7 ** (resolution // 2) * (_STEPS[1] if resolution % 2 else 1)
    corners = np.rint(_strips(2 * scale * _W ** np.array([0, 2, 4])))
    return Lattice(
        depth=depth, corners=corners, shifts=(_STRIDES @ cells).astype(np.int64), digits=digits
    )

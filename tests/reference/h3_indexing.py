"""Points in the places where H3 is hardest to get right, and their cells by two libraries."""

import itertools

import h3.api.basic_int as h3
import numpy as np
from h3ronpy.vector import coordinates_to_cells

from geosgpl._space.h3 import grid


def by_h3(lon, lat, resolution):
    return np.fromiter(
        map(h3.latlng_to_cell, lat.tolist(), lon.tolist(), itertools.repeat(resolution)), np.uint64
    )


def differences(lon, lat, resolution):
    """How many ids are not h3ronpy's; not h3's; and not h3's even a micrometre away."""
    ours = grid.index(lon, lat, resolution)
    odd = np.flatnonzero(ours != by_h3(lon, lat, resolution))
    x, y, step = lon[odd], lat[odd], 1e-11
    around = [
        (x + step * dx / np.cos(np.radians(y)), y + step * dy)
        for dx in (-1, 0, 1)
        for dy in (-1, 0, 1)
    ]
    explained = np.any([by_h3(*nudged, resolution) == ours[odd] for nudged in around], axis=0)
    theirs = np.asarray(coordinates_to_cells(lat, lon, resolution))
    return np.array([np.count_nonzero(ours != theirs), len(odd), np.count_nonzero(~explained)])


def vectors(degrees):
    lat, lon = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def hard_points(resolution, count):
    """Longitudes and latitudes by kind of place.

    They come in crowds, since lone points are left to the library.
    """
    rng, cell = np.random.default_rng(resolution), 0.2 / 7 ** (resolution / 2)
    corners = vectors([h3.cell_to_latlng(pentagon) for pentagon in h3.get_pentagons(0)])
    edges = [(a, b) for a, b in itertools.combinations(corners, 2) if a @ b > 0.4]
    faces = [
        a + b + c
        for a, b, c in itertools.combinations(corners, 3)
        if min(a @ b, b @ c, a @ c) > 0.4
    ]
    turns = rng.uniform(-1.5, 1.5, 8)
    anywhere = vectors(rng.uniform([-90, -180], [90, 180], (40, 2)))
    cells = by_h3(*degrees(anywhere), resolution).tolist()
    outlines = [vectors(h3.cell_to_boundary(one)) for one in cells]

    def around(centres, spreads):
        centres = np.array(centres) / np.linalg.norm(centres, axis=1, keepdims=True)
        return degrees(
            centres[rng.integers(len(centres), size=count)] + spreads * rng.normal(size=(count, 3))
        )

    def between(a, b):
        return a + rng.random() * (b - a)

    wide, close = (
        cell * 10 ** rng.uniform(-1, 1.3, (count, 1)),
        cell * 10 ** rng.uniform(-9, 0, (count, 1)),
    )
    found = {
        "anywhere": around(anywhere, wide),
        "pentagons": around(corners, 4 * wide),
        "the faces' edges": around(
            [between(*edge) for edge in edges], np.where(rng.random((count, 1)) < 0.5, wide, close)
        ),
        "the faces' centres": around(faces, np.where(rng.random((count, 1)) < 0.5, wide, close)),
        "the cells' corners and edges": around(
            [p for o in outlines for p in (o[0], between(o[1], o[2]))], close
        ),
        "poles and the antimeridian": around(
            [[0, 0, 1], [0, 0, -1], *([-1, 0, z] for z in np.tan(turns))], wide
        ),
    }
    lon, lat = found["poles and the antimeridian"]
    lon[:40], lat[40:80] = np.copysign(180, lon[:40]), np.copysign(90, lat[40:80])
    return found


def degrees(points):
    x, y, z = points.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

"""On Windows, NumPy 1 makes integer arrays of 32 bits unless it is told otherwise."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from geosgpl._space.h3 import grid, lattice


class NumPyOnWindows:
    """NumPy, with that default in the functions that make arrays."""

    def __getattr__(self, name):
        return getattr(np, name)

    def arange(self, *args, dtype=np.int32):
        return np.arange(*args, dtype=dtype)

    def full(self, shape, value, dtype=None):
        if dtype is None and isinstance(value, int):
            dtype = np.int32
        return np.full(shape, value, dtype)


@pytest.fixture(autouse=True)
def on_windows(monkeypatch):
    for module in (grid, lattice):
        monkeypatch.setattr(module, "np", NumPyOnWindows())


def test_a_points_key_keeps_its_face():
    lon = np.array([-122.3, 19.5, 151.2])
    lat = np.array([47.6, 51.8, -33.9])
    plan = lattice.of(9, 4)
    faces = grid._icosahedron()
    together, _ = plan.locate(lon, lat, faces)
    alone = [plan.locate(lon[[i]], lat[[i]], faces)[0][0] for i in range(3)]
    assert_array_equal(together, alone)


def test_cells_times_periods_may_exceed_32_bits():
    cells = np.sort(grid.index(np.arange(4.0), np.zeros(4), 9))
    periods = np.array([0, 1, 2, 2**30], np.int32)
    groups = grid.group_by_period(cells, periods)
    assert_array_equal(groups.cells, cells)
    assert_array_equal(groups.periods, periods)

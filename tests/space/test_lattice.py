"""Every id must equal h3's, or a seeded fit would change.

tests/benchmarks/indexing.py runs far more points.
"""

import numpy as np
import pytest
from reference import h3_indexing

from geosgpl._space.h3 import grid


@pytest.mark.parametrize("resolution", range(16))
def test_every_id_is_h3s(resolution, monkeypatch):
    asked = []
    library = grid._by_library

    def counted(lon, *rest):
        asked.append(len(lon))
        return library(lon, *rest)

    monkeypatch.setattr(grid, "_by_library", counted)
    for name, (lon, lat) in h3_indexing.hard_points(resolution, 24_000).items():
        asked.clear()
        from_h3ronpy, from_h3, beyond_rounding = h3_indexing.differences(lon, lat, resolution)
        assert from_h3ronpy == 0, name
        assert beyond_rounding == 0, name
        if name == "anywhere":  # or this would only compare one library with another
            assert sum(asked) < len(lon) / 2
            assert from_h3 == 0


def test_more_points_than_a_block_on_any_number_of_threads():
    pentagon = [[10.5], [64.7]]
    lon, lat = np.random.default_rng(0).normal(pentagon, 0.3, (2, 2_200_000))
    assert np.array_equal(grid.index(lon, lat, 9), grid._by_library(lon, lat, 9))

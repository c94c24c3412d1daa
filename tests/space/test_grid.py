from collections import Counter

import h3
import numpy as np
import pytest
from helpers import at, cells_of
from scipy import stats

import geosgpl
from geosgpl._models.pairwise import matching, sampling
from geosgpl._space import sphere, weights
from geosgpl._space.h3 import grid, resolution


@pytest.mark.parametrize("level", [0, 1, 7, 9, 15])
def test_cells_parents_and_groups_agree_with_h3(level):
    rng = np.random.default_rng(level)
    lon = np.append(rng.uniform(-180, 180, 9000), [180, -180, 0, 0])
    lat = np.append(rng.uniform(-90, 90, 9000), [0, 0, 90, -90])
    cells = grid.index(lon, lat, level)
    expected = [h3.latlng_to_cell(y, x, level) for x, y in zip(lon, lat)]
    assert grid.strings(cells) == expected
    assert grid.strings(grid.parents(cells, level // 2)) == [
        h3.cell_to_parent(c, level // 2) for c in expected
    ]
    groups = grid.group(cells)
    assert dict(zip(grid.strings(groups.cells), groups.counts)) == Counter(expected)
    assert np.array_equal(groups.order, np.argsort(cells, kind="stable"))


@pytest.mark.parametrize("k", [0, 1, 3])
def test_disks_round_a_pentagon(k):
    names = h3.grid_disk(h3.get_pentagons(5)[3], 3)
    disks = grid.disks(np.array([h3.str_to_int(c) for c in names], np.uint64), k)
    assert [set(grid.strings(d)) for d in disks] == [set(h3.grid_disk(c, k)) for c in names]


def algorithm_1(members, min_points, k_ring, target, rng):
    """As printed in the paper, one cell at a time."""
    available = [cell for cell, rows in members.items() if len(rows) >= min_points]
    selected = []
    while len(selected) < target and available:
        selected.append(available[rng.integers(len(available))])
        near = set(h3.grid_disk(selected[-1], k_ring))
        available = [cell for cell in available if cell not in near]
    return selected


@pytest.mark.parametrize(
    ("min_points", "k_ring", "target"), [(2, 1, 1000), (2, 1, 4), (3, 2, 3), (2, 0, 20), (2, 1, 9)]
)
def test_selection_frequencies_match_the_literal_algorithm(min_points, k_ring, target):
    rng = np.random.default_rng(0)
    runs = 4000
    gdf = at(*rng.uniform(0, 0.14, (2, 220)))
    members = gdf.groupby(cells_of(gdf, 7)).indices
    literal = [algorithm_1(members, min_points, k_ring, target, rng) for _ in range(runs)]
    groups = grid.group(grid.index(gdf.geometry.x.to_numpy(), gdf.geometry.y.to_numpy(), 7))
    candidates = groups.where(groups.counts >= min_points)
    draws = sampling.draw(candidates, k_ring, target, runs, 0)
    ours = Counter(grid.strings(candidates.cells[draws.cell]))
    theirs = Counter(c for run in literal for c in run)
    assert ours.keys() == theirs.keys()
    a, b = (np.array([counts[c] for c in ours]) / runs for counts in (ours, theirs))
    z = (a - b) / np.sqrt((a * (1 - a) + b * (1 - b)) / runs + 1e-12)
    assert np.abs(z).max() < stats.norm.isf(0.0005 / len(z))
    sizes = np.array([len(run) for run in literal])
    assert abs(draws.sizes.mean() - sizes.mean()) <= 4 * sizes.std() * np.sqrt(2 / runs)


def test_every_pair_of_a_cell_is_equally_likely():
    candidates = grid.group(grid.index(np.zeros(5), np.zeros(5), 7))
    draws = sampling.draw(candidates, 1, 1, 8000, 0)
    counts = Counter(zip(draws.a, draws.b))
    assert len(counts) == 20
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize(("k_ring", "n_pairs", "runs"), [(1, None, 3), (3, 40, 2), (1, 200, 3)])
def test_pairs_are_isolated_and_in_their_cell(king, k_ring, n_pairs, runs):
    result = king.sgpl.fit(
        "price ~ sqft_living", resolution=9, k_ring=k_ring, n_pairs=n_pairs, runs=runs, min_points=3
    )
    cell = cells_of(king, 9)
    candidates = {c for c, count in Counter(cell).items() if count >= 3}
    for _, run in result.pairs(None).groupby("run"):
        chosen = set(run.cell)
        assert len(chosen) == len(run) == (n_pairs or len(run))
        assert chosen <= candidates
        assert (cell[run.index_a] == run.cell).all()
        assert (cell[run.index_b] == run.cell).all()
        assert (run.index_a != run.index_b).all()
        assert all(chosen & set(h3.grid_disk(c, k_ring)) == {c} for c in chosen)
        if n_pairs is None:
            assert candidates <= {near for c in chosen for near in h3.grid_disk(c, k_ring)}


def test_automatic_resolution_gives_the_papers(king):
    assert king.sgpl.fit("price ~ sqft_living").resolution == 9
    assert [
        geosgpl.simulate(n).sgpl.fit("y ~ x", runs=1).resolution for n in (5000, 10_000, 25_000)
    ] == [7, 7, 7]


@pytest.mark.parametrize(
    ("pattern", "repeats"), [("uniform", 1), ("clustered", 1), ("uniform", 30)]
)
def test_windows_choose_what_a_full_count_would(pattern, repeats):
    lon, lat = (
        geosgpl.simulate(120_000 // repeats, lam=0, pattern=pattern).get_coordinates().to_numpy().T
    )
    share = {r: np.unique(grid.index(lon, lat, r), return_counts=True)[1] for r in range(5, 12)}
    expected = max(r for r, counts in share.items() if counts[counts > 1].sum() >= 0.7 * len(lon))
    assert resolution.automatic(np.tile(lon, repeats), np.tile(lat, repeats)) == expected


@pytest.mark.parametrize("radius", [None, 3000])
def test_kdtree_pairs_closest_first(radius):
    lon, lat = np.random.default_rng(0).random((2, 301))
    links = sorted(
        (h3.great_circle_distance((lat[i], lon[i]), (lat[j], lon[j]), "m"), i, j)
        for j in range(301)
        for i in range(j)
    )
    taken = set()
    expected = set()
    for metres, i, j in links:
        if not taken & {i, j} and metres <= (radius or np.inf):
            taken |= {i, j}
            expected.add((i, j))
    assert set(zip(*matching.closest_pairs(lon, lat, radius))) == expected


def test_kdtree_pairs_everyone_on_a_chain_of_widening_gaps():
    lon = np.cumsum(np.linspace(1e-3, 1.1e-3, 4000))
    a, b = matching.closest_pairs(lon, np.zeros(4000), None)
    assert len({*a, *b}) == 4000
    assert np.median(b - a) == 1


@pytest.mark.parametrize("pile", [15, 3000])
def test_coincident_points_are_never_their_own_neighbours(pile):
    lon, lat = np.random.default_rng(0).random((2, 5000))
    lon[:pile] = 0.5
    lat[:pile] = 0.5
    w = weights.nearest(lon, lat, 5)
    assert not w.matrix.diagonal().any()
    a, b = (w.order[side] for side in w.matrix.nonzero())
    assert np.allclose(w.matrix.sum(axis=1), 1)
    assert np.bincount(a).max() <= 105
    assert sphere.distances(lon, lat, a[a < pile], b[a < pile]).max() == 0

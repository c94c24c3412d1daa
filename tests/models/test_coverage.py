"""A quick version of the study's check that 95% intervals cover the truth 95% of the time."""

import numpy as np
import pytest
from helpers import fit, sphere_knn, warnings_of
from numpy.testing import assert_allclose
from reference import scenarios

import geosgpl

SETS = 200
# The bounds on a share are three binomial standard deviations either side of 95%.
MARGIN = 3 * np.sqrt(0.95 * 0.05 / SETS)
LOW = 0.95 - MARGIN
HIGH = 0.95 + MARGIN


def covers(result, term="x", truth=1.5):
    low, high = result.conf_int().loc[term]
    return low <= truth <= high


@pytest.mark.slow
def test_intervals_cover_where_the_spread_over_runs_does_not():
    results = [fit(geosgpl.simulate(2000, lam=0.5, seed=seed), runs=30) for seed in range(SETS)]
    assert LOW <= np.mean([covers(result) for result in results]) <= HIGH
    assert LOW <= np.mean([covers(result, "Intercept", 1.0) for result in results]) <= HIGH

    slopes = np.array([result.params["x"] for result in results])
    from_runs_alone = np.array([result.runs["x"].sem() for result in results])
    assert np.mean(np.abs(slopes - 1.5) < 1.96 * from_runs_alone) < 0.7

    mean_standard_error = np.mean([result.bse["x"] for result in results])
    assert mean_standard_error == pytest.approx(slopes.std(), rel=3 / np.sqrt(2 * SETS))


@pytest.mark.slow
def test_the_size_of_the_test_of_no_correlation():
    accepted = []
    for seed in range(SETS):
        result = fit(geosgpl.simulate(2000, lam=0, seed=seed))
        table = result.tidy(spatial=True).set_index("term")
        accepted.append(table.p_value["pair_corr"] > 0.05)
    assert LOW <= np.mean(accepted) <= HIGH


@pytest.mark.parametrize("how", ["blocks", "ols"])
@pytest.mark.slow
def test_smooth_fields_are_covered(how):
    covered = []
    for seed in range(SETS):
        gdf = scenarios.hard("smooth fields, 5%", seed, 2000)
        covered.append(covers(fit(gdf, method=how)))
    assert LOW <= np.mean(covered) <= HIGH


def cluster_resolution(result):
    return result.to_dict()["clusters"]["resolution"]


def test_far_reaching_dependence_coarsens_the_clusters_and_warns():
    gdf = scenarios.hard("smooth fields, 15%", 0, 5000)
    result, messages = warnings_of(lambda: fit(gdf))
    assert messages
    assert result.to_dict()["details"]["nearby_corr"] > 0.5

    with_local_dependence = fit(geosgpl.simulate(5000))
    assert cluster_resolution(result) < cluster_resolution(with_local_dependence)

    with pytest.warns(geosgpl.SGPLWarning, match="reaches across"):
        with_small_clusters = fit(gdf, cluster_resolution=6)
    assert result.bse["x"] > with_small_clusters.bse["x"]


@pytest.mark.parametrize("pattern", ["uniform", "clustered"])
def test_simulate_solves_the_model(pattern):
    """Undoing the spatial filter must give the noise that the same seed gives with lambda = 0."""
    options = {"pattern": pattern, "beta": (2, -1), "sigma2": 4}
    gdf = geosgpl.simulate(3000, lam=0.97, **options)
    independent = geosgpl.simulate(3000, lam=0, **options)
    u = (gdf.y - 2 + gdf.x).to_numpy()
    e = (independent.y - 2 + independent.x).to_numpy()
    W = sphere_knn(gdf, 4).sparse
    assert_allclose(u - 0.97 * (W @ u), e, atol=1e-6)
    assert e.var() == pytest.approx(4, rel=0.1)

    assert gdf.total_bounds.min() > 0
    assert gdf.total_bounds.max() < 1
    squares_with_points = len(gdf.get_coordinates().round(1).drop_duplicates())  # of 121
    leaves_gaps = squares_with_points < 90
    assert leaves_gaps == (pattern == "clustered")

"""A quick version of the study's coverage check. The bounds are three binomial standard deviations round 95%."""

import numpy as np
import pytest
from helpers import fit, sphere_knn, warnings_of
from numpy.testing import assert_allclose
from reference import scenarios

import geosgpl

SETS = 200
LOW, HIGH = (0.95 + side * 3 * np.sqrt(0.95 * 0.05 / SETS) for side in (-1, 1))


def covers(result, term="x", truth=1.5):
    low, high = result.conf_int().loc[term]
    return low <= truth <= high


@pytest.mark.slow
def test_intervals_cover_where_the_spread_over_runs_does_not():
    results = [fit(geosgpl.simulate(2000, lam=0.5, seed=seed), runs=30) for seed in range(SETS)]
    assert LOW <= np.mean([covers(r) for r in results]) <= HIGH
    assert LOW <= np.mean([covers(r, "Intercept", 1.0) for r in results]) <= HIGH
    naive = [abs(r.params["x"] - 1.5) < 1.96 * r.runs["x"].sem() for r in results]
    assert np.mean(naive) < 0.7
    spread = np.std([r.params["x"] for r in results])
    assert np.mean([r.bse["x"] for r in results]) == pytest.approx(
        spread, rel=3 / np.sqrt(2 * SETS)
    )


@pytest.mark.slow
def test_the_size_of_the_test_of_no_correlation():
    tables = [
        fit(geosgpl.simulate(2000, lam=0, seed=seed)).tidy(spatial=True) for seed in range(SETS)
    ]
    assert LOW <= np.mean([table.p_value.iloc[-1] > 0.05 for table in tables]) <= HIGH


@pytest.mark.parametrize("how", ["blocks", "ols"])
@pytest.mark.slow
def test_smooth_fields_are_covered(how):
    fits = [
        fit(scenarios.hard("smooth fields, 5%", seed, 2000), method=how) for seed in range(SETS)
    ]
    assert LOW <= np.mean([covers(result) for result in fits]) <= HIGH


def test_far_reaching_dependence_coarsens_the_clusters_and_warns():
    gdf = scenarios.hard("smooth fields, 15%", 0, 5000)
    result, said = warnings_of(lambda: fit(gdf))
    assert said
    assert (
        result.to_dict()["clusters"]["resolution"]
        < fit(geosgpl.simulate(5000)).to_dict()["clusters"]["resolution"]
    )
    with pytest.warns(geosgpl.SGPLWarning, match="reaches across"):
        fixed = fit(gdf, cluster_resolution=6)
    assert result.bse["x"] > fixed.bse["x"]
    assert result.to_dict()["details"]["nearby_corr"] > 0.5


@pytest.mark.parametrize("pattern", ["uniform", "clustered"])
def test_simulate_solves_the_model(pattern):
    """Undoing the spatial filter must give back the errors that the same seed gives with lambda = 0."""
    gdf, plain = (
        geosgpl.simulate(3000, lam=lam, pattern=pattern, beta=(2, -1), sigma2=4)
        for lam in (0.97, 0)
    )
    u, e = ((g.y - 2 + g.x).to_numpy() for g in (gdf, plain))
    assert_allclose(u - 0.97 * (sphere_knn(gdf, 4).sparse @ u), e, atol=1e-6)
    assert e.var() == pytest.approx(4, rel=0.1)
    assert gdf.total_bounds.min() > 0
    assert gdf.total_bounds.max() < 1
    assert (len(gdf.get_coordinates().round(1).drop_duplicates()) < 90) == (pattern == "clustered")

"""Kriging's numerical modules, against dense matrices and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import spatial, stats

import geosgpl
from geosgpl._models.kriging import gls, interpolation, vecchia
from geosgpl._models.kriging.kernels import NUGGET, Kernel, KernelParameter, Structure
from geosgpl._models.kriging.places import ABSENT, GroupedRows, Places
from geosgpl._space import sphere

KERNEL = Kernel(
    0.4, (Structure(variance=1, scale=9000), Structure(variance=0.3, scale=2000, smooth=True))
)


def rows_with_repeats(n_places, n_rows, unequal):
    """Z = [1 x y] with an exponential field, whose rows may have unequal precisions."""
    rng = np.random.default_rng(0)
    lon, lat = rng.random((2, n_places))[:, np.arange(n_rows) % n_places]
    precisions = rng.uniform(0.3, 4, n_rows) if unequal else np.ones(n_rows)
    points = sphere.in_metres(lon, lat)
    cov = np.exp(-spatial.distance.cdist(points, points) / 20_000) + np.diag(0.2 / precisions)
    x = rng.normal(size=n_rows)
    y = 1 + 2 * x + np.linalg.cholesky(cov) @ rng.normal(size=n_rows)
    places = Places.of(lon, lat, [y], 0, precisions)
    z = np.column_stack([np.ones(n_rows), x, y])
    return GroupedRows.of(places, z[places.order])


def dense_covariance(places, kernel):
    """The covariance of all rows, in the places' order."""
    points = np.repeat(places.points, places.counts, axis=0)
    field = kernel.covariance(spatial.distance.cdist(points, points))
    return field + np.diag(kernel.nugget / places.row_precisions)


def test_a_step_moves_the_parameter_that_it_names():
    scale = KernelParameter("scale", 1)
    step = np.array([np.log(2) if parameter == scale else 0 for parameter in KERNEL.parameters])
    moved = KERNEL.moved(step)
    assert moved.structures[1].scale == pytest.approx(4000)
    assert moved.structures[1].smooth
    assert moved.parameters == pytest.approx(KERNEL.parameters | {scale: 4000})
    assert moved.parameters[NUGGET] == moved.nugget


def test_each_place_gets_the_nearest_of_the_earlier_ones():
    lon, lat = geosgpl.simulate(900, pattern="clustered").get_coordinates().to_numpy().T
    places = Places.of(lon, lat, [], 3)
    distances = spatial.distance.cdist(places.points, places.points)
    neighbours = places.nearest_earlier(12)
    for rank, place in enumerate(places.ranked):
        earlier = places.ranked[:rank]
        expected = earlier[np.argsort(distances[place, earlier])[:12]].tolist()
        assert neighbours[place].tolist() == expected + [ABSENT] * (12 - len(expected))


def test_the_sample_of_conditionals_stands_for_them_all():
    lon, lat = np.random.default_rng(0).random((2, 200_000))
    places = Places.of(lon, lat, [], 0)
    sampled, weights = vecchia.sample_places(places, 0)
    ranks = np.argsort(places.ranked)[sampled]
    assert len(sampled) == pytest.approx(vecchia.CONDITIONALS, rel=0.05)
    assert (ranks[:20] == np.arange(20)).all()
    assert_allclose(np.bincount(ranks // 50_000, weights), 50_000, rtol=0.12)


def test_the_information_is_the_dense_one():
    """For the loss -2 log L, it is tr(K^-1 dK_a K^-1 dK_b)."""
    rows = rows_with_repeats(40, 60, unequal=True)
    places = rows.places
    neighbours = places.nearest_earlier(39)
    sample = vecchia.Sample.of(places, neighbours, rows.means, rows.within_products(), 0)
    current = vecchia.profiled_likelihood(sample, KERNEL)

    K = dense_covariance(places, current.kernel)
    ratios = []
    for step in 1e-5 * np.eye(5):
        above = dense_covariance(places, current.kernel.moved(step))
        below = dense_covariance(places, current.kernel.moved(-step))
        ratios.append(np.linalg.solve(K, (above - below) / 2e-5))
    expected = np.einsum("aij,bji->ab", ratios, ratios)
    assert_allclose(vecchia.derivatives(sample, current).information, expected, rtol=1e-6)


def test_with_unequal_precisions_the_gradient_is_that_of_the_likelihood():
    rows = rows_with_repeats(100, 150, unequal=True)
    neighbours = rows.places.nearest_earlier(12)
    sample = vecchia.Sample.of(rows.places, neighbours, rows.means, rows.within_products(), 0)
    start = vecchia.profiled_likelihood(sample, KERNEL)

    def loss(step):
        return vecchia.profiled_likelihood(sample, start.kernel.moved(step)).loss

    expected = [(loss(step) - loss(-step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert_allclose(vecchia.derivatives(sample, start).gradient, expected, rtol=1e-5)


@pytest.mark.parametrize("unequal", [False, True])
def test_with_every_neighbour_any_precisions_give_dense_gls(monkeypatch, unequal):
    monkeypatch.setattr(gls, "NEIGHBOURS", 1000)
    monkeypatch.setattr(interpolation, "NEAREST", 1000)
    rows = rows_with_repeats(50, 80, unequal)
    places = rows.places
    fit = gls.fit(rows, 0)
    assert fit.kernel.structures

    K = dense_covariance(places, fit.kernel)
    X = rows.z[:, :-1]
    y = rows.z[:, -1]
    beta_cov = np.linalg.inv(X.T @ np.linalg.solve(K, X))
    beta = beta_cov @ X.T @ np.linalg.solve(K, y)
    assert_allclose(fit.least_squares.beta, beta, rtol=1e-8)
    assert_allclose(fit.least_squares.cov, beta_cov, rtol=1e-8)

    residuals = y - X @ beta
    best_multiple = residuals @ np.linalg.solve(K, residuals) / len(y)
    llf = stats.multivariate_normal.logpdf(residuals, cov=best_multiple * K)
    assert fit.llf == pytest.approx(llf, abs=1e-8)

    working = fit.whitened._working_rows(slice(0, len(places)), slice(0, len(y)))
    assert_allclose(working.T @ working, fit.whitened.products(rows.within_products()), rtol=1e-8)

    point = sphere.in_metres(np.array([0.5]), np.array([0.5]))
    k = fit.kernel.covariance(spatial.distance.cdist(point, places.points))[0]
    k = np.repeat(k, places.counts)
    kriged = interpolation.Interpolator(places, fit.kernel).at(point)
    value = kriged.weights @ places.means(residuals)
    assert_allclose(value, k @ np.linalg.solve(K, residuals), rtol=1e-8)
    assert_allclose(kriged.variance, fit.kernel.partial_sill - k @ np.linalg.solve(K, k), rtol=1e-8)

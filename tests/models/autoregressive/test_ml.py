"""The spatial error model."""

import copy

import esda
import formulaic
import libpysal
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, cells_of, fit, make_weights, run_spreg, sphere_knn
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

import geosgpl
from geosgpl import SGPLError
from geosgpl._models.autoregressive import traces
from geosgpl._space import weights


@pytest.mark.parametrize("kind", ["knn", "queen", "islands", "binary"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x * g + np.log(z)"])
def test_equals_spreg(town, formula, kind):
    town = town[:400]
    w, scaled_w, radius = make_weights(town, kind)
    neighbours = {"k": 4} if kind == "knn" else {"w": w}
    result = fit(town, formula, "ml", **neighbours)
    y, X = formulaic.model_matrix(formula, pd.DataFrame(town))
    spreg = run_spreg("ML_Error", y, X.iloc[:, 1:], scaled_w, epsilon=1e-9)

    assert bool(w.islands) == (kind == "islands")
    assert_allclose([*result.params, result.lam * radius], spreg.betas.ravel(), atol=1e-6)
    assert_allclose([*result.bse, result.lam_se * radius], spreg.std_err, rtol=0.02)
    assert_allclose(result.sigma2, spreg.sig2.item(), rtol=1e-6)
    assert_allclose(result.llf, spreg.logll, rtol=1e-6)
    assert_allclose(result.aic, spreg.aic, rtol=1e-6)
    ols_llf = sm.OLS(y, X).fit().llf
    assert result.lr_stat == pytest.approx(2 * (spreg.logll - ols_llf), rel=1e-6)


def minus_log_likelihood(gdf, W):
    """The function of lambda that the error model of y on x minimises, apart from a constant."""
    n = len(gdf)
    X = np.column_stack([np.ones(n), gdf.x])
    y = gdf.y.to_numpy()

    def loss(lam):
        B = sparse.csc_matrix(sparse.identity(n) - lam * W)
        sum_of_squares = np.linalg.lstsq(B @ X, B @ y, rcond=None)[1][0]
        log_determinant = np.log(np.abs(splu(B).U.diagonal())).sum()
        return n / 2 * np.log(sum_of_squares) - log_determinant

    return loss


@pytest.mark.parametrize("lam", [-0.9, -0.4, 0.0, 0.5, 0.8, 0.9, 0.98])
def test_the_peak_of_the_dense_likelihood_on_more_rows(lam):
    gdf = geosgpl.simulate(12_000, lam=lam, k=5)
    result = fit(gdf, method="ml")
    loss = minus_log_likelihood(gdf, sphere_knn(gdf).sparse)

    step = result.lam_se / 2
    below = loss(result.lam - step)
    here = loss(result.lam)
    above = loss(result.lam + step)
    slope = (above - below) / (2 * step)
    curvature = (below - 2 * here + above) / step**2
    distance_to_peak = abs(slope / curvature)
    assert distance_to_peak < 0.1 * result.lam_se
    assert result.lam_se == pytest.approx(curvature**-0.5, rel=0.1)


@pytest.mark.parametrize("lam", [-0.25, 0.16])
def test_binary_weights_past_the_largest_row_sum(town, lam):
    town = town[:400].copy()
    w = make_weights(town, "binary")[0]
    W = w.full()[0]
    eigenvalues = np.linalg.eigvalsh(W)
    lam = min(lam, 0.97 / eigenvalues.max())
    e = np.random.default_rng(0).normal(size=400)
    town["y"] = town.x + np.linalg.solve(np.eye(400) - lam * W, e)

    loss = minus_log_likelihood(town, w.sparse)
    bounds = (1 / eigenvalues.min(), 1 / eigenvalues.max())
    exact = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-10}).x
    assert abs(exact) > 1 / w.max_neighbors
    assert fit(town, method="ml", w=w).lam == pytest.approx(exact, abs=1e-6)


def test_own_weights_follow_labels_and_shuffles(town):
    w = sphere_knn(town)
    expected = fit(town, method="ml")
    shuffled = town.sample(frac=1, random_state=0)
    assert_same(fit(shuffled, method="ml", w=w), expected)  # ids are labels
    assert_same(fit(shuffled, method="ml", w=sphere_knn(shuffled)), expected)  # ids are positions

    names = [f"id{i}" for i in town.index]
    graph = libpysal.graph.Graph.from_sparse(w.sparse, ids=names)
    assert_same(fit(town.set_axis(names).iloc[::-1], method="ml", w=graph), expected)


def test_own_weights_follow_dropped_rows_and_are_left_unchanged(town):
    w = sphere_knn(town)
    before = copy.deepcopy(w.weights)
    town.loc[:19, "x"] = np.nan
    result = fit(town, method="ml", w=w)

    subset = libpysal.weights.w_subset(w, list(range(20, len(town))), silence_warnings=True)
    subset.transform = "r"
    spreg = run_spreg("ML_Error", town.y[20:], town[["x"]][20:], subset, epsilon=1e-9)
    assert result.lam == pytest.approx(spreg.betas[-1, 0], abs=1e-6)
    assert w.weights == before
    assert w.transform == "R"


def test_bad_weights(town):
    with pytest.raises(SGPLError, match="does not match"):
        fit(town[3:].reset_index(drop=True), method="ml", w=sphere_knn(town))
    with pytest.warns(geosgpl.SGPLWarning, match="no nearer"):
        fit(town.sort_values("x", ignore_index=True), method="ml", w=sphere_knn(town))
    assert fit(town[3:], method="ml", w=sphere_knn(town)).nobs == len(town) - 3
    for w, message in ((sphere_knn(town[:50]), "does not match"), (np.eye(3), "libpysal")):
        with pytest.raises(SGPLError, match=message):
            fit(town, method="ml", w=w)


def test_clustered_errors_equal_statsmodels_on_the_filtered_data(town):
    n = len(town)
    result = fit(town, method="ml", cov_type="cluster", cluster_resolution=7)
    B = sparse.identity(n) - result.lam * sphere_knn(town).sparse
    X = np.column_stack([np.ones(n), town.x])
    groups = pd.factorize(cells_of(town, 7))[0]
    ols = sm.OLS(B @ town.y.to_numpy(), B @ X).fit(cov_type="cluster", cov_kwds={"groups": groups})

    # statsmodels also multiplies the covariance by (n - 1) / (n - 2).
    assert_allclose(result.bse, ols.bse * np.sqrt((n - 2) / (n - 1)), rtol=1e-7)
    assert result.lam_se == pytest.approx(fit(town, method="ml").lam_se, rel=0.3)


def test_morans_i_equals_esda(town, method):
    result = fit(town, method=method)
    w = sphere_knn(town)
    residuals = result.resid.to_numpy()
    series = [residuals]
    if method == "ml":
        series.append(residuals - result.lam * (w.sparse @ residuals))

    tests = [esda.Moran(values, w, permutations=0) for values in series]
    expected = [[test.I, test.EI, test.z_rand, test.p_rand] for test in tests]
    assert_allclose(result.moran(), expected, rtol=1e-7, atol=1e-12)
    assert f"{tests[-1].I:.3f}" in result.summary()


def test_exact_traces_of_rows_that_are_taken_in_several_pieces():
    lon, lat = np.random.default_rng(0).random((2, 40_000))
    W = weights.nearest(lon, lat, 5).matrix
    powers = [W, W @ W, W @ W @ W, (W @ W) @ (W @ W)]
    assert_allclose(traces.first_traces(W), [power.diagonal().sum() for power in powers])


def test_the_summary_ranks_by_bic_alone(town):
    result = fit(town, method="ml")
    assert "AIC" not in result.summary()
    assert result.aic == pytest.approx(2 * len(result.params) - 2 * result.llf)

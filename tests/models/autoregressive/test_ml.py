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
    w, scaled, radius = make_weights(town, kind)
    result = fit(town, formula, "ml", **({"k": 4} if kind == "knn" else {"w": w}))
    y, x = formulaic.model_matrix(formula, pd.DataFrame(town))
    theirs = run_spreg("ML_Error", y, x.iloc[:, 1:], scaled, epsilon=1e-9)
    assert bool(w.islands) == (kind == "islands")
    assert_allclose([*result.params, result.lam * radius], theirs.betas.ravel(), atol=1e-6)
    assert_allclose([*result.bse, result.lam_se * radius], theirs.std_err, rtol=0.02)
    assert_allclose(
        [result.sigma2, result.llf, result.aic],
        [theirs.sig2.item(), theirs.logll, theirs.aic],
        rtol=1e-6,
    )
    assert result.lr_stat == pytest.approx(2 * (theirs.logll - sm.OLS(y, x).fit().llf), rel=1e-6)


def concentrated(gdf, w):
    z = np.column_stack([np.ones(len(gdf)), gdf.x, gdf.y])

    def loss(lam):
        filtered = z - lam * (w @ z)
        squares = np.linalg.lstsq(filtered[:, :2], filtered[:, 2], rcond=None)[1][0]
        lu = splu(sparse.csc_matrix(sparse.identity(len(z)) - lam * w))
        return len(z) / 2 * np.log(squares) - np.log(np.abs(lu.U.diagonal())).sum()

    return loss


@pytest.mark.parametrize("lam", [-0.9, -0.4, 0.0, 0.5, 0.8, 0.9, 0.98])
def test_the_peak_of_the_dense_likelihood_on_more_rows(lam):
    gdf = geosgpl.simulate(12_000, lam=lam, k=5)
    result, loss = fit(gdf, method="ml"), concentrated(gdf, sphere_knn(gdf).sparse)
    step = result.lam_se / 2
    below, here, above = (loss(result.lam + h) for h in (-step, 0, step))
    curvature = (below - 2 * here + above) / step**2
    assert abs((above - below) / (2 * step) / curvature) < 0.1 * result.lam_se
    assert result.lam_se == pytest.approx(curvature**-0.5, rel=0.1)


@pytest.mark.parametrize("lam", [-0.25, 0.16])
def test_binary_weights_past_the_largest_row_sum(town, lam):
    town = town[:400].copy()
    w = make_weights(town, "binary")[0]
    ends = np.linalg.eigvalsh(w.full()[0])[[0, -1]]
    lam = min(lam, 0.97 / ends[1])
    town["y"] = town.x + np.linalg.solve(
        np.eye(400) - lam * w.full()[0], np.random.default_rng(0).normal(size=400)
    )
    exact = optimize.minimize_scalar(
        concentrated(town, w.sparse), bounds=1 / ends, options={"xatol": 1e-10}
    ).x
    assert abs(exact) > 1 / w.max_neighbors
    assert fit(town, method="ml", w=w).lam == pytest.approx(exact, abs=1e-6)


def test_own_weights_follow_labels_shuffles_and_dropped_rows(town):
    w, expected = sphere_knn(town), fit(town, method="ml")
    shuffled = town.sample(frac=1, random_state=0)
    assert_same(fit(shuffled, method="ml", w=w), expected)  # ids are labels
    assert_same(fit(shuffled, method="ml", w=sphere_knn(shuffled)), expected)  # ids are positions
    names = [f"id{i}" for i in town.index]
    graph = libpysal.graph.Graph.from_sparse(w.sparse, ids=names)
    assert_same(fit(town.set_axis(names).iloc[::-1], method="ml", w=graph), expected)

    before = copy.deepcopy(w.weights)
    town.loc[:19, "x"] = np.nan
    subset = libpysal.weights.w_subset(w, list(range(20, len(town))), silence_warnings=True)
    subset.transform = "r"
    theirs = run_spreg("ML_Error", town.y[20:], town[["x"]][20:], subset, epsilon=1e-9)
    assert fit(town, method="ml", w=w).lam == pytest.approx(theirs.betas[-1, 0], abs=1e-6)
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
    result, w = (
        fit(town, method="ml", cov_type="cluster", cluster_resolution=7),
        sphere_knn(town).sparse,
    )
    z = np.column_stack([np.ones(len(town)), town.x, town.y])
    z -= result.lam * (w @ z)
    groups = pd.factorize(cells_of(town, 7))[0]
    theirs = sm.OLS(z[:, 2], z[:, :2]).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(result.bse, theirs.bse * np.sqrt((len(z) - 2) / (len(z) - 1)), rtol=1e-7)
    assert result.lam_se == pytest.approx(fit(town, method="ml").lam_se, rel=0.3)


def test_morans_i_equals_esda(town, method):
    result, w = fit(town, method=method), sphere_knn(town)
    series = [result.resid.to_numpy()]
    if method == "ml":
        series.append(series[0] - result.lam * (w.sparse @ series[0]))
    theirs = [esda.Moran(values, w, permutations=0) for values in series]
    assert_allclose(
        result.moran(), [[m.I, m.EI, m.z_rand, m.p_rand] for m in theirs], rtol=1e-7, atol=1e-12
    )
    assert f"{theirs[-1].I:.3f}" in result.summary()


def test_exact_traces_across_patches():
    lon, lat = np.random.default_rng(0).random((2, 40_000))
    w = weights.nearest(lon, lat, 5).matrix
    assert_allclose(
        traces.first_traces(w),
        [m.diagonal().sum() for m in (w, w @ w, w @ w @ w, (w @ w) @ (w @ w))],
    )


def test_the_summary_ranks_by_bic_alone(town):
    result = fit(town, method="ml")
    assert "AIC" not in result.summary()
    assert result.aic == pytest.approx(2 * len(result.params) - 2 * result.llf)

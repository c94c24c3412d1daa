import formulaic
import h3
import numpy as np
import pandas as pd
import pytest
from helpers import at, cells_of, fit, warnings_of
from numpy.testing import assert_allclose
from scipy import optimize, stats

from geosgpl import SGPLError, SGPLWarning
from geosgpl._models.pairwise import pair_likelihood


def maximise(X, y, a, b):
    """beta, rho and sigma2 from a general optimiser, for the pairs of rows (a, b)."""

    def unpacked(theta):
        *beta, atanh_rho, log_variance = theta
        return np.array(beta), np.tanh(atanh_rho), np.exp(log_variance)

    def loss(theta):
        beta, rho, variance = unpacked(theta)
        e = y - X @ beta
        cov = variance * np.array([[1, rho], [rho, 1]])
        return -stats.multivariate_normal.logpdf(np.column_stack([e[a], e[b]]), cov=cov).mean()

    start = np.zeros(X.shape[1] + 2)
    best = optimize.minimize(loss, start, method="BFGS", jac="3-point", tol=1e-10)
    beta, rho, variance = unpacked(best.x)
    return [*beta, rho, variance]


def design_matrix(terms, gdf):
    return formulaic.model_matrix(terms, pd.DataFrame(gdf)).to_numpy(float)


def test_the_papers_three_equations(town):
    """In the paper's notation: q pairs of the rows i and l, and the six sums a1 to a6."""
    result = fit(town, "y ~ 0 + x")
    for run in range(3):
        pairs = result.pairs(run)
        q = len(pairs)
        xi, yi = town.loc[pairs.index_a, ["x", "y"]].to_numpy().T
        xl, yl = town.loc[pairs.index_b, ["x", "y"]].to_numpy().T
        a1 = xi @ xi + xl @ xl
        a2 = yi @ yi + yl @ yl
        a3 = xi @ yi + xl @ yl
        a4 = xi @ yl + xl @ yi
        a5 = xi @ xl
        a6 = yi @ yl

        beta, lam, variance = result.runs.loc[run, ["x", "pair_corr", "marginal_var"]]
        squares = a2 + beta**2 * a1 - 2 * beta * a3
        products = a6 - beta * a4 + beta**2 * a5
        expected_variance = (squares - 2 * lam * products) / (2 * q * (1 - lam**2))
        assert beta == pytest.approx((a3 - lam * a4) / (a1 - 2 * lam * a5), rel=1e-9)
        assert variance == pytest.approx(expected_variance, rel=1e-9)
        assert lam == pytest.approx(products / (q * variance), rel=1e-9)


@pytest.mark.parametrize("how", ["pairs", "kdtree"])
def test_a_general_optimiser_agrees(town, how):
    options = {"runs": 1} if how == "pairs" else {}
    result = fit(town, "y ~ x + z + g", how, **options)
    pairs = result.pairs()
    X = design_matrix("x + z + g", town)
    expected = maximise(X, town.y.to_numpy(), pairs.index_a, pairs.index_b)
    assert_allclose([*result.params, result.pair_corr, result.marginal_var], expected, atol=1e-6)


def test_king_county(king_fit):
    assert king_fit.params["sqft_living"] == pytest.approx(247, abs=7)
    assert king_fit.pair_corr == pytest.approx(0.670, abs=0.016)
    mean_of_runs = king_fit.runs[["Intercept", "sqft_living", "pair_corr", "marginal_var"]].mean()
    assert_allclose(mean_of_runs, [*king_fit.params, king_fit.pair_corr, king_fit.marginal_var])


def test_the_sandwich_written_out(town):
    runs = 10
    result = fit(town, cluster_resolution=6, runs=runs)
    X = np.column_stack([np.ones(len(town)), town.x])
    y = town.y.to_numpy()
    all_pairs = result.pairs(None)

    # Each pair's influence on the mean over the runs of (intercept, slope, rho).
    influences = []
    for run, pairs in all_pairs.groupby("run"):
        *beta, rho = result.runs.loc[run, ["Intercept", "x", "pair_corr"]]
        e = y - X @ beta
        Xa = X[pairs.index_a]
        Xb = X[pairs.index_b]
        ea = e[pairs.index_a]
        eb = e[pairs.index_b]
        hessian = Xa.T @ Xa + Xb.T @ Xb - rho * (Xa.T @ Xb + Xb.T @ Xa)
        scores = Xa * (ea - rho * eb)[:, None] + Xb * (eb - rho * ea)[:, None]
        on_beta = scores @ np.linalg.inv(hessian)
        on_rho = (2 * ea * eb - rho * (ea**2 + eb**2)) / (ea @ ea + eb @ eb)
        influences.append(np.column_stack([on_beta, on_rho]) / runs)

    clusters = np.array([h3.cell_to_parent(cell, 6) for cell in all_pairs.cell])
    sums = pd.DataFrame(np.vstack(influences)).groupby(clusters).sum().to_numpy()
    expected = len(sums) / (len(sums) - 1) * sums.T @ sums
    assert_allclose(result.cov_params(), expected[:2, :2], rtol=1e-7)
    assert result.pair_corr_se == pytest.approx(np.sqrt(expected[2, 2]), rel=1e-7)


def shares_its_cell(gdf, resolution):
    return pd.Series(cells_of(gdf, resolution)).duplicated(keep=False)


def test_a_rare_category_pools_the_runs(town):
    town.loc[town.index[shares_its_cell(town, 8)][:5], "g"] = "rare"
    result = fit(town, "y ~ x + g", runs=30, resolution=8)
    assert "pooled" in result.summary()
    assert not result.runs.converged.all()

    pairs = result.pairs(None)
    X = design_matrix("x + g", town)
    expected = maximise(X, town.y.to_numpy(), pairs.index_a, pairs.index_b)
    assert_allclose([*result.params, result.pair_corr, result.marginal_var], expected, atol=1e-5)


def test_a_category_that_no_pair_holds_is_named(town):
    town.loc[town.index[~shares_its_cell(town, 8)][:3], "g"] = "lonely"
    with pytest.raises(SGPLError, match=r'g\[T.lonely\].*method="blocks"'):
        fit(town, "y ~ x + g", resolution=8)
    assert np.isfinite(fit(town, "y ~ x + g", "blocks", resolution=8).bse).all()


def test_an_unpaired_reference_level_enters_singly(king):
    """King County's one house of grade 1 is alone in its cell."""
    with pytest.warns(SGPLWarning, match="pick a common reference"):
        result = king.sgpl.fit("price ~ sqft_living + C(grade)")
    without = king[king.grade > 1].sgpl.fit("price ~ sqft_living + C(grade)", resolution=9)
    assert result.nobs == len(king)
    assert "enter singly" in " ".join(result.summary().split())
    assert result.params["sqft_living"] == pytest.approx(without.params["sqft_living"], rel=1e-8)
    assert result.resid[king.grade == 1].item() == pytest.approx(0, abs=1e-2)
    # Every other grade is measured from that one house.
    assert result.bse["C(grade)[T.7]"] > 0.8 * result.resid.std()


def test_few_pairs(town):
    assert "(up to 1,000;" in fit(town).summary()
    with pytest.warns(SGPLWarning, match="too few pairs"):
        fit(town, n_pairs=12)
    for options in ({"resolution": 15}, {"resolution": 2}, {"n_pairs": 2}):
        with pytest.raises(SGPLError, match="Too few pairs"):
            fit(town, **options)


@pytest.mark.parametrize("method", ["pairs", "blocks", "kdtree", "ml"])
def test_duplicated_rows_warn_of_a_correlation_of_one(method):
    lon, lat = np.random.default_rng(0).random((2, 400))
    once = at(lon, lat)
    options = {
        "pairs": {"resolution": 14},
        "blocks": {"resolution": 14},
        "kdtree": {},
        "ml": {"k": 1},
    }
    with pytest.warns(SGPLWarning, match="duplicated rows"):
        fit(pd.concat([once, once]), method=method, **options[method])


def test_a_run_that_does_not_converge_warns(town, monkeypatch):
    monkeypatch.setattr(pair_likelihood, "MAX_ITERATIONS", 2)
    result, messages = warnings_of(lambda: fit(town))
    assert any("did not converge" in message for message in messages)
    assert not result.runs.converged.any()


def test_seeds(town):
    def slope(seed):
        return fit(town, seed=seed).params["x"]

    assert slope(0) == slope(0)
    assert slope(0) != slope(1)
    assert slope(np.random.default_rng(5)) != slope(1)
    assert slope(np.random.default_rng(5)) == slope(np.random.default_rng(5))

    fresh = fit(town, seed=None)
    repeated = fit(town, seed=fresh.to_dict()["seed"])
    assert repeated.params.equals(fresh.params)

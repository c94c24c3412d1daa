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


def maximise(x, y, a, b):
    """The pairwise likelihood by a general optimiser."""

    def loss(theta):
        e, rho, variance = y - x @ theta[:-2], np.tanh(theta[-2]), np.exp(theta[-1])
        cov = variance * np.array([[1, rho], [rho, 1]])
        return -stats.multivariate_normal.logpdf(np.column_stack([e[a], e[b]]), cov=cov).mean()

    theta = optimize.minimize(
        loss, np.zeros(x.shape[1] + 2), method="BFGS", jac="3-point", tol=1e-10
    ).x
    return [*theta[:-2], np.tanh(theta[-2]), np.exp(theta[-1])]


def test_the_papers_three_equations(town):
    result = fit(town, "y ~ 0 + x")
    for run in range(3):
        drawn = result.pairs(run)
        (xi, yi), (xl, yl) = (
            town.loc[drawn[side], ["x", "y"]].to_numpy().T for side in ("index_a", "index_b")
        )
        a1, a2, a3 = xi @ xi + xl @ xl, yi @ yi + yl @ yl, xi @ yi + xl @ yl
        a4, a5, a6, q = xi @ yl + xl @ yi, xi @ xl, yi @ yl, len(drawn)
        beta, lam, variance = result.runs.loc[run, ["x", "pair_corr", "marginal_var"]]
        assert beta == pytest.approx((a3 - lam * a4) / (a1 - 2 * lam * a5), rel=1e-9)
        top = (
            a2
            + beta**2 * a1
            - 2 * beta * a3
            - 2 * lam * a6
            - 2 * lam * beta**2 * a5
            + 2 * lam * beta * a4
        )
        assert variance == pytest.approx(top / (2 * q * (1 - lam**2)), rel=1e-9)
        assert lam == pytest.approx((a6 - beta * a4 + beta**2 * a5) / (q * variance), rel=1e-9)


@pytest.mark.parametrize("how", ["pairs", "kdtree"])
def test_a_general_optimiser_agrees(town, how):
    result = fit(town, "y ~ x + z + g", how, **({"runs": 1} if how == "pairs" else {}))
    drawn, x = (
        result.pairs(),
        formulaic.model_matrix("x + z + g", pd.DataFrame(town)).to_numpy(float),
    )
    expected = maximise(x, town.y.to_numpy(), drawn.index_a, drawn.index_b)
    assert_allclose([*result.params, result.pair_corr, result.marginal_var], expected, atol=1e-6)


def test_king_county(king_fit):
    assert king_fit.params["sqft_living"] == pytest.approx(247, abs=7)
    assert king_fit.pair_corr == pytest.approx(0.670, abs=0.016)
    assert_allclose(
        king_fit.runs.mean()[:4], [*king_fit.params, king_fit.pair_corr, king_fit.marginal_var]
    )


def test_the_sandwich_written_out(town):
    result, x, y = (
        fit(town, cluster_resolution=6),
        np.column_stack([np.ones(len(town)), town.x]),
        town.y.to_numpy(),
    )
    drawn, psi = result.pairs(None), []
    for run, rows in drawn.groupby("run"):
        *beta, rho = result.runs.loc[run, ["Intercept", "x", "pair_corr"]]
        xa, xb, ea, eb = (
            x[rows.index_a],
            x[rows.index_b],
            (y - x @ beta)[rows.index_a],
            (y - x @ beta)[rows.index_b],
        )
        h = xa.T @ xa + xb.T @ xb - rho * (xa.T @ xb + xb.T @ xa)
        on_beta = (xa * (ea - rho * eb)[:, None] + xb * (eb - rho * ea)[:, None]) @ np.linalg.inv(h)
        psi.append(
            np.column_stack([on_beta, (2 * ea * eb - rho * (ea**2 + eb**2)) / (ea @ ea + eb @ eb)])
            / 10
        )
    sums = (
        pd.DataFrame(np.vstack(psi))
        .groupby(np.array([h3.cell_to_parent(c, 6) for c in drawn.cell]))
        .sum()
        .to_numpy()
    )
    expected = len(sums) / (len(sums) - 1) * sums.T @ sums
    assert_allclose(result.cov_params(), expected[:2, :2], rtol=1e-7)
    assert result.pair_corr_se == pytest.approx(np.sqrt(expected[2, 2]), rel=1e-7)


def test_a_rare_category_pools_the_runs(town):
    cell = pd.Series(cells_of(town, 8))
    town.loc[cell[cell.duplicated(keep=False)].index[:5], "g"] = "rare"
    result = fit(town, "y ~ x + g", runs=30, resolution=8)
    assert "pooled" in result.summary()
    assert not result.runs.converged.all()
    drawn, x = (
        result.pairs(None),
        formulaic.model_matrix("x + g", pd.DataFrame(town)).to_numpy(float),
    )
    expected = maximise(x, town.y.to_numpy(), drawn.index_a, drawn.index_b)
    assert_allclose([*result.params, result.pair_corr, result.marginal_var], expected, atol=1e-5)


def test_a_category_that_no_pair_holds_is_named(town):
    cell = pd.Series(cells_of(town, 8))
    town.loc[cell[~cell.duplicated(keep=False)].index[:3], "g"] = "lonely"
    with pytest.raises(SGPLError, match=r'g\[T.lonely\].*method="blocks"'):
        fit(town, "y ~ x + g", resolution=8)
    assert np.isfinite(fit(town, "y ~ x + g", "blocks", resolution=8).bse).all()


def test_an_unpaired_reference_level_enters_singly(king):
    """King County's one house of grade 1 is alone in its cell."""
    with pytest.warns(SGPLWarning, match="reference level"):
        result = king.sgpl.fit("price ~ sqft_living + C(grade)")
    without = king[king.grade > 1].sgpl.fit("price ~ sqft_living + C(grade)", resolution=9)
    assert result.nobs == len(king)
    assert "enter singly" in " ".join(result.summary().split())
    assert result.params["sqft_living"] == pytest.approx(without.params["sqft_living"], rel=1e-8)
    assert result.resid[king.grade == 1].item() == pytest.approx(0, abs=1e-2)
    assert (
        result.bse["C(grade)[T.7]"] > 0.8 * result.resid.std()
    )  # one house is all that it is measured from


def test_few_pairs(town):
    assert "(up to 1,000;" in fit(town).summary()
    with pytest.warns(SGPLWarning, match="too few pairs"):
        fit(town, n_pairs=12)
    for options in ({"resolution": 15}, {"resolution": 2}, {"n_pairs": 2}):
        with pytest.raises(SGPLError, match="Too few pairs"):
            fit(town, **options)


@pytest.mark.parametrize("method", ["pairs", "blocks", "kdtree", "ml"])
def test_duplicated_rows_warn_of_a_correlation_of_one(method):
    once = at(*np.random.default_rng(0).random((2, 400)))
    options = {"pairs": {"resolution": 14}, "blocks": {"resolution": 14}, "ml": {"k": 1}}.get(
        method, {}
    )
    with pytest.warns(SGPLWarning, match="duplicated rows"):
        fit(pd.concat([once, once]), method=method, **options)


def test_a_run_that_does_not_converge_warns(town, monkeypatch):
    monkeypatch.setattr(pair_likelihood, "MAX_ITERATIONS", 2)
    result, said = warnings_of(lambda: fit(town))
    assert any("did not converge" in message for message in said)
    assert not result.runs.converged.any()


def test_seeds(town):
    slope = [
        fit(town, seed=s).params["x"]
        for s in (0, 0, 1, np.random.default_rng(5), np.random.default_rng(5))
    ]
    assert slope[0] == slope[1] != slope[2] != slope[3] == slope[4]
    fresh = fit(town, seed=None)
    assert fit(town, seed=fresh.to_dict()["seed"]).params.equals(fresh.params)

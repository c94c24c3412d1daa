import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import cells_of, fit
from numpy.testing import assert_allclose
from scipy import optimize, stats

import geosgpl


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "formula", ["y ~ x", "y ~ x * g + np.log(z)", "y ~ 0 + x + z", "y ~ x + C(many)"]
)
def test_equals_mixedlm(town, formula):
    town["many"] = np.arange(len(town)) % 30
    result = fit(town, formula, "blocks", resolution=8, cov_type="model")
    model = smf.mixedlm(formula, pd.DataFrame(town), groups=cells_of(town, 8))
    mixed = model.fit(reml=False, method="bfgs", gtol=1e-10)
    between = mixed.cov_re.iloc[0, 0]
    assert_allclose(result.params[mixed.fe_params.index], mixed.fe_params, atol=1e-5)
    assert_allclose(
        [result.pair_corr, result.marginal_var],
        [between / (between + mixed.scale), between + mixed.scale],
        atol=1e-5,
    )
    cov = mixed.scale * np.eye(len(town)) + between * np.equal.outer(model.groups, model.groups)
    gls = np.sqrt(np.diag(np.linalg.inv(model.exog.T @ np.linalg.solve(cov, model.exog))))
    assert_allclose(result.bse[mixed.fe_params.index], gls, rtol=1e-4)


def test_king_county(king):
    result = king.sgpl.fit("price ~ sqft_living", method="blocks", resolution=9)
    assert (round(result.params["sqft_living"], 2), round(result.pair_corr, 4)) == (231.53, 0.7745)


def test_a_negative_correlation_and_its_sandwich_against_the_dense_likelihood():
    gdf = geosgpl.simulate(1000, lam=-0.1, k=1)
    result = fit(gdf, method="blocks", resolution=7, cluster_resolution=7)
    cells = [rows[["x", "y"]].to_numpy().T for _, rows in gdf.groupby(cells_of(gdf, 7))]

    def by_cell(theta):
        b0, b1, rho, variance = theta
        covs = {n: variance * ((1 - rho) * np.eye(n) + rho) for n in {len(x) for x, _ in cells}}
        normals = {n: stats.multivariate_normal(cov=cov) for n, cov in covs.items()}
        return np.array([normals[len(x)].logpdf(y - b0 - b1 * x) for x, y in cells])

    def scores(theta):
        return np.array(
            [(by_cell(theta + h) - by_cell(theta - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
        ).T

    theta = np.array([*result.params, result.pair_corr, result.marginal_var])
    assert result.pair_corr < 0
    psi = scores(theta)
    assert_allclose(psi.sum(axis=0), 0, atol=1e-3)
    hessian = optimize.approx_fprime(theta, lambda t: scores(t).sum(axis=0), 1e-5)
    for block, errors in ((slice(0, 2), result.bse), (slice(2, 4), [result.pair_corr_se])):
        influence = psi[:, block] @ np.linalg.inv(hessian[block, block])
        expected = np.sqrt(len(cells) / (len(cells) - 1) * (influence**2).sum(axis=0))
        assert_allclose(errors, expected[: len(errors)], rtol=2e-3)


def test_the_seed_changes_nothing(town):
    assert (
        fit(town, method="blocks", seed=1).tidy().equals(fit(town, method="blocks", seed=2).tidy())
    )

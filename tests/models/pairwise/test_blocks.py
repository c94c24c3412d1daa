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
    terms = mixed.fe_params.index
    between = mixed.cov_re.iloc[0, 0]
    within = mixed.scale

    assert_allclose(result.params[terms], mixed.fe_params, atol=1e-5)
    assert_allclose(result.pair_corr, between / (between + within), atol=1e-5)
    assert_allclose(result.marginal_var, between + within, atol=1e-5)

    same_cell = np.equal.outer(model.groups, model.groups)
    residual_cov = within * np.eye(len(town)) + between * same_cell
    X = model.exog
    gls_cov = np.linalg.inv(X.T @ np.linalg.solve(residual_cov, X))
    assert_allclose(result.bse[terms], np.sqrt(np.diag(gls_cov)), rtol=1e-4)


def test_king_county(king):
    result = king.sgpl.fit("price ~ sqft_living", method="blocks", resolution=9)
    assert round(result.params["sqft_living"], 2) == 231.53
    assert round(result.pair_corr, 4) == 0.7745


def test_a_negative_correlation_and_its_sandwich_against_the_dense_likelihood():
    gdf = geosgpl.simulate(1000, lam=-0.1, k=1)
    result = fit(gdf, method="blocks", resolution=7, cluster_resolution=7)
    assert result.pair_corr < 0
    cells = [rows[["x", "y"]].to_numpy().T for _, rows in gdf.groupby(cells_of(gdf, 7))]
    sizes = {len(x) for x, _ in cells}

    def log_likelihood_by_cell(theta):
        intercept, slope, rho, variance = theta
        normals = {}
        for size in sizes:
            cov = variance * ((1 - rho) * np.eye(size) + rho)
            normals[size] = stats.multivariate_normal(cov=cov)
        return np.array([normals[len(x)].logpdf(y - intercept - slope * x) for x, y in cells])

    def scores_by_cell(theta):
        """(cells, 4), by central differences."""
        columns = []
        for step in 1e-5 * np.eye(4):
            change = log_likelihood_by_cell(theta + step) - log_likelihood_by_cell(theta - step)
            columns.append(change / 2e-5)
        return np.column_stack(columns)

    estimate = np.array([*result.params, result.pair_corr, result.marginal_var])
    scores = scores_by_cell(estimate)
    assert_allclose(scores.sum(axis=0), 0, atol=1e-3)

    hessian = optimize.approx_fprime(estimate, lambda t: scores_by_cell(t).sum(axis=0), 1e-5)

    def sandwich_standard_errors(block):
        influence = scores[:, block] @ np.linalg.inv(hessian[block, block])
        return np.sqrt(len(cells) / (len(cells) - 1) * (influence**2).sum(axis=0))

    of_coefficients = sandwich_standard_errors(slice(0, 2))
    of_rho, _ = sandwich_standard_errors(slice(2, 4))
    assert_allclose(result.bse, of_coefficients, rtol=2e-3)
    assert_allclose(result.pair_corr_se, of_rho, rtol=2e-3)


def test_the_seed_changes_nothing(town):
    one = fit(town, method="blocks", seed=1)
    other = fit(town, method="blocks", seed=2)
    assert one.tidy().equals(other.tidy())

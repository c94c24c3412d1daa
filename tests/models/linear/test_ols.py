import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, at, cells_of, fit
from numpy.testing import assert_allclose

FORMULAS = ["y ~ x", "y ~ x * g + np.log(z)", "y ~ 0 + x", "y ~ x + C(many)"]


@pytest.mark.parametrize("formula", FORMULAS)
def test_classical_errors_equal_statsmodels(town, formula):
    town["many"] = np.arange(len(town)) % 30
    result, theirs = fit(town, formula, "ols", cov_type="model"), smf.ols(formula, town).fit()
    for name in ("params", "bse", "pvalues"):
        assert_allclose(
            getattr(result, name)[theirs.params.index], getattr(theirs, name), rtol=1e-7
        )
    assert_allclose(result.conf_int(0.1).loc[theirs.params.index], theirs.conf_int(0.1), rtol=1e-7)
    assert_allclose(
        [result.sigma2, result.llf, result.bic],
        [theirs.scale, theirs.llf, theirs.bic + np.log(len(town))],
    )
    assert len(result.tidy(spatial=True)) == len(theirs.params)


@pytest.mark.parametrize("formula", FORMULAS)
def test_clustered_errors_equal_statsmodels(town, formula):
    town["many"] = np.arange(len(town)) % 30
    result, groups = (
        fit(town, formula, "ols", cluster_resolution=7),
        pd.factorize(cells_of(town, 7))[0],
    )
    theirs = smf.ols(formula, town).fit(cov_type="cluster", cov_kwds={"groups": groups})
    # statsmodels has a further factor of (n - 1) / (n - p).
    assert_allclose(
        result.bse[theirs.params.index],
        theirs.bse * np.sqrt(theirs.df_resid / (len(town) - 1)),
        rtol=1e-7,
    )


def test_the_order_of_rows_moves_nothing(king):
    assert_same(
        *(
            fit(frame, "price ~ sqft_living", "ols")
            for frame in (king, king.sample(frac=1, random_state=0))
        )
    )


def test_many_rows_at_a_few_places():
    frame = at(*np.repeat(np.random.default_rng(0).random((2, 12)), 20_000, axis=1))
    result = fit(frame, method="ols")
    assert result.to_dict()["clusters"]["count"] <= 12
    assert abs(result.params["x"] - 2) < 4 * result.bse["x"]

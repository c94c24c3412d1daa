"""Marginal effects of linear fits, against finite differences of their predictions."""

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import fit, plain, warnings_of
from numpy.testing import assert_allclose

import geosgpl.dask  # noqa: F401


def by_prediction(result, frame, column, step=1e-4):
    higher, lower = (
        result.predict(frame.assign(**{column: frame[column] + move}), spatial=False)
        for move in (step, -step)
    )
    return (higher - lower).mean() / (2 * step)


@pytest.mark.parametrize(
    "terms", ["x * z", "x + I(x**2) + z", "x + I(x * z)", "x + I(x / z) + z:g", "x * z | count"]
)
def test_linear_effects_follow_interactions_and_powers(town, terms):
    result = fit(town, f"y ~ {terms}", "ols")
    effects = result.marginal_effects().estimate
    assert_allclose(
        effects[["x", "z"]], [by_prediction(result, town, name, 1e-6) for name in "xz"], rtol=1e-4
    )


def test_the_standard_error_is_that_of_the_contrast(town):
    effect = fit(town, "y ~ x * z", "ols", cov_type="model").marginal_effects().loc["x"]
    theirs = smf.ols("y ~ x * z", town).fit().t_test([0, 1, 0, town.z.mean()])
    assert_allclose(
        effect[["estimate", "std_error"]], [theirs.effect.item(), theirs.sd.item()], rtol=1e-7
    )
    assert_allclose(effect[["conf_low", "conf_high"]], theirs.conf_int().ravel(), rtol=1e-7)


@pytest.mark.parametrize("model", ["lag", "durbin", "slx", "sac"])
def test_with_spatial_lags_it_is_the_effect_of_a_change_everywhere(town, model):
    frame = town[:400]
    result = frame.sgpl.fit("y ~ x * z", model=model)
    assert result.marginal_effects().estimate["x"] == pytest.approx(
        by_prediction(result, frame, "x"), rel=1e-6
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_product_has_one_effect_however_it_is_spelt(town, family):
    inline, crossed = (
        fit(town, f"I(y > 2) ~ x + z + {product}", "ols", family=family).marginal_effects()
        for product in ("I(z * x)", "x:z")
    )
    assert_allclose(inline, crossed, rtol=1e-5, atol=1e-12)


def test_dask_agrees_with_memory(town):
    formula = "y ~ x + I(x * z) + g"
    lazy = dd.from_pandas(plain(town), npartitions=3).sgpl.fit(formula, method="ols")
    assert_allclose(
        lazy.marginal_effects(), fit(town, formula, "ols").marginal_effects(), rtol=1e-5, atol=1e-12
    )


def test_a_model_with_no_terms_has_no_effects(town):
    assert fit(town, "y ~ 1", "ols").marginal_effects().empty
    assert np.size(town.sgpl.fit("y ~ 1", model="lag").marginal_effects()) == 0


@pytest.mark.parametrize("role", ["exposure", "offset"])
def test_an_exposure_or_offset_that_is_also_a_term_is_held_fixed_with_a_warning(town, role):
    town["z"] = town["copy"] = np.minimum(town["z"], 3)
    shared = fit(town, "count ~ x + z", "ols", family="poisson", **{role: "z"})
    apart = fit(town, "count ~ x + z", "ols", family="poisson", **{role: "copy"})
    effects, said = warnings_of(shared.marginal_effects)
    assert effects.estimate["z"] == pytest.approx(by_prediction(apart, town, "z", 1e-6), rel=1e-4)
    assert f"with the {role} held fixed" in said[0]
    assert not warnings_of(apart.marginal_effects)[1]


@pytest.mark.parametrize("effects", ["| count", "+ C(count)"])
def test_a_variable_that_the_fixed_effects_absorb_has_no_effect(town, effects):
    town["treated"] = (town["count"] > 2).astype(int)
    result = fit(town, f"y ~ x + x:treated {effects}", "ols")
    table, said = warnings_of(result.marginal_effects)
    assert "treated" not in table.index
    assert table.estimate["x"] == pytest.approx(by_prediction(result, town, "x"), rel=1e-4)
    assert "'treated'" in said[0]


def test_with_only_absorbed_variables_there_are_no_effects(town):
    town["treated"] = (town["count"] > 2).astype(int)
    only_absorbed = fit(town, "y ~ flag:treated | count + flag", "ols")
    assert only_absorbed.marginal_effects().empty

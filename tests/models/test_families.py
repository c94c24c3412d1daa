import json
import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_same, cells_of, fit, plain, warnings_of
from numpy.testing import assert_allclose
from reference import scenarios
from scipy import special

from geosgpl import SGPLError
from geosgpl._cli import main
from geosgpl._models.linear import glm

LINKS = sm.families.links
FAMILIES = {
    "binomial": sm.families.Binomial,
    "probit": lambda: sm.families.Binomial(LINKS.Probit()),
    "poisson": sm.families.Poisson,
    "gamma": lambda: sm.families.Gamma(LINKS.Log()),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(link function|var_weights)")


@pytest.fixture
def cases(town):
    """A response for each family, named after it."""
    rng, field = (
        np.random.default_rng(2),
        np.sin(90 * town.geometry.x) + np.sin(70 * town.geometry.y),
    )
    town["people"], town["shift"] = (
        30 ** rng.random(len(town)),
        rng.normal(scale=0.3, size=len(town)),
    )
    eta = 0.5 * town.x + 0.4 * (town.g == "b") + field - 0.5
    town["binomial"] = town["probit"] = 1 * (rng.random(len(town)) < special.expit(eta))
    town["poisson"], town["gamma"] = (
        rng.poisson(town.people * np.exp(eta) / 5),
        rng.gamma(2, np.exp(eta)),
    )
    town["share"] = rng.binomial(town["count"], special.expit(eta)) / town["count"]
    return town


@pytest.fixture(params=["pairs", "blocks", "ols"])
def method(request):
    return request.param


def extras(family, cases):
    """The same exposure and offset, as our options and as statsmodels'."""
    ours = {"offset": "shift"} | ({"exposure": "people"} if family in ("poisson", "gamma") else {})
    return ours, {name: cases[column] for name, column in ours.items()}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_ols_is_statsmodels_glm(cases, family, weighted):
    (ours, theirs), formula = extras(family, cases), f"{family} ~ x + g + np.log(z)"
    if weighted:
        ours["weights"], theirs["var_weights"] = "count", cases["count"]
    result = fit(cases, formula, "ols", family=family, cov_type="model", **ours)
    expected = smf.glm(formula, cases, family=FAMILIES[family](), **theirs).fit(
        tol=1e-14, tol_criterion="params"
    )
    terms = expected.params.index
    assert_allclose(result.params[terms], expected.params, atol=1e-7, rtol=0)
    assert_allclose(result.conf_int().loc[terms], expected.conf_int(), atol=1e-6, rtol=0)
    assert_allclose(result.fittedvalues, expected.fittedvalues, rtol=1e-6)
    assert_allclose(result.resid, expected.resid_response, atol=1e-5)
    assert_allclose(result.resid_pearson, expected.resid_pearson, atol=1e-5)
    assert_allclose(
        [result.dispersion, result.llf],
        [expected.pearson_chi2 / expected.df_resid, expected.llf],
        1e-6,
    )
    theirs.pop("var_weights", None)
    means = expected.get_prediction(
        cases, **{name: v.to_numpy() for name, v in theirs.items()}
    ).summary_frame(0.1)
    found = result.predict(cases.drop(columns=[family, "count"]), interval="confidence", alpha=0.1)
    assert_allclose(found, means, rtol=1e-5)


def test_a_share_with_its_trials_is_the_binomial_of_the_counts(cases):
    result = fit(cases, "share ~ x", "ols", family="binomial", weights="count", cov_type="model")
    counts = np.column_stack([cases.share, 1 - cases.share]) * cases[["count"]].to_numpy()
    expected = sm.GLM(counts, sm.add_constant(cases.x), sm.families.Binomial()).fit(tol=1e-13)
    assert_allclose(
        [*result.params, *result.bse, result.llf],
        [*expected.params, *expected.bse, expected.llf],
        1e-6,
    )


class Fixed(sm.cov_struct.Exchangeable):
    def __init__(self, correlation):
        super().__init__()
        self.dep_params = correlation

    def update(self, params):
        pass


def gee(formula, rows, groups, family, correlation, **options):
    model = smf.gee(
        formula, groups, rows, family=FAMILIES[family](), cov_struct=Fixed(correlation), **options
    )
    return model.fit(ctol=1e-10, maxiter=200)


@pytest.mark.parametrize("family", FAMILIES)
def test_blocks_is_gee_at_the_same_correlation(cases, family):
    (ours, theirs), formula = extras(family, cases), f"{family} ~ x + g"
    result = fit(
        cases, formula, "blocks", family=family, resolution=7, cluster_resolution=7, **ours
    )
    expected, count = (
        gee(formula, cases, cells_of(cases, 7), family, result.pair_corr, **theirs),
        len(result.cells()),
    )
    assert result.pair_corr > 0.003
    assert_allclose(result.params[expected.params.index], expected.params, atol=1e-6, rtol=0)
    assert_allclose(
        result.bse[expected.params.index], expected.bse * np.sqrt(count / (count - 1)), rtol=1e-5
    )
    assert_allclose(
        result.cells().mean_resid,
        result.resid_pearson.groupby(cells_of(cases, 7)).mean(),
        atol=1e-9,
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_pairs_is_gee_on_the_pooled_pairs(cases, family):
    formula = f"{family} ~ x + g"
    result = fit(cases, formula, family=family, runs=5, **extras(family, cases)[0])
    pairs = result.pairs(None)
    rows = cases.loc[pairs[["index_a", "index_b"]].to_numpy().ravel()].reset_index()
    expected = gee(
        formula,
        rows,
        np.arange(len(rows)) // 2,
        family,
        result.pair_corr,
        **extras(family, rows)[1],
    )
    assert_allclose(result.params[expected.params.index], expected.params, atol=1e-6, rtol=0)
    a, b = (
        (expected.resid / np.sqrt(FAMILIES[family]().variance(expected.fittedvalues)))
        .to_numpy()
        .reshape(-1, 2)
    ).T
    assert_allclose(pairs[["resid_a", "resid_b"]].T, [a, b], atol=1e-5)
    assert_allclose(
        [result.pair_corr, result.dispersion],
        [2 * a @ b / (a @ a + b @ b), np.mean(a * a + b * b) / 2],
        1e-5,
    )
    assert result.to_dict()["details"]["pooled"]
    assert result.tidy().mc_error.gt(0).all()


@pytest.mark.parametrize("case", ["logit, 3% events", "Poisson, exposures from 1 to 100"])
def test_a_latent_field_leaves_the_population_averages(case, method):
    gdf, options = scenarios.with_family(case, 0, 40_000)
    low, high = gdf.sgpl.fit("y ~ x", method=method, **options).conf_int(0.001).to_numpy().T
    assert (low < scenarios.FAMILY_CASES[case][1:]).all()
    assert (high > scenarios.FAMILY_CASES[case][1:]).all()


def test_a_binary_response_in_any_spelling(cases, method):
    expected, named = (
        fit(cases, "binomial ~ x", method, family="binomial"),
        np.array(["no", "yes"])[cases.binomial],
    )
    assert "binomial is 1" in expected.summary()
    assert "population averages" in expected.summary()
    declared = pd.Categorical.from_codes(cases.binomial, ["well", "ill"])
    for values, said in (
        (cases.binomial == 1, "b is 1 (true)"),
        (cases.binomial.astype("boolean"), "b is 1 (true)"),
        (named, "b is 'yes', and not 'no'"),
        (declared, "b is 'ill', and not 'well'"),
    ):
        result = fit(cases.assign(b=values), "b ~ x", method, family="binomial")
        assert_same(result, expected)
        assert said in result.summary()
        assert result.to_dict()["success"] == said
        assert_allclose(pickle.loads(pickle.dumps(result)).predict(cases), expected.fittedvalues)
    assert "family='binomial'" in fit(cases, "binomial ~ x", method).summary()
    assert "family=" not in fit(cases, "share ~ x", method).summary()


@pytest.mark.parametrize("family", ["binomial", "probit", "poisson"])
def test_marginal_effects_are_statsmodels(cases, family):
    cases["flag"], formula = 1 * cases.flag, f"{family} ~ x + flag + np.log(z)"
    found = fit(cases, formula, "ols", family=family, cov_type="model").marginal_effects()
    model = {"binomial": smf.logit, "probit": smf.probit, "poisson": smf.poisson}[family](
        formula, cases
    )
    result = model.fit(disp=0, tol=1e-12)
    if (
        family == "probit"
    ):  # statsmodels has the observed information here, and the expected in its GLM
        result._results.normalized_cov_params = (
            smf.glm(formula, cases, family=FAMILIES[family]()).fit().cov_params().values
        )
    expected = result.get_margeff(dummy=True).summary_frame()
    assert_allclose(found[["estimate", "std_error"]], expected.iloc[:, :2], rtol=1e-5)
    assert found.index.tolist() == expected.index.tolist()


@pytest.mark.parametrize("terms", ["x * g", "x + I(x**2) + g", "bs(x, df=4) + g"])
def test_marginal_effects_follow_a_column_through_all_its_terms(cases, terms):
    result = fit(cases, f"share ~ {terms}", "blocks", family="binomial", weights="count")

    def mean(**changes):
        return np.average(result.predict(cases.assign(**changes)), weights=cases["count"])

    inward = -1e-6 * np.sign(cases.x)
    slope = np.average(
        (result.predict(cases.assign(x=cases.x + inward)) - result.fittedvalues) / inward,
        weights=cases["count"],
    )
    expected = {
        "x": slope,
        "g[T.b]": mean(g="b") - mean(g="a"),
        "g[T.c]": mean(g="c") - mean(g="a"),
    }
    assert result.marginal_effects().estimate.to_dict() == pytest.approx(expected, rel=1e-4)


def test_a_term_with_a_jump_has_no_marginal_effect(cases):
    result = fit(cases, "binomial ~ x + I(x > 0) + z", "ols", family="binomial")
    found, messages = warnings_of(result.marginal_effects)
    assert found.index.tolist() == ["z"]
    assert "no marginal effect for 'x', 'I(x > 0)'" in messages[0]


def test_ratios(cases):
    result = fit(cases, "poisson ~ x", family="poisson", exposure="people")
    logs, ratios = result.tidy(spatial=True), result.tidy(spatial=True, exponentiate=True)
    ends = ["estimate", "conf_low", "conf_high"]
    assert_allclose(ratios[ends][:2], np.exp(logs[ends][:2]))
    assert_allclose(ratios.std_error[:2], (logs.std_error * ratios.estimate)[:2])
    assert ratios[2:].equals(logs[2:])
    assert ratios.p_value.equals(logs.p_value)
    assert all(words in result.summary() for words in ("Rate ratios", "overdispersed", "Exposure"))
    assert (
        json.loads(json.dumps(result.to_dict(), allow_nan=False))["dispersion"] == result.dispersion
    )
    assert result.predict(cases.assign(people=0), interval="confidence").eq(0).all(axis=None)


def test_the_comparison_has_the_ordinary_glm(cases, method):
    result = fit(cases, "poisson ~ x", method, family="poisson", exposure="people")
    table = result.compare()
    expected = smf.glm(
        "poisson ~ x", cases, family=sm.families.Poisson(), exposure=cases.people
    ).fit()
    assert_allclose(table.params.ols, expected.params, atol=1e-6)
    assert_allclose(table.bse.ols, result.bse if method == "ols" else expected.bse, rtol=1e-5)
    assert table.params[["ml", "gm"]].isna().all(axis=None)
    assert table.params.sgpl.notna().all()
    assert table.labels["ols"] == ("GLM (this fit)" if method == "ols" else "GLM")
    assert "ML and GM are blank" in str(table)
    assert "Dispersion" in str(table)


def test_the_rest_of_the_product_works_with_a_family(cases, method, tmp_path, capsys):
    options = {"family": "poisson", "exposure": "people", "weights": "count"}
    result = fit(cases, "poisson ~ x", method, **options)
    result.to_file(tmp_path / "fit.gpkg")
    rows = gpd.read_file(tmp_path / "fit.gpkg", layer="observations")
    assert_allclose(
        rows[["fitted", "resid"]].T, [result.fittedvalues, cases.poisson - result.fittedvalues]
    )
    assert "Pearson" in result.plot("residuals").figure.axes[1].get_ylabel()
    assert result.moran().I.iloc[0] > 0
    scores = cases.sgpl.cross_validate("poisson ~ x", folds=2, method=method, **options)
    assert (scores.rmse**2).mean() < cases.poisson.var()
    assert scores.coverage.isna().all()
    plain(cases).to_csv(file := str(tmp_path / "cases.csv"), index=False)
    flags = [f"--{name}={value}" for name, value in (options | {"method": method}).items()]
    flags += ["--runs=10"] * (method == "pairs")
    assert main(["fit", file, "poisson ~ x", "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(result.params.to_dict())
    assert (
        main(["predict", file, "poisson ~ x", file, "-o", str(tmp_path / "out.csv"), *flags]) == 0
    )
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["fit"], result.fittedvalues)


def test_a_scan_with_a_family(cases):
    row = cases.sgpl.scan("binomial ~ x", [7], family="binomial", runs=10).iloc[0]
    assert row["x"] == fit(cases, "binomial ~ x", family="binomial", resolution=7).params["x"]


@pytest.mark.parametrize(
    ("family", "change", "terms", "message"),
    [
        ("binomial", lambda t: t.x > 0.2, "z + x", "'x' predicts the outcome perfectly"),
        ("probit", lambda t: t.x > 0.2, "x + g", "'x' predicts the outcome perfectly"),
        ("binomial", lambda t: t.flag, "x + flag", "flag"),
        (
            "binomial",
            lambda t: t.binomial * (t.g != "c"),
            "x + g",
            "level 'c' of g has no events in",
        ),
        (
            "probit",
            lambda t: t.binomial | (t.g == "a"),
            "x + g",
            "level 'a' of g has nothing but events",
        ),
        ("poisson", lambda t: t.poisson * (t.g != "a"), "x + g", "level 'a' of g has no events"),
        ("poisson", lambda t: t.poisson * (t["count"] == 1), "x + count", "'count' predicts"),
    ],
)
def test_separation_names_the_term(cases, method, family, change, terms, message):
    with pytest.raises(SGPLError, match=f"separated.*{message}"):
        fit(cases.assign(y=change(cases)), f"y ~ {terms}", method, family=family)


def test_hard_data_that_is_not_separated_converges(cases):
    nearly = (cases.x > 0.2) ^ (cases.x.sub(0.2).abs().rank() <= 6)
    outlier = cases.x.where(cases.index != cases.binomial.idxmax(), 9999)
    skewed = np.exp(3 * np.random.default_rng(0).normal(size=len(cases)) + cases.x)
    for family, frame in (
        ("binomial", cases.assign(y=1 * nearly)),
        ("binomial", cases.assign(y=cases.binomial, x=outlier)),
        ("poisson", cases.assign(y=1e9 * skewed)),
        ("poisson", cases.assign(y=1e-9 * skewed)),
        ("gamma", cases.assign(y=skewed)),
    ):
        result = fit(frame, "y ~ x", "ols", family=family, cov_type="model")
        score = (frame.y - result.fittedvalues) / (result.fittedvalues if family == "gamma" else 1)
        assert abs(score @ frame.x) < 1e-6 * np.abs(score * frame.x).sum()
        assert "converge" not in result.summary()


def test_failure_to_converge_is_a_warning(cases, method, monkeypatch):
    monkeypatch.setattr(glm, "MAX_ITERATIONS", 2)
    result, messages = warnings_of(lambda: fit(cases, "binomial ~ x", method, family="binomial"))
    assert any("did not converge" in message for message in messages)
    assert "did not converge" in result.summary()


def test_few_events_in_the_pairs_point_to_blocks(cases):
    rare = cases.assign(y=np.arange(len(cases)) % 40 == 0)
    _, messages = warnings_of(lambda: fit(rare, family="binomial"))
    assert any("too few events" in message and 'method="blocks"' in message for message in messages)
    pairs = fit(cases).pairs(None)
    unpaired = ~cases.index.isin([*pairs.index_a, *pairs.index_b])
    rare["y"] = cases.binomial * ((cases.g != "c") | unpaired)
    with pytest.raises(SGPLError, match="too few events.*'c'.*blocks"):
        fit(rare, "y ~ x + g", family="binomial")
    assert fit(rare, "y ~ x + g", "blocks", family="binomial").params["g[T.c]"] < 0


def test_rows_without_exposure_or_events_are_dropped_and_counted(cases, method):
    empty = (cases.poisson == 0) & (cases.index % 5 == 0)
    options = {"family": "poisson", "exposure": "people"}
    result = fit(
        cases.assign(people=cases.people * ~empty), "poisson ~ center(x)", method, **options
    )
    assert result.to_dict()["dropped"] == {"an exposure of zero": empty.sum()}
    assert_same(result, fit(cases[~empty], "poisson ~ center(x)", method, **options))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(poisson - 1) ~ x", {"family": "poisson"}, "count in .* cannot be negative"),
        ("I(100 * share) ~ x", {"family": "binomial"}, "share between them.* reaches 100"),
        ("poisson ~ x", {"family": "gamma"}, "above zero"),
        ("g ~ x", {"family": "binomial"}, "3 levels"),
        ("g ~ x", {"family": "poisson"}, "numbers are needed"),
        ("poisson ~ x", {"family": "poisson", "exposure": "binomial"}, "exposure of zero"),
        ("poisson ~ x", {"family": "poisson", "exposure": "shift"}, "not its logarithm"),
        ("poisson ~ x", {"family": "poisson", "exposure": "peeple"}, "Did you mean 'people'"),
        ("poisson ~ x", {"family": "poisson", "offset": "g"}, "numbers are needed"),
        ("binomial ~ x + I(2 * x)", {"family": "binomial"}, "collinear"),
        ("binomial ~ x", {"family": "binomial", "exposure": "people"}, "weights="),
        ("poisson ~ x", {"family": "poisson", "offset": "poisson"}, "use exposure="),
        ("poisson ~ x + offset(shift)", {"family": "poisson"}, "exposure= or offset="),
        ("g ~ x", {}, "family='binomial'"),
        ("y ~ x", {"offset": "shift"}, "Subtract"),
        ("y ~ x", {"family": "logit"}, "logit is family='binomial'"),
        (
            "y ~ x",
            {"family": "poisson", "method": "kriging"},
            "method='pairs' or method='blocks' or method='ols'",
        ),
        ("y ~ x", {"family": "poisson", "method": "ml"}, "does not belong"),
    ],
)
def test_bad_input(cases, formula, options, message):
    with pytest.raises(SGPLError, match=message):
        fit(cases, formula, **options)


def test_what_a_family_does_not_have_is_refused_by_name(cases):
    probit, linear = (
        fit(cases, "probit ~ x", family="probit"),
        fit(cases, method="ml", family="gaussian"),
    )
    for call, message in (
        (lambda: probit.tidy(exponentiate=True), "marginal_effects"),
        (lambda: probit.predict(cases, interval="prediction"), "interval='confidence'"),
        (lambda: probit.predict(cases, spatial=True), "family='probit'"),
        (lambda: probit.compare(k=3), "no ML or GM"),
        (lambda: linear.tidy(exponentiate=True), "family="),
        (lambda: cases.sgpl.diagnose("probit ~ x", family="probit"), "no option 'family'"),
        (
            lambda: fit(cases, "poisson ~ x", family="poisson", exposure="people").predict(
                cases[["x"]]
            ),
            "'people'",
        ),
    ):
        with pytest.raises(SGPLError, match=message):
            call()
    assert not hasattr(linear, "dispersion")


def test_blocks_correlation_is_a_ratio_of_moments(cases):
    result = fit(
        cases, "poisson ~ x", "blocks", family="poisson", resolution=7, cluster_resolution=7
    )
    by_cell = [r.to_numpy() for _, r in result.resid_pearson.groupby(cells_of(cases, 7))]
    shared = np.array([[r @ (r.sum() - r) / (len(r) - 1), r @ r] for r in by_cell if len(r) > 1])
    assert result.pair_corr == pytest.approx(shared[:, 0].sum() / shared[:, 1].sum(), rel=1e-6)
    influence = shared @ [1, -result.pair_corr] / shared[:, 1].sum()
    assert result.pair_corr_se**2 == pytest.approx(
        influence @ influence * len(by_cell) / (len(by_cell) - 1), rel=1e-5
    )


def test_long_tails_do_not_push_the_correlation_to_one(king):
    blocks, pairs = (
        king.sgpl.fit("waterfront ~ np.log(sqft_living) + view", method=m, family="binomial")
        for m in ("blocks", "pairs")
    )
    assert abs(blocks.pair_corr - pairs.pair_corr) < 0.2
    assert blocks.fittedvalues.sum() == pytest.approx(king.waterfront.sum(), rel=0.15)


def test_a_fit_that_misses_the_mean_says_so(king):
    survey = king[(king["view"] > 0) | (king.index % 5 == 0)].assign(
        w=lambda t: np.where(t["view"] > 0, 1, 5)
    )

    def weighted(method):
        return warnings_of(
            lambda: fit(survey, "I(view > 0) ~ 1", method, family="binomial", weights="w")
        )

    (right, quiet), (_, messages) = weighted("ols"), weighted("pairs")
    assert right.fittedvalues.iloc[0] == pytest.approx((king["view"] > 0).mean(), rel=0.01)
    assert ["fitted values average" in " ".join(said) for said in (quiet, messages)] == [
        False,
        True,
    ]
    with pytest.raises(SGPLError, match="diverged"):
        weighted("blocks")


def test_doubtful_responses_are_pointed_out(cases):
    _, messages = warnings_of(
        lambda: fit(
            cases.assign(s=np.where(cases.binomial, "case", "control")), "s ~ x", family="probit"
        )
    )
    assert any("'control' counts as the success" in message for message in messages)
    assert "one trial" in fit(cases, "share ~ x", family="binomial").summary()


def test_a_step_that_overshoots_is_cut_short(town):
    """A far row of a quadratic sends plain Newton steps round in a circle."""
    town, formula = town.assign(sold=1 * (town.y > 2), x=town.x + town.z), "sold ~ x + I(x**2) + g"
    town = town[town["count"] > 1].assign(w=lambda t: t["count"] - 1)
    result = fit(town, formula, "ols", family="binomial", weights="w", offset="flag")
    assert (
        abs(np.array([town.x**power for power in range(3)]) @ (town.w * result.resid)).max() < 1e-6
    )


@pytest.mark.parametrize("options", [{"exposure": "people"}, {"offset": "log_people"}])
def test_r_squared_with_an_exposure_is_that_of_rates(town, options):
    rng = np.random.default_rng(0)
    town["people"] = rng.lognormal(8, 1.5, len(town))
    town["log_people"], town["cases"] = (
        np.log(town.people),
        rng.poisson(town.people * np.exp(town.x / 5 - 6)),
    )
    result = fit(town, "cases ~ x", "ols", family="poisson", **options)
    assert result.rsquared == pytest.approx(
        (town.cases / town.people).corr(result.fittedvalues / town.people) ** 2
    )
    assert fit(town, "cases ~ 1", "ols", family="poisson", **options).rsquared == 0

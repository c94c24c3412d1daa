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
    rng = np.random.default_rng(2)
    n = len(town)
    town["people"] = 30 ** rng.random(n)
    town["shift"] = rng.normal(scale=0.3, size=n)
    field = np.sin(90 * town.geometry.x) + np.sin(70 * town.geometry.y)
    eta = 0.5 * town.x + 0.4 * (town.g == "b") + field - 0.5

    town["binomial"] = 1 * (rng.random(n) < special.expit(eta))
    town["probit"] = town["binomial"]
    town["poisson"] = rng.poisson(town.people * np.exp(eta) / 5)
    town["gamma"] = rng.gamma(2, np.exp(eta))
    town["share"] = rng.binomial(town["count"], special.expit(eta)) / town["count"]
    return town


@pytest.fixture(params=["pairs", "blocks", "ols"])
def method(request):
    return request.param


def offset_options(family):
    """Our options for an offset, and for an exposure if the family takes one."""
    if family in ("poisson", "gamma"):
        return {"offset": "shift", "exposure": "people"}
    return {"offset": "shift"}


def offset_arrays(family, rows):
    """The same for statsmodels, which takes the values in place of their names."""
    return {name: rows[column].to_numpy() for name, column in offset_options(family).items()}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_ols_is_statsmodels_glm(cases, family, weighted):
    formula = f"{family} ~ x + g + np.log(z)"
    ours = offset_options(family)
    theirs = offset_arrays(family, cases)
    if weighted:
        ours["weights"] = "count"
        theirs["var_weights"] = cases["count"]
    result = fit(cases, formula, "ols", family=family, cov_type="model", **ours)
    model = smf.glm(formula, cases, family=FAMILIES[family](), **theirs)
    expected = model.fit(tol=1e-14, tol_criterion="params")

    terms = expected.params.index
    assert_allclose(result.params[terms], expected.params, atol=1e-7, rtol=0)
    assert_allclose(result.conf_int().loc[terms], expected.conf_int(), atol=1e-6, rtol=0)
    assert_allclose(result.fittedvalues, expected.fittedvalues, rtol=1e-6)
    assert_allclose(result.resid, expected.resid_response, atol=1e-5)
    assert_allclose(result.resid_pearson, expected.resid_pearson, atol=1e-5)
    assert_allclose(result.dispersion, expected.pearson_chi2 / expected.df_resid, rtol=1e-6)
    assert_allclose(result.llf, expected.llf, rtol=1e-6)

    new_rows = cases.drop(columns=[family, "count"])
    means = result.predict(new_rows, interval="confidence", alpha=0.1)
    expected_means = expected.get_prediction(cases, **offset_arrays(family, cases))
    assert_allclose(means, expected_means.summary_frame(0.1), rtol=1e-5)


def test_a_share_with_its_trials_is_the_binomial_of_the_counts(cases):
    result = fit(cases, "share ~ x", "ols", family="binomial", weights="count", cov_type="model")
    counts = np.column_stack([cases.share, 1 - cases.share]) * cases[["count"]].to_numpy()
    expected = sm.GLM(counts, sm.add_constant(cases.x), sm.families.Binomial()).fit(tol=1e-13)
    assert_allclose(result.params, expected.params, rtol=1e-6)
    assert_allclose(result.bse, expected.bse, rtol=1e-6)
    assert_allclose(result.llf, expected.llf, rtol=1e-6)


class FixedCorrelation(sm.cov_struct.Exchangeable):
    """One correlation within each group, which statsmodels is not to estimate."""

    def __init__(self, correlation):
        super().__init__()
        self.dep_params = correlation

    def update(self, params):
        pass


def gee(formula, rows, groups, family, correlation):
    """The estimating equation as statsmodels solves it, at this correlation within the groups."""
    model = smf.gee(
        formula,
        groups,
        rows,
        family=FAMILIES[family](),
        cov_struct=FixedCorrelation(correlation),
        **offset_arrays(family, rows),
    )
    return model.fit(ctol=1e-10, maxiter=200)


@pytest.mark.parametrize("family", FAMILIES)
def test_blocks_is_gee_at_the_same_correlation(cases, family):
    formula = f"{family} ~ x + g"
    options = {"resolution": 7, "cluster_resolution": 7, **offset_options(family)}
    result = fit(cases, formula, "blocks", family=family, **options)
    assert result.pair_corr > 0.003

    cells = cells_of(cases, 7)
    expected = gee(formula, cases, cells, family, result.pair_corr)
    terms = expected.params.index
    assert_allclose(result.params[terms], expected.params, atol=1e-6, rtol=0)

    n_clusters = len(result.cells())
    small_sample_factor = np.sqrt(n_clusters / (n_clusters - 1))
    assert_allclose(result.bse[terms], expected.bse * small_sample_factor, rtol=1e-5)

    mean_pearson = result.resid_pearson.groupby(cells).mean()
    assert_allclose(result.cells().mean_resid, mean_pearson, atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_pairs_is_gee_on_the_pooled_pairs(cases, family):
    formula = f"{family} ~ x + g"
    result = fit(cases, formula, family=family, runs=5, **offset_options(family))
    assert result.to_dict()["details"]["pooled"]
    assert result.tidy().mc_error.gt(0).all()

    # Each pair becomes a group of two consecutive rows.
    pairs = result.pairs(None)
    rows = cases.loc[pairs[["index_a", "index_b"]].to_numpy().ravel()].reset_index()
    groups = np.arange(len(rows)) // 2
    expected = gee(formula, rows, groups, family, result.pair_corr)
    assert_allclose(result.params[expected.params.index], expected.params, atol=1e-6, rtol=0)

    variances = FAMILIES[family]().variance(expected.fittedvalues)
    pearson = np.asarray(expected.resid / np.sqrt(variances))
    a, b = pearson.reshape(-1, 2).T
    assert_allclose(pairs.resid_a, a, atol=1e-5)
    assert_allclose(pairs.resid_b, b, atol=1e-5)
    assert_allclose(result.pair_corr, 2 * a @ b / (a @ a + b @ b), rtol=1e-5)
    assert_allclose(result.dispersion, np.mean(a * a + b * b) / 2, rtol=1e-5)


@pytest.mark.parametrize("case", ["logit, 3% events", "Poisson, exposures from 1 to 100"])
def test_a_latent_field_leaves_the_population_averages(case, method):
    gdf, options = scenarios.with_family(case, 0, 40_000)
    _, *true_coefficients = scenarios.FAMILY_CASES[case]
    result = gdf.sgpl.fit("y ~ x", method=method, **options)
    low, high = result.conf_int(0.001).to_numpy().T
    assert (low < true_coefficients).all()
    assert (high > true_coefficients).all()


def test_a_binary_response_in_any_spelling(cases, method):
    expected = fit(cases, "binomial ~ x", method, family="binomial")
    assert "binomial is 1" in expected.summary()
    assert "population averages" in expected.summary()

    spellings = [
        (cases.binomial == 1, "b is 1 (true)"),
        (cases.binomial.astype("boolean"), "b is 1 (true)"),
        (np.array(["no", "yes"])[cases.binomial], "b is 'yes', and not 'no'"),
        (pd.Categorical.from_codes(cases.binomial, ["well", "ill"]), "b is 'ill', and not 'well'"),
    ]
    for values, success in spellings:
        result = fit(cases.assign(b=values), "b ~ x", method, family="binomial")
        assert_same(result, expected)
        assert success in result.summary()
        assert result.to_dict()["success"] == success
        unpickled = pickle.loads(pickle.dumps(result))
        assert_allclose(unpickled.predict(cases), expected.fittedvalues)

    # A Gaussian fit suggests the family for a response of 0 and 1, but not for a share.
    assert "family='binomial'" in fit(cases, "binomial ~ x", method).summary()
    assert "family=" not in fit(cases, "share ~ x", method).summary()


@pytest.mark.parametrize("family", ["binomial", "probit", "poisson"])
def test_marginal_effects_are_statsmodels(cases, family):
    cases["flag"] = 1 * cases.flag
    formula = f"{family} ~ x + flag + np.log(z)"
    effects = fit(cases, formula, "ols", family=family, cov_type="model").marginal_effects()

    models = {"binomial": smf.logit, "probit": smf.probit, "poisson": smf.poisson}
    theirs = models[family](formula, cases).fit(disp=0, tol=1e-12)
    if family == "probit":
        # statsmodels' probit has the observed information. Its GLM has the expected, as we do.
        as_glm = smf.glm(formula, cases, family=FAMILIES[family]()).fit()
        theirs._results.normalized_cov_params = as_glm.cov_params().values
    expected = theirs.get_margeff(dummy=True).summary_frame()
    assert_allclose(effects[["estimate", "std_error"]], expected.iloc[:, :2], rtol=1e-5)
    assert effects.index.tolist() == expected.index.tolist()


@pytest.mark.parametrize("terms", ["x * g", "x + I(x**2) + g", "bs(x, df=4) + g"])
def test_marginal_effects_follow_a_column_through_all_its_terms(cases, terms):
    result = fit(cases, f"share ~ {terms}", "blocks", family="binomial", weights="count")

    def mean_prediction(**changes):
        return np.average(result.predict(cases.assign(**changes)), weights=cases["count"])

    step = -1e-6 * np.sign(cases.x)  # inwards, so that no row leaves the range of a spline
    slopes = (result.predict(cases.assign(x=cases.x + step)) - result.fittedvalues) / step
    expected = {
        "x": np.average(slopes, weights=cases["count"]),
        "g[T.b]": mean_prediction(g="b") - mean_prediction(g="a"),
        "g[T.c]": mean_prediction(g="c") - mean_prediction(g="a"),
    }
    assert result.marginal_effects().estimate.to_dict() == pytest.approx(expected, rel=1e-4)


def test_a_term_with_a_jump_has_no_marginal_effect(cases):
    result = fit(cases, "binomial ~ x + I(x > 0) + z", "ols", family="binomial")
    effects, messages = warnings_of(result.marginal_effects)
    assert effects.index.tolist() == ["z"]
    assert "no marginal effect for 'x', 'I(x > 0)'" in messages[0]


def test_ratios(cases):
    result = fit(cases, "poisson ~ x", family="poisson", exposure="people")
    logs = result.tidy(spatial=True).set_index("term")
    ratios = result.tidy(spatial=True, exponentiate=True).set_index("term")
    terms = ["Intercept", "x"]
    exponentiated = ["estimate", "conf_low", "conf_high"]

    assert_allclose(ratios.loc[terms, exponentiated], np.exp(logs.loc[terms, exponentiated]))
    assert_allclose(ratios.std_error[terms], logs.std_error[terms] * ratios.estimate[terms])
    assert ratios.loc["pair_corr"].equals(logs.loc["pair_corr"])
    assert ratios.p_value.equals(logs.p_value)

    for words in ("Rate ratios", "overdispersed", "Exposure"):
        assert words in result.summary()
    record = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert record["dispersion"] == result.dispersion
    without_people = result.predict(cases.assign(people=0), interval="confidence")
    assert without_people.eq(0).all(axis=None)


def test_the_comparison_has_the_ordinary_glm(cases, method):
    result = fit(cases, "poisson ~ x", method, family="poisson", exposure="people")
    comparison = result.compare()
    model = smf.glm("poisson ~ x", cases, family=sm.families.Poisson(), exposure=cases.people)
    expected = model.fit()

    assert_allclose(comparison.params.ols, expected.params, atol=1e-6)
    if method == "ols":
        assert_allclose(comparison.bse.ols, result.bse, rtol=1e-5)
        assert comparison.labels["ols"] == "GLM (this fit)"
    else:
        assert_allclose(comparison.bse.ols, expected.bse, rtol=1e-5)
        assert comparison.labels["ols"] == "GLM"
    assert comparison.params[["ml", "gm"]].isna().all(axis=None)
    assert comparison.params.sgpl.notna().all()
    assert "ML and GM are blank" in str(comparison)
    assert "Dispersion" in str(comparison)


def test_the_rest_of_the_product_works_with_a_family(cases, method, tmp_path, capsys):
    options = {"family": "poisson", "exposure": "people", "weights": "count", "method": method}
    result = fit(cases, "poisson ~ x", **options)

    result.to_file(tmp_path / "fit.gpkg")
    rows = gpd.read_file(tmp_path / "fit.gpkg", layer="observations")
    assert_allclose(rows.fitted, result.fittedvalues)
    assert_allclose(rows.resid, cases.poisson - result.fittedvalues)

    colour_bar = result.plot("residuals").figure.axes[1]
    assert "Pearson" in colour_bar.get_ylabel()
    assert result.moran().I.iloc[0] > 0

    scores = cases.sgpl.cross_validate("poisson ~ x", folds=2, **options)
    assert (scores.rmse**2).mean() < cases.poisson.var()
    assert scores.coverage.isna().all()

    # The command line.
    file = str(tmp_path / "cases.csv")
    plain(cases).to_csv(file, index=False)
    flags = [f"--{name}={value}" for name, value in options.items()]
    if method == "pairs":
        flags.append("--runs=10")
    assert main(["fit", file, "poisson ~ x", "--json", *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["params"] == pytest.approx(result.params.to_dict())

    output = str(tmp_path / "out.csv")
    assert main(["predict", file, "poisson ~ x", file, "-o", output, *flags]) == 0
    assert_allclose(pd.read_csv(output)["fit"], result.fittedvalues)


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
    nearest_to_the_split = (cases.x - 0.2).abs().rank() <= 6
    nearly_separated = (cases.x > 0.2) ^ nearest_to_the_split
    with_outlier = cases.x.where(cases.index != cases.binomial.idxmax(), 9999)
    skewed = np.exp(3 * np.random.default_rng(0).normal(size=len(cases)) + cases.x)
    for family, frame in (
        ("binomial", cases.assign(y=1 * nearly_separated)),
        ("binomial", cases.assign(y=cases.binomial, x=with_outlier)),
        ("poisson", cases.assign(y=1e9 * skewed)),
        ("poisson", cases.assign(y=1e-9 * skewed)),
        ("gamma", cases.assign(y=skewed)),
    ):
        result = fit(frame, "y ~ x", "ols", family=family, cov_type="model")
        scores = (frame.y - result.fittedvalues) * frame.x
        if family == "gamma":
            scores /= result.fittedvalues
        assert abs(scores.sum()) < 1e-6 * scores.abs().sum()
        assert "converge" not in result.summary()


def test_failure_to_converge_is_a_warning(cases, method, monkeypatch):
    monkeypatch.setattr(glm, "MAX_ITERATIONS", 2)
    result, messages = warnings_of(lambda: fit(cases, "binomial ~ x", method, family="binomial"))
    assert any("did not converge" in message for message in messages)
    assert "did not converge" in result.summary()


def test_few_events_in_the_pairs_point_to_blocks(cases):
    rare = cases.assign(y=np.arange(len(cases)) % 40 == 0)
    _, messages = warnings_of(lambda: fit(rare, family="binomial"))
    (warning,) = [message for message in messages if "pairs hold too few events" in message]
    assert 'method="blocks"' in warning

    # The level c now has events only in rows that no pair holds.
    pairs = fit(cases).pairs(None)
    unpaired = ~cases.index.isin([*pairs.index_a, *pairs.index_b])
    rare["y"] = cases.binomial * ((cases.g != "c") | unpaired)
    with pytest.raises(SGPLError, match="too few events.*'c'.*blocks"):
        fit(rare, "y ~ x + g", family="binomial")
    assert fit(rare, "y ~ x + g", "blocks", family="binomial").params["g[T.c]"] < 0


def test_rows_without_exposure_or_events_are_dropped_and_counted(cases, method):
    empty = (cases.poisson == 0) & (cases.index % 5 == 0)
    with_empty_rows = cases.assign(people=cases.people * ~empty)
    options = {"family": "poisson", "exposure": "people"}
    result = fit(with_empty_rows, "poisson ~ center(x)", method, **options)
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
    probit = fit(cases, "probit ~ x", family="probit")
    with pytest.raises(SGPLError, match="marginal_effects"):
        probit.tidy(exponentiate=True)
    with pytest.raises(SGPLError, match="interval='confidence'"):
        probit.predict(cases, interval="prediction")
    with pytest.raises(SGPLError, match="family='probit'"):
        probit.predict(cases, spatial=True)
    with pytest.raises(SGPLError, match="no ML or GM"):
        probit.compare(k=3)
    with pytest.raises(SGPLError, match="no option 'family'"):
        cases.sgpl.diagnose("probit ~ x", family="probit")

    poisson = fit(cases, "poisson ~ x", family="poisson", exposure="people")
    with pytest.raises(SGPLError, match="'people'"):
        poisson.predict(cases[["x"]])

    linear = fit(cases, method="ml", family="gaussian")
    with pytest.raises(SGPLError, match="family="):
        linear.tidy(exponentiate=True)
    assert not hasattr(linear, "dispersion")


def test_blocks_correlation_is_a_ratio_of_moments(cases):
    options = {"family": "poisson", "resolution": 7, "cluster_resolution": 7}
    result = fit(cases, "poisson ~ x", "blocks", **options)
    cells = [r.to_numpy() for _, r in result.resid_pearson.groupby(cells_of(cases, 7))]
    shared_cells = [r for r in cells if len(r) > 1]

    # Each residual times the mean of the others in its cell, and each residual times itself.
    products = np.array([r @ (r.sum() - r) / (len(r) - 1) for r in shared_cells])
    squares = np.array([r @ r for r in shared_cells])
    assert result.pair_corr == pytest.approx(products.sum() / squares.sum(), rel=1e-6)

    influence = (products - result.pair_corr * squares) / squares.sum()
    variance = influence @ influence * len(cells) / (len(cells) - 1)
    assert result.pair_corr_se**2 == pytest.approx(variance, rel=1e-5)


def test_long_tails_do_not_push_the_correlation_to_one(king):
    formula = "waterfront ~ np.log(sqft_living) + view"
    blocks = king.sgpl.fit(formula, method="blocks", family="binomial")
    pairs = king.sgpl.fit(formula, method="pairs", family="binomial")
    assert abs(blocks.pair_corr - pairs.pair_corr) < 0.2
    assert blocks.fittedvalues.sum() == pytest.approx(king.waterfront.sum(), rel=0.15)


def test_a_fit_that_misses_the_mean_says_so(king):
    """The survey has every house with a view, and one in five of the others."""
    has_view = king["view"] > 0
    survey = king.assign(w=np.where(has_view, 1, 5))[has_view | (king.index % 5 == 0)]

    def weighted_fit(method):
        return fit(survey, "I(view > 0) ~ 1", method, family="binomial", weights="w")

    ols, messages = warnings_of(lambda: weighted_fit("ols"))
    assert ols.fittedvalues.iloc[0] == pytest.approx(has_view.mean(), rel=0.01)
    assert "fitted values average" not in " ".join(messages)

    _, messages = warnings_of(lambda: weighted_fit("pairs"))
    assert "fitted values average" in " ".join(messages)

    with pytest.raises(SGPLError, match="diverged"):
        weighted_fit("blocks")


def test_doubtful_responses_are_pointed_out(cases):
    cases["s"] = np.where(cases.binomial, "case", "control")
    _, messages = warnings_of(lambda: fit(cases, "s ~ x", family="probit"))
    assert any("'control' counts as the success" in message for message in messages)
    assert "one trial" in fit(cases, "share ~ x", family="binomial").summary()


def test_a_step_that_overshoots_is_cut_short(town):
    """A far row of a quadratic sends plain Newton steps round in a circle."""
    town = town.assign(sold=1 * (town.y > 2), x=town.x + town.z, w=town["count"] - 1)
    town = town[town.w > 0]
    formula = "sold ~ x + I(x**2) + g"
    result = fit(town, formula, "ols", family="binomial", weights="w", offset="flag")
    powers = np.array([town.x**power for power in range(3)])
    total_scores = powers @ (town.w * result.resid)
    assert np.abs(total_scores).max() < 1e-6


@pytest.mark.parametrize("options", [{"exposure": "people"}, {"offset": "log_people"}])
def test_r_squared_with_an_exposure_is_that_of_rates(town, options):
    rng = np.random.default_rng(0)
    town["people"] = rng.lognormal(8, 1.5, len(town))
    town["log_people"] = np.log(town.people)
    town["cases"] = rng.poisson(town.people * np.exp(town.x / 5 - 6))
    result = fit(town, "cases ~ x", "ols", family="poisson", **options)

    observed_rates = town.cases / town.people
    fitted_rates = result.fittedvalues / town.people
    assert result.rsquared == pytest.approx(observed_rates.corr(fitted_rates) ** 2)
    assert fit(town, "cases ~ 1", "ols", family="poisson", **options).rsquared == 0

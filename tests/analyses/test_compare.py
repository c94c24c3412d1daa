"""A fit beside the estimators of spreg and OLS."""

import csv
import io
import pickle

import libpysal
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import fit, make_weights, run_spreg, sphere_knn, tiles
from numpy.testing import assert_allclose

import geosgpl
from geosgpl import SGPLError
from geosgpl._analyses import implied_correlation


@pytest.fixture
def small(town):
    return town[:500].copy()


def test_king_county(king_fit, capsys):
    table = king_fit.compare()
    assert_allclose(table.stats.loc["lam", ["ml", "gm"]], [0.747, 0.685], atol=0.003)
    assert_allclose(table.stats.ml.pair_corr, 0.58, rtol=0.04)
    assert_allclose(table.stats.ml.marginal_var, 7.06e10, rtol=0.04)
    assert list(table.labels.values()) == ["SG-PL", "ML_Error (sparse)", "spreg GM_Error", "OLS"]
    assert table.stats.loc[["lam", "sigma2"], ["sgpl", "ols"]].isna().all(axis=None)
    assert capsys.readouterr() == ("", "")


def test_columns_equal_spreg_and_statsmodels_called_directly(small, method):
    result = fit(small, "y ~ x + z", method)
    table = result.compare()
    w = sphere_knn(small)
    X = small[["x", "z"]]

    ml = run_spreg("ML_Error", small.y, X, w, epsilon=1e-9)
    assert table.labels["ml"] == "spreg ML_Error"
    for comparison in (table, result.compare(ml_limit=0)):
        estimates = [*comparison.params.ml, comparison.stats.ml.lam]
        assert_allclose(estimates, ml.betas.ravel(), atol=1e-6)
        assert_allclose(comparison.bse.ml, ml.std_err[:-1], rtol=1e-5)

    unit = small.y.std()
    gm = run_spreg("GM_Error", small.y / unit, X, w)
    assert_allclose([*(table.params.gm / unit), table.stats.gm.lam], gm.betas.ravel(), atol=1e-4)
    assert_allclose(table.bse.gm / unit, gm.std_err, rtol=1e-4)

    ols = smf.ols("y ~ x + z", small).fit()
    assert_allclose(table.params.ols, ols.params, rtol=1e-9)
    assert_allclose(table.bse.ols, result.bse if method == "ols" else ols.bse, rtol=1e-9)

    column = method if method in ("ml", "ols") else "sgpl"
    assert table.params[column].to_numpy() == pytest.approx(result.params.to_numpy(), abs=1e-6)


def test_implied_correlation_against_the_inverse(small):
    result = fit(small)
    ml = result.compare().stats.ml
    S = np.linalg.inv(np.eye(500) - ml.lam * sphere_knn(small).full()[0])
    cov = ml.sigma2 * S @ S.T

    pairs = result.pairs(None)
    a = pairs.index_a
    b = pairs.index_b
    variance = (cov[a, a].mean() + cov[b, b].mean()) / 2
    assert ml.pair_corr == pytest.approx(cov[a, b].mean() / variance, abs=0.04)
    assert ml.marginal_var == pytest.approx(variance, rel=0.05)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_of_the_response(small, factor):
    before = fit(small).compare()
    after = fit(small.assign(y=small.y * factor)).compare()
    assert_allclose(after.params / factor, before.params, rtol=1e-5)
    unitless = ["lam", "pair_corr"]
    assert_allclose(after.stats.loc[unitless], before.stats.loc[unitless], atol=1e-5)


@pytest.mark.parametrize("formula", ["y ~ 0 + x", "y ~ 0 + g + x", "y ~ 1"])
def test_the_design_is_the_fits_own(small, formula):
    table = fit(small, formula).compare()
    assert table.params.notna().all(axis=None)
    assert_allclose(table.params.ml, fit(small, formula, "ml").params, atol=1e-6)


def test_own_weights_that_are_not_standardised(small):
    """Every row has five neighbours, so these weights are multiples of the standardised ones."""
    result = fit(small)
    binary = sphere_knn(small)
    binary.transform = "b"
    standardised_lam = fit(small, method="ml").lam
    assert result.compare(w=binary).stats.ml.lam == pytest.approx(standardised_lam / 5, abs=1e-6)
    assert binary.transform == "B"

    tiny = libpysal.weights.WSP(binary.sparse / 5000).to_W(silence_warnings=True)
    lams = result.compare(w=tiny).stats.loc["lam"]
    assert_allclose(lams / 1000, result.compare().stats.loc["lam"], atol=1e-4)


def test_a_limit_that_memory_cannot_hold():
    with pytest.raises(SGPLError, match=r"about 2,560\.0 GB"):
        fit(geosgpl.simulate(200_000, lam=0)).compare(ml_limit=10**6)


def test_a_column_that_fails_is_blank_with_a_note(town):
    table = fit(town[:12], method="ml").compare()
    assert table.params.sgpl.isna().all()
    assert table.params[["ml", "gm", "ols"]].notna().all(axis=None)
    assert any("SG-PL could not be computed" in note for note in table.notes)
    assert "OLS" in str(table)


def test_users_text_stays_text(small):
    small["=1+1"] = small.g.map(
        {"a": "a", "b": "<script>alert(1)</script>", "c": r"50% & $x_1$ | \input"}
    )
    result = fit(small, "y ~ 0 + x + `=1+1`")
    table = pickle.loads(pickle.dumps(result.compare()))
    for page in (table._repr_html_(), result._repr_html_(), table.to_markdown()):
        assert "<script>" not in page
    assert r"50\% \& \$x\_1\$ \textbar{} \textbackslash{}input" in table.to_latex()
    assert r"\$x\_1\$ \| \\input" in table.to_markdown()
    labels = [row[0] for row in csv.reader(io.StringIO(table.to_csv()))]
    assert not any(label.startswith("=") for label in labels)
    assert "'=1+1[a]" in labels
    assert table.to_frame().loc["x (se)", "ols"] == table.bse.ols.x


@pytest.mark.parametrize("kind", ["knn", "binary"])
@pytest.mark.parametrize(
    ("model", "gm_name"), [("lag", "GM_Lag"), ("durbin", "GM_Lag"), ("sac", "GM_Combo")]
)
def test_lag_models_stand_beside_spregs_own(small, model, gm_name, kind):
    w, scaled_w, _ = make_weights(small, kind)
    small["y"] = np.linalg.solve(np.eye(500) - 0.4 * scaled_w.full()[0], small.y + 50)
    result = small.sgpl.fit("y ~ x + z", model=model, w=w)
    table = result.compare()
    assert table.labels["gm"] == f"spreg {gm_name}"
    assert table.labels["ml"].startswith("ML SAC" if model == "sac" else "spreg ML_Lag")
    assert "Rho" in str(table)
    assert "rho (se)" in table.to_frame().index
    assert table.plot().has_data()

    for comparison in (table, result.compare(ml_limit=0)):
        for column in ("sgpl", "ml"):
            estimates = [*comparison.params[column], comparison.stats[column].rho]
            assert_allclose(estimates, [*result.params, result.rho], rtol=1e-5, atol=1e-6)
            assert_allclose(comparison.bse[column], result.bse, rtol=0.02)

    if kind == "knn" or model == "lag":
        unit = 0.3 if model == "sac" else 1.0
        options = {"slx_lags": 1} if model == "durbin" else {}
        gm = run_spreg(gm_name, small.y / unit, small[["x", "z"]], w, **options)
        p = len(result.params)
        estimates = [*(table.params.gm / unit), table.stats.gm.rho]
        assert_allclose(estimates, gm.betas.ravel()[: p + 1], rtol=2e-3 if model == "sac" else 1e-6)
        assert_allclose(table.bse.gm / unit, gm.std_err[:p], rtol=2e-3)


@pytest.mark.parametrize(
    ("model", "column"), [("slx", "ols"), ("durbin_error", "ml"), ("ols", "ols")]
)
def test_other_models_equal_the_column_of_their_estimator(small, model, column):
    result = small.sgpl.fit("y ~ x + g", model=model, radius=1500)
    table = result.compare()
    assert table.params.notna().all(axis=None)
    assert list(table.params.index) == list(result.params.index)
    assert_allclose(table.params[column], result.params, atol=1e-6)


def test_other_neighbours(small):
    polygons = tiles(small)
    expected = fit(polygons, method="ml", w="rook").lam
    assert fit(polygons).compare(w="rook").stats.ml.lam == pytest.approx(expected, abs=1e-6)

    result = fit(small)
    assert result.moran(radius=1500).I.iloc[0] != result.moran().I.iloc[0]
    with pytest.raises(SGPLError, match="Both k and radius"):
        result.compare(k=3, radius=5)


def users_column(comparison):
    """The key of the only column that is labelled as the user's fit."""
    [key] = [key for key, label in comparison.labels.items() if "this fit" in label]
    return key


@pytest.mark.parametrize("options", [{"cov_type": "cluster"}, {"cutoff": 3000}], ids=str)
@pytest.mark.parametrize("model", ["error", "lag"])
def test_an_ml_fit_keeps_its_own_errors(small, model, options):
    result = small.sgpl.fit("y ~ x", model=model, **options)
    table = result.compare(ml_limit=0)
    assert table.bse[users_column(table)].equals(result.bse)
    assert table.params[users_column(table)].equals(result.params)

    other_neighbours = result.compare(ml_limit=0, k=9)
    assert other_neighbours.bse[users_column(other_neighbours)].equals(result.bse)
    assert not np.allclose(other_neighbours.params.ml, result.params)


def test_a_note_says_what_disagreement_suggests(town):
    assert "disagree" not in str(fit(town).compare(ml_limit=0))
    cause = 3 * np.sin(60 * town.geometry.x)
    confounded = town.assign(x=town.x + cause, y=town.y + 4 * cause)
    assert "disagree on 'x'" in fit(confounded).compare(ml_limit=0).notes[0]


def test_the_series_of_large_data_equals_solving():
    W = make_weights(geosgpl.simulate(400), "knn")[0].sparse.tocsr()
    e = np.random.default_rng(0).normal(size=(400, 4))
    rows = np.arange(0, 400, 3)
    lams = [0.85, -0.4]
    by_series = implied_correlation._by_series(W.astype(np.float32), lams, rows, e)
    for lam, u in zip(lams, by_series):
        solved = np.linalg.solve(np.eye(400) - lam * W.toarray(), e)
        assert_allclose(u, solved[rows], atol=1e-3)


def test_large_data_implies_the_correlation_that_it_has():
    result = fit(geosgpl.simulate(60_000, lam=0.6, k=5), runs=40)
    implied = result.compare().stats[["ml", "gm"]]
    assert_allclose(implied.loc["pair_corr"], result.pair_corr, atol=3 * result.pair_corr_se)
    assert_allclose(implied.loc["marginal_var"], result.marginal_var, rtol=0.03)


@pytest.mark.parametrize("options", [{}, {"cluster": "firm"}, {"cutoff": 3000}], ids=str)
@pytest.mark.parametrize("ml_limit", [0, 3000])
def test_ml_and_ols_have_robust_errors_like_the_fits(town, options, ml_limit):
    frame = town[:500].assign(firm=np.arange(500) % 30)
    comparison = fit(frame, method="blocks", **options).compare(ml_limit=ml_limit)
    robust_options = options or {"cov_type": "cluster"}
    for method in ("ml", "ols"):
        robust = fit(frame, method=method, **robust_options)
        model_based = fit(frame, method=method, cov_type="model")
        assert_allclose(comparison.bse_robust[method], robust.bse, rtol=1e-6)
        assert_allclose(comparison.bse[method], model_based.bse, rtol=0.02)

    kind = "Conley" if "cutoff" in options else "clustered"
    assert f"  {kind} " in str(comparison)
    assert f"x ({kind} se)" in comparison.to_csv()
    assert comparison.bse_robust["gm"].isna().all()
    assert any(note.startswith("Seconds:") for note in comparison.notes)

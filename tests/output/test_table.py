import io
import pickle
import re

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit
from numpy.testing import assert_allclose

import geosgpl
from geosgpl import SGPLError


@pytest.fixture(scope="module")
def fits(_town):
    return {
        "OLS": fit(_town, "y ~ x + g", "ols", cov_type="model"),
        "SG-PL": fit(_town, "y ~ x + z"),
        "Lag": _town.sgpl.fit("y ~ x + z", model="lag", cutoff=3000),
    }


def cells(markdown):
    """The cells of each row of a Markdown table."""
    rows = []
    for line in markdown.splitlines():
        if line.startswith("|"):
            between_bars = re.split(r"(?<!\\)\|", line)[1:-1]
            rows.append([cell.strip() for cell in between_bars])
    return rows


def test_it_holds_each_fits_own_numbers(fits):
    frame = geosgpl.table(fits).to_frame()
    for name, result in fits.items():
        for suffix, expected in (
            ("", result.params),
            (" (se)", result.bse),
            (" (p)", result.pvalues),
        ):
            assert frame.loc[expected.index + suffix, name].tolist() == expected.tolist()
        assert frame.loc["Rows", name] == result.nobs
        assert frame.loc["R-squared", name] == result.rsquared
    assert frame.loc["Rho", "Lag"] == fits["Lag"].rho
    assert pd.isna(frame.loc["z", "OLS"])
    assert frame.loc["BIC", "OLS"] == fits["OLS"].bic
    kinds = [text.split()[0] for text in frame.loc["Standard errors"]]
    assert kinds == ["model-based", "clustered", "Conley"]


def test_stars_digits_and_terms(fits):
    result = fits["OLS"]
    p = result.pvalues["g[T.c]"]
    table = geosgpl.table(
        [result], stars=[p * 1.001, p * 0.999], digits=2, terms={"g": "Group", "x": "Size"}
    )
    rows = cells(table.to_markdown().replace("\\*", "*"))
    assert [row[0] for row in rows[2:8:2]] == ["Group: b", "Group: c", "Size"]
    assert rows[0] == ["", "(1)"]
    assert rows[4][1] == f"{result.params['g[T.c]']:.2f}*"
    assert rows[5][1] == f"({result.bse['g[T.c]']:.2f})"
    assert rows[6][1] == f"{result.params['x']:.2f}**"
    assert "*" not in str(geosgpl.table([result], stars=False))


def test_no_format_has_timings_or_advice(fits):
    table = pickle.loads(pickle.dumps(geosgpl.table(fits)))
    for text in (
        str(table),
        table.to_latex(),
        table.to_markdown(),
        table.to_html(),
        table.to_csv(),
    ):
        assert "Conley" in text
        assert "Pair correlation" in text
        assert not re.search(r"[Ss]econds|Warning|method=|runs=|would help", text)
    back = pd.read_csv(io.StringIO(table.to_csv()), index_col=0)
    assert float(back.loc["x (se)", "Lag"]) == fits["Lag"].bse["x"]


def test_users_text_stays_text(town):
    name = "=<b>a|b</b> & 5%_$"
    table = geosgpl.table(
        [fit(town.rename(columns={"x": name}), f"y ~ `{name}`", "ols")], names=["@<i>"]
    )
    assert "<b>" not in table.to_html() + table.to_markdown()
    assert "<i>" not in table.to_html()
    assert {len(row) for row in cells(table.to_markdown())} == {2}
    assert r"\& 5\%\_\$" in table.to_latex()
    assert table.to_csv().startswith("term,'@<i>")
    assert "\n=" not in table.to_csv()


def test_decimals_line_up(fits):
    lines = str(geosgpl.table([fits["SG-PL"]], stars=False)).splitlines()
    matches = [re.search(r"\.\d+\)?$", line) for line in lines]
    points = [match.start() for match in matches if match]
    assert len(points) == 9
    assert len(set(points)) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"results": []}, "no results"),
        ({"results": ["ols"]}, "list of what fit returns"),
        ({"names": ["a", "a", "b"]}, "3 different"),
        ({"terms": ["zz"]}, "Did you mean 'z'"),
        ({"digits": -1}, "digits"),
        ({"stars": [5.0]}, "level of stars"),
    ],
)
def test_bad_arguments(fits, options, message):
    with pytest.raises(SGPLError, match=message):
        geosgpl.table(**{"results": list(fits.values())} | options)


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ 0 + x", "y ~ 0 + g + x"])
@pytest.mark.parametrize("weights", [None, "z"])
def test_the_rsquared_of_least_squares_is_statsmodels(town, formula, weights):
    expected = smf.wls(formula, town, weights=town[weights] if weights else 1.0).fit()
    assert_allclose(fit(town, formula, "ols", weights=weights).rsquared, expected.rsquared)


def test_elsewhere_it_is_the_squared_correlation(town, method):
    result = fit(town, "y ~ x + g", method)
    assert_allclose(result.rsquared, town.y.corr(result.fittedvalues) ** 2)
    assert fit(town, "y ~ 1", method).rsquared == pytest.approx(0, abs=1e-12)


def test_notes_explain_what_would_look_like_a_mistake(town):
    town["rare"] = town.index < 2
    town["level"] = town.y.gt(2).map({True: "high", False: "low"})
    results = [fit(town, formula, "ols") for formula in ("y ~ x + rare", "y ~ x + rare | g")]
    text = " ".join(str(geosgpl.table(results)).split())
    assert "In (1), stars are from Student's t on under 10 degrees of freedom for rare" in text
    assert "BIC do not compare" in text
    assert "Student" not in str(geosgpl.table([fit(town, method="ols")]))
    logit = fit(town, "level ~ z", "ols", family="binomial")
    assert "Response: level is low" in str(geosgpl.table([logit]))
    sloping = town.assign(y=town.y + 50 * town.geometry.x)
    assert "do not determine the range" in str(geosgpl.table([fit(sloping, method="kriging")]))


def test_different_reference_levels_are_shown(town):
    fits = [fit(rows, "y ~ g", "ols") for rows in (town, town[town.g != "a"])]
    table = geosgpl.table(fits)
    assert table.to_frame().loc["Reference of g"].tolist() == ["a", "b"]
    assert "different reference levels" in str(table)
    assert "eference" not in str(geosgpl.table([fits[0], fit(town, "y ~ x + g", "ols")]))


def test_an_interaction_shares_a_row_however_it_is_ordered(town):
    fits = [
        town.sgpl.fit(formula, model="slx") for formula in ("y ~ x * z + x:g", "y ~ g:x + z * x")
    ]
    frame = geosgpl.table(fits).to_frame()
    for row in ("x:z", "W_x:z", "x:g[T.b]"):
        assert frame.loc[row].iloc[0] == pytest.approx(frame.loc[row].iloc[1])
    assert geosgpl.table(fits, terms=["z:x"]).to_frame().iloc[0].notna().all()

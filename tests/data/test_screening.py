import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, fit, warnings_of

import geosgpl
from geosgpl import SGPLError


def about(frame, formula, words, method="blocks"):
    return [
        message
        for message in warnings_of(lambda: fit(frame, formula, method))[1]
        if words in message
    ]


@pytest.mark.parametrize(
    ("code", "shown"),
    [
        (-9999, "-9999"),
        (-999.9, "-999.9"),
        (-99, "-99"),
        (99999, "99999"),
        (-32768, "-32768"),
        (65535, "65535"),
        (-666666666, "-666666666"),
        (-1, "-1"),
        (float(np.float32(-3.4028235e38)), "-3.402823e+38"),
    ],
)
@pytest.mark.parametrize(
    "formula", ["y ~ size", "size ~ x", "y ~ np.log(size)", "y ~ I(size > 900)"]
)
def test_no_data_codes(town, formula, code, shown):
    town["size"] = np.random.default_rng(0).uniform(400, 4000, len(town))
    town.loc[[3, 90, 400], "size"] = code
    (message,) = about(town, formula, "no data")
    assert f"'size' holds {shown} in 3 rows" in message
    assert fit(town, formula, "blocks").nobs == len(town) - 3 * ("log" in formula and code < 0)


def test_a_code_among_ordinary_values_and_one_that_stops_the_fit(town):
    town["profit"] = (town.x * 20_000).round()
    assert not about(town, "y ~ profit", "no data")
    town.loc[:30, "profit"] = -9999
    assert about(town, "y ~ profit", "-9999 in 31 rows")
    town.loc[:30, "profit"] = -np.finfo(float).max
    with pytest.warns(geosgpl.SGPLWarning, match="'profit' holds -1.79"), pytest.raises(SGPLError):
        fit(town, "y ~ profit")


def test_ordinary_data_gives_no_warning(king, town):
    terms = [name for name in king if name not in ("id", "date", "price", "geometry", "sqft_above")]
    formula = (
        "price ~ " + " + ".join(terms) + " + I(sqft_living**2) + bs(sqft_lot15 + 0, df=4):view"
    )
    for frame in (king, king[::10], king[:600]):
        assert not about(frame, formula, "no data") + about(frame, formula, "variation")
    town["age"] = town.index % 100
    town["band"] = town.index % 256
    town["sign"] = town.index % 3 - 1
    town["rare"] = town.index < 3
    for words in ("no data", "variation"):
        assert not about(town, "y ~ age + band + sign + z + rare", words)


@pytest.mark.parametrize(
    ("formula", "column"), [("y ~ x", "x"), ("y ~ I(x**2)", "x"), ("x ~ z", "x")]
)
def test_rows_that_decide_a_coefficient(town, method, formula, column):
    town.loc[[0, 2, 4], "x"] = 4321.5
    (message,) = about(town, formula, "variation", method)
    assert "3 rows" in message
    assert f"{column!r} reaches 4321.5" in message
    assert smf.ols("y ~ x", town).fit().get_influence().hat_matrix_diag[[0, 2, 4]].sum() > 0.99


def test_a_standard_error_is_never_below_its_monte_carlo_error():
    for seed in range(6):
        frame = geosgpl.simulate(2000, seed=seed)
        frame.loc[[0, 2, 4], "x"] = 4000.0
        result = frame.sgpl.fit("y ~ x")
        table = result.tidy(spatial=True)
        assert (table.std_error >= table.mc_error).all()
        assert np.linalg.eigvalsh(result.cov_params()).min() >= 0
        assert table.mc_error[1] == pytest.approx(result.runs["x"].sem())


@pytest.mark.parametrize(
    ("spelling", "shown"),
    [("É", "'É' and 'é'"), ("é ", "'é' and 'é '"), ("e\u0301", r"'e\u0301' and '\xe9'")],
)
@pytest.mark.parametrize("term", ["g", "C(g)", "I(g == 'é')"])
def test_levels_that_are_spelt_almost_alike(town, term, spelling, shown):
    town["g"] = town.g.replace("a", "é")
    assert not about(town, f"y ~ {term}", "differ only")
    town.loc[:40, "g"] = spelling
    assert about(town, f"y ~ {term}", shown)


def test_blank_text_in_a_frame_is_named(town):
    assert about(town.assign(g=town.g.replace("a", " ")), "y ~ g", "blank level")


def test_mostly_numbers(town):
    for levels in (100, 900):
        town["size"] = np.where(town.index % 3, (town.index % levels).astype(str), "unknown")
        with pytest.raises(SGPLError, match="'size' holds numbers stored as text.*'unknown'"):
            fit(town, "y ~ size")
    town["size"] = np.where(town.index % 3, (town.index % 20).astype(str), "unknown")
    assert about(town, "y ~ size", "'unknown'")
    assert not about(town, "y ~ C(size)", "as text")


@pytest.mark.parametrize("dtype", ["Int64", "UInt64", "int64[pyarrow]", object])
def test_integers_past_what_floats_hold(town, dtype):
    base = 617700169958293503
    town["code"] = pd.array(
        [None, *(base + value for value in town["count"][1:].tolist())], dtype=dtype
    )
    for long, short in (
        ("C(code)", "C(count)"),
        (f"I(code == {base + 2}) + I(code - {base})", "I(count == 2) + count"),
    ):
        result = fit(town, f"y ~ {long}")
        assert_same(result, fit(town[1:], f"y ~ {short}"))
        np.testing.assert_allclose(result.predict(town), result.fittedvalues)
    assert about(town.assign(code=town["count"] * 1e17), "y ~ C(code)", "2^53")


def test_zero_for_an_unknown_year(king):
    assert about(
        king.assign(yr_built=king.yr_built.mask(king.index < 100, 0)),
        "price ~ yr_built",
        "0 in 100 rows",
    )


def test_the_cause_of_text_is_shown_even_from_a_dropped_row(town):
    town["share"] = town["count"].astype(str)
    town.loc[0, ["share", "y"]] = "12%", np.nan
    with pytest.raises(SGPLError, match="units that differ .*'12%'"):
        fit(town, "y ~ share")

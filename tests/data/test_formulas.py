import pickle
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import assert_same, fit
from numpy.testing import assert_allclose

from geosgpl import SGPLError, SGPLWarning
from geosgpl._data.frame import prepare

FORMULAS = [
    "y ~ 1",
    "y ~ x + z - 1",
    "y ~ 0 + g + x",
    "y ~ x * g + flag",
    "y ~ g:x + C(count)",
    "y ~ g * C(count) + z",
    "y ~ 0 + g:C(count)",
    "y ~ g / x",
    "y ~ (x + z + g)**2",
    "np.log(z) ~ I(x**2) + {x * y} + center(y) + scale(count)",
    "y ~ C(g, Treatment('b')) + C(count, Sum) + C(flag)",
    "y ~ C(count, contr.poly) * x + C(g, levels=['c', 'a', 'b'])",
    "y ~ bs(x, df=5) + poly(z, 2):g",
    "y ~ x + C(many) + I(x > 0)",
    "y ~ x + C(many):z + C(count // 2)",
    "y ~ cr(x, df=4) - 1",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_design_is_formulaics_and_predicts_alike(town, formula):
    town["many"] = np.arange(len(town)) % 40
    y, x = formulaic.model_matrix(formula, pd.DataFrame(town), context={})
    design = prepare(town, formula).design
    assert design.layout.names == list(x.columns)
    assert_allclose(
        design.dense() * design.layout.scale + design.layout.shift,
        np.hstack([x, y]).astype(float),
        atol=1e-9,
    )
    result = pickle.loads(pickle.dumps(fit(town, formula, "blocks")))
    assert_allclose(result.fittedvalues, x.to_numpy(float) @ result.params.to_numpy(), atol=1e-9)
    assert_allclose(result.predict(town[5:8]), result.fittedvalues[5:8], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("living area", "`living area`"),
        ("living area", "Q('living area')"),
        ("área", "área"),
        ("a.b", "a.b"),
        ("a.b", "I(a.b)"),
        ("C", "C"),
        ("I", "I(I)"),
        ("np", "np.abs(np + 50)"),
        ("log", "log"),
        ("a-b (m²)", "center(`a-b (m²)`)"),
    ],
)
def test_awkward_names(town, name, term):
    result = fit(town.rename(columns={"x": name}), f"y ~ {term} + C(g)")
    assert_allclose(result.params[1:], fit(town, "y ~ x + C(g)").params[1:])


def test_integers_do_not_overflow_and_booleans_add(town):
    town["big"] = (town.z * 1000 + 60_000).astype("int32")
    expected = town.assign(a=town.big.astype(float) ** 2, b=town.flag.astype(int) + (town.x > 0))
    assert_same(fit(town, "y ~ I(big**2) + I(flag + (x > 0))"), fit(expected, "y ~ a + b"))


def test_columns_keep_their_types_inside_expressions(town):
    gaps = town.astype({"count": "Int8", "flag": "boolean"})
    gaps.loc[0, ["count", "flag"]] = pd.NA
    formula = (
        "y ~ I(-flag * z) + I(~flag) + I(count.astype(str) == '2') + np.square(count + 4000000000)"
    )
    columns = {
        "a": -(town.flag * town.z),
        "b": ~town.flag,
        "c": town["count"] == 2,
        "d": (town["count"] + 4e9) ** 2,
    }
    assert_same(fit(gaps, formula), fit(town.assign(**columns)[1:], "y ~ a + b + c + d"))


def test_new_rows_are_read_in_the_fits_types(town):
    town["size"] = pd.Categorical(
        town.g.map({"a": "low", "b": "mid", "c": "high"}), ["low", "mid", "high"], True
    )
    town["code"] = town["count"].map({1: "1", 2: "2", 3: "A", 4: "B"})
    result = fit(town, "y ~ I(size >= 'mid') + code + I(x > 0)")
    new = town[town["count"] < 3].astype({"size": str})
    assert_allclose(result.predict(new), result.fittedvalues[new.index])
    with pytest.raises(SGPLError, match="'x' held numbers"):
        result.predict(new.astype({"x": str}))


def test_context(town):
    town.loc[3, "x"] = np.nan
    context = {"twice": lambda v: 2 * v, "cut": 1.0, "extra": town.z.to_numpy(), "pandas": pd}
    result = fit(town, "y ~ twice(x) + I(extra > cut)", context=context)
    assert_same(result, fit(town.assign(a=2 * town.x, b=town.z > 1), "y ~ a + b"))
    with pytest.raises(SGPLError, match="twice"):
        pickle.loads(pickle.dumps(result)).predict(town.assign(extra=1))


def test_centring_ignores_dropped_rows(town):
    town.loc[0, "z"] = 0
    town.loc[1, "x"] = np.nan
    town.loc[2, "count"] = 0
    formula = "y ~ scale(np.log(z)) + center(x) + np.log(count)"
    assert_same(fit(town, formula), fit(town[3:], formula))


def test_a_term_that_needs_the_whole_column_cannot_predict(town):
    town.loc[7, "z"] = np.nan
    for term in (
        "x - x.mean()",
        "count - count.min()",
        "count > np.median(count)",
        "z.fillna(z.median())",
    ):
        with pytest.raises(SGPLError, match="center"):
            fit(town, f"y ~ I({term})").predict(town[:5])
    result = fit(town, "y ~ I(x.clip(-1, 1))")
    assert_allclose(result.predict(town[:5]), result.fittedvalues[:5])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ cuont", "Did you mean 'count'"),
        ("y ~ np.log(Z)", "Did you mean 'z'"),
        ("y ~ x + I(2 * x)", r"'I\(2 \* x\)' is collinear with .*'x'"),
        ("y ~ x + I(0 * x + 3)", "constant"),
        ("y ~ x^2", r"I\(x\*\*2\)"),
        ("y ~ x + x**2", r"I\(x\*\*2\)"),
        ("y ~ I(x^2)", r"I\(x\*\*2\)"),
        ("g ~ x", "text"),
        ("C(count) ~ x", "category"),
        ("y ~ digits", "numbers stored as text"),
        ("y ~ np.log(digits)", "numbers stored as text"),
        ("digits ~ x", "numbers stored as text"),
        ("I(0 * x + 1) ~ x", "constant"),
        ("I(2 * x + 1) ~ x", "perfect"),
        ("y ~ (x + z + g)**(+9)", "plain whole number"),
        ("y ~ (x | z)", "incorrectly used"),
        ("y + z ~ x", "one response"),
        ("y - z ~ x", r"I\(a - b\)"),
        ("y ~ cr(x, df=4)", "constraints"),
        ("x + z", "one response"),
        ("y ~ 0", "no terms"),
        ("y ~ x +", "cannot be read"),
        ("y ~ (x", "cannot be read"),
        ("y ~ lag(x)", "not a known function"),
        ("y ~ geometry", "geometry column"),
        ("y ~ when", "dates"),
        ("y ~ C(g, Treatment('q'))", "contrasts"),
        ("y ~ C(g, levels=['a'])", "leaves out"),
        ("y ~ np.log(-z)", "No rows are left"),
        (None, "must be text"),
    ],
)
def test_errors_name_the_cause(town, method, formula, message):
    town = town.assign(digits=town.z.round(2).astype(str), when=pd.Timestamp("2020-01-01"))
    with pytest.raises(SGPLError, match=message):
        fit(town, formula, method)


@pytest.mark.parametrize(
    "formula",
    [
        "price ~ C(id)",
        "price ~ C(zipcode):C(yr_built)",
        "price ~ (bedrooms + bathrooms + floors + view + grade + lat + long)**20",
        "price ~ " + " * ".join(f"I(lat + {i})" for i in range(40)),
        "price ~ " + "(" * 500 + "lat" + ")" * 500,
        "price ~ " + "lat + " * 5000 + "lat",
        "price ~ poly(lat, 100000)",
        "price ~ bs(lat, df=100000000)",
        "price ~ bs(lat, df=np.abs(400000))",
        "price ~ cr(lat, np.maximum([400000], 1))",
        "price ~ bs(lat, knots=long)",
        "price ~ bs(lat, None, None, 400)",
        "price ~ I(I('%3999999999d') % 1)",
        "price ~ C(np.where(view > 0, '%3999999999d', '') % 1)",
        f"price ~ C(np.where(view > 0, '{'a' * 9000}', 'b'))",
    ],
    ids=range(15),
)
def test_limits_are_refused_before_allocating(king, formula):
    tracemalloc.start()
    with pytest.raises(SGPLError, match="limit"):
        king.sgpl.fit(formula)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": 16}, "from 0 to 15"),
        ({"resolution": 7.5}, "whole number"),
        ({"k_ring": 10**6}, "from 0 to 30"),
        ({"min_points": 1}, "2 or more"),
        ({"runs": 0}, "runs"),
        ({"runs": 10**5, "n_pairs": 10**5}, "limit"),
        ({"seed": -1}, "seed"),
        ({"method": "gwr"}, "one of"),
        ({"n_pair": 5}, "Did you mean 'n_pairs'"),
        ({"k": 5}, "does not belong"),
        ({"cov_type": "model"}, "does not belong"),
        ({"method": "ml", "resolution": 8}, "does not belong"),
        ({"method": "blocks", "runs": 100}, "does not belong"),
        ({"method": "kdtree", "radius": -1}, "radius"),
        ({"method": "ml", "cov_type": "model", "cluster_resolution": 5}, "no effect"),
        ({"resolution": 7, "cluster_resolution": 9}, "finer"),
        ({"cluster_resolution": 0}, "one cluster"),
    ],
)
def test_options(town, options, message):
    with pytest.raises(SGPLError, match=message):
        town.sgpl.fit("y ~ x", **options)


def test_predict(town, method):
    result = fit(town, "y ~ x + g", method)
    new = pd.DataFrame({"x": [0.0, 1.0, np.nan], "g": ["c", "c", "a"]}, index=["p", "p", "q"])
    with pytest.warns(SGPLWarning, match="1 with missing values"):
        got = result.predict(new, spatial=False)
    base = result.params["Intercept"] + result.params["g[T.c]"]
    pd.testing.assert_series_equal(
        got, pd.Series([base, base + result.params["x"], np.nan], index=new.index)
    )
    for bad, message in (
        (new.assign(g="d"), "never saw: 'd'"),
        (new[["x"]], "no such column"),
        (new.assign(g=1), "Convert"),
    ):
        with pytest.raises(SGPLError, match=message):
            result.predict(bad, spatial=False)


@pytest.mark.slow
def test_nearby_residuals_improve_held_out_predictions(king, method):
    held = king.sample(frac=0.2, random_state=0).to_crs(2285)
    result = king.drop(held.index).sgpl.fit("price ~ sqft_living", method=method)
    trend, both = (
        np.sqrt(((result.predict(held, spatial=s) - held.price) ** 2).mean()) for s in (False, True)
    )
    assert both < trend
    far = held[:3].set_geometry(held[:3].translate(3e6))
    assert_allclose(result.predict(far, spatial=True), result.predict(far, spatial=False))


@pytest.mark.parametrize(
    ("name", "quoted", "bare"),
    [
        ("use", "I((`use` == 'use') | (`use` == 'house'))", "I(g != 'c')"),
        ("class", "C(`class`, Treatment('use'))", "C(g, Treatment('a'))"),
        ("a", "I(`a` == 'c`a`(')", "I(g == 'c')"),
        ("it's ~ \\", 'I(`it\'s ~ \\` == "use")', "I(g == 'a')"),
        ("C(count)", "`C(count)` + C(count)", "g + C(count)"),
        ("Intercept", "`Intercept`:x", "g:x"),
        ("1", "`1`", "g"),
        ("q", "np.exp(`x`) * q - np.exp(x):`q`", "np.exp(x) + g"),
    ],
)
def test_backticks_change_no_name_and_no_literal(town, name, quoted, bare):
    words = pd.Categorical(
        town.g.map({"a": "use", "b": "house", "c": "c`a`("}), ["use", "house", "c`a`("]
    )
    assert_same(fit(town.assign(**{name: words}), f"y ~ {quoted}"), fit(town, f"y ~ {bare}"))


def test_terms_keep_their_backticks_inside_calls(town):
    result = fit(
        town.assign(**{"a b": town.z}), "y ~ `a b` + np.log(`z`) + I(x>`cut`)", context={"cut": 0}
    )
    assert list(result.params.index) == ["Intercept", "a b", "np.log(`z`)", "I(x > `cut`)"]


@pytest.mark.parametrize(
    "term",
    [
        "np.maximum(x, y, z)",
        "log(z, x)",
        "np.clip(x, 0, 1, z)",
        "np.round(x, 1, z)",
        "np.log(z, where=z > 1)",
    ],
)
def test_an_argument_that_numpy_would_write_into_is_refused(town, term):
    with pytest.raises(SGPLError, match=r"takes \d argument|undefined"):
        fit(town, f"y ~ {term}")


@pytest.mark.parametrize(
    "term",
    [
        "np.exp(x, out=z)",
        "I((x.fillna(0, inplace=True), z)[1])",
        "spoil(x)",
        "I(spoil(own)[0] * x)",
    ],
)
def test_no_formula_changes_the_frame(town, term):
    def spoil(values):
        values = np.asarray(values)
        values.setflags(write=True)
        values *= 2
        return values

    town.loc[0, "x"] = np.nan if "fillna" in term else 1.0
    before = town.copy(deep=True)
    own = np.ones(3)
    fit(town, f"y ~ {term}", context={"spoil": spoil, "own": own}).predict(town)
    pd.testing.assert_frame_equal(town, before)
    assert own.sum() == 3


def test_numbers_compared_with_text(town):
    for term in ("I((count == '1') | (x > 0))", "I((g != 1) & flag)"):
        with pytest.raises(SGPLError, match="compares numbers with text"):
            fit(town, f"y ~ {term}")


@pytest.mark.slow
def test_memory_follows_the_number_of_runs(king):
    def peak(runs):
        tracemalloc.start()
        result = fit(king, "price ~ sqft_living", runs=runs)
        result.summary(), result.pairs(), result.cells()
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found, result.runs.n_pairs.sum()

    (few, few_pairs) = peak(2000)
    (many, many_pairs) = peak(5000)
    assert (many - few) / (many_pairs - few_pairs) < 24  # what the check of free memory counts on


def test_a_job_too_large_for_the_memory_is_refused_first(king):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_AS)
    fit(king, "price ~ sqft_living")
    resource.setrlimit(
        resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 700_000_000, before[1])
    )
    try:
        with pytest.raises(SGPLError, match="50,000 runs.*GB.*Lower runs"):
            fit(king, "price ~ sqft_living", runs=50_000)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)

import keyword

import numpy as np
import pandas as pd
import pytest
from helpers import SAVE, assert_same, at, fit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from geosgpl import SGPLError, read

METHODS = st.sampled_from(["pairs", "blocks", "kdtree", "ml", "ols"])
FACTORS = st.floats(1e-8, 1e8) | st.floats(-1e8, -1e-8)
LON, LAT = np.random.default_rng(0).uniform([10, 45], [10.3, 45.3], (400, 2)).T
BASE = at(LON, LAT).assign(g=list("abcd") * 100)
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]


def seeded(examples):
    return settings(max_examples=examples, deadline=None, derandomize=True, database=None)


def finite_or_refused(frame, formula, method):
    try:
        result = fit(frame, formula, method)
    except SGPLError as error:
        assert len(str(error)) > 20
    else:
        assert np.isfinite(result.tidy(spatial=True)[["estimate", "std_error"]]).all(axis=None)
        assert result.summary().isascii()
        assert max(map(len, result.summary().splitlines())) <= 80


@seeded(30)
@given(METHODS, FACTORS, FACTORS, st.sampled_from([3857, 32632, 3035, 4258]))
def test_units_and_crs(method, on_x, on_y, crs):
    before = fit(BASE, method=method).tidy(spatial=True)
    changed = BASE.assign(x=BASE.x * on_x, y=BASE.y * on_y).to_crs(crs)
    after = fit(changed, method=method).tidy(spatial=True)
    factors = np.array([on_y, on_y / on_x, 1])[: len(before)]
    assert_allclose(after.estimate, before.estimate * factors, rtol=1e-6)
    assert_allclose(after.std_error, before.std_error * np.abs(factors), rtol=1e-6)


@seeded(250)
@given(
    METHODS,
    st.integers(0, 120),
    st.sampled_from([0, 1e-7, 0.01, 80]),
    st.integers(0, 9),
    st.lists(st.floats(), max_size=4),
    st.integers(0, 99),
)
def test_any_frame(method, n, spread, digits, odd, seed):
    rng = np.random.default_rng(seed)
    frame = at(*(10 + spread * rng.uniform(-1, 1, (2, n))).round(digits), seed).round(digits)
    frame["g"] = rng.choice(list("abc"), n, p=[0.05, 0.8, 0.15])
    for value in odd[:n]:
        frame.loc[rng.integers(n), rng.choice(["x", "y"])] = value
    finite_or_refused(frame, rng.choice(["y ~ x", "y ~ x + g", "y ~ 0 + x"]), method)


ATOMS = st.sampled_from(["x", "y", "g", "1", "0", "2", "C(g)", "`x`", "q", "'a'", "geometry"])
TERMS = st.recursive(
    ATOMS,
    lambda inner: (
        st.tuples(inner, st.sampled_from(list("+++-*:/^|,~") + ["**", " in "]), inner).map("".join)
        | st.tuples(
            st.sampled_from(["", "I", "C", "np.log", "scale", "bs", "poly", "np.exp", "Q"]), inner
        ).map("{0[0]}({0[1]})".format)
    ),
    max_leaves=5,
)


@seeded(400)
@given(METHODS, TERMS | st.text("xyg+-*:()[]{}`'\"~.%\\ 01é\n", max_size=8))
def test_any_formula(method, terms):
    finite_or_refused(BASE, f"y ~ {terms}", method)


MODEL = "np.exp({y} / 9) ~ center({x}) * C({g}) + I(({g} == 'a') * {x}**2) + {z}"
NAMES = st.text(st.characters(codec="utf-8", exclude_characters="`"), max_size=8) | st.sampled_from(
    [
        *keyword.kwlist,
        "a",
        "e",
        "np",
        "C",
        "I",
        "exp",
        "Intercept",
        "1",
        "0",
        ".",
        "_c0",
        "f0",
        "quoted0_",
        "'",
        "m²",
        "m2",
    ]
)


@seeded(150)
@given(st.lists(NAMES.filter(lambda name: name != "geometry"), min_size=4, max_size=4, unique=True))
def test_columns_may_have_any_name_in_backticks(names):
    frame = BASE.assign(z=np.arange(len(BASE)) % 7)
    names = dict(zip("xygz", names))
    result = fit(
        frame.rename(columns=names),
        MODEL.format(**{k: f"`{v}`" for k, v in names.items()}),
        "blocks",
    )
    assert_same(result, fit(frame, MODEL.format(**{k: k for k in names}), "blocks"))


@seeded(30)
@given(
    st.sampled_from(["blocks", "ml"]),
    st.sampled_from([300, 9000]),
    st.sampled_from([1, 2, 3, 9]),
    st.integers(0, 99),
)
def test_the_order_of_rows(method, n, digits, seed):
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(10, 10 + n**0.5 / 40, (2, n)).round(digits)
    frame = at(lon, lat, seed).round({"y": seed % 3})
    frame["g"] = rng.choice(list("abc"), n)
    shuffled = frame.iloc[rng.permutation(n)].reset_index(drop=True)
    assert_same(fit(shuffled, "y ~ x + g", method), fit(frame, "y ~ x + g", method), 1e-6)


@seeded(60)
@given(st.sampled_from(list(SAVE)), st.sampled_from([1e-3, 1, 1e4]), st.integers(0, 99))
def test_saving_and_reading_back(tmp_path_factory, ending, unit, seed):
    rng = np.random.default_rng(seed)
    n = 300
    frame = at(*rng.uniform([-122.4, 47.4], [-122.2, 47.6], (n, 2)).round(5).T, seed)
    gaps = (rng.random(n) < 0.05) & (ending not in ("tab", "mif"))  # MapInfo has no missing number
    frame["x"] = (frame.x * unit).mask(gaps)
    frame["g"] = pd.Series(rng.choice(["Köln", 'a, "b"', "7 up"], n)).mask(rng.random(n) < 0.05)
    frame["sold"] = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 400, n), "D")
    frame["rooms"] = rng.integers(1, 5, n)
    path = tmp_path_factory.mktemp("saved") / f"a.{ending}"
    SAVE[ending](frame, path)
    formula = "y ~ x + g + C(rooms) + center(sold) + I(sold >= '2023-06-01')"
    assert_same(fit(read(path), formula, "blocks"), fit(frame, formula, "blocks"), 1e-6)

"""The differences from Patsy that docs/data.md lists, against statsmodels' formulas."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import fit
from numpy.testing import assert_allclose


def both(town, ours, theirs=None):
    return fit(town, f"y ~ {ours}", method="ols").params, smf.ols(
        f"y ~ {theirs or ours}", town
    ).fit().params


@pytest.mark.parametrize(
    ("term", "our_name", "their_name"),
    [
        ("flag", "flag", "flag[T.True]"),
        ("I(x > 0)", "I(x > 0)", "I(x > 0)[T.True]"),
        ("bs(z, df=4)", "bs(z, df=4)[1]", "bs(z, df=4)[0]"),
        ("C(g, Diff)", "C(g, Diff)[D.b]", "C(g, Diff)[D.a]"),
        ("C(g, Poly)", "C(g, Poly)[.L]", "C(g, Poly).Linear"),
        ('C(g, Treatment("b"))', "C(g, Treatment('b'))[T.a]", 'C(g, Treatment("b"))[T.a]'),
        ("standardize(z)", "standardize(z)", "standardize(z)"),
    ],
)
def test_only_the_names_differ(town, term, our_name, their_name):
    ours, theirs = both(town, term)
    assert_allclose(ours, theirs, rtol=1e-8)
    assert (ours.index[1], theirs.index[1]) == (our_name, their_name)


@pytest.mark.parametrize("term", ["x:flag", "flag / x", "flag - 1"])
def test_a_boolean_is_one_column_unless_it_is_made_a_category(town, term):
    ours, theirs = both(town, term)
    assert len(ours) == len(theirs) - 1
    assert_allclose(*both(town, term.replace("flag", "C(flag)"), term), rtol=1e-8)


def test_scale_divides_by_the_sample_standard_deviation(town):
    ours, theirs = both(town, "scale(z)")
    assert ours.iloc[1] / theirs.iloc[1] == pytest.approx(
        np.sqrt(len(town) / (len(town) - 1)), rel=1e-9
    )

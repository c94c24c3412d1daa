"""Few places and few events. tests/benchmarks/size.py has the full study."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import at, fit, warnings_of
from reference import scenarios, unrelated

import geosgpl
from geosgpl import SGPLError


def upper_bound(rate, sets):
    """Three binomial standard deviations above a rate."""
    return rate + 3 * np.sqrt(rate * (1 - rate) / sets)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["eastern states", "states"])
def test_unrelated_fields_on_few_places_are_seldom_significant(layout):
    frames = [unrelated.data_set(layout, "long", replicate) for replicate in range(300)]
    rejected = np.mean([fit(frame, method="ols").pvalues["x"] < 0.05 for frame in frames])
    plain = np.mean(
        [
            fit(frame.assign(own=frame.index), method="ols", cluster="own").pvalues["x"] < 0.05
            for frame in frames
        ]
    )
    assert rejected <= upper_bound(0.05, len(frames))
    assert plain > upper_bound(0.05, len(frames))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ols", "ml"])
def test_independent_errors_seldom_warn_and_keep_their_power(method):
    fits = pd.DataFrame(
        [
            unrelated.fitted(unrelated.data_set("North Carolina", "independent", i), method)
            for i in range(200)
        ]
    )
    found = unrelated.summarised(fits)
    assert found["warned"] <= 0.1
    assert found["power"] >= 0.8 - 3 * np.sqrt(0.8 * 0.2 / 200)


def test_the_field_gives_about_the_true_standard_error():
    """With the true covariance, the variance of least squares is a sandwich that can be written
    out.
    """
    ratios, root = [], unrelated.correlation_root("states", *unrelated.CASES["long"][:2])
    for replicate in range(30):
        frame = unrelated.data_set("states", "long", replicate)
        x = np.column_stack([np.ones(48), frame["x"]])
        true_error = np.linalg.norm(np.linalg.solve(x.T @ x, x.T)[1] @ root)
        ratios.append(fit(frame, method="ols").bse["x"] / true_error)
    assert 0.8 < np.median(ratios) < 1.25


def test_few_places_with_absorbed_effects_warn_unless_the_clusters_are_chosen():
    panel = scenarios.panel(0, places=60, periods=4)
    assert (
        "cannot tell how far" in warnings_of(lambda: fit(panel, "y ~ x | unit + year", "ols"))[1][0]
    )
    assert not warnings_of(lambda: fit(panel, "y ~ x | unit + year", "ols", cluster="unit"))[1]


@pytest.mark.parametrize(
    ("response", "options", "kind"),
    [
        ("rare", {"family": "binomial"}, "with an event"),
        ("I(1 - rare)", {"family": "probit"}, "without an event"),
        ("I(3 * rare)", {"family": "poisson"}, "with an event"),
        ("rare", {}, "with an event"),
    ],
)
@pytest.mark.parametrize("method", ["blocks", "ols"])
def test_few_events_get_a_warning(town, method, response, options, kind):
    def warned(events):
        frame = town.assign(rare=(town.index < events).astype(float))
        said = warnings_of(lambda: fit(frame, f"{response} ~ x + z", method, **options))[1]
        return any(f"only {events} rows {kind}" in message for message in said)

    assert warned(29)
    assert not warned(30)


def test_understated_errors_are_a_warning_and_a_note_in_the_table(town):
    uneven = town.assign(y=town.y + town.x**2 * np.random.default_rng(0).normal(size=len(town)))
    result, said = warnings_of(lambda: fit(uneven, method="ml"))
    assert "times as large for 'x'" in said[0]
    assert "clustered ones would be much larger" in " ".join(str(geosgpl.table([result])).split())
    assert "much larger" not in str(geosgpl.table([fit(uneven, method="ml", cov_type="cluster")]))


def test_the_likelihood_warns_on_very_few_rows(town):
    assert any(
        "only 48 rows" in message for message in warnings_of(lambda: fit(town[:48], method="ml"))[1]
    )
    assert not any(
        "only 100 rows" in message
        for message in warnings_of(lambda: fit(town[:100], method="ml"))[1]
    )


@pytest.mark.parametrize("rows", [6, 12, 25, 48])
@pytest.mark.parametrize("options", [{}, {"family": "gamma"}, {"weights": "z"}])
def test_when_sgpl_cannot_fit_the_error_names_a_method_that_can(town, rows, options):
    frame = town[:rows].assign(y=np.exp(town.y / 3))
    with pytest.raises(SGPLError, match="Too few pairs") as refusal:
        frame.sgpl.fit("y ~ x", **options)
    (method,) = re.findall(r'method="(\w+)"', str(refusal.value))
    assert np.isfinite(frame.sgpl.fit("y ~ x", method=method, **options).bse).all()


def test_the_summary_says_when_sgpl_is_far_from_the_fit_to_all_rows():
    """Most rows are in a small city, where the slope is 2.

    In the countryside, which has most cells, it is 0.
    """
    rng = np.random.default_rng(0)
    in_city = np.arange(9000) < 6000
    lon, lat = rng.random((2, 9000)) * np.where(in_city, 0.05, 1)
    frame = at(lon, lat)
    uneven = frame.assign(y=frame.y - 2 * frame.x * ~in_city)
    assert "an ordinary fit to all rows" in " ".join(fit(uneven, resolution=7).summary().split())
    assert "ordinary fit" not in " ".join(fit(frame, resolution=7).summary().split())


@pytest.mark.slow
def test_with_absorbed_effects_a_long_field_gets_a_warning_and_noise_seldom_does():
    def share_warned(case):
        frames = [unrelated.data_set("Tokyo", case, replicate) for replicate in range(40)]
        fits = [unrelated.fitted(frame, "ols", "y ~ x | half") for frame in frames]
        return np.mean([bool(found["warning"]) for found in fits])

    assert share_warned("long") > 0.9
    assert share_warned("independent") < 0.2

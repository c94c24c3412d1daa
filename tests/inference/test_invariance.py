"""How a question is written must not change its answer, for every registered method and every
option that it takes.

The true exceptions are listed in docs/standard_errors.md. Those that arise here are named where
they are allowed for.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import fit, tiles
from numpy.testing import assert_allclose
from reference import scenarios
from scipy import stats

import geosgpl
from geosgpl._core.description import SWEPT_FIRST_NOTE
from geosgpl._models import registry
from geosgpl._options import COMMON, SPECS

RTOL = 1e-5  # iterative fits stop at about a millionth of a standard error
RESPONSES = {
    "gaussian": "y",
    "binomial": "event",
    "probit": "event",
    "poisson": "count",
    "gamma": "amount",
}
# Calls that use each option. A method is tried with those whose options it takes.
EXAMPLES = {
    "resolution": [{"resolution": 6}],
    "k_ring": [{"k_ring": 0}],
    "min_points": [{"min_points": 3}],
    "n_pairs": [{"n_pairs": 40}],
    "runs": [{"runs": 1}],
    "radius": [{"radius": 14_000}],
    "k": [{"k": 8}],
    "w": [{"w": "queen"}],
    "model": [{"model": model, "cov_type": "cluster"} for model in SPECS["model"].choices]
    + [{"model": "durbin"}],
    "lagged": [{"model": "slx", "lagged": "x + z"}],
    "logdet": [{"logdet": "exact"}],
    "family": [{"family": family} for family in SPECS["family"].choices if family != "gaussian"],
    "exposure": [{"family": "poisson", "exposure": "people"}],
    "offset": [{"family": "gamma", "offset": "shift"}],
    "weights": [{"weights": "people"}],
    "time": [{"time": "year"}],
    "cov_type": [{"cov_type": "cluster"}, {"cov_type": "model"}],
    "cutoff": [{"cutoff": 20_000}],
    "kernel": [{"cutoff": 20_000, "kernel": "uniform"}],
    "cluster_resolution": [{"cluster_resolution": 4}],
    "cluster": [{"cluster": "district"}],
    "seed": [{"seed": 7}],
}
WITHOUT_NUMBERS = {
    "missing",
    "context",
    "progress",
}  # these decide what happens round a fit, and not its numbers


def _cases():
    for name in registry.names():
        method = registry.lookup(name)
        calls = [
            {},
            *(call for option in (*method.options, *COMMON) for call in EXAMPLES.get(option, [])),
        ]
        for call in calls:
            refused = call.get("cov_type") == "model" and not method.has_model_based_covariance
            if call != {"cov_type": method.cov_type} and not refused:
                yield pytest.param(
                    name, tuple(call.items()), id=" ".join([name, *map(str, call.values())])
                )


@functools.cache
def _data(polygons):
    """Dependent errors of unequal variance, a smooth regressor, a level that lies in one place, and
    missing rows.
    """
    rng, n = np.random.default_rng(22), 450
    gdf = geosgpl.simulate(n, lam=0.6, seed=22)
    east, north = gdf.get_coordinates().to_numpy().T
    noise = (gdf["y"] - 1 - 1.5 * gdf["x"]) * rng.uniform(1, 4, n) + scenarios.smooth_field(
        gdf, 0.1, rng
    ) / 2
    gdf["z"] = scenarios.smooth_field(gdf, 0.2, rng) + rng.normal(size=n) / 2
    gdf["g"] = np.where((east < 0.35) & (north < 0.35), "local", rng.choice(["a", "b"], n))
    gdf["y"] = 0.4 * gdf["x"] + 0.2 * gdf["z"] + 0.3 * (gdf["g"] == "b") + noise
    gdf["people"], gdf["shift"] = rng.integers(1, 9, n), rng.normal(size=n) / 5
    gdf["event"] = gdf["y"] + rng.logistic(size=n) > 0
    gdf["count"], gdf["amount"] = (
        rng.poisson(gdf["people"] * np.exp(gdf["y"] / 3)),
        np.exp(gdf["y"] / 3),
    )
    gdf["year"], gdf["district"] = (
        rng.integers(2, size=n),
        (4 * east).astype(int) + 4 * (4 * north).astype(int),
    )
    gdf["crew"] = rng.integers(6, size=n)
    gdf.loc[rng.choice(n, 5), "x"] = np.nan
    gdf = gdf.set_geometry(gdf.geometry.translate(8.5, 45))
    return tiles(gdf) if polygons else gdf


class Wording(NamedTuple):
    """One way to write the question, with what undoes its change to the response and to x."""

    frame: object
    terms: str = "x + z + x:z + C(g, Treatment('a'))"
    y_unit: float = 1.0
    y_origin: float = 0.0
    x_unit: float = 1.0


def row_order(wording, gaussian):
    return wording._replace(frame=wording.frame.sample(frac=1, random_state=0))


def index(wording, gaussian):
    return wording._replace(
        frame=wording.frame.set_axis([f"row {label * 7 % 1000}" for label in wording.frame.index])
    )


def crs(wording, gaussian):
    return wording._replace(frame=wording.frame.to_crs(32632))


def units_and_origin_of_x(wording, gaussian):
    frame = wording.frame
    return wording._replace(
        frame=frame.assign(x=(frame["x"] + 30) * -1000, z=frame["z"] - 12), x_unit=-1000
    )


def units_and_origin_of_y(wording, gaussian):
    if not gaussian:  # an event or a count has neither
        return wording
    return wording._replace(
        frame=wording.frame.assign(y=wording.frame["y"] * -0.01 + 5), y_unit=-0.01, y_origin=5
    )


def reference_level(wording, gaussian):
    return wording._replace(terms=wording.terms.replace("'a'", "'local'"))


def term_order(wording, gaussian):
    return wording._replace(
        terms=" + ".join(wording.terms.replace("x:z", "z:x").split(" + ")[::-1])
    )


def cluster_labels(wording, gaussian):
    return wording._replace(
        frame=wording.frame.assign(district=(99 - wording.frame["district"]).map("d{}".format))
    )


CHANGES = [
    index,
    crs,
    units_and_origin_of_x,
    units_and_origin_of_y,
    reference_level,
    term_order,
    cluster_labels,
]


def _fitted(wording, method, options):
    response = RESPONSES[options.get("family", "gaussian")]
    return fit(wording.frame, f"{response} ~ {wording.terms}", method, **options)


@functools.lru_cache(1)
def _original(method, options):
    wording = Wording(_data(polygons="w" in dict(options)))
    return wording, _fitted(wording, method, dict(options))


def _answers(wording, result):
    """What should be the same under any wording, in the original units."""
    rows = wording.frame.dropna().sort_values("shift").groupby("g").head(2)
    means = result.predict(rows, spatial=False, interval="confidence")
    effect = result.marginal_effects().loc["x"]
    category = next(term for term in wording.terms.split(" + ") if term.startswith("C("))
    joint = result.wald_test(category)
    spatial = result.tidy(spatial=True)[len(result.params) :].set_index("term")
    spatial.loc[spatial.index.isin(["sill", "nugget"]), ["estimate", "std_error"]] /= (
        wording.y_unit**2
    )
    per_unit = wording.x_unit / wording.y_unit
    return {
        "predictions": (means["fit"] - wording.y_origin) / wording.y_unit,
        "their standard errors": means["se_fit"] / abs(wording.y_unit),
        "their intervals": (means["ci_high"] - means["ci_low"]) / abs(wording.y_unit),
        "marginal effect": [
            effect.estimate * per_unit,
            effect.std_error * abs(per_unit),
            effect.df,
        ],
        "interaction": result.pvalues["x:z" if "x:z" in result.params else "z:x"],
        "joint test": [joint.statistic, joint.pvalue, joint.df_denom],
        "spatial parameters": spatial[["estimate", "std_error", "df"]],
        "R-squared": result.rsquared,
    }


def _assert_same_answers(method, options, changes):
    original, expected = _original(method, options)
    wording = original
    for change in changes:
        wording = change(wording, "family" not in dict(options))
    found = _answers(wording, _fitted(wording, method, dict(options)))
    for name, values in _answers(original, expected).items():
        assert_allclose(found[name], values, rtol=RTOL, atol=1e-9, err_msg=name)


def _draws_at_random(method):
    """The exception: the same seed draws other rows when the rows come in another order."""
    return "runs" in registry.lookup(method).options


def _assert_readers_agree(result, frame):
    params, cov, tidy = result.params, result.cov_params(), result.tidy().set_index("term")
    assert_allclose(np.sqrt(np.diag(cov)), result.bse)
    assert_allclose(result.conf_int()[1], params + stats.t.ppf(0.975, tidy.df) * result.bse)
    assert_allclose(
        [result.wald_test(term).pvalue for term in ("x", "z")],
        result.pvalues[["x", "z"]],
        rtol=1e-7,
    )

    contrast = pd.Series({"x": 1.0, "z": -2.0}).reindex(params.index, fill_value=0.0)
    assert_allclose(
        result.wald_test("x = 2 * z").statistic,
        (contrast @ params) ** 2 / (contrast @ cov @ contrast),
    )

    if "W_x" in params or hasattr(result, "rho"):  # with spatial lags, effects are the impacts
        level = "C(g, Treatment('a'))[T.b]"
        effect, impact = result.marginal_effects().loc[level], result.impacts().loc[level]
        assert_allclose(
            effect[["estimate", "std_error", "p_value"]],
            impact[["total", "total_se", "total_p"]],
            RTOL,
        )
    elif not hasattr(result, "dispersion"):
        at_origin = frame[:1].assign(x=0.0, z=0.0, g="a")
        mean = result.predict(at_origin, spatial=False, interval="confidence").iloc[0]
        assert_allclose(mean[["ci_low", "ci_high"]], result.conf_int().loc["Intercept"])
        effect = result.marginal_effects().loc["C(g, Treatment('a'))[T.b]"]
        assert_allclose(effect, tidy.loc[effect.name, effect.index].astype(float), rtol=RTOL)


def _assert_intervals_are_nested(result):
    tables = [
        result.tidy(alpha, spatial=True).dropna(subset="std_error")
        for alpha in (0.5, 0.1, 0.05, 0.001)
    ]
    for narrow, wide in zip(tables, tables[1:]):
        assert (wide.conf_low <= narrow.conf_low).all()
        assert (wide.conf_high >= narrow.conf_high).all()


def test_every_option_has_an_example():
    assert EXAMPLES.keys() | WITHOUT_NUMBERS == SPECS.keys()


@pytest.mark.parametrize(("method", "options"), list(_cases()))
def test_every_change_together(method, options):
    _assert_same_answers(
        method, options, CHANGES if _draws_at_random(method) else [*CHANGES, row_order]
    )
    wording, result = _original(method, options)
    _assert_readers_agree(result, wording.frame)
    _assert_intervals_are_nested(result)


@pytest.mark.parametrize("change", [*CHANGES, row_order], ids=lambda change: change.__name__)
@pytest.mark.parametrize("method", registry.names())
def test_each_change_alone(method, change):
    if change is row_order and _draws_at_random(method):
        frame = _data(polygons=False)
        first, second = (
            rows.sgpl.fit("y ~ x + z", method=method).tidy() for rows in (frame, frame[::-1])
        )
        assert (
            abs(first.estimate - second.estimate) < 4 * np.hypot(first.mc_error, second.mc_error)
        ).all()
    else:
        _assert_same_answers(method, (), [change])


def _absorbing_cases():
    for case in _cases():
        method, options = case.values[0], dict(case.values[1])
        if (
            registry.lookup(method).absorbs
            and "family" not in options
            and options.get("model") != "auto"
        ):
            yield case


@pytest.mark.parametrize(("method", "options"), list(_absorbing_cases()))
def test_absorbed_effects_against_dummies(method, options):
    frame, options = _data(polygons="w" in dict(options)), dict(options)
    absorbed = fit(frame, "y ~ x + z | crew", method, **options)
    dummies = fit(frame, "y ~ x + z + C(crew)", method, **options)
    terms = absorbed.params.index
    if SWEPT_FIRST_NOTE in " ".join(
        absorbed.summary().split()
    ):  # the exception: sweeping first is another estimator
        assert (abs(absorbed.params - dummies.params[terms]) < dummies.bse[terms]).all()
        return
    assert_allclose(absorbed.params, dummies.params[terms], rtol=RTOL)
    # The exception: H3 clusters and the likelihood count absorbed effects in the degrees of
    # freedom, but not dummies.
    if not len(absorbed.tidy(spatial=True)) > len(terms) and (
        "cluster" in options or options.get("cov_type") == "model"
    ):
        assert_allclose(absorbed.bse, dummies.bse[terms], rtol=RTOL)

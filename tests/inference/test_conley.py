import h3
import numpy as np
import pytest
from helpers import assert_same, at, cells_of, fit, warnings_of
from numpy.testing import assert_allclose
from reference import scenarios

from geosgpl import SGPLError
from geosgpl._space import sites


def literal(result, gdf, cutoff, kernel="bartlett"):
    x = np.column_stack([np.ones(len(gdf)), gdf["x"]])
    return scenarios.conley_sum(
        gdf, x * result.resid.to_numpy()[:, None] @ np.linalg.inv(x.T @ x), cutoff, kernel
    )


def spread_over(where):
    lon, lat = np.random.default_rng(0).random((2, 1500))
    return {
        "town": at(lon / 5, 47 + lat / 5),
        "repeats": at(lon[np.arange(1500) % 400] / 5, lat[np.arange(1500) % 400] / 5),
        "antimeridian": at((lon / 5 + 359.9) % 360 - 180, lat / 5),
        "pole": at(360 * lon - 180, 90 - np.sqrt(lat) / 8),
        "globe": at(360 * lon - 180, np.degrees(np.arcsin(2 * lat - 1))),
    }[where]


@pytest.mark.parametrize("kernel", ["bartlett", "uniform"])
@pytest.mark.parametrize("where", ["town", "repeats", "antimeridian", "pole", "globe"])
def test_ols_is_the_literal_double_sum(where, kernel, monkeypatch):
    gdf, cutoff = spread_over(where), 2_500_000 if where == "globe" else 2500
    result = fit(gdf, method="ols", cov_type="conley", cutoff=cutoff, kernel=kernel)
    expected = literal(result, gdf, cutoff, kernel)
    assert_allclose(result.cov_params(), expected, rtol=1e-8)
    assert "exact distances" in result.summary()
    assert kernel in result.summary().lower()
    monkeypatch.setattr(sites, "_EXACT_PAIRS", 0)
    rough = fit(gdf, method="ols", cov_type="conley", cutoff=cutoff, kernel=kernel)
    assert_allclose(rough.bse, np.sqrt(np.diag(expected)), rtol=0.01)
    assert "approximated" in rough.summary()
    assert rough.to_dict()["conley"]["approximated_m"] < cutoff / 8


def test_the_widest_groups_are_within_three_per_cent(monkeypatch):
    gdf = scenarios.hard("smooth fields, 5%", 0, 8000)
    expected = fit(gdf, method="ols", cutoff=12_000)
    monkeypatch.setattr(sites, "_EXACT_PAIRS", 0)
    monkeypatch.setitem(sites._MOST_PAIRS, "bartlett", 0)
    result = fit(gdf, method="ols", cutoff=12_000)
    assert result.to_dict()["conley"]["approximated_m"] >= 1500
    assert expected.to_dict()["conley"]["approximated_m"] == 0
    assert_allclose(result.bse, expected.bse, rtol=0.03)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((name, {}) for name in ("pairs", "blocks", "kdtree", "ml", "ols", "kriging")),
        *((name, {"family": "probit"}) for name in ("pairs", "blocks", "ols")),
        ("ml", {"model": "durbin"}),
        ("ml", {"weights": "z"}),
    ],
)
def test_every_method_and_family_gives_the_clusters_where_towns_are_far_apart(
    town, method, options
):
    """If a uniform kernel holds each town and no other, Conley's sum is the clustered one."""
    centres = np.array(
        [h3.cell_to_latlng(cell) for cell in sorted(h3.grid_disk(h3.latlng_to_cell(10, 10, 3), 2))]
    )
    lat, lon = (
        centres[town.index % 19] + np.random.default_rng(0).uniform(-0.01, 0.01, (1200, 2))
    ).T
    gdf = town.set_geometry(at(lon, lat).geometry).assign(
        y=town.y + town.x * np.sin(town.index % 19)
    )
    formula = "I(y > 2) ~ x" if "family" in options else "y ~ x"
    assert len(set(cells_of(gdf, 3))) == 19
    if method == "pairs":  # several runs add a floor, which has no factor of 19 / 18
        options = {**options, "runs": 1}
    result = fit(
        gdf, formula, method, cov_type="conley", cutoff=20_000, kernel="uniform", **options
    )
    expected = fit(gdf, formula, method, cluster_resolution=3, **options)
    assert_allclose(result.params, expected.params)
    assert_allclose(
        result.bse["x"] * np.sqrt(19 / 18),
        expected.bse["x"],
        rtol=1e-2 if method == "kriging" else 1e-6,
    )
    assert result.to_dict()["clusters"] is None
    assert "Conley" in result.summary()


def test_the_kernel_spans_the_periods():
    panel = scenarios.panel(0, 200, 4, serial=0.8)
    result = fit(panel, "y ~ x | unit", "ols", time="year", cutoff=15_000)
    x = (panel.x - panel.groupby("unit").x.transform("mean")).to_numpy()
    expected = scenarios.conley_sum(
        panel, (x * result.resid.to_numpy() / (x @ x))[:, None], 15_000, "bartlett"
    )
    assert_allclose(result.cov_params(), expected, rtol=1e-8)
    assert_same(
        fit(panel[::-1].to_crs(3857), "y ~ x | unit", "ols", time="year", cutoff=15_000), result
    )


def test_a_negative_variance_is_mended_with_a_note():
    lon = np.arange(600) / 1000
    gdf = at(lon, np.zeros(600)).assign(y=(-1.0) ** np.arange(600))
    result = fit(gdf, "y ~ 1", "ols", cutoff=150, kernel="uniform")
    assert result.bse["Intercept"] == pytest.approx(1 / np.sqrt(600))
    assert "negative variance" in result.summary()


@pytest.mark.parametrize(
    ("cutoff", "message"),
    [(2, "cutoff=2000"), (0.02, "degree"), (15_000, "wide for this area"), (2000, None)],
)
def test_a_doubtful_cutoff_gets_a_warning(town, cutoff, message):
    messages = warnings_of(lambda: fit(town, method="ols", cutoff=cutoff))[1]
    assert message in messages[0] if message else not messages


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "conley"}, "cutoff=50000"),
        ({"cov_type": "cluster", "cutoff": 500}, "cutoff is for Conley"),
        ({"kernel": "uniform"}, "kernel is for Conley"),
        ({"cutoff": 500, "cluster_resolution": 5}, "no effect on Conley"),
        ({"cutoff": -5}, "above 0"),
        ({"cutoff": "5km"}, "must be a number"),
        ({"cutoff": 500, "kernel": "gaussian"}, "must be one of"),
    ],
)
def test_bad_options(town, options, message):
    with pytest.raises(SGPLError, match=message):
        fit(town, **options)


def test_a_level_that_one_kernel_covers_gets_its_ols_error_and_a_warning():
    gdf = spread_over("town")
    gdf["hamlet"] = np.arange(len(gdf)) < 8
    gdf.loc[gdf.hamlet, "geometry"] = at(
        0.1 + np.arange(8) * 1e-5, np.full(8, 47.1)
    ).geometry.to_numpy()
    result, said = warnings_of(lambda: fit(gdf, "y ~ x + hamlet", method="ols", cutoff=2500))
    classical = fit(gdf, "y ~ x + hamlet", method="ols", cov_type="model")
    assert any("separate places determine 'hamlet'" in message for message in said)
    x = np.column_stack([np.ones(len(gdf)), gdf["x"], gdf["hamlet"]])
    plain = scenarios.conley_sum(
        gdf, x * result.resid.to_numpy()[:, None] @ np.linalg.inv(x.T @ x), 2500, "bartlett"
    )
    # The hamlet's own mean has the classical variance, and that of the other rows keeps Conley's.
    own_mean = x[gdf.hamlet].mean(axis=0)
    expected = plain[2, 2] - own_mean @ plain @ own_mean + classical.sigma2 / 8
    assert result.bse["hamlet"] ** 2 == pytest.approx(expected, rel=1e-6)
    assert np.sqrt(plain[2, 2]) < result.bse["hamlet"] / 3
    assert result.bse["x"] == pytest.approx(np.sqrt(plain[1, 1]), rel=1e-8)

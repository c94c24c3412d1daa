import esda
import folium
import geopandas as gpd
import h3
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
from helpers import at, cells_of, example, fit, sphere_knn
from numpy.testing import assert_allclose

import geosgpl
from geosgpl import SGPLError


def test_the_sample_map_draws_the_fits_own_shapes(town):
    result = fit(town)
    ax = result.plot(run=1)
    shapes = [
        result.cells(1, candidates=True).query("not selected"),
        result.cells(1),
        result.pairs(1),
    ]
    assert [len(c.get_paths()) for c in ax.collections] == list(map(len, shapes))
    assert [t.get_text() for t in ax.get_legend().texts] == [
        "points",
        "other candidates",
        "selected cells",
        "pairs",
    ]


def test_every_kind_draws(town, method):
    result = fit(town.rename(columns={"y": r"$\oops$"}), r"`$\oops$` ~ x", method)
    kinds_of_method = {"pairs": ["runs"], "kriging": ["variogram"]}
    kinds = [None, "residuals", "moran", "scan", *kinds_of_method.get(method, [])]
    for ax in [*map(result.plot, kinds), result.compare(ml_limit=0).plot()]:
        ax.figure.canvas.draw()
        assert ax.has_data()
        assert ax.get_xlabel()
    with pytest.raises(SGPLError, match="residuals"):
        result.plot("pie")


def test_the_scan_is_a_frame_that_plots_itself(town):
    table = town.sgpl.scan("y ~ x", runs=5)
    assert_allclose(table.plot().lines[0].get_ydata(), table.pair_corr)
    assert_allclose(table.plot(x="resolution", y="x").lines[0].get_ydata(), table["x"])


def test_large_data_draws_a_bounded_detail():
    ax = fit(geosgpl.simulate(150_000, lam=0)).plot()
    assert "detail" in ax.get_title()
    assert len(ax.collections[0].get_paths()) < 6000


def test_the_antimeridian_stays_in_one_piece():
    lon, lat = np.random.default_rng(0).uniform(-0.2, 0.2, (2, 1000))
    assert np.ptp(fit(at(lon % 360 - 180, lat)).plot().get_xlim()) < 1


def test_the_web_map_has_layers_and_inert_labels(town, method):
    labels = [f"<img src=x onerror=alert({i})>{{{{7*7}}}}</script>" for i in town.index]
    frame = town.set_axis(labels).to_crs(2285)
    canvas = fit(frame, method=method).explore()
    layers = [
        child.layer_name for child in canvas._children.values() if type(child).__name__ == "GeoJson"
    ]
    expected = {
        "pairs": ["residuals", "cells", "pairs"],
        "kdtree": ["residuals", "pairs"],
        "kriging": ["surface"],
    }
    assert layers == expected.get(method, ["residuals"])
    page = canvas.get_root().render()
    assert ("std_error" if method == "kriging" else "mean_resid") in page
    assert "<img src" not in page
    assert "\\u003cimg" not in page


def layer_of(canvas, name="residuals"):
    [layer] = [
        child for child in canvas._children.values() if getattr(child, "layer_name", "") == name
    ]
    return gpd.GeoDataFrame.from_features(layer.data)


def test_polygons_are_mapped_on_themselves():
    counties = gpd.read_file(example("sids2.shp")).set_crs(4267).set_index("NAME")
    result = counties.sgpl.fit("SIDR79 ~ NWR79", model="lag", w="queen")
    [drawn] = result.plot().collections
    parts = counties.assign(resid=result.resid).explode()
    assert_allclose(drawn.get_array(), parts.resid)
    drawn_bounds = [path.get_extents().extents for path in drawn.get_paths()]
    assert_allclose(drawn_bounds, parts.bounds, atol=2e-3)
    web = layer_of(result.explore())
    assert list(web.label) == list(counties.index)
    assert_allclose(web.resid, result.resid, rtol=1e-4)
    assert_allclose(web.area, shapely.area(counties.geometry.array), rtol=1e-3)


def test_lines_are_mapped_on_themselves(town):
    lines = [shapely.LineString([(p.x, p.y), (p.x + 1e-3, p.y)]) for p in town.geometry]
    roads = town.set_geometry(lines, crs=4326)
    result = fit(roads, method="ols")
    [drawn] = result.plot(column="fitted").collections
    assert_allclose(drawn.get_array(), result.fittedvalues)
    assert_allclose(np.array(drawn.get_segments())[:, 0], town.get_coordinates())
    assert set(layer_of(result.explore()).geom_type) == {"LineString"}


@pytest.mark.parametrize("degrees", [0.01, 1, 40])
def test_cells_can_be_seen_at_any_extent(degrees):
    rng = np.random.default_rng(0)
    centres = rng.random((30, 2))
    points = centres[rng.integers(30, size=6000)] + rng.normal(0, 0.004, (6000, 2))
    lon, lat = points.T * degrees
    ax = fit(at(lon, lat), method="blocks").plot()
    ax.figure.canvas.draw()
    pixels = [
        path.transformed(ax.transData).get_extents().width for path in ax.collections[0].get_paths()
    ]
    assert np.median(pixels) >= 4
    assert len(pixels) >= 30


@pytest.mark.parametrize("shaped", [False, True])
def test_the_user_sets_the_cells_and_the_colours(town, shaped):
    frame = town
    if shaped:
        frame = town.set_geometry(shapely.buffer(town.geometry.array, 1e-7), crs=4326)
    result = fit(frame, method="ols")
    means = result.resid.groupby(cells_of(town, 6)).mean()
    [drawn] = result.plot(resolution=6, cmap="PuOr", vmin=-3, vmax=2).collections
    assert_allclose(np.sort(drawn.get_array()), np.sort(means))
    assert drawn.get_cmap().name == "PuOr"
    assert drawn.get_clim() == (-3, 2)
    assert set(map(h3.get_resolution, layer_of(result.explore(resolution=6)).cell)) == {6}
    assert len(result.plot(legend=False).figure.axes) == 1


def test_explore_draws_on_a_given_map(town):
    base = town[:5].explore(tiles=None)
    assert fit(town).explore(m=base) is base
    assert len(layer_of(base, "pairs")) == len(fit(town).pairs())
    assert fit(town, method="ols").explore(m=base, column="fitted") is base
    controls = [isinstance(child, folium.LayerControl) for child in base._children.values()]
    assert sum(controls) == 1
    assert controls[-1]
    assert "fitBounds" in fit(town).explore(m=folium.Map()).get_root().render()
    assert "fitBounds" not in fit(town).explore(m=folium.Map([47, -122])).get_root().render()


@pytest.mark.parametrize("how", ["ols", "kriging"])
def test_a_map_in_a_projected_crs(town, how):
    frame = town.to_crs(2285)
    result = fit(frame, method=how)
    for ax in (result.plot(crs=2285), result.plot(ax=frame.plot())):
        cells = shapely.union_all(
            [shapely.Polygon(path.vertices) for path in ax.collections[-1].get_paths()]
        )
        assert frame.within(cells).all()
        assert cells.area < 2 * frame.union_all().envelope.area
    with pytest.raises(SGPLError, match="Name their CRS"):
        fit(town, method=how).plot(ax=frame.plot())


def test_one_end_of_the_colours_keeps_zero_neutral(town):
    result = fit(town)
    assert result.plot(vmax=2).collections[0].get_clim() == (-2, 2)
    assert result.plot(vmin=0).collections[0].get_cmap().name == "viridis"
    with pytest.warns(geosgpl.SGPLWarning, match="no effect"):
        result.plot("residuals", run=3)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        ("plot", {"scheme": "quantiles"}, "no option 'scheme'"),
        ("plot", {"kind": "sample", "cmap": "viridis"}, "no option 'cmap'"),
        ("plot", {"kind": "residuals", "column": "z"}, "column must be one of"),
        ("plot", {"kind": "residuals", "cmap": "virdis"}, "Did you mean 'viridis'"),
        ("plot", {"kind": "residuals", "vmin": 1, "vmax": 0}, "vmin below vmax"),
        ("plot", {"kind": "residuals", "period": 2001}, "for a panel"),
        ("plot", {"ax": np.array([1, 2])}, "one matplotlib Axes"),
        ("explore", {"tiles": "nope"}, "folium cannot"),
        ("explore", {"tooltip": False}, "no option 'tooltip'"),
        ("explore", {"m": "map"}, "must be a folium.Map"),
        ("explore", {"m": folium.Map(), "tiles": None}, "for a new map"),
    ],
)
def test_what_a_picture_does_not_take_is_refused(town, call, options, message):
    with pytest.raises(SGPLError, match=message):
        getattr(fit(town), call)(**options)
    assert not plt.get_fignums()


def test_the_slope_of_the_scatterplot_is_esdas_moran(town):
    result = fit(town, method="ols")
    ax = result.plot("moran", k=4)
    expected = esda.Moran(result.resid.to_numpy(), sphere_knn(town, 4), permutations=0).I
    (x0, x1), (y0, y1) = ax.lines[0].get_data()
    assert_allclose((y1 - y0) / (x1 - x0), expected)
    z, lag = ax.collections[0].get_offsets().T
    slope_of_points, _ = np.polyfit(z, lag, 1)
    assert_allclose(slope_of_points, expected)


def test_legends_cover_no_data(town):
    pairs = fit(town)
    kriged = fit(town, method="kriging")
    for ax in (pairs.plot(), pairs.plot("moran"), kriged.plot("variogram")):
        ax.figure.canvas.draw()
        [legend] = [ax.get_legend()] if ax.get_legend() else ax.figure.legends
        assert not legend.get_window_extent().overlaps(ax.get_window_extent())
        for x, y in legend.get_window_extent().corners():
            assert ax.figure.bbox.contains(x, y)


def test_coefficients_are_drawn_against_zero(town):
    ax = fit(town).compare(ml_limit=0).plot(["x"])
    assert len(fit(town, "y ~ x + g").compare(ml_limit=0).plot(["g"]).figure.axes) == 2
    assert ax.get_xlim()[0] < 0
    assert any(list(line.get_xdata()) == [0, 0] for line in ax.lines)


def test_a_scan_of_one_resolution_shows_its_interval(town):
    table = town.sgpl.scan("y ~ x", [8], runs=5)
    [[(_, low), (_, high)]] = table.plot().collections[0].get_segments()
    assert_allclose(low, table["pair_corr_low"].item())
    assert_allclose(high, table["pair_corr_high"].item())

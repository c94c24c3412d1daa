import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import at, fit
from numpy.testing import assert_allclose

import geosgpl
from geosgpl import SGPLError


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_sample_map_draws_the_fits_own_shapes(town):
    result = fit(town)
    ax = result.plot(run=1)
    shapes = [result.cells(1, candidates=True), result.cells(1), result.pairs(1)]
    assert [len(c.get_paths()) for c in ax.collections] == list(map(len, shapes))
    assert [t.get_text() for t in ax.get_legend().texts] == ["points", "candidate cells", "selected cells", "pairs"]


def test_every_kind_draws(town, method):
    result = fit(town.rename(columns={"y": r"$\oops$"}), r"`$\oops$` ~ x", method)
    kinds = [None, "residuals", "scan"] + {"pairs": ["runs"], "kriging": ["variogram"]}.get(method, [])
    for ax in [*map(result.plot, kinds), result.compare(ml_limit=0).plot()]:
        ax.figure.canvas.draw()
        assert ax.has_data() and ax.get_xlabel()
    with pytest.raises(SGPLError, match="residuals"):
        result.plot("pie")


def test_the_scan_is_a_frame_that_plots_itself(town):
    table = town.sgpl.scan("y ~ x", runs=5)
    assert_allclose(table.plot().lines[0].get_ydata(), table.pair_corr)
    assert_allclose(table.plot(x="resolution", y="x").lines[0].get_ydata(), table["x"])


def test_large_data_draws_a_bounded_detail():
    ax = fit(geosgpl.simulate(150_000, lam=0)).plot()
    assert "detail" in ax.get_title() and len(ax.collections[0].get_paths()) < 6000


def test_the_antimeridian_stays_in_one_piece():
    lon, lat = np.random.default_rng(0).uniform(-0.2, 0.2, (2, 1000))
    assert np.ptp(fit(at(lon % 360 - 180, lat)).plot().get_xlim()) < 1


def test_the_web_map_has_layers_and_inert_labels(town, method):
    frame = town.set_axis([f"<img src=x onerror=alert({i})>{{{{7*7}}}}</script>" for i in town.index]).to_crs(2285)
    canvas = fit(frame, method=method).explore()
    layers = [child.layer_name for child in canvas._children.values() if type(child).__name__ == "GeoJson"]
    assert layers == ["cells"] + ["pairs"] * (method in ("pairs", "kdtree"))
    page = canvas.get_root().render()
    assert ("std_error" if method == "kriging" else "mean_resid") in page
    assert "<img src" not in page and "\\u003cimg" not in page

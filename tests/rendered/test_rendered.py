"""These tests need pdfLaTeX, Chromium and Debian's Leaflet, and fail without them.

See docs/contributing.md.
"""

import json
import re
import subprocess

import geopandas as gpd
import pytest
from browser import opened
from helpers import example, fit

import geosgpl

ODD = r"a_b & 5% #1 $x^2$ {~} \input <é> β₁"


def test_latex_compiles_with_no_package(town, tmp_path):
    town = town.rename(columns={"x": ODD}).assign(
        g=town.g.map({"a": "a", "b": "[1, 2)", "c": "*--"})
    )
    fits = [fit(town, f"y ~ `{ODD}` + g", method) for method in ("pairs", "ols", "ml", "kriging")]
    table = geosgpl.table(fits, names=["[1]", "50%", "c_d", "E&F"])
    body = "\n\n\\newpage\n".join([table.to_latex(), fits[0].compare().to_latex()])
    (tmp_path / "a.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL
    )
    text = subprocess.run(
        ["pdftotext", "-layout", "a.pdf", "-"], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    slope = f"{fits[0].params.iloc[1]:.3f}"
    for word in ("& 5% #1", "E&F", "[1, 2)", slope, "GM"):
        assert word in text


MEASURE = """
var box = element => element.getBoundingClientRect();
var out = document.createElement("pre");
out.textContent = "BOXES" + JSON.stringify({
    map: box(map.getContainer()),
    legend: box(document.querySelector(".geosgpl-legend")),
    shapes: Array.from(document.querySelectorAll("path.leaflet-interactive"), box),
});
document.body.appendChild(out);
"""


@pytest.mark.parametrize("data", ["points", "polygons"])
def test_a_web_map_opens_readable(king_fit, tmp_path, data):
    if data == "points":
        result = king_fit
    else:
        counties = gpd.read_file(example("sids2.shp")).set_crs(4267)
        result = counties.sgpl.fit("SIDR79 ~ NWR79", model="error", w="queen")
    page = opened(result.explore(tiles=None), tmp_path, MEASURE)
    assert "<title>failed" not in page

    boxes = json.loads(re.search(r"BOXES(\{.*\})</pre>", page)[1])
    frame = boxes["map"]
    legend = boxes["legend"]
    assert frame["left"] <= legend["left"]
    assert frame["top"] <= legend["top"]
    assert legend["right"] <= frame["right"]
    assert legend["bottom"] <= frame["bottom"]

    widths = sorted(shape["width"] for shape in boxes["shapes"])
    assert len(widths) >= 100
    assert widths[len(widths) // 2] >= 5
    assert max(shape["bottom"] for shape in boxes["shapes"]) <= legend["top"] + 10


def test_labels_stay_text_in_a_browser(tmp_path):
    counties = (
        gpd.read_file(example("sids2.shp")).set_crs(4267).rename(columns={"SIDR79": "<u>y</u>"})
    )
    counties.index = [f"<u>{i}</u>{{{{7*7}}}}</script>" for i in counties.index]
    web_map = counties.sgpl.fit("`<u>y</u>` ~ NWR79", method="ols").explore(tiles=None)
    hover = """map.eachLayer(layer => {
        if (layer.feature && layer.feature.id == 0) {
            layer.fire("mouseover", {latlng: layer.getCenter()}, true);
        }
    })"""
    page = opened(web_map, tmp_path, hover)
    assert "&lt;u&gt;0&lt;/u&gt;{{7*7}}&lt;/script&gt;" in page
    assert "<u>" not in page


def test_a_layer_can_be_added_afterwards(town, tmp_path):
    web_map = town[:9].explore(m=fit(town, method="ols").explore(tiles=None), name="my own")
    page = opened(web_map, tmp_path)
    assert "<title>failed" not in page
    assert re.search(r"<span> ?my own</span>", page)

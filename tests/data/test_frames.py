"""Frames as analysts have them, for every method."""

import decimal
import sqlite3
from contextlib import closing

import geopandas as gpd
import h3
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from helpers import assert_same, at, fit, warnings_of
from numpy.testing import assert_allclose

from geosgpl import SGPLError, SGPLWarning
from geosgpl._data.locations import locate
from geosgpl._space.shapes import cell_polygons

FORMULA = "y ~ x + g + C(count) + flag"
ENGINEERING = (
    'LOCAL_CS["site",LOCAL_DATUM["site",0],UNIT["metre",1],AXIS["X",EAST],AXIS["Y",NORTH]]'
)
SAME = {
    "duplicate index": lambda g: g.set_axis(np.arange(len(g)) % 7),
    "text index": lambda g: g.set_axis([f"r{i}" for i in range(len(g))]),
    "reversed index": lambda g: g.set_axis(np.arange(len(g))[::-1] * 3),
    "multi-level index": lambda g: g.set_index(["g", "count"], drop=False),
    "nullable": lambda g: g.astype(
        {"x": "Float64", "count": "Int64", "g": "string", "flag": "boolean"}
    ),
    "arrow": lambda g: g.astype(
        {
            "x": "float64[pyarrow]",
            "count": "int8[pyarrow]",
            "g": "string[pyarrow]",
            "flag": "bool[pyarrow]",
        }
    ),
    "objects": lambda g: g.astype({"y": object, "count": object, "flag": object}).assign(
        x=g.x.map(decimal.Decimal)
    ),
    "unused categories": lambda g: g.assign(
        g=pd.Categorical(g.g, ["_", "a", "b", "q", "c"]), count=g["count"].astype("category")
    ),
    "renamed geometry": lambda g: g.rename_geometry("shape"),
    "second geometry": lambda g: g.rename_geometry("shape").assign(
        geometry=g.geometry.translate(1, 1)
    ),
    "z coordinates": lambda g: g.set_geometry(g.force_3d(12.0)),
    "feet": lambda g: g.to_crs(2285),
    "latitude first": lambda g: g.to_crs(4269),
    "northing first": lambda g: g.to_crs("+proj=utm +zone=10 +datum=WGS84 +axis=neu +type=crs"),
    "0 to 360": lambda g: g.set_geometry(g.translate(360)),
    "multipoints": lambda g: g.set_geometry(
        [shapely.MultiPoint([p]) for p in g.geometry], crs=4326
    ),
    "polygons": lambda g: g.set_geometry(
        shapely.box(*(g.bounds + [-1e-4, -1e-4, 1e-4, 1e-4]).to_numpy().T), crs=4326
    ).to_crs(3857),
}


@pytest.mark.parametrize("change", SAME)
def test_same_answer_as_the_clean_frame(town, method, change):
    if "arrow" in change:
        pytest.importorskip("pyarrow")
    frame = SAME[change](town)
    before = frame.copy(deep=True)
    result = fit(frame, FORMULA, method)
    clean = fit(town, FORMULA, method)
    assert_same(result, clean)
    assert list(result.params.index) == list(clean.params.index)
    assert result.resid.index.equals(frame.index)
    pd.testing.assert_frame_equal(frame, before)
    if method == "pairs":
        assert result.pairs().crs == result.cells().crs == frame.crs
        assert list(result.pairs().index_a) == list(frame.index[clean.pairs().index_a])
        assert_allclose(
            result.compare(ml_limit=0).params, clean.compare(ml_limit=0).params, rtol=1e-5
        )


def test_a_regressor_near_a_billion(town, method):
    town["x"] = town.x.round(3) * 1024 // 1 / 1024  # so that the shift is exact
    for formula in ("y ~ x + g", "y ~ 0 + g + x"):
        far = fit(town.assign(x=town.x + 1e9), formula, method)
        near = fit(town, formula, method)
        assert_allclose(
            [far.params["x"], far.bse["x"]], [near.params["x"], near.bse["x"]], rtol=1e-5
        )
        assert_allclose(far.resid, near.resid, atol=1e-8)
        moved = far.predict(town.assign(x=town.x + 1e9)[:9], interval="confidence")
        assert_allclose(moved, near.predict(town[:9], interval="confidence"), rtol=1e-4)


def test_rows_are_dropped_with_one_warning(town, method):
    frame = town.to_crs(32610).set_axis(np.arange(len(town)) // 2)
    shapes = np.array(frame.geometry)
    shapes[4:7] = None, shapely.Point(), shapely.Point(1e30, 1e30)
    frame = frame.set_geometry(shapes, crs=32610).astype({"g": "string"})
    for row, column, value in ((0, "x", np.nan), (1, "g", pd.NA), (2, "y", np.inf), (3, "z", 0)):
        frame.iloc[row, frame.columns.get_loc(column)] = value
    formula = "y ~ center(x) + np.log(z) + g"
    result, messages = warnings_of(lambda: fit(frame, formula, method))
    (message,) = [m for m in messages if "Dropped" in m]
    for cause in (
        "7 of 1,200",
        "2 with missing",
        "1 with infinite",
        "1 with undefined",
        "2 with null",
        "1 with points",
    ):
        assert cause in message
    clean = fit(town[7:], formula, method)
    assert_same(result, clean)
    assert_allclose(result.resid, [np.nan] * 7 + list(clean.resid), atol=1e-9)
    assert_allclose(result.compare(ml_limit=0).params.ols, clean.compare(ml_limit=0).params.ols)
    with pytest.raises(SGPLError, match="7 of 1,200"):
        fit(frame, formula, method, missing="raise")


def places(name):
    u, v = np.random.default_rng(0).uniform(-1, 1, (2, 1500))
    lat, lon = h3.cell_to_latlng(h3.get_pentagons(8)[4])
    return {
        "antimeridian": ((180 + 0.2 * u + 180) % 360 - 180, -17 + 0.2 * v),
        "north pole": (180 * u, 90 - 0.2 * np.sqrt(np.abs(v))),
        "south pole": (180 * u, np.append(-90, -90 + 0.2 * np.sqrt(np.abs(v[1:])))),
        "pentagon": (lon + 0.05 * u, lat + 0.05 * v),
        "field": (-63 + 0.003 * u, -33 + 0.003 * v),
        "globe": (180 * u, np.degrees(np.arcsin(v))),
        "tower block": (
            np.append(np.full(15, 5.0), 5 + u[15:]),
            np.append(np.full(15, 50.0), 50 + v[15:]),
        ),
    }[name]


@pytest.mark.parametrize(
    "name",
    ["antimeridian", "north pole", "south pole", "pentagon", "field", "globe", "tower block"],
)
def test_awkward_places(name, method):
    gdf = at(*places(name))
    result = fit(gdf, method=method)
    assert abs(result.params["x"] - 2) < 4 * result.bse["x"] < 0.1
    assert result.compare(ml_limit=0).params.notna().all(axis=None)
    if method == "blocks":
        cells = result.cells()
        assert cells.is_valid.all()
        assert np.abs(cells.total_bounds[::2]).max() <= 180
        if "pole" not in name:
            parts = cells.explode().bounds
            narrow = parts.maxx - parts.minx < 180
            polar = parts[["miny", "maxy"]].abs().max(axis=1) > 80
            assert (narrow | polar).all()
        hits = shapely.STRtree(cells.geometry).query(gdf.geometry, "intersects")[0]
        # The edges of continent-sized cells are arcs, which straight lines in degrees only
        # approach.
        assert len(set(hits)) >= len(gdf) * (0.99 if name == "globe" else 1)
        assert shapely.area(np.array(cells.geometry)).sum() < 1.001 * cells.union_all().area
    if method == "kdtree":
        parts = result.pairs().explode().bounds
        assert (parts.maxx - parts.minx).max() <= 180


def test_lines_and_invalid_polygons(town, method):
    def shape(i, p):
        bow_tie = np.array([[-1, -1], [1, 1], [1, -1], [-1, 1]])
        corners = np.array([p.x, p.y]) + 1e-5 * bow_tie
        return [
            shapely.Polygon(corners),
            shapely.LineString(corners),
            p,
            shapely.GeometryCollection([p]),
        ][i % 4]

    result = fit(
        town.set_geometry([shape(i, p) for i, p in enumerate(town.geometry)], crs=4326),
        method=method,
    )
    assert result.nobs == len(town)
    assert result.params["x"] == pytest.approx(
        fit(town, method=method).params["x"], abs=2 * result.bse["x"]
    )


def test_a_category_with_five_rows(king, method):
    frame = king.assign(kind=np.where(king.index % 5000 == 7, "rare", "common"))
    result = frame.sgpl.fit("price ~ sqft_living + kind", method=method)
    assert (frame.kind == "rare").sum() == 5
    assert np.isfinite(result.bse).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda g: g.set_crs(None, allow_override=True), "no CRS.*set_crs"),
        (lambda g: g.set_crs(ENGINEERING, allow_override=True), "not tied to the Earth"),
        (lambda g: g.set_crs("ESRI:104905", allow_override=True), "not tied to the Earth"),
        (lambda g: g.to_crs(32610).set_crs(4326, allow_override=True), "metres"),
        (
            lambda g: g.set_geometry(gpd.points_from_xy(g.geometry.y, g.geometry.x), crs=4326),
            "swapped",
        ),
        (lambda g: g[:0], "empty"),
        (lambda g: gpd.GeoDataFrame(g[["x", "y"]]), "no active geometry"),
        (lambda g: pd.concat([g, g[["x"]]], axis=1), "more than one column"),
    ],
)
def test_refused(town, method, change, message):
    with pytest.raises(SGPLError, match=message):
        fit(change(town), method=method)


def test_doubtful_positions_warn(town, method):
    shapes = np.array(town.geometry)
    shapes[:10] = shapely.Point(0, 0)
    lat, lon = np.random.default_rng(0).uniform([43, 11], [44, 12], (500, 2)).T
    italy = at(lat, lon).set_crs(4258, allow_override=True)
    for frame, message in (
        (town.set_geometry(shapes, crs=4326), r"10 rows lie at exactly \(0, 0\)"),
        (italy, "swapped"),
        (
            italy.set_geometry(italy.scale(60, 60, origin=(43.5, 11.5))).set_crs(
                3857, allow_override=True
            ),
            "degrees",
        ),
    ):
        with pytest.warns(SGPLWarning, match=message):
            fit(frame, method=method)


def test_only_geodataframes_have_the_accessor():
    assert not hasattr(pd.DataFrame({"x": [1]}), "sgpl")


@pytest.mark.parametrize("code", [3006, 2285, 32632, 28992, "prj"])
def test_swapped_projected_axes(code):
    crs = pyproj.CRS(32632 if code == "prj" else code)
    west, south, east, north = crs.area_of_use.bounds
    lon, lat = np.random.default_rng(0).uniform(0, 0.1, (2, 500))
    right = at(west + 0.3 + lon, min(north, 60) - 0.3 - lat).to_crs(crs)
    crs = crs.to_wkt("WKT1_ESRI") if code == "prj" else crs
    swapped = right.set_geometry(
        gpd.points_from_xy(right.geometry.y, right.geometry.x, crs=crs), crs=crs
    )
    for frame in (right, swapped.set_crs(crs, allow_override=True)):
        messages = warnings_of(lambda frame=frame: fit(frame, method="blocks"))[1]
        assert any("swapped" in message for message in messages) == (frame is not right)


@pytest.mark.parametrize("kind", ["polygons", "lines", "from 0 to 360"])
def test_shapes_across_the_antimeridian_stay_there(kind):
    lon, lat = np.random.default_rng(0).uniform(-0.02, 0.02, (2, 300))
    middle = 0 if kind == "from 0 to 360" else 180
    shapes = shapely.box(middle + lon - 0.01, lat - 17, middle + lon + 0.01, lat - 16.99)
    shapes = shapely.boundary(shapes) if kind == "lines" else shapes

    def wrapped(xy):
        x, y = xy.T
        return np.column_stack([(x + middle) % 360 - middle, y])

    located = locate(shapely.transform(shapes, wrapped), pyproj.CRS(4326))
    from_middle = (located.lon - middle + 180) % 360 - 180
    assert_allclose(from_middle, lon, atol=0.0101 if kind == "lines" else 1e-9)


def test_wide_shapes_that_cross_nothing_and_one_round_the_pole():
    ring = [(lon, 80) for lon in range(-170, 180, 20)]
    wide = [
        shapely.box(-180, -90, 180, -60),
        shapely.box(-120, 0, 120, 9).segmentize(10),
        shapely.Polygon(ring),
    ]
    located = locate(np.array(wide), pyproj.CRS(4326))
    assert_allclose([*located.lon[:2], *located.lat], [0, 0, -75, 4.5, 90], atol=1e-6)


@pytest.mark.parametrize("resolution", [0, 2, 4, 7])
def test_every_cell_on_the_antimeridian_has_its_area(resolution):
    names = sorted({h3.latlng_to_cell(lat, 180, resolution) for lat in np.linspace(-70, 70, 1500)})
    shapes = cell_polygons(
        np.array([h3.str_to_int(name) for name in names], np.uint64), pyproj.CRS(4326)
    )
    whole = [
        shapely.Polygon([(lon % 360, lat) for lat, lon in h3.cell_to_boundary(name)])
        for name in names
    ]
    ordinary = [max(abs(lat) for lat, _ in h3.cell_to_boundary(name)) < 75 for name in names]
    assert shapes.is_valid.all()
    assert_allclose(
        shapely.area(np.array(shapes))[ordinary], shapely.area(whole)[ordinary], rtol=1e-6
    )


@pytest.mark.parametrize("crs", [4326, 2285, 3832])
def test_interior_points_are_those_of_geos(crs):
    """Stars, lattice shapes with ties, slivers, holes, parts that touch, and closed lines."""
    rng = np.random.default_rng(0)
    shapes = []
    for count in rng.integers(3, 30, 1500):
        angles = np.sort(rng.uniform(0, 2 * np.pi, count))
        ring = np.column_stack([np.cos(angles), np.sin(angles)]) * rng.uniform(1, 9, (count, 1))
        shapes += [shapely.Polygon(ring), shapely.MultiPolygon([shapely.Polygon(ring.round())])]
    square = [(0, 0), (9, 0), (9, 9), (0, 9)]
    corner = [(0, 0), (8, 2), (2, 8)]
    shapes += [
        shapely.Polygon(square, [corner]),
        shapely.Polygon(square, [[(2, 2), (7, 2), (5, 8)]]),
    ]
    shapes += [shapely.MultiPolygon([shapely.Polygon(corner), shapely.Polygon(-np.array(square))])]
    shapes += [
        shapely.LineString([*square, (0, 0)]),
        shapely.Polygon([(0, 0), (1, 0), (2, 0)]),
        shapely.Polygon(),
    ]
    frame = (
        gpd.GeoSeries(shapes, crs=4326)
        .scale(1 / 128, 1 / 128, origin=(0, 0))
        .translate(-122, 47)
        .to_crs(crs)
    )
    located = locate(frame.array.to_numpy(), frame.crs)
    expected = frame.to_crs(4326).representative_point()
    assert_allclose(located.lon[:-1], expected.x[:-1], rtol=0, atol=1e-12)
    assert_allclose(located.lat[:-1], expected.y[:-1], rtol=0, atol=1e-12)
    assert located.absent[-1]
    assert np.isnan(located.lon[-1])


@pytest.mark.parametrize("srs_id", [-1, 0])
def test_a_geopackages_placeholder_counts_as_no_crs(tmp_path, srs_id):
    """R's sf writes the first of these for data with no CRS, and ogr2ogr the second."""
    squares = [shapely.box(x, y, x + 1, y + 1) for x in range(500, 508) for y in range(500, 508)]
    x, y = np.random.default_rng(0).normal(size=(2, 64))
    bare = gpd.GeoDataFrame({"x": x, "y": y}, geometry=squares)
    path = tmp_path / "squares.gpkg"
    bare.set_crs(3857).to_file(path)
    with closing(sqlite3.connect(path)) as database, database:
        for table in ("gpkg_contents", "gpkg_geometry_columns"):
            database.execute(f"UPDATE {table} SET srs_id = {srs_id}")
    stored = gpd.read_file(path)
    options = {"model": "lag", "w": "queen"}
    result = stored.sgpl.fit("y ~ x", **options)
    expected = bare.sgpl.fit("y ~ x", **options)
    assert result.rho == expected.rho
    pd.testing.assert_series_equal(result.predict(stored), expected.predict(bare))
    with pytest.raises(SGPLError, match="has no CRS"):
        stored.sgpl.fit("y ~ x", method="ols")

"""Neighbours by contiguity, by distance and from files, and frames with no CRS."""

import geopandas as gpd
import libpysal
import numpy as np
import pytest
import shapely
from helpers import assert_same, at, example, fit, sphere_knn, tiles, warnings_of
from numpy.testing import assert_allclose

import geosgpl
from geosgpl import SGPLError, SGPLWarning
from geosgpl._space import contiguity


def squares(side=12):
    x, y = np.divmod(np.arange(side**2), side)
    boxes = shapely.box(x / 100, y / 100, (x + 1) / 100, (y + 1) / 100)
    return at(x / 100, y / 100).set_geometry(boxes, crs=4326)


def links_of(result):
    weights = result._fit.details.weights
    back = np.argsort(weights.order)
    return weights.matrix[back][:, back].toarray()


@pytest.mark.parametrize("rule", ["queen", "rook"])
@pytest.mark.parametrize("name", ["us48.shp", "columbus.shp", "squares", "holes"])
def test_equals_libpysal(rule, name):
    frame = gpd.read_file(example(name)) if "." in name else squares()
    if name == "holes":
        inner = shapely.buffer(shapely.centroid(frame.geometry.to_numpy()), 0.002)
        frame = gpd.GeoDataFrame(
            geometry=[*shapely.difference(frame.geometry.to_numpy(), inner), *inner]
        )
    theirs = getattr(libpysal.weights, rule.title()).from_dataframe(
        frame, use_index=False, silence_warnings=True
    )
    assert np.array_equal(
        contiguity.contacts(frame.geometry.to_numpy(), rule).links.toarray(), theirs.full()[0]
    )


def test_contiguity_follows_dropped_rows_and_any_index(town):
    frame = tiles(town).set_axis(np.arange(len(town)) // 2)
    frame.iloc[:9, frame.columns.get_loc("x")] = np.nan
    w = libpysal.weights.Queen.from_dataframe(frame[9:], use_index=False)
    w.transform = "r"
    assert_same(fit(frame, method="ml", w="queen"), fit(frame[9:], method="ml", w=w))


def test_islands_and_polygons_that_should_touch():
    frame = squares()
    shapes = frame.geometry.to_numpy().copy()
    shapes[5] = shapely.box(1, 1, 1.01, 1.01)
    with_island = frame.set_geometry(shapes, crs=4326)
    _, (warned,) = warnings_of(lambda: fit(with_island, method="ml", w="queen"))
    assert "1 row is an island" in warned
    assert "'5'" in warned
    assert "should touch" not in warned
    shapes[40:43] = shapely.buffer(shapes[40:43], -1e-7)
    with pytest.warns(SGPLWarning, match="4 rows are islands.*should touch and do not: 3 of them"):
        fit(frame.set_geometry(shapes, crs=4326), method="ml", w="rook")
    with pytest.raises(SGPLError, match="no polygon has a neighbour.*should touch"):
        fit(frame.set_geometry(frame.scale(1.001, 1.001)), method="ml", w="queen")


def test_a_radius(town, king):
    lon, lat = np.radians(town.get_coordinates().to_numpy()).T
    sines = (
        np.sin((lat - lat[:, None]) / 2) ** 2
        + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    )
    metres = 2 * 6_371_007.2 * np.arcsin(np.sqrt(sines)) + np.diag(np.full(len(lon), np.inf))
    near = metres <= 600
    result, (warned,) = warnings_of(lambda: fit(town.to_crs(2285), method="ml", radius=600))
    assert_allclose(links_of(result), near / np.maximum(near.sum(axis=1, keepdims=True), 1))
    assert f"{np.sum(~near.any(axis=1))} rows are islands" in warned
    assert f"radius={np.ceil(metres.min(axis=1).max()):.0f}" in warned
    with pytest.raises(SGPLError, match=f"{np.sum(metres <= 15_000):,} links.*limit"):
        fit(town, method="ml", radius=15_000)
    with pytest.raises(SGPLError, match="No row has a neighbour.*in metres"):
        fit(town, method="ml", radius=0.01)
    with pytest.raises(SGPLError, match="about [0-9,]+ links.*limit"):
        fit(geosgpl.simulate(60_000, lam=0), method="ml", radius=50_000)


@pytest.mark.parametrize("ending", ["gal", "GWT"])
@pytest.mark.parametrize("key", ["record numbers", "a column", "text"])
def test_files_as_libpysal_writes_them(town, tmp_path, ending, key):
    columns = {"a column": np.arange(300)[::-1] * 7, "text": [f"c{i}" for i in range(300)]}
    frame = town[:300].assign(ID=columns.get(key, 0))
    w = libpysal.weights.DistanceBand(
        frame.get_coordinates().to_numpy(), 0.012, silence_warnings=True
    )
    ids = list(range(1, 301)) if key == "record numbers" else frame.ID.tolist()
    keyed = libpysal.weights.W(
        {ids[i]: [ids[j] for j in row] for i, row in w.neighbors.items()},
        id_order=ids,
        silence_warnings=True,
    )
    keyed.to_file(str(tmp_path / f"a.{ending.lower()}"))
    path = tmp_path / f"odd! name.{ending}"
    path.write_bytes(
        (tmp_path / f"a.{ending.lower()}").read_text().replace("\n", "\r\n").encode("utf-8-sig")
    )
    w.transform = "r"
    result, warned = warnings_of(lambda: fit(frame, method="ml", w=path))
    assert_same(result, fit(frame, method="ml", w=w))
    assert len(warned) == 1
    assert f"{len(w.islands)} rows are islands" in warned[0]


def test_the_values_of_a_gwt_file_are_weights_unless_they_are_distances(town, tmp_path):
    a, b = sphere_knn(town).sparse.nonzero()
    feet = town.to_crs(2285).geometry
    apart = feet[a].distance(feet[b], align=False).to_numpy()
    for values, weights in ((apart, np.ones(len(a))), (1 / apart, 1 / apart)):
        links = zip(a + 1, b + 1, values)
        lines = [f"{i} {j} {value}\n" for i, j, value in links]
        (tmp_path / "a.gwt").write_text("0 1200 town\n" + "".join(lines))
        result = fit(town, method="ml", w=tmp_path / "a.gwt")
        assert_allclose(links_of(result)[a, b], weights / np.bincount(a, weights)[a])
        assert ("grow with distance" in " ".join(result.to_dict()["notes"])) == (values is apart)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.gal", "", "first line"),
        ("a.gal", "3\n1 1\n2\n2 1\n1\n", "promises 3 rows"),
        ("a.gal", "2\n1 1\n2\n2 3\n1\n", "entry of '2'"),
        ("a.gal", "2\n1 1\n2\n2 1\n9\n", "neighbour '9'"),
        ("a.gal", "2\n1 1\n2\n2 1\n1\n", "does not match the frame"),
        ("a.gwt", "0 2 a ID\n1 2 1\n2 1\n", "line '2 1'"),
        ("a.gwt", "0 2 a ID\n1 2 1,5\n", "'1,5' is not a number"),
    ],
)
def test_faulty_files(town, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(SGPLError, match=message):
        fit(town, method="ml", w=tmp_path / name)


def test_a_frame_with_no_crs_is_taken_where_none_is_needed(town, tmp_path):
    known = tiles(town).to_crs(2285)
    frame = known.set_crs(None, allow_override=True)
    result = frame.sgpl.fit("y ~ x", model="durbin", w="queen")
    assert_allclose(
        result.params, known.sgpl.fit("y ~ x", model="durbin", w="queen").params, rtol=1e-7
    )
    assert result.to_dict()["crs"] is None
    assert "queen" in result.summary()
    assert_allclose(result.predict(frame[5:9]), result.fittedvalues[5:9])
    assert result.compare(ml_limit=0).params.notna().all(axis=None)
    result.to_file(tmp_path / "a.gpkg")
    result.to_file(tmp_path / "a.shp")
    written = gpd.read_file(tmp_path / "a.shp")
    assert written.crs is None
    assert written.within(frame.geometry).all()
    plain = fit(frame, method="ols", cov_type="model")
    error = fit(frame, method="ml", w="rook")
    assert "Moran" not in plain.summary()
    assert "no CRS" in " ".join(error.compare(ml_limit=0).notes)
    for work in (
        lambda: fit(frame, method="ml"),
        lambda: fit(frame, method="ml", radius=500),
        lambda: fit(frame, method="ml", w="queen", cov_type="cluster"),
        lambda: frame.sgpl.diagnose("y ~ x"),
        lambda: result.to_file(tmp_path / "a.geojson"),
        lambda: result.predict(frame, spatial=True),
        lambda: result.predict(known),
        lambda: result.plot("scan"),
        lambda: result.plot(resolution=7),
        result.explore,
        plain.moran,
    ):
        with pytest.raises(SGPLError, match="no CRS.*set_crs"):
            work()


def test_a_file_that_counts_from_one_follows_a_frame_that_was_sorted_or_cut(town, tmp_path):
    frame = tiles(town)
    neighbours = libpysal.weights.Queen.from_dataframe(frame, use_index=False).neighbors
    lines = [
        f"{i + 1} {len(near)}\n{' '.join(str(j + 1) for j in near)}"
        for i, near in neighbours.items()
    ]
    (tmp_path / "r.gal").write_text("\n".join([f"1 {len(frame)} tiles unknown", *lines]))
    for rows in (
        frame.drop(index=5),
        frame.sort_values("x"),
        frame[town.geometry.x > town.geometry.x.median()],
    ):
        ours, queen = (
            rows.sgpl.fit("y ~ x", model="lag", w=w) for w in (tmp_path / "r.gal", "queen")
        )
        assert ours.rho == pytest.approx(queen.rho)

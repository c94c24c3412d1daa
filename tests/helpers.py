import contextlib
import io
import re
import threading
import warnings
from pathlib import Path

import geopandas as gpd
import h3
import libpysal
import numpy as np
import pandas as pd
import shapely
import spreg
from numpy.testing import assert_allclose

import geosgpl

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"


def fit(gdf, formula="y ~ x", method="pairs", **options):
    """A quick fit."""
    return gdf.sgpl.fit(
        formula, method=method, **({"runs": 10} if method == "pairs" else {}) | options
    )


def assert_same(a, b, rtol=1e-7):
    for column in ("estimate", "std_error"):
        assert_allclose(a.tidy(spatial=True)[column], b.tidy(spatial=True)[column], rtol=rtol)


def warnings_of(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    return result, [str(w.message) for w in caught if w.category is geosgpl.SGPLWarning]


def at(lon, lat, seed=0):
    """y = 1 + 2 x + noise at these places."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=len(lon))
    table = {"x": x, "y": 1 + 2 * x + 0.3 * rng.normal(size=len(x))}
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(lon, lat), crs=4326)


def plain(gdf):
    """A table with the columns lon and lat in place of the geometry."""
    return pd.DataFrame(gdf.drop(columns="geometry")).assign(lon=gdf.geometry.x, lat=gdf.geometry.y)


SAVE = {
    "csv": lambda gdf, path: plain(gdf).to_csv(path, index=False),
    "xlsx": lambda gdf, path: plain(gdf).to_excel(path, index=False),
    "dta": lambda gdf, path: plain(gdf).to_stata(path, write_index=False, version=118),
    "parquet": lambda gdf, path: gdf.to_parquet(path),
    "feather": lambda gdf, path: gdf.to_feather(path),
    "fgb": lambda gdf, path: gdf.to_file(path, SPATIAL_INDEX="NO"),
    # MapInfo keeps coordinates as integers within these bounds.
    "tab": lambda gdf, path: gdf.to_file(path, driver="MapInfo File", BOUNDS="-123,47,-122,48"),
    **{ending: lambda gdf, path: gdf.to_file(path) for ending in ("gpkg", "shp", "geojson", "mif")},
}


def cells_of(gdf, resolution):
    return np.array([h3.latlng_to_cell(p.y, p.x, resolution) for p in gdf.geometry])


def sphere_knn(gdf, k=5):
    lon, lat = np.radians(gdf.geometry.x), np.radians(gdf.geometry.y)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    w = libpysal.weights.KNN.from_array(points, k=k, silence_warnings=True)
    w.transform = "r"
    return w


def tiles(gdf):
    """The same rows as Voronoi polygons."""
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.MultiPoint(list(gdf.geometry))))
    return gdf.set_geometry(
        cells[shapely.STRtree(cells).query(gdf.geometry, "within")[1]], crs=gdf.crs
    )


def make_weights(gdf, kind):
    """Weights for `town`, and the same over their spectral radius, since spreg searches from -1 to
    1.
    """
    if kind == "knn":
        return sphere_knn(gdf, 4), sphere_knn(gdf, 4), 1
    if kind == "islands":
        w = libpysal.weights.DistanceBand(
            gdf.get_coordinates().to_numpy(), 0.009, silence_warnings=True
        )
    else:
        w = libpysal.weights.Queen.from_dataframe(tiles(gdf), use_index=False)
    w.transform = "b" if kind == "binary" else "r"
    radius = np.abs(np.linalg.eigvalsh(w.full()[0])).max() if kind == "binary" else 1
    scaled = {i: [v / radius for v in row] for i, row in w.weights.items()}
    return w, libpysal.weights.W(w.neighbors, scaled, silence_warnings=True), radius


def example(name):
    """A file of libpysal's teaching data."""
    return next(Path(libpysal.__file__).with_name("examples").rglob(name))


def run_spreg(name, y, x, w, **options):
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(spreg, name)(
            np.asarray(y, float).reshape(-1, 1), np.asarray(x, float), w=w, **options
        )


def examples(page):
    """The (language, code) of each fenced example in a page of the manual."""
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


class Overlap:
    """Makes two threads use `catch_warnings` as pandas does, with the first in also first out."""

    PATIENCE = 60  # seconds, after which a test fails and does not hang

    def __init__(self):
        self.first_in = threading.Event()
        self.second_in = threading.Event()
        self.first_out = threading.Event()

    def take_part(self, number):
        """Thread 0 and thread 1 each call this. Only their first calls do anything."""
        if number == 0 and not self.first_out.is_set():
            with warnings.catch_warnings(record=True):
                warnings.simplefilter("ignore", UserWarning)
                self.first_in.set()
                assert self.second_in.wait(self.PATIENCE)
            self.first_out.set()
        elif number == 1 and not self.second_in.is_set():
            assert self.first_in.wait(self.PATIENCE)
            with warnings.catch_warnings():
                self.second_in.set()
                assert self.first_out.wait(self.PATIENCE)
                # This goes into the list that the first thread has just put back.
                warnings.simplefilter("ignore", UserWarning)


def is_heard_after(work):
    """Whether a warning that is issued after the work reaches whoever was listening before it."""

    def work_and_warn():
        work()
        warnings.warn("later", geosgpl.SGPLWarning, stacklevel=1)

    return "later" in warnings_of(work_and_warn)[1]

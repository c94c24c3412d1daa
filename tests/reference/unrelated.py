"""Unrelated x and y on real layouts of places, and how often a fit's test rejects."""

import functools
import warnings

import geopandas as gpd
import libpysal
import numpy as np
from scipy.spatial.distance import cdist

import geosgpl
from geosgpl import _threads

LAYOUTS = [
    "eastern states",
    "states",
    "North Carolina",
    "Tokyo",
    "King County, 1,000",
    "King County, 3,000",
]
# The correlation, its scale as a share of the layout's width, and whether the variances differ.
CASES = {
    "independent": (None, 0.0, False),
    "short, unequal variances": ("exponential", 0.03, True),
    "smooth": ("squared exponential", 0.12, False),
    "long": ("exponential", 0.22, False),
}
NUGGET = 0.05
EFFECT = 2.8


def _example(name, crs):
    shapes = gpd.read_file(libpysal.examples.get_path(name)).geometry.set_crs(
        crs, allow_override=True
    )
    return shapes.representative_point()


@functools.cache
def places(layout):
    """Points in metres."""
    if layout.startswith("King County"):
        sales = geosgpl.datasets.king_county().geometry.to_crs(32610).drop_duplicates()
        return sales.sample(
            int(layout.split(", ")[1].replace(",", "")), random_state=0
        ).reset_index(drop=True)
    if layout == "North Carolina":
        return _example("sids2.shp", 4267).to_crs(32119)
    if layout == "Tokyo":
        return _example("tokyomet262.shp", 30166)
    states = _example("us48.shp", 4326).to_crs(5070)
    return (
        states if layout == "states" else states[states.x.nlargest(25).index].reset_index(drop=True)
    )


@functools.lru_cache(1)
def correlation_root(layout, kind, scale):
    xy = places(layout).get_coordinates().to_numpy()
    distances = cdist(xy, xy)
    correlation = np.exp(
        -((distances / (scale * distances.max())) ** (1 if kind == "exponential" else 2))
    )
    return np.linalg.cholesky((1 - NUGGET) * correlation + NUGGET * np.eye(len(xy)))


def data_set(layout, case, replicate):
    """x and y are independent draws from one spatial process."""
    kind, scale, unequal = CASES[case]
    points = places(layout)
    rng = np.random.default_rng([LAYOUTS.index(layout), list(CASES).index(case), replicate])
    draws = rng.normal(size=(len(points), 2))
    x, y = (correlation_root(layout, kind, scale) @ draws if scale else draws).T
    if unequal:
        y = y * (0.5 + np.abs(x) / 2) * rng.lognormal(0, 0.3, len(y))
    return gpd.GeoDataFrame({"x": x, "y": y, "half": np.arange(len(x)) % 2}, geometry=points)


def fitted(gdf, method, formula="y ~ x"):
    with warnings.catch_warnings(record=True) as caught, _threads.single():
        warnings.simplefilter("always", geosgpl.SGPLWarning)
        try:
            row = gdf.sgpl.fit(formula, method=method).tidy().iloc[-1]
        except geosgpl.SGPLError:
            return {"refused": True}
    said = [str(w.message) for w in caught if w.category is geosgpl.SGPLWarning]
    margin = row.conf_high - row.estimate
    return {
        "refused": False,
        "slope": row.estimate,
        "margin": margin,
        "warning": said[0] if said else "",
    }


def summarised(fits):
    done = fits[~fits.refused]
    if done.empty:
        return {"refused": 1.0}
    rejects, quiet = done.slope.abs() > done.margin, done.warning == ""
    shifted = done.slope + EFFECT * done.slope.std()
    return {
        "refused": fits.refused.mean(),
        "warned": 1 - quiet.mean(),
        "rejected": rejects.mean(),
        "unwarned": quiet.sum(),
        "rejected_if_unwarned": rejects[quiet].mean(),
        "rejected_and_unwarned": (rejects & quiet).mean(),
        "power": (shifted.abs() > done.margin).mean(),
    }

"""The data generator of Arbia, Nardelli and Salvini (2025)."""

from __future__ import annotations

from collections.abc import Sequence

import geopandas as gpd
import numpy as np

from ._checks import MAX_NEIGHBOURS, number, one_of, whole, whole_seed
from ._errors import SGPLError
from ._models.autoregressive.resolvent import neumann
from ._space import nearest, sphere

_MEAN_CENTRES = 5
_CLUSTER_SPREAD = 0.05


def _clustered(n: int, rng: np.random.Generator) -> np.ndarray:
    count = 0
    while not count:
        count = rng.poisson(_MEAN_CENTRES)
    centres = rng.random((count, 2))[np.arange(n) % count]
    points, outside = np.empty((n, 2)), np.arange(n)
    while len(outside):
        points[outside] = drawn = rng.normal(centres[outside], _CLUSTER_SPREAD)
        outside = outside[((drawn < 0) | (drawn > 1)).any(axis=1)]
    return points


def simulate(
    n: int,
    *,
    lam: float = 0.3,
    pattern: str = "uniform",
    k: int = 4,
    beta: Sequence[float] = (1.0, 1.5),
    sigma2: float = 0.1,
    seed: int | np.random.Generator | None = 0,
) -> gpd.GeoDataFrame:
    """Draw `n` points from the spatial error model ``y = beta[0] + beta[1] x + (I - lam W)^-1 e``.

    The points fill the square from 0 to 1 degree of longitude and latitude, evenly (``pattern="uniform"``) or
    round a Poisson number of centres (``"clustered"``). W averages the `k` nearest neighbours, ``x`` is standard
    normal, and ``e`` has variance `sigma2`. The columns ``x`` and ``y`` are the regressor and the response.

    >>> geosgpl.simulate(1000, lam=0.7).columns.tolist()
    ['x', 'y', 'geometry']
    """
    k = whole("k", k, 1, MAX_NEIGHBOURS)
    n, lam, sigma2 = (
        whole("n", n, k + 1),
        number("lam", lam, -0.9999, 0.9999),
        number("sigma2", sigma2, 0),
    )
    if np.shape(beta) != (2,):
        raise SGPLError(f"beta must be two numbers, the intercept and the slope, not {beta!r}.")
    intercept, slope = (number("beta", value, -np.inf) for value in beta)
    rng = np.random.default_rng(whole_seed(seed))
    uniform = one_of("pattern", pattern, ("uniform", "clustered")) == "uniform"
    lon, lat = (rng.random((n, 2)) if uniform else _clustered(n, rng)).T.copy()
    x, u = rng.normal(size=n), rng.normal(scale=np.sqrt(sigma2), size=n)
    if lam:
        order = sphere.spatial_order(lon, lat)
        u[order] = neumann(nearest.matrix(lon[order], lat[order], k, tie_m=0), lam, u[order], 1e-8)
    return gpd.GeoDataFrame(
        {"x": x, "y": intercept + slope * x + u}, geometry=gpd.points_from_xy(lon, lat, crs=4326)
    )

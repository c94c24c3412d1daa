"""The data generator of Arbia, Nardelli and Salvini (2025)."""

from __future__ import annotations

from collections.abc import Sequence

import geopandas as gpd
import numpy as np

from ._checks import MAX_NEIGHBOURS, number, one_of, whole, whole_seed
from ._errors import SGPLError
from ._models.autoregressive.resolvent import neumann
from ._space import nearest, sphere

# The clustered pattern has a Poisson number of centres with this mean. Its points are normal about
# their centres, with this standard deviation in degrees.
_MEAN_CENTRES = 5
_CLUSTER_SPREAD = 0.05
# The series for (I - lam W)^-1 e needs ever more terms as lam nears 1 or -1.
_MAX_LAM = 0.9999
# It is cut off where the terms that are left out are below this.
_SERIES_TOLERANCE = 1e-8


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
    """Draw points from the spatial error model.

    The model is ``y = beta[0] + beta[1] x + u``, with ``u = (I - lam W)^-1 e``. W averages each
    point's `k` nearest neighbours, x is standard normal, and e is independent and normal. The
    points lie in the square from 0 to 1 degree of longitude and latitude.

    Parameters
    ----------
    n : int
        The number of points, which must be more than `k`.
    lam : float, default 0.3
        The spatial parameter lambda, between -1 and 1. With 0 the rows are independent.
    pattern : {"uniform", "clustered"}, default "uniform"
        Whether the points fill the square evenly, or gather round about five random centres.
    k : int, default 4
        The number of nearest neighbours in W.
    beta : sequence of two floats, default (1.0, 1.5)
        The intercept and the slope.
    sigma2 : float, default 0.1
        The variance of e.
    seed : int, numpy.random.Generator or None, default 0
        The same seed gives the same data. None takes a fresh seed.

    Returns
    -------
    geopandas.GeoDataFrame
        Points in EPSG:4326. The column ``x`` is the regressor and ``y`` is the response. They are
        not coordinates.

    Examples
    --------
    >>> gdf = geosgpl.simulate(1000, lam=0.7)
    >>> gdf.columns.tolist()
    ['x', 'y', 'geometry']
    """
    k = whole("k", k, 1, MAX_NEIGHBOURS)
    n = whole("n", n, k + 1)
    lam = number("lam", lam, -_MAX_LAM, _MAX_LAM)
    sigma2 = number("sigma2", sigma2, 0)
    if np.shape(beta) != (2,):
        raise SGPLError(f"beta must be two numbers, the intercept and the slope, not {beta!r}.")
    intercept, slope = (number("beta", value, -np.inf) for value in beta)
    rng = np.random.default_rng(whole_seed(seed))
    pattern = one_of("pattern", pattern, ("uniform", "clustered"))

    points = rng.random((n, 2)) if pattern == "uniform" else _clustered_points(n, rng)
    lon, lat = points.T.copy()
    x = rng.normal(size=n)
    u = rng.normal(scale=np.sqrt(sigma2), size=n)  # this is e, until it is filtered in place
    if lam != 0:
        order = sphere.spatial_order(lon, lat)
        W = nearest.matrix(lon[order], lat[order], k, tie_m=0)
        u[order] = neumann(W, lam, u[order], _SERIES_TOLERANCE)
        del W  # it is the largest thing in memory
    y = intercept + slope * x + u
    return gpd.GeoDataFrame({"x": x, "y": y}, geometry=gpd.points_from_xy(lon, lat, crs=4326))


def _clustered_points(n: int, rng: np.random.Generator) -> np.ndarray:
    """(n, 2) points in the unit square, shared equally among some random centres."""
    n_centres = 0
    while n_centres == 0:
        n_centres = rng.poisson(_MEAN_CENTRES)
    centres = rng.random((n_centres, 2))
    centre_of_point = centres[np.arange(n) % n_centres]

    # A point that falls outside the square is drawn again.
    points = np.empty((n, 2))
    to_draw = np.arange(n)
    while len(to_draw):
        drawn = rng.normal(centre_of_point[to_draw], _CLUSTER_SPREAD)
        points[to_draw] = drawn
        is_outside = ((drawn < 0) | (drawn > 1)).any(axis=1)
        to_draw = to_draw[is_outside]
    return points

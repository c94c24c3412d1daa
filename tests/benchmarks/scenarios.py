"""The simulated data behind the study and the coverage tests."""

import itertools

import numpy as np
from scipy import ndimage

import geosgpl

INTERCEPT, SLOPE, SIGMA2 = 1.0, 1.5, 0.1
PAPER = list(itertools.product(["uniform", "clustered"], [-0.3, 0.0, 0.3, 0.7], [5000, 10_000, 25_000]))
HARD = ["correlated regressor", "unequal variances", "heavy tails", "smooth fields, 5%", "smooth fields, 15%"]


def paper(scenario, replicate):
    pattern, lam, n = scenario
    return geosgpl.simulate(n, lam=lam, pattern=pattern, seed=np.random.default_rng([PAPER.index(scenario), replicate]))


def smooth_field(gdf, reach, rng):
    """Unit variance, and correlation exp(-(d / reach)^2) at distance d, in widths of the study area."""
    noise = rng.normal(size=(256, 256))
    field = ndimage.gaussian_filter(noise, 128 * reach / 2, mode="wrap")
    return ndimage.map_coordinates(field / field.std(), 128 * gdf.get_coordinates().to_numpy().T, order=1)


def hard(name, replicate, n=10_000):
    """Uniform points that break the paper's assumptions in one way."""
    rng = np.random.default_rng([100 + HARD.index(name), replicate])
    gdf = geosgpl.simulate(n, lam=0.7, seed=rng)
    x, u = gdf["x"].to_numpy(), (gdf["y"] - INTERCEPT - SLOPE * gdf["x"]).to_numpy()
    if name == "correlated regressor":
        x = 0.9 * smooth_field(gdf, 0.03, rng) + 0.44 * x
    elif name == "unequal variances":
        u = u * (0.3 + np.abs(x)) * (0.5 + 2 * gdf.geometry.x.to_numpy())
    elif name == "heavy tails":
        u = u / np.sqrt(rng.chisquare(3, n) / 3)  # Student's t on 3 degrees of freedom
    else:
        reach = 0.05 if name == "smooth fields, 5%" else 0.15
        x, u = (smooth_field(gdf, reach, rng) + 0.3 * rng.normal(size=n) for _ in range(2))
    return gdf.assign(x=x, y=INTERCEPT + SLOPE * x + u)

"""The simulated data behind the study and the coverage tests."""

import itertools

import numpy as np
from scipy import ndimage, sparse, spatial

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


def autoregressive(model, n, seed=0, rho=0.5, lam=0.5, w=None, pattern="uniform"):
    """Rows from one of the spatial models, with two regressors, and its weights: by default the five nearest."""
    rng = np.random.default_rng([seed, 13])
    gdf = geosgpl.simulate(n, lam=0, seed=seed, pattern=pattern)
    if w is None:
        lon, lat = np.radians(gdf.get_coordinates().to_numpy()).T
        points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        near = spatial.cKDTree(points).query(points, 6)[1][:, 1:]
        w = sparse.csr_matrix((np.full(5 * n, 0.2), near.ravel(), np.arange(n + 1) * 5), shape=(n, n))

    def spread(a, values):
        out = values
        for _ in range(int(np.log(1e-9) / np.log(abs(a)))):
            out = values + a * (w @ out)
        return out

    x, z, e = rng.normal(size=(3, n))
    y = 1 + 1.5 * x - z + (spread(lam, e) if model in ("error", "durbin_error", "sac") else e)
    if model in ("slx", "durbin", "durbin_error"):
        y += w @ (0.8 * x + 0.6 * z)
    return gdf.assign(x=x, z=z, y=spread(rho, y) if model in ("lag", "durbin", "sac") else y), w


def true_impacts(model, w, rho=0.5):
    """The direct, indirect and total impacts of x in `autoregressive`, from powers of W: to 1e-4 if rho is 0.5."""
    rho, theta = rho * (model in ("lag", "durbin", "sac")), 0.8 * (model in ("slx", "durbin", "durbin_error"))
    powers = [sparse.identity(w.shape[0], format="csr")]
    for _ in range(5):
        powers.append(powers[-1] @ w)
    mean_diagonals = [powers[j // 2].multiply(powers[j - j // 2].T).sum() / w.shape[0] for j in range(11)]
    direct = sum(rho**j * (1.5 * mean_diagonals[j] + theta * mean_diagonals[j + 1]) for j in range(10))
    total = (1.5 + theta) / (1 - rho)
    return np.array([direct, total - direct, total])

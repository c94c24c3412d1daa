"""The simulated data behind the study and the coverage tests."""

import functools
import itertools

import numpy as np
import pandas as pd
from scipy import linalg, ndimage, sparse, spatial, special

import geosgpl

INTERCEPT, SLOPE, SIGMA2 = 1.0, 1.5, 0.1
PAPER = list(
    itertools.product(["uniform", "clustered"], [-0.3, 0.0, 0.3, 0.7], [5000, 10_000, 25_000])
)
HARD = [
    "correlated regressor",
    "unequal variances",
    "heavy tails",
    "smooth fields, 5%",
    "smooth fields, 15%",
]


def paper(scenario, replicate):
    pattern, lam, n = scenario
    return geosgpl.simulate(
        n, lam=lam, pattern=pattern, seed=np.random.default_rng([PAPER.index(scenario), replicate])
    )


def smooth_field(gdf, reach, rng):
    """Unit variance, and correlation exp(-(d / reach)^2) at distance d, in widths of the study
    area.
    """
    noise = rng.normal(size=(256, 256))
    field = ndimage.gaussian_filter(noise, 128 * reach / 2, mode="wrap")
    return ndimage.map_coordinates(
        field / field.std(), 128 * gdf.get_coordinates().to_numpy().T, order=1
    )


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


def five_nearest(gdf):
    (lon, lat), n = np.radians(gdf.get_coordinates().to_numpy()).T, len(gdf)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    near = spatial.cKDTree(points).query(points, 6)[1][:, 1:]
    return sparse.csr_matrix(
        (np.full(5 * n, 0.2), near.ravel(), np.arange(n + 1) * 5), shape=(n, n)
    )


def spread(w, a, values):
    out = values
    for _ in range(int(np.log(1e-9) / np.log(abs(a))) if a else 0):
        out = values + a * (w @ out)
    return out


def autoregressive(model, n, seed=0, rho=0.5, lam=0.5, w=None, pattern="uniform"):
    """Rows from one of the spatial models, with two regressors, and its weights: by default the
    five nearest.
    """
    rng = np.random.default_rng([seed, 13])
    gdf = geosgpl.simulate(n, lam=0, seed=seed, pattern=pattern)
    w = five_nearest(gdf) if w is None else w
    x, z, e = rng.normal(size=(3, n))
    y = 1 + 1.5 * x - z + (spread(w, lam, e) if model in ("error", "durbin_error", "sac") else e)
    if model in ("slx", "durbin", "durbin_error"):
        y += w @ (0.8 * x + 0.6 * z)
    return gdf.assign(x=x, z=z, y=spread(w, rho, y) if model in ("lag", "durbin", "sac") else y), w


def true_impacts(model, w, rho=0.5):
    """The direct, indirect and total impacts of x in `autoregressive`, from powers of W: to 1e-4 if
    rho is 0.5.
    """
    rho, theta = (
        rho * (model in ("lag", "durbin", "sac")),
        0.8 * (model in ("slx", "durbin", "durbin_error")),
    )
    powers = [sparse.identity(w.shape[0], format="csr")]
    for _ in range(5):
        powers.append(powers[-1] @ w)
    mean_diagonals = [
        powers[j // 2].multiply(powers[j - j // 2].T).sum() / w.shape[0] for j in range(11)
    ]
    direct = sum(
        rho**j * (1.5 * mean_diagonals[j] + theta * mean_diagonals[j + 1]) for j in range(10)
    )
    total = (1.5 + theta) / (1 - rho)
    return np.array([direct, total - direct, total])


def chords(a, b):
    """Straight-line metres between the points of two frames in degrees."""

    def points(gdf):
        lon, lat = np.radians(gdf.get_coordinates().to_numpy()).T
        return 6_371_007.2 * np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )

    return spatial.distance.cdist(points(a), points(b))


def correlation(kind, distance, reach):
    """Exponential or Matern 3/2, falling to 5% at `reach`."""
    steps = distance / reach * (np.log(20) if kind == "exponential" else 4.743865)
    return np.exp(-steps) * (1 if kind == "exponential" else 1 + steps)


def with_gaps(kind, seed, n=5000, reach=33_000, nugget=0.1):
    """Rows from an exact Gaussian field, whether each is hidden in a wide gap, and the errors'
    covariance.
    """
    rng = np.random.default_rng([seed, 14])
    gdf = geosgpl.simulate(n, lam=0, seed=rng)
    cov = correlation(kind, chords(gdf, gdf), reach) + nugget * np.eye(n)
    gdf["y"] = INTERCEPT + SLOPE * gdf["x"] + np.linalg.cholesky(cov) @ rng.normal(size=n)
    square = (gdf.get_coordinates().to_numpy() * 4).astype(int) @ [
        4,
        1,
    ]  # four of sixteen squares are hidden
    return gdf, np.isin(square, rng.choice(16, 4, replace=False)), cov


def dense_kriging(train, new, cov, across, prior):
    """Universal kriging of y ~ x: beta, its covariance, the predictions and their variance."""
    x, x_new = (np.column_stack([np.ones(len(gdf)), gdf["x"]]) for gdf in (train, new))
    solved = linalg.cho_solve(linalg.cho_factor(cov), np.column_stack([x, across.T]))
    beta_cov = np.linalg.inv(x.T @ solved[:, :2])
    beta, weights = beta_cov @ solved[:, :2].T @ train["y"].to_numpy(), solved[:, 2:].T
    left = x_new - weights @ x
    variance = prior - (weights * across).sum(axis=1) + (left @ beta_cov * left).sum(axis=1)
    return beta, beta_cov, x_new @ beta + weights @ (train["y"].to_numpy() - x @ beta), variance


LONG = [
    "exponential fields, 15%",
    "exponential fields, 50%",
    "smooth fields, 50%",
    "distance to a point, 15%",
]


@functools.lru_cache(1)
def _long_field(name, n):
    gdf = geosgpl.simulate(n, lam=0, seed=LONG.index(name))
    steps = chords(gdf, gdf) / (111_000 * (0.15 if "15%" in name else 0.5))
    return gdf, np.linalg.cholesky(
        np.exp(-(steps ** (2 if "smooth" in name else 1))) + 0.09 * np.eye(n)
    )


def long_range(name, replicate, n=6000):
    """Regressor and error are exact Gaussian fields plus noise, at points that are the same in
    every replicate.

    In the last case the regressor is the distance to a point, which has no noise to tell it from
    the field.
    """
    gdf, root = _long_field(name, n)
    x, u = (root @ np.random.default_rng([200 + LONG.index(name), replicate]).normal(size=(n, 2))).T
    x = np.hypot(gdf.geometry.x - 0.4, gdf.geometry.y - 0.6) * 10 if "distance" in name else x
    return gdf.assign(x=x, y=INTERCEPT + SLOPE * x + u)


FAMILY_CASES = {
    "logit": ("binomial", -0.5, 0.5),
    "logit, 3% events": ("binomial", -3.6, 0.5),
    "Poisson": ("poisson", 0.5, 0.3),
    "Poisson, 3% events": ("poisson", -3.5, 0.3),
    "Poisson, exposures from 1 to 100": ("poisson", -2.0, 0.3),
}


def with_family(name, replicate, n=10_000):
    """Rows whose mean over a latent field follows the case's coefficients exactly, and the options
    to fit them.
    """
    family, intercept, slope = FAMILY_CASES[name]
    rng = np.random.default_rng([300 + list(FAMILY_CASES).index(name), replicate])
    gdf = geosgpl.simulate(n, lam=0, seed=rng)
    x, field = (
        0.6 * smooth_field(gdf, 0.03, rng) + 0.8 * rng.normal(size=n),
        smooth_field(gdf, 0.03, rng),
    )
    if family == "binomial":  # a Gaussian copula
        y = special.ndtr(0.8 * field + 0.6 * rng.normal(size=n)) < special.expit(
            intercept + slope * x
        )
        return gdf.assign(x=x, y=y), {"family": family}
    people = 100 ** rng.random(n) if "exposures" in name else np.ones(n)
    y = rng.poisson(people * np.exp(intercept + slope * x + 0.7 * field - 0.7**2 / 2))
    return gdf.assign(x=x, y=y, people=people), {"family": family, "exposure": "people"}


def panel(
    seed, places=400, periods=6, model="error", a=0.7, missing=0.0, serial=0.0, pattern="uniform"
):
    """Places over some years, in no order, with effects of both that the regressor shares.

    Neighbours are the five nearest among the rows of a year. Rows go missing before the response is
    drawn.
    """
    rng = np.random.default_rng([seed, 16])
    sites, years = geosgpl.simulate(places, lam=0, seed=rng, pattern=pattern), []
    of_place, (x, e) = rng.normal(size=places), rng.normal(size=(2, places))
    for year in range(periods):
        fresh = rng.normal(size=(2, places))
        x, e = serial * np.array([x, e]) + np.sqrt(1 - serial**2) * fresh
        seen, of_year = np.flatnonzero(rng.random(places) >= missing), rng.normal()
        rows = sites.iloc[seen]
        w, own = five_nearest(rows), x[seen] + 0.5 * of_place[seen] + 0.5 * of_year
        own += 0.7 * (w @ x[seen])
        trend = SLOPE * own + of_place[seen] + of_year
        y = trend + spread(w, a, e[seen]) if model == "error" else spread(w, a, trend + e[seen])
        years.append(
            rows.assign(x=own, y=y, z=rng.normal(size=len(seen)), unit=seen, year=2000 + year)
        )
    return pd.concat(years).sample(frac=1, random_state=seed).reset_index(drop=True)


def unbalanced_panel(seed, share, existed, places=150, periods=6, rho=0.5, theta=0.0):
    """A lag or Durbin panel whose place effects are twenty times the noise, and which lacks a share
    of its rows.

    If the missing places `existed`, their rows go after the response is drawn. If not, they were
    never neighbours.
    """
    rng = np.random.default_rng([seed, 22])
    sites, years = geosgpl.simulate(places, lam=0, seed=rng), []
    level, x_level, spread_of_noise = (
        20 * rng.normal(size=places),
        5 * rng.normal(size=places),
        rng.uniform(0.5, 1.5, places),
    )
    missing = np.zeros(periods * places, bool)
    missing[rng.choice(len(missing), round(share * len(missing)), replace=False)] = True
    for year, gone in enumerate(missing.reshape(periods, places)):
        present = np.arange(places) if existed else np.flatnonzero(~gone)
        rows = sites.iloc[present]
        w = five_nearest(rows)
        x = x_level[present] + rng.normal(size=len(present))
        noise = spread_of_noise[present] * rng.normal(size=len(present))
        y = spread(w, rho, level[present] + 3 * year + x + theta * (w @ x) + noise)
        years.append(rows.assign(x=x, y=y, unit=present, year=2000 + year)[~gone[present]])
    return pd.concat(years, ignore_index=True)


def conley_sum(gdf, psi, cutoff, kernel):
    """The literal double sum, with haversine distances."""
    (lon, lat), total = np.radians(gdf.get_coordinates().to_numpy()).T, 0
    for part in np.array_split(np.arange(len(gdf)), max(1, len(gdf) ** 2 // 2_000_000)):
        across = np.cos(lat[part, None]) * np.cos(lat) * np.sin((lon[part, None] - lon) / 2) ** 2
        metres = (
            2
            * 6_371_007.2
            * np.arcsin(np.sqrt(np.minimum(np.sin((lat[part, None] - lat) / 2) ** 2 + across, 1)))
        )
        total += (
            psi[part].T
            @ (np.maximum(1 - metres / cutoff, 0) if kernel == "bartlett" else metres <= cutoff)
            @ psi
        )
    return total

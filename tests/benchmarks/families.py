"""Binary and count responses: coverage, speed beside statsmodels, and Dask.

Prints the tables of docs/families.md.

    python tests/benchmarks/families.py [study] [speed] [dask]

Each part takes a few minutes on two cores.
"""

import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from reference import scenarios
from scipy import special
from threadpoolctl import threadpool_limits
from timing import command_line, interleaved, markdown, peak_bytes, seconds

import geosgpl.dask
from geosgpl import _threads

METHODS = ("pairs", "blocks", "ols")
warnings.simplefilter("ignore")


def one_data_set(case, replicate):
    (gdf, options), slope, row = (
        scenarios.with_family(case, replicate),
        scenarios.FAMILY_CASES[case][2],
        {},
    )
    fits = {method: {"method": method} for method in METHODS} | {
        "GLM": {"method": "ols", "cov_type": "model"}
    }
    for name, how in fits.items():
        with _threads.single():
            found = gdf.sgpl.fit("y ~ x", **how, **options).tidy().iloc[1]
        row |= {
            name: (found.estimate - slope) ** 2,
            f"{name} covers": found.conf_low <= slope <= found.conf_high,
        }
    return row


def study(args):
    rows = []
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for case in scenarios.FAMILY_CASES:
            found = pd.DataFrame(
                pool.map(partial(one_data_set, case), range(args.datasets), chunksize=10)
            ).mean()
            covers = (f"{found[f'{name} covers']:.2%}" for name in (*METHODS, "GLM"))
            rows.append(
                [case, *covers, *(f"{found[name] / found['GLM']:.2f}" for name in METHODS[:2])]
            )
    return markdown(
        ["case", *METHODS, "classical GLM", "squared error over GLM's: pairs", "blocks"], rows
    )


def speed(args):
    rows = []
    for name, extra, rate in (("1 regressor", 0, -0.5), ("5 regressors, 3% events", 4, -3.8)):
        gdf, rng = geosgpl.simulate(10**6, lam=0, pattern="clustered"), np.random.default_rng(0)
        terms = ["x", *(f"z{j}" for j in range(extra))]
        gdf = gdf.assign(**{term: rng.normal(size=len(gdf)) for term in terms[1:]})
        latent = 0.8 * scenarios.smooth_field(gdf, 0.01, rng) + 0.6 * rng.normal(size=len(gdf))
        gdf["y"] = 1.0 * (special.ndtr(latent) < special.expit(rate + 0.4 * gdf[terms].sum(axis=1)))
        y, x = gdf["y"].to_numpy(), sm.add_constant(gdf[terms].to_numpy())
        formula, logit = "y ~ " + " + ".join(terms), sm.families.Binomial
        works = {
            method: partial(gdf.sgpl.fit, formula, method=method, family="binomial")
            for method in METHODS
        }
        works["arrays"] = lambda y=y, x=x, logit=logit: sm.GLM(y, x, logit()).fit().bse
        works["formula"] = lambda formula=formula, gdf=gdf, logit=logit: (
            smf.glm(formula, gdf, family=logit()).fit().bse
        )
        rows.append([name, *(f"{took:.2f}" for took in interleaved(works, 9).values())])
    return markdown(
        ["logit on 1,000,000 rows, seconds", *METHODS, "statsmodels GLM on arrays", "by formula"],
        rows,
    )


def on_dask(args):
    """A latent field in patches about 2 km wide, on ten degrees square, with rows in no spatial
    order.
    """
    patches, rows = np.random.default_rng(0).normal(size=(500, 500)), []
    with tempfile.TemporaryDirectory() as folder:
        for i in range(20):
            rng = np.random.default_rng([2, i])
            (lon, lat), (x, noise) = 10 * rng.random((2, 10**6)), rng.normal(size=(2, 10**6))
            latent = 0.8 * patches[(lon * 50).astype(int), (lat * 50).astype(int)] + 0.6 * noise
            y = special.ndtr(latent) < special.expit(-1 + 0.5 * x)
            pd.DataFrame({"lon": lon, "lat": lat, "x": x, "y": y}).to_parquet(
                f"{folder}/{i:02}.parquet"
            )
        for method in METHODS:
            found = []

            def fit(method=method, found=found):
                found.append(
                    dd.read_parquet(folder).sgpl.fit("y ~ x", method=method, family="binomial")
                )

            peak = peak_bytes(lambda found=found, fit=fit: found.append(seconds(fit)))
            estimates = (
                f"{value:.4f} ({error:.2g})" for value, error in zip(found[0].params, found[0].bse)
            )
            rows.append([method, f"{found[1]:.0f}", f"{peak / 1e9:.1f}", *estimates])
    return markdown(
        ["logit on 20,000,000 rows", "seconds", "peak GB", "intercept (-1)", "slope (0.5)"], rows
    )


if __name__ == "__main__":
    command_line(__doc__, {"study": study, "speed": speed, "dask": on_dask})

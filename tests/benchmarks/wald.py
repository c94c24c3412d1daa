"""How often wald_test rejects a true joint null at the 5% level.

Prints the table of docs/tables.md.

    python tests/benchmarks/wald.py study --datasets 1000

That takes about ten minutes on two cores.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from reference import scenarios
from scipy import stats
from threadpoolctl import threadpool_limits
from timing import command_line, markdown

import geosgpl
from geosgpl import _threads

FITS = {
    "pairs": {"runs": 20},
    "blocks": {"method": "blocks"},
    "ols": {"method": "ols"},
    "ml, clustered": {"method": "ml", "cov_type": "cluster"},
    "kriging": {"method": "kriging"},
}
CASES = {"lambda 0.7": None, "smooth fields, 5%": 0.05, "smooth fields, 15%": 0.15}
warnings.simplefilter("ignore")


def one_data_set(case, replicate):
    """Three regressors with no effect, each half a smooth field and half noise."""
    rng, reach = np.random.default_rng([400 + list(CASES).index(case), replicate]), CASES[case]
    gdf = geosgpl.simulate(5000, lam=0.7, seed=rng)
    if reach:
        gdf["y"] = (
            1.5 * gdf["x"]
            + scenarios.smooth_field(gdf, reach, rng)
            + 0.5 * rng.normal(size=len(gdf))
        )
    for name in "abc":
        gdf[name] = scenarios.smooth_field(gdf, reach or 0.03, rng) + rng.normal(size=len(gdf))
    with _threads.single():
        fits = {
            name: gdf.sgpl.fit("y ~ x + a + b + c", **options) for name, options in FITS.items()
        }
        classical = gdf.sgpl.fit("y ~ x + a + b + c", method="ols", cov_type="model")
    row = {name: fit.wald_test("a, b, c").pvalue for name, fit in fits.items()}
    b, cov = fits["ols"].params[2:], fits["ols"].cov_params().iloc[2:, 2:]
    row["ols, by a chi-squared"] = stats.chi2.sf(b @ np.linalg.solve(cov, b), 3)
    return row | {"classical OLS": classical.wald_test("a, b, c").pvalue}


def study(args):
    rows = []
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for case in CASES:
            found = pd.DataFrame(
                pool.map(partial(one_data_set, case), range(args.datasets), chunksize=10)
            )
            rows.append([case, *(f"{share:.1%}" for share in (found < 0.05).mean())])
    return markdown(["errors", *found], rows)


if __name__ == "__main__":
    command_line(__doc__, {"study": study})

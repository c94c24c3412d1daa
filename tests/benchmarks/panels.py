"""Panels and Conley errors: coverage, accuracy and speed.

Prints tables of docs/panels.md and standard_errors.md.

    python tests/benchmarks/panels.py [study] [gaps] [conley] [speed]

Each part takes a few minutes on two cores.
"""

import itertools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import peer
from reference import scenarios
from threadpoolctl import threadpool_limits
from timing import command_line, interleaved, markdown, peak_bytes

import geosgpl
from geosgpl import _threads
from geosgpl._space import sites

FORMULA = "y ~ x | unit + year"
FITS = {
    "pairs": {"method": "pairs"},
    "blocks": {"method": "blocks"},
    "ols": {"method": "ols"},
    "ols, Conley at 10 km": {"method": "ols", "cutoff": 10_000},
    "ml": {"method": "ml"},
    "ml, model-based errors": {"method": "ml", "cov_type": "model"},
}
warnings.simplefilter("ignore")


def one_data_set(replicate):
    gdf, rows = scenarios.panel(replicate, 1000, 6, missing=0.1, serial=0.6), []
    for name, options in FITS.items():
        with _threads.single():
            table = (
                gdf.sgpl.fit(FORMULA, time="year", **options).tidy(spatial=True).set_index("term")
            )
        slope, row = table.loc["x"], {"fit": name}
        row |= {
            "square": (slope.estimate - 1.5) ** 2,
            "covers": slope.conf_low <= 1.5 <= slope.conf_high,
        }
        if "lam" in table.index:
            row |= {
                "lam": table.estimate.lam,
                "lam covered": float(table.conf_low.lam <= 0.7 <= table.conf_high.lam),
            }
        rows.append(row)
    return rows


def study(args):
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        found = pd.DataFrame(
            row
            for rows in pool.map(one_data_set, range(args.datasets), chunksize=5)
            for row in rows
        )
    rows = [
        [name, f"{row.square**0.5:.4f}", f"{row.covers:.2%}"]
        + (["", ""] if np.isnan(row.lam) else [f"{row.lam:.4f}", f"{row['lam covered']:.2%}"])
        for name, row in found.groupby("fit", sort=False).mean().iterrows()
    ]
    return markdown(
        ["fit", "slope RMSE", "slope covered", "mean lambda (0.7)", "lambda covered"], rows
    )


def _with_gaps(share, existed, replicate):
    gdf = scenarios.unbalanced_panel(replicate, share, existed)
    with _threads.single():
        result = gdf.sgpl.fit(FORMULA, time="year", model="lag")
    rho = result.tidy(spatial=True).set_index("term").loc["rho"]
    warned = any(
        "spatial lags are incomplete" in message for message in result.to_dict()["warnings"]
    )
    return rho.estimate - 0.5, rho.conf_low <= 0.5 <= rho.conf_high, warned


def gaps(args):
    rows = []
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for existed, share in itertools.product((True, False), (0.02, 0.05, 0.1, 0.2)):
            found = pool.map(
                partial(_with_gaps, share, existed), range(args.datasets), chunksize=10
            )
            bias, covered, warned = np.mean(list(found), axis=0)
            kind = "were not observed" if existed else "did not exist"
            rows.append([kind, f"{share:.0%}", f"{bias:.3f}", f"{covered:.1%}", f"{warned:.0%}"])
    return markdown(
        ["the missing places", "rows missing", "bias of rho", "covered", "warned of the gaps"], rows
    )


def dependent(n, pattern, seed=0):
    """Regressor and error are both smooth in part, so that pairs at every distance count."""
    gdf, rng = geosgpl.simulate(n, lam=0.8, pattern=pattern, seed=seed), np.random.default_rng(seed)
    x, u = (0.3 * scenarios.smooth_field(gdf, 0.02, rng) for _ in range(2))
    return gdf.assign(x=gdf["x"] + x, y=gdf["y"] + 1.5 * x + u)


def _gap(kernel, share, pattern, seed):
    """The larger error of the two coefficients' standard errors, with groups as wide as for a
    million rows.
    """
    cutoff, gdf = 111_000 * share, dependent(20_000, pattern, seed)
    many = geosgpl.simulate(10**6, lam=0, pattern=pattern, seed=seed).get_coordinates().to_numpy().T
    width = sites.Sites.of(*many, cutoff, kernel).width_m
    with mock.patch.multiple(sites, _EXACT_PAIRS=0, _group_share=lambda *_: width / cutoff):
        result = gdf.sgpl.fit("y ~ x", method="ols", cutoff=cutoff, kernel=kernel)
    x = np.column_stack([np.ones(len(gdf)), gdf["x"]])
    exact = scenarios.conley_sum(
        gdf, x * result.resid.to_numpy()[:, None] @ np.linalg.inv(x.T @ x), cutoff, kernel
    )
    return (
        np.nan
        if result.to_dict()["conley"]["mended"]
        else np.abs(result.bse / np.sqrt(np.diag(exact)) - 1).max()
    )


def conley(args):
    shares, cases = (
        (0.01, 0.05, 0.2),
        [(pattern, seed) for pattern in ("uniform", "clustered") for seed in range(2)],
    )
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        rows = [
            [
                kernel,
                *(
                    f"{np.nanmax(list(pool.map(partial(_gap, kernel, s), *zip(*cases)))):.1%}"
                    for s in shares
                ),
            ]
            for kernel in ("bartlett", "uniform")
        ]
    return markdown(
        ["largest error, by cutoff", *(f"{share:.0%} of the width" for share in shares)], rows
    )


def large_panel(missing):
    return scenarios.panel(0, 100_000, 10, "lag", 0.8, missing=missing, pattern="clustered")


def _memory(missing):
    gdf = large_panel(missing)
    return peak_bytes(lambda: gdf.sgpl.fit(FORMULA, time="year", model="lag"))


def speed(args):
    peaks = {}
    for missing in (0.0, 0.1):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peaks[missing] = pool.apply(_memory, (missing,))
    points = {pattern: dependent(10**6, pattern) for pattern in ("uniform", "clustered")}
    works = {"libpysal KNN + GM_Error": partial(peer.gm_error, points["clustered"])}
    for missing, peak in peaks.items():
        balance = "a tenth missing" if missing else "balanced"
        name = f"lag model, {balance} (whole process {peak / 1e9:.2f} GB)"
        works[name] = partial(large_panel(missing).sgpl.fit, FORMULA, time="year", model="lag")
    for pattern, gdf in points.items():
        for share, kernel in [
            *((s, "bartlett") for s in (0.01, 0.02, 0.05, 0.1, 0.2)),
            (0.01, "uniform"),
            (0.2, "uniform"),
        ]:
            fit = partial(
                gdf.sgpl.fit, "y ~ x", method="ols", cutoff=111_000 * share, kernel=kernel
            )
            works[f"ols, Conley, {kernel}, {share:.0%} of the width, {pattern} points"] = fit
    times = interleaved(works, 3)
    rows = [
        [name, f"{took:.2f}", f"{took / times['libpysal KNN + GM_Error']:.2f}"]
        for name, took in times.items()
    ]
    return markdown(["about 1,000,000 rows", "seconds", "over the peer's"], rows)


if __name__ == "__main__":
    command_line(__doc__, {"study": study, "gaps": gaps, "conley": conley, "speed": speed})

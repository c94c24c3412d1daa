"""The Monte Carlo study of Arbia, Nardelli and Salvini (2025), under their protocol and a sound
one.

    python tests/benchmarks/study.py --out study

Finished scenarios are kept in the output folder, so an interrupted run carries on where it stopped.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import peer
import study_report
from reference import scenarios
from scipy import stats
from threadpoolctl import threadpool_limits
from timing import median_seconds, solving_seconds
from tqdm import tqdm

from geosgpl import SGPLError, SGPLWarning, _threads


def fitted(gdf, name, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SGPLWarning)
        try:
            result = gdf.sgpl.fit("y ~ x", **options)
        except SGPLError:
            return {"estimator": name, "failed": True}
    table = result.tidy(spatial=True)
    covered = (table.conf_low <= (truth := [scenarios.INTERCEPT, scenarios.SLOPE, 0.0])) & (
        table.conf_high >= truth
    )
    return {
        "estimator": name,
        "failed": False,
        "resolution": getattr(result, "resolution", None),
        "slope": table.estimate[1],
        "spatial": table.estimate[2],
        "variance": result.sigma2 if result.method == "ml" else result.marginal_var,
        "covers_intercept": covered[0],
        "covers_slope": covered[1],
        "rejects_zero": not covered[2],
        "warned": any(w.category is SGPLWarning for w in caught),
    }


def gm(gdf):
    model = peer.gm_solver(gdf, peer.sparse_knn(gdf, 4))
    slope, error = model.betas[1, 0], np.sqrt(model.vm[1, 1])
    covered = abs(slope - scenarios.SLOPE) < stats.norm.ppf(0.975) * error
    found = {
        "slope": slope,
        "spatial": model.betas[2, 0],
        "variance": model.sig2.item(),
        "covers_slope": covered,
    }
    return {"estimator": "gm", "failed": False, "slope_se": error, **found}


def one_data_set(scenario, others, replicate):
    with _threads.single():
        gdf = (
            scenarios.hard(scenario, replicate)
            if isinstance(scenario, str)
            else scenarios.paper(scenario, replicate)
        )
        rows = [fitted(gdf, "pairs")]
        if not isinstance(scenario, str):
            same = rows[0].get("resolution") == 7
            rows.append(
                rows[0] | {"estimator": "pairs7"} if same else fitted(gdf, "pairs7", resolution=7)
            )
        if replicate < others:
            rows += [fitted(gdf, method, method=method) for method in ("blocks", "kdtree")]
            if not isinstance(scenario, str):
                rows += [fitted(gdf, "ml", method="ml", k=4), gm(gdf)]
    return [row | {"replicate": replicate} for row in rows]


def many_data_sets(cases, args):
    frames = []
    pool = ProcessPoolExecutor(args.jobs, initializer=threadpool_limits, initargs=(1,))
    with pool, tqdm(total=len(cases) * args.datasets, desc="data sets", mininterval=2) as bar:
        for case in cases:
            keys = (
                {"scenario": case}
                if isinstance(case, str)
                else dict(zip(("pattern", "lam", "n"), case))
            )
            name = "".join(
                c if c.isalnum() or c in "-." else "_" for c in "_".join(map(str, keys.values()))
            )
            file = args.out / "raw" / f"{name}_{args.datasets}_{args.other_datasets}.csv"
            if file.exists():
                bar.update(args.datasets)
            else:
                rows = []
                for found in pool.map(
                    partial(one_data_set, case, args.other_datasets),
                    range(args.datasets),
                    chunksize=5,
                ):
                    rows += found
                    bar.update()
                pd.DataFrame(rows).to_csv(file, index=False)
            frames.append(pd.read_csv(file).assign(**keys))
    return pd.concat(frames)


def papers_protocol(runs):
    """One data set for each scenario.

    SG-PL's MSE is over single runs, and GM's is its one squared error.
    """
    rows = []
    for scenario in tqdm(scenarios.PAPER, desc="the paper's protocol"):
        gdf, (pattern, lam, n) = scenarios.paper(scenario, 0), scenario
        with peer.quiet():
            result = gdf.sgpl.fit("y ~ x", resolution=7, runs=runs)
            whole = median_seconds(partial(gdf.sgpl.fit, "y ~ x"), 3)
        each, rival = result.runs, gm(gdf)
        rows.append(
            {
                "pattern": pattern,
                "lam": lam,
                "n": n,
                "pairs": each.n_pairs.mean(),
                "slope": ((rival["slope"] - scenarios.SLOPE) ** 2 + rival["slope_se"] ** 2)
                / ((each.x - scenarios.SLOPE) ** 2).mean(),
                "spatial": (rival["spatial"] - lam) ** 2 / ((each.pair_corr - lam) ** 2).mean(),
                "variance": (rival["variance"] - scenarios.SIGMA2) ** 2
                / ((each.marginal_var - scenarios.SIGMA2) ** 2).mean(),
                "gm_seconds": median_seconds(partial(peer.gm_error, gdf, 4), 3),
                "solve_seconds": solving_seconds(result),
                "call_seconds": whole,
            }
        )
    return pd.DataFrame(rows)


def main(argv=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--protocol", choices=["paper", "sound", "hard", "all"], default="all")
    parser.add_argument(
        "--datasets", type=int, default=1000, help="for each scenario (sound, hard)"
    )
    parser.add_argument(
        "--other-datasets",
        type=int,
        default=400,
        help="how many of them the other estimators fit too",
    )
    parser.add_argument("--runs", type=int, default=500, help="on the one data set (paper)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--out", type=Path, default=Path("study"))
    args = parser.parse_args(argv)
    (args.out / "raw").mkdir(parents=True, exist_ok=True)
    steps = {
        "paper": lambda: study_report.paper(papers_protocol(args.runs), args.out),
        "sound": lambda: study_report.sound(many_data_sets(scenarios.PAPER, args), args.out),
        "hard": lambda: study_report.hard(many_data_sets(scenarios.HARD, args)),
    }
    for name, step in steps.items():
        if args.protocol in (name, "all"):
            text = step()
            (args.out / f"{name}.md").write_text(text)
            print(text)


if __name__ == "__main__":
    main()

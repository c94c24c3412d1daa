"""Kriging's accuracy and speed, beside dense kriging, GM_Error and GPBoost.

Prints the tables of docs/kriging.md.

    python tests/benchmarks/kriging.py [gaps] [real] [speed] [study] [--california housing.csv]

`real` and `speed` need the package gpboost. California is the housing data of Pace and Barry
(1997), as a CSV with the columns of Geron's handson-ml2. `study` takes about 40 minutes on two
cores, and the rest about 10.
"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import formulaic
import numpy as np
import pandas as pd
import peer
from reference import scenarios
from threadpoolctl import threadpool_limits
from timing import command_line, interleaved, markdown, median_seconds, peak_bytes, seconds

import geosgpl
from geosgpl import _threads

KING = (
    "np.log(price) ~ np.log(sqft_living) + np.log(sqft_lot) + grade + waterfront + view"
    " + condition + yr_built"
)
CALIFORNIA = (
    "np.log(median_house_value) ~ np.log(median_income) + housing_median_age + "
    "np.log(total_rooms / households)"
    " + np.log(population / households)"
)
warnings.simplefilter("ignore")


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def covered(truth, found):
    return np.mean((found["ci_low"].to_numpy() <= truth) & (truth <= found["ci_high"].to_numpy()))


def gaps(args):
    rows = []
    for kind in ("exponential", "matern"):
        errors, inside = [], []
        for seed in range(20):
            gdf, hidden, cov = scenarios.with_gaps(kind, seed)
            train, new, truth = gdf[~hidden], gdf[hidden], gdf["y"][hidden].to_numpy()
            best = scenarios.dense_kriging(
                train, new, cov[~hidden][:, ~hidden], cov[hidden][:, ~hidden], 1.1
            )[2]
            found = train.sgpl.fit("y ~ x", method="kriging").predict(new, interval="prediction")
            errors.append([rmse(found["fit"] - truth), rmse(best - truth)])
            inside.append(covered(truth, found))
        ours, dense = np.transpose(errors)
        ratios = rmse(ours) / rmse(dense), min(ours / dense), max(ours / dense)
        rows.append([kind, *(f"{ratio:.3f}" for ratio in ratios), f"{np.mean(inside):.1%}"])
    return markdown(
        ["field", "RMSE over dense kriging's", "best data set", "worst", "intervals cover"], rows
    )


def arrays(gdf, formula):
    y, x = formulaic.model_matrix(formula, gdf, context={"np": np})
    return (
        y.to_numpy().ravel(),
        x.to_numpy(),
        gdf.to_crs(gdf.estimate_utm_crs()).get_coordinates().to_numpy() / 1000,
    )


def gpboost_fit(y, x, km):
    import gpboost

    model = gpboost.GPModel(
        gp_coords=km, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    return model.fit(y=y, X=x)


def real(args):
    sets, rows = {"King County": (geosgpl.datasets.king_county(), KING)}, []
    if args.california:
        sets["California"] = geosgpl.read(args.california), CALIFORNIA
    for name, (gdf, formula) in sets.items():
        held, (y, x, km) = np.random.default_rng(0).random(len(gdf)) < 0.2, arrays(gdf, formula)
        theirs = gpboost_fit(y[~held], x[~held], km[~held]).predict(
            gp_coords_pred=km[held], X_pred=x[held], predict_var=True
        )
        inside = np.mean(np.abs(theirs["mu"] - y[held]) < 1.96 * np.sqrt(theirs["var"]))
        rows.append([name, "GPBoost", "", f"{rmse(theirs['mu'] - y[held]):.4f}", f"{inside:.1%}"])
        for method in ("kriging", "pairs", "blocks", "ml", "ols"):
            result = gdf[~held].sgpl.fit(formula, method=method)
            trend, found = (
                result.predict(gdf[held], spatial=s, interval="prediction") for s in (False, True)
            )
            errors = (f"{rmse(table['fit'] - y[held]):.4f}" for table in (trend, found))
            rows.append(["", method, *errors, f"{covered(y[held], found):.1%}"])
    return markdown(
        ["data", "method", "RMSE of the trend", "RMSE, spatial", "intervals cover"], rows
    )


def large(n):
    """Clustered points, with dependence between neighbours and across districts."""
    gdf = geosgpl.simulate(n, lam=0.8, pattern="clustered")
    return gdf.assign(
        y=gdf["y"] + 0.5 * scenarios.smooth_field(gdf, 0.05, np.random.default_rng(0))
    )


def _memory(n):
    gdf = large(n)
    return peak_bytes(lambda: gdf.sgpl.fit("y ~ x", method="kriging"))


def speed(args):
    rows = []
    for name, gdf, formula in (
        ("King County", geosgpl.datasets.king_county(), KING),
        ("100,000", large(10**5), "y ~ x"),
    ):
        ours = median_seconds(partial(gdf.sgpl.fit, formula, method="kriging"), 5)
        theirs = seconds(partial(gpboost_fit, *arrays(gdf, formula)))
        rows.append([name, f"{ours:.2f}", "GPBoost", f"{theirs:.1f}", f"{theirs / ours:.0f}"])
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        peak = pool.apply(_memory, (10**6,))
    gdf = large(10**6)
    works = {
        "ours": partial(gdf.sgpl.fit, "y ~ x", method="kriging"),
        "peer": partial(peer.gm_error, gdf),
    }
    ours, theirs = interleaved(works, 3).values()
    rows.append(
        [
            "1,000,000",
            f"{ours:.2f}",
            "libpysal KNN + GM_Error",
            f"{theirs:.1f}",
            f"{theirs / ours:.1f}",
        ]
    )
    result, anywhere = works["ours"](), geosgpl.simulate(10**6, lam=0, seed=1)
    among = gdf.set_geometry(gdf.translate(1e-4, 1e-4))
    times = [
        seconds(partial(result.predict, new, interval="prediction")) for new in (among, anywhere)
    ]
    return markdown(["rows", "seconds", "peer", "seconds", "times faster"], rows) + (
        f"\nThe process peaks at {peak / 1e9:.2f} GB for 1,000,000 rows. As many predictions "
        "with intervals take "
        f"{times[0]:.0f} s among the data, and {times[1]:.0f} s over the whole square.\n"
    )


def one_data_set(case, replicate):
    make = (
        scenarios.long_range
        if case in scenarios.LONG
        else scenarios.hard
        if case in scenarios.HARD
        else scenarios.paper
    )
    with _threads.single():
        gdf, row = make(case, replicate), {}
        for method in ("kriging", "blocks", "ml") if case in scenarios.LONG else ("kriging",):
            result = gdf.sgpl.fit("y ~ x", method=method)
            (lowest, highest), (low, high) = result.conf_int().to_numpy()
            row[f"{method} intercept"] = lowest <= scenarios.INTERCEPT <= highest
            row |= {
                method: result.params["x"] - scenarios.SLOPE,
                f"{method} covers": low <= scenarios.SLOPE <= high,
            }
        if case in scenarios.PAPER:
            row["gm"] = peer.gm_solver(gdf, peer.sparse_knn(gdf, 4)).betas[1, 0] - scenarios.SLOPE
    return row


def study(args):
    found = {}
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for case in [*scenarios.LONG, *scenarios.HARD, *scenarios.PAPER]:
            found[case] = table = pd.DataFrame(
                pool.map(partial(one_data_set, case), range(args.datasets), chunksize=10)
            )
            print(case, (table.astype(float) ** 2).mean().to_dict(), flush=True)
    paper = pd.DataFrame(
        {
            "lam": case[1],
            "gain": (rmse(t["gm"]) / rmse(t["kriging"])) ** 2,
            "covers": t["kriging covers"].mean(),
        }
        for case, t in found.items()
        if case in scenarios.PAPER
    )
    rows = [
        [
            name,
            f"{t.gain.mean():.3f}",
            f"{t.gain.min():.2f}",
            *(f"{t.covers.agg(f):.2%}" for f in ("mean", "min", "max")),
        ]
        for name, t in [*paper.groupby("lam"), ("all", paper)]
    ]
    harder = [
        [
            case,
            *(
                f"{rmse(t[m]):.4f}, {t[m + ' covers'].mean():.2%}" if m in t else ""
                for m in ("kriging", "blocks", "ml")
            ),
            f"{t['kriging intercept'].mean():.2%}",
        ]
        for case, t in found.items()
        if case not in scenarios.PAPER
    ]
    header = ["lambda", "efficiency", "lowest", "slope covered", "lowest", "highest"]
    return (
        markdown(header, rows)
        + "\n"
        + markdown(["case", "kriging", "blocks", "ml", "kriging's intercept"], harder)
    )


if __name__ == "__main__":
    parts = {"gaps": gaps, "real": real, "speed": speed, "study": study}
    command_line(__doc__, parts, california="the path of that CSV")

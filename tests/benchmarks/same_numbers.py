"""Check that a change to the code leaves the numbers, the messages and the times as they were.

    PYTHONPATH=OLD_CHECKOUT python tests/benchmarks/same_numbers.py record before.json
    python tests/benchmarks/same_numbers.py check before.json

The fits cover every method, model and option, through public names only. `--only TEXT` keeps the
cases whose name holds that text. Record both sides on one machine, since another BLAS rounds
differently.
"""

import argparse
import functools
import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from threadpoolctl import threadpool_limits

import geosgpl

TOLERANCE = 1e-10  # relative to the largest entry of a number's column
TERMS = "x + z + C(g)"
PANEL = "y ~ x + z | place + year"
MODELS = ["ols", "error", "lag", "slx", "durbin", "durbin_error", "sac", "auto"]


@functools.cache
def town(n=1500, lam=0.6):
    """Dependent residuals, a smooth regressor, repeated locations and missing rows."""
    gdf = geosgpl.simulate(n, lam=lam, seed=3)
    rng = np.random.default_rng(3)
    east, north = gdf.get_coordinates().to_numpy(copy=True).T
    gdf["z"] = np.sin(6 * east) + rng.normal(size=n)
    gdf["g"] = rng.choice(["a", "b", "c"], n)
    gdf["rare"] = np.where(np.arange(n) < 12, "few", gdf["g"])
    gdf["y"] += 0.3 * gdf["z"] + np.sin(7 * east) * np.cos(5 * north) / 2
    gdf["people"] = rng.integers(1, 9, n)
    gdf["shift"] = rng.normal(size=n) / 5
    gdf["event"] = gdf["y"] + rng.logistic(size=n) > 1
    gdf["count"] = rng.poisson(gdf["people"] * np.exp(gdf["y"] / 4))
    gdf["amount"] = np.exp(gdf["y"] / 3)
    gdf["district"] = (6 * east).astype(int) + 6 * (6 * north).astype(int)
    gdf.loc[rng.choice(n, 5), "x"] = np.nan
    east[-10:] = east[:10]
    north[-10:] = north[:10]
    return gdf.set_geometry(shapely.points(east + 8.5, north + 45), crs=4326)


def tiles():
    gdf = town().iloc[:400]
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.MultiPoint(list(gdf.geometry))))
    own = shapely.STRtree(cells).query(gdf.geometry, "within")[1]
    return gdf.set_geometry(shapely.clip_by_rect(cells[own], 8.4, 44.9, 9.6, 46.1), crs=4326)


def panel(missing=0.0):
    places = town().iloc[:300].dropna()
    rng = np.random.default_rng(4)
    levels = 3 * rng.normal(size=len(places))
    years = []
    for year in range(4):
        x = rng.normal(size=len(places))
        z = rng.normal(size=len(places))
        noise = rng.normal(size=len(places)) + np.sin(9 * places.geometry.x + year)
        y = levels + year + x + 0.5 * z + noise
        years.append(places.assign(x=x, z=z, y=y, year=year, place=places.index))
    gdf = pd.concat(years, ignore_index=True)
    return gdf[rng.random(len(gdf)) >= missing]


def fits():
    """Yields a maker of the data, a formula and the options."""
    plain = f"y ~ {TERMS}"
    for method in ["pairs", "blocks", "kdtree", "ml", "ols", "kriging"]:
        yield town, plain, {"method": method}
        yield town, plain, {"method": method, "cluster": "district"}
        yield town, plain, {"method": method, "cutoff": 15_000}
        yield town, "y ~ x + C(rare)", {"method": method, "cluster_resolution": 4, "seed": 5}
    for method in ["blocks", "kdtree", "ols", "kriging"]:
        yield town, plain, {"method": method, "cov_type": "model"}
    for method in ["pairs", "blocks", "ols"]:
        yield town, f"event ~ {TERMS}", {"method": method, "family": "binomial"}
        yield town, "event ~ x", {"method": method, "family": "probit"}
        yield town, "count ~ x * z", {"method": method, "family": "poisson", "exposure": "people"}
        yield town, "amount ~ x", {"method": method, "family": "gamma", "offset": "shift"}
        yield town, plain, {"method": method, "weights": "people"}
        yield panel, PANEL, {"method": method, "time": "year"}
    for model in MODELS:
        yield town, plain, {"model": model}
    for model in ["error", "lag", "durbin"]:
        yield panel, PANEL, {"model": model, "time": "year"}
        yield functools.partial(panel, 0.05), PANEL, {"model": model, "time": "year"}
    yield town, "y ~ x", {"resolution": 6, "k_ring": 0, "min_points": 3, "n_pairs": 40, "runs": 7}
    yield town, "y ~ x", {"n_pairs": None, "runs": 1}
    yield town, "y ~ x", {"method": "ols", "cutoff": 15_000, "kernel": "uniform"}
    yield town, "y ~ x", {"method": "kdtree", "radius": 2500}
    yield town, plain, {"model": "error", "weights": "people", "k": 8}
    yield town, plain, {"model": "durbin", "lagged": "x", "radius": 3500, "cov_type": "cluster"}
    yield town, plain, {"model": "sac", "logdet": "exact"}
    yield tiles, plain, {"model": "lag", "w": "queen", "logdet": "exact"}
    yield tiles, plain, {"model": "error", "w": "rook"}
    yield lambda: town().iloc[:60], "y ~ x", {"method": "kriging"}
    yield functools.partial(town, 20_000), "y ~ x + z", {"method": "kriging"}
    yield functools.partial(town, 20_000), "y ~ x + z", {"model": "lag"}
    yield functools.partial(town, 20_000, 0.95), "y ~ x + z", {"model": "error", "k": 4}


def attempt(work):
    """What `work` gives, or the words in which it is refused."""
    try:
        return work()
    except geosgpl.SGPLError as refusal:
        return str(refusal)


def of_fit(gdf, formula, options):
    result = gdf.sgpl.fit(formula, **options)
    new = gdf.iloc[:40].set_geometry(gdf.geometry.iloc[:40].translate(0.001, 0.002))
    record = result.to_dict()
    del record["versions"]
    found = {
        "record": record,
        "covariance": result.cov_params(),
        "residuals": result.resid.iloc[:40],
        "R-squared": result.rsquared,
        "summary": str(result.summary()),
        "table": str(geosgpl.table([result])),
        "Wald": result.wald_test("x = 1").pvalue,
        "margins": attempt(result.marginal_effects),
        "trend": attempt(lambda: result.predict(new, spatial=False, interval="confidence")),
        "rows": attempt(lambda: result.predict(new, spatial=False, interval="prediction")),
    }
    if result.method == "kriging" or options in ({"method": "pairs"}, {"model": "lag"}):
        found["kriged"] = result.predict(new, spatial=True, interval="prediction")
    if options == {"method": "kriging"}:
        found["variogram"] = result.variogram()
        found["surface"] = result.surface(5).drop(columns="geometry")
    if options == {"method": "pairs"}:
        found["runs"] = result.runs
        found["pairs"] = result.pairs().drop(columns="geometry")
        found["cells"] = result.cells().drop(columns="geometry")
    return found


def of_comparison(options, ml_limit):
    result = town().iloc[:500].sgpl.fit(f"y ~ {TERMS}", **options)
    comparison = result.compare(ml_limit=ml_limit)
    return {"params": comparison.params, "bse": comparison.bse, "robust": comparison.bse_robust}


def of_diagnosis(gdf, formula, **options):
    diagnosis = gdf.sgpl.diagnose(formula, **options)
    return {"tests": diagnosis.tests, "models": diagnosis.models, "text": str(diagnosis)}


def cases():
    """Yields a name and a function for each case."""
    for number, (data, formula, options) in enumerate(fits()):
        method = options.get("method", "ml" if "model" in options else "pairs")
        name = f"{number} {method}: {formula} {options}"
        yield name, functools.partial(of_fit, data(), formula, options)
    beyond_the_lu = town(40_000, 0.8)
    yield "series ml", functools.partial(of_fit, beyond_the_lu, "y ~ x + z", {"model": "sac"})
    yield "compare pairs", lambda: of_comparison({"method": "pairs"}, 0)
    yield "compare blocks", lambda: of_comparison({"method": "blocks"}, 1000)
    yield "compare ml lag", lambda: of_comparison({"model": "lag"}, 1000)
    yield "diagnose ml", lambda: of_diagnosis(town(), f"y ~ {TERMS}")
    yield "diagnose ml panel", lambda: of_diagnosis(panel(), PANEL, time="year")
    yield (
        "scan pairs",
        lambda: town().sgpl.scan("y ~ x", runs=10).drop(columns="seconds", errors="ignore"),
    )
    yield (
        "validate ols",
        lambda: town().sgpl.cross_validate("y ~ x", method="ols", block_resolution=4),
    )
    yield "validate kriging", lambda: town().sgpl.cross_validate("y ~ x", method="kriging", folds=2)


def flattened(value, path=""):
    """Yields a path, and a list of numbers or a text, for each column or entry."""
    if isinstance(value, pd.DataFrame | dict):
        for key, entry in value.items():
            yield from flattened(entry, f"{path}/{key}")
    elif isinstance(value, pd.Series) and value.dtype.kind in "fiub":
        yield path, value.astype(float).tolist()
    elif isinstance(value, pd.Series | list):
        yield from flattened(dict(enumerate(value)), path)
    elif isinstance(value, float):
        yield path, [value]
    else:
        yield path, str(value)


def run(only):
    results = {}
    for name, work in cases():
        if only not in name:
            continue
        start = time.process_time()
        values = dict(flattened(work()))
        results[name] = {"seconds": time.process_time() - start, "values": values}
    return results


def gap(before, after):
    """The largest relative difference, which is infinite for texts or shapes that differ."""
    if not (isinstance(before, list) and isinstance(after, list)):
        return 0.0 if before == after else np.inf
    before = np.array(before)
    after = np.array(after)
    finite = np.isfinite(before)
    if before.shape != after.shape:
        return np.inf
    if not np.array_equal(before[~finite], after[~finite], equal_nan=True):
        return np.inf
    difference = np.abs(before[finite] - after[finite]).max(initial=0)
    if difference == 0:
        return 0.0
    return np.nan_to_num(difference / np.abs(before[finite]).max(), nan=np.inf)


def check(before, after):
    """Print the differences, and return how many are over the tolerance."""
    gaps = []
    for name, result in after.items():
        old = before[name]["values"]
        new = result["values"]
        for path in old | new:
            gaps.append(gap(old.get(path), new.get(path)))
            if gaps[-1] > TOLERANCE:
                print(f"{name} {path}: {gaps[-1]:.2g}")
    seconds_before = sum(before[name]["seconds"] for name in after)
    seconds_after = sum(result["seconds"] for result in after.values())
    print(f"{len(after)} cases, with a largest relative difference of {max(gaps):.2g}.")
    print(f"They took {seconds_before:.1f} CPU seconds before, and {seconds_after:.1f} now.")
    return sum(size > TOLERANCE for size in gaps)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["record", "check"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", default="")
    args = parser.parse_args()
    warnings.simplefilter("ignore", geosgpl.SGPLWarning)  # each fit's record holds its warnings
    with threadpool_limits(1):
        results = run(args.only)
    if args.action == "record":
        args.file.write_text(json.dumps(results))
    elif check(json.loads(args.file.read_text()), results):
        sys.exit(1)


if __name__ == "__main__":
    main()

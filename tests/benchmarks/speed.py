"""Whole calls on small data, on other kinds, and on ten times as much.

Prints tables of docs/performance.md.

python tests/benchmarks/speed.py [small] [kinds] [scaling] [imports]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import psutil
import shapely
from timing import interleaved, markdown, median_seconds, peak_bytes, seconds, solving_seconds

import geosgpl

MILLION = 1_000_000
METHODS = ["pairs", "blocks", "kdtree", "ml", "ols"]


def call(gdf, formula="y ~ x", **options):
    return partial(gdf.sgpl.fit, formula, progress=False, **options)


def small(args):
    import peer

    king, five, many = (
        geosgpl.datasets.king_county(),
        geosgpl.simulate(5000),
        geosgpl.simulate(25_000),
    )
    batch = call(many, resolution=8)()
    assert batch.runs.n_pairs.min() == 1000
    rows = [
        [
            "ml, 5,000 points",
            median_seconds(call(five, method="ml"), 7),
            "spreg ML_Error (LU)",
            median_seconds(partial(peer.ml_error, five), 3),
        ],
        [
            "solving one run of 1,000 pairs, 25,000 points",
            solving_seconds(batch),
            "KNN + GM_Error",
            median_seconds(partial(peer.gm_error, many), 7),
        ],
    ]
    rows = [[work, f"{a:.2g}", name, f"{b:.2g}", f"{b / a:,.0f}"] for work, a, name, b in rows]
    print(markdown(["work", "seconds", "peer", "seconds", "times faster"], rows))
    formulas = [
        "price ~ sqft_living",
        "price ~ sqft_living + C(grade)",
        "price ~ sqft_living + C(zipcode)",
    ]
    rows = [
        [f"`{f}`", *(f"{median_seconds(call(king, f, method=m), 5):.2f}" for m in METHODS)]
        for f in formulas
    ]
    print(markdown(["King County, seconds", *METHODS], rows))


def kinds(args):
    plain, formula = geosgpl.simulate(MILLION, lam=0.8, pattern="clustered"), "y ~ x"
    boxes = shapely.box(*(plain.bounds + [-1e-4, -1e-4, 1e-4, 1e-4]).to_numpy().T)
    strips = pd.qcut(plain.geometry.x, 10, False)
    zipcodes = 7 * strips + plain.geometry.y.groupby(strips).transform(
        pd.qcut, 7, False
    )  # each with as many rows
    cases = {
        "clustered points": lambda: (plain, formula),
        "uniform points": lambda: (geosgpl.simulate(MILLION, lam=0.8), formula),
        "projected CRS": lambda: (plain.to_crs(32631), formula),
        "squares in degrees": lambda: (plain.set_geometry(boxes, crs=4326), formula),
        "`C(zipcode)`, 70 areas": lambda: (plain.assign(zipcode=zipcodes), "y ~ x + C(zipcode)"),
    }
    rows = []
    for name, make in cases.items():
        case = make()
        took = interleaved({method: call(*case, method=method) for method in METHODS}, 3)
        rows.append([name, *(f"{t:.2f}" for t in took.values())])
    print(markdown(["1,000,000 rows, seconds", *METHODS], rows))


def one_size(file, options):
    """In a process of its own, so that nothing freed earlier hides the fit's memory."""
    saved = np.load(file, mmap_mode="r")
    points = np.empty(n := saved.shape[1], object)
    for i in range(0, n, 50_000):
        points[i : i + 50_000] = shapely.points(saved[0, i : i + 50_000], saved[1, i : i + 50_000])
    columns = {"x": np.array(saved[2]), "y": np.array(saved[3])}
    gdf = gpd.GeoDataFrame(columns, geometry=gpd.array.GeometryArray(points, 4326), copy=False)
    del saved, columns
    call(gdf[:20_000], **options)()  # imports
    work, before, took = call(gdf, **options), psutil.Process().memory_info().rss, []
    peak = peak_bytes(lambda: took.append(seconds(work)))
    took += [seconds(work) for _ in range(0 if took[0] > 15 else 2)]
    print(json.dumps([np.median(took), peak - before, peak]))


def scaling(args):
    fits = {method: {"method": method} for method in (*METHODS, "kriging") if method != "ml"}
    fits |= {
        f"ml, {model}": {"model": model}
        for model in ("error", "lag", "durbin", "durbin_error", "slx", "sac")
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{millions}.npy" for millions in (1, 10)]
        for millions, file in zip((1, 10), files):
            gdf = geosgpl.simulate(millions * MILLION, lam=0.8, pattern="clustered")
            np.save(file, np.vstack([gdf.get_coordinates().T, gdf[["x", "y"]].T]))
            del gdf
        for name, options in fits.items():
            commands = (
                [sys.executable, __file__, "--one", json.dumps([file, options])] for file in files
            )
            (t1, m1, whole), (t2, m2, _) = (
                json.loads(subprocess.check_output(command)) for command in commands
            )
            memory = [f"{m1 / 1e6:.0f}", f"{m2 / 1e6:,.0f}", f"{m2 / m1:.1f}", f"{whole / 1e9:.2f}"]
            rows.append([name, f"{t1:.2f}", f"{t2:.1f}", f"{t2 / t1:.1f}", *memory])
            print(*rows[-1], file=sys.stderr)
    print(
        markdown(
            [
                "fit",
                "1M, s",
                "10M, s",
                "growth",
                "1M, MB",
                "10M, MB",
                "growth",
                "process at 1M, GB",
            ],
            rows,
        )
    )


def imports(args):
    def start(module):
        return partial(subprocess.run, [sys.executable, "-c", f"import {module}"], check=True)

    took = interleaved({module: start(module) for module in ("geopandas", "geosgpl")}, 21)
    extra = took["geosgpl"] / took["geopandas"] - 1
    print(
        f"import geopandas takes {took['geopandas']:.3f} s, and import geosgpl adds {extra:.0%}\n"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (small, kinds, scaling, imports)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--one", help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore", geosgpl.SGPLWarning)
    if args.one:
        one_size(*json.loads(args.one))
    for name in [] if args.one else args.parts:
        parts[name](args)
        sys.stdout.flush()

"""Whole calls beside their peers, in one run. Prints the tables of docs/performance.md.

python tests/benchmarks/speed.py [peers] [small] [shapes] [scaling] [files] [imports] [--plot FILE]
"""

import argparse
import cProfile
import json
import pstats
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import psutil
import shapely
from h3ronpy.vector import coordinates_to_cells
from timing import interleaved, markdown, median_seconds, peak_bytes, solving_seconds

import geosgpl

MILLION = 1_000_000
METHODS = ["pairs", "blocks", "kdtree", "ml", "ols"]


def call(gdf, formula="y ~ x", **options):
    return partial(gdf.sgpl.fit, formula, progress=False, **options)


def peers(args):
    import peer
    import statsmodels.formula.api as smf

    gdf = geosgpl.simulate(MILLION)
    matrix, resolution = peer.sparse_knn(gdf), call(gdf)().resolution

    def floor():
        lon, lat = shapely.get_coordinates(gdf.geometry.array).T.copy()
        coordinates_to_cells(lat, lon, resolution)

    rival, bare = "libpysal KNN + spreg GM_Error", "get_coordinates + h3ronpy on one thread"
    works = {method: call(gdf, method=method) for method in METHODS} | {
        rival: partial(peer.gm_error, gdf),
        "spreg's GM solver on a ready sparse matrix": partial(peer.gm_solver, gdf, matrix),
        "statsmodels OLS": lambda: smf.ols("y ~ x", gdf).fit().bse,
        bare: floor,
    }
    took = interleaved(works, 5)
    rows = [[name, f"{t:.2f}", f"{took[rival] / t:.1f}", f"{t / took[bare]:.2f}"] for name, t in took.items()]
    print(markdown(["1,000,000 points", "seconds", "times faster than the peer", "cost over bare indexing"], rows))

    profile = cProfile.Profile()
    with geosgpl._threads.single():
        profile.runcall(works["pairs"])
    found = pstats.Stats(profile)
    top = sorted(found.stats.items(), key=lambda item: -item[1][2])[:8]
    print(markdown(["pairs, one thread", "share"], [[k[2], f"{v[2] / found.total_tt:.0%}"] for k, v in top]))


def small(args):
    import peer

    king, five, many = geosgpl.datasets.king_county(), geosgpl.simulate(5000), geosgpl.simulate(25_000)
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
    formulas = ["price ~ sqft_living", "price ~ sqft_living + C(grade)", "price ~ sqft_living + C(zipcode)"]
    rows = [[f"`{f}`", *(f"{median_seconds(call(king, f, method=m), 5):.2f}" for m in METHODS)] for f in formulas]
    print(markdown(["King County, seconds", *METHODS], rows))


def shapes(args):
    plain, formula = geosgpl.simulate(MILLION), "y ~ x"
    boxes = shapely.box(*(plain.bounds + [-1e-5, -1e-5, 1e-5, 1e-5]).to_numpy().T)
    cases = {
        "uniform points": lambda: (plain, formula),
        "clustered points": lambda: (geosgpl.simulate(MILLION, pattern="clustered"), formula),
        "projected CRS": lambda: (plain.to_crs(32631), formula),
        "polygons": lambda: (plain.set_geometry(boxes, crs=4326), formula),
        "projected polygons": lambda: (plain.set_geometry(boxes, crs=4326).to_crs(32631), formula),
        "`C(zipcode)`, 70 areas": lambda: (
            plain.assign(zipcode=(plain.geometry.x * 10).astype(int) * 7 + (plain.geometry.y * 7).astype(int)),
            "y ~ x + C(zipcode)",
        ),
        "lambda 0.95": lambda: (geosgpl.simulate(MILLION, lam=0.95), formula),
    }
    rows = []
    for name, make in cases.items():
        case = make()
        took = interleaved({method: call(*case, method=method) for method in METHODS}, 3)
        rows.append([name, *(f"{t:.2f}" for t in took.values())])
    print(markdown(["1,000,000 rows, seconds", *METHODS], rows))


def one_size(n, method, regressors):
    """In a process of its own, so that nothing freed earlier hides the fit's memory."""
    rng = np.random.default_rng(0)
    columns = {f"x{j}": rng.normal(size=n) for j in range(regressors - 1)}
    saved = np.load(Path(tempfile.gettempdir(), f"geosgpl-benchmark-{n}.npy"), mmap_mode="r")
    columns |= {"x": np.array(saved[2]), "y": np.array(saved[3])}
    points = np.empty(n, object)
    for i in range(0, n, 50_000):
        points[i : i + 50_000] = shapely.points(saved[0, i : i + 50_000], saved[1, i : i + 50_000])
    gdf = gpd.GeoDataFrame(columns, geometry=gpd.array.GeometryArray(points, 4326), copy=False)
    del saved, columns
    formula = "y ~ " + " + ".join(c for c in gdf if c[0] == "x")
    call(gdf[:20_000], formula, method=method)()  # imports
    work, before = call(gdf, formula, method=method), psutil.Process().memory_info().rss
    peak = peak_bytes(work)
    print(json.dumps([median_seconds(work, 5 if n == MILLION else 3), peak - before, peak]))


def scaling(args):
    def measure(*case):
        return json.loads(subprocess.check_output([sys.executable, __file__, "--one", json.dumps(case)]))

    sizes, found = [MILLION, 10 * MILLION], {}
    for n in sizes:
        gdf, file = geosgpl.simulate(n), Path(tempfile.gettempdir(), f"geosgpl-benchmark-{n}.npy")
        np.save(file, np.vstack([gdf.get_coordinates().T, gdf[["x", "y"]].T]))
        del gdf
        found |= {(method, n): measure(n, method, 1) for method in METHODS}
        wide = measure(n, "pairs", 10) if n == sizes[-1] else None
        file.unlink()
    rows = []
    for method in METHODS:
        (t1, m1, whole), (t2, m2, _) = found[method, sizes[0]], found[method, sizes[-1]]
        rows.append(
            [
                method,
                f"{t1:.2f}",
                f"{t2:.1f}",
                f"{t2 / t1:.1f}",
                f"{m1 / 1e6:.0f}",
                f"{m2 / 1e6:,.0f}",
                f"{m2 / m1:.1f}",
                f"{whole / 1e9:.2f}",
            ]
        )
    print(
        markdown(
            ["method", "1M, s", "10M, s", "growth", "1M, MB", "10M, MB", "growth", "whole process at 1M, GB"], rows
        )
    )
    print(f"pairs, 10,000,000 points, 10 regressors: {wide[1] / sizes[-1]:.0f} bytes a row above the frame\n")
    if args.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 3.4), layout="constrained")
        for ax, (at, unit, label) in zip(figure.subplots(1, 2), ((0, 1, "seconds"), (1, 1e6, "MB above the frame"))):
            for method, colour, marker in zip(
                METHODS, ["#0072B2", "#E69F00", "#009E73", "#D55E00", "#777777"], "os^Dv"
            ):
                ax.loglog(
                    [1, 10], [found[method, n][at] / unit for n in sizes], marker=marker, color=colour, label=method
                )
            ax.set(xlabel="millions of points", ylabel=label)
            ax.set_xticks([1, 2, 5, 10], [1, 2, 5, 10])
            ax.set_xticks([], minor=True)
        ax.legend()
        figure.savefig(args.plot, dpi=100)


def files(args):
    gdf = geosgpl.simulate(MILLION)
    table = pd.DataFrame(gdf[["x", "y"]]).assign(lon=gdf.geometry.x, lat=gdf.geometry.y)
    table["kind"] = np.where(table.index % 3, "house", "flat, top floor")
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "a.csv"), index=False)
        commands = {
            "`geosgpl fit` on a CSV": ["-m", "geosgpl", "fit", "a.csv", "y ~ x + kind"],
            "starting Python with geopandas, and `pandas.read_csv`": [
                "-c",
                "import geopandas, pandas; pandas.read_csv('a.csv')",
            ],
        }
        run = partial(subprocess.run, check=True, cwd=folder, capture_output=True)
        took = interleaved({name: partial(run, [sys.executable, *words]) for name, words in commands.items()}, 5)
    print(markdown(["1,000,000 rows", "seconds"], [[name, f"{t:.1f}"] for name, t in took.items()]))


def imports(args):
    def start(module):
        return partial(subprocess.run, [sys.executable, "-c", f"import {module}"], check=True)

    took = interleaved({module: start(module) for module in ("geopandas", "geosgpl")}, 21)
    extra = took["geosgpl"] / took["geopandas"] - 1
    print(f"import geopandas takes {took['geopandas']:.3f} s, and import geosgpl adds {extra:.0%}\n")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, small, shapes, scaling, files, imports)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--plot", help="save the scaling plot here")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore", geosgpl.SGPLWarning)
    if args.one:
        one_size(*json.loads(args.one))
    for name in [] if args.one else args.parts:
        parts[name](args)
        sys.stdout.flush()

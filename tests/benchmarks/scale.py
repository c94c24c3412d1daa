"""Dask on Parquet, at 10 and 100 million rows in no spatial order. Prints the table of docs/dask.md.

python tests/benchmarks/scale.py FOLDER      (about 3.3 GB of disk, and as much again for the shuffle)
"""

import argparse
import contextlib
import json
import subprocess
import sys
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client
from timing import markdown, peak_bytes, seconds

import geosgpl.dask  # noqa: F401

FILE_ROWS = 1_000_000


def write(folder, millions):
    """y = 1 + 1.5 x + u on ten degrees square, where u has a part shared within patches about 2 km wide."""
    patches = np.random.default_rng(0).normal(scale=0.25, size=(500, 500))
    folder.mkdir(parents=True, exist_ok=True)
    for i in range(millions):
        if not (file := folder / f"part{i:04}.parquet").exists():
            rng = np.random.default_rng([1, i])
            (lon, lat), x = 10 * rng.random((2, FILE_ROWS)), rng.normal(size=FILE_ROWS)
            u = patches[(lon * 50).astype(int), (lat * 50).astype(int)] + rng.normal(scale=0.25, size=FILE_ROWS)
            pd.DataFrame({"lon": lon, "lat": lat, "x": x, "y": 1 + 1.5 * x + u}).to_parquet(file)


def one(folder, millions, method, workers):
    cluster = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=workers, **cluster) if workers else contextlib.nullcontext():
        frame, found = dd.read_parquet(sorted(map(str, Path(folder).glob("*.parquet")))[:millions]), []

        def fit():
            found.append(frame.sgpl.fit("y ~ x", method=method, progress=False))

        peak = peak_bytes(lambda: found.append(seconds(fit)))
    result, took = found
    estimates = [f"{value:.4f} ({error:.2g})" for value, error in zip(result.params, result.bse)]
    print(json.dumps([f"{took:.1f}", f"{peak / 1e9:.2f}", *estimates]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--millions", type=int, default=100)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        one(args.folder, *json.loads(args.one))
        sys.exit()
    write(args.folder, args.millions)
    cases = [(m, method, 0) for method in ("pairs", "blocks") for m in (args.millions // 10, args.millions)]
    rows = []
    for case in cases + [(args.millions, "pairs", 1), (args.millions, "pairs", 2)]:
        said = subprocess.check_output([sys.executable, __file__, args.folder, "--one", json.dumps(case)])
        rows.append([case[1], case[0], f"cluster of {case[2]}" if case[2] else "threads", *json.loads(said)])
        print(*rows[-1], file=sys.stderr)
    print(markdown(["method", "million rows", "scheduler", "seconds", "peak GB", "intercept (1)", "slope (1.5)"], rows))

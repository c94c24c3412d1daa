"""Dask on Parquet, at 10 and 100 million rows in no spatial order.

Prints the table of docs/dask.md. It takes 3.3 GB of disk, and as much again for the shuffle.

    python tests/benchmarks/scale.py FOLDER
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client
from timing import markdown, peak_bytes, seconds

import geosgpl.dask  # noqa: F401

FILE_ROWS = 1_000_000
RELEASE = "04cee4d"  # 0.1.0, which takes turns with this one


def write(folder, millions):
    """y = 1 + 1.5 x + u on ten degrees square, where u has a part shared within patches about 2 km
    wide.
    """
    patches = np.random.default_rng(0).normal(scale=0.25, size=(500, 500))
    folder.mkdir(parents=True, exist_ok=True)
    for i in range(millions):
        if not (file := folder / f"part{i:04}.parquet").exists():
            rng = np.random.default_rng([1, i])
            (lon, lat), x = 10 * rng.random((2, FILE_ROWS)), rng.normal(size=FILE_ROWS)
            u = patches[(lon * 50).astype(int), (lat * 50).astype(int)] + rng.normal(
                scale=0.25, size=FILE_ROWS
            )
            pd.DataFrame({"lon": lon, "lat": lat, "x": x, "y": 1 + 1.5 * x + u}).to_parquet(file)


def one(folder, millions, method, workers):
    cluster = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=workers, **cluster) if workers else contextlib.nullcontext():
        frame, found = (
            dd.read_parquet(sorted(map(str, Path(folder).glob("*.parquet")))[:millions]),
            [],
        )

        def fit():
            found.append(frame.sgpl.fit("y ~ x", method=method, progress=False))

        peak = peak_bytes(lambda: found.append(seconds(fit)))
    result, took = found
    estimates = [f"{value:.4f} ({error:.2g})" for value, error in zip(result.params, result.bse)]
    print(json.dumps([f"{took:.1f}", f"{peak / 1e9:.2f}", *estimates]))


def in_a_process(folder, millions, method, workers, package=None):
    command = [sys.executable, __file__, folder, "--one", json.dumps([millions, method, workers])]
    said = subprocess.check_output(
        command, env=os.environ | ({"PYTHONPATH": package} if package else {})
    )
    row = [method, millions, f"cluster of {workers}" if workers else "threads", *json.loads(said)]
    print(*row, file=sys.stderr)
    return row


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
    run = partial(in_a_process, args.folder)
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "geosgpl"], cwd=Path(__file__).parents[2]
        )
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        turns = [[run(args.millions, "pairs", 0, path) for path in (None, old)] for _ in range(3)]
    rows = [sorted(found, key=lambda row: float(row[3]))[1] for found in zip(*turns)]
    rows[1][0] = "pairs in release 0.1.0"
    rows += [run(args.millions, "pairs", 2), run(args.millions // 10, "pairs", 0)]
    rows += [run(millions, "blocks", 0) for millions in (args.millions, args.millions // 10)]
    header = [
        "method",
        "million rows",
        "scheduler",
        "seconds",
        "peak GB",
        "intercept (1)",
        "slope (1.5)",
    ]
    print(markdown(header, rows))

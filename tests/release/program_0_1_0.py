"""A program written against release 0.1.0, with every public name and flag of it. Never edit it to make a test pass.

`python program_0_1_0.py FOLDER`, run with that release, wrote the files in `written_by_0_1_0`. The names for QGIS are
used in tests/in_qgis/test_released_names.py.
"""

import contextlib
import io
import json
import pickle
import runpy
import shlex
import sys
import tempfile
import warnings
from pathlib import Path
from unittest.mock import patch

import dask.dataframe as dd
import distributed
import libpysal
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import geosgpl
import geosgpl.dask

FORMULA = "y ~ center(x) + C(g, Treatment('b')) + I(z > cut)"


def town(n=900):
    gdf = geosgpl.simulate(n, lam=0.5, pattern="clustered", k=5, beta=(2.0, -1.0), sigma2=0.2, seed=3)
    return gdf.assign(g=np.resize(list("abc"), n), z=np.arange(n) % 7 / 2)


def numbers(table):
    return pd.DataFrame(table).select_dtypes(["number", "bool"]).astype(float).fillna(0).to_numpy().ravel().tolist()


def of_any_result(result, gdf, folder):
    assert isinstance(result, geosgpl.Result) and result.formula == FORMULA and result.summary().isascii()
    record, tidy = result.to_dict(), result.tidy(alpha=0.1, spatial=True)
    result.plot(kind="residuals", run=0, ax=plt.subplots()[1])
    result.explore(run=0, zoom_start=9)
    files = result.to_file(Path(folder, "fit.shp"), overwrite=True)
    return {
        "words": [result.method, *result.params.index, *tidy.term, *sorted(file.name for file in files)],
        "nobs": [result.nobs, record["nobs"], record["format_version"], record["seed"]],
        "table": numbers(tidy[["estimate", "std_error", "statistic", "conf_low", "conf_high", "mc_error"]]),
        "by term": numbers(pd.concat([result.params, result.bse, result.pvalues, result.conf_int(alpha=0.1)], axis=1)),
        "cov": numbers(pickle.loads(pickle.dumps(result)).cov_params()),
        "rows": [*result.resid[:3], *result.fittedvalues[:3], *result.predict(gdf[:3], spatial=False)],
        "spatial": [float(np.corrcoef(result.predict(gdf, spatial=True), gdf.y)[0, 1] > 0.9)],
        "moran": numbers(result.moran(k=4, w=None)[["I", "expected", "z", "p_value"]]),
    }


def library(folder):
    gdf, found = town(), {}
    w = libpysal.weights.KNN.from_dataframe(gdf, k=3, silence_warnings=True)
    w.transform = "r"
    common = {"seed": 5, "missing": "raise", "context": {"cut": 1}, "progress": lambda fraction, stage: None}
    calls = {
        "pairs": {"resolution": 7, "k_ring": 0, "min_points": 3, "n_pairs": 60, "runs": 8, "cluster_resolution": 6},
        "blocks": {"resolution": "auto", "cov_type": "cluster", "cluster_resolution": "auto"},
        "kdtree": {"radius": 2000.0, "cov_type": "model"},
        "ml": {"k": 4, "cov_type": "cluster"},
    }
    results = {name: gdf.sgpl.fit(FORMULA, method=name, **common, **options) for name, options in calls.items()}
    for name, result in results.items():
        found |= {f"{name} {key}": value for key, value in of_any_result(result, gdf, folder).items()}
    pairs, blocks, kdtree, _ = results.values()
    for result in (pairs, blocks, kdtree):
        found[f"{result.method} correlation"] = [result.pair_corr, result.pair_corr_se, result.marginal_var]
    for result in (pairs, blocks):
        cells = result.cells(run=None, candidates=True)
        found[f"{result.method} cells"] = [
            result.resolution,
            *numbers(cells[["n_points", "selected", "n_runs", "mean_resid"]][:3]),
        ]
    for result in (pairs, kdtree):
        found[f"{result.method} pairs"] = numbers(
            result.pairs(run=0)[["run", "index_a", "index_b", "resid_a", "resid_b", "distance_m"]][:3]
        )
    found["runs"] = numbers(pairs.runs[["center(x)", "pair_corr", "marginal_var", "n_pairs", "converged"]][:2])
    for kind in (None, "sample", "runs", "scan"):
        pairs.plot(kind)
    ml = gdf.sgpl.fit("y ~ x", method="ml", w=w, seed=np.random.default_rng(0))
    found["ml"] = [ml.lam, ml.lam_se, ml.sigma2, ml.llf, ml.aic, ml.lr_stat, ml.lr_pvalue]

    table = pairs.compare(k=4, w=None, ml_limit=0, progress=False)
    assert isinstance(table, geosgpl.Comparison) and table.notes and table.to_markdown() and table.to_latex()
    table.to_csv(path=Path(folder, "table.csv"))
    table.plot(terms=["center(x)"])
    found["comparison words"] = [*table.labels, *table.labels.values(), *table.to_frame().index]
    found["comparison"] = numbers(pd.concat([table.params, table.bse])[["sgpl", "ml", "ols"]])
    found["comparison stats"] = numbers(
        table.stats.loc[["pair_corr", "marginal_var", "lam", "sigma2", "nobs"], ["sgpl", "ml", "ols"]]
    )
    found["gm"] = [round(value, 2) for value in table.params["gm"]]

    scan = gdf.sgpl.scan("y ~ x", resolutions=[7, 8], runs=4, n_pairs=None, k_ring=1, min_points=2, seed=1)
    scan.plot()
    found["scan"] = numbers(
        scan[
            [
                "resolution",
                "cell_size_m",
                "candidate_cells",
                "n_pairs",
                "pair_corr",
                "x_se",
                "x_low",
                "x_high",
                "is_auto",
            ]
        ]
    )
    king = geosgpl.datasets.king_county().sgpl.fit("price ~ sqft_living")
    found["king county"] = [*king.params, *king.bse, king.pair_corr]
    plt.close("all")
    return found


def command(*words):
    with patch.object(sys, "argv", ["geosgpl", *map(str, words)]), contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            runpy.run_module("geosgpl", run_name="__main__")
        except SystemExit as stop:
            assert not stop.code, words
    return out.getvalue()


def files_and_flags(folder):
    gdf, found = town().to_crs(32631), {}
    table = pd.DataFrame(gdf[["x", "y"]]).assign(e=gdf.geometry.x, n=gdf.geometry.y, shape=gdf.geometry.to_wkt())
    text, parts = Path(folder, "a.csv"), Path(folder, "parts")
    text.write_text("Sales\n" + table.to_csv(sep=";", decimal=",", index=False), encoding="cp1252")
    gdf.to_file(Path(folder, "a.gpkg"), layer="sales")
    dialect = {"encoding": "cp1252", "sep": ";", "decimal": ",", "thousands": ".", "skiprows": 1, "crs": "EPSG:32631"}
    found["read"] = [
        *geosgpl.read(text, "y ~ x", x="e", y="n", **dialect).total_bounds,
        *geosgpl.read(path=text, formula=None, wkt="shape", **dialect).total_bounds,
        len(geosgpl.read(Path(folder, "a.gpkg"), layer="sales")),
    ]
    frame = dd.from_pandas(table, npartitions=3)
    frame.to_parquet(parts)
    lazy = frame.sgpl.fit("y ~ x", method="blocks", x="e", y="n", crs=32631)
    found["dask"] = [*lazy.params, *lazy.bse, lazy.resid.compute().iloc[0], len(lazy.cells().compute())]

    reading = [word for name, value in dialect.items() for word in (f"--{name}", value)]
    sampling = shlex.split("--resolution 7 --k-ring 0 --min-points 3 --n-pairs all --runs 4 --cluster-resolution 6")
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        calls = {
            "pairs": [
                text,
                *reading,
                "--x",
                "e",
                "--y",
                "n",
                *sampling,
                "--seed",
                2,
                "--missing",
                "drop",
                "--no-progress",
            ],
            "kdtree": [text, *reading, "--wkt", "shape", "--method", "kdtree", "--radius", 900, "--cov-type", "model"],
            "ml": [
                Path(folder, "a.gpkg"),
                "--layer",
                "sales",
                "--method",
                "ml",
                "--k",
                3,
                "--compare",
                "--ml-limit",
                0,
            ],
            "cluster": [parts, "--x", "e", "--y", "n", "--crs", "EPSG:32631", "--scheduler", cluster.scheduler_address],
        }
        for name, (file, *flags) in calls.items():
            record = json.loads(command("fit", file, "y ~ x", *flags, "--json"))
            found[f"flags {name}"] = [*record["params"].values(), *record["bse"].values()]
    output = Path(folder, "out.geojson")
    command("fit", "king_county", "price ~ bedrooms", "--runs", 2, "--seed", "none", "--progress", "-o", output)
    command("fit", Path(folder, "a.gpkg"), "y ~ x", "--output", output, "--overwrite")
    command("qgis-plugin", Path(folder, "plugin.zip"))
    assert geosgpl.__version__ in command("--version") and "--compare" in command("fit", "--help")
    return found


def errors():
    assert issubclass(geosgpl.SGPLError, ValueError) and issubclass(geosgpl.SGPLWarning, UserWarning)
    refused = []
    for options in ({"n_pair": 5}, {"method": "blocks", "runs": 100}, {"resolution": 16}):
        try:
            town(100).sgpl.fit("y ~ x", **options)
        except geosgpl.SGPLError:
            refused += options
    return {"refused": refused}


def run():
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return library(folder) | files_and_flags(folder) | errors()


def small_fit():
    return geosgpl.simulate(60, seed=1).sgpl.fit("y ~ x", runs=30, k_ring=0)


if __name__ == "__main__":
    out = Path(sys.argv[1])
    lines = [f"{json.dumps(key)}: {json.dumps(value, default=float)}" for key, value in run().items()]
    (out / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name in ("fit.gpkg", "fit.geojson"):
        small_fit().to_file(out / name)

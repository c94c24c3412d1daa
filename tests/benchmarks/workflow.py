"""The speed of ml's models, of diagnose and of contiguity, beside their peers.

Prints tables of docs/performance.md.

python tests/benchmarks/workflow.py [strong] [contiguity] [king]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from reference import scenarios
from timing import interleaved, markdown, median_seconds, peak_bytes, seconds

import geosgpl
from geosgpl._space.contiguity import contacts

FORMULA = "y ~ x + z"
R_SCRIPT = """
suppressMessages({library(spdep); library(spatialreg)})
d <- read.csv("rows.csv")
links <- read.csv("links.csv")
nb <- structure(unname(split(links$to, links$from)), class = "nb",
                region.id = as.character(seq_len(nrow(d))))
w <- nb2listw(nb, glist = unname(split(links$weight, links$from)))
for (fitter in c(errorsarlm, lagsarlm)) {
  took <- numeric(3)
  for (i in 1:3)
    took[i] <- system.time(fit <- fitter(price ~ sqft_living, d, w, method = "LU"))[["elapsed"]]
  cat(median(took), format(c(fit$lambda, fit$rho), digits = 10), "\\n")
}
"""


def call(gdf, model):
    if model == "diagnose":
        return partial(gdf.sgpl.diagnose, FORMULA, progress=False)
    return partial(gdf.sgpl.fit, FORMULA, model=model, progress=False)


def memory(file, model):
    """In a process of its own, so that the peak is that of Python, the frame and the call."""
    table = pd.read_pickle(file)
    gdf = gpd.GeoDataFrame(
        table[["x", "y", "z"]], geometry=gpd.points_from_xy(table.lon, table.lat, crs=4326)
    )
    print(peak_bytes(call(gdf, model)))


def strong():
    import peer

    rows = []
    for value in (0.8, 0.95):
        for model in ("error", "lag"):
            gdf = scenarios.autoregressive(
                model, 1_000_000, rho=value, lam=value, pattern="clustered"
            )[0]
            works = {name: call(gdf, name) for name in (model, "diagnose")}
            took = interleaved(
                works | {"peer": partial(peer.gm_error, gdf, regressors=["x", "z"])}, 3
            )
            with tempfile.TemporaryDirectory() as folder:
                file = str(Path(folder, "rows.pickle"))
                pd.DataFrame(gdf[["x", "y", "z"]]).assign(
                    lon=gdf.geometry.x, lat=gdf.geometry.y
                ).to_pickle(file)
                for name in works:
                    peak = json.loads(
                        subprocess.check_output([sys.executable, __file__, "--memory", file, name])
                    )
                    figures = (took[name], took["peer"], took["peer"] / took[name])
                    rows.append(
                        [
                            f"{model}, {value}",
                            name,
                            *(f"{f:.1f}" for f in figures),
                            f"{peak / 1e9:.2f}",
                        ]
                    )
                    print(rows[-1], file=sys.stderr)
    print(
        markdown(
            ["true model", "call", "seconds", "peer", "times faster", "whole process, GB"], rows
        )
    )
    exact_seconds = seconds(partial(works[model], logdet="exact"))
    print(f'The last fit with logdet="exact": {exact_seconds:.0f} s\n')


def contiguity():
    """Voronoi cells as they are, and with winding borders, as tracts have."""
    import libpysal

    def wound(xy):
        return xy + 2e-4 * np.sin(3000 * xy[:, ::-1])

    rng, rows = np.random.default_rng(0), []
    cells = shapely.get_parts(
        shapely.voronoi_polygons(shapely.multipoints(rng.random((100_000, 2))))
    )
    cells = shapely.clip_by_rect(cells, 0, 0, 1, 1)
    for shapes in (
        cells,
        shapely.transform(shapely.set_precision(shapely.segmentize(cells, 5e-4), 1e-8), wound),
    ):
        gdf = gpd.GeoDataFrame(
            {name: rng.normal(size=len(shapes)) for name in "xyz"}, geometry=shapes, crs=4326
        )
        works = {
            "theirs": partial(
                libpysal.weights.Queen.from_dataframe, gdf, use_index=False, silence_warnings=True
            ),
            "ours": partial(contacts, shapes, "queen"),
            "fit": partial(call(gdf, "lag"), w="queen"),
        }
        differ = ((works["theirs"]().sparse != 0) != (works["ours"]().links != 0)).nnz
        theirs, ours, fit = interleaved(works, 3).values()
        vertices = f"{shapely.get_num_coordinates(shapes).mean():.0f}"
        rows.append(
            [vertices, f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}", differ, f"{fit:.2f}"]
        )
    header = [
        "vertices each",
        "seconds",
        "libpysal",
        "times faster",
        "links that differ",
        "whole lag fit, seconds",
    ]
    print(markdown(header, rows))


def king():
    """R gets the very neighbours that geosgpl found, and is not timed for them."""
    houses, formula = geosgpl.datasets.king_county(), "price ~ sqft_living"
    weights = houses.sgpl.fit(formula, method="ml")._fit.details.weights
    found = weights.matrix.sorted_indices().tocoo()
    with tempfile.TemporaryDirectory() as folder:
        houses[["price", "sqft_living"]].iloc[weights.order].to_csv(Path(folder, "rows.csv"))
        table = pd.DataFrame({"from": found.row + 1, "to": found.col + 1, "weight": found.data})
        table.to_csv(Path(folder, "links.csv"))
        Path(folder, "run.R").write_text(R_SCRIPT)
        printed = subprocess.check_output(["Rscript", "run.R"], cwd=folder, text=True)
    rows = []
    for (model, name), line in zip((("error", "lam"), ("lag", "rho")), printed.splitlines()):
        work, (theirs, value) = (
            partial(houses.sgpl.fit, formula, model=model),
            map(float, line.split()),
        )
        ours, gap = median_seconds(work, 7), abs(getattr(work(), name) - value)
        rows.append([model, f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}", f"{gap:.0e}"])
    print(markdown(["King County", "seconds", "R", "times faster", "gap in lambda or rho"], rows))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (strong, contiguity, king)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--memory", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore", geosgpl.SGPLWarning)
    if args.memory:
        memory(*args.memory)
    for name in [] if args.memory else args.parts:
        parts[name]()
        sys.stdout.flush()

"""What an analyst waits for, each beside its peer in the same run.

Prints the first tables of docs/performance.md.

    python tests/benchmarks/waiting.py [fits] [files] [tools] [writing] [polygons]

Together they take about ten minutes on two cores.
"""

import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import peer
import shapely
from timing import clocked, command_line, markdown

import geosgpl

HEADER = ["seconds", "CPU seconds", "beside", "its seconds", "its CPU seconds"]
warnings.simplefilter("ignore")


@cache
def points():
    """A million sales in towns near Seattle, with strong dependence."""
    gdf = geosgpl.simulate(1_000_000, lam=0.8, pattern="clustered")
    return gdf.set_geometry(gdf.translate(-122.5, 47))


def table(cases, rounds, faster=False):
    """`cases` has, for each work's name, the work, its peer's name, and the peer."""
    works = {name: work for name, (work, _, _) in cases.items()} | {
        name: work for _, name, work in cases.values()
    }
    took, rows = clocked(works, rounds), []
    for name, (_, rival, _) in cases.items():
        ratio = took[rival][0] / took[name][0] if faster else took[name][0] / took[rival][0]
        rows.append(
            [
                name,
                *(f"{t:.2f}" for t in took[name]),
                rival,
                *(f"{t:.2f}" for t in took[rival]),
                f"{ratio:.1f}",
            ]
        )
    return markdown(["work", *HEADER, "times faster" if faster else "times as long"], rows)


def fits(args):
    rival = "libpysal KNN + GM_Error", partial(peer.gm_error, points())
    methods = ("pairs", "blocks", "kdtree", "ml", "ols", "kriging")
    return table(
        {name: (partial(points().sgpl.fit, "y ~ x", method=name), *rival) for name in methods},
        7,
        True,
    )


def files(args):
    gdf = points().assign(kind=np.where(points().index % 3, "house", "flat, top floor"))
    with tempfile.TemporaryDirectory() as folder:
        rows = pd.DataFrame(gdf.drop(columns="geometry")).assign(
            lon=gdf.geometry.x, lat=gdf.geometry.y
        )
        rows.to_csv(Path(folder, "a.csv"), index=False)
        gdf.to_parquet(Path(folder, "a.parquet"))
        gdf.to_file(Path(folder, "a.gpkg"), use_arrow=True)

        def python(*words):
            return partial(
                subprocess.run,
                [sys.executable, *words],
                check=True,
                cwd=folder,
                capture_output=True,
            )

        readers = {
            "CSV": "pandas.read_csv",
            "GeoParquet": "geopandas.read_parquet",
            "GeoPackage": "geopandas.read_file",
        }
        cases = {
            f"`geosgpl fit` on {name}": (
                python("-m", "geosgpl", "fit", file, "y ~ x + kind"),
                f"Python, geopandas and `{reader.split('.')[1]}`",
                python("-c", f"import geopandas, pandas; {reader}({file!r})"),
            )
            for (name, reader), file in zip(readers.items(), ("a.csv", "a.parquet", "a.gpkg"))
        }
        return table(cases, 7)


def tools(args):
    gdf = points()
    fit, solver = partial(gdf.sgpl.fit, "y ~ x"), partial(peer.gm_solver, gdf, peer.sparse_knn(gdf))
    cases = {
        "`compare()`": (fit().compare, "spreg's GM solver on a ready sparse matrix", solver),
        "`scan`": (partial(gdf.sgpl.scan, "y ~ x"), "one default fit", fit),
    }
    return table(cases, 7)


def writing(args):
    with tempfile.TemporaryDirectory() as folder:

        def anew(write, **options):
            write(file := Path(folder, "a.gpkg"), **options)
            file.unlink()

        ours, theirs = (
            partial(anew, points().sgpl.fit("y ~ x").to_file),
            partial(anew, points().to_file, use_arrow=True),
        )
        return table(
            {
                "`to_file` to GeoPackage": (
                    ours,
                    "geopandas writing the points through Arrow",
                    theirs,
                )
            },
            5,
        )


def polygons(args):
    """Parcels about 20 m wide, with 4 to 12 corners and often not convex."""
    gdf, rng, shapes = points(), np.random.default_rng(0), np.empty(len(points()), object)
    xy, corners = gdf.to_crs(32610).get_coordinates().to_numpy(), rng.integers(4, 13, len(gdf))
    for count in range(4, 13):
        rows = np.flatnonzero(corners == count)
        angles = 2 * np.pi * (np.arange(count) + rng.random((len(rows), count))) / count
        ring = np.stack([np.cos(angles), np.sin(angles)], axis=-1) * rng.uniform(
            5, 15, (len(rows), count, 1)
        )
        shapes[rows] = shapely.polygons(xy[rows, None] + ring)
    boxes = shapely.box(*(xy - 10).T, *(xy + 10).T)
    rival = "the same fit to points", partial(gdf.sgpl.fit, "y ~ x")
    frames = {"projected squares": boxes, "projected polygons of 4 to 12 corners": shapes}
    return table(
        {
            name: (partial(gdf.set_geometry(own, crs=32610).sgpl.fit, "y ~ x"), *rival)
            for name, own in frames.items()
        },
        5,
    )


if __name__ == "__main__":
    command_line(__doc__, {part.__name__: part for part in (fits, files, tools, writing, polygons)})

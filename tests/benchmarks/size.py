"""How often the 5% test of a slope rejects when x and y are unrelated, on real layouts of 25 to
3,000 places.

    python tests/benchmarks/size.py --out size.csv

Power is how often the test rejects a slope of 2.8 times the estimator's true standard deviation,
which a test that knew that standard deviation would do 80% of the time. Adding a multiple of x to y
moves the estimate by that multiple and leaves the residuals as they are, so the same fits give both
figures.
"""

import argparse
import functools
import itertools
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from reference.unrelated import CASES, LAYOUTS, data_set, fitted, places, summarised
from threadpoolctl import threadpool_limits

METHODS = ["ols", "pairs", "blocks", "kdtree", "ml", "kriging"]


def one_cell(datasets, formula, cell):
    layout, case, method = cell
    fits = pd.DataFrame(
        [fitted(data_set(layout, case, i), method, formula) for i in range(datasets)]
    )
    return {
        "layout": layout,
        "places": len(places(layout)),
        "case": case,
        "method": method,
        **summarised(fits),
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--formula", default="y ~ x", help="'y ~ x | half' absorbs an effect")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--out", type=Path)
    args = parser.parse_args()
    cells = [
        (layout, case, method)
        for method, layout, case in itertools.product(args.methods, LAYOUTS, CASES)
    ]
    with ProcessPoolExecutor(args.jobs, initializer=threadpool_limits, initargs=(1,)) as pool:
        table = pd.DataFrame(
            pool.map(functools.partial(one_cell, args.datasets, args.formula), cells)
        ).round(3)
    if args.out:
        table.to_csv(args.out, index=False)
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()

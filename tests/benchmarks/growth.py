"""How the CPU time grows on the inputs that are hardest for fixed effects and for wald_test.

    python tests/benchmarks/growth.py effects singletons wald

That takes under a minute.
"""

import time
import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits
from timing import command_line, markdown

import geosgpl

ROWS = [4000, 40_000, 400_000]
warnings.simplefilter("ignore")


def cpu_seconds(work):
    start = time.process_time()
    try:
        with threadpool_limits(1):
            work()
    except geosgpl.SGPLError:
        return f"refused after {time.process_time() - start:.2f}"
    return f"{time.process_time() - start:.2f}"


def with_columns(n, **columns):
    return geosgpl.simulate(n, lam=0, seed=0).assign(**columns)


def chain(n):
    """Each level of a shares two rows with each of two levels of b."""
    link = np.arange(n) // 2
    return with_columns(n, a=link // 2, b=(link + 1) // 2), "y ~ x | a + b"


def band(n):
    """Each level of a meets a few levels of b near its own number, like people in a valley."""
    a = np.arange(n) // 8
    b = a + np.random.default_rng(0).integers(4, size=n)
    return with_columns(n, a=a, b=b), "y ~ x | a + b"


def chain_and_years(n):
    frame, formula = chain(n)
    return frame.assign(year=np.random.default_rng(0).integers(10, size=n)), formula + " + year"


def chain_and_crowd(n):
    """Half of the rows are a chain, and the others link levels at random."""
    frame, formula = chain(n)
    crowd = np.random.default_rng(0).integers(n // 16, size=(n // 2, 2)) + n // 8
    frame.loc[n // 2 :, ["a", "b"]] = crowd
    return frame, formula


def grid(n):
    """The levels are the black and white squares of a board, and each row joins two that touch."""
    side = int(np.sqrt(n / 4)) | 1
    rng = np.random.default_rng(0)
    first = rng.integers(side * side, size=n)
    second = first + rng.choice([1, side], size=n)
    is_black = first % 2 == 0
    a = np.where(is_black, first, second)
    b = np.where(is_black, second, first)
    return with_columns(n, a=a, b=b), "y ~ x | a + b"


def singletons_in_a_chain(n):
    """Half of the rows hang in a chain from the others, and only the last is alone at first."""
    link = np.arange(n // 2)
    core = -np.random.default_rng(0).integers(10, size=(2, n // 2))
    a = np.append(core[0], (link + 1) // 2)
    b = np.append(core[1], link // 2 + 1)
    return with_columns(n, a=a, b=b), "y ~ x | a + b"


def fit_times(cases, args):
    sizes = [n for n in ROWS if n <= int(args.most or max(ROWS))]
    with_columns(200).sgpl.fit("y ~ x", method="ols")  # so that imports are not timed
    rows = []
    for case in cases:
        fits = [partial(frame.sgpl.fit, text, method="ols") for frame, text in map(case, sizes)]
        rows.append([case.__name__.replace("_", " "), *map(cpu_seconds, fits)])
    return markdown(["CPU seconds", *(f"{n:,} rows" for n in sizes)], rows)


def wald(args):
    frame = with_columns(20_000, g=np.arange(20_000) % 400)
    fit = frame.sgpl.fit("y ~ x + C(g)", method="ols", cov_type="model")
    counts = [1, 2, 10] if args.most else [1, 2, 10, 100, 1000]
    times = [cpu_seconds(partial(fit.wald_test, ["C(g)"] * count)) for count in counts]
    return markdown(["times that the term is named", *counts], [["CPU seconds", *times]])


if __name__ == "__main__":
    parts = {
        "effects": partial(fit_times, [chain, band, chain_and_years, chain_and_crowd, grid]),
        "singletons": partial(fit_times, [singletons_in_a_chain]),
        "wald": wald,
    }
    command_line(__doc__, parts, most="the most rows to try, which also shortens the wald part")

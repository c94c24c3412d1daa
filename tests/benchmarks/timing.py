"""Clocks, memory and tables for the benchmarks."""

import argparse
import gc
import os
import statistics
import threading
import time

import psutil


def seconds(work):
    gc.collect()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def median_seconds(work, repeats):
    return statistics.median(seconds(work) for _ in range(repeats))


def _cpu():
    """Of this process and the children that it has waited for."""
    return sum(os.times()[:4])


def clocked(works, rounds):
    """Median seconds and CPU seconds, taking turns so that a slow spell of the machine falls on all
    alike.
    """
    times = {name: [] for name in works}
    for _ in range(rounds):
        for name, work in works.items():
            gc.collect()
            start, used = time.perf_counter(), _cpu()
            work()
            times[name].append((time.perf_counter() - start, _cpu() - used))
    return {name: [statistics.median(one) for one in zip(*pairs)] for name, pairs in times.items()}


def interleaved(works, rounds):
    return {name: wall for name, (wall, _) in clocked(works, rounds).items()}


def solving_seconds(result):
    """The paper's measure: from pairs already drawn to one run's estimates, with all runs solved as
    a batch.
    """
    from geosgpl._models.pairwise import pair_likelihood

    design, draws = result._fit.details.data.design, result._fit.details.draws
    return median_seconds(lambda: pair_likelihood.each_run(design, draws), 9) / len(draws.sizes)


def peak_bytes(work):
    """The highest resident memory of this process and its children while `work` runs, read every 2
    ms.
    """
    me, done, peak = psutil.Process(), threading.Event(), [0]
    family = [me, *me.children(recursive=True)]

    def watch():
        while not done.wait(0.002 if len(family) == 1 else 0.05):
            peak[0] = max(peak[0], sum(process.memory_info().rss for process in family))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        done.set()
        watcher.join()
    return peak[0]


def markdown(header, rows):
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [header, *rows]]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]) + "\n"


def command_line(doc, parts, **flags):
    """Print the table of each part that is asked for, or of all.

    A part is a function of the arguments.
    """
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--datasets", type=int, default=400)
    for name, text in flags.items():
        parser.add_argument(f"--{name}", help=text)
    args = parser.parse_args()
    for name in args.parts:
        print(parts[name](args), flush=True)

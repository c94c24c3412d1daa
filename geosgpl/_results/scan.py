"""The same formula fitted at each useful resolution."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from .._errors import SGPLError, warn
from .._estimators import gram
from .._methods import pairs
from .._options import Options, whole
from .._prepare.frame import Prepared
from .._progress import stage
from .._spatial import grid
from .._spatial.resolution import automatic
from .fit import Fit


class Scan(pd.DataFrame):
    """A DataFrame with a row for each resolution. With no column named, `plot` draws the pair correlation."""

    @property
    def plot(self) -> Any:
        return _Plot(self)


class _Plot(pd.plotting.PlotAccessor):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if args or set(kwargs) - {"ax"}:
            return super().__call__(*args, **kwargs)
        from . import charts

        return charts.scan(self._parent, kwargs.get("ax"))


def _row(data: Prepared, options: Options, resolution: int) -> dict[str, Any]:
    groups = grid.group(grid.index(data.lon, data.lat, resolution))
    fit = Fit(data, pairs.from_groups(data.design, data.lon, data.lat, groups, options), options, 0.0)
    facts, table = fit.estimate.facts, fit.table()
    row = {name: facts[name] for name in ("resolution", "cell_size_m", "candidate_cells")}
    row["n_pairs"] = facts["pairs_per_run"]
    for term in [*table.itertuples()][-1:] + [*table.itertuples()][:-1]:
        values = {"": term.estimate, "_se": term.std_error, "_low": term.conf_low, "_high": term.conf_high}
        if any(term.term + suffix in row for suffix in values):
            raise SGPLError(f"The term {term.term!r} clashes with another column of the scan. Rename it.")
        row |= {term.term + suffix: value for suffix, value in values.items()}
    return row | {"warning": " ".join(fit.estimate.warnings + fit.estimate.errors.warnings)}


def scan(data: Prepared, resolutions: Iterable[int] | None, options: Options) -> Scan:
    gram.check(gram.gram(data.design), data.model.layout.names, len(data.design))
    options = replace(options, method="pairs", cluster_resolution="auto", w=None)
    middle = automatic(data.lon, data.lat)
    if resolutions is None:
        routes = [list(range(middle, -1, -1)), list(range(middle + 1, 16))]
    else:
        asked = resolutions if isinstance(resolutions, Iterable) else [resolutions]
        routes = [[r] for r in sorted({whole("Each resolution", r, 0, 15) for r in asked})]
    rows: list[dict[str, Any]] = []
    problems = []
    for route in routes:
        for resolution in route:
            try:
                with stage(len(rows) / (len(rows) + 3), (len(rows) + 1) / (len(rows) + 4), f"resolution {resolution}"):
                    row = _row(data, options, resolution)
            except SGPLError as error:
                problems.append(f"Resolution {resolution}: {error}")
                break
            # Once cells stop splitting, only repeated locations are left and finer rows say the same.
            repeats = (
                resolution > middle + 1 and row["candidate_cells"] == rows[-1]["candidate_cells"] if rows else False
            )
            if resolutions is None and resolution != middle and (row["n_pairs"] < pairs.FEW_PAIRS or repeats):
                break
            rows.append(row)
    if not rows:
        raise SGPLError(" ".join(problems[:1]) or "resolutions is empty. List some, or leave it out.")
    for message in [*data.warnings, *(problems if resolutions is not None else [])]:
        warn(message)
    table = Scan(sorted(rows, key=lambda row: row["resolution"]))
    table.insert(table.shape[1] - 1, "is_auto", table["resolution"] == middle, allow_duplicates=True)
    return table

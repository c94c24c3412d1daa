"""The same formula fitted at each useful resolution."""

from __future__ import annotations

import html
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from .._checks import whole
from .._core import fitting, registry
from .._core.rows import Rows
from .._errors import SGPLError, warn
from .._estimators import gram
from .._options import Options
from .._progress import stage
from .._spatial.sampling import FEW_PAIRS
from .._types import Axes
from .plotted import Plotted


class Scan(Plotted):
    """A row for each resolution. Its picture is of the pair correlation, and ``attrs["stopped"]`` says why it ends."""

    def _draw(self, ax: Axes | None) -> Axes:
        from .._pictures import charts

        return charts.scan(self, ax)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("stopped", [])])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + "".join(f"<p>{html.escape(why)}</p>" for why in self.attrs.get("stopped", []))


def _row(rows: Rows, options: Options) -> dict[str, Any]:
    fit = fitting.estimated(registry.lookup("pairs"), options, rows)
    facts, terms = fit.details.facts(), list(fit.table().itertuples())
    row = {name: facts[name] for name in ("resolution", "cell_size_m", "candidate_cells")}
    row["n_pairs"] = facts["pairs_per_run"]
    for term in terms[len(fit.names) :] + terms[: len(fit.names)]:
        values = {"": term.estimate, "_se": term.std_error, "_low": term.conf_low, "_high": term.conf_high}
        if any(term.term + suffix in row for suffix in values):
            raise SGPLError(f"The term {term.term!r} clashes with another column of the scan. Rename it.")
        row |= {term.term + suffix: value for suffix, value in values.items()}
    return row | {"warning": " ".join(fit.estimate.warnings + fit.estimate.errors.warnings)}


def scan(source: Rows, resolutions: Iterable[int] | None, options: Options) -> Scan:
    data = source.in_memory("A scan")
    data.require_crs("A scan")
    gram.check(gram.gram(data.design), source.layout.names, source.nobs, response=source.layout.roles.family is None)
    options, middle = replace(options, cluster_resolution="auto"), source.automatic_resolution()
    if resolutions is None:
        routes = [list(range(middle, -1, -1)), list(range(middle + 1, 16))]
    else:
        asked = resolutions if isinstance(resolutions, Iterable) else [resolutions]
        routes = [[r] for r in sorted({whole("Each resolution", r, 0, 15) for r in asked})]
    rows: list[dict[str, Any]] = []
    problems, stopped = [], []
    for route in routes:
        for resolution in route:
            try:
                with stage(len(rows) / (len(rows) + 3), (len(rows) + 1) / (len(rows) + 4), f"resolution {resolution}"):
                    row = _row(source, replace(options, resolution=resolution))
            except SGPLError as error:
                problems.append(f"Resolution {resolution}: {error}")
                stopped.append(f"Stopped at resolution {resolution}. {str(error).split('. ')[0].rstrip('.')}.")
                break
            # Once cells stop splitting, only repeated locations are left and finer rows say the same.
            repeats = (
                resolution > middle + 1 and row["candidate_cells"] == rows[-1]["candidate_cells"] if rows else False
            )
            if resolutions is None and resolution != middle and (row["n_pairs"] < FEW_PAIRS or repeats):
                why = f"A run has {row['n_pairs']:.0f} pairs, under {FEW_PAIRS}"
                why = "Only rows at one location still share a cell" if repeats else why
                stopped.append(f"Stopped at resolution {resolution}. {why}.")
                break
            rows.append(row)
    if not rows:
        raise SGPLError(" ".join(problems[:1]) or "resolutions is empty. List some, or leave it out.")
    for message in [*data.warnings, *(problems if resolutions is not None else [])]:
        warn(message)
    table = Scan(sorted(rows, key=lambda row: row["resolution"]))
    table.insert(table.shape[1] - 1, "is_auto", table["resolution"] == middle, allow_duplicates=True)
    table.attrs["stopped"] = stopped
    return table

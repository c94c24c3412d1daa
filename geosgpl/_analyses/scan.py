"""The same formula fitted at each useful resolution."""

from __future__ import annotations

import html
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice, zip_longest
from typing import Any

from .. import _threads
from .._checks import whole
from .._core.rows import Rows
from .._errors import SGPLError, warn
from .._models import fitting, registry
from .._models.linear import gram
from .._models.pairwise.sampling import FEW_PAIRS
from .._options import Options
from .._output.pictures.plottable_table import Plotted
from .._progress import stage
from .._types import Axes

_MOST_AT_ONCE = 4  # each holds about 60 bytes a row


class Scan(Plotted):
    """A row for each resolution. Its picture is of the pair correlation, and ``attrs["stopped"]`` says why it ends."""

    def _draw(self, ax: Axes | None) -> Axes:
        from .._output.pictures import charts

        return charts.scan(self, ax)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("stopped", [])])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + "".join(
            f"<p>{html.escape(why)}</p>" for why in self.attrs.get("stopped", [])
        )


def _row(rows: Rows, options: Options) -> dict[str, Any]:
    fit = fitting.estimated(registry.lookup("pairs"), options, rows)
    facts, terms = fit.details.facts(), list(fit.table().itertuples())
    row = {name: facts[name] for name in ("resolution", "cell_size_m", "candidate_cells")}
    row["n_pairs"] = facts["pairs_per_run"]
    for term in terms[len(fit.names) :] + terms[: len(fit.names)]:
        values = {
            "": term.estimate,
            "_se": term.std_error,
            "_low": term.conf_low,
            "_high": term.conf_high,
        }
        if any(term.term + suffix in row for suffix in values):
            raise SGPLError(
                f"The term {term.term!r} clashes with another column of the scan. Rename it."
            )
        row |= {term.term + suffix: value for suffix, value in values.items()}
    return row | {"warning": " ".join(fit.estimate.warnings + fit.covariance.warnings)}


def _row_or_error(rows: Rows, options: Options) -> dict[str, Any] | SGPLError:
    try:
        return _row(rows, options)
    except SGPLError as error:
        return error


def _reason_to_stop(row: dict[str, Any], earlier: dict[int, dict[str, Any]], middle: int) -> str:
    resolution = row["resolution"]
    # Once cells stop splitting, only repeated locations are left and finer rows say the same.
    if (
        resolution > middle + 1
        and row["candidate_cells"] == earlier[resolution - 1]["candidate_cells"]
    ):
        return "Only rows at one location still share a cell"
    if resolution != middle and row["n_pairs"] < FEW_PAIRS:
        return f"A run has {row['n_pairs']:.0f} pairs, under {FEW_PAIRS}"
    return ""


def scan(source: Rows, resolutions: Iterable[int] | None, options: Options) -> Scan:
    data = source.in_memory("A scan")
    data.require_crs("A scan")
    gram.check(
        gram.gram(data.design),
        source.layout.names,
        source.nobs,
        response=source.layout.roles.family is None,
    )
    options, middle = replace(options, cluster_resolution="auto"), source.automatic_resolution()
    if resolutions is None:
        routes = [list(range(middle, -1, -1)), list(range(middle + 1, 16))]
    else:
        asked = resolutions if isinstance(resolutions, Iterable) else [resolutions]
        routes = [[r] for r in sorted({whole("Each resolution", r, 0, 15) for r in asked})]
    rows: dict[int, dict[str, Any]] = {}
    problems, stopped = {}, {}
    while routes := [route for route in routes if route]:
        # One fit cannot keep the cores busy, so the next few run side by side, though a route may end before them.
        turns = (r for step in zip_longest(*routes) for r in step if r is not None)
        wave = list(islice(turns, min(_threads.count(), _MOST_AT_ONCE)))
        with stage(
            len(rows) / (len(rows) + 3), (len(rows) + 2) / (len(rows) + 5), f"resolution {wave[0]}"
        ):
            found = _threads.each(
                lambda r: _row_or_error(source, replace(options, resolution=r)), wave
            )
        for resolution, row in zip(wave, found):
            if not (route := next((route for route in routes if resolution in route), [])):
                continue
            if isinstance(row, SGPLError):
                problems[resolution], why = (
                    f"Resolution {resolution}: {row}",
                    str(row).split(". ")[0].rstrip("."),
                )
            else:
                why = _reason_to_stop(row, rows, middle) if resolutions is None else ""
            if why:
                stopped[resolution] = f"Stopped at resolution {resolution}. {why}."
                route.clear()
            elif not isinstance(row, SGPLError):
                rows[route.pop(0)] = row
    if not rows:
        raise SGPLError(
            next(iter(problems.values()), "resolutions is empty. List some, or leave it out.")
        )
    for message in [*data.warnings, *(problems.values() if resolutions is not None else [])]:
        warn(message)
    table = Scan([rows[resolution] for resolution in sorted(rows)])
    table.insert(
        table.shape[1] - 1, "is_auto", table["resolution"] == middle, allow_duplicates=True
    )
    table.attrs["stopped"] = [stopped[resolution] for resolution in sorted(stopped)]
    return table

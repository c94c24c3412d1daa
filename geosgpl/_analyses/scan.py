"""The same formula fitted at each useful resolution."""

from __future__ import annotations

import html
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import pandas as pd

from .. import _threads
from .._checks import whole
from .._core.rows import Rows
from .._errors import SGPLError, warn
from .._messages import joined, message
from .._models import fitting, registry
from .._models.linear import gram
from .._models.pairwise.sampling import FEW_PAIRS
from .._options import Options
from .._output.pictures.plottable_table import Plotted
from .._progress import open_ended
from .._types import Axes

_MOST_AT_ONCE = 4  # fits side by side, each of which holds about 60 bytes a row
_FINEST = 15  # of H3's resolutions

Row = dict[str, Any]


class Scan(Plotted):
    """A row for each resolution.

    Its ``plot()`` draws the pair correlation, and ``attrs["stopped"]`` says why the rows end.
    """

    def _draw(self, ax: Axes | None) -> Axes:
        from .._output.pictures import charts

        return charts.scan(self, ax)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("stopped", [])])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        if not table:
            return table
        reasons = [f"<p>{html.escape(reason)}</p>" for reason in self.attrs.get("stopped", [])]
        return table + "".join(reasons)


@dataclass
class _Outcomes:
    """What has happened at each resolution so far."""

    rows: dict[int, Row] = field(default_factory=dict)
    refusals: dict[int, str] = field(default_factory=dict)
    stopped: dict[int, str] = field(default_factory=dict)

    def refuse(self, resolution: int, refusal: SGPLError) -> None:
        self.refusals[resolution] = message(
            "Resolution {resolution}: {refusal}", resolution=resolution, refusal=refusal
        )
        first_sentence = str(refusal).split(". ")[0].rstrip(".")
        self.stop(resolution, first_sentence)

    def stop(self, resolution: int, reason: str) -> None:
        self.stopped[resolution] = f"Stopped at resolution {resolution}. {reason}."


def scan(rows: Rows, resolutions: Iterable[int] | None, options: Options) -> Scan:
    data = rows.in_memory("A scan")
    data.require_crs("A scan")
    gaussian = rows.layout.roles.family is None
    gram.check(gram.gram(data.design), rows.layout.names, rows.nobs, response=gaussian)
    options = replace(options, cluster_resolution="auto")
    automatic = rows.automatic_resolution()

    outcomes = _fit_in_turn(rows, options, resolutions, automatic)
    refusals = list(outcomes.refusals.values())
    if not outcomes.rows and refusals:
        raise SGPLError(refusals[0])
    if not outcomes.rows:
        raise SGPLError("resolutions is empty. List some, or leave it out.")
    for warning in data.warnings:
        warn(warning)
    if resolutions is not None:  # the user asked for these, and would miss them
        for refusal in refusals:
            warn(refusal)

    fitted = sorted(outcomes.rows)
    table = Scan([outcomes.rows[resolution] for resolution in fitted])
    # A column of strings would lose the parts that the command line rewords.
    warnings = [outcomes.rows[resolution]["warning"] for resolution in fitted]
    table["warning"] = pd.Series(warnings, dtype=object)
    is_auto = table["resolution"] == automatic
    table.insert(table.shape[1] - 1, "is_auto", is_auto, allow_duplicates=True)
    table.attrs["stopped"] = [reason for _, reason in sorted(outcomes.stopped.items())]
    return table


def _queues(resolutions: Iterable[int] | None, automatic: int) -> list[list[int]]:
    """Lists of resolutions, each of which is followed until there is a reason to stop.

    By default one runs from the automatic resolution to coarser ones, and another to finer ones.
    """
    if resolutions is None:
        coarser = list(range(automatic, -1, -1))
        finer = list(range(automatic + 1, _FINEST + 1))
        return [coarser, finer]
    asked = resolutions if isinstance(resolutions, Iterable) else [resolutions]
    checked = {whole("Each resolution", resolution, 0, _FINEST) for resolution in asked}
    return [[resolution] for resolution in sorted(checked)]


def _fit_in_turn(
    rows: Rows, options: Options, resolutions: Iterable[int] | None, automatic: int
) -> _Outcomes:
    outcomes = _Outcomes()
    queues = _queues(resolutions, automatic)
    queue_of = {resolution: queue for queue in queues for resolution in queue}
    while any(queues):
        # One fit cannot keep the cores busy, so the next few run side by side, although a queue may
        # stop before it reaches them.
        batch = _next_resolutions(queues, min(_threads.count(), _MOST_AT_ONCE))
        with open_ended(len(outcomes.rows), len(batch), f"resolution {batch[0]}"):
            results = _threads.each(partial(_row_or_refusal, rows, options), batch)

        for resolution, result in zip(batch, results):
            queue = queue_of[resolution]
            if not queue:
                continue
            if isinstance(result, SGPLError):
                outcomes.refuse(resolution, result)
                queue.clear()
                continue
            reason = (
                _reason_to_stop(result, outcomes.rows, automatic) if resolutions is None else ""
            )
            if reason:
                outcomes.stop(resolution, reason)
                queue.clear()
            else:
                outcomes.rows[resolution] = result
                queue.remove(resolution)
    return outcomes


def _next_resolutions(queues: list[list[int]], count: int) -> list[int]:
    """The first of each queue, then the second of each, and so on."""
    in_turn = []
    for turn in zip_longest(*queues):
        in_turn += [resolution for resolution in turn if resolution is not None]
    return in_turn[:count]


def _reason_to_stop(row: Row, earlier: dict[int, Row], automatic: int) -> str:
    resolution = row["resolution"]
    if resolution > automatic + 1:
        # Once cells stop splitting, only repeated locations are left, and finer rows say the same.
        coarser = earlier[resolution - 1]
        if row["candidate_cells"] == coarser["candidate_cells"]:
            return "Only rows at one location still share a cell"
    if resolution != automatic and row["n_pairs"] < FEW_PAIRS:
        return f"A run has {row['n_pairs']:.0f} pairs, under {FEW_PAIRS}"
    return ""


def _row_or_refusal(rows: Rows, options: Options, resolution: int) -> Row | SGPLError:
    try:
        return _row(rows, replace(options, resolution=resolution))
    except SGPLError as refusal:
        return refusal


def _row(rows: Rows, options: Options) -> Row:
    fit = fitting.estimated(registry.lookup("pairs"), options, rows)
    facts = fit.details.facts()
    row = {name: facts[name] for name in ("resolution", "cell_size_m", "candidate_cells")}
    row["n_pairs"] = facts["pairs_per_run"]

    estimates = list(fit.table().itertuples())
    coefficients = estimates[: len(fit.names)]
    spatial = estimates[len(fit.names) :]
    for estimate in spatial + coefficients:
        name = estimate.term
        columns = {
            name: estimate.estimate,
            f"{name}_se": estimate.std_error,
            f"{name}_low": estimate.conf_low,
            f"{name}_high": estimate.conf_high,
        }
        if columns.keys() & row.keys():
            raise SGPLError(
                f"The term {name!r} clashes with another column of the scan. Rename it."
            )
        row |= columns
    row["warning"] = joined(" ", fit.estimate.warnings + fit.covariance.warnings)
    return row

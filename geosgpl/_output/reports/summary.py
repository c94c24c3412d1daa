"""The summary of a fit, worded for a reader who has not seen the paper.

Each method adds its own lines, tables and notes through its `Description`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import _advice
from ..._core.description import Line
from ..._core.fit import Fit
from ..._data.frame import causes
from ..._data.locations import Plane
from ..._errors import LONG_M
from ..._formatting import number, p_value
from ..._messages import Code, code_of, message
from ..._models.autoregressive.details import WithNeighbours
from ..._models.autoregressive.residual_moran import neighbours_of, residual_moran
from . import families
from .tables import Report, Table

# The degrees of freedom are shown if any is below this, where an interval is wider than the
# normal's by about a twentieth.
_FEW_DF = 30

# Degrees of freedom have one decimal, unless they would round to 10.0 or more.
_ROUNDS_TO_TEN = 9.95

# Moran's I is left out below the first number of rows. Above the second it is left out unless the
# fit has neighbours, since finding them would cost more than the fit.
_MIN_MORAN_ROWS = 10
_MAX_MORAN_ROWS = 100_000

_MORAN_LABEL = "Residual Moran's I"


def report(fit: Fit[Any]) -> Report:
    description = fit.description
    tables = [_estimates(fit), *families.tables(fit)]
    for table in description.tables():
        tables.append(Table(table.header, [table.rows]))
    tables.append(_facts(fit))

    notes: list[str] = []
    for warning in fit.warnings:
        if code_of(warning) is not Code.DROPPED_ROWS:  # the facts have a line on those rows
            notes.append(message("Warning: {warning}", warning=warning))
    notes += [*fit.notes, *families.notes(fit), *description.notes()]
    return Report(f"{description.heading()}: {fit.formula}", tables, notes)


def _estimates(fit: Fit[Any]) -> Table:
    """The coefficients, and under them the spatial parameters and the variance."""
    table = fit.table()
    labels = list(fit.names)
    for row, parameter in enumerate(fit.estimate.spatial, start=len(fit.names)):
        label = parameter.label
        if label.endswith("(m)") and parameter.value >= LONG_M:
            table.loc[row, ["estimate", "std_error", "conf_low", "conf_high"]] /= 1000
            label = label.replace("(m)", "(km)")
        labels.append(label)

    columns = {
        "estimate": [number(value) for value in table.estimate],
        "std err": [number(value, 4) for value in table.std_error],
        "MC err": [number(value, 2) for value in table.mc_error],
        "df": [_df_text(value) for value in table.df],
        "p": [p_value(value) for value in table.p_value],
        "95% low": [number(value, 4) for value in table.conf_low],
        "95% high": [number(value, 4) for value in table.conf_high],
    }
    if table.df.min() >= _FEW_DF:
        del columns["df"]
    # If space is short, the Monte Carlo errors go, as the line on the runs has the gist of them.
    if fit.estimate.mc_error is None or not _laid_out(fit, labels, columns).lines_up:
        del columns["MC err"]
    return _laid_out(fit, labels, columns)


def _df_text(df: float) -> str:
    if not df < np.inf:
        return ""
    return f"{df:.1f}" if df < _ROUNDS_TO_TEN else f"{df:.0f}"


def _laid_out(fit: Fit[Any], labels: list[str], columns: dict[str, list[str]]) -> Table:
    rows = [list(row) for row in zip(labels, *columns.values())]
    variance = fit.estimate.variance
    blanks = [""] * (len(columns) - 1)
    rows.append([variance.label, number(variance.value, 4), *blanks])
    n_coefficients = len(fit.names)
    return Table(["", *columns], [rows[:n_coefficients], rows[n_coefficients:]])


def _facts(fit: Fit[Any]) -> Table:
    about = fit.rows.about
    lines = [
        ("Rows used", f"{fit.rows.nobs:,}"),
        ("Rows dropped", causes(about.dropped, about.blamed) or "0"),
    ]
    if fit.rows.local is not None:  # on Dask it would take a pass over the data
        lines.append(("R-squared", f"{fit.rsquared:.4f}"))
    lines += families.lines(fit)
    lines += _panel_lines(fit)
    lines += fit.description.lines()
    sandwich = fit.covariance.sandwich
    lines.append(("Standard errors", sandwich.described() if sandwich else "model-based"))
    lines += _moran_lines(fit)
    return Table([], [lines])


def _panel_lines(fit: Fit[Any]) -> list[Line]:
    lines = []
    effects = fit.rows.about.model.effects
    if effects is not None:
        absorbed = [f"{effect.name} ({len(effect.levels):,} levels)" for effect in effects.each]
        lines.append(("Absorbed", ", ".join(absorbed)))

    data = fit.rows.local
    if data is not None and data.periods is not None:
        _, counts = np.unique(data.design.periods, return_counts=True)
        sizes = f"{counts.min():,}"
        if counts.max() > counts.min():
            sizes += f" to {counts.max():,}"
        lines.append(("Periods", f"{len(counts):,} of {data.periods.name}, with {sizes} rows each"))
    return lines


def _moran_lines(fit: Fit[Any]) -> list[Line]:
    """Moran's I of the residuals, and of the filtered residuals if the model has neighbours."""
    if fit.rows.local is None or fit.rows.nobs < _MIN_MORAN_ROWS:
        return []
    has_neighbours = isinstance(fit.details, WithNeighbours)
    if not has_neighbours and isinstance(fit.rows.about.crs, Plane):
        return []
    if not has_neighbours and fit.rows.nobs > _MAX_MORAN_ROWS:
        return [(_MORAN_LABEL, _advice.CALL_MORAN)]

    neighbours = neighbours_of(fit)
    codes = {code_of(warning) for warning in neighbours.warnings}
    if not has_neighbours and Code.LOOKS_LIKE_A_PANEL in codes:
        reason = message("not computed: the places repeat, so name the periods with {option:time=}")
        return [(_MORAN_LABEL, reason)]

    lines = []
    tests = residual_moran(fit, neighbours)
    for label, test in zip((_MORAN_LABEL, "  after filtering"), tests.itertuples()):
        significance = f"z {test.z:.1f}, p {p_value(test.p_value)}"
        lines.append((label, f"{test.I:.3f} ({significance}; {neighbours.label})"))
    return lines

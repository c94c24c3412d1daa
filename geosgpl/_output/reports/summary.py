"""The summary of a fit, worded for a reader who has not seen the paper. Each method adds its own lines."""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import _advice
from ..._core.description import Line
from ..._core.fit import Fit
from ..._data.frame import DROPPED, causes
from ..._data.locations import Plane
from ..._errors import LONG_M
from ..._formatting import number, p_value
from ..._models.autoregressive.details import WithNeighbours
from ..._models.autoregressive.residual_moran import neighbours_of, residual_moran
from ..._space.weights import PANEL
from . import families
from .tables import Report, Table

FEW_DF = 30  # below this, intervals are wider than the normal's by a twentieth or more
_MORAN_ROWS = 100_000  # above this, finding neighbours would cost more than the fit


def _coefficients(fit: Fit[Any]) -> Table:
    found, table = fit.estimate, fit.table()
    labels = [*fit.names, *(p.label for p in found.spatial)]
    for row, parameter in enumerate(found.spatial, len(fit.names)):
        if parameter.label.endswith("(m)") and parameter.value >= LONG_M:
            table.loc[row, ["estimate", "std_error", "conf_low", "conf_high"]] /= 1000
            labels[row] = parameter.label.replace("(m)", "(km)")
    columns = {
        "estimate": [number(value) for value in table.estimate],
        "std err": [number(value, 4) for value in table.std_error],
        "MC err": [number(value, 2) for value in table.mc_error],
        "df": [f"{value:.{int(value < 9.95)}f}" if value < np.inf else "" for value in table.df],
        "p": [p_value(value) for value in table.p_value],
        "95% low": [number(value, 4) for value in table.conf_low],
        "95% high": [number(value, 4) for value in table.conf_high],
    }
    if table.df.min() >= FEW_DF:
        del columns["df"]

    def laid_out() -> Table:
        rows = [list(row) for row in zip(labels, *columns.values())]
        rows.append(
            [found.variance.label, number(found.variance.value, 4), *[""] * (len(columns) - 1)]
        )
        return Table(["", *columns], [rows[: len(fit.names)], rows[len(fit.names) :]])

    if found.mc_error is None or not laid_out().lines_up:  # the line on the runs has the gist of it
        del columns["MC err"]
    return laid_out()


def _moran(fit: Fit[Any]) -> list[Line]:
    if fit.rows.local is None or fit.rows.nobs < 10:
        return []
    if not isinstance(fit.details, WithNeighbours):
        if isinstance(fit.rows.about.crs, Plane):
            return []
        if fit.rows.nobs > _MORAN_ROWS:
            return [("Residual Moran's I", _advice.CALL_MORAN)]
    neighbours = neighbours_of(fit)
    if not isinstance(fit.details, WithNeighbours) and any(
        PANEL in message for message in neighbours.warnings
    ):
        return [
            (
                "Residual Moran's I",
                "not computed: the places repeat, so name the periods with time=",
            )
        ]
    labels = ("Residual Moran's I", "  after filtering")
    return [
        (label, f"{row.I:.3f} (z {row.z:.1f}, p {p_value(row.p_value)}; {neighbours.label})")
        for label, row in zip(labels, residual_moran(fit, neighbours).itertuples())
    ]


def _panel(fit: Fit[Any]) -> list[Line]:
    data, effects, lines = fit.rows.local, fit.rows.about.model.effects, []
    if effects is not None:
        lines.append(
            ("Absorbed", ", ".join(f"{e.name} ({len(e.levels):,} levels)" for e in effects.each))
        )
    if data is not None and data.periods is not None:
        counts = np.unique(data.design.periods, return_counts=True)[1]
        sizes = f"{counts[0]:,}" if np.ptp(counts) == 0 else f"{counts.min():,} to {counts.max():,}"
        lines.append(("Periods", f"{len(counts):,} of {data.periods.name}, with {sizes} rows each"))
    return lines


def _facts(fit: Fit[Any]) -> Table:
    about = fit.rows.about
    rows = [
        ("Rows used", f"{fit.rows.nobs:,}"),
        ("Rows dropped", causes(about.dropped, about.blamed) or "0"),
    ]
    if fit.rows.local is not None:  # on Dask it would take a pass over the data
        rows.append(("R-squared", f"{fit.rsquared:.4f}"))
    errors = sandwich.described() if (sandwich := fit.covariance.sandwich) else "model-based"
    return Table(
        [],
        [
            [
                *rows,
                *families.lines(fit),
                *_panel(fit),
                *fit.description.lines(),
                ("Standard errors", errors),
                *_moran(fit),
            ]
        ],
    )


def report(fit: Fit[Any]) -> Report:
    notes = [
        *(f"Warning: {warning}" for warning in fit.warnings if not warning.startswith(DROPPED)),
        *fit.notes,
        *families.advice(fit),
        *fit.description.notes(),
    ]
    return Report(
        f"{fit.description.heading()}: {fit.formula}",
        [
            _coefficients(fit),
            *families.tables(fit),
            *(Table(own.header, [own.rows]) for own in fit.description.tables()),
            _facts(fit),
        ],
        notes,
    )

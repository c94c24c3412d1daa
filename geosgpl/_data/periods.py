"""The periods of a panel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SGPLError
from .._messages import message
from .columns import columns_of
from .effects import coded, positions_among
from .formula.factors import MISSING, RowFilter, arrange
from .locations import Locations
from .screening import label_warnings

# With fewer rows in the average period, the column is more likely to hold dates than periods.
_MIN_ROWS_PER_PERIOD = 3
# With fewer places than this for each row, the places are being followed over time.
_PANEL_PLACES_PER_ROW = 0.6


@dataclass(frozen=True, kw_only=True)
class Periods:
    """The period of every row of the frame.

    Dropped rows are included, since the user's weights may have been built from them too.
    """

    name: str
    labels: list[Any]  # in order
    codes: np.ndarray
    lon: np.ndarray
    lat: np.ndarray

    @classmethod
    def of(cls, name: str, column: pd.Series, where: Locations, rows: RowFilter) -> Periods:
        codes, values = coded(column, name)
        rows.drop(codes < 0, MISSING, name)
        n_rows = np.count_nonzero(rows.keep)
        if 0 < n_rows < _MIN_ROWS_PER_PERIOD * len(values):
            raise SGPLError(
                message(
                    "The column {name!r} has {n_periods:,} periods for {n_rows:,} rows, which "
                    "leaves few neighbours in each. For {option:time=}, use a column of years or "
                    "months.",
                    name=name,
                    n_periods=len(values),
                    n_rows=n_rows,
                )
            )
        declared = list(column.cat.categories) if column.dtype == "category" else None
        labels = arrange(values.tolist(), declared)
        all_digits = all(isinstance(label, str) and label.isdecimal() for label in labels)
        if declared is None and all_digits:
            labels.sort(key=int)
        rank = {label: i for i, label in enumerate(labels)}
        # The code -1, of a missing value, picks the -1 at the end.
        ranks = np.array([*(rank[value] for value in values.tolist()), -1], np.int32)
        return cls(name=name, labels=labels, codes=ranks[codes], lon=where.lon, lat=where.lat)

    def warnings(self, keep: np.ndarray) -> list[str]:
        warnings = label_warnings(self.name, pd.Index(self.labels))
        place, places = pd.factorize(self.lon[keep] + 1j * self.lat[keep])
        place_and_period = place.astype(np.int64) * len(self.labels) + self.codes[keep]
        copies = int(pd.Index(place_and_period).duplicated().sum())
        if copies and len(places) < _PANEL_PLACES_PER_ROW * (len(place) - copies):
            warnings.append(
                f"Some rows ({copies:,}) have the place and the period of another. Every row was "
                "used. If each place should come once in a period, drop the duplicates."
            )
        return warnings

    def of_new(self, frame: pd.DataFrame) -> np.ndarray:
        """The code of each new row's period, or -1."""
        codes, values = coded(columns_of(frame, [self.name])[self.name], self.name)
        return np.append(positions_among(pd.Index(self.labels), values), -1)[codes]

    def named(self, codes: np.ndarray) -> Any:
        return pd.Index(self.labels).to_flat_index().take(codes).array


def split(codes: np.ndarray) -> list[np.ndarray]:
    """The rows of each period that has any, in order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def typical(codes: np.ndarray) -> np.ndarray:
    """Whether each row is in the period of median size, where periods count by their rows."""
    counts = np.bincount(codes)
    order = np.argsort(counts, kind="stable")
    middle = np.searchsorted(np.cumsum(counts[order]), len(codes) / 2)
    return codes == order[middle]

"""The periods of a panel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SGPLError
from .columns import columns_of
from .effects import among, coded
from .formula.factors import MISSING, RowFilter, arrange
from .locations import Locations
from .screening import of_labels

_FEWEST_A_PERIOD = 3


@dataclass(frozen=True, kw_only=True)
class Periods:
    """Of every row of the frame, since weights may have been built from rows that the fit drops."""

    name: str
    labels: list[Any]  # in order
    codes: np.ndarray
    lon: np.ndarray
    lat: np.ndarray

    @classmethod
    def of(cls, name: str, column: pd.Series, where: Locations, rows: RowFilter) -> Periods:
        codes, values = coded(column, name)
        rows.drop(codes < 0, MISSING, name)
        if _FEWEST_A_PERIOD * len(values) > np.count_nonzero(rows.keep) > 0:
            raise SGPLError(
                f"The column {name!r} has {len(values):,} periods for {np.count_nonzero(rows.keep):,} rows, which "
                "leaves few neighbours in each. For time=, use a column of years or months."
            )
        labels = arrange(
            values.tolist(), list(column.cat.categories) if column.dtype == "category" else None
        )
        if column.dtype != "category" and all(
            isinstance(label, str) and label.isdecimal() for label in labels
        ):
            labels.sort(key=int)
        position = {label: i for i, label in enumerate(labels)}
        codes = np.array([*(position[value] for value in values.tolist()), -1], np.int32)[codes]
        return cls(name=name, labels=labels, codes=codes, lon=where.lon, lat=where.lat)

    def warnings(self, keep: np.ndarray) -> list[str]:
        found = of_labels(self.name, pd.Index(self.labels))
        place, places = pd.factorize(self.lon[keep] + 1j * self.lat[keep])
        copies = int(pd.Index(place * len(self.labels) + self.codes[keep]).duplicated().sum())
        if copies and len(places) < 0.6 * (
            len(place) - copies
        ):  # and so the places are followed over time
            found.append(
                f"Some rows ({copies:,}) have the place and the period of another. Every row was used. If each place "
                "should come once in a period, drop the duplicates."
            )
        return found

    def of_new(self, frame: pd.DataFrame) -> np.ndarray:
        """The code of each new row's period, or -1."""
        codes, values = coded(columns_of(frame, [self.name])[self.name], self.name)
        return np.append(among(pd.Index(self.labels), values), -1)[codes]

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
    return codes == order[np.searchsorted(np.cumsum(counts[order]), len(codes) / 2)]

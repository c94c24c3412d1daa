"""What a method says about one of its fits, in summaries, tables and the record."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic

from .estimate import D

if TYPE_CHECKING:
    from .fit import Fit

Line = tuple[str, str]  # of a summary: a label and its text

SWEPT_FIRST_NOTE = (
    "The fixed effects were swept out by least squares before the dependence was fitted. That is "
    "consistent, but is not the fit with a dummy for each."
)
_RECORDED_BY_ALL = ("cov_type", "cutoff", "kernel", "cluster_resolution", "cluster", "missing")


@dataclass(frozen=True)
class TextTable:
    """A table whose numbers are already formatted. The reports lay it out."""

    header: list[str]
    rows: list[list[str]]


class Description(ABC, Generic[D]):
    """Each part is computed only when it is asked for, since some take a pass over the data."""

    def __init__(self, fit: Fit[D]) -> None:
        self.fit = fit

    @abstractmethod
    def heading(self) -> str:
        """The title of the summary."""

    @abstractmethod
    def label(self) -> str:
        """A word or two for a column of a table."""

    def lines(self) -> list[Line]:
        """The method's own lines in the summary."""
        return []

    def tables(self) -> list[TextTable]:
        """The method's own tables in the summary, under the coefficients."""
        return []

    def notes(self) -> list[str]:
        """Notes under the summary on how to read it."""
        return []

    def statistics(self) -> dict[str, float]:
        """Any ``llf`` and ``bic`` that can be set beside those of other fits."""
        return {}

    def caveat(self) -> str | None:
        """What a table of fits must say under this fit's numbers, to follow its heading."""
        return None

    def compared_as(self) -> str:
        """The fit's column in a comparison: the first, or that of a peer which it equals."""
        return "sgpl"

    def facts(self) -> dict[str, Any]:
        """Plain values for the record's ``details``."""
        return self.fit.details.facts()

    def recorded_options(self) -> dict[str, Any]:
        """The options that shaped the estimates, as plain values."""
        names = (*self.fit.method.options, *_RECORDED_BY_ALL)
        return {name: getattr(self.fit.options, name) for name in names}

    def stored_layers(self) -> tuple[str, ...]:
        """The method's layers that fit in memory, and the rows' own shapes if they have any."""
        layers = self.fit.method.layers
        data = self.fit.rows.local
        if data is None:
            return tuple(name for name in layers if name != "observations")
        if data.has_shapes:
            return (*layers, "features")
        return layers

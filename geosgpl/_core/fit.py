"""A finished fit: the rows, the estimate, and what follows from the two."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from typing import Any, Generic

import numpy as np
import pandas as pd
from scipy import special

from .._checks import number
from .._estimators import residuals
from .._options import SPECS, Options, one_kind_of_neighbours
from .._prepare.locations import label_of
from .._spatial import neighbours
from .._spatial.weights import Weights
from .._types import UserWeights
from .._version import __version__
from .estimate import D, Estimate, WithField, WithNeighbours
from .field import Field
from .method import Method
from .rows import Rows

FORMAT_VERSION = 1
_RECORDED = ("numpy", "scipy", "pandas", "geopandas", "formulaic", "h3ronpy")


@dataclass(frozen=True, kw_only=True)
class Fit(Generic[D]):
    method: Method[D]
    options: Options
    rows: Rows
    estimate: Estimate[D]
    seconds: float = 0.0

    @property
    def details(self) -> D:
        return self.estimate.details

    @property
    def formula(self) -> str:
        return self.rows.about.model.formula.text

    @property
    def names(self) -> list[str]:
        """Of the coefficients."""
        return list(self.method.coefficients(self))

    @property
    def warnings(self) -> list[str]:
        return [*self.rows.about.warnings, *self.estimate.warnings, *self.estimate.errors.warnings]

    @cached_property
    def resid(self) -> np.ndarray:
        """On the rows used."""
        return self.method.residuals(self)

    @cached_property
    def field(self) -> Field:
        if isinstance(self.details, WithField):
            return self.details.field
        return Field.of_residuals(self.rows.in_memory("This"), self.resid, self.options.seed)

    def table(self, alpha: float = 0.05, spatial: bool = True) -> pd.DataFrame:
        """Every coefficient and then the spatial parameters. All printed and stored tables come from this one."""
        found = self.estimate
        value = np.array([*self.method.coefficients(self).values(), *(p.value for p in found.spatial)])
        error, df = np.sqrt(np.diag(found.errors.cov)), found.errors.df
        finite = np.minimum(df, 1e15)
        half = -special.stdtrit(finite, number("alpha", alpha, 0, 1) / 2) * error
        lowest, highest = np.array([(-np.inf, np.inf)] * len(self.names) + [p.bounds for p in found.spatial]).T
        positive = np.array([False] * len(self.names) + [p.positive for p in found.spatial])
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic, factor = np.where(positive, np.nan, value / error), np.exp(np.minimum(half / value, 50))
            # A variance that may be zero has no logarithm to speak of.
            logged = positive & (half < 2 * value)
            low = np.where(logged, value / factor, np.where(positive, 0 * half, np.maximum(value - half, lowest)))
            high = np.where(logged, value * factor, np.minimum(value + half, highest))
        table = pd.DataFrame(
            {
                "term": [*self.names, *(p.name for p in found.spatial)],
                "estimate": value,
                "std_error": error,
                "statistic": statistic,
                "p_value": 2 * special.stdtr(finite, -np.abs(statistic)),
                "conf_low": low,
                "conf_high": high,
                "df": df,
                "mc_error": np.nan if found.mc_error is None else found.mc_error,
            }
        )
        return table if spatial else table.iloc[: len(self.names)].copy()

    def neighbours(self, k: int | None = None, radius: float | None = None, w: UserWeights | None = None) -> Weights:
        """The neighbours asked for; by default the fit's own, or else the five nearest."""
        data, given = self.rows.in_memory("Finding neighbours"), {"k": k, "radius": radius, "w": w}
        if radius is not None:  # w beside k wins, as it did in 0.1.0
            one_kind_of_neighbours(given)
        asked = {name: SPECS[name].checked(name, value) for name, value in given.items() if value is not None}
        if not asked and isinstance(self.details, WithNeighbours):
            return self.details.weights
        return neighbours.build(data, asked.get("k", Options.k), asked.get("radius"), w)

    def moran(self, weights: Weights) -> pd.DataFrame:
        series = {"residuals": self.resid}
        if isinstance(self.details, WithNeighbours):
            series["filtered"] = self.details.filtered(self.resid)
        found = residuals.moran(weights.matrix, [values[weights.order] for values in series.values()])
        return pd.DataFrame(found, index=list(series), columns=["I", "expected", "z", "p_value"])

    def record(self) -> dict[str, Any]:
        """The fit in plain JSON values, as docs/formats.md describes."""
        found, clustered, table = self.estimate, self.estimate.errors.clustered, self.table()
        rows = table.astype(object).where(table.notna() & (table != np.inf), None).to_dict("records")
        coefficients = rows[: len(self.names)]
        spatial: dict[str, Any] = {}
        for row in rows[len(self.names) :]:
            spatial |= {row["term"]: row["estimate"], f"{row['term']}_se": row["std_error"]}
        return {
            "format_version": FORMAT_VERSION,
            "formula": self.formula,
            "method": self.method.name,
            "options": self.method.recorded(self.options),
            "seed": self.options.seed,
            "crs": (crs := label_of(self.rows.about.crs)) and crs.to_string(),
            "nobs": self.rows.nobs,
            "dropped": dict(self.rows.about.dropped),
            "params": {row["term"]: row["estimate"] for row in coefficients},
            "bse": {row["term"]: row["std_error"] for row in coefficients},
            **spatial,
            found.variance.name: found.variance.value,
            "estimates": rows,
            "clusters": clustered
            and {"resolution": clustered.resolution, "count": clustered.count, "effective": clustered.effective},
            "details": self.method.facts(self),
            "warnings": self.warnings,
            "notes": list(found.notes),
            "versions": {"geosgpl": __version__} | {name: _version(name) for name in _RECORDED},
        }


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # bundled without its metadata
        return None

"""A finished fit as the presentation modules read it: the data, the estimate, and what follows from the two."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import SGPLError
from .._estimators import residuals
from .._estimators.covariance import membership
from .._methods.estimate import Estimate
from .._options import Options, number
from .._prepare.frame import Prepared
from .._spatial import weights
from .._version import __version__

FORMAT_VERSION = 1
_RECORDED = ("numpy", "scipy", "pandas", "geopandas", "formulaic", "h3ronpy")


@dataclass(frozen=True)
class Distant:
    """Stands for rows that stayed on a cluster. `Fit.data` then holds only those that were gathered."""

    nobs: int
    resid: Any
    fitted: Any
    predict: Any
    cells: Any = None  # for blocks, a lazy table of cells
    cell_counts: np.ndarray | None = None  # for pairs, the true sizes of the gathered cells
    cell_share: float = 1.0  # the share of all cells that was gathered


@dataclass(frozen=True)
class Fit:
    data: Prepared
    estimate: Estimate
    options: Options
    seconds: float
    distant: Distant | None = None

    def __post_init__(self) -> None:
        # Callbacks and the user's own objects would tie the result to things that can change.
        own = self.estimate.weights if self.options.w is not None else None
        object.__setattr__(self, "options", replace(self.options, progress=None, context=None, w=own))

    def need_all_rows(self, what: str) -> None:
        if self.distant is not None:
            raise SGPLError(
                f"{what} needs all the rows in memory, and this fit ran on Dask. Bring a region into memory, "
                "for example ddf[ddf.county == 33].compute(), and fit that."
            )

    @property
    def names(self) -> list[str]:
        return self.data.model.layout.names

    @property
    def nobs(self) -> int:
        return self.distant.nobs if self.distant else len(self.data.lon)

    @property
    def spatial_names(self) -> tuple[str, str]:
        return ("lam", "sigma2") if self.options.method == "ml" else ("pair_corr", "marginal_var")

    @property
    def warnings(self) -> list[str]:
        return [*self.data.warnings, *self.estimate.warnings, *self.estimate.errors.warnings]

    @cached_property
    def resid(self) -> np.ndarray:
        """On the rows used."""
        return self.data.design.residuals(self.estimate.scaled)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every coefficient and then the spatial parameter. All printed and stored tables come from this one."""
        found = self.estimate
        value = np.append(self.data.model.layout.coefficients(found.scaled), found.spatial)
        error, df = np.sqrt(np.diag(found.errors.cov)), found.errors.df
        finite = np.minimum(df, 1e15)
        half = -special.stdtrit(finite, number("alpha", alpha, 0, 1) / 2) * error
        low, high = value - half, value + half
        if self.options.method != "ml":
            low[-1], high[-1] = max(low[-1], -1.0), min(high[-1], 1.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = value / error
        return pd.DataFrame(
            {
                "term": [*self.names, self.spatial_names[0]],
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

    def neighbours(self, k: int | None, w: Any) -> weights.Weights:
        """The neighbours asked for; by default the fit's own, or else the five nearest."""
        data = self.data
        if w is not None:
            return weights.supplied(w, data)
        if k is None and self.estimate.weights is not None:
            return self.estimate.weights
        return weights.nearest(data.lon, data.lat, k or Options.k, data.design.values)

    def moran(self, neighbours: weights.Weights) -> pd.DataFrame:
        series = {"residuals": self.resid[neighbours.order]}
        if (own := self.estimate.weights) is not None:
            filtered = np.empty_like(self.resid)
            filtered[own.order] = self.resid[own.order] - self.estimate.spatial * (own.matrix @ self.resid[own.order])
            series["filtered"] = filtered[neighbours.order]
        found = residuals.moran(neighbours.matrix, list(series.values()))
        return pd.DataFrame(found, index=list(series), columns=["I", "expected", "z", "p_value"])

    @cached_property
    def between_pairs(self) -> dict[str, float]:
        found, data = self.estimate, self.data
        assert found.draws is not None and found.groups is not None and found.errors.clustered is not None
        draws = residuals.first_runs(found.draws)
        e_a, e_b = (data.design.residuals(found.scaled, rows) for rows in (draws.a, draws.b))
        member = membership(found.groups.cells[draws.cell], found.errors.clustered.resolution)[1]
        values = residuals.between_pairs(draws, data.lon, data.lat, e_a, e_b, member)
        return dict(zip(("nearby_corr", "nearby_corr_se", "nearby_distance_m"), values))

    def record(self) -> dict[str, Any]:
        """The fit in plain JSON values, as docs/formats.md describes."""
        found, clustered, table = self.estimate, self.estimate.errors.clustered, self.table()
        rows = table.astype(object).where(table.notna() & (table != np.inf), None).to_dict("records")
        spatial, variance = self.spatial_names
        return {
            "format_version": FORMAT_VERSION,
            "formula": self.data.model.formula.text,
            "method": self.options.method,
            "options": self.options.recorded(),
            "seed": self.options.seed,
            "crs": self.data.crs.to_string(),
            "nobs": self.nobs,
            "dropped": dict(self.data.dropped),
            "params": {row["term"]: row["estimate"] for row in rows[:-1]},
            "bse": {row["term"]: row["std_error"] for row in rows[:-1]},
            spatial: rows[-1]["estimate"],
            f"{spatial}_se": rows[-1]["std_error"],
            variance: float(found.variance),
            "estimates": rows,
            "clusters": clustered
            and {"resolution": clustered.resolution, "count": clustered.count, "effective": clustered.effective},
            "details": found.facts | (self.between_pairs if self.options.method == "pairs" else {}),
            "warnings": self.warnings,
            "notes": list(found.notes),
            "versions": {"geosgpl": __version__} | {name: _version(name) for name in _RECORDED},
        }


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # bundled without its metadata
        return None

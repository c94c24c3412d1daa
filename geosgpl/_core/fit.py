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
from .._errors import SGPLError
from .._estimators import residuals, within
from .._inference.covariance import MAX_DF, Covariance
from .._options import SPECS, Options, one_kind_of_neighbours
from .._prepare.families import Family
from .._prepare.locations import label_of
from .._spatial import neighbours
from .._spatial.weights import Weights
from .._types import UserWeights
from .._version import __version__
from .estimate import D, Estimate, WithField, WithModel, WithNeighbours
from .field import Field
from .method import Method
from .rows import Rows

FORMAT_VERSION = 1
_SUCCESSES = {"case", "yes", "y", "true", "present", "event"}
_FAILURES = {"control", "no", "none", "absent", "false"}
_RECORDED = ("numpy", "scipy", "pandas", "geopandas", "formulaic", "h3ronpy")


def inference(value: np.ndarray, error: np.ndarray, df: np.ndarray, alpha: float = 0.05) -> dict[str, np.ndarray]:
    """Tests against zero and intervals, by Student's t."""
    finite = np.minimum(df, MAX_DF)
    half = -special.stdtrit(finite, number("alpha", alpha, 0, 1) / 2) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = value / error
    return {
        "estimate": value,
        "std_error": error,
        "statistic": statistic,
        "p_value": 2 * special.stdtr(finite, -np.abs(statistic)),
        "conf_low": value - half,
        "conf_high": value + half,
        "df": df,
    }


def with_nulls(table: pd.DataFrame) -> pd.DataFrame:
    """With None for what JSON cannot hold."""
    return table.astype(object).where(table.notna() & (table != np.inf), None)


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
    def covariance(self) -> Covariance:
        return self.estimate.covariance

    @property
    def formula(self) -> str:
        return self.rows.about.model.formula.text

    @property
    def names(self) -> list[str]:
        """Of the coefficients."""
        return list(self.method.coefficients(self))

    @property
    def warnings(self) -> list[str]:
        found, outcomes = [*self.rows.about.warnings, *self.estimate.warnings], self.rows.layout.outcomes
        if outcomes and (str(outcomes[0]).lower() in _SUCCESSES or str(outcomes[1]).lower() in _FAILURES):
            response = self.rows.about.model.formula.response
            found.append(
                f"{outcomes[1]!r} counts as the success, since it comes after {outcomes[0]!r}. For the other, write "
                f"I({response} == {outcomes[0]!r}) as the response."
            )
        return found + self.covariance.warnings

    @property
    def notes(self) -> list[str]:
        notes = list(self.estimate.notes)
        if self.family is None and self.rows.about.binary_response:
            notes.append(
                "The response is always 0 or 1, so this is a linear probability model, whose predictions can leave "
                "that range. For a logit, pass family='binomial' to pairs, blocks or ols."
            )
        return notes + self.covariance.notes

    @property
    def residual_df(self) -> int:
        return self.rows.nobs - self.rows.layout.absorbed - len(self.names)

    @property
    def family(self) -> Family | None:
        """None for the Gaussian."""
        return self.rows.layout.roles.family

    @property
    def success(self) -> str | None:
        """The outcome whose probability is modelled, if the response has two."""
        if self.family is None or not (self.family.binary and self.rows.about.binary_response):
            return None
        outcomes, response = self.rows.layout.outcomes, self.rows.about.model.formula.response
        return f"{response} is " + (f"{outcomes[1]!r}, and not {outcomes[0]!r}" if outcomes else "1 (true)")

    @cached_property
    def resid(self) -> np.ndarray:
        """On the rows used. With a family they are Pearson's."""
        return self.method.residuals(self)

    @property
    def fitted(self) -> np.ndarray:
        design = self.rows.in_memory("This").design
        return design.response - self.resid if self.family is None else design.means(self.estimate.scaled)

    @property
    def errors(self) -> np.ndarray:
        """The response less `fitted`."""
        return self.resid if self.family is None else self.rows.in_memory("This").design.response - self.fitted

    @cached_property
    def rsquared(self) -> float:
        return self.method.rsquared(self)

    @property
    def terms(self) -> dict[str, list[int]]:
        """The positions of the coefficients of each term, and of each term's spatial lag."""
        layout = self.rows.layout
        found: dict[str, list[int]] = {}
        lagged = self.details.lagged if isinstance(self.details, WithModel) else []
        for term in layout.terms:
            name = ":".join(term.factors) or "Intercept"
            found[name] = found.get(name, []) + list(term.columns)
            if lags := [len(layout.names) + at for at, column in enumerate(lagged) if column in term.columns]:
                found[f"W_{name}"] = found.get(f"W_{name}", []) + lags
        return found

    @cached_property
    def field(self) -> Field:
        if isinstance(self.details, WithField):
            return self.details.field
        return Field.of_residuals(self.rows.in_memory("This"), self.resid, self.options.seed)

    def table(self, alpha: float = 0.05, spatial: bool = True) -> pd.DataFrame:
        """Every coefficient and then the spatial parameters. All printed and stored tables come from this one."""
        found = self.estimate
        value = np.array([*self.method.coefficients(self).values(), *(p.value for p in found.spatial)])
        table = pd.DataFrame(inference(value, found.standard_errors, self.covariance.df, alpha))
        table.insert(0, "term", [*self.names, *(p.name for p in found.spatial)])
        table["mc_error"] = np.nan if found.mc_error is None else found.mc_error
        for row, parameter in enumerate(found.spatial, len(self.names)):
            half = table.at[row, "conf_high"] - parameter.value
            table.loc[row, ["conf_low", "conf_high"]] = parameter.interval(table.at[row, "std_error"], half)
            if parameter.positive:
                table.loc[row, ["statistic", "p_value"]] = np.nan
        return table if spatial else table.iloc[: len(self.names)].copy()

    def exponentiated(self, table: pd.DataFrame) -> pd.DataFrame:
        """`table` with its coefficients as ratios, whose errors are by the delta method."""
        if self.family is None or self.family.ratio is None:
            raise SGPLError(
                "Only with family='binomial', 'poisson' or 'gamma' is a coefficient's exponential a ratio."
                + (" For a probit, see marginal_effects()." if self.family else "")
            )
        table, terms, ends = table.copy(), table.index[: len(self.names)], ["estimate", "conf_low", "conf_high"]
        with np.errstate(over="ignore"):
            table.loc[terms, ends] = np.exp(table.loc[terms, ends])
        for column in ("std_error", "mc_error"):
            table.loc[terms, column] *= table.loc[terms, "estimate"]
        return table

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
        if self.rows.layout.absorbed:  # the effects leave fewer independent residuals, and a negative pull
            data, free = self.rows.in_memory("This"), self.rows.nobs - self.rows.layout.absorbed
            spread = (found[:, 0] - found[:, 1]) / found[:, 2] * np.sqrt(self.rows.nobs / free)
            found[:, 1] = -self.rows.nobs / weights.matrix.sum() * within.linked_inside(data, weights) / free
            found[:, 2] = (found[:, 0] - found[:, 1]) / spread
            found[:, 3] = 2 * special.ndtr(-np.abs(found[:, 2]))
        return pd.DataFrame(found, index=list(series), columns=["I", "expected", "z", "p_value"])

    def record(self) -> dict[str, Any]:
        """The fit in plain JSON values, as docs/formats.md describes."""
        found, sandwich, table = self.estimate, self.covariance.sandwich, self.table()
        rows = with_nulls(table).to_dict("records")
        effects = self.rows.about.model.effects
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
            **({"success": self.success} if self.success else {}),
            "estimates": rows,
            **(sandwich.facts() if sandwich else {"clusters": None}),
            **({"absorbed": dict(zip((e.name for e in effects.each), effects.sizes))} if effects else {}),
            "details": self.method.facts(self),
            "warnings": self.warnings,
            "notes": self.notes,
            "versions": {"geosgpl": __version__} | {name: _version(name) for name in _RECORDED},
        }


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # bundled without its metadata
        return None

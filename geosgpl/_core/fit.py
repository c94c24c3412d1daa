"""A finished fit: the rows, the estimate, and what follows from the two."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from .._data.families import Family
from .._data.frame import Prepared
from .._errors import SGPLError
from .._inference.covariance import Covariance
from .._inference.t_tests import t_tests
from .._io import guard
from .._messages import message
from .._options import Options
from .._space.weights import Weights
from .description import Description
from .estimate import D, Estimate
from .method import Method
from .rows import Rows

T = TypeVar("T")

# Of a response's two outcomes, the later one counts as the success. These names suggest that the
# user meant the other.
_NAMES_OF_SUCCESS = {"case", "yes", "y", "true", "present", "event"}
_NAMES_OF_FAILURE = {"control", "no", "none", "absent", "false"}


@dataclass(frozen=True, kw_only=True)
class Fit(Generic[D]):
    method: Method[D]
    options: Options
    rows: Rows
    estimate: Estimate[D]
    seconds: float = 0.0
    issued: tuple[str, ...] = ()  # the warnings that were given to `warn` during the fit
    _remembered: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def details(self) -> D:
        return self.estimate.details

    @property
    def description(self) -> Description[D]:
        return self.method.describe(self)

    @property
    def covariance(self) -> Covariance:
        return self.estimate.covariance

    @property
    def data(self) -> Prepared:
        """The rows in memory. After a fit on Dask, asking for them is an error."""
        return self.rows.in_memory("This")

    @property
    def formula(self) -> str:
        return self.rows.about.model.formula.text

    @property
    def names(self) -> list[str]:
        """The names of the coefficients."""
        return list(self.method.coefficients(self))

    @property
    def family(self) -> Family | None:
        """None for the Gaussian."""
        return self.rows.layout.roles.family

    @property
    def residual_df(self) -> int:
        return self.rows.nobs - self.rows.layout.absorbed - len(self.names)

    @property
    def input_files(self) -> list[str]:
        """The files of the data and of the weights, which no output may replace."""
        w = self.options.w
        return guard.inputs(self.rows.about.source, w.file if isinstance(w, Weights) else w)

    @property
    def warnings(self) -> list[str]:
        return [
            *self.issued,
            *self.rows.about.warnings,
            *self.estimate.warnings,
            *self._reversed_outcomes_warning(),
            *self.covariance.warnings,
        ]

    def _reversed_outcomes_warning(self) -> list[str]:
        if not self.rows.layout.outcomes:
            return []
        failure, success = self.rows.layout.outcomes
        failure_misnamed = str(failure).lower() in _NAMES_OF_SUCCESS
        success_misnamed = str(success).lower() in _NAMES_OF_FAILURE
        if not (failure_misnamed or success_misnamed):
            return []
        response = self.rows.about.model.formula.response
        return [
            f"{success!r} counts as the success, since it comes after {failure!r}. For the other, "
            f"write I({response} == {failure!r}) as the response."
        ]

    @property
    def notes(self) -> list[str]:
        notes = list(self.estimate.notes)
        if self.family is None and self.rows.about.binary_response:
            note = message(
                "The response is always 0 or 1, so this is a linear probability model, whose "
                "predictions can leave that range. For a logit, pass {option:family='binomial'} to "
                "pairs, blocks or ols."
            )
            notes.append(note)
        return notes + self.covariance.notes

    @property
    def success(self) -> str | None:
        """The outcome whose probability is modelled, if the response has two."""
        if self.family is None or not self.family.binary or not self.rows.about.binary_response:
            return None
        response = self.rows.about.model.formula.response
        if not self.rows.layout.outcomes:
            return f"{response} is 1 (true)"
        failure, success = self.rows.layout.outcomes
        return f"{response} is {success!r}, and not {failure!r}"

    @cached_property
    def resid(self) -> np.ndarray:
        """The residuals of the rows used. With a family they are Pearson's."""
        return self.method.residuals(self)

    @property
    def fitted(self) -> np.ndarray:
        design = self.data.design
        if self.family is None:
            return design.response - self.resid
        return design.means(self.estimate.scaled)

    @property
    def response_residuals(self) -> np.ndarray:
        """The response minus `fitted`, whatever the family."""
        if self.family is None:
            return self.resid
        return self.data.design.response - self.fitted

    @cached_property
    def rsquared(self) -> float:
        return self.method.rsquared(self)

    @property
    def terms(self) -> dict[str, list[int]]:
        """The positions of the coefficients of each term, and of each term's spatial lag."""
        layout = self.rows.layout
        positions: dict[str, list[int]] = {}
        for term in layout.terms:
            name = ":".join(term.factors) or "Intercept"
            positions.setdefault(name, []).extend(term.columns)
            # The coefficients of the lags follow those of the design's own columns.
            for position, column in enumerate(self.estimate.lagged, start=len(layout.names)):
                if column in term.columns:
                    positions.setdefault(f"W_{name}", []).append(position)
        return positions

    def remembered(self, key: str, compute: Callable[[], T]) -> T:
        """Compute something costly about this fit only once."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    def table(self, alpha: float = 0.05, spatial: bool = True) -> pd.DataFrame:
        """The coefficients and then the spatial parameters. Every other table is read from this."""
        estimate = self.estimate
        coefficients = self.method.coefficients(self)
        names = list(coefficients) + [parameter.name for parameter in estimate.spatial]
        values = list(coefficients.values()) + [parameter.value for parameter in estimate.spatial]

        tests = t_tests(np.array(values), estimate.standard_errors, self.covariance.df, alpha)
        table = pd.DataFrame(tests)
        table.insert(0, "term", names)
        table["mc_error"] = np.nan if estimate.mc_error is None else estimate.mc_error

        for row, parameter in enumerate(estimate.spatial, start=len(coefficients)):
            half_width = table.at[row, "conf_high"] - parameter.value
            interval = parameter.interval(table.at[row, "std_error"], half_width)
            table.loc[row, ["conf_low", "conf_high"]] = interval
            if parameter.positive:
                table.loc[row, ["statistic", "p_value"]] = np.nan
        if spatial:
            return table
        return table.iloc[: len(coefficients)].copy()

    def exponentiated(self, table: pd.DataFrame) -> pd.DataFrame:
        """`table` with its coefficients as ratios. By the delta method, se(e^b) = e^b se(b)."""
        if self.family is None or self.family.ratio is None:
            problem = message(
                "Only with {option:family='binomial'}, 'poisson' or 'gamma' is a coefficient's "
                "exponential a ratio."
            )
            if self.family is not None:
                problem += " For a probit, see marginal_effects()."
            raise SGPLError(problem)
        table = table.copy()
        coefficients = table.index[: len(self.names)]
        on_log_scale = ["estimate", "conf_low", "conf_high"]
        with np.errstate(over="ignore"):
            table.loc[coefficients, on_log_scale] = np.exp(table.loc[coefficients, on_log_scale])
        ratios = table.loc[coefficients, "estimate"]
        table.loc[coefficients, "std_error"] *= ratios
        table.loc[coefficients, "mc_error"] *= ratios
        return table

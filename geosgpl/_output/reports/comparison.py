"""The table that sets a fit beside other estimators."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..._data.families import Family
from ..._formatting import number
from ..._inference.covariance import MAX_DF
from ..._types import Axes
from .exports import Exported
from .tables import Report, Table

# The label of each statistic, in the order of `Comparison.stats`.
STATS = {
    "pair_corr": "Pair correlation",
    "marginal_var": "Marginal variance",
    "dispersion": "Dispersion",
    "rho": "Rho",
    "lam": "Lambda",
    "sigma2": "Innovation variance",
    "range_m": "Range (m)",
    "sill": "Sill",
    "nugget": "Nugget",
    "nobs": "Rows",
    "seconds": "Seconds",
}

# These are rows of `Comparison.stats` even if no estimator has them.
_ALWAYS_LISTED = ("pair_corr", "marginal_var", "lam", "sigma2", "nobs", "seconds")
_WITH_STANDARD_ERRORS = ("pair_corr", "rho", "lam", "range_m", "sill", "nugget")

# The printed table has a group of rows for each kind of model.
_PRINTED_GROUPS = (
    ("pair_corr", "marginal_var", "dispersion"),
    ("rho", "lam", "sigma2"),
    ("range_m", "sill", "nugget"),
)

# Significant digits in print. A standard error has two fewer than its estimate.
_COEFFICIENT_DIGITS = 5
_STAT_DIGITS = 4

_MODEL_BASED = "model-based"

# The upper end of a 95% interval.
_UPPER_PROBABILITY = 0.975


@dataclass(frozen=True, kw_only=True)
class StandardErrors:
    """One kind of standard errors, with their degrees of freedom."""

    bse: np.ndarray  # of the coefficients
    df: np.ndarray | float = np.inf
    spatial: dict[str, float]  # of some spatial parameters, by the names of STATS
    spatial_df: dict[str, float] | None = None  # infinite by default
    kind: str = _MODEL_BASED

    @property
    def is_robust(self) -> bool:
        return self.kind != _MODEL_BASED


@dataclass(frozen=True, kw_only=True)
class Column:
    """One estimator's answer, in the user's units."""

    params: np.ndarray
    stats: dict[str, float]  # by the names of STATS
    standard_errors: StandardErrors  # those that the estimator reports
    # Robust ones if those are model-based, or the reverse.
    other_standard_errors: StandardErrors | None = None
    seconds: float = np.nan
    note: str = ""

    def of_kind(self, robust: bool) -> StandardErrors | None:
        """The robust or the model-based standard errors, if the estimator has them."""
        for standard_errors in (self.standard_errors, self.other_standard_errors):
            if standard_errors is not None and standard_errors.is_robust == robust:
                return standard_errors
        return None


# Standard errors by the key of their column. An estimator that has none is left out.
ByColumn = dict[str, StandardErrors]


class Comparison(Exported):
    """A fit beside the ML, GM and OLS estimators on the same rows.

    ``result.compare()`` returns it. It prints as a table, and `to_latex`, `to_markdown`, `to_html`
    and `to_csv` export that table.

    Attributes
    ----------
    params : pandas.DataFrame
        The coefficients, with a row for each term and a column for each estimator.
    bse, bse_robust : pandas.DataFrame
        Each estimator's own standard errors, and its clustered or Conley ones.
    stats : pandas.DataFrame
        The spatial parameters, the variances, the rows and the seconds.
    labels : dict
        The printed heading of each column.
    notes : list of str
        What is printed under the table.

    Examples
    --------
    >>> comparison = result.compare(ml_limit=0)
    >>> comparison.params.columns.tolist()
    ['sgpl', 'ml', 'gm', 'ols']
    """

    __module__ = "geosgpl"
    _formula: str
    _names: list[str]  # of the coefficients
    _columns: dict[str, Column]  # of the estimators that gave an answer
    _stats: pd.DataFrame
    _labels: dict[str, str]  # of every column, even a blank one
    _notes: list[str]
    _family: Family | None

    def __init__(
        self,
        *,
        formula: str,
        names: list[str],
        columns: dict[str, Column],
        nobs: int,
        labels: dict[str, str],
        notes: list[str],
        family: Family | None,
        inputs: list[str],
    ) -> None:
        stats = {}
        listed = set(_ALWAYS_LISTED)
        for key, column in columns.items():
            stats[key] = column.stats | {"nobs": nobs, "seconds": column.seconds}
            listed.update(column.stats)
        index = [stat for stat in STATS if stat in listed]
        vars(self).update(
            _formula=formula,
            _names=names,
            _columns=columns,
            _stats=pd.DataFrame(stats, index=index, columns=list(labels), dtype=float),
            _labels=labels,
            _notes=notes,
            _family=family,
            _inputs=inputs,
        )

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients by term, in the columns ``sgpl``, ``ml``, ``gm`` and ``ols``."""
        return self._by_term({key: column.params for key, column in self._columns.items()})

    @property
    def bse(self) -> pd.DataFrame:
        """Each estimator's own standard errors, laid out as `params`.

        Those of ML, GM and OLS are model-based.
        """
        return self._of_coefficients(self._reported())

    @property
    def bse_robust(self) -> pd.DataFrame:
        """Clustered or Conley standard errors, laid out as `params`. GM has none."""
        return self._of_coefficients(self._of_kind(robust=True))

    @property
    def stats(self) -> pd.DataFrame:
        """The other numbers of each estimator, in the same columns as `params`.

        The rows are ``pair_corr``, ``marginal_var``, ``lam``, ``sigma2``, ``nobs`` and ``seconds``,
        and any other parameters that the fit has.
        """
        return self._stats.copy()

    @property
    def labels(self) -> dict[str, str]:
        """The printed heading of each column, which says who computed it."""
        return dict(self._labels)

    @property
    def notes(self) -> list[str]:
        """What is printed under the table, including why any column is blank."""
        return [str(note) for note in self._notes]

    def to_frame(self) -> pd.DataFrame:
        """Return all the numbers in one table.

        Returns
        -------
        pandas.DataFrame
            A column for each estimator. Each term's row is followed by the row ``<term> (se)``,
            with its standard errors from `bse`. The rows of `stats` come last.

        Examples
        --------
        >>> comparison.to_frame().index[:2].tolist()
        ['Intercept', 'Intercept (se)']
        """
        index = []
        rows = []
        for name, values, bse in zip(self._names, self.params.to_numpy(), self.bse.to_numpy()):
            index += [name, f"{name} (se)"]
            rows += [values, bse]
        for stat, values in self._stats.iterrows():
            index.append(stat)
            rows.append(values.to_numpy())
            if stat in _WITH_STANDARD_ERRORS:
                index.append(f"{stat} (se)")
                rows.append(self._of_stat(self._reported(), stat))
        return pd.DataFrame(rows, index=index, columns=list(self._labels))

    def plot(self, terms: list[str] | None = None) -> Axes:
        """Draw each estimator's estimates with their 95% intervals, in a panel for each term.

        The intervals are from robust standard errors, for the estimators that have them.

        Parameters
        ----------
        terms : list of str, optional
            The terms to draw. The default is the first twelve, and rho or lambda.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its ``figure`` has them all.

        Examples
        --------
        >>> comparison.plot(["x"]).figure.savefig("slopes.png")
        """
        from ..pictures import charts

        by_column = self._reported() | self._of_kind(robust=True)
        estimates = self.params
        df = self._by_term({key: entry.df for key, entry in by_column.items()})
        quantiles = stdtrit(df.clip(upper=MAX_DF), _UPPER_PROBABILITY)
        half_widths = self._of_coefficients(by_column) * quantiles

        default_terms = self._names[: charts.MAX_PANELS]
        for stat in ("rho", "lam"):
            if stat not in estimates.index and self._has_values(stat):
                quantiles = stdtrit(self._df_of_stat(by_column, stat), _UPPER_PROBABILITY)
                estimates.loc[stat] = self._stats.loc[stat]
                half_widths.loc[stat] = self._of_stat(by_column, stat) * quantiles
                default_terms.append(stat)

        labels = dict(self._labels)
        for key in labels.keys() & by_column.keys():
            labels[key] += f", {by_column[key].kind}"
        caveat = ""
        if "rho" in self._stats.index:
            caveat = "Beside rho, coefficients are not effects: see impacts()"
        terms = terms or default_terms
        return charts.coefficients(
            estimates, half_widths, labels, self._formula, terms, caveat, self._family
        )

    def _reported(self) -> ByColumn:
        """The standard errors that each estimator reports."""
        return {key: column.standard_errors for key, column in self._columns.items()}

    def _of_kind(self, robust: bool) -> ByColumn:
        """The robust or the model-based standard errors of the estimators that have them."""
        by_column = {key: column.of_kind(robust) for key, column in self._columns.items()}
        return {key: entry for key, entry in by_column.items() if entry is not None}

    @property
    def _robust_kind(self) -> str:
        """The name of the robust standard errors, such as "clustered"."""
        kinds = {entry.kind for entry in self._of_kind(robust=True).values()}
        return kinds.pop() if len(kinds) == 1 else "robust"

    def _by_term(self, values: Mapping[str, np.ndarray | float]) -> pd.DataFrame:
        """A table laid out as `params`, with NaN in the columns that `values` lacks."""
        columns = {key: values.get(key, np.nan) for key in self._labels}
        return pd.DataFrame(columns, index=self._names, dtype=float, copy=True)

    def _of_coefficients(self, by_column: ByColumn) -> pd.DataFrame:
        return self._by_term({key: entry.bse for key, entry in by_column.items()})

    def _of_stat(self, by_column: ByColumn, stat: str) -> list[float]:
        """The standard error of a statistic in each column, or NaN."""
        values = {key: entry.spatial.get(stat, np.nan) for key, entry in by_column.items()}
        return [values.get(key, np.nan) for key in self._labels]

    def _df_of_stat(self, by_column: ByColumn, stat: str) -> np.ndarray:
        """The degrees of freedom of a statistic in each column."""
        df = dict.fromkeys(self._labels, MAX_DF)
        for key in self._labels.keys() & by_column.keys():
            df[key] = (by_column[key].spatial_df or {}).get(stat, MAX_DF)
        return np.minimum(list(df.values()), MAX_DF)

    def _has_values(self, stat: str) -> bool:
        return stat in self._stats.index and self._stats.loc[stat].notna().any()

    def _report(self) -> Report:
        by_kind = {
            self._robust_kind: self._of_kind(robust=True),
            _MODEL_BASED: self._of_kind(robust=False),
        }
        groups = [self._coefficient_rows(by_kind)]
        groups += [self._stat_rows(stats, by_kind) for stats in _PRINTED_GROUPS]
        seconds = ["" if np.isnan(time) else f"{time:.2f}" for time in self._stats.loc["seconds"]]
        groups.append([*self._stat_rows(["nobs"], by_kind), [STATS["seconds"], *seconds]])

        table = Table(["", *self._labels.values()], [group for group in groups if group])
        return Report(self._formula, [table], self._notes)

    def _coefficient_rows(self, by_kind: dict[str, ByColumn]) -> list[list[str]]:
        params = self.params
        tables = {kind: self._of_coefficients(by_column) for kind, by_column in by_kind.items()}
        rows = []
        for term in self._names:
            standard_errors = {kind: table.loc[term] for kind, table in tables.items()}
            rows += _printed(term, params.loc[term], standard_errors, _COEFFICIENT_DIGITS)
        return rows

    def _stat_rows(self, stats: Iterable[str], by_kind: dict[str, ByColumn]) -> list[list[str]]:
        rows = []
        for stat in filter(self._has_values, stats):
            standard_errors = {kind: self._of_stat(by_kind[kind], stat) for kind in by_kind}
            rows += _printed(STATS[stat], self._stats.loc[stat], standard_errors, _STAT_DIGITS)
        return rows

    def _for_csv(self) -> pd.DataFrame:
        robust = self.bse_robust.add_suffix(f" ({self._robust_kind} se)", axis="index")
        return pd.concat([self.to_frame(), robust]).rename(columns=self._labels)


def _printed(
    label: str,
    estimates: Iterable[float],
    standard_errors: Mapping[str, Iterable[float]],
    digits: int,
) -> list[list[str]]:
    """A row of estimates, and under it a row for each kind of standard error that any has."""
    rows = [[label, *(number(value, digits) for value in estimates)]]
    for kind, values in standard_errors.items():
        cells = [f"({number(value, digits - 2)})" if np.isfinite(value) else "" for value in values]
        if any(cells):
            rows.append([f"  {kind}", *cells])
    return rows

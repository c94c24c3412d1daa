"""The comparison table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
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
_ALWAYS = ("pair_corr", "marginal_var", "lam", "sigma2", "nobs", "seconds")
_WITH_ERRORS = ("pair_corr", "rho", "lam", "range_m", "sill", "nugget")
Rows = list[list[str]]


@dataclass(frozen=True, kw_only=True)
class StandardErrors:
    """Of one kind, for the coefficients and for some spatial parameters, with their degrees of freedom."""

    bse: np.ndarray
    df: np.ndarray | float = np.inf
    spatial: dict[str, float]
    spatial_df: dict[str, float] | None = None  # infinite by default
    kind: str = "model-based"


@dataclass(frozen=True, kw_only=True)
class Column:
    """One estimator's answer, in the user's units."""

    params: np.ndarray
    stats: dict[str, float]  # by the names of STATS
    errors: StandardErrors  # the estimator's own
    other_errors: StandardErrors | None = (
        None  # robust ones if its own are model-based, and the other way round
    )
    seconds: float = np.nan
    note: str = ""

    def of_kind(self, robust: bool) -> StandardErrors | None:
        kinds = (errors for errors in (self.errors, self.other_errors) if errors is not None)
        return next(
            (errors for errors in kinds if (errors.kind != StandardErrors.kind) == robust), None
        )


class Comparison(Exported):
    """A fit, ML, GM and OLS side by side, as returned by ``result.compare()``."""

    __module__ = "geosgpl"
    _formula: str
    _names: list[str]
    _columns: dict[str, Column]
    _stats: pd.DataFrame
    _labels: dict[str, str]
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
    ) -> None:
        found = {
            name: column.stats | {"nobs": nobs, "seconds": column.seconds}
            for name, column in columns.items()
        }
        rows = [
            stat
            for stat in STATS
            if stat in _ALWAYS or any(stat in values for values in found.values())
        ]
        stats = pd.DataFrame(found, index=rows, columns=list(labels), dtype=float)
        vars(self).update(
            _formula=formula,
            _names=names,
            _columns=columns,
            _stats=stats,
            _labels=labels,
            _notes=notes,
            _family=family,
        )

    def _by_term(self, values: Mapping[str, np.ndarray | float]) -> pd.DataFrame:
        return pd.DataFrame(
            {key: values.get(key, np.nan) for key in self._labels},
            self._names,
            dtype=float,
            copy=True,
        )

    def _errors(self, robust: bool | None = None) -> dict[str, StandardErrors]:
        """Each column's own, or else those of one kind for the columns that have it."""
        found = {
            key: c.errors if robust is None else c.of_kind(robust)
            for key, c in self._columns.items()
        }
        return {key: errors for key, errors in found.items() if errors is not None}

    def _table_of(self, errors: Mapping[str, StandardErrors]) -> pd.DataFrame:
        return self._by_term({key: found.bse for key, found in errors.items()})

    def _of_stat(self, errors: Mapping[str, StandardErrors], stat: str) -> list[float]:
        return [
            errors[key].spatial.get(stat, np.nan) if key in errors else np.nan
            for key in self._labels
        ]

    @property
    def _robust_kind(self) -> str:
        kinds = {errors.kind for errors in self._errors(robust=True).values()}
        return kinds.pop() if len(kinds) == 1 else "robust"

    @property
    def params(self) -> pd.DataFrame:
        """Coefficients: terms by the columns ``sgpl``, ``ml``, ``gm`` and ``ols``."""
        return self._by_term({key: column.params for key, column in self._columns.items()})

    @property
    def bse(self) -> pd.DataFrame:
        """Each estimator's own standard errors, laid out as `params`. Those of ML, GM and OLS are model-based."""
        return self._table_of(self._errors())

    @property
    def bse_robust(self) -> pd.DataFrame:
        """Clustered or Conley standard errors, laid out as `params`. GM has none."""
        return self._table_of(self._errors(robust=True))

    @property
    def stats(self) -> pd.DataFrame:
        """The rows ``pair_corr``, ``marginal_var``, ``lam``, ``sigma2``, ``nobs``, ``seconds``, and the fit's own."""
        return self._stats.copy()

    @property
    def labels(self) -> dict[str, str]:
        """The printed heading of each column, which says who computed it."""
        return dict(self._labels)

    @property
    def notes(self) -> list[str]:
        """What is printed under the table, including why any column is blank."""
        return list(self._notes)

    def to_frame(self) -> pd.DataFrame:
        """Each term, its standard error from `bse` in the row ``<term> (se)``, then `stats`.

        >>> comparison.to_frame().index[:2].tolist()
        ['Intercept', 'Intercept (se)']
        """
        rows = []
        for name, values, errors in zip(self._names, self.params.to_numpy(), self.bse.to_numpy()):
            rows += [(name, values), (f"{name} (se)", errors)]
        for stat, values in self._stats.iterrows():
            rows.append((stat, values.to_numpy()))
            if stat in _WITH_ERRORS:
                rows.append((f"{stat} (se)", self._of_stat(self._errors(), stat)))
        return pd.DataFrame(
            [v for _, v in rows], index=[name for name, _ in rows], columns=list(self._labels)
        )

    def _report(self) -> Report:
        kinds = {
            self._robust_kind: self._errors(robust=True),
            StandardErrors.kind: self._errors(robust=False),
        }
        tables = {kind: self._table_of(errors) for kind, errors in kinds.items()}

        def lines(
            label: str,
            values: Iterable[float],
            errors_of: Callable[[str], Iterable[float]],
            digits: int,
        ) -> Rows:
            rows = [[label, *(number(value, digits) for value in values)]]
            for kind in kinds:
                texts = [
                    f"({number(error, digits - 2)})" if np.isfinite(error) else ""
                    for error in errors_of(kind)
                ]
                if any(texts):
                    rows.append([f"  {kind}", *texts])
            return rows

        def term_lines(term: str) -> Rows:
            return lines(term, self.params.loc[term], lambda kind: tables[kind].loc[term], 5)

        def stat_lines(stat: str) -> Rows:
            if stat not in self._stats.index or self._stats.loc[stat].isna().all():
                return []
            return lines(
                STATS[stat], self._stats.loc[stat], lambda kind: self._of_stat(kinds[kind], stat), 4
            )

        stats = {stat: stat_lines(stat) for stat in STATS}
        groups = [
            [row for term in self._names for row in term_lines(term)],
            stats["pair_corr"] + stats["marginal_var"] + stats["dispersion"],
            stats["rho"] + stats["lam"] + stats["sigma2"],
            stats["range_m"] + stats["sill"] + stats["nugget"],
            [
                *stats["nobs"],
                [
                    "Seconds",
                    *("" if np.isnan(s) else f"{s:.2f}" for s in self._stats.loc["seconds"]),
                ],
            ],
        ]
        return Report(
            self._formula,
            [Table(["", *self._labels.values()], list(filter(None, groups)))],
            self._notes,
        )

    def _for_csv(self) -> pd.DataFrame:
        robust = self.bse_robust.rename(index=lambda term: f"{term} ({self._robust_kind} se)")
        return pd.concat([self.to_frame(), robust]).rename(columns=self._labels)

    def plot(self, terms: list[str] | None = None) -> Axes:
        """Estimates with 95% intervals, a panel for each of `terms`: by default the first twelve, and rho or lambda.

        The intervals are from robust standard errors, for the estimators that have them.
        Returns the Axes of the first panel; ``ax.figure`` has them all.

        >>> comparison.plot(["x"]).figure.savefig("slopes.png")
        """
        from ..pictures import charts

        errors, values = self._errors() | self._errors(robust=True), self.params
        df = self._by_term({key: found.df for key, found in errors.items()})
        half = self._table_of(errors) * stdtrit(df.clip(upper=MAX_DF), 0.975)

        default = self._names[: charts.MOST_PANELS]
        for name in ("rho", "lam"):
            if (
                name not in values.index
                and name in self._stats.index
                and self._stats.loc[name].notna().any()
            ):
                own_df = [
                    (errors[key].spatial_df or {}).get(name, MAX_DF) if key in errors else 1
                    for key in self._labels
                ]
                values.loc[name] = self._stats.loc[name]
                half.loc[name] = self._of_stat(errors, name) * stdtrit(
                    np.minimum(own_df, MAX_DF), 0.975
                )
                default = [*default, name]
        labels = {
            key: f"{label}, {errors[key].kind}" if key in errors else label
            for key, label in self._labels.items()
        }
        caveat = (
            "Beside rho, coefficients are not effects: see impacts()"
            if "rho" in self._stats.index
            else ""
        )
        return charts.coefficients(
            values, half, labels, self._formula, terms or default, caveat, self._family
        )

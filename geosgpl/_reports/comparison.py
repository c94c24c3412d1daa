"""The comparison table."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .._prepare.families import Family
from .._types import Axes
from .exports import Exported
from .tables import Report, Table, number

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


@dataclass(frozen=True, kw_only=True)
class Column:
    """One estimator's answer, in the user's units."""

    params: np.ndarray
    bse: np.ndarray
    stats: dict[str, float]  # by the names of STATS
    errors: dict[str, float] = field(default_factory=dict)  # of some of those
    seconds: float = np.nan
    df: np.ndarray | float = np.inf
    spatial_df: dict[str, float] = field(default_factory=dict)
    note: str = ""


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
        found = {name: column.stats | {"nobs": nobs, "seconds": column.seconds} for name, column in columns.items()}
        rows = [stat for stat in STATS if stat in _ALWAYS or any(stat in values for values in found.values())]
        stats = pd.DataFrame(found, index=rows, columns=list(labels), dtype=float)
        vars(self).update(
            _formula=formula, _names=names, _columns=columns, _stats=stats, _labels=labels, _notes=notes, _family=family
        )

    def _by_term(self, attribute: str) -> pd.DataFrame:
        values = {name: getattr(self._columns.get(name), attribute, np.nan) for name in self._labels}
        return pd.DataFrame(values, index=self._names, dtype=float, copy=True)

    @property
    def params(self) -> pd.DataFrame:
        """Coefficients: terms by the columns ``sgpl``, ``ml``, ``gm`` and ``ols``."""
        return self._by_term("params")

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors: terms by the columns ``sgpl``, ``ml``, ``gm`` and ``ols``."""
        return self._by_term("bse")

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

    def _spatial_errors(self, stat: str) -> list[float]:
        return [self._columns[c].errors.get(stat, np.nan) if c in self._columns else np.nan for c in self._labels]

    def to_frame(self) -> pd.DataFrame:
        """All the numbers: each term, its standard error in the row ``<term> (se)``, then `stats`.

        >>> comparison.to_frame().index[:2].tolist()
        ['Intercept', 'Intercept (se)']
        """
        rows = []
        for name, values, errors in zip(self._names, self.params.to_numpy(), self.bse.to_numpy()):
            rows += [(name, values), (f"{name} (se)", errors)]
        for stat, values in self._stats.iterrows():
            rows.append((stat, values.to_numpy()))
            if stat in _WITH_ERRORS:
                rows.append((f"{stat} (se)", self._spatial_errors(stat)))
        return pd.DataFrame([v for _, v in rows], index=[name for name, _ in rows], columns=list(self._labels))

    def _report(self) -> Report:
        def lines(label: str, values: Iterable[float], errors: Iterable[float], digits: int) -> list[list[str]]:
            below = ["", *(f"({number(e, digits - 2)})" if np.isfinite(e) else "" for e in errors)]
            first = [label, *(number(v, digits) for v in values)]
            return [first, below] if any(below) else [first]

        terms = zip(self._names, self.params.to_numpy(), self.bse.to_numpy())
        shown = self._stats.dropna(how="all")
        stats = {
            s: lines(label, shown.loc[s], self._spatial_errors(s), 4) if s in shown.index else []
            for s, label in STATS.items()
        }
        groups = [
            [row for term in terms for row in lines(*term, 5)],
            stats["pair_corr"] + stats["marginal_var"] + stats["dispersion"],
            stats["rho"] + stats["lam"] + stats["sigma2"],
            stats["range_m"] + stats["sill"] + stats["nugget"],
            [*stats["nobs"], ["Seconds", *("" if np.isnan(s) else f"{s:.2f}" for s in self._stats.loc["seconds"])]],
        ]
        return Report(self._formula, [Table(["", *self._labels.values()], list(filter(None, groups)))], self._notes)

    def _for_csv(self) -> pd.DataFrame:
        return self.to_frame().rename(columns=self._labels)

    def plot(self, terms: list[str] | None = None) -> Axes:
        """Estimates with 95% intervals, a panel for each of `terms`: by default the first twelve, and rho or lambda.

        Returns the Axes of the first panel; ``ax.figure`` has them all.

        >>> comparison.plot(["x"]).figure.savefig("slopes.png")
        """
        from .._pictures import charts

        values, half = self.params, self.bse * stdtrit(self._by_term("df").clip(upper=1e15), 0.975)

        def t(name: str) -> np.ndarray:
            df = [self._columns[c].spatial_df.get(name, np.inf) if c in self._columns else np.inf for c in self._labels]
            return stdtrit(np.minimum(df, 1e15), 0.975)

        default = self._names[: charts.MOST_PANELS]
        for name in ("rho", "lam"):
            if name not in values.index and name in self._stats.index and self._stats.loc[name].notna().any():
                values.loc[name], half.loc[name] = self._stats.loc[name], np.array(self._spatial_errors(name)) * t(name)
                default = [*default, name]
        caveat = "Beside rho, coefficients are not effects: see impacts()" if "rho" in self._stats.index else ""
        return charts.coefficients(values, half, self._labels, self._formula, terms or default, caveat, self._family)

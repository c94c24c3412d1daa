"""Several fits side by side, as a paper prints them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.fit import Fit
from ..._errors import SGPLError, suggest
from ..._formatting import number
from ..._inference import understated
from ..._messages import message
from ..._models.autoregressive.details import WithNeighbours
from .exports import Exported
from .tables import Report, Table


class _Statistic(NamedTuple):
    label: str
    template: str


_STATISTICS = {
    "nobs": _Statistic("Rows", "{:,}"),
    "rsquared": _Statistic("R-squared", "{:.3f}"),
    "llf": _Statistic("Log-likelihood", "{:,.1f}"),
    "bic": _Statistic("BIC", "{:,.1f}"),
}
_FACT_LABELS = {
    "response": "Response",
    "method": "Method",
    "family": "Family",
    "exposure": "Exposure",
    "offset": "Offset",
    "weights": "Row weights",
    "absorbed": "Fixed effects",
    "time": "Periods",
    "neighbours": "Neighbours",
    "covariance": "Standard errors",
    "covariance_size": "",  # in print it continues the row above
}

# With fewer degrees of freedom, a note explains why the stars do not follow the normal's rule.
_FEW_DF = 10

# A row has at least three decimals. It may have one if all its standard errors reach the first of
# these sizes, and none if they reach the second.
_ONE_DECIMAL_FROM = 10
_NO_DECIMALS_FROM = 1000

# A number that needs more digits than this on either side of the point gets an exponent.
_MAX_FIXED_DIGITS = 12

# Marks the name of a spatial lag among its parts. No factor can have this name.
_LAG_MARK = "\0lag"


class Cell(NamedTuple):
    """What one fit has for one parameter. It is all NaN if the fit lacks the parameter."""

    value: float = math.nan
    standard_error: float = math.nan
    p_value: float = math.nan


class _Row(NamedTuple):
    label: str
    cells: list[Cell]  # one for each fit


@dataclass(frozen=True, kw_only=True)
class Entry:
    """What the table holds of one fit."""

    coefficients: dict[str, Cell]
    spatial: dict[str, Cell]
    spatial_labels: dict[str, str]
    terms: dict[str, list[str]]  # the coefficients of each term
    statistics: dict[str, float]  # by the keys of _STATISTICS
    facts: dict[str, str | None]  # by the keys of _FACT_LABELS
    df: dict[str, float]  # of each coefficient
    caveats: list[str]
    name_parts: dict[str, frozenset[str]]  # of each coefficient, whatever its factors' order
    references: dict[str, str]  # the reference level of each category

    @classmethod
    def of(cls, fit: Fit[Any]) -> Entry:
        names = fit.names
        layout = fit.rows.layout
        table = fit.table()
        cells = [Cell(row.estimate, row.std_error, row.p_value) for row in table.itertuples()]
        spatial_labels = {parameter.name: parameter.label for parameter in fit.estimate.spatial}
        terms = {term: [names[j] for j in positions] for term, positions in fit.terms.items()}
        statistics = {"nobs": fit.rows.nobs, "rsquared": fit.rsquared}

        caveats = []
        if caveat := fit.description.caveat():
            caveats.append(caveat)
        if fit.covariance.understated:
            caveats.append(understated.CAVEAT)
        return cls(
            coefficients=dict(zip(names, cells)),
            spatial=dict(zip(spatial_labels, cells[len(names) :])),
            spatial_labels=spatial_labels,
            terms=terms,
            statistics=statistics | fit.description.statistics(),
            facts=_facts_of(fit),
            df=dict(zip(names, table.df)),
            caveats=caveats,
            name_parts=_name_parts(fit),
            references={key: str(layout.levels[key][code]) for key, code in layout.references},
        )

    def renamed(self, new_names: Mapping[str, str]) -> Entry:
        """The entry with a new name for each coefficient. An old name still selects it."""
        terms = {term: [new_names[name] for name in names] for term, names in self.terms.items()}
        for old, new in new_names.items():
            if old != new:
                terms[old] = [new]
        return replace(
            self,
            coefficients={new_names[name]: cell for name, cell in self.coefficients.items()},
            terms=terms,
            df={new_names[name]: df for name, df in self.df.items()},
        )


def _facts_of(fit: Fit[Any]) -> dict[str, str | None]:
    model = fit.rows.about.model
    response = model.formula.response
    if fit.rows.layout.outcomes:
        _, success = fit.rows.layout.outcomes
        response = f"{response} is {success}"

    absorbed = None
    if model.effects:
        absorbed = ", ".join(effect.name for effect in model.effects.each)

    neighbours = None
    if isinstance(fit.details, WithNeighbours):
        neighbours = fit.details.weights.label
        for word in (" neighbours", "neighbours ", " contiguity"):
            neighbours = neighbours.replace(word, "")

    sandwich = fit.covariance.sandwich
    covariance, covariance_size = sandwich.named() if sandwich else ("model-based", None)
    return {
        "response": response,
        "method": fit.description.label(),
        "family": fit.options.family,
        "exposure": fit.options.exposure,
        "offset": fit.options.offset,
        "weights": fit.options.weights,
        "absorbed": absorbed,
        "time": fit.options.time,
        "neighbours": neighbours,
        "covariance": covariance,
        "covariance_size": covariance_size,
    }


def _name_parts(fit: Fit[Any]) -> dict[str, frozenset[str]]:
    """The factors' names in each coefficient's name, which identify it in any order."""
    layout = fit.rows.layout
    of_columns = {name: frozenset(parts) for name, parts in zip(layout.names, layout.name_parts)}
    of_lags = {f"W_{name}": parts | {_LAG_MARK} for name, parts in of_columns.items()}
    known = of_lags | of_columns
    return {name: known.get(name, frozenset([name])) for name in fit.names}


def with_common_names(entries: Sequence[Entry]) -> list[Entry]:
    """Give an interaction that one fit calls x:z, and another z:x, the name that comes first."""
    first_names: dict[frozenset[str], str] = {}
    renamed = []
    for entry in entries:
        new_names = {}
        for name, parts in entry.name_parts.items():
            new_names[name] = first_names.setdefault(parts, name)
        renamed.append(entry.renamed(new_names))
    return renamed


def row_labels(entries: Sequence[Entry], terms: Mapping[str, str] | None) -> dict[str, str]:
    """The label of each coefficient to show, in order.

    `terms` has a label for each coefficient or whole term that the user asked for.
    """
    all_names = [name for entry in entries for name in entry.coefficients]
    if terms is None:
        return {name: name for name in all_names}

    coefficients_of: dict[str, list[str]] = {}
    for entry in entries:
        for term, names in entry.terms.items():
            coefficients_of.setdefault(term, []).extend(names)
    coefficients_of |= {name: [name] for name in all_names}
    by_unspaced = {_unspaced(term): term for term in coefficients_of}

    labels = {}
    for asked, label in terms.items():
        term = asked if asked in coefficients_of else by_unspaced.get(_unspaced(asked), asked)
        if term not in coefficients_of:
            raise SGPLError(f"No fit has the term {asked!r}. {suggest(asked, coefficients_of)}")
        for name in coefficients_of[term]:
            if label == asked:  # the user gave no label
                labels[name] = name
            elif name == term:
                labels[name] = label
            else:
                labels[name] = f"{label}: {_level_in(name, term)}"
    return labels


def _unspaced(text: str) -> str:
    return "".join(text.split())


def _level_in(name: str, term: str) -> str:
    """The level in the name of a term's coefficient, such as "b" in "g[T.b]"."""
    return name.removeprefix(term).removeprefix("[T.").removeprefix("[").removesuffix("]")


def _decimals(cells: Sequence[Cell]) -> int:
    """The usual number of decimals, or as many as show two digits of the least standard error."""
    standard_errors = [cell.standard_error for cell in cells if cell.standard_error > 0]
    if not standard_errors:
        return 3
    least = min(standard_errors)
    if least >= _NO_DECIMALS_FROM:
        return 0
    if least >= _ONE_DECIMAL_FROM:
        return 1
    return max(3, 1 - math.floor(math.log10(least)))


def _with_decimals(value: float, decimals: int) -> str:
    """The value with so many decimals, unless it is NaN or would be too long."""
    if decimals <= _MAX_FIXED_DIGITS and abs(value) < 10.0**_MAX_FIXED_DIGITS:
        return f"{value:,.{decimals}f}"
    return number(value, 4)


class FitsTable(Exported):
    """Several fits side by side, with a column for each.

    ``geosgpl.table`` returns it. It prints as a table, and `to_latex`, `to_markdown`, `to_html` and
    `to_csv` export that table. `to_frame` gives its numbers.

    Examples
    --------
    >>> table = geosgpl.table([result], names=["SG-PL"])
    >>> table.to_markdown().splitlines()[0]
    '|  | SG-PL |'
    """

    _entries: dict[str, Entry]  # by heading
    _rows: dict[str, str]  # the label of each coefficient that is shown
    _levels: list[float]  # the p-values that earn one star, two stars and so on
    _digits: int | None

    def __init__(
        self,
        *,
        entries: dict[str, Entry],
        rows: dict[str, str],
        levels: list[float],
        digits: int | None,
        inputs: list[str],
    ) -> None:
        vars(self).update(
            _entries=entries, _rows=rows, _levels=levels, _digits=digits, _inputs=inputs
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the table's numbers and facts, unrounded.

        Returns
        -------
        pandas.DataFrame
            A column for each fit. Each estimate's row is followed by the rows ``<term> (se)`` and
            ``<term> (p)``. The statistics and facts that are printed under the estimates come last.

        Examples
        --------
        >>> geosgpl.table([result]).to_frame().index[:3].tolist()
        ['Intercept', 'Intercept (se)', 'Intercept (p)']
        """
        rows: list[tuple[str, Sequence[float] | Sequence[str]]] = []
        for label, cells in self._coefficient_rows() + self._spatial_rows():
            rows.append((label, [cell.value for cell in cells]))
            rows.append((f"{label} (se)", [cell.standard_error for cell in cells]))
            rows.append((f"{label} (p)", [cell.p_value for cell in cells]))
        for key, values in self._statistics().items():
            rows.append((_STATISTICS[key].label, values))
        for key, texts in self._facts().items():
            rows.append((_FACT_LABELS[key] or "Standard errors (size)", texts))
        rows += self._references().items()

        index = [label for label, _ in rows]
        data = [values for _, values in rows]
        return pd.DataFrame(data, index=index, columns=list(self._entries), dtype=object)

    def _for_csv(self) -> pd.DataFrame:
        return self.to_frame()

    def _coefficient_rows(self) -> list[_Row]:
        entries = self._entries.values()
        return [
            _Row(label, [entry.coefficients.get(name, Cell()) for entry in entries])
            for name, label in self._rows.items()
        ]

    def _spatial_rows(self) -> list[_Row]:
        entries = self._entries.values()
        labels: dict[str, str] = {}
        for entry in entries:
            labels |= entry.spatial_labels
        return [
            _Row(label, [entry.spatial.get(name, Cell()) for entry in entries])
            for name, label in labels.items()
        ]

    def _statistics(self) -> dict[str, list[float]]:
        """A row for each statistic that any fit has."""
        rows = {}
        for key in _STATISTICS:
            values = [entry.statistics.get(key, math.nan) for entry in self._entries.values()]
            if not np.isnan(values).all():
                rows[key] = values
        return rows

    def _facts(self) -> dict[str, list[str]]:
        """A row for each fact that any fit has, but not for a family that is always Gaussian."""
        rows = {}
        for key in _FACT_LABELS:
            texts = [entry.facts[key] or "" for entry in self._entries.values()]
            if any(texts) and set(texts) != {"gaussian"}:
                rows[key] = texts
        return rows

    def _references(self) -> dict[str, list[str]]:
        """A row for each category whose reference level differs between the fits."""
        references = [entry.references for entry in self._entries.values()]
        categories = dict.fromkeys(category for levels in references for category in levels)
        rows = {}
        for category in categories:
            distinct = {levels[category] for levels in references if category in levels}
            if len(distinct) > 1:
                texts = [levels.get(category, "") for levels in references]
                rows[f"Reference of {category}"] = texts
        return rows

    def _report(self) -> Report:
        facts = self._facts()
        first_note = "Standard errors in brackets."
        # If the fits agree on the first fact, which is the response, a note takes its row's place.
        first_key, first_texts = next(iter(facts.items()))
        if len(set(first_texts)) == 1:
            del facts[first_key]
            first_note = f"Response: {first_texts[0]}. {first_note}"
        fact_rows = [[_FACT_LABELS[key], *texts] for key, texts in facts.items()]
        fact_rows += [[label, *levels] for label, levels in self._references().items()]

        groups = [
            self._printed_estimates(self._coefficient_rows()),
            self._printed_estimates(self._spatial_rows()),
            self._printed_statistics(),
            fact_rows,
        ]
        table = Table(["", *self._entries], [group for group in groups if group])

        notes = [first_note]
        if self._levels:
            keys = [f"{'*' * count} p < {level:g}" for count, level in enumerate(self._levels, 1)]
            notes.append(", ".join(keys))
        return Report("", [table], notes + self._caveats(), for_print=True)

    def _printed_estimates(self, rows: list[_Row]) -> list[list[str]]:
        """For each parameter, a line of values with their stars and a line of standard errors."""
        lines = []
        for label, cells in rows:
            decimals = _decimals(cells) if self._digits is None else self._digits
            values = [label]
            standard_errors = [""]
            for cell in cells:
                stars = "*" * sum(cell.p_value < level for level in self._levels)
                values.append(_with_decimals(cell.value, decimals) + stars)
                if math.isnan(cell.standard_error):
                    standard_errors.append("")
                else:
                    standard_errors.append(f"({_with_decimals(cell.standard_error, decimals)})")
            lines += [values, standard_errors]
        return lines

    def _printed_statistics(self) -> list[list[str]]:
        lines = []
        for key, values in self._statistics().items():
            label, template = _STATISTICS[key]
            texts = ["" if math.isnan(value) else template.format(value) for value in values]
            lines.append([label, *texts])
        return lines

    def _caveats(self) -> list[str]:
        """Notes on what a reader would otherwise take for a mistake."""
        notes = []
        for heading, entry in self._entries.items():
            notes += self._few_df_note(heading, entry)
            for caveat in entry.caveats:
                notes.append(message("In {heading}, {caveat}.", heading=heading, caveat=caveat))
        if self._references():
            notes.append(
                "Coefficients that are measured from different reference levels do not compare."
            )
        with_likelihood = [entry for entry in self._entries.values() if "llf" in entry.statistics]
        if len({entry.facts["absorbed"] for entry in with_likelihood}) > 1:
            notes.append("Log-likelihood and BIC do not compare across different fixed effects.")
        return notes

    def _few_df_note(self, heading: str, entry: Entry) -> list[str]:
        shown = [name for name in self._rows if name in entry.df]
        labels = [self._rows[name] for name in shown if entry.df[name] < _FEW_DF]
        if not labels or not self._levels:
            return []
        which = "every coefficient" if len(labels) == len(shown) else ", ".join(labels)
        return [
            f"In {heading}, stars are from Student's t on under {_FEW_DF} degrees of freedom for "
            f"{which}."
        ]

"""Several fits side by side, as a paper prints them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.fit import Fit
from ..._errors import SGPLError, suggest
from ..._formatting import number
from ..._inference import understated
from ..._models.autoregressive.details import WithNeighbours
from .exports import Exported
from .tables import Report, Table

Estimates = dict[
    str, tuple[float, float, float]
]  # by row: the value, its standard error and its p-value
_STATISTICS = {
    "nobs": ("Rows", "{:,}"),
    "rsquared": ("R-squared", "{:.3f}"),
    "llf": ("Log-likelihood", "{:,.1f}"),
    "bic": ("BIC", "{:,.1f}"),
}
_FACTS = {
    "response": "Response",
    "method": "Method",
    "family": "Family",
    "exposure": "Exposure",
    "offset": "Offset",
    "weights": "Row weights",
    "absorbed": "Fixed effects",
    "time": "Periods",
    "neighbours": "Neighbours",
    "errors": "Standard errors",
    "errors_size": "",
}
_FEW_DF = 10
_BLANK = (math.nan,) * 3


@dataclass(frozen=True, kw_only=True)
class Entry:
    """What the table holds of one fit."""

    coefficients: Estimates
    spatial: Estimates
    labels: dict[str, str]  # of the spatial parameters
    terms: dict[str, list[str]]  # the coefficients of each
    statistics: dict[str, float]
    facts: dict[str, str | None]
    df: dict[str, float]  # by coefficient
    caveats: list[str]
    name_parts: dict[
        str, frozenset[str]
    ]  # of each coefficient, which are the same however an interaction is ordered
    references: dict[str, str]  # the reference level of each category

    @classmethod
    def of(cls, fit: Fit[Any]) -> Entry:
        names, spatial, options, effects = (
            fit.names,
            fit.estimate.spatial,
            fit.options,
            fit.rows.about.model.effects,
        )
        table, response, outcomes = (
            fit.table(),
            fit.rows.about.model.formula.response,
            fit.rows.layout.outcomes,
        )
        rows = [(row.estimate, row.std_error, row.p_value) for row in table.itertuples()]
        errors, size = (
            sandwich.named() if (sandwich := fit.covariance.sandwich) else ("model-based", None)
        )
        layout = fit.rows.layout
        caveats = [
            fit.description.caveat(),
            understated.CAVEAT if fit.covariance.understated else None,
        ]
        return cls(
            coefficients=dict(zip(names, rows)),
            spatial={parameter.name: row for parameter, row in zip(spatial, rows[len(names) :])},
            labels={parameter.name: parameter.label for parameter in spatial},
            terms={term: [names[at] for at in columns] for term, columns in fit.terms.items()},
            statistics={
                "nobs": fit.rows.nobs,
                "rsquared": fit.rsquared,
                **fit.description.statistics(),
            },
            df=dict(zip(names, table.df)),
            caveats=[caveat for caveat in caveats if caveat],
            name_parts=_name_parts(fit),
            references={key: str(layout.levels[key][code]) for key, code in layout.references},
            facts={
                "response": f"{response} is {outcomes[1]}" if outcomes else response,
                "method": fit.description.label(),
                "family": options.family,
                "exposure": options.exposure,
                "offset": options.offset,
                "weights": options.weights,
                "absorbed": effects and ", ".join(effect.name for effect in effects.each) or None,
                "time": options.time,
                "neighbours": _neighbours(fit),
                "errors": errors,
                "errors_size": size,
            },
        )

    def renamed(self, names: Mapping[str, str]) -> Entry:
        """With another name for each coefficient."""
        return replace(
            self,
            coefficients={names[name]: row for name, row in self.coefficients.items()},
            terms={term: [names[name] for name in own] for term, own in self.terms.items()}
            | {old: [new] for old, new in names.items() if old != new},
            df={names[name]: df for name, df in self.df.items()},
        )


def _name_parts(fit: Fit[Any]) -> dict[str, frozenset[str]]:
    layout = fit.rows.layout
    own = {name: frozenset(parts) for name, parts in zip(layout.names, layout.name_parts)}
    lags = {f"W_{name}": parts | {"\0lag"} for name, parts in own.items()}
    return {name: (lags | own).get(name, frozenset([name])) for name in fit.names}


def with_common_names(entries: Sequence[Entry]) -> list[Entry]:
    """An interaction that one fit writes as x:z and another as z:x takes the name that comes first."""
    first: dict[frozenset[str], str] = {}
    renamed = []
    for entry in entries:
        renamed.append(
            entry.renamed(
                {name: first.setdefault(parts, name) for name, parts in entry.name_parts.items()}
            )
        )
    return renamed


def _neighbours(fit: Fit[Any]) -> str | None:
    if not isinstance(fit.details, WithNeighbours):
        return None
    return (
        fit.details.weights.label.replace(" neighbours", "")
        .replace("neighbours ", "")
        .replace(" contiguity", "")
    )


def chosen_rows(entries: Sequence[Entry], terms: Mapping[str, str] | None) -> dict[str, str]:
    """The label of each coefficient that is shown, in order. `terms` may name coefficients or whole terms."""
    every = list(dict.fromkeys(name for entry in entries for name in entry.coefficients))
    if terms is None:
        return {name: name for name in every}
    known: dict[str, list[str]] = {}
    for entry in entries:
        for term, names in entry.terms.items():
            known[term] = list(dict.fromkeys(known.get(term, []) + names))
    known |= {name: [name] for name in every}
    unspaced, rows = {"".join(term.split()): term for term in known}, {}
    for asked, label in terms.items():
        if (
            term := asked if asked in known else unspaced.get("".join(asked.split()), asked)
        ) not in known:
            raise SGPLError(f"No fit has the term {asked!r}. {suggest(asked, known)}")
        for name in known[term]:
            level = name.removeprefix(term).removeprefix("[T.").removeprefix("[").removesuffix("]")
            rows[name] = name if label == asked else label if name == term else f"{label}: {level}"
    return rows


def _decimals(row: Sequence[tuple[float, float, float]]) -> int:
    """Three, or as many as show two digits of the smallest error; fewer where the errors are large."""
    smallest = min((error for _, error, _ in row if error > 0), default=0.1)
    needed = 1 - math.floor(math.log10(smallest))
    return max(needed, 3 if smallest < 10 else 1 if smallest < 1000 else 0)


def _fixed(value: float, decimals: int) -> str:
    return number(value, 4) if decimals > 12 or not abs(value) < 1e12 else f"{value:,.{decimals}f}"


class FitsTable(Exported):
    """What ``geosgpl.table`` returns."""

    _entries: dict[str, Entry]
    _rows: dict[str, str]
    _levels: list[float]
    _digits: int | None

    def __init__(
        self,
        *,
        entries: dict[str, Entry],
        rows: dict[str, str],
        levels: list[float],
        digits: int | None,
    ) -> None:
        vars(self).update(_entries=entries, _rows=rows, _levels=levels, _digits=digits)

    def _estimates(self) -> list[list[tuple[str, list[tuple[float, float, float]]]]]:
        """The coefficients and then the spatial parameters: a label, and what each fit has for it."""
        entries = self._entries.values()
        spatial = {name: label for entry in entries for name, label in entry.labels.items()}
        return [
            [
                (label, [e.coefficients.get(name, _BLANK) for e in entries])
                for name, label in self._rows.items()
            ],
            [
                (label, [e.spatial.get(name, _BLANK) for e in entries])
                for name, label in spatial.items()
            ],
        ]

    def _facts(self) -> dict[str, list[str]]:
        found = {
            key: [entry.facts[key] or "" for entry in self._entries.values()] for key in _FACTS
        }
        return {
            key: texts for key, texts in found.items() if any(texts) and set(texts) != {"gaussian"}
        }

    def _references(self) -> dict[str, list[str]]:
        """A row for each category whose reference level differs between the fits."""
        entries, rows = self._entries.values(), {}
        for key in dict.fromkeys(key for entry in entries for key in entry.references):
            if len({entry.references[key] for entry in entries if key in entry.references}) > 1:
                rows[f"Reference of {key}"] = [entry.references.get(key, "") for entry in entries]
        return rows

    def _statistics(self) -> dict[str, list[float]]:
        found = {
            key: [entry.statistics.get(key, math.nan) for entry in self._entries.values()]
            for key in _STATISTICS
        }
        return {key: values for key, values in found.items() if not np.isnan(values).all()}

    def to_frame(self) -> pd.DataFrame:
        """A column for each fit: every estimate, with its rows ``(se)`` and ``(p)``, and then what is printed below.

        >>> geosgpl.table([result]).to_frame().index[:3].tolist()
        ['Intercept', 'Intercept (se)', 'Intercept (p)']
        """
        rows: list[tuple[str, Sequence[Any]]] = []
        for label, row in (item for group in self._estimates() for item in group):
            rows += zip((label, f"{label} (se)", f"{label} (p)"), zip(*row))
        rows += [(_STATISTICS[key][0], values) for key, values in self._statistics().items()]
        rows += [
            (_FACTS[key] or "Standard errors (size)", texts) for key, texts in self._facts().items()
        ]
        rows += self._references().items()
        return pd.DataFrame(
            [row for _, row in rows],
            [label for label, _ in rows],
            list(self._entries),
            dtype=object,
        )

    def _for_csv(self) -> pd.DataFrame:
        return self.to_frame()

    def _lines(self, label: str, row: list[tuple[float, float, float]]) -> list[list[str]]:
        decimals = _decimals(row) if self._digits is None else self._digits
        return [
            [
                label,
                *(
                    _fixed(value, decimals) + "*" * sum(p < level for level in self._levels)
                    for value, _, p in row
                ),
            ],
            [
                "",
                *(
                    "" if math.isnan(error) else f"({_fixed(error, decimals)})"
                    for _, error, _ in row
                ),
            ],
        ]

    def _caveats(self) -> list[str]:
        """What a reader would otherwise take for a mistake."""
        found = []
        for name, entry in self._entries.items():
            few = [
                label
                for term, label in self._rows.items()
                if entry.df.get(term, math.inf) < _FEW_DF
            ]
            if few and self._levels:
                which = (
                    "every coefficient"
                    if len(few) == len(self._rows.keys() & entry.df)
                    else ", ".join(few)
                )
                found.append(
                    f"In {name}, stars are from Student's t on under {_FEW_DF} degrees of freedom for {which}."
                )
            found += [f"In {name}, {caveat}." for caveat in entry.caveats]
        if self._references():
            found.append(
                "Coefficients that are measured from different reference levels do not compare."
            )
        if (
            len(
                {
                    entry.facts["absorbed"]
                    for entry in self._entries.values()
                    if "llf" in entry.statistics
                }
            )
            > 1
        ):
            found.append("Log-likelihood and BIC do not compare across different fixed effects.")
        return found

    def _report(self) -> Report:
        facts = [[_FACTS[key], *texts] for key, texts in self._facts().items()]
        note = "Standard errors in brackets."
        if len(set(facts[0][1:])) == 1:
            note = f"Response: {facts.pop(0)[1]}. {note}"
        facts += [[label, *levels] for label, levels in self._references().items()]
        groups = [
            [line for item in group for line in self._lines(*item)] for group in self._estimates()
        ]
        groups.append(
            [
                [
                    _STATISTICS[key][0],
                    *("" if math.isnan(v) else _STATISTICS[key][1].format(v) for v in values),
                ]
                for key, values in self._statistics().items()
            ]
        )
        stars = ", ".join(
            f"{'*' * count} p < {level:g}" for count, level in enumerate(self._levels, 1)
        )
        table = Table(["", *self._entries], [group for group in (*groups, facts) if group])
        return Report("", [table], [note, *filter(None, [stars]), *self._caveats()], for_print=True)

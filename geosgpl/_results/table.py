"""``geosgpl.table``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import number, whole
from .._errors import SGPLError
from .._output.reports.fits import Entry, FitsTable, chosen_rows, with_common_names
from .result import Result

_USUAL_LEVELS = (0.05, 0.01, 0.001)


def _listed(name: str, value: Any, kind: type, what: str) -> list[Any]:
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if odd := [item for item in items if not isinstance(item, kind)]:
        raise SGPLError(
            f"{name} must be a list of {what}, but holds one of the type {type(odd[0]).__name__}."
        )
    return items


def _levels(stars: Any) -> list[float]:
    if isinstance(stars, bool | np.bool_ | None):
        return list(_USUAL_LEVELS) if stars else []
    given = _listed("stars", stars, float, "levels, as in stars=[0.1, 0.05, 0.01]")
    return sorted({number("Each level of stars", level, 0, 1) for level in given}, reverse=True)


def table(
    results: Iterable[Result] | Mapping[str, Result],
    *,
    names: Sequence[str] | None = None,
    stars: bool | Sequence[float] = True,
    digits: int | None = None,
    terms: Sequence[str] | Mapping[str, str] | None = None,
) -> FitsTable:
    """Several fits side by side, to print, or to export with ``to_latex``, ``to_markdown``, ``to_html`` or ``to_csv``.

    Parameters
    ----------
    results : list of Result, or a dict of them by heading
    names : list of str, optional
        The headings; by default (1), (2) and so on.
    stars : bool or list of float, default True
        The p-values below which an estimate gets one more star; by default 0.05, 0.01 and 0.001.
    digits : int, optional
        Decimal places, from 0 to 12. By default each row has enough for its standard errors.
    terms : list of str, or a dict from them to labels, optional
        The coefficients or whole terms to show, in this order.

    Examples
    --------
    >>> ols = gdf.sgpl.fit("y ~ x", method="ols")
    >>> geosgpl.table([ols, result], names=["OLS", "SG-PL"]).to_frame().loc["Rows"].tolist()
    [2000, 2000]
    """
    if isinstance(results, Mapping):
        names, results = [str(key) for key in results] if names is None else names, results.values()
    fits = [result._fit for result in _listed("results", results, Result, "what fit returns")]
    if not fits:
        raise SGPLError("There are no results to put in a table. Pass a list of what fit returns.")
    names = (
        [f"({i})" for i in range(1, len(fits) + 1)]
        if names is None
        else _listed("names", names, str, "texts")
    )
    if not len(fits) == len(names) == len(set(names)):
        raise SGPLError(
            f"names must be {len(fits)} different texts, one for each result, not {names!r}."
        )
    levels, digits = _levels(stars), None if digits is None else whole("digits", digits, 0, 12)
    labels = (
        None
        if terms is None
        else {term: term for term in _listed("terms", terms, str, "terms' names")}
    )
    if isinstance(terms, Mapping):
        labels = {term: str(label) for term, label in terms.items()}
    entries = with_common_names([Entry.of(fit) for fit in fits])
    return FitsTable(
        entries=dict(zip(names, entries)),
        rows=chosen_rows(entries, labels),
        levels=levels,
        digits=digits,
    )

"""``geosgpl.table``: the checks of its arguments. The reports lay the table out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from .._checks import number, whole
from .._errors import SGPLError
from .._output.reports.fits import Entry, FitsTable, row_labels, with_common_names
from .result import Result

T = TypeVar("T")

_USUAL_LEVELS = (0.05, 0.01, 0.001)
_MAX_DIGITS = 12


def table(
    results: Iterable[Result] | Mapping[str, Result],
    *,
    names: Sequence[str] | None = None,
    stars: bool | Sequence[float] = True,
    digits: int | None = None,
    terms: Sequence[str] | Mapping[str, str] | None = None,
) -> FitsTable:
    """Put several fits side by side, as in the regression table of a paper.

    Parameters
    ----------
    results : list of Result, or dict of str to Result
        The fits, one for each column. The keys of a dict are the headings.
    names : list of str, optional
        The headings. By default they are (1), (2) and so on.
    stars : bool or list of float, default True
        The p-values below which an estimate gets one more star. True stands for 0.05, 0.01 and
        0.001, and False gives no stars.
    digits : int, optional
        The number of decimal places, from 0 to 12. By default each row has enough to show its
        standard errors.
    terms : list of str, or dict of str to str, optional
        The coefficients or whole terms to show, in this order. A dict also gives them labels. By
        default all are shown.

    Returns
    -------
    FitsTable
        Print it, or export it with ``to_latex()``, ``to_markdown()``, ``to_html()``,
        ``to_csv(path)`` or ``to_frame()``.

    Examples
    --------
    >>> ols = gdf.sgpl.fit("y ~ x", method="ols")
    >>> sgpl = gdf.sgpl.fit("y ~ x")
    >>> table = geosgpl.table({"OLS": ols, "SG-PL": sgpl})
    >>> table.to_frame().loc["Rows"].to_dict()
    {'OLS': 2000, 'SG-PL': 2000}
    """
    if isinstance(results, Mapping):
        if names is None:
            names = [str(key) for key in results]
        results = results.values()
    fits = [result._fit for result in _list_of(Result, results, "results", "what fit returns")]
    if not fits:
        raise SGPLError("There are no results to put in a table. Pass a list of what fit returns.")

    headings = _headings(names, len(fits))
    levels = _star_levels(stars)
    if digits is not None:
        digits = whole("digits", digits, 0, _MAX_DIGITS)
    labels = _term_labels(terms)

    entries = with_common_names([Entry.of(fit) for fit in fits])
    inputs = [file for fit in fits for file in fit.input_files]
    return FitsTable(
        entries=dict(zip(headings, entries)),
        rows=row_labels(entries, labels),
        levels=levels,
        digits=digits,
        inputs=inputs,
    )


def _list_of(kind: type[T], value: object, name: str, description: str) -> list[T]:
    """The argument `name` as a list of this type. A single item needs no list round it."""
    items: list[Any] = [value]
    if isinstance(value, Iterable) and not isinstance(value, str):
        items = list(value)
    for item in items:
        if not isinstance(item, kind):
            raise SGPLError(
                f"{name} must be a list of {description}, but holds one of the type "
                f"{type(item).__name__}."
            )
    return items


def _headings(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"({column})" for column in range(1, count + 1)]
    headings = _list_of(str, names, "names", "texts")
    if len(headings) != count or len(set(headings)) != count:
        raise SGPLError(
            f"names must be {count} different texts, one for each result, not {headings!r}."
        )
    return headings


def _star_levels(stars: bool | Sequence[float] | None) -> list[float]:
    """The p-values that earn a star, from the largest down."""
    if isinstance(stars, bool | np.bool_ | None):
        return list(_USUAL_LEVELS) if stars else []
    given = _list_of(float, stars, "stars", "levels, as in stars=[0.1, 0.05, 0.01]")
    levels = {number("Each level of stars", level, 0, 1) for level in given}
    return sorted(levels, reverse=True)


def _term_labels(terms: Sequence[str] | Mapping[str, str] | None) -> dict[str, str] | None:
    """The label of each term that is to be shown, or None to show them all."""
    if terms is None:
        return None
    names = _list_of(str, terms, "terms", "terms' names")
    if isinstance(terms, Mapping):
        return {term: str(label) for term, label in terms.items()}
    return {name: name for name in names}

"""Which columns of X get a spatial lag in the SLX and Durbin models."""

from __future__ import annotations

from collections.abc import Sequence

from ..._data.design import Layout
from ..._data.formula.parsing import term_names
from ..._errors import SGPLError, suggest


def lagged_columns(layout: Layout, requested: str | Sequence[str] | None) -> list[int]:
    """The columns of the terms that the user named, or else of all the purely numeric terms."""
    if requested is None:
        return [column for term in layout.terms if term.numeric for column in term.columns]

    columns_by_name = _columns_by_name(layout)
    items = [requested] if isinstance(requested, str) else requested
    columns: set[int] = set()
    for item in items:
        names = [item] if item in columns_by_name else _parsed(item)
        for name in names:
            if name not in columns_by_name:
                raise SGPLError(
                    f"lagged names {name!r}, which is not a term of the formula. "
                    f"{suggest(name, columns_by_name)}"
                )
            columns.update(columns_by_name[name])
    return sorted(columns)


def with_intercept(layout: Layout, lagged: list[int]) -> list[int]:
    """These columns and any intercept, for weights that are not row-standardised.

    R's spatialreg lags the intercept too under such weights. Without that lag, the model would
    change with the origin of every lagged term.
    """
    intercept = [column for term in layout.terms if not term.factors for column in term.columns]
    return sorted([*intercept, *lagged])


def _columns_by_name(layout: Layout) -> dict[str, set[int]]:
    """The columns that each name stands for. A name is that of a column or of a whole term."""
    columns_by_name = {}
    for column, name in enumerate(layout.names):
        if name != "Intercept":
            columns_by_name[name] = {column}
    for term in layout.terms:
        if not term.factors:
            continue
        as_written = ":".join(term.factors)
        as_parsed = ":".join(sorted(term.factors))
        for name in (as_written, as_parsed):
            columns_by_name.setdefault(name, set()).update(term.columns)
    return columns_by_name


def _parsed(text: str) -> list[str]:
    try:
        return term_names(text)
    except SGPLError:
        raise SGPLError(
            f"lagged cannot be read: {text!r}. Join terms with +, as in 'area + age'."
        ) from None

"""Numbers as they are printed in summaries, tables and messages."""

from __future__ import annotations

import math

import pandas as pd

_SCIENTIFIC_FROM = 1e8
_SMALLEST_P = 0.001


def number(value: float | None, digits: int = 5) -> str:
    """To so many significant digits, with the zeros among them, unless it is exactly whole."""
    if value is None or math.isnan(value):
        return ""
    if abs(value) >= _SCIENTIFIC_FROM:
        return f"{value:.3e}"
    no_decimals_fit = abs(value) >= 10**digits - 0.5
    if no_decimals_fit or value == int(value):
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def p_value(value: float) -> str:
    if math.isnan(value):
        return ""
    if value < _SMALLEST_P:
        return f"<{_SMALLEST_P}"
    return f"{value:.3f}"


def with_nulls(table: pd.DataFrame) -> pd.DataFrame:
    """The table with None for what JSON cannot hold."""
    representable = table.notna() & (table != math.inf)
    return table.astype(object).where(representable, None)

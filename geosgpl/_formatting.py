"""Numbers as they are printed in summaries, tables and messages."""

from __future__ import annotations

import math

import pandas as pd


def number(value: float | None, digits: int = 5) -> str:
    """To so many significant digits, with the zeros among them, unless it is exactly whole."""
    if value is None or math.isnan(value):
        return ""
    if not abs(value) < 1e8:
        return f"{value:.3e}"
    return (
        f"{value:.0f}"
        if abs(value) >= 10**digits - 0.5 or value == int(value)
        else f"{value:#.{digits}g}".rstrip(".")
    )


def p_value(value: float) -> str:
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def with_nulls(table: pd.DataFrame) -> pd.DataFrame:
    """The table with None for what JSON cannot hold."""
    representable = table.notna() & (table != math.inf)
    return table.astype(object).where(representable, None)

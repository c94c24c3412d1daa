"""Text that stands for a missing value in a file or a layer of any format."""

from __future__ import annotations

import pandas as pd

_ARCGIS_NULL = "<null>"


def _cleaned(column: pd.Series) -> pd.Series:
    try:
        texts = {
            value: value.strip().lower()
            for value in column.unique().tolist()
            if isinstance(value, str)
        }
    except TypeError:  # lists, which no formula can use
        return column
    blank = [value for value, text in texts.items() if text in ("", _ARCGIS_NULL)]
    if not blank:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(blank)
    column = column.mask(column.isin(blank))
    rest = pd.Series([text for value, text in texts.items() if value not in blank], dtype=object)
    # <Null> turns a column of numbers into text on its way through a spreadsheet. Codes such as
    # 01234 stay text.
    plain = rest.str.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?(e[-+]?\d+)?").all()
    if plain and _ARCGIS_NULL in texts.values():
        return column.astype(object).astype(float)
    return column


def as_missing(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with blank text and ArcGIS's <Null> as missing values."""
    frame = frame.copy(deep=False)
    for i, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU" and dtype.name != "geometry":
            frame.isetitem(i, _cleaned(frame.iloc[:, i]))
    return frame

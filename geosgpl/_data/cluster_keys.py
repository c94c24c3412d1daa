"""Keys for the values of the column that names the clusters.

A key is a hash of the value, so that partitions agree on it without sharing a list of all the
clusters.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from .effects import coded
from .formula.factors import MISSING, RowFilter

_TOP_BIT = np.uint64(1 << 63)  # set in every key, since small keys mean pooled clusters


def _hashed(values: pd.Index) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        return pd.util.hash_array(values.astype(str).to_numpy(object), categorize=False)
    if values.dtype.kind != "f":
        return pd.util.hash_array(values.to_numpy(np.int64))
    # One missing value turns a partition's integers into floats.
    numbers = values.to_numpy(float)
    whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2.0**63)
    as_integers = np.where(whole, numbers, 0).astype(np.int64)
    return pd.util.hash_array(np.where(whole, as_integers, numbers.view(np.int64)))


def cluster_keys(column: pd.Series, name: str, rows: RowFilter) -> tuple[np.ndarray, pd.Index]:
    """A key for every row, and the distinct values. Rows that have no value are dropped."""
    codes, values = coded(column, name)
    rows.drop(codes < 0, MISSING, name)
    keys = np.append(_hashed(values), np.uint64(0)) | _TOP_BIT
    return keys[codes], values

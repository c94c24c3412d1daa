"""Giving a Shapefile's floats all of their digits.

GDAL writes 15 decimal places in a field of 24 characters, which rounds small numbers and cuts
large ones. The shortest spelling that gives a float back, with an exponent if need be, always fits
in those 24 characters. GDAL reads it, and ArcGIS itself writes exponents.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow as pa

_BLOCK = 32  # bytes in the file's header, and in the description of each field
_WIDTH_BYTE = 16  # of a description


def write_floats_in_full(file: Path, columns: list[pa.ChunkedArray]) -> None:
    """Rewrite the cells that lost digits. `columns` are those that were written, in order."""
    content = np.fromfile(file, np.uint8)
    header_size, record_size = content[8:12].view("<u2").tolist()
    n_rows = len(columns[0])
    body = content[header_size : header_size + n_rows * record_size]
    if len(body) < n_rows * record_size:
        raise OSError(f"{file.name} is incomplete")
    records = body.reshape(n_rows, record_size)

    start = 1  # after the byte that marks a deleted row
    for position, column in enumerate(columns):
        width = int(content[_BLOCK * (position + 1) + _WIDTH_BYTE])
        cells = records[:, start : start + width]
        start += width
        if not pa.types.is_floating(column.type):
            continue
        numbers = column.to_numpy(zero_copy_only=False)
        rows = np.flatnonzero(~np.isnan(numbers))
        stored = cells[rows].view(f"S{width}").ravel().astype(float)
        changed = rows[stored != numbers[rows]]
        texts = [repr(number).rjust(width) for number in numbers[changed].tolist()]
        cells[changed] = np.array(texts, f"S{width}").view(np.uint8).reshape(-1, width)
    with open(file, "wb") as output:
        output.write(content.data)

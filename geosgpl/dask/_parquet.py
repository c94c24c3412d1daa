"""A folder or glob of Parquet files as a Dask frame whose errors name the file."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd

from .._core.fit import Fit
from .._core.method import Method
from .._data import dates
from .._data.columns import column_names
from .._data.formula.parsing import parse
from .._data.locations import earth_crs
from .._data.special_columns import Roles
from .._errors import SGPLError, optional
from .._io import folders, paths
from .._io.request import Request, relabelled
from .._options import Options
from ._fitting import fit


def _read(piece: folders.Piece, dayfirst: bool | None, empty: bool = False) -> pd.DataFrame:
    return pd.DataFrame(dates.converted(piece.read(empty), dayfirst))


def fit_files(
    pattern: str,
    formula: str,
    method: Method[Any],
    options: Options,
    reading: dict[str, Any],
    scheduler: str | None,
) -> Fit[Any]:
    """The command line's fit of several files. `reading` holds its flags for reading."""
    files = folders.parquet_files(pattern)
    if not files:
        raise SGPLError(
            f"No Parquet file matches {pattern!r}. Check the path, and put quotes round a glob."
        )
    extra = reading.keys() - {"x", "y", "wkt", "crs", "dayfirst"}
    if extra:
        raise SGPLError(f"--{min(extra)} does not apply to Parquet files. Leave it out.")
    x, y, wkt, crs = (reading.get(name) for name in ("x", "y", "wkt", "crs"))
    request = Request(
        name=pattern,
        formula=formula,
        crs=crs and earth_crs(crs),
        named=(x, y, wkt),
        also=Roles.of(options).columns,
    )
    pieces = folders.pieces(files, request)
    geometry = pieces[0].geometry
    if geometry:
        wkt = geometry.column
        crs = earth_crs(relabelled(pattern, geometry.crs, crs))
    read = partial(_read, dayfirst=reading.get("dayfirst"))
    meta = read(pieces[0], empty=True)
    parse(formula, column_names(meta), restricted=True)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"dataframe.convert-string": False}))  # WKB is not text
        if scheduler:
            try:
                stack.enter_context(optional("distributed", "dask").Client(scheduler, timeout=15))
            except (OSError, ValueError) as error:
                raise SGPLError(
                    f"No Dask scheduler answers at {scheduler!r} ({error}). Start one there."
                ) from error
        frame = dd.from_map(read, pieces, meta=meta, enforce_metadata=False)
        source = {
            "paths": [str(file) for file in (paths.literal(pattern).resolve(), *files)],
            "layer": None,
        }
        return fit(frame, formula, method, options, named=(x, y, wkt), crs=crs, source=source)

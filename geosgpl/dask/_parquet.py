"""A folder or glob of Parquet files as a Dask frame whose errors name the file."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import dask
import dask.dataframe as dd
import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from .._errors import SGPLError, listing, optional
from .._files.read import geo_metadata, parquet_files
from .._options import Options
from .._prepare.coordinates import Position
from .._prepare.formula import parse
from .._prepare.locations import earth_crs
from .._results.fit import Fit
from ._fitting import fit

_PIECE_ROWS = 1_000_000


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException, json.JSONDecodeError) as error:
        raise SGPLError(f"{path} cannot be read as Parquet ({error}). Replace it, or move it away.") from error


def _literal(text: str) -> Any:
    number = re.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?", text)
    return json.loads(text) if number else text


def _folder_columns(path: Path) -> dict[str, Any]:
    """Columns kept in folder names such as year=2015."""
    pairs = (unquote(part).split("=", 1) for part in path.parent.parts if "=" in part)
    return {k: None if v == "__HIVE_DEFAULT_PARTITION__" else _literal(v) for k, v in pairs}


@dataclass(frozen=True)
class _Piece:
    path: Path
    groups: list[int] | None  # None for a whole file, whose geometry is not WKB
    first: int  # the number of its first row among all the files'
    columns: list[str]

    def read(self) -> pd.DataFrame:
        with _naming(self.path), pq.ParquetFile(self.path) as file:
            stored = [name for name in self.columns if name in file.schema_arrow.names]
            if self.groups is None:
                frame = gpd.read_parquet(self.path, columns=stored).to_wkb()
            else:
                frame = file.read_row_groups(self.groups, stored, use_threads=False).to_pandas(ignore_metadata=True)
        frame.index = pd.RangeIndex(self.first, self.first + len(frame))
        return frame.assign(**{k: v for k, v in _folder_columns(self.path).items() if k not in stored})[self.columns]


def _geometry(schema: Any) -> tuple[str | None, Any, bool]:
    """A GeoParquet file's geometry column, its CRS, and whether it is WKB."""
    if not (geo := geo_metadata(schema)):
        return None, None, True
    column = geo["columns"][geo["primary_column"]]
    return geo["primary_column"], column.get("crs", "OGC:CRS84"), column["encoding"] == "WKB"


def _pieces(files: list[Path], columns: list[str], crs: Any) -> list[_Piece]:
    pieces, first = [], 0
    for path in files:
        with _naming(path), pq.ParquetFile(path) as file:
            schema, sizes = (
                file.schema_arrow,
                [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)],
            )
            _, own, wkb = _geometry(schema)
        if absent := set(columns) - {*schema.names, *_folder_columns(path)}:
            raise SGPLError(
                f"{path} lacks the columns {listing(sorted(absent))} that the other files have. Move it away."
            )
        if crs and own != crs and not (own and earth_crs(own).equals(earth_crs(crs), ignore_axis_order=True)):
            raise SGPLError(f"{path} is in another CRS than {files[0]}. Convert the files to one CRS.")
        step = max(1, _PIECE_ROWS // max(*sizes, 1, 1)) if wkb else max(len(sizes), 1)
        for start in range(0, max(len(sizes), 1), step):
            groups = list(range(start, min(start + step, len(sizes))))
            pieces.append(_Piece(path, groups if wkb else None, first, columns))
            first += sum(sizes[start : start + step])
    return pieces


def fit_files(pattern: str, formula: str, options: Options, reading: dict[str, Any], scheduler: str | None) -> Fit:
    files = parquet_files(pattern)
    if not files:
        raise SGPLError(f"No Parquet file matches {pattern!r}. Check the path, and put quotes round a glob.")
    if extra := reading.keys() - {"x", "y", "wkt", "crs"}:
        raise SGPLError(f"--{min(extra)} does not apply to Parquet files. Leave it out.")
    with _naming(files[0]):
        schema = pq.read_schema(files[0])
        geometry, crs, _ = _geometry(schema)
    names = [*schema.names, *_folder_columns(files[0])]
    if geometry and not reading.keys() & {"x", "y", "wkt"}:
        reading = {"wkt": geometry, "crs": reading.get("crs") or earth_crs(crs)}
    position = Position.find(names, *(reading.get(name) for name in ("x", "y", "wkt")))
    columns = list(dict.fromkeys([*parse(formula, names, restricted=True).columns(), *position.columns]))
    pieces = _pieces(files, columns, crs)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"dataframe.convert-string": False}))  # WKB is not text
        if scheduler:
            try:
                stack.enter_context(optional("distributed", "dask").Client(scheduler, timeout=15))
            except (OSError, ValueError) as error:
                raise SGPLError(f"No Dask scheduler answers at {scheduler!r} ({error}). Start one there.") from error
        frame = dd.from_map(_Piece.read, pieces, meta=pd.DataFrame(columns=columns), enforce_metadata=False)
        done = fit(frame, formula, options, **reading)
    return replace(done, data=replace(done.data, source={"paths": [str(f) for f in files], "layer": None}))

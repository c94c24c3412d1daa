"""Many Parquet files as one table, with the same columns, types and CRS in every piece."""

from __future__ import annotations

import glob
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj

from .._errors import SGPLError, listing
from .._messages import message
from . import arrow, blanks, paths
from .request import Request

PARQUET = (".parquet", ".geoparquet", ".pq", ".parq")
_NULL_KEYS = ("__HIVE_DEFAULT_PARTITION__", "", "NULL", "null", "nan", "<NA>", "<Null>")
_PIECE_ROWS = 1_000_000


def _is_parquet(file: Path) -> bool:
    if file.suffix or not file.is_file():
        return file.suffix.lower() in PARQUET and file.is_file()
    with open(file, "rb") as handle:  # Hive and Athena write names with no ending
        return handle.read(4) == b"PAR1"


def _visible_files(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """The files under a folder and the folders that it links to.

    As in Arrow, names from . or _ are hidden.
    """
    if folder.resolve() not in seen:
        seen.add(folder.resolve())
        for entry in sorted(entry for entry in folder.iterdir() if entry.name[0] not in "._"):
            yield from _visible_files(entry, seen) if entry.is_dir() else [entry]


def parquet_files(pattern: str | Path) -> list[Path]:
    """The Parquet files under a folder or matching a glob, with part 2 before part 10."""
    root = paths.literal(pattern)
    if root.is_dir():
        files = list(filter(_is_parquet, _visible_files(root, set())))
    elif root.exists():
        files = [root]
    else:  # the folders that exist are taken literally, whatever their names hold
        base = next(parent for parent in root.parents if parent.is_dir())
        names = glob.glob(str(Path(glob.escape(str(base)), root.relative_to(base))), recursive=True)
        files = [Path(name) for name in names if Path(name).is_file()]
    return sorted(files, key=lambda f: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(f)))


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with open(path, "rb") as handle:
            yield pq.ParquetFile(handle)
    except (
        OSError,
        pa.ArrowException,
        json.JSONDecodeError,
        KeyError,
        pyproj.exceptions.CRSError,
    ) as error:
        raise SGPLError(
            f"{path} cannot be read as Parquet ({error}). Replace it, or move it away."
        ) from error


@dataclass(frozen=True)
class _File:
    path: Path
    schema: pa.Schema
    geometry: arrow.Geometry | None
    sizes: list[int]  # of its row groups
    keys: dict[str, str | None]  # columns kept in folder names such as year=2015

    @classmethod
    def of(cls, path: Path) -> _File:
        with _opened(path) as file:
            schema = file.schema_arrow
            geometry = arrow.find_geometry(file.schema_arrow, file)
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
        keys = {}
        for folder in path.parent.parts:
            if "=" in folder:
                name, text = map(unquote, folder.split("=", 1))
                if name not in schema.names:
                    keys[name] = None if text in _NULL_KEYS else text
        return cls(path, schema, geometry, sizes, keys)


def _key_values(name: str, files: list[_File]) -> dict[str | None, pa.Scalar]:
    """The value of each of a key's spellings, all of one type."""
    texts = list({file.keys[name] for file in files if name in file.keys})
    values = pa.array(texts, pa.string())
    described = {
        c["name"]: c["pandas_type"]
        for c in (files[0].schema.pandas_metadata or {}).get("columns", [])
    }
    # 03 is a padded number, and 01234 a postal or census code.
    coded = any(re.fullmatch(r"0\d{4,}|\d{20,}", text or "") for text in texts)
    if not coded and described.get(name) not in ("unicode", "object"):
        for kind in (pa.int64(), pa.float64(), pa.bool_()):
            with suppress(pa.ArrowInvalid):
                return dict(zip(texts, values.cast(kind)))
    return dict(zip(texts, values))


def _type_in_words(kind: pa.DataType) -> str:
    """A name that is the same for all the types that can share a column."""
    types = pa.types
    kind = kind.value_type if types.is_dictionary(kind) else kind
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return "numbers"
    if types.is_string(kind) or types.is_large_string(kind) or str(kind) == "string_view":
        return "text"
    if types.is_timestamp(kind) or types.is_date(kind):
        return f"times in {kind.tz}" if getattr(kind, "tz", None) else "dates"
    if "binary" in str(kind):
        return "bytes"
    return "durations" if types.is_duration(kind) else str(kind)


def _check_types(name: str, files: list[_File], keys: dict[str | None, pa.Scalar]) -> None:
    seen: dict[str, Path] = {}
    for file in files:
        kind = keys[file.keys[name]].type if name in file.keys else file.schema.field(name).type
        if not pa.types.is_null(kind) and any(file.sizes):
            seen.setdefault(_type_in_words(kind), file.path)
    if len(seen) > 1:
        kinds = " but ".join(f"{kind} in {path}" for kind, path in seen.items())
        raise SGPLError(f"The column {name!r} holds {kinds}. Give it one type in all the files.")


def _common_crs(files: list[_File], asked: Any) -> pyproj.CRS | None:
    """The one CRS of the files. Those that name none are in it only if the user says so."""
    stated = [
        (file.path, file.geometry.crs) for file in files if file.geometry and file.geometry.crs
    ]
    if not stated:
        return None
    first, crs = stated[0]
    for path, other in stated:
        if not other.equals(crs, ignore_axis_order=True):
            raise SGPLError(f"{path} is in another CRS than {first}. Convert the files to one CRS.")
    silent = [file.path for file in files if not (file.geometry and file.geometry.crs)]
    if silent and not (asked and crs.equals(asked, ignore_axis_order=True)):
        raise SGPLError(
            message(
                "{silent} names no CRS, and {first} is in {name!r}. If all the files are in that, "
                "name it with {option:crs=}. Otherwise convert them to one CRS.",
                silent=silent[0],
                first=first,
                name=crs.name,
            )
        )
    return crs


@dataclass(frozen=True)
class Piece:
    """Some row groups of one file."""

    path: Path
    groups: list[int]
    first: int  # the number of its first row among all the files'
    columns: list[str]
    keys: dict[str, pa.Scalar]
    geometry: arrow.Geometry | None

    def read(self, empty: bool = False) -> pd.DataFrame:
        with _opened(self.path) as file:
            stored = [name for name in self.columns if name not in self.keys]
            table = file.read_row_groups([] if empty else self.groups, stored, use_threads=False)
        for name, value in self.keys.items():
            table = table.append_column(name, pa.repeat(value, table.num_rows))
        frame = blanks.as_missing(arrow.to_frame(table, self.geometry, keep_index=False))
        frame.index = pd.RangeIndex(self.first, self.first + len(frame))
        return frame[self.columns]


def pieces(file_paths: list[Path], request: Request) -> list[Piece]:
    """The files in pieces of about a million rows, once all of them are known to agree."""
    files = [_File.of(path) for path in file_paths]
    first = next((file for file in files if file.geometry), files[0])
    names = dict.fromkeys(
        name for file in files for name in (*arrow.visible(file.schema), *file.keys)
    )
    columns, geometry = arrow.wanted(list(names), first.geometry, request)
    for file in files:
        absent = set(columns) - {*file.schema.names, *file.keys}
        if absent:
            raise SGPLError(
                f"{file.path} lacks the columns {listing(sorted(absent))} that other files have. "
                "Move it away."
            )
    attributes = [name for name in columns if geometry is None or name != geometry.column]
    keys = {name: _key_values(name, files) for name in attributes}
    for name in attributes:
        _check_types(name, files, keys[name])
    crs = _common_crs(files, request.crs) if geometry else None

    result = []
    first_row = 0
    for file in files:
        file_geometry = None
        if geometry:
            encoding = file.geometry.encoding if file.geometry else "wkb"
            file_geometry = arrow.Geometry(geometry.column, crs, encoding)
        values = {name: keys[name][text] for name, text in file.keys.items() if name in columns}
        largest_group = max([1, *file.sizes])
        groups_per_piece = max(1, _PIECE_ROWS // largest_group)
        for first_group in range(0, len(file.sizes), groups_per_piece):
            sizes = file.sizes[first_group : first_group + groups_per_piece]
            if sum(sizes):
                groups = list(range(first_group, first_group + len(sizes)))
                result.append(Piece(file.path, groups, first_row, columns, values, file_geometry))
            first_row += sum(sizes)
    if not result:
        raise SGPLError(f"The Parquet files of {request.name} hold no rows. Check the path.")
    return result


def read(file_paths: list[Path], request: Request) -> pd.DataFrame:
    frames = [piece.read() for piece in pieces(file_paths, request)]
    # Floats in one piece would otherwise make floats of another piece's long integers.
    for name in frames[0].columns:
        kinds = {frame[name].dtype.kind for frame in frames}
        if kinds >= {"i", "f"} and all((frame[name].dropna() % 1 == 0).all() for frame in frames):
            for frame in frames:
                frame[name] = frame[name].astype("Int64")
    return pd.concat(frames, ignore_index=True).infer_objects()

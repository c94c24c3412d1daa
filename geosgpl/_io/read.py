"""geosgpl.read: any ordinary file as a GeoDataFrame."""

from __future__ import annotations

import codecs
import csv
import dataclasses
import lzma
import os
import struct
import warnings
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyproj
from pyogrio.errors import DataLayerError, DataSourceError

from .._checks import whole
from .._data import dates
from .._data.locations import Coordinates, earth_crs
from .._errors import SGPLError, SGPLWarning, optional
from . import archives, arrow, blanks, folders, paths, text, vector
from .request import Dialect, Request

_TEXT = (".csv", ".tsv", ".tab", ".txt")
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls")
_FEATHER = (".feather", ".arrow", ".ipc")
_DAMAGE = (
    *(OSError, EOFError, ValueError, KeyError, NotImplementedError, csv.Error, struct.error),
    *(
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        DataLayerError,
        DataSourceError,
        pyproj.exceptions.CRSError,
    ),
)


def _ending(path: Path) -> str:
    """The ending that tells the format, before any that tells the compression."""
    return (
        path.with_suffix("") if path.suffix.lower() in archives.COMPRESSED else path
    ).suffix.lower()


def _is_text(path: Path) -> bool:
    ending = _ending(path)
    if ending not in (*_TEXT, ".xls") or path.is_dir():
        return False
    with archives.opened(path) as file:
        start = file.read(20)
    if ending == ".xls":  # many programs export tab-separated text under this name
        return not start.lstrip().startswith((b"\xd0\xcf", b"PK", b"<", b"\x09"))
    return not (ending == ".tab" and start.lower().lstrip().startswith(b"!table"))  # MapInfo


def _stata(path: Path, request: Request) -> pd.DataFrame:
    with (
        open(path, "rb") as handle,
        pd.read_stata(handle, iterator=True, convert_categoricals=False) as file,
    ):
        columns = request.with_position(list(file.variable_labels()))
        frame = file.read(columns=columns)
    with open(path, "rb") as handle:
        try:
            labelled = pd.read_stata(handle, columns=columns, order_categoricals=False)
        except ValueError:  # labels that repeat
            return frame
    for name, column in labelled.select_dtypes("category").items():
        if all(
            isinstance(level, str) for level in column.cat.categories
        ):  # a few labelled values leave it numbers
            frame[name] = column
    return frame


def _prj_beside(path: Path) -> pyproj.CRS | None:
    table = path.with_suffix("") if path.suffix.lower() in archives.COMPRESSED else path
    for file in (table.with_suffix(".prj"), table.with_suffix(".PRJ")):
        if file.is_file() and (
            wkt := file.read_text(encoding="utf-8-sig", errors="replace").strip()
        ):
            try:
                return pyproj.CRS.from_user_input(wkt)
            except pyproj.exceptions.CRSError as error:
                raise SGPLError(
                    f"{file.name} does not describe a CRS. Remove it, or name the CRS with crs=."
                ) from error
    return None


def folder_files(path: Path) -> list[Path]:
    """The Parquet files that a glob matches, or those of a folder that is not one of Shapefiles."""
    if not path.exists():
        return [
            file for file in folders.parquet_files(path) if file.suffix.lower() in folders.PARQUET
        ]
    if not path.is_dir() or any(file.suffix.lower() == ".shp" for file in path.iterdir()):
        return []
    return folders.parquet_files(path)


def _read(path: Path, request: Request, stack: ExitStack) -> pd.DataFrame:
    ending = path.suffix.lower()
    if files := folder_files(path):
        return request.place(folders.read(files, request))
    if _is_text(path):
        with archives.opened(path) as file:
            frame = text.read(file.read(), request)
        return request.place(frame, None if request.crs else _prj_beside(path))
    if ending in archives.COMPRESSED and path.is_file():
        return _read(
            archives.decompress(path, stack.enter_context(paths.scratch())), request, stack
        )
    if ending == ".zip" and path.is_file():
        inner, request.layer = archives.unzip(
            path, stack.enter_context(paths.scratch()), request.layer
        )
        if inner is not None:
            return _read(inner, request, stack)
    if ending in _WORKBOOKS:
        optional("python_calamine")
        from . import workbooks

        return request.place(workbooks.read(path, request))
    if ending in folders.PARQUET + _FEATHER:
        frame = arrow.read(path, request, parquet=ending in folders.PARQUET)
    else:
        frame = _stata(path, request) if ending == ".dta" else vector.read(path, request)
    return request.place(frame if request.verbatim else blanks.as_missing(frame))


def _checked(path: Path, request: Request) -> pd.DataFrame:
    try:
        with ExitStack() as stack:
            return _read(path, request, stack)
    except SGPLError:
        raise
    except UnicodeError as error:
        raise SGPLError(
            f"The text in {path} is not UTF-8. Save it as that, or pass encoding=."
        ) from error
    except _DAMAGE as error:
        raise SGPLError(
            f"{path} cannot be read ({error}). Check that it is whole and that its name ends as its format does."
        ) from error


def read(
    path: str | os.PathLike[str],
    formula: str | None = None,
    *,
    columns: Sequence[str] = (),
    layer: str | None = None,
    crs: Any = None,
    x: str | None = None,
    y: str | None = None,
    wkt: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    skiprows: int | None = None,
    dayfirst: bool | None = None,
) -> gpd.GeoDataFrame:
    """Read a GIS file, a table, or a folder of Parquet files. With `formula`, only the columns that it needs.

    Parameters
    ----------
    columns
        Further columns to keep beside those of `formula`, such as one of weights.
    layer
        The layer or sheet, if there are several.
    crs
        The CRS that the coordinates are in. It replaces the file's own, and reprojects nothing.
    x, y, wkt
        The columns with the positions, if they do not have the usual names.
    encoding, sep, decimal, thousands, skiprows
        How a table is written, and how many rows stand above its header. Each is detected if left out.
    dayfirst
        Whether 01/02/2023 is the first of February. If given, text that spells dates is returned as timestamps.
    """
    dialect = {
        "encoding": encoding,
        "sep": sep,
        "decimal": decimal,
        "thousands": thousands,
        "skiprows": skiprows,
    }
    options = {
        "layer": layer,
        "crs": crs,
        "x": x,
        "y": y,
        "wkt": wkt,
        "dayfirst": dayfirst,
        **dialect,
    }
    return rows(path, formula, [columns] if isinstance(columns, str) else list(columns), options)[0]


def _request(path: Path, options: Mapping[str, Any], **more: Any) -> Request:
    """`options` are those of `read`."""
    crs, encoding = options.get("crs"), options.get("encoding")
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError as error:
        raise SGPLError(
            f"{encoding!r} is not a known encoding. Use a name such as 'utf-8' or 'cp1252'."
        ) from error
    dialect = Dialect(
        **{field.name: options.get(field.name) for field in dataclasses.fields(Dialect)}
    )
    if dialect.skiprows is not None:
        dialect = dataclasses.replace(dialect, skiprows=whole("skiprows", dialect.skiprows, 0))
    named = tuple(options.get(name) for name in ("x", "y", "wkt"))
    return Request(
        name=path.name,
        crs=crs and earth_crs(crs),
        named=named,
        layer=options.get("layer"),
        dialect=dialect,
        **more,
    )


def rows(
    name: str | os.PathLike[str],
    formula: str | None,
    columns: list[str],
    options: Mapping[str, Any],
    bare: bool = False,
) -> tuple[pd.DataFrame, Coordinates | None]:
    """What `read` gives. If they may be `bare`, points may come beside a plain frame."""
    path, dayfirst = paths.literal(name), options.get("dayfirst")
    if not (path.exists() or folder_files(path)):
        raise SGPLError(f"There is no file {path}. Check the name and the folder.")
    if not isinstance(dayfirst, bool | None):
        raise SGPLError(f"dayfirst must be True or False, not {dayfirst!r}.")
    request = _request(path, options, formula=formula, also=columns, bare=bare)
    frame = dates.converted(_checked(path, request), dayfirst)
    files = [path, *(folder_files(path) or (path.iterdir() if path.is_dir() else []))]
    source = {"paths": [str(file.resolve()) for file in files], "layer": request.layer}
    frame.attrs["geosgpl_source"] = source | {"rows": len(frame), "unread": request.unread}
    return frame, request.points


def verbatim(path: str | os.PathLike[str], options: Mapping[str, Any]) -> gpd.GeoDataFrame:
    """The rows that `read` gave with these options, with every column, and no value changed to suit a formula."""
    path = paths.literal(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SGPLWarning)  # `read` has said it all
        return _checked(path, _request(path, options, verbatim=True))

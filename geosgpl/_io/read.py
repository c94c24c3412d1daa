"""geosgpl.read: any ordinary file as a GeoDataFrame."""

from __future__ import annotations

import codecs
import csv
import dataclasses
import lzma
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Literal

import geopandas as gpd
import pandas as pd
import pyproj
from pyogrio.errors import DataLayerError, DataSourceError

from .._checks import whole
from .._data import dates
from .._data.locations import Coordinates, earth_crs
from .._errors import SGPLError, optional
from .._messages import message
from .._types import CRSLike
from . import archives, arrow, blanks, folders, guard, paths, text, vector
from .request import Dialect, Request

_TEXT = (".csv", ".tsv", ".tab", ".txt")
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls")
_FEATHER = (".feather", ".arrow", ".ipc")
# What the readers raise for a file that is cut short or is not of the format that its name says.
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    NotImplementedError,
    csv.Error,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    DataLayerError,
    DataSourceError,
    pyproj.exceptions.CRSError,
)


def _uncompressed_name(path: Path) -> Path:
    """The path without any ending that tells the compression."""
    return path.with_suffix("") if path.suffix.lower() in archives.COMPRESSED else path


def _is_text(path: Path) -> bool:
    ending = _uncompressed_name(path).suffix.lower()
    if ending not in (*_TEXT, ".xls") or path.is_dir():
        return False
    with archives.opened(path) as file:
        start = file.read(20)
    if ending == ".xls":  # many programs export tab-separated text under this name
        return not start.lstrip().startswith((b"\xd0\xcf", b"PK", b"<", b"\x09"))
    return not (ending == ".tab" and start.lower().lstrip().startswith(b"!table"))  # MapInfo


def stata(path: Path, request: Request) -> pd.DataFrame:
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
        # A column in which only a few values have labels stays a column of numbers.
        if all(isinstance(level, str) for level in column.cat.categories):
            frame[name] = column
    return frame


def _prj_beside(path: Path) -> pyproj.CRS | None:
    table = _uncompressed_name(path)
    for file in (table.with_suffix(".prj"), table.with_suffix(".PRJ")):
        if not file.is_file():
            continue
        wkt = file.read_text(encoding="utf-8-sig", errors="replace").strip()
        if not wkt:
            continue
        try:
            return pyproj.CRS.from_user_input(wkt)
        except pyproj.exceptions.CRSError as error:
            raise SGPLError(
                message(
                    "{name} does not describe a CRS. Remove it, or name the CRS with "
                    "{option:crs=}.",
                    name=file.name,
                )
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


@dataclasses.dataclass(frozen=True)
class Found:
    """The file that holds the data, once any archive is unpacked, and the reader that it needs."""

    path: Path
    kind: Literal["folder", "text", "workbook", "parquet", "feather", "stata", "layer"]

    def crs_beside(self, request: Request) -> pyproj.CRS | None:
        """The CRS of a .prj file next to a table of text."""
        return _prj_beside(self.path) if self.kind == "text" and not request.crs else None


def find(path: Path, request: Request, stack: ExitStack) -> Found:
    """What is unpacked lasts as long as `stack`."""
    ending = path.suffix.lower()
    if folder_files(path):
        return Found(path, "folder")
    if _is_text(path):
        return Found(path, "text")
    if ending in archives.COMPRESSED and path.is_file():
        folder = stack.enter_context(paths.scratch())
        return find(archives.decompress(path, folder), request, stack)
    if ending == ".zip" and path.is_file():
        folder = stack.enter_context(paths.scratch())
        inner, request.layer = archives.unzip(path, folder, request.layer)
        if inner is not None:
            return find(inner, request, stack)
    if ending in _WORKBOOKS:
        return Found(path, "workbook")
    if ending in folders.PARQUET:
        return Found(path, "parquet")
    if ending in _FEATHER:
        return Found(path, "feather")
    return Found(path, "stata" if ending == ".dta" else "layer")


def _frame(found: Found, request: Request) -> pd.DataFrame:
    path = found.path
    if found.kind == "folder":
        return folders.read(folder_files(path), request)
    if found.kind == "text":
        with archives.opened(path) as file:
            return text.read(file.read(), request)
    if found.kind == "workbook":
        optional("python_calamine")
        from . import workbooks

        return workbooks.read(path, request)
    if found.kind == "stata":
        frame = stata(path, request)
    elif found.kind == "layer":
        frame = vector.read(path, request)
    else:
        frame = arrow.read(path, request, parquet=found.kind == "parquet")
    return blanks.as_missing(frame)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn what the readers raise for a faulty file into an error that names the file."""
    try:
        yield
    except SGPLError:
        raise
    except UnicodeError as error:
        raise SGPLError(
            message(
                "The text in {path} is not UTF-8. Save it as that, or pass {option:encoding=}.",
                path=path,
            )
        ) from error
    except _DAMAGE as error:
        raise SGPLError(
            f"{path} cannot be read ({error}). Check that it is whole and that its name ends as "
            "its format does."
        ) from error


def read(
    path: str | os.PathLike[str],
    formula: str | None = None,
    *,
    columns: Sequence[str] = (),
    layer: str | None = None,
    crs: CRSLike = None,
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
    """Read a GIS file, a table, or a folder of Parquet files as a GeoDataFrame.

    Parameters
    ----------
    path : str or path-like
        The file, which may be compressed or in a zip archive, or a folder or glob of Parquet files.
    formula : str, optional
        If given, only the columns that this formula uses are read, with those of the positions.
    columns : sequence of str, optional
        Further columns to keep beside those of `formula`, such as a column of weights.
    layer : str, optional
        The layer or sheet to read, if the file has several.
    crs : str, int or pyproj.CRS, optional
        The CRS that the coordinates are in. It replaces the file's own CRS, and nothing is
        reprojected. Columns named longitude and latitude are taken to be in EPSG:4326.
    x, y : str, optional
        The columns of longitudes or eastings and of latitudes or northings, if they do not have
        the usual names.
    wkt : str, optional
        The column of geometries as WKT or WKB, if it does not have a usual name.
    encoding : str, optional
        The text encoding, such as ``"cp1252"``. By default it is detected.
    sep : str, optional
        The character between the fields of a table. By default it is detected.
    decimal, thousands : str, optional
        The decimal mark and the thousands separator. By default they are detected.
    skiprows : int, optional
        The number of rows above a table's header. By default it is detected.
    dayfirst : bool, optional
        Whether 01/02/2023 is the first of February. If this is given, text that spells dates is
        returned as timestamps.

    Returns
    -------
    geopandas.GeoDataFrame
        One row for each row or feature of the file.

    Examples
    --------
    >>> sales = pd.DataFrame({"lon": [-122.3, -122.2], "lat": [47.6, 47.5], "price": [510, 385]})
    >>> sales.to_csv("sales.csv", index=False)
    >>> frame = geosgpl.read("sales.csv")
    >>> list(frame.columns)
    ['lon', 'lat', 'price', 'geometry']
    >>> frame.crs.to_string()
    'EPSG:4326'
    """
    options = {
        "layer": layer,
        "crs": crs,
        "x": x,
        "y": y,
        "wkt": wkt,
        "encoding": encoding,
        "sep": sep,
        "decimal": decimal,
        "thousands": thousands,
        "skiprows": skiprows,
        "dayfirst": dayfirst,
    }
    further_columns = [columns] if isinstance(columns, str) else list(columns)
    frame, _ = rows(path, formula, further_columns, options)
    return frame


def checked_request(path: Path, options: Mapping[str, Any], **more: Any) -> Request:
    """`options` are those of `read`."""
    dayfirst = options.get("dayfirst")
    if not (path.exists() or folder_files(path)):
        raise SGPLError(f"There is no file {path}. Check the name and the folder.")
    if not isinstance(dayfirst, bool | None):
        raise SGPLError(f"dayfirst must be True or False, not {dayfirst!r}.")
    crs = options.get("crs")
    encoding = options.get("encoding")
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


def files_of(path: Path) -> list[str]:
    """Every file that reading this path depends on."""
    inner_files = folder_files(path)
    if not inner_files and path.is_dir():
        inner_files = list(path.iterdir())
    return [str(file.resolve()) for file in (*guard.with_its_parts(path), *inner_files)]


def rows(
    name: str | os.PathLike[str],
    formula: str | None,
    columns: list[str],
    options: Mapping[str, Any],
    bare: bool = False,
    labels: Sequence[str] = (),
) -> tuple[pd.DataFrame, Coordinates | None]:
    """What `read` gives. With `bare`, points may come as coordinates beside a plain frame.

    `labels` are the columns, beside the formula's, whose values only name groups.
    """
    path = paths.literal(name)
    request = checked_request(
        path, options, formula=formula, also=columns, bare=bare, labels=labels
    )
    with explained(path), ExitStack() as stack:
        found = find(path, request, stack)
        frame = request.place(_frame(found, request), found.crs_beside(request))
    frame = dates.converted(frame, options.get("dayfirst"))
    frame.attrs["geosgpl_source"] = {
        "paths": files_of(path),
        "layer": request.layer,
        "rows": len(frame),
        "unread": request.unread,
    }
    return frame, request.points

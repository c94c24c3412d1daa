"""The formats that GDAL reads, with what it would lose or misread put right."""

from __future__ import annotations

import inspect
import json
import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import pyogrio

from .._data import dates
from .._data.columns import EXACT_FLOAT
from .._errors import warn
from . import encodings, paths
from .request import Request, pick_layer

_BYTES = "ISO-8859-1"  # gives each byte as one character
_UNSAID = (
    0,
    0x57,
)  # a .dbf's language marks for none and for "ANSI", which programs write whatever the text is


def _unlabelled_table(path: Path, layer: str) -> Path | None:
    """A Shapefile's .dbf, if no .cpg beside it names the encoding."""
    path = path / f"{layer}.shp" if path.is_dir() else path
    by_ending = {
        file.suffix.lower(): file for file in paths.companions(path) if file.stem == path.stem
    }
    labelled = ".cpg" in by_ending and by_ending[".cpg"].read_bytes().strip()
    return None if labelled else by_ending.get(".dbf")


def _table_encoding(dbf: Path) -> str | None:
    """UTF-8 if the text is that, a guess if the file does not say, and None to leave it to GDAL."""
    with open(dbf, "rb") as file:
        head = file.read(32)
        fields = file.read(max(int.from_bytes(head[8:10], "little") - 32, 0))
        texts = [fields[at : at + 11].split(b"\0")[0] for at in range(0, len(fields) - 31, 32)]
        while len(texts) < 5000 and (chunk := file.read(1 << 22)):
            if not chunk.isascii():
                texts += re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][\x21-\xff]*", chunk)[:5000]
    texts = [text for text in texts if not text.isascii()]
    if not texts:
        return None
    if 2 * sum(
        not text.decode("utf-8", "ignore").isascii() and _is_cut_utf8(text) for text in texts
    ) > len(texts):
        return "utf-8"
    return encodings.code_page(texts) if head[29] in _UNSAID else None


def _is_cut_utf8(text: bytes) -> bool:
    """A field's fixed width can end inside a character."""
    return any(encodings.is_utf8(text[: len(text) - cut]) for cut in range(3))


def _decoded(value: Any, encoding: str) -> Any:
    if not isinstance(value, str) or value.isascii():
        return value
    raw = value.encode(_BYTES)
    return raw.decode(encoding, "replace").rstrip("\ufffd") or value


def _features_in(path: Path, driver: str, found: int) -> int:
    """How many features a GeoJSON file holds. GDAL passes over a faulty one in silence."""
    raw = path.read_bytes()
    if driver == "GeoJSONSeq":
        return sum(
            bool(record.strip())
            for record in raw.split(b"\x1e" if raw.startswith(b"\x1e") else b"\n")
        )
    if raw.count(b'"geometry"') == raw.count(b'"properties"') - raw.count(b'"crs"') == found:
        return found
    try:
        return len(json.loads(raw)["features"])
    except (ValueError, KeyError, TypeError):
        return found


def _exact_integers(frame: pd.DataFrame, where: Path, options: dict[str, Any]) -> None:
    """Read again the long integers that came as floats, for being beside a null or in a wide Shapefile field."""
    long = [
        name
        for name in frame
        if frame[name].dtype.kind == "f" and frame[name].abs().max() >= EXACT_FLOAT
    ]
    if not long:
        return
    import pyarrow as pa

    table = pyogrio.read_arrow(where, columns=long, read_geometry=False, **options)[1]
    for name in long:
        if pa.types.is_integer(table[name].type):
            frame[name] = pd.array(table[name].to_pylist(), dtype="Int64")


def _frame(where: Path, columns: list[str], spatial: bool, options: dict[str, Any]) -> pd.DataFrame:
    """The layer, with times of several offsets as they stand on the clock, where pyogrio can give that."""
    if "mixed_offsets_as_utc" in inspect.signature(pyogrio.read_dataframe).parameters:
        options = options | {"mixed_offsets_as_utc": False}
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Non-conformant content", RuntimeWarning
        )  # of a time with an offset
        frame = pyogrio.read_dataframe(
            where, columns=columns, read_geometry=spatial, on_invalid="warn", **options
        )
    for name in columns:
        if (
            frame[name].dtype == object
            and pd.api.types.infer_dtype(frame[name], skipna=True) == "datetime"
        ):
            frame[name] = dates.timestamps(name, frame[name])
    return frame


def _as_stored(
    frame: pd.DataFrame, where: Path, info: dict[str, Any], options: dict[str, Any]
) -> None:
    """Give back the types that a null turned into floats, and a GeoPackage's own ids."""
    for name, dtype in zip(info["fields"], map(str, info["dtypes"])):
        if name in frame and frame[name].dtype.kind == "f" and dtype.startswith(("int", "bool")):
            frame[name] = frame[name].astype("boolean" if dtype == "bool" else "Int64")
    if info["driver"] == "GPKG" and (name := info["fid_column"]) and name not in frame:
        ids = pyogrio.read_dataframe(
            where, columns=[], read_geometry=False, fid_as_index=True, **options
        ).index
        frame.insert(0, name, ids)


def read(path: Path, request: Request) -> pd.DataFrame:
    with paths.for_gdal(path) as where:
        # A format of one layer names it after the file, which may be here under another name.
        own = {where.stem: path.stem} if path.suffix.lower() != ".gpkg" else {}
        layers = {own.get(name, str(name)): name for name, _ in pyogrio.list_layers(where)}
        names = [name for name in layers if request.layer or name != "layer_styles"]
        request.layer = pick_layer(request.name, names, request.layer)
        options = {"layer": layers[request.layer], "encoding": request.dialect.encoding}
        dbf = None
        if options["encoding"] is None and (
            path.is_dir() or path.suffix.lower() in (".shp", ".dbf", ".shx")
        ):
            dbf = _unlabelled_table(path, request.layer)
        encoding = dbf and _table_encoding(dbf)
        if encoding:
            options["encoding"] = _BYTES
        info = pyogrio.read_info(where, **options)
        fields = {
            _decoded(str(name), encoding) if encoding else str(name): name
            for name in info["fields"]
        }
        spatial = info["geometry_type"] is not None and not any(request.named)
        columns = (
            request.attributes(list(fields)) if spatial else request.with_position(list(fields))
        )
        frame = _frame(where, [fields[name] for name in columns], spatial, options)
        _exact_integers(
            frame,
            where,
            options | {"ADJUST_TYPE": "YES"} if "Shapefile" in info["driver"] else options,
        )
        if request.verbatim:
            _as_stored(frame, where, info, options)
    if encoding:
        frame = frame.rename(columns={stored: name for name, stored in fields.items()})
        for name in (name for name in columns if frame[name].dtype.kind == "O"):
            frame[name] = frame[name].map(
                {text: _decoded(text, encoding) for text in frame[name].dropna().unique()}
            )
        if encoding != "utf-8":
            encodings.warn_of_guess(request.name, encoding, encodings.words_of(frame))
    stored = (
        _features_in(path, info["driver"], len(frame))
        if "GeoJSON" in info["driver"]
        else info["features"]
    )
    request.unread = max(stored - len(frame), 0)
    if request.unread:
        warn(
            f"{request.unread:,} of the {stored:,} features of {request.name} are faulty or marked as deleted, and "
            "were dropped. Open the file in a GIS or a validator to find them."
        )
    return frame

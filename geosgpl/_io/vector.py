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
# A .dbf's language marks for none and for "ANSI", which programs write whatever the text is.
_UNINFORMATIVE_MARKS = (0, 0x57)
_LANGUAGE_MARK_BYTE = 29
# A .dbf's header, and the description of each of its fields, have this many bytes.
_DBF_BLOCK = 32
_SAMPLED_TEXTS = 5000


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
        head = file.read(_DBF_BLOCK)
        header_size = int.from_bytes(head[8:10], "little")
        fields = file.read(max(header_size - _DBF_BLOCK, 0))
        # Each description starts with the field's name, in 11 bytes.
        starts = range(0, len(fields) - _DBF_BLOCK + 1, _DBF_BLOCK)
        texts = [fields[start : start + 11].split(b"\0")[0] for start in starts]
        while len(texts) < _SAMPLED_TEXTS and (chunk := file.read(1 << 22)):
            if not chunk.isascii():
                words = re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][\x21-\xff]*", chunk)
                texts += words[:_SAMPLED_TEXTS]
    texts = [text for text in texts if not text.isascii()]
    if not texts:
        return None
    in_utf8 = [
        not text.decode("utf-8", "ignore").isascii() and _is_cut_utf8(text) for text in texts
    ]
    if 2 * sum(in_utf8) > len(texts):
        return "utf-8"
    if head[_LANGUAGE_MARK_BYTE] in _UNINFORMATIVE_MARKS:
        return encodings.code_page(texts)
    return None


def _is_cut_utf8(text: bytes) -> bool:
    """Whether it is UTF-8 but for its end. A field's fixed width can end inside a character."""
    return any(encodings.is_utf8(text[: len(text) - cut]) for cut in range(3))


def _decoded(value: Any, encoding: str) -> Any:
    if not isinstance(value, str) or value.isascii():
        return value
    raw = value.encode(_BYTES)
    return raw.decode(encoding, "replace").rstrip("\ufffd") or value


def _features_in(path: Path, driver: str, n_read: int) -> int:
    """How many features a GeoJSON file holds. GDAL passes over a faulty one in silence."""
    raw = path.read_bytes()
    if driver == "GeoJSONSeq":
        return sum(
            bool(record.strip())
            for record in raw.split(b"\x1e" if raw.startswith(b"\x1e") else b"\n")
        )
    if raw.count(b'"geometry"') == raw.count(b'"properties"') - raw.count(b'"crs"') == n_read:
        return n_read
    try:
        return len(json.loads(raw)["features"])
    except (ValueError, KeyError, TypeError):
        return n_read


def _exact_integers(frame: pd.DataFrame, gdal_path: Path, options: dict[str, Any]) -> None:
    """Read again any long integers that came as floats.

    That happens beside a null, and in a wide field of a Shapefile.
    """
    long = [
        name
        for name in frame
        if frame[name].dtype.kind == "f" and frame[name].abs().max() >= EXACT_FLOAT
    ]
    if not long:
        return
    import pyarrow as pa

    table = pyogrio.read_arrow(gdal_path, columns=long, read_geometry=False, **options)[1]
    for name in long:
        if pa.types.is_integer(table[name].type):
            frame[name] = pd.array(table[name].to_pylist(), dtype="Int64")


def _frame(
    gdal_path: Path, columns: list[str], spatial: bool, options: dict[str, Any]
) -> pd.DataFrame:
    """The layer's rows. Times with different offsets stay as on the clock, if pyogrio allows."""
    if "mixed_offsets_as_utc" in inspect.signature(pyogrio.read_dataframe).parameters:
        options = options | {"mixed_offsets_as_utc": False}
    with warnings.catch_warnings():
        # GDAL says this of a time with an offset.
        warnings.filterwarnings("ignore", "Non-conformant content", RuntimeWarning)
        frame = pyogrio.read_dataframe(
            gdal_path, columns=columns, read_geometry=spatial, on_invalid="warn", **options
        )
    for name in columns:
        if (
            frame[name].dtype == object
            and pd.api.types.infer_dtype(frame[name], skipna=True) == "datetime"
        ):
            frame[name] = dates.timestamps(name, frame[name])
    return frame


def _as_stored(
    frame: pd.DataFrame, gdal_path: Path, info: dict[str, Any], options: dict[str, Any]
) -> None:
    """Give back the types that a null turned into floats, and a GeoPackage's own ids."""
    for name, dtype in zip(info["fields"], map(str, info["dtypes"])):
        if name in frame and frame[name].dtype.kind == "f" and dtype.startswith(("int", "bool")):
            frame[name] = frame[name].astype("boolean" if dtype == "bool" else "Int64")
    id_column = info["fid_column"] if info["driver"] == "GPKG" else None
    if id_column and id_column not in frame:
        ids = pyogrio.read_dataframe(
            gdal_path, columns=[], read_geometry=False, fid_as_index=True, **options
        ).index
        frame.insert(0, id_column, ids)


def read(path: Path, request: Request) -> pd.DataFrame:
    with paths.for_gdal(path) as gdal_path:
        # A format of one layer names it after the file, which may be here under another name.
        real_names = {gdal_path.stem: path.stem} if path.suffix.lower() != ".gpkg" else {}
        layers = {
            real_names.get(name, str(name)): name for name, _ in pyogrio.list_layers(gdal_path)
        }
        names = [name for name in layers if request.layer or name != "layer_styles"]
        request.layer = pick_layer(request.name, names, request.layer)
        options = {"layer": layers[request.layer], "encoding": request.dialect.encoding}

        # Where a Shapefile's encoding has to be guessed, GDAL gives the bytes and they are decoded
        # here.
        dbf = None
        is_shapefile = path.is_dir() or path.suffix.lower() in (".shp", ".dbf", ".shx")
        if is_shapefile and options["encoding"] is None:
            dbf = _unlabelled_table(path, request.layer)
        encoding = dbf and _table_encoding(dbf)
        if encoding:
            options["encoding"] = _BYTES
        info = pyogrio.read_info(gdal_path, **options)
        fields = {
            _decoded(str(name), encoding) if encoding else str(name): name
            for name in info["fields"]
        }
        spatial = info["geometry_type"] is not None and not any(request.named)
        if spatial:
            columns = request.attributes(list(fields))
        else:
            columns = request.with_position(list(fields))
        frame = _frame(gdal_path, [fields[name] for name in columns], spatial, options)
        wide_fields = {"ADJUST_TYPE": "YES"} if "Shapefile" in info["driver"] else {}
        _exact_integers(frame, gdal_path, options | wide_fields)
        if request.verbatim:
            _as_stored(frame, gdal_path, info, options)
    if encoding:
        frame = frame.rename(columns={stored: name for name, stored in fields.items()})
        for name in (name for name in columns if frame[name].dtype.kind == "O"):
            frame[name] = frame[name].map(
                {text: _decoded(text, encoding) for text in frame[name].dropna().unique()}
            )
        if encoding != "utf-8":
            encodings.warn_of_guess(request.name, encoding, encodings.words_of(frame))
    if "GeoJSON" in info["driver"]:
        stored = _features_in(path, info["driver"], len(frame))
    else:
        stored = info["features"]
    request.unread = max(stored - len(frame), 0)
    if request.unread:
        warn(
            f"{request.unread:,} of the {stored:,} features of {request.name} are faulty or marked "
            "as deleted, and were dropped. Open the file in a GIS or a validator to find them."
        )
    return frame

"""The formats that GDAL reads, with what it would lose or misread put right."""

from __future__ import annotations

import inspect
import json
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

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
_SHAPEFILE_ENDINGS = (".shp", ".dbf", ".shx", ".shz", ".zip")

T = TypeVar("T")


def _table(path: Path, layer: str) -> tuple[Path | None, bool]:
    """A Shapefile's .dbf, and whether a .cpg beside it names the encoding."""
    path = path / f"{layer}.shp" if path.is_dir() else path
    by_ending = {
        file.suffix.lower(): file for file in paths.companions(path) if file.stem == path.stem
    }
    labelled = ".cpg" in by_ending and by_ending[".cpg"].read_bytes().strip()
    return by_ending.get(".dbf"), bool(labelled)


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


@dataclass(frozen=True, kw_only=True)
class Layer:
    """A layer that is ready to be read."""

    path: str  # for GDAL
    options: dict[str, Any]  # for pyogrio
    info: dict[str, Any]
    # If this is set, GDAL gives each byte as one character, and the text is decoded here.
    encoding: str | None
    guessed: str | None  # the same, if it is a guess

    def decoded(self, value: Any) -> Any:
        return _decoded(value, self.encoding) if self.encoding else value

    @property
    def fields(self) -> dict[str, str]:
        """GDAL's name for each field."""
        return {self.decoded(str(name)): name for name in self.info["fields"]}

    @property
    def is_spatial(self) -> bool:
        return self.info["geometry_type"] is not None

    @property
    def is_shapefile(self) -> bool:
        return "Shapefile" in self.info["driver"]

    @property
    def gives_arrow(self) -> bool:
        """Only a Shapefile can be read as Arrow when its text is not UTF-8."""
        return self.is_shapefile or self.encoding is None

    @property
    def exact_options(self) -> dict[str, Any]:
        """The options under which a Shapefile's wide fields of whole numbers are integers."""
        return self.options | ({"ADJUST_TYPE": "YES"} if self.is_shapefile else {})


def _exact_integers(rows: pd.DataFrame, layer: Layer) -> None:
    """Read again any long integers that came as floats.

    That happens beside a null, and in a wide field of a Shapefile.
    """
    long = [
        name
        for name in rows
        if rows[name].dtype.kind == "f" and rows[name].abs().max() >= EXACT_FLOAT
    ]
    if not long or not layer.gives_arrow:
        return
    import pyarrow as pa

    _, table = pyogrio.read_arrow(
        layer.path, columns=long, read_geometry=False, **layer.exact_options
    )
    for name in long:
        if pa.types.is_integer(table[name].type):
            rows[name] = pd.array(table[name].to_pylist(), dtype="Int64")


def frame(layer: Layer, columns: list[str], spatial: bool) -> pd.DataFrame:
    """The layer's rows. Times with different offsets stay as on the clock, if pyogrio allows."""
    options = layer.options
    if "mixed_offsets_as_utc" in inspect.signature(pyogrio.read_dataframe).parameters:
        options = options | {"mixed_offsets_as_utc": False}
    stored_names = [layer.fields[name] for name in columns]
    # GDAL remarks on a time with an offset. The filter is so narrow that it can stay for good.
    warnings.filterwarnings("ignore", "Non-conformant content", RuntimeWarning)
    rows = pyogrio.read_dataframe(
        layer.path, columns=stored_names, read_geometry=spatial, on_invalid="warn", **options
    )
    _exact_integers(rows, layer)
    rows = rows.rename(columns=dict(zip(stored_names, columns)))
    for name in (name for name in columns if rows[name].dtype.kind == "O"):
        kind = pd.api.types.infer_dtype(rows[name], skipna=True)
        if kind == "datetime":
            rows[name] = dates.timestamps(name, rows[name])
        elif kind == "string" and layer.encoding:
            texts = rows[name].dropna().unique()
            rows[name] = rows[name].map({text: layer.decoded(text) for text in texts})
    return rows


def _layer(gdal_path: str, name: str, asked: str | None, own: str | None, guess: bool) -> Layer:
    """GDAL decodes the text as `asked`, unless it is to be decoded here as `own`."""
    options = {"layer": name, "encoding": _BYTES if own else asked}
    return Layer(
        path=gdal_path,
        options=options,
        info=pyogrio.read_info(gdal_path, **options),
        encoding=own,
        guessed=own if guess and own != "utf-8" else None,
    )


def _code_page_of(gdal_path: str, name: str) -> str:
    """The likeliest encoding of a layer that is not UTF-8."""
    rows = pyogrio.read_dataframe(gdal_path, layer=name, encoding=_BYTES, read_geometry=False)
    words = encodings.words_of(rows)[:_SAMPLED_TEXTS]
    return encodings.code_page(word.encode(_BYTES) for word in words)


def with_layer(path: Path, request: Request, read_layer: Callable[[Layer], T]) -> T:
    """Pick the layer, settle its encoding, and read it with the function."""
    asked = request.dialect.encoding
    with paths.for_gdal(path) as gdal_path:
        # A format of one layer names it after the file, which may be here under another name.
        real_names = {Path(gdal_path).stem: path.stem} if path.suffix.lower() != ".gpkg" else {}
        layers = {
            real_names.get(name, str(name)): name for name, _ in pyogrio.list_layers(gdal_path)
        }
        names = [name for name in layers if request.layer or name != "layer_styles"]
        request.layer = pick_layer(request.name, names, request.layer)
        name = layers[request.layer]

        if path.suffix.lower() in _SHAPEFILE_ENDINGS or _holds_shapefiles(path):
            dbf, labelled = _table(path, request.layer)
            if dbf and asked and _table_encoding(dbf) == "utf-8":
                asked = encodings.for_evident_utf8(asked, request.inherits_encoding)
            own = _table_encoding(dbf) if dbf and not (asked or labelled) else None
            return read_layer(_layer(gdal_path, name, asked, own, guess=True))

        # GDAL converts the other formats to UTF-8 if they state their encoding. A MapInfo table
        # often says only "Neutral".
        try:
            return read_layer(_layer(gdal_path, name, "UTF-8", None, guess=False))
        except UnicodeDecodeError:
            own = asked or _code_page_of(gdal_path, name)
            return read_layer(_layer(gdal_path, name, None, own, guess=asked is None))


def _holds_shapefiles(path: Path) -> bool:
    return path.is_dir() and any(file.suffix.lower() == ".dbf" for file in path.iterdir())


def count_unread(path: Path, layer: Layer, n_read: int, request: Request) -> None:
    """Note in the request, and warn of, the features that GDAL passed over."""
    stored = layer.info["features"]
    if "GeoJSON" in layer.info["driver"]:
        stored = _features_in(path, layer.info["driver"], n_read)
    request.unread = max(stored - n_read, 0)
    if request.unread:
        warn(
            f"{request.unread:,} of the {stored:,} features of {request.name} are faulty or marked "
            "as deleted, and were dropped. Open the file in a GIS or a validator to find them."
        )


def read(path: Path, request: Request) -> pd.DataFrame:
    def wanted_rows(layer: Layer) -> pd.DataFrame:
        spatial = layer.is_spatial and not any(request.named)
        if spatial:
            columns = request.attributes(list(layer.fields))
        else:
            columns = request.with_position(list(layer.fields))
        rows = frame(layer, columns, spatial)
        if layer.guessed:
            encodings.warn_of_guess(request.name, layer.guessed, encodings.words_of(rows))
        count_unread(path, layer, len(rows), request)
        return rows

    return with_layer(path, request, wanted_rows)

"""Compressed files and zip archives."""

from __future__ import annotations

import bz2
import gzip
import lzma
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from .._errors import SGPLError
from .request import pick_layer

COMPRESSED = (".gz", ".bz2", ".xz")
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
# An archive's data is taken from the first of these groups that it has, so that a readme.txt is no
# choice.
_KINDS = (
    (".shp",),
    (
        ".gpkg",
        ".gdb",
        ".geojson",
        ".geojsonl",
        ".fgb",
        ".mif",
        ".kml",
        ".gml",
        ".parquet",
        ".geoparquet",
        ".feather",
    ),
    (".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".xls", ".dta"),
    (".json", ".txt"),
)


def opened(path: Path) -> IO[bytes]:
    """The file's content, decompressed if its first bytes say that it is compressed."""
    with open(path, "rb") as file:
        start = file.read(7)
    if start[:3] == b"BZh":  # the fourth byte is the level of compression
        start = b"BZh9" + start[4:]
    for mark, opener in _OPENERS.items():
        if start.startswith(mark):
            return opener(path, "rb")
    return open(path, "rb")


def decompress(path: Path, folder: Path) -> Path:
    target = folder / path.stem
    with opened(path) as source, open(target, "wb") as file:
        shutil.copyfileobj(source, file)
    return target


def _dataset(member: str) -> PurePosixPath:
    """The member itself, or the geodatabase that it is part of."""
    path = PurePosixPath(member)
    return next((parent for parent in path.parents if parent.suffix.lower() == ".gdb"), path)


def _candidates(datasets: list[PurePosixPath]) -> list[PurePosixPath]:
    """The data sets of the first of `_KINDS` that there is any of."""
    for endings in _KINDS:
        candidates = [dataset for dataset in datasets if dataset.suffix.lower() in endings]
        if candidates:
            return candidates
    return []


def unzip(path: Path, folder: Path, layer: str | None) -> tuple[Path | None, str | None]:
    """Extract one data set with its companions.

    Returns it, if there is one, and the layer still to be picked.
    """
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if "__MACOSX" not in m.filename and not m.is_dir()]
        candidates = _candidates(list(dict.fromkeys(_dataset(m.filename) for m in members)))
        if not candidates:
            return None, layer
        dataset = candidates[0]
        if len(candidates) > 1:
            stems = [candidate.stem for candidate in candidates]
            named = {str(c) if stems.count(c.stem) > 1 else c.stem: c for c in candidates}
            dataset = named[pick_layer(path.name, list(named), layer)]
            layer = None
        start = f"{dataset.with_suffix('')}."
        wanted = [
            member for member in members if str(PurePosixPath(member.filename)).startswith(start)
        ]
        size = sum(member.file_size for member in wanted)
        if size > shutil.disk_usage(folder).free:
            raise SGPLError(
                f"{path.name} unpacks to {size / 1e9:,.1f} GB, more than is free. Unpack it "
                "elsewhere."
            )
        if any(member.flag_bits & 1 for member in wanted):
            raise SGPLError(f"{path.name} is protected by a password. Unpack it first.")
        files = {
            _dataset(member.filename): Path(archive.extract(member, folder)) for member in wanted
        }
    if dataset.suffix.lower() == ".gdb":
        return files[dataset].parent, layer
    return files[dataset], layer

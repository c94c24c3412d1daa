"""The check that every writer makes, so that no output replaces an input."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from .._errors import SGPLError
from . import paths

Source = Mapping[str, Any] | None  # the files and the layer that a fit's data was read from

# The endings of the files that a reader opens beside the one that it is given.
_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_READ_TOGETHER = {
    ".shp": _SHAPEFILE,
    ".dbf": _SHAPEFILE,
    ".tab": (".dat", ".map", ".id", ".ind", ".prj"),
    ".mif": (".mid",),
    ".csv": (".prj",),
    ".tsv": (".prj",),
    ".txt": (".prj",),
}


class Occupied(SGPLError):
    """Something is in the way that may not be replaced."""


def with_its_parts(path: Path) -> list[Path]:
    """A data file and the files that belong to it, such as a Shapefile's .dbf."""
    endings = _READ_TOGETHER.get(path.suffix.lower(), ())
    candidates = [
        path.with_suffix(spelling) for ending in endings for spelling in (ending, ending.upper())
    ]
    return [path, *(file for file in candidates if file != path and file.is_file())]


def inputs(source: Source, w: object = None) -> list[str]:
    """The files that a fit is read from. `w` is its option, which may name a file of weights."""
    files = list(source["paths"]) if source else []
    if isinstance(w, str | os.PathLike) and paths.literal(w).is_file():
        files.append(str(paths.literal(w)))
    return files


def is_input(file: Path, input_files: Iterable[str]) -> bool:
    """Whether the file is one of the inputs, under any name or link."""
    if not file.exists():
        return False
    return any(os.path.exists(name) and file.samefile(name) for name in input_files)


def require_no_input(target: Path, replaced: Iterable[Path], input_files: list[str]) -> None:
    """Refuse a target if any of the files that writing it would replace is an input."""
    if any(is_input(file, input_files) for file in replaced):
        raise Occupied(
            f"Writing {target} would replace the data that was read from it. Choose another name."
        )

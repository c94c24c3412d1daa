"""Paths taken literally.

pyogrio reads ``!``, ``;`` and ``?`` in a path as URI syntax, and would open or overwrite another
file. So GDAL is only ever given a path of ordinary characters, which if need be is a link to the
real one.
"""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import SGPLError

_ORDINARY = re.compile(r"(?!/vsi|//)[\w ./:,=+()&~'-]*")


def literal(path: str | os.PathLike[str]) -> Path:
    """The absolute path.

    Only a leading ``~`` is special, and only if it names a home folder and no file.
    """
    if not isinstance(path, str | os.PathLike):
        raise SGPLError(f"A path must be text or a Path, not {type(path).__name__}.")
    path = Path(path)
    if path.parts and (path.parts[0] == "~" or not os.path.lexists(path.parts[0])):
        path = Path(os.path.expanduser(path))
    return path.absolute()


def is_ordinary(path: Path) -> bool:
    return bool(_ORDINARY.fullmatch(path.as_posix().removeprefix(path.drive)))


@contextmanager
def scratch() -> Iterator[Path]:
    """A temporary folder whose path GDAL can take."""
    with tempfile.TemporaryDirectory(prefix="geosgpl-") as name:
        if not is_ordinary(Path(name)):
            raise SGPLError(
                f"GDAL cannot work in the temporary folder {name}. Set TMPDIR to one with a "
                "plainer name."
            )
        yield Path(name)


def _link(source: Path, target: Path) -> None:
    try:
        target.symlink_to(source, source.is_dir())
    except OSError:  # Windows allows links only to some users
        if source.is_dir():
            shutil.copytree(source, target)
        else:
            shutil.copyfile(source, target)


def companions(path: Path) -> list[Path]:
    """The files beside this one that have its name and another ending, and itself."""
    return [
        file
        for file in path.parent.iterdir()
        if file == path or file.name.startswith(f"{path.stem}.")
    ]


@contextmanager
def for_gdal(path: Path) -> Iterator[Path]:
    """A path under which GDAL finds this file or folder and its companions, to read them."""
    if is_ordinary(path):
        yield path
        return
    stem = path.stem if is_ordinary(Path(path.stem)) else "data"
    with scratch() as folder:
        for file in companions(path):
            _link(file, folder / (stem + file.name[len(path.stem) :]))
        alias = folder / (stem + path.suffix)
        yield alias if is_ordinary(alias) else alias.rename(folder / "data")

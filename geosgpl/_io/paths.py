"""Paths taken literally.

pyogrio reads ``!``, ``;`` and ``?`` in a path as URI syntax, and would open or overwrite another
file. So GDAL is only ever given a path of ordinary characters, which if need be is a link to the
real one.
"""

from __future__ import annotations

import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from urllib.parse import quote

from .._errors import SGPLError

_ORDINARY = re.compile(r"(?!/vsi|//)[\w ./:,=+()&~'$@-]*")
# With the mode 0o700, Python on Windows shuts out everyone but the owner, and files that are moved
# out of the folder stay so. With any other mode a folder takes the permissions of its parent.
_STAGING_MODE = 0o710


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


def is_ordinary(path: PurePath) -> bool:
    """Whether pyogrio takes the path literally. On Windows it may start with a drive or a share."""
    drive = path.drive.replace("\\", "/")
    rest = path.as_posix()[len(drive) :]
    return all(_ORDINARY.fullmatch(part) for part in (drive.lstrip("/"), rest))


def sqlite_uri(path: PurePath) -> str:
    """The URI of a file, with a Windows share's server in the path. SQLite admits no host."""
    spelling = path.as_posix()
    is_rooted = spelling.startswith("/")  # unlike C:/data
    return ("file://" if is_rooted else "file:///") + quote(os.fsencode(spelling), safe="/:")


@contextmanager
def staging_folder(parent: Path) -> Iterator[Path]:
    """A temporary folder whose files get the permissions that they would get in `parent`."""
    folder = parent / f".geosgpl-{secrets.token_hex(4)}"
    folder.mkdir(_STAGING_MODE)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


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


def companions(path: Path) -> list[Path]:
    """The files beside this one that have its name and another ending, and itself."""
    return [
        file
        for file in path.parent.iterdir()
        if file == path or file.name.startswith(f"{path.stem}.")
    ]


def _linked(path: Path, folder: Path) -> Path:
    """Link to a file and its companions from the folder, under ordinary names."""
    stem = path.stem if is_ordinary(Path(path.stem)) else "data"
    for file in companions(path):
        link = folder / (stem + file.name[len(path.stem) :])
        link.symlink_to(file, file.is_dir())
    alias = folder / (stem + path.suffix)
    return alias if is_ordinary(alias) else alias.rename(folder / "data")


@contextmanager
def for_gdal(path: Path) -> Iterator[str]:
    """A name under which GDAL finds this file or folder and its companions, to read them."""
    if is_ordinary(path):
        yield str(path)
        return
    with scratch() as folder:
        try:
            name = str(_linked(path, folder))
        except OSError:  # Windows allows links only to some users
            # To GDAL this means the file from its first byte on, and pyogrio leaves it alone.
            name = f"/vsisubfile/0,{path}"
            if path.is_dir():
                name = str(shutil.copytree(path, folder / f"copy{path.suffix}"))
        yield name

"""The plugin's zip: the plugin, with this package inside it."""

from __future__ import annotations

import zipfile
from pathlib import Path

from .._errors import SGPLError
from .._version import __version__

# Not "geosgpl": QGIS imports a plugin by its folder's name, which would hide the package.
FOLDER = "geosgpl_plugin"
_METADATA = f"""[general]
name=geosgpl
version={__version__}
description=Fast spatial regression on large layers
about=Fits regressions with spatially correlated errors, and maps their pairs, cells and residuals. BSD-3-Clause.
author=The geosgpl developers
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
supportsQt6=True
hasProcessingProvider=yes
tags=regression,spatial statistics,h3
"""


def _is_plugin(file: Path) -> bool:
    return zipfile.is_zipfile(file) and zipfile.Path(file, f"{FOLDER}/metadata.txt").exists()


def build(target: Path) -> Path:
    if target.suffix != ".zip":
        raise SGPLError(f"The plugin's file name must end in .zip, not {target.name!r}.")
    if target.exists() and target.stat().st_size and not _is_plugin(target):
        raise SGPLError(f"{target} exists and is not an earlier build of the plugin. Choose another name.")
    package, plugin = Path(__file__).parents[1], Path(__file__).parent / "_plugin"
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(f"{FOLDER}/metadata.txt", _METADATA)
        for file in sorted(package.rglob("*.py")):
            inner = file.relative_to(plugin) if plugin in file.parents else "lib" / file.relative_to(package.parent)
            archive.write(file, f"{FOLDER}/{inner.as_posix()}")
        data = package / "_data" if (package / "_data" / "README.md").exists() else package.parent / "data"
        for file in sorted(data.glob("*.*")):
            archive.write(file, f"{FOLDER}/lib/geosgpl/_data/{file.name}")
        for file in [*package.parent.glob("LICENSE"), *package.parent.glob("geosgpl-*/licenses/LICENSE")][:1]:
            archive.write(file, f"{FOLDER}/LICENSE")
    return target

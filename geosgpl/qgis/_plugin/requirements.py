"""Which Python packages QGIS lacks, and the command that installs them without disturbing its own."""

from __future__ import annotations

import importlib
import re
import sys
from importlib import metadata
from pathlib import Path

from qgis.core import QgsApplication

# What a fit and a comparison need, with the oldest versions that work.
NEEDED = {
    "numpy": "1.24",
    "scipy": "1.10",
    "pandas": "2.3",
    "geopandas": "1.0.1",
    "shapely": "2.0.7",
    "pyproj": "3.4.1",
    "pyogrio": "0.10",
    "formulaic": "1.2",
    "h3": "4",
    "h3ronpy": "0.22",
    "libpysal": "4.13",
    "spreg": "1.8",
    "psutil": "5.9",
    "threadpoolctl": "3",
    "tqdm": "4.64",
}
_HELD = ("scipy", "pyproj")  # built against QGIS's numpy and PROJ, so kept at the version that it has


def _folder() -> Path:
    return Path(QgsApplication.qgisSettingsDirPath()) / "python" / "geosgpl-packages"


def extend_path() -> None:
    for folder in (_folder(), Path(__file__).parent / "lib"):
        if folder.is_dir() and str(folder) not in sys.path:
            sys.path.insert(0, str(folder))
    importlib.invalidate_caches()


def _usable(name: str) -> str | None:
    try:
        version = metadata.version(name)
    except metadata.PackageNotFoundError:  # system packages may come without metadata
        version = getattr(sys.modules.get(name), "__version__", "0")
    have, need = ([int(n) for n in re.findall(r"\d+", text)[:3]] for text in (version, NEEDED[name]))
    return version if have >= need else None


def command() -> str:
    import numpy

    wanted = {name: f"{name}>={floor}" for name, floor in NEEDED.items()}
    wanted |= {name: f"{name}=={version}" for name in _HELD if (version := _usable(name))}
    wanted["numpy"] = f"numpy=={numpy.__version__}"
    start = "python -m pip install"
    if sys.platform == "darwin":
        start = f'"{next(Path(sys.executable).parent.glob("**/python3*"), "python3")}" -m pip install --user'
    elif sys.platform != "win32":  # the system's Python is not pip's to change
        start = f'"{sys.prefix}/bin/python3" -m pip install --upgrade --target "{_folder()}"'
        if sys.version_info < (3, 13):
            wanted["shapely"] = "shapely>=2.0.7,<2.1"  # later wheels clash with QGIS's GEOS if imported first
    return f"{start} --only-binary :all: " + " ".join(f'"{requirement}"' for requirement in wanted.values())


def problem() -> str:
    """What to tell the user, or nothing if all is there."""
    missing = [name for name in NEEDED if not _usable(name)]
    if not missing:
        return ""
    shell = "the OSGeo4W Shell" if sys.platform == "win32" else "a terminal"
    return f"geosgpl needs {', '.join(missing)}. Run this in {shell}, then restart QGIS:\n{command()}"

"""The Python packages that QGIS lacks, and a command that installs them beside its own."""

from __future__ import annotations

import importlib
import re
import shlex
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
# These are built against QGIS's numpy and PROJ, so they are kept at the versions that it has.
_HELD = ("scipy", "pyproj")
_DASK = ["dask[dataframe,distributed]", "dask-geopandas", "pyarrow"]
_WITH = {
    "dask": _DASK,
    "distributed": _DASK,
    "pyarrow": ["pyarrow", "python-calamine", "openpyxl"],
}


def _folder() -> Path:
    return Path(QgsApplication.qgisSettingsDirPath()) / "python" / "geosgpl-packages"


def extend_path() -> None:
    for folder in (_folder(), Path(__file__).parent / "lib"):
        if folder.is_dir() and str(folder) not in sys.path:
            sys.path.insert(0, str(folder))
    importlib.invalidate_caches()


def _numbers(version: str) -> list[int]:
    return [int(n) for n in re.findall(r"\d+", version)[:3]]


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:  # system packages may come without metadata
        return getattr(sys.modules.get(name), "__version__", "0")


def _usable(name: str) -> bool:
    return _numbers(_version(name)) >= _numbers(NEEDED[name])


def too_old() -> str:
    """What no install command can mend, or nothing."""
    import numpy

    python = ".".join(map(str, sys.version_info[:2]))
    for name, have, need in (
        ("Python", python, "3.10"),
        ("numpy", numpy.__version__, NEEDED["numpy"]),
    ):
        if _numbers(have) < _numbers(need):
            return (
                f"This QGIS is too old for geosgpl: it has {name} {have}, and {need} or later is "
                "needed. Install a newer QGIS, or use geosgpl in a Python of its own."
            )
    return ""


def command(package: str | None = None) -> str:
    """For a shell. With an optional `package` it installs that too, and keeps the rest in step."""
    import numpy

    wanted = {name: f"{name}>={floor}" for name, floor in NEEDED.items()}
    wanted.update({name: f"{name}=={_version(name)}" for name in _HELD if _usable(name)})
    wanted["numpy"] = f"numpy=={numpy.__version__}"
    start = "python -m pip install"
    if sys.platform == "darwin":
        python = next(Path(sys.executable).parent.glob("**/python3*"), "python3")
        start = f"{shlex.quote(str(python))} -m pip install --user"
    elif sys.platform != "win32":  # the system's Python is not pip's to change
        python = shlex.quote(f"{sys.prefix}/bin/python3")
        start = f"{python} -m pip install --upgrade --target {shlex.quote(str(_folder()))}"
        if sys.version_info < (3, 13):
            # Later wheels clash with QGIS's GEOS if they are imported first.
            wanted["shapely"] = "shapely>=2.0.7,<2.1"
    further = _WITH.get(package, [package]) if package else []
    if "pyarrow" in further and _numbers(numpy.__version__) < [2]:
        further = [*further, "pyarrow<21"]  # later ones may need numpy 2, and do not tell pip
    packages = " ".join(f'"{text}"' for text in [*wanted.values(), *further])
    return f"{start} --only-binary :all: {packages}"


def instructions(what: str = "this") -> str:
    shell = "the OSGeo4W Shell" if sys.platform == "win32" else "a terminal"
    return f"Run {what} in {shell}, then restart QGIS"


def missing() -> list[str]:
    return [name for name in NEEDED if not _usable(name)]


def problem() -> str:
    """What to tell the user, or nothing if all is there."""
    old = too_old()
    if old:
        return old
    if not missing():
        return ""
    return f"geosgpl needs {', '.join(missing())}. {instructions()}:\n{command()}"

"""Keeping Shapely, pyproj and pyogrio on their own C libraries inside a host such as QGIS on Linux.

There the host's GEOS and PROJ are loaded globally, and a wheel imported later would call a mixture
of the host's functions and its own. Importing this module imports those wheels so that each prefers
its own.
"""

from __future__ import annotations

import ctypes
import importlib
import os
import sys
from contextlib import suppress

from ._errors import SGPLError

_HOSTED = (
    sys.platform == "linux"
    and hasattr(os, "RTLD_DEEPBIND")
    and hasattr(ctypes.CDLL(None), "GEOSversion")
)


def _import_apart() -> None:
    # The three wheels import these, which should load as usual.
    for name in ("numpy", "pandas", "pyarrow"):
        with suppress(ImportError):
            importlib.import_module(name)
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        for name in ("shapely", "pyproj", "pyogrio"):
            importlib.import_module(name)
    finally:
        sys.setdlopenflags(flags)


def check() -> None:
    """Refuse to go on if Shapely was imported too early, and now gives wrong answers."""
    if not _HOSTED:
        return
    import shapely

    try:
        point = shapely.from_wkb(shapely.to_wkb(shapely.points(1.0, 2.0)))
        sound = shapely.get_coordinate_dimension(point) == 2 and point.coords[:] == [(1.0, 2.0)]
    except shapely.errors.GEOSException:
        sound = False
    if not sound:
        raise SGPLError(
            f"Shapely {shapely.__version__} clashes with the GEOS library that QGIS has loaded, "
            "and gives wrong coordinates. Restart QGIS and import geosgpl before geopandas or "
            "shapely, or install 'shapely==2.0.*'."
        )


if _HOSTED:
    _import_apart()

"""Fast spatial regression on GeoDataFrames. Importing this package registers ``gdf.sgpl``."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from . import _binding  # noqa: F401  (must run before geopandas is imported)

# isort: split
from . import _accessor, datasets  # noqa: F401
from ._errors import SGPLError, SGPLWarning
from ._errors import optional as _optional
from ._version import __version__

if TYPE_CHECKING:
    from ._io.read import read
    from ._output.reports.comparison import Comparison
    from ._output.reports.diagnosis import Diagnosis
    from ._results.result import Result
    from ._results.table import table
    from ._simulate import simulate

__all__ = [
    "Comparison",
    "Diagnosis",
    "Result",
    "SGPLError",
    "SGPLWarning",
    "__version__",
    "datasets",
    "read",
    "simulate",
    "table",
]

# Loaded on first use, which keeps the import about as quick as geopandas' own.
_HOMES = {
    "Comparison": "._output.reports.comparison",
    "Diagnosis": "._output.reports.diagnosis",
    "Result": "._results.result",
    "read": "._io.read",
    "simulate": "._simulate",
    "table": "._results.table",
}


def __getattr__(name: str) -> Any:
    if name == "qgis":
        return _import_module(".qgis", __name__)
    if name == "read":  # which QGIS may lack
        _optional("pyarrow")
    if name in _HOMES:
        return getattr(_import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module 'geosgpl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

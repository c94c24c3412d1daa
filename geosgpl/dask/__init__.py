"""Importing this module registers ``ddf.sgpl`` on Dask and dask-geopandas frames."""

from .._errors import optional as _optional

_optional("dask.dataframe", "dask")

from . import _accessor  # noqa: E402, F401

__all__: list[str] = []


def __dir__() -> list[str]:
    return __all__

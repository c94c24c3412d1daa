"""``ddf.sgpl``."""

from __future__ import annotations

from typing import Any, NoReturn

from dask.dataframe.extensions import register_dataframe_accessor

from .._errors import SGPLError
from .._options import parse_options
from .._results.result import Result, finish
from ._fitting import fit


@register_dataframe_accessor("sgpl")
class Accessor:
    """Spatial regression on this Dask frame, with whichever scheduler is active."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def fit(
        self,
        formula: str,
        *,
        method: str = "pairs",
        x: str | None = None,
        y: str | None = None,
        crs: Any = None,
        **options: Any,
    ) -> Result:
        """As ``gdf.sgpl.fit``, for the methods "pairs" and "blocks".

        A frame without geometry is placed by its columns `x` and `y` in `crs`. Columns named longitude and
        latitude need none of the three.
        """
        return finish(fit(self._frame, formula, parse_options(method, **options), x=x, y=y, crs=crs))

    def scan(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available on Dask."""
        raise SGPLError("scan needs all the rows in memory. Run it on one region: ddf[...].compute().sgpl.scan(...).")

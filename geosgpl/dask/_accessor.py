"""``ddf.sgpl``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

from dask.dataframe.extensions import register_dataframe_accessor

from .._errors import SGPLError
from .._models import registry
from .._models.option_checks import parse_options
from .._options import FitOptions, spelt_out
from .._results.result import Result
from .._results.wrapping import finish
from .._types import CRSLike, DaskFrame
from ._fitting import fit

if TYPE_CHECKING:
    from typing_extensions import Unpack


@register_dataframe_accessor("sgpl")
class Accessor:
    """Spatial regression on this Dask frame, with whichever scheduler is active."""

    def __init__(self, frame: DaskFrame) -> None:
        self._frame = frame

    @spelt_out(FitOptions)
    def fit(
        self,
        formula: str,
        *,
        method: str | None = None,
        x: str | None = None,
        y: str | None = None,
        crs: CRSLike = None,
        **options: Unpack[FitOptions],
    ) -> Result:
        """As ``gdf.sgpl.fit``, for the methods that can work a partition at a time.

        A frame without geometry is placed by its columns `x` and `y` in `crs`. Columns named longitude and
        latitude need none of the three.

        Parameters
        ----------
        **options
        """
        chosen = registry.choose(method, options)
        return finish(
            fit(
                self._frame,
                formula,
                chosen,
                parse_options(chosen, options),
                named=(x, y, None),
                crs=crs,
            )
        )

    def scan(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available on Dask."""
        _refuse("scan")

    def diagnose(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available on Dask."""
        _refuse("diagnose")

    def cross_validate(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available on Dask."""
        _refuse("cross_validate")


def _refuse(name: str) -> NoReturn:
    raise SGPLError(
        f"{name} needs all the rows in memory. Run it on one region: ddf[...].compute().sgpl.{name}(...)."
    )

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
        """Fit a regression a partition at a time, without holding all the rows in memory.

        This works as ``gdf.sgpl.fit`` does, but only some of the methods can run in this way. The
        others raise an ``SGPLError`` that names those that can.

        Parameters
        ----------
        formula : str
            The model, such as ``"price ~ area + C(grade)"``. A term that depends on a whole column
            must use ``center`` or ``scale``, and fixed effects cannot be absorbed.
        method : str, optional
            As for ``gdf.sgpl.fit``.
        x, y : str, optional
            The columns of the coordinates, for a frame that has no geometry. Columns named
            longitude and latitude are found without these.
        crs : str, int or pyproj.CRS, optional
            The CRS of the coordinates. Longitude and latitude are taken to be in EPSG:4326.
        **options

        Returns
        -------
        Result
            The fit. Its values for each row, such as the residuals, are lazy Dask series.

        Examples
        --------
        >>> import dask.dataframe as dd
        >>> import geosgpl.dask
        >>> points = gdf.geometry.to_crs(4326)
        >>> table = pd.DataFrame({"lon": points.x, "lat": points.y, "a": gdf["x"], "b": gdf["y"]})
        >>> ddf = dd.from_pandas(table, npartitions=2)
        >>> ddf.sgpl.fit("b ~ a", method="blocks").nobs
        2000
        """
        estimator = registry.choose(method, options)
        parsed = parse_options(estimator, options)
        return finish(fit(self._frame, formula, estimator, parsed, named=(x, y, None), crs=crs))

    def scan(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available on Dask. Bring a region into memory, and use ``gdf.sgpl.scan``."""
        _refuse("scan")

    def diagnose(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available on Dask. Bring a region into memory, and use ``gdf.sgpl.diagnose``."""
        _refuse("diagnose")

    def cross_validate(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available on Dask.

        Bring a region into memory, and use ``gdf.sgpl.cross_validate``.
        """
        _refuse("cross_validate")


def _refuse(name: str) -> NoReturn:
    raise SGPLError(
        f"{name} needs all the rows in memory. Run it on one region: "
        f"ddf[...].compute().sgpl.{name}(...)."
    )

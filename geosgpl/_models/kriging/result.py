"""The result that users get from ``method="kriging"``."""

from __future__ import annotations

import geopandas as gpd
import pandas as pd

from ..._core.fit import Fit
from ..._output.pictures.look import Picture, PictureOptions
from ..._output.pictures.plottable_table import Plotted
from ..._progress import Callback, Stages, reporting
from ..._results.result import Result
from ..._types import Axes
from . import surface, variogram
from .details import KrigingDetails

_SURFACE_STAGES = Stages({"kriging": 1.0})


class Variogram(Plotted):
    """A DataFrame with a row for each band of distance, whose ``plot()`` draws the variogram."""

    def _draw(self, ax: Axes | None) -> Axes:
        from ..._output.pictures import charts

        return charts.variogram(self, ax)


class KrigingResult(Result):
    """The result of ``method="kriging"``.

    It has all that a `Result` has, and also the fitted field. In the examples, ``kriged`` is
    ``gdf.sgpl.fit("y ~ x", method="kriging")``.
    """

    _fit: Fit[KrigingDetails]

    @property
    def range_m(self) -> float:
        """The practical range: the metres at which the field's correlation has fallen to 5%."""
        return self._fit.estimate.value("range_m")

    @property
    def sill(self) -> float:
        """The variance of a residual, at which the variogram levels off. It includes the nugget."""
        return self._fit.estimate.value("sill")

    @property
    def nugget(self) -> float:
        """The part of the sill that even two rows at one place do not share."""
        return self._fit.estimate.value("nugget")

    def variogram(self, *, bins: int = 15, max_distance: float | None = None) -> pd.DataFrame:
        """Compare the semivariance of the residuals with that of the model, by distance.

        Parameters
        ----------
        bins : int, default 15
            The number of bands of distance, which are of equal width.
        max_distance : float, optional
            Where the last band ends, in metres. The default is twice the range, or a third of the
            width of the study area if that is less.

        Returns
        -------
        pandas.DataFrame
            A row for each band that holds a pair of rows, with the mean ``distance_m``,
            ``n_pairs``, the residuals' ``semivariance`` and that of the ``model``. Above 2,000
            rows the pairs are a random sample. The table's ``plot()`` draws both semivariances.

        Examples
        --------
        >>> kriged.variogram().columns.tolist()
        ['distance_m', 'n_pairs', 'semivariance', 'model']
        """
        semivariances = variogram.variogram(self._fit, bins, max_distance)
        table = Variogram(semivariances)
        table.attrs = semivariances.attrs
        return table

    def surface(
        self, resolution: int | None = None, *, progress: bool | Callback | None = None
    ) -> gpd.GeoDataFrame:
        """Map the value of location on H3 cells over the data.

        The value is how much higher the response is expected to be at a cell's centre than at the
        average place of the fitted rows, in the response's units.

        Parameters
        ----------
        resolution : int, optional
            The H3 resolution, from 0 to 15. By default up to 3,000 cells hold rows.
        progress : bool or callable, optional
            Whether to show a progress bar, or a function of the fraction done and the stage.

        Returns
        -------
        geopandas.GeoDataFrame
            A polygon for each ``cell``, with the ``n_points`` fitted rows in it, its ``value`` and
            the value's ``std_error``.

        Examples
        --------
        >>> kriged.surface(5).columns.tolist()
        ['cell', 'n_points', 'value', 'std_error', 'geometry']
        """
        with reporting(progress), _SURFACE_STAGES["kriging"]:
            return surface.layer(self._fit, resolution)

    def _pictures(self) -> dict[str, Picture]:
        from ..._output.pictures import charts, maps

        def draw_variogram(fit: Fit[KrigingDetails], look: PictureOptions) -> Axes:
            return self.variogram().plot(ax=charts.axes(look.ax, look.figsize))

        pictures = {"surface": maps.SURFACE, "variogram": Picture(draw_variogram)}
        return pictures | super()._pictures()

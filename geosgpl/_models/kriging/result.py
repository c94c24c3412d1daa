"""The result that users get from ``method="kriging"``."""

from __future__ import annotations

import geopandas as gpd
import pandas as pd

from ..._core.fit import Fit
from ..._output.pictures.look import Picture
from ..._output.pictures.plottable_table import Plotted
from ..._progress import Callback, reporting, stage
from ..._results.result import Result
from ..._types import Axes
from . import surface, variogram
from .details import Process


class Variogram(Plotted):
    """A row for each band of distance."""

    def _draw(self, ax: Axes | None) -> Axes:
        from ..._output.pictures import charts

        return charts.variogram(self, ax)


class KrigingResult(Result):
    """The result of ``method="kriging"``. The examples use ``kriged``, such a fit."""

    _fit: Fit[Process]

    @property
    def range_m(self) -> float:
        """The metres at which the correlation of the spatial part of two errors has fallen to 5%."""
        return self._fit.estimate.value("range_m")

    @property
    def sill(self) -> float:
        """The variance of one error, at which the variogram levels off. It includes the nugget."""
        return self._fit.estimate.value("sill")

    @property
    def nugget(self) -> float:
        """The part of the sill that even two rows at one place do not share."""
        return self._fit.estimate.value("nugget")

    def variogram(self, *, bins: int = 15, max_distance: float | None = None) -> pd.DataFrame:
        """The semivariance of the residuals and of the model, by distance in metres. Its ``plot()`` draws both.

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
        """The value of location, against the average place of the fitted rows, on H3 cells over the data.

        >>> kriged.surface(5).columns.tolist()
        ['cell', 'n_points', 'value', 'std_error', 'geometry']
        """
        with reporting(progress), stage(0.0, 1.0, "kriging"):
            return surface.layer(self._fit, resolution)

    def _pictures(self) -> dict[str, Picture]:
        from ..._output.pictures import charts, maps

        curve = Picture(
            lambda fit, look: self.variogram().plot(ax=charts.axes(look.ax, look.figsize))
        )
        return {"surface": maps.SURFACE, "variogram": curve, **super()._pictures()}

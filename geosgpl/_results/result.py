"""What every fit returns. It only hands out copies of what a Fit holds.

The examples use ``result``, a default fit of ``y ~ x`` to ``gdf = geosgpl.simulate(2000)``.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import geopandas as gpd
import pandas as pd

from .._analyses import compare, joint_tests, marginal_effects, scan
from .._checks import one_of
from .._core.fit import Fit
from .._data.design import Design
from .._errors import warn
from .._inference import wald
from .._models import prediction
from .._models.autoregressive.residual_moran import neighbours_of, residual_moran
from .._output import layers
from .._output.pictures import charts
from .._output.pictures.look import Look, Picture
from .._output.record import record_of
from .._output.reports import summary
from .._output.reports.comparison import Comparison
from .._output.reports.tables import Immutable
from .._progress import Callback, reporting
from .._types import Axes, UserWeights

if TYPE_CHECKING:
    import folium
    from qgis.core import QgsVectorLayer

_FIT_WITH = {
    **dict.fromkeys(("impacts", "rho"), "model='lag'"),
    "lam": "model='error'",
    **dict.fromkeys(("range_m", "sill", "nugget", "variogram", "surface"), "method='kriging'"),
    **dict.fromkeys(("dispersion", "resid_pearson"), "family='poisson'"),
}


class Result(Immutable):
    """What ``gdf.sgpl.fit`` returns, whatever the method. Immutable, picklable, and independent of the frame."""

    __module__ = "geosgpl"
    _fit: Fit[Any]

    def __init__(self, fit: Fit[Any]) -> None:
        vars(self)["_fit"] = fit

    def __getattr__(self, name: str) -> Any:
        """Each method's result has further attributes, and this is reached only for one that it lacks."""
        fix = _FIT_WITH.get(name.removesuffix("_se"))
        raise AttributeError(
            f"This fit has no {name!r}."
            + (f" Fit a model that has it, such as {fix}." if fix else "")
        )

    def _by_term(self, column: str) -> pd.Series:
        return pd.Series(self.tidy()[column].to_numpy(), index=self._fit.names, copy=True)

    @property
    def method(self) -> str:
        """The name of the method, such as ``"pairs"``."""
        return self._fit.method.name

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._fit.formula

    @property
    def params(self) -> pd.Series:
        """The coefficients, by term."""
        return self._by_term("estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients, by term."""
        return self._by_term("std_error")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of each coefficient against zero."""
        return self._by_term("p_value")

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self._by_term("statistic")

    @property
    def rsquared(self) -> float:
        """The squared correlation of the response and `fittedvalues`; for least squares, as statsmodels has it.

        With an exposure it is that of the observed and fitted rates.
        """
        return self._fit.rsquared

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.rows.nobs

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`, on the frame's index, with NaN for dropped rows. Lazy on Dask."""
        fit, data = self._fit, self._fit.rows.local
        return (
            data.on_index(fit.response_residuals)
            if data
            else fit.rows.by_row(partial(Design.response_residuals, scaled=fit.estimate.scaled))
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The trend, or with a family the mean, on the frame's index, with NaN for dropped rows. Lazy on Dask."""
        fit, data = self._fit, self._fit.rows.local
        return (
            data.on_index(fit.fitted)
            if data
            else fit.rows.by_row(partial(Design.means, scaled=fit.estimate.scaled))
        )

    @property
    def resid_pearson(self) -> pd.Series:
        """With a family, each residual over the standard deviation that the family gives it. Lazy on Dask."""
        if self._fit.family is None:
            raise AttributeError
        return self._fit.rows.by_row(partial(Design.residuals, scaled=self._fit.estimate.scaled))

    @property
    def dispersion(self) -> float:
        """With a family, the response's variance over what the family implies. Above 1 it is overdispersed."""
        if self._fit.family is None:
            raise AttributeError
        return self._fit.estimate.variance.value

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals by term, with their ends in the columns 0 and 1.

        >>> result.conf_int(0.1).loc["x"].round(1).tolist()
        [1.5, 1.5]
        """
        return pd.DataFrame(
            self.tidy(alpha)[["conf_low", "conf_high"]].to_numpy(), index=self._fit.names
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients.

        >>> result.cov_params().shape
        (2, 2)
        """
        names = self._fit.names
        cov = self._fit.covariance.matrix[: len(names), : len(names)]
        return pd.DataFrame(cov, index=names, columns=names, copy=True)

    def wald_test(self, hypothesis: str | Sequence[str]) -> wald.WaldTest:
        """The F test of linear restrictions, as in ``"a = 0, b = c"``, or that all of a term's coefficients are zero.

        It has `statistic`, `pvalue`, `df_num` and `df_denom`, and allows for the number of clusters as `pvalues` do.

        >>> result.wald_test("Intercept = 1, x = 1").pvalue < 0.001
        True
        """
        return joint_tests.wald_test(self._fit, hypothesis)

    def tidy(
        self, alpha: float = 0.05, *, spatial: bool = False, exponentiate: bool = False
    ) -> pd.DataFrame:
        """A row for each coefficient. ``spatial=True`` adds one for each spatial parameter.

        With a family, ``exponentiate=True`` gives odds or rate ratios.

        >>> result.tidy(spatial=True)["term"].tolist()
        ['Intercept', 'x', 'pair_corr']
        """
        table = self._fit.table(alpha, spatial)
        return self._fit.exponentiated(table) if exponentiate else table

    def marginal_effects(
        self, alpha: float = 0.05, *, progress: bool | Callback | None = None
    ) -> pd.DataFrame:
        """By term, the mean change in the expected response for one more unit, or for another level.

        It follows a term through its interactions and powers. With a family it is a change in the probability or the
        count, and with spatial lags it includes what spills over.

        >>> logit = gdf.sgpl.fit("I(y > 1) ~ x", family="binomial")
        >>> logit.marginal_effects().columns[:2].tolist()
        ['estimate', 'std_error']
        """
        with reporting(progress):
            return marginal_effects.marginal_effects(self._fit, alpha)

    def features(self) -> gpd.GeoDataFrame:
        """The rows used, on the frame's index, with their own geometries. A family adds ``resid_pearson``.

        >>> result.features().columns.tolist()
        ['observed', 'fitted', 'resid', 'geometry']
        """
        return layers.features(self._fit)

    def to_dict(self) -> dict[str, Any]:
        """The estimates and how they were made, in values that JSON can hold.

        >>> result.to_dict()["nobs"]
        2000
        """
        return record_of(self._fit)

    def summary(self) -> str:
        """A report in plain ASCII, 80 columns wide, which a notebook shows as a table.

        >>> print(result.summary().splitlines()[0])
        Sampled Grid Pairwise Likelihood (SG-PL): y ~ x
        """
        return summary.report(self._fit).text()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summary.report(self._fit).text().html

    def predict(
        self,
        new: pd.DataFrame | QgsVectorLayer,
        *,
        spatial: bool | None = None,
        interval: Literal["prediction", "confidence"] | None = None,
        alpha: float = 0.05,
        progress: bool | Callback | None = None,
    ) -> Any:
        """A Series of predictions for the rows of `new`, a frame or QGIS layer that needs no response column.

        ``spatial=True`` adds to the trend what nearby residuals say about each location, and needs geometries. It is
        the default for kriging alone. With an `interval`, for a new observation (``"prediction"``) or for its mean
        (``"confidence"``), the answer is a DataFrame.

        >>> result.predict(pd.DataFrame({"x": [0, 2]})).round().tolist()
        [1.0, 4.0]
        >>> result.predict(gdf, spatial=True, interval="prediction").columns.tolist()
        ['fit', 'se_fit', 'ci_low', 'ci_high']
        """
        if type(new).__module__.startswith("qgis."):
            from .._io import qgis_layer

            new = qgis_layer.new_rows(new, self._fit.rows.about.model.formula)
        with reporting(progress):
            return prediction.predict(self._fit, new, spatial, interval, alpha)

    def moran(
        self, *, k: int | None = None, radius: float | None = None, w: UserWeights | None = None
    ) -> pd.DataFrame:
        """Moran's I of the residuals with its test; for ml, a second row after spatial filtering.

        `k`, `radius` or `w` choose neighbours as in ``fit``: by default an ml fit's own, or else the five nearest.

        >>> result.moran(k=4).columns.tolist()
        ['I', 'expected', 'z', 'p_value']
        """
        self._fit.rows.in_memory("moran()")
        neighbours = neighbours_of(self._fit, k, radius, w)
        for message in neighbours.warnings:
            warn(message)
        return residual_moran(self._fit, neighbours)

    def compare(
        self,
        *,
        k: int | None = None,
        radius: float | None = None,
        w: UserWeights | None = None,
        ml_limit: int = compare.ML_LIMIT,
        progress: bool | Callback | None = None,
    ) -> Comparison:
        """This fit beside spreg's ML and GM estimators and OLS on the same rows, with neighbours as in `moran`.

        spreg computes ML up to `ml_limit` rows. Above that geosgpl solves the same likelihood.

        >>> result.compare(ml_limit=0).params.loc["x"].round(1).to_dict()
        {'sgpl': 1.5, 'ml': 1.5, 'gm': 1.5, 'ols': 1.5}
        """
        with reporting(progress):
            return compare.compare(self._fit, {"k": k, "radius": radius, "w": w}, ml_limit)

    def to_file(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write the layers and estimates as GeoPackage, GeoJSON, Shapefile or GeoParquet. Returns the files.

        >>> [file.name for file in result.to_file("fit.gpkg")]
        ['fit.gpkg']
        """
        from .._io import write

        fit = self._fit
        made = {name: partial(layers.stored, fit, name) for name in fit.description.stored_layers()}
        content = write.Content(
            layers=made, estimates=fit.table(), record=record_of(fit), source=fit.rows.about.source
        )
        return write.write(content, path, overwrite)

    def _pictures(self) -> dict[str, Picture]:
        """By kind, the default first."""
        from .._output.pictures import maps, moran

        def draw_scan(fit: Fit[Any], look: Look) -> Axes:
            return scan.scan(fit.rows, None, fit.options).plot(
                ax=charts.axes(look.ax, look.figsize)
            )

        return {"residuals": maps.RESIDUALS, "moran": moran.SCATTERPLOT, "scan": Picture(draw_scan)}

    def plot(
        self, kind: str | None = None, *, run: int = 0, ax: Axes | None = None, **options: Any
    ) -> Axes:
        """Draw one picture of the fit, and return its Axes.

        Parameters
        ----------
        kind : {"sample", "residuals", "moran", "runs", "scan", "surface", "variogram"}, optional
            The default is the sample of one `run`, or kriging's surface, or else the residuals.
        **options
            ``figsize``. For a map, ``column``, ``cmap``, ``vmin``, ``vmax``, ``legend``, the H3 ``resolution`` of its
            cells, a ``crs``, and a panel's ``period``. For "moran", ``column`` and ``k``, ``radius`` or ``w``.

        Examples
        --------
        >>> result.plot("residuals", cmap="PuOr_r").figure.savefig("residuals.png")
        """
        pictures = self._pictures()
        able = (
            name
            for name, picture in pictures.items()
            if options.keys() <= {"figsize", *picture.takes}
        )
        kind = one_of(
            f"For method={self.method!r}, kind", kind or next(able, next(iter(pictures))), pictures
        )
        if kind != "sample" and run != 0:
            warn(f"plot({kind!r}) is the same for every run, so run={run!r} has no effect.")
        look = Look.of(
            f"plot({kind!r})", options, ("figsize", *pictures[kind].takes), run=run, ax=ax
        )
        return pictures[kind].draw(self._fit, look)

    def explore(self, *, run: int = 0, **options: Any) -> folium.Map:
        """A folium map of the residuals, or of kriging's surface, with the cells and pairs of a `run` as layers.

        It takes the options of a map in `plot`; and ``m``, a map to draw on, or else those of ``folium.Map``.

        >>> result.explore(column="fitted").save("map.html")
        """
        from .._output.pictures import webmap

        return webmap.explore(self._fit, run, options)

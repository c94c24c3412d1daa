"""What every fit returns. It only hands out copies of what a `Fit` holds."""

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
from .._messages import message
from .._models import prediction
from .._models.autoregressive.residual_moran import neighbours_of, residual_moran
from .._output import layers
from .._output.pictures import charts
from .._output.pictures.look import Picture, PictureOptions
from .._output.record import record_of
from .._output.reports import summary
from .._output.reports.comparison import Comparison
from .._output.reports.tables import Immutable
from .._progress import Callback, reporting
from .._types import Axes, UserWeights

if TYPE_CHECKING:
    import folium
    from qgis.core import QgsVectorLayer

# For an attribute that only some results have, an option that gives such a result.
_OPTION_THAT_GIVES = {
    "impacts": "model='lag'",
    "rho": "model='lag'",
    "lam": "model='error'",
    "range_m": "method='kriging'",
    "sill": "method='kriging'",
    "nugget": "method='kriging'",
    "variogram": "method='kriging'",
    "surface": "method='kriging'",
    "dispersion": "family='poisson'",
    "resid_pearson": "family='poisson'",
}


class Result(Immutable):
    """A fitted regression, as ``gdf.sgpl.fit`` returns it for any method.

    Print it for a summary. Names such as `params`, `bse` and `conf_int` are those of statsmodels.
    Each method's result has further attributes, such as ``pair_corr``, ``lam`` or ``range_m``.

    A result cannot be changed, and it holds its own copy of the data, so later changes to the frame
    do not affect it. It can be pickled, to pass between processes that run the same release. To
    keep a fit for longer, use `to_file` or `to_dict`. Do not construct a result yourself.

    The examples use these names::

        import pandas as pd
        import geosgpl

        gdf = geosgpl.simulate(2000)
        result = gdf.sgpl.fit("y ~ x")
    """

    __module__ = "geosgpl"
    _fit: Fit[Any]

    def __init__(self, fit: Fit[Any]) -> None:
        vars(self)["_fit"] = fit  # plain assignment is refused

    def __getattr__(self, name: str) -> Any:
        """Say how to get an attribute that this method's result lacks."""
        problem = f"This fit has no {name!r}."
        option = _OPTION_THAT_GIVES.get(name.removesuffix("_se"))
        if option is not None:
            problem += message(" Fit a model that has it, such as {option:{fix}}.", fix=option)
        raise AttributeError(problem)

    def _by_term(self, column: str) -> pd.Series:
        values = self.tidy()[column].to_numpy()
        return pd.Series(values, index=self._fit.names, copy=True)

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
        """The coefficients, by term. The constant is called ``Intercept``."""
        return self._by_term("estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients, by term."""
        return self._by_term("std_error")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value for the hypothesis that a coefficient is zero, by term."""
        return self._by_term("p_value")

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient divided by its standard error, by term."""
        return self._by_term("statistic")

    @property
    def rsquared(self) -> float:
        """The squared correlation of the response and `fittedvalues`.

        For least squares it is the usual R-squared, as statsmodels computes it. With an exposure,
        it is the squared correlation of the observed and the fitted rates.
        """
        return self._fit.rsquared

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.rows.nobs

    @property
    def resid(self) -> pd.Series:
        """The response minus `fittedvalues`.

        It is on the frame's index, with NaN for dropped rows. After a fit on Dask it is lazy.
        """
        fit = self._fit
        data = fit.rows.local
        if data is None:
            return fit.rows.by_row(partial(Design.response_residuals, scaled=fit.estimate.scaled))
        return data.on_index(fit.response_residuals)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted trend, or with a family the fitted mean.

        It is on the frame's index, with NaN for dropped rows. After a fit on Dask it is lazy.
        """
        fit = self._fit
        data = fit.rows.local
        if data is None:
            return fit.rows.by_row(partial(Design.means, scaled=fit.estimate.scaled))
        return data.on_index(fit.fitted)

    @property
    def resid_pearson(self) -> pd.Series:
        """Each residual divided by the standard deviation that the family gives it.

        Only a fit with a family has it. It is laid out as `resid` is.
        """
        if self._fit.family is None:
            raise AttributeError  # Python then calls __getattr__, which words it
        return self._fit.rows.by_row(partial(Design.residuals, scaled=self._fit.estimate.scaled))

    @property
    def dispersion(self) -> float:
        """The variance of the response divided by the variance that the family implies.

        Only a fit with a family has it. For counts, a value well above 1 shows overdispersion.
        """
        if self._fit.family is None:
            raise AttributeError  # Python then calls __getattr__, which words it
        return self._fit.estimate.variance.value

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            A row for each term, with the lower end in column 0 and the upper end in column 1.

        Examples
        --------
        >>> result.conf_int(0.1).loc["x"].round(2).tolist()
        [1.49, 1.53]
        """
        ends = self.tidy(alpha)[["conf_low", "conf_high"]].to_numpy()
        return pd.DataFrame(ends, index=self._fit.names)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients.

        To test several coefficients at once use `wald_test`, which also allows for the
        uncertainty in this matrix.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each term. Its diagonal is the square of `bse`.

        Examples
        --------
        >>> result.cov_params().columns.tolist()
        ['Intercept', 'x']
        """
        names = self._fit.names
        cov = self._fit.covariance.matrix[: len(names), : len(names)]
        return pd.DataFrame(cov, index=names, columns=names, copy=True)

    def wald_test(self, hypothesis: str | Sequence[str]) -> wald.WaldTest:
        """Test linear restrictions on the coefficients with an F test.

        The test uses the fit's own covariance, and allows for the number of clusters as `pvalues`
        does.

        Parameters
        ----------
        hypothesis : str or list of str
            Restrictions such as ``"a = 0, b = 2 * c"``, which may also name ``rho``, ``lam`` or
            ``pair_corr``. The name of a term alone, such as ``"C(view)"``, says that all of its
            coefficients are zero.

        Returns
        -------
        WaldTest
            It has the F ``statistic``, its ``pvalue``, and the degrees of freedom ``df_num`` and
            ``df_denom``.

        Examples
        --------
        >>> test = result.wald_test("Intercept = 1, x = 1")
        >>> test.df_num
        2
        >>> test.pvalue < 0.001
        True
        """
        return joint_tests.wald_test(self._fit, hypothesis)

    def tidy(
        self, alpha: float = 0.05, *, spatial: bool = False, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The estimates with their standard errors, tests and intervals, as one table.

        Parameters
        ----------
        alpha : float, default 0.05
            The confidence intervals have the level 1 - alpha.
        spatial : bool, default False
            Whether to add a row for each spatial parameter, such as ``pair_corr`` or ``lam``.
        exponentiate : bool, default False
            Whether to give odds ratios or rate ratios in place of the coefficients. It needs the
            binomial, Poisson or gamma family.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, with ``term``, ``estimate``, ``std_error``, ``statistic``,
            ``p_value``, ``conf_low``, ``conf_high`` and the degrees of freedom ``df``. For the
            method pairs, ``mc_error`` is the standard deviation of an estimate from one seed to
            another.

        Examples
        --------
        >>> result.tidy(spatial=True)["term"].tolist()
        ['Intercept', 'x', 'pair_corr']
        """
        table = self._fit.table(alpha, spatial)
        if exponentiate:
            return self._fit.exponentiated(table)
        return table

    def marginal_effects(
        self, alpha: float = 0.05, *, progress: bool | Callback | None = None
    ) -> pd.DataFrame:
        """The mean change in the expected response for one more unit, or for another level.

        Each term is followed through its interactions and powers. With a family, the effect is a
        change in the probability or the count. With spatial lags, it includes what spills over to
        the neighbours.

        Parameters
        ----------
        alpha : float, default 0.05
            The confidence intervals have the level 1 - alpha.
        progress : bool or callable, optional
            As for ``gdf.sgpl.fit``.

        Returns
        -------
        pandas.DataFrame
            A row for each effect, with ``estimate``, ``std_error``, ``statistic``, ``p_value``,
            ``conf_low``, ``conf_high`` and ``df``.

        Examples
        --------
        >>> logit = gdf.sgpl.fit("I(y > 1) ~ x", family="binomial")
        >>> logit.marginal_effects()["estimate"].round(1).to_dict()
        {'x': 0.4}
        """
        with reporting(progress):
            return marginal_effects.marginal_effects(self._fit, alpha)

    def features(self) -> gpd.GeoDataFrame:
        """The rows used, with their own geometries, fitted values and residuals.

        Returns
        -------
        geopandas.GeoDataFrame
            It is on the frame's index, with ``observed``, ``fitted`` and ``resid``. A family adds
            ``resid_pearson``, and a panel adds ``period``.

        Examples
        --------
        >>> result.features().columns.tolist()
        ['observed', 'fitted', 'resid', 'geometry']
        """
        return layers.features(self._fit)

    def to_dict(self) -> dict[str, Any]:
        """A record of the estimates and of how they were made.

        Returns
        -------
        dict
            It holds only values that JSON can hold.

        Examples
        --------
        >>> record = result.to_dict()
        >>> record["method"], record["nobs"], record["seed"]
        ('pairs', 2000, 0)
        """
        return record_of(self._fit)

    def summary(self) -> str:
        """A report of the estimates, the facts of the fit, and any warnings and notes.

        Returns
        -------
        str
            Plain ASCII in 80 columns, which a notebook shows as a table.

        Examples
        --------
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
        """Predict the response of new rows.

        Predictions are in the units of the formula's response, so those of ``np.log(price)`` are
        logarithms. With a family they are probabilities or means. A row that cannot be predicted
        gets NaN, with a warning.

        Parameters
        ----------
        new : pandas.DataFrame, geopandas.GeoDataFrame or QgsVectorLayer
            Rows with the columns that the formula's terms use. They need no response. A model
            with spatial lags also needs their geometries.
        spatial : bool, optional
            Whether to add to the trend what nearby residuals say about each location. It needs
            geometries, and a fit with no family, weights or periods. The default is True for
            kriging and False for the other methods.
        interval : {"prediction", "confidence"}, optional
            Add an interval for a new observation, or for the mean of such observations. A fit with
            a family has only the second.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        progress : bool or callable, optional
            As for ``gdf.sgpl.fit``.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The predictions, on the index of `new`. With an `interval` they come as a DataFrame of
            the prediction ``fit``, its standard error ``se_fit``, and ``ci_low`` and ``ci_high``.

        Examples
        --------
        >>> result.predict(pd.DataFrame({"x": [0, 2]})).round().tolist()
        [1.0, 4.0]
        >>> result.predict(gdf, spatial=True, interval="prediction").columns.tolist()
        ['fit', 'se_fit', 'ci_low', 'ci_high']
        """
        is_qgis_layer = type(new).__module__.startswith("qgis.")  # QGIS may not be installed
        if is_qgis_layer:
            from .._io import qgis_layer

            new = qgis_layer.new_rows(new, self._fit.rows.about.model.formula)
        with reporting(progress):
            return prediction.predict(self._fit, new, spatial, interval, alpha)

    def moran(
        self, *, k: int | None = None, radius: float | None = None, w: UserWeights | None = None
    ) -> pd.DataFrame:
        """Test the residuals for spatial dependence with Moran's I.

        Pass at most one of `k`, `radius` and `w`. By default the neighbours are those of the fit
        if its method is ml, and otherwise the five nearest rows.

        The test uses the moments under randomisation. ``diagnose`` also allows for the fitted
        coefficients, so its z differs a little.

        Parameters
        ----------
        k : int, optional
            The number of nearest neighbours.
        radius : float, optional
            The neighbours are all the rows within this many metres.
        w : "queen", "rook", path, or libpysal W or Graph, optional
            As for ``gdf.sgpl.fit``.

        Returns
        -------
        pandas.DataFrame
            ``I``, its ``expected`` value without dependence, ``z`` and ``p_value``, in the row
            ``residuals``. For ml, the row ``filtered`` tests what the spatial model leaves.

        Examples
        --------
        >>> result.moran(k=4).columns.tolist()
        ['I', 'expected', 'z', 'p_value']
        """
        self._fit.rows.in_memory("moran()")  # which raises after a fit on Dask
        neighbours = neighbours_of(self._fit, k, radius, w)
        for warning in neighbours.warnings:
            warn(warning)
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
        """Set this fit beside spreg's ML and GM estimators and OLS, on the same rows.

        Parameters
        ----------
        k, radius, w : optional
            The neighbours for ML and GM, as for `moran`.
        ml_limit : int, default 3000
            spreg computes ML for up to this many rows. For more, geosgpl maximises the same
            likelihood itself.
        progress : bool or callable, optional
            As for ``gdf.sgpl.fit``.

        Returns
        -------
        Comparison
            Print it for a table. Its ``params``, ``bse`` and ``stats`` have a column for each
            estimator.

        Examples
        --------
        >>> result.compare(ml_limit=0).params.loc["x"].round(1).to_dict()
        {'sgpl': 1.5, 'ml': 1.5, 'gm': 1.5, 'ols': 1.5}
        """
        with reporting(progress):
            return compare.compare(self._fit, {"k": k, "radius": radius, "w": w}, ml_limit)

    def to_file(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write the fit's layers and estimates for a GIS.

        The layers are the rows with their residuals, and the method's pairs, cells or surface.

        Parameters
        ----------
        path : str or path
            Its ending gives the format: .gpkg, .geojson, .shp or .parquet. A GeoPackage holds
            everything. The other formats hold one layer each, so further files are written beside
            this one.
        overwrite : bool, default False
            Whether to replace what an earlier fit wrote. Nothing else is ever replaced.

        Returns
        -------
        list of pathlib.Path
            The files that were written.

        Examples
        --------
        >>> [file.name for file in result.to_file("fit.gpkg")]
        ['fit.gpkg']
        """
        from .._io import write

        fit = self._fit
        # Each layer is built only when it is written.
        layer_builders = {
            name: partial(layers.stored, fit, name) for name in fit.description.stored_layers()
        }
        content = write.Content(
            layers=layer_builders,
            estimates=fit.table(),
            record=record_of(fit),
            source=fit.rows.about.source,
        )
        return write.write(content, path, overwrite)

    def _pictures(self) -> dict[str, Picture]:
        """The kinds of picture that `plot` can draw, with the default first."""
        from .._output.pictures import maps, moran

        def draw_scan(fit: Fit[Any], look: PictureOptions) -> Axes:
            table = scan.scan(fit.rows, None, fit.options)
            return table.plot(ax=charts.axes(look.ax, look.figsize))

        return {"residuals": maps.RESIDUALS, "moran": moran.SCATTERPLOT, "scan": Picture(draw_scan)}

    def plot(
        self, kind: str | None = None, *, run: int = 0, ax: Axes | None = None, **options: Any
    ) -> Axes:
        """Draw one picture of the fit. This needs matplotlib.

        Parameters
        ----------
        kind : str, optional
            The default is "sample" for pairs and kdtree, "surface" for kriging, and "residuals"
            for the rest or when the options are those of a map of the residuals.

            - "residuals": a map of the residuals.
            - "moran": each residual against the mean of its neighbours.
            - "scan": the pair correlation against the size of the cells.
            - "sample": a map of one run's pairs and cells, for pairs and kdtree.
            - "runs": the estimates of each run, for pairs.
            - "surface": a map of the value of location, for kriging.
            - "variogram": the variogram of the residuals beside the model's, for kriging.
        run : int, default 0
            The run that "sample" shows.
        ax : matplotlib.axes.Axes, optional
            The Axes to draw on. By default a new figure is made.
        **options
            Every kind takes ``figsize``. "sample" takes ``period`` and ``legend``. "moran" takes
            ``column``, ``legend``, and ``k``, ``radius`` or ``w``. The maps "residuals" and
            "surface" take these:

            - ``column``: "resid", "observed", "fitted" or "resid_pearson". For the surface it is
              "value" or "std_error".
            - ``cmap``, ``vmin`` and ``vmax``: the colormap, and the values at its ends.
            - ``legend``: False for none.
            - ``resolution``: the H3 resolution of the cells in which rows are averaged.
            - ``period``: the period of a panel, by default the last.
            - ``crs``: a projected CRS to draw in.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = result.plot("residuals", cmap="PuOr_r")
        >>> ax.figure.savefig("residuals.png")
        """
        pictures = self._pictures()
        subject = message("For {option:method={method!r}}, kind", method=self.method)
        kind = one_of(subject, kind or _default_kind(pictures, options), pictures)
        if kind != "sample" and run != 0:
            warn(f"plot({kind!r}) is the same for every run, so run={run!r} has no effect.")
        picture = pictures[kind]
        look = PictureOptions.of(
            f"plot({kind!r})", options, ("figsize", *picture.takes), run=run, ax=ax
        )
        return picture.draw(self._fit, look)

    def explore(self, *, run: int = 0, **options: Any) -> folium.Map:
        """Make a web map of the residuals, or of kriging's surface. This needs folium.

        Parameters
        ----------
        run : int, default 0
            The run whose cells and pairs are added as further layers.
        **options
            ``column``, ``cmap``, ``vmin``, ``vmax``, ``legend``, ``resolution`` and ``period``, as
            for `plot`. ``m`` is a folium map to draw on. Without it, the options of
            ``folium.Map`` are taken too, such as ``tiles``.

        Returns
        -------
        folium.Map

        Examples
        --------
        >>> result.explore(column="fitted").save("map.html")
        """
        from .._output.pictures import webmap

        return webmap.explore(self._fit, run, options)


def _default_kind(pictures: dict[str, Picture], options: dict[str, Any]) -> str:
    """The first kind of picture that takes all of these options, or else the first of all."""
    for kind, picture in pictures.items():
        if options.keys() <= {"figsize", *picture.takes}:
            return kind
    return next(iter(pictures))

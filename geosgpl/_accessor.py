"""``gdf.sgpl``. It keeps no state, and loads the estimators only when it is first used."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import geopandas as gpd
import pandas as pd

from ._options import DiagnoseOptions, FitOptions, ScanOptions, only, spelt_out
from ._progress import Stages, reporting

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._output.reports.diagnosis import Diagnosis
    from ._results.result import Result

_SCAN_STAGES = Stages({"preparing": 0.02, "fitting": 0.98})


@pd.api.extensions.register_dataframe_accessor("sgpl")
class Accessor:
    """Spatial regression on this GeoDataFrame, as ``gdf.sgpl``.

    `fit` fits a regression, `diagnose` suggests a spatial model, `cross_validate` scores
    predictions on held-out rows, and `scan` tries SG-PL with cells of several sizes. None of them
    changes the frame.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        if not isinstance(frame, gpd.GeoDataFrame):
            raise AttributeError(
                ".sgpl needs a GeoDataFrame. Make one with "
                "gpd.GeoDataFrame(df, geometry=gpd.points_from_xy(df.lon, df.lat), crs=4326)."
            )
        self._frame = frame

    @spelt_out(FitOptions)
    def fit(
        self, formula: str, *, method: str | None = None, **options: Unpack[FitOptions]
    ) -> Result:
        """Fit a regression to spatially dependent data.

        The rows may be points, lines or polygons, in any CRS. Distances are always in metres.
        Only the formula is required. Each option below lists the methods that take it, and passing
        it to another method raises an exception that says where it belongs.

        Parameters
        ----------
        formula : str
            In Patsy's syntax, such as ``"np.log(price) ~ sqft_living + C(grade)"``. The manual's
            page on data lists the few differences. With a Gaussian response, every method but
            kdtree and kriging can absorb fixed effects, as in ``"y ~ x | place + year"``.
        method : {"pairs", "blocks", "kdtree", "ml", "ols", "kriging"}, optional
            The default is "pairs", or "ml" if `model` is given.

            - "pairs": Sampled Grid Pairwise Likelihood (SG-PL). Each of many runs draws pairs of
              nearby rows from isolated H3 cells, and the runs' estimates are averaged. It needs
              several hundred locations or more.
            - "blocks": every row of every H3 cell, with one correlation within a cell. It is
              about as quick as pairs, and more precise.
            - "kdtree": the pairwise likelihood, with each row paired with a near neighbour.
            - "ml": the spatial error, lag and Durbin models and their relatives, by maximum
              likelihood.
            - "ols": least squares, or with a family the ordinary GLM. Only its standard errors
              allow for spatial dependence.
            - "kriging": a correlation that falls with distance. Use it to predict at new
              locations, or where the dependence reaches across the area.
        **options

        Returns
        -------
        Result
            Print it for a summary. It has ``params``, ``bse``, ``pvalues``, ``conf_int()``,
            ``tidy()``, ``resid``, ``predict()``, ``plot()``, ``to_file()`` and more, which
            ``help(result)`` describes. Each method adds attributes of its own:

            - pairs, blocks and kdtree: ``pair_corr`` and ``marginal_var``, with ``pairs()`` or
              ``cells()``.
            - ml: ``impacts()``, ``llf`` and ``bic``, with ``lam`` or ``rho`` if the model has it.
            - ols: ``sigma2``, ``llf`` and ``bic``.
            - kriging: ``range_m``, ``sill``, ``nugget``, ``variogram()`` and ``surface()``.

        Raises
        ------
        SGPLError
            If the data, the formula or an option cannot be used. The message says what to change.

        Warns
        -----
        SGPLWarning
            If the fit finished but needs attention, as when rows were dropped.

        See Also
        --------
        diagnose : Test for spatial dependence, and suggest a model.
        cross_validate : Score a method's predictions on held-out rows.
        scan : Fit SG-PL at several resolutions.
        geosgpl.table : Put several fits side by side.

        Examples
        --------
        SG-PL, on simulated points whose true slope is 1.5:

        >>> import geosgpl
        >>> gdf = geosgpl.simulate(5000, lam=0.5)
        >>> result = gdf.sgpl.fit("y ~ x")
        >>> result.params.round(1).to_dict()
        {'Intercept': 1.0, 'x': 1.5}

        The spatial error model, with the four nearest rows as neighbours:

        >>> error_model = gdf.sgpl.fit("y ~ x", model="error", k=4)
        >>> round(error_model.lam, 1)
        0.5

        Least squares, with Conley standard errors that reach 5 km:

        >>> ols = gdf.sgpl.fit("y ~ x", method="ols", cutoff=5000)
        >>> ols.bse.round(3).to_dict()
        {'Intercept': 0.007, 'x': 0.005}

        A logit, and the probability that it predicts where x is 0:

        >>> import pandas as pd
        >>> logit = gdf.sgpl.fit("I(y > 1) ~ x", method="blocks", family="binomial")
        >>> logit.predict(pd.DataFrame({"x": [0]})).round(1).tolist()
        [0.5]
        """
        from ._models import fitting, registry
        from ._models.option_checks import parse_options
        from ._results.wrapping import finish

        estimator = registry.choose(method, options)
        checked_options = parse_options(estimator, options)
        return finish(fitting.fit(self._frame, formula, estimator, checked_options))

    @spelt_out(DiagnoseOptions)
    def diagnose(self, formula: str, **options: Unpack[DiagnoseOptions]) -> Diagnosis:
        """Test the residuals of OLS for spatial dependence, fit every model, and suggest one.

        Parameters
        ----------
        formula : str
            As for `fit`.
        **options

        Returns
        -------
        Diagnosis
            Print it for a report. Its ``tests`` include Moran's I and the Lagrange multiplier
            tests, ``vif`` has the variance inflation factors, and ``models`` has each model's
            log-likelihood and BIC. ``suggested`` is the name to pass to `fit` as ``model``.

        Examples
        --------
        >>> gdf = geosgpl.simulate(2000)
        >>> diagnosis = gdf.sgpl.diagnose("y ~ x", k=4)
        >>> diagnosis.suggested
        'error'
        >>> result = gdf.sgpl.fit("y ~ x", model=diagnosis.suggested, k=4)
        """
        from ._analyses.diagnose import diagnose

        only(DiagnoseOptions, options, "diagnose")
        return diagnose(self._frame, formula, options)

    @spelt_out(FitOptions)
    def cross_validate(
        self,
        formula: str,
        *,
        folds: int = 5,
        block_resolution: int | None = None,
        spatial: bool | None = None,
        alpha: float = 0.05,
        method: str | None = None,
        **options: Unpack[FitOptions],
    ) -> pd.DataFrame:
        """Fit without each fold of the rows in turn, and score the predictions of that fold.

        The folds depend only on the frame and the seed, so any two methods or formulas can be
        compared on the same folds.

        Parameters
        ----------
        formula : str
            As for `fit`.
        folds : int, default 5
            The number of folds, from 2 to 100. Each costs one fit.
        block_resolution : int, optional
            Hold out whole H3 cells of this resolution, in place of random rows. That shows how
            well a district with no data can be predicted.
        spatial : bool, optional
            Whether predictions add what nearby residuals say. By default only kriging's do.
        alpha : float, default 0.05
            The prediction intervals have the level 1 - alpha.
        method : str, optional
            As for `fit`.
        **options

        Returns
        -------
        pandas.DataFrame
            A row for each fold. ``n`` is the number of rows predicted. ``rmse`` and ``mae`` are
            the root mean square and the mean absolute difference from the response. ``coverage``
            is the share of rows inside their prediction interval, and is NaN with a family.

        Examples
        --------
        >>> gdf = geosgpl.simulate(2000)
        >>> scores = gdf.sgpl.cross_validate("y ~ x", folds=2, method="ols")
        >>> scores["n"].tolist()
        [1000, 1000]
        >>> scores["rmse"].round(1).tolist()
        [0.3, 0.3]
        """
        from ._analyses.validation import cross_validate

        return cross_validate(
            self._frame,
            formula,
            method,
            options,
            folds=folds,
            resolution=block_resolution,
            spatial=spatial,
            alpha=alpha,
        )

    @spelt_out(ScanOptions)
    def scan(
        self, formula: str, resolutions: Iterable[int] | None = None, **options: Unpack[ScanOptions]
    ) -> pd.DataFrame:
        """Fit SG-PL at several H3 resolutions, to see how the estimates depend on the cells' size.

        Parameters
        ----------
        formula : str
            As for `fit`.
        resolutions : list of int, optional
            H3 resolutions, from 0 to 15. By default the scan goes outwards from the automatic
            resolution for as long as a run has 30 pairs.
        **options

        Returns
        -------
        pandas.DataFrame
            A row for each resolution, with ``resolution``, ``cell_size_m``, ``candidate_cells``,
            ``n_pairs``, ``is_auto`` and any ``warning``. ``pair_corr`` and each term have four
            columns: the estimate, and the same name with ``_se``, ``_low`` and ``_high``. The
            table's ``plot()`` draws the pair correlation against the size of the cells.

        Examples
        --------
        >>> gdf = geosgpl.simulate(2000)
        >>> table = gdf.sgpl.scan("y ~ x", [6, 7], runs=10)
        >>> table.set_index("resolution")["x"].round(1).to_dict()
        {6: 1.5, 7: 1.5}
        """
        from ._analyses.scan import scan
        from ._models import fitting, registry
        from ._models.option_checks import parse_options

        only(ScanOptions, options, "scan")
        checked_options = parse_options(registry.lookup("pairs"), options)
        with reporting(checked_options.progress):
            with _SCAN_STAGES["preparing"]:
                rows, checked_options = fitting.in_memory(
                    self._frame, formula, checked_options, needs_crs=True
                )
            with _SCAN_STAGES["fitting"]:
                return scan(rows, resolutions, checked_options)


# pandas would otherwise refuse `frame.sgpl` for a column of that name, which the tables of every
# comparison have.
getattr(pd.DataFrame, "_accessors", set()).discard("sgpl")

"""``gdf.sgpl``. It keeps no state, and loads the estimators only when it is first used."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import geopandas as gpd
import pandas as pd

from ._options import DiagnoseOptions, FitOptions, ScanOptions, only, spelt_out

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._output.reports.diagnosis import Diagnosis
    from ._results.result import Result


@pd.api.extensions.register_dataframe_accessor("sgpl")
class Accessor:
    """Spatial regression on this GeoDataFrame."""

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

        Parameters
        ----------
        formula : str
            In Patsy's syntax, such as ``"np.log(price) ~ sqft_living + C(grade)"``.
        method : {"pairs", "blocks", "kdtree", "ml", "ols", "kriging"}, optional
            "pairs" is SG-PL, and the default unless `model` is given, which means "ml". An option that does not
            belong to the method is an error that says where it does.
        **options

        Examples
        --------
        >>> import geosgpl
        >>> result = geosgpl.simulate(5000).sgpl.fit("y ~ x")
        >>> round(float(result.params["x"]), 1)
        1.5
        """
        from ._models import fitting, registry
        from ._models.option_checks import parse_options
        from ._results.wrapping import finish

        chosen = registry.choose(method, options)
        return finish(fitting.fit(self._frame, formula, chosen, parse_options(chosen, options)))

    @spelt_out(DiagnoseOptions)
    def diagnose(self, formula: str, **options: Unpack[DiagnoseOptions]) -> Diagnosis:
        """Test the residuals of OLS, fit every spatial model, and suggest one.

        Parameters
        ----------
        formula : str
            As for `fit`.
        **options

        Examples
        --------
        >>> found = gdf.sgpl.diagnose("y ~ x", k=4)
        >>> gdf.sgpl.fit("y ~ x", model=found.suggested, k=4).model
        'error'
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
        """Fit without each fold in turn and predict it: a row for each, with ``n``, ``rmse``, ``mae`` and ``coverage``.

        The folds depend on the frame and the seed alone, so any two methods or formulas can be compared.

        Parameters
        ----------
        formula, method
            As for `fit`.
        folds : int, default 5
            From 2 to 100.
        block_resolution : int, optional
            Hold out whole H3 cells of this resolution, in place of random rows.
        spatial, alpha
            As for ``predict``, whose prediction intervals are those that ``coverage`` counts.
        **options

        Examples
        --------
        >>> gdf.sgpl.cross_validate("y ~ x", folds=2, method="ols")["n"].tolist()
        [1000, 1000]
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
        """Fit SG-PL at several H3 resolutions, and give a row for each.

        Parameters
        ----------
        formula : str
            As for `fit`.
        resolutions : list of int, optional
            By default, all that give enough pairs.
        **options

        Examples
        --------
        >>> gdf.sgpl.scan("y ~ x", [6, 7], runs=10)["resolution"].tolist()
        [6, 7]
        """
        from ._analyses.scan import scan
        from ._models import fitting, registry
        from ._models.option_checks import parse_options
        from ._progress import reporting, stage

        only(ScanOptions, options, "scan")
        chosen = parse_options(registry.lookup("pairs"), options)
        with reporting(chosen.progress):
            with stage(0.0, 0.02, "preparing"):
                rows, chosen = fitting.in_memory(self._frame, formula, chosen, needs_crs=True)
            return scan(rows, resolutions, chosen)


# pandas would otherwise refuse `frame.sgpl` for a column of that name, which every comparison's tables have.
getattr(pd.DataFrame, "_accessors", set()).discard("sgpl")

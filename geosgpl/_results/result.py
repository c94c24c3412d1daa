"""The result objects. They only hand out copies of what a Fit holds."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from .._errors import SGPLError, warn
from .._estimators.residuals import local_correction
from .._options import MAX_NEIGHBOURS, one_of, whole
from .._prepare.frame import causes
from .._prepare.locations import active_geometry, earth_crs, locate, review
from .._progress import Callback, reporting
from . import compare, export, layers, summary
from .comparison import Comparison, Immutable
from .fit import Fit


class Result(Immutable):
    """What ``gdf.sgpl.fit`` returns, whatever the method. Immutable, picklable, and independent of the frame."""

    __module__ = "geosgpl"
    _fit: Fit

    def __init__(self, fit: Fit) -> None:
        vars(self)["_fit"] = fit

    def _column(self, name: str) -> pd.Series:
        return pd.Series(self._fit.table()[name].to_numpy()[:-1], index=self._fit.names, copy=True)

    def _on_index(self, values: np.ndarray) -> pd.Series:
        data = self._fit.data
        out = np.full(len(data.keep), np.nan)
        out[data.keep] = values
        return pd.Series(out, index=data.index.copy(deep=True))

    @property
    def method(self) -> str:
        """``"pairs"``, ``"blocks"``, ``"kdtree"`` or ``"ml"``."""
        return self._fit.options.method

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._fit.data.model.formula.text

    @property
    def params(self) -> pd.Series:
        """The coefficients, by term."""
        return self._column("estimate")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._column("std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero."""
        return self._column("p_value")

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.nobs

    @property
    def resid(self) -> pd.Series:
        """The response minus the trend, on the frame's index, with NaN for dropped rows. Lazy on Dask."""
        return self._fit.distant.resid.copy() if self._fit.distant else self._on_index(self._fit.resid)

    @property
    def fittedvalues(self) -> pd.Series:
        """The trend, laid out as `resid`."""
        fit = self._fit
        return fit.distant.fitted.copy() if fit.distant else self._on_index(fit.data.design.response - fit.resid)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals by term, in the columns 0 and 1."""
        return pd.DataFrame(self._fit.table(alpha)[["conf_low", "conf_high"]].to_numpy()[:-1], index=self._fit.names)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        names = self._fit.names
        return pd.DataFrame(self._fit.estimate.errors.cov[:-1, :-1], index=names, columns=names, copy=True)

    def tidy(self, alpha: float = 0.05, *, spatial: bool = False) -> pd.DataFrame:
        """A row for each coefficient. ``spatial=True`` adds one for the pair correlation or lambda."""
        table = self._fit.table(alpha)
        return table if spatial else table.iloc[:-1].copy()

    def to_dict(self) -> dict[str, Any]:
        """The estimates and how they were made, in values that JSON can hold."""
        return self._fit.record()

    def summary(self) -> str:
        """A report in plain ASCII, 80 columns wide, which a notebook shows as a table."""
        return summary.report(self._fit).text()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summary.report(self._fit).text().html

    def predict(self, new: Any, *, spatial: bool = False) -> pd.Series:
        """The trend for the rows of `new`, which needs no response column.

        ``spatial=True`` adds what the nearest fitted residuals say about each location, and needs geometries.
        """
        fit, data = self._fit, self._fit.data
        if spatial:
            fit.need_all_rows("spatial=True")
        if fit.distant and hasattr(new, "map_partitions"):
            return fit.distant.predict(new)
        if not isinstance(new, pd.DataFrame):
            raise SGPLError(f"predict needs a DataFrame or GeoDataFrame, not {type(new).__name__}.")
        values, rows = data.model.trend(new, fit.estimate.scaled)
        if spatial:
            geometry = active_geometry(new)
            where = locate(np.asarray(geometry.array), crs := earth_crs(geometry.crs))
            for message in review(where.evidence, crs):
                warn(message)
            rows.drop(np.isnan(where.lon), "no usable geometry")
            keep = rows.keep
            values[~keep] = np.nan
            values[keep] += local_correction(data.lon, data.lat, fit.resid, where.lon[keep], where.lat[keep])
        if rows.dropped:
            warn(f"Some of the {len(new):,} rows have no prediction: {causes(rows.dropped)}.")
        return pd.Series(values, index=new.index)

    def moran(self, *, k: int | None = None, w: Any = None) -> pd.DataFrame:
        """Moran's I of the residuals with its test; for ml, a second row after spatial filtering.

        The neighbours are the `k` nearest or `w`; by default an ml fit's own, and otherwise the five nearest.
        """
        self._fit.need_all_rows("moran()")
        neighbours = self._fit.neighbours(k if k is None else whole("k", k, 1, MAX_NEIGHBOURS), w)
        for message in neighbours.warnings:
            warn(message)
        return self._fit.moran(neighbours)

    def compare(
        self,
        *,
        k: int | None = None,
        w: Any = None,
        ml_limit: int = compare.ML_LIMIT,
        progress: bool | Callback | None = None,
    ) -> Comparison:
        """This fit beside ML_Error, GM_Error and OLS on the same rows, with neighbours as in `moran`.

        spreg computes ML_Error up to `ml_limit` rows. Above that geosgpl solves the same likelihood.
        """
        with reporting(progress):
            return compare.compare(self._fit, k, w, ml_limit)

    def to_file(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Write the layers and estimates as GeoPackage, GeoJSON, Shapefile or GeoParquet. Returns the files."""
        return export.write(self._fit, path, overwrite)

    def plot(self, kind: str | None = None, *, run: int = 0, ax: Any = None) -> Any:
        """Draw the ``"sample"`` of one run, the ``"residuals"`` by cell, estimates across ``"runs"``, or a ``"scan"``.

        The default is the sample where there are pairs, and otherwise the residuals. Returns the Axes.
        """
        from . import charts, maps

        kinds = ["sample"] * (self._fit.estimate.draws is not None) + ["residuals", "scan"]
        kinds += ["runs"] * isinstance(self, PairsResult)
        kind = one_of(f"For method={self.method!r}, kind", kind or kinds[0], kinds)
        if kind == "scan":
            from .scan import scan

            self._fit.need_all_rows("A scan")
            return scan(self._fit.data, None, self._fit.options).plot(ax=ax)
        if isinstance(self, PairsResult) and kind == "runs":
            return charts.runs(self.runs, self._fit.table(), self.formula, ax)
        return maps.sample(self._fit, run, ax) if kind == "sample" else maps.residuals(self._fit, ax)

    def explore(self, *, run: int = 0, **options: Any) -> Any:
        """A folium map with the cells and pairs as layers. `options` go to ``folium.Map``."""
        from . import webmap

        return webmap.explore(self._fit, run, options)


class _Correlated(Result):
    @property
    def pair_corr(self) -> float:
        """The correlation of two errors in one pair or cell: the paper's lambda_PL."""
        return float(self._fit.estimate.spatial)

    @property
    def pair_corr_se(self) -> float:
        """Its standard error."""
        return float(np.sqrt(self._fit.estimate.errors.cov[-1, -1]))

    @property
    def marginal_var(self) -> float:
        """The variance of one error: the paper's sigma2_PL."""
        return float(self._fit.estimate.variance)


class BlocksResult(_Correlated):
    @property
    def resolution(self) -> int:
        """The H3 resolution of the cells."""
        return self._fit.estimate.facts["resolution"]

    def cells(self, run: int | None = 0, candidates: bool = False) -> gpd.GeoDataFrame:
        """The cells selected in a run, or in any with ``run=None``; with `candidates`, the others too."""
        return layers.cells(self._fit, run, candidates)


class KDTreeResult(_Correlated):
    def pairs(self, run: int | None = 0) -> gpd.GeoDataFrame:
        """The pairs of a run as lines, or of all runs with ``run=None``."""
        return layers.pairs(self._fit, run)


class PairsResult(BlocksResult, KDTreeResult):
    @property
    def runs(self) -> pd.DataFrame:
        """A row for each run: every term, ``pair_corr``, ``marginal_var``, ``n_pairs`` and ``converged``."""
        found, layout = self._fit.estimate, self._fit.data.model.layout
        assert found.runs is not None and found.draws is not None
        rest = {
            "pair_corr": found.runs.rho,
            "marginal_var": found.runs.squares / (2 * found.draws.sizes) * layout.scale[-1] ** 2,
            "n_pairs": found.draws.sizes,
            "converged": found.runs.converged,
        }
        terms = pd.DataFrame(layout.coefficients(-found.runs.v[:, :-1]), columns=layout.names)
        return pd.concat([terms, pd.DataFrame(rest, copy=True)], axis=1).rename_axis("run")


class MLResult(Result):
    @property
    def lam(self) -> float:
        """The spatial error model's lambda."""
        return float(self._fit.estimate.spatial)

    @property
    def lam_se(self) -> float:
        """Its standard error."""
        return float(np.sqrt(self._fit.estimate.errors.cov[-1, -1]))

    @property
    def sigma2(self) -> float:
        """The variance of the innovation."""
        return float(self._fit.estimate.variance)

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.estimate.facts["llf"]

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the coefficients as spreg does."""
        return self._fit.estimate.facts["aic"]

    @property
    def lr_stat(self) -> float:
        """The likelihood-ratio statistic against OLS."""
        return self._fit.estimate.facts["lr_stat"]

    @property
    def lr_pvalue(self) -> float:
        """Its p-value, on one degree of freedom."""
        return self._fit.estimate.facts["lr_pvalue"]


def finish(fit: Fit) -> Result:
    """Issue the fit's warnings, and wrap it in its method's result."""
    for message in fit.warnings:
        warn(message)
    return {"pairs": PairsResult, "blocks": BlocksResult, "kdtree": KDTreeResult, "ml": MLResult}[fit.options.method](
        fit
    )

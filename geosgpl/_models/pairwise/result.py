"""The results that users get from the methods pairs, blocks and kdtree.

The first three classes each add the attributes that some of those methods have.
"""

from __future__ import annotations

import geopandas as gpd
import pandas as pd

from ..._core.fit import Fit
from ..._output import layers
from ..._output.pictures import charts
from ..._output.pictures.look import Picture, PictureOptions
from ..._results.result import Result
from ..._types import Axes
from .details import PairsDetails


class HasPairCorrelation(Result):
    """A result whose spatial parameter is the correlation of two nearby residuals."""

    @property
    def pair_corr(self) -> float:
        """The correlation between the residuals of two rows in one pair or cell.

        The SG-PL paper calls it lambda_PL. It is not the lambda of the spatial error model.
        """
        return self._fit.estimate.value("pair_corr")

    @property
    def pair_corr_se(self) -> float:
        """The standard error of `pair_corr`."""
        return self._fit.estimate.standard_error("pair_corr")

    @property
    def marginal_var(self) -> float:
        """The variance of one row's residual, which the SG-PL paper calls sigma2_PL."""
        return self._fit.estimate.variance.value


class HasPairs(HasPairCorrelation):
    """A result that was estimated from pairs of rows."""

    def pairs(self, run: int | None = 0) -> gpd.GeoDataFrame:
        """The pairs of a run, as lines between their two rows.

        Parameters
        ----------
        run : int or None, default 0
            The run, counted from 0, or None for all the runs. A kdtree fit has only run 0.

        Returns
        -------
        geopandas.GeoDataFrame
            A row for each pair, in the CRS of the data. It has the ``run``, the H3 ``cell`` (empty
            for kdtree), the two rows' labels ``index_a`` and ``index_b``, their residuals
            ``resid_a`` and ``resid_b``, and the metres between them, ``distance_m``. With a
            family, the residuals are Pearson's.

        Examples
        --------
        >>> result.pairs().columns.tolist()
        ['run', 'cell', 'index_a', 'index_b', 'resid_a', 'resid_b', 'distance_m', 'geometry']
        """
        return layers.pairs(self._fit, run)

    def _pictures(self) -> dict[str, Picture]:
        from ..._output.pictures import sample

        return {"sample": sample.MAP, **super()._pictures()}


class HasCells(Result):
    """A result that was estimated in H3 cells."""

    @property
    def resolution(self) -> int:
        """The H3 resolution of the cells."""
        return self._fit.details.resolution

    def cells(self, run: int | None = 0, candidates: bool = False) -> gpd.GeoDataFrame:
        """The H3 cells that a run selected, as polygons. A blocks fit gives every cell.

        Parameters
        ----------
        run : int or None, default 0
            The run, counted from 0, or None for the cells that any run selected.
        candidates : bool, default False
            Whether to include the candidate cells that were not selected.

        Returns
        -------
        geopandas.GeoDataFrame
            A row for each cell, in the CRS of the data. It has the H3 ``cell``, its number of rows
            ``n_points``, whether this run ``selected`` it, the number of runs that did,
            ``n_runs``, and the mean residual of its rows, ``mean_resid``. With a family, the
            residuals are Pearson's.

        Examples
        --------
        >>> result.cells().columns.tolist()
        ['cell', 'n_points', 'selected', 'n_runs', 'mean_resid', 'geometry']
        """
        return layers.cells(self._fit, run, candidates)


class PairsResult(HasPairs, HasCells):
    """The result of ``method="pairs"``, which is SG-PL.

    It has everything that `Result` has, and also `pair_corr`, `pair_corr_se`, `marginal_var`,
    `resolution`, `runs`, `pairs` and `cells`.
    """

    _fit: Fit[PairsDetails]

    @property
    def runs(self) -> pd.DataFrame:
        """The estimates of each run on its own, with NaN for a run that could not be solved.

        There is a column for each term, and then ``pair_corr``, ``marginal_var``, ``n_pairs`` and
        ``converged``. With a family, each run is one step from the pooled estimate.
        """
        solution = self._fit.details.runs
        n_pairs = self._fit.details.draws.sizes
        layout = self._fit.rows.layout

        coefficients = pd.DataFrame(layout.coefficients(solution.beta), columns=layout.names)
        other_columns = {
            "pair_corr": solution.rho,
            "marginal_var": solution.variance(n_pairs) * layout.response_scale**2,
            "n_pairs": n_pairs,
            "converged": solution.converged,
        }
        # These are joined, and not assigned, because a term may have one of those names.
        table = pd.concat([coefficients, pd.DataFrame(other_columns, copy=True)], axis=1)
        return table.rename_axis("run")

    def _pictures(self) -> dict[str, Picture]:
        def draw_runs(fit: Fit[PairsDetails], look: PictureOptions) -> Axes:
            return charts.runs(self.runs, fit.table(), fit.formula, look, fit.family)

        return super()._pictures() | {"runs": Picture(draw_runs)}


class BlocksResult(HasPairCorrelation, HasCells):
    """The result of ``method="blocks"``.

    It has everything that `Result` has, and also `pair_corr`, `pair_corr_se`, `marginal_var`,
    `resolution` and `cells`.
    """


class KDTreeResult(HasPairs):
    """The result of ``method="kdtree"``.

    It has everything that `Result` has, and also `pair_corr`, `pair_corr_se`, `marginal_var` and
    `pairs`.
    """

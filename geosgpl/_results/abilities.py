"""What some results have and others do not. A method's result class lists its own."""

from __future__ import annotations

import geopandas as gpd

from .._core import layers
from .._pictures.look import Picture
from .result import Result


class HasPairCorrelation(Result):
    @property
    def pair_corr(self) -> float:
        """The correlation of two errors in one pair or cell: the paper's lambda_PL."""
        return self._fit.estimate.value("pair_corr")

    @property
    def pair_corr_se(self) -> float:
        """The standard error of the pair correlation."""
        return self._fit.estimate.error("pair_corr")

    @property
    def marginal_var(self) -> float:
        """The variance of one error: the paper's sigma2_PL."""
        return self._fit.estimate.variance.value


class HasPairs(HasPairCorrelation):
    def pairs(self, run: int | None = 0) -> gpd.GeoDataFrame:
        """The pairs of a run as lines, or of all runs with ``run=None``.

        >>> result.pairs().columns.tolist()
        ['run', 'cell', 'index_a', 'index_b', 'resid_a', 'resid_b', 'distance_m', 'geometry']
        """
        return layers.pairs(self._fit, run)

    def _pictures(self) -> dict[str, Picture]:
        from .._pictures import sample

        return {"sample": sample.MAP, **super()._pictures()}


class HasCells(Result):
    @property
    def resolution(self) -> int:
        """The H3 resolution of the cells."""
        return self._fit.details.resolution

    def cells(self, run: int | None = 0, candidates: bool = False) -> gpd.GeoDataFrame:
        """The cells selected in a run, or in any with ``run=None``; with `candidates`, the others too.

        >>> result.cells().columns.tolist()
        ['cell', 'n_points', 'selected', 'n_runs', 'mean_resid', 'geometry']
        """
        return layers.cells(self._fit, run, candidates)

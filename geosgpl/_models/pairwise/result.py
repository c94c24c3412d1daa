"""What some results have and others do not. A method's result class lists its own."""

from __future__ import annotations

import geopandas as gpd
import pandas as pd

from ..._core.fit import Fit
from ..._output import layers
from ..._output.pictures import charts
from ..._output.pictures.look import Look, Picture
from ..._results.result import Result
from ..._types import Axes
from .pairs_method import Sample


class HasPairCorrelation(Result):
    @property
    def pair_corr(self) -> float:
        """The correlation of two errors in one pair or cell: the paper's lambda_PL."""
        return self._fit.estimate.value("pair_corr")

    @property
    def pair_corr_se(self) -> float:
        """The standard error of the pair correlation."""
        return self._fit.estimate.standard_error("pair_corr")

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
        from ..._output.pictures import sample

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


class PairsResult(HasPairs, HasCells):
    """The result of ``method="pairs"``."""

    _fit: Fit[Sample]

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each run: every term, ``pair_corr``, ``marginal_var``, ``n_pairs`` and ``converged``."""
        runs, sizes, layout = (
            self._fit.details.runs,
            self._fit.details.draws.sizes,
            self._fit.rows.layout,
        )
        rest = {
            "pair_corr": runs.rho,
            "marginal_var": runs.squares / (2 * sizes) * layout.response_scale**2,
            "n_pairs": sizes,
            "converged": runs.converged,
        }
        terms = pd.DataFrame(layout.coefficients(runs.beta), columns=layout.names)
        return pd.concat([terms, pd.DataFrame(rest, copy=True)], axis=1).rename_axis("run")

    def _pictures(self) -> dict[str, Picture]:
        def runs(fit: Fit[Sample], look: Look) -> Axes:
            return charts.runs(self.runs, fit.table(), fit.formula, look, fit.family)

        return super()._pictures() | {"runs": Picture(runs)}


class BlocksResult(HasPairCorrelation, HasCells):
    """The result of ``method="blocks"``."""


class KDTreeResult(HasPairs):
    """The result of ``method="kdtree"``."""

"""The pairwise likelihood on disjoint pairs of near neighbours (Arbia and Salvini 2024)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.estimate import Estimate, WithPairs
from .._core.fit import Fit
from .._core.method import Line, Method
from .._core.robust import point_scores, robust_errors
from .._core.rows import Rows
from .._core.standard_errors import model_errors
from .._estimators import gram, pairs
from .._options import Options
from .._progress import stage
from .._results.abilities import HasPairs
from .._spatial import matching, sphere, weights
from .._spatial.sampling import Draws
from . import _pairwise


@dataclass(frozen=True, kw_only=True)
class Matching(WithPairs):
    heading = "KD-tree PL"

    def facts(self) -> dict[str, Any]:
        return {"pairs": len(self.draws.a)}


class KDTreeResult(HasPairs):
    """The result of ``method="kdtree"``."""


class KDTree(Method[Matching]):
    name = "kdtree"
    title = "Nearest-neighbour pairwise likelihood"
    about = "nearest-neighbour pairs"
    options = ("radius",)
    absorbs = False
    result = KDTreeResult
    layers = ("pairs", "observations")

    def estimate(self, rows: Rows, options: Options) -> Estimate[Matching]:
        data = rows.in_memory(self.name)
        design, lon, lat = data.design, data.lon, data.lat
        with stage(0.0, 0.8, "pairing"):
            a, b = matching.closest_pairs(lon, lat, options.radius, design.values)
            level = np.flatnonzero(np.abs(lat[a] - lat[b]) < 1e-8)
            in_place = np.count_nonzero(sphere.distances(lon, lat, a[level], b[level]) == 0)
        fix = "Use more rows, or a larger radius (in metres)."
        warnings = _pairwise.count_warning(design, len(a), "of near neighbours", fix)
        draws = Draws(cell=np.zeros(len(a), np.int8), a=a, b=b, sizes=np.array([len(a)]))
        lone, notes = _pairwise.unpaired_references(design, draws)
        with stage(0.8, 0.9, "solving"):
            fit = _pairwise.pooled(design, *pairs.pooled_products(design, a, b), lone)
        rho, variance = float(fit.rho[0]), float(fit.squares[0] / (2 * len(a)))
        if options.cov_type == "model":
            errors = model_errors(design.layout, variance * (1 - rho**2) * fit.bread[0], [(1 - rho**2) ** 2 / len(a)])
        else:
            with stage(0.9, 1.0, "standard errors"):
                # Rows that enter singly join by their H3 cells, so for Conley errors the pairs go by the finest.
                in_cells = options if options.cutoff is None else Options(cluster_resolution=15)
                scores = point_scores(
                    lon[a], lat[a], in_cells, lambda *by: pairs.pooled_scores(design, draws, fit, *by)[0]
                )
                scores = _pairwise.with_lone(scores, data, fit, lone)
                errors = robust_errors(scores, design.layout, options, lambda: gram.gram(design), len(design), data)
        return Estimate(
            scaled=fit.beta[0],
            spatial=_pairwise.pair_correlation(rho),
            variance=_pairwise.marginal_variance(variance, design.layout),
            errors=errors,
            details=Matching(data=data, draws=draws),
            warnings=warnings + weights.panel_warning(in_place / len(a)) + _pairwise.solution_warnings(fit),
            notes=notes,
        )

    def lines(self, fit: Fit[Matching]) -> list[Line]:
        within = f" within {fit.options.radius:,g} m" if fit.options.radius else ""
        return [("Pairs", f"{len(fit.details.draws.a):,}{within}"), _pairwise.NOT_LAMBDA]


METHOD = KDTree()

"""The pairwise likelihood on disjoint pairs of near neighbours (Arbia and Salvini 2024)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._core import clustering
from ..._core.description import Description, Line
from ..._core.estimate import Estimate
from ..._core.fit import Fit
from ..._core.method import Method
from ..._core.rows import Rows
from ..._data.frame import Prepared
from ..._inference import pipeline
from ..._inference.scores import Scores
from ..._options import Options
from ..._progress import stage
from ..._space import sphere, weights
from ..._space.h3.resolution import location_keys
from . import common, matching, pair_likelihood
from .details import WithPairs
from .sampling import Draws


@dataclass(frozen=True, kw_only=True)
class Matching(WithPairs):
    heading = "KD-tree PL"

    def facts(self) -> dict[str, Any]:
        return {"pairs": len(self.draws.a)}


def _scores(
    data: Prepared, draws: Draws, lone: np.ndarray, fit: pair_likelihood.Solution, options: Options
) -> Scores:
    """In space, a pair stands where its western row does, so that the order of the rows changes nothing."""
    keys = location_keys(data.lon, data.lat)
    swapped = keys[draws.b] < keys[draws.a]
    draws = replace(
        draws, a=np.where(swapped, draws.b, draws.a), b=np.where(swapped, draws.a, draws.b)
    )
    count = len(draws.a)
    placed = [draws.a, lone] if options.cluster is None else [draws.a, lone, draws.b]
    membership = clustering.of_rows(data, np.concatenate(placed), options)
    first = membership.take(slice(count))
    second = first if options.cluster is None else membership.take(slice(-count, None))
    scores = pair_likelihood.pooled_scores(data.design, draws, fit, first, second)[0]
    if len(lone):
        scores += pair_likelihood.lone_scores(
            data.design.take(lone), fit, membership.take(slice(count, count + len(lone)))
        )
    return scores


class KDTree(Method[Matching]):
    name = "kdtree"
    about = "nearest-neighbour pairs"
    options = ("radius",)
    absorbs = False
    layers = ("pairs", "observations")

    def estimate(self, rows: Rows, options: Options) -> Estimate[Matching]:
        data = rows.in_memory(self.name)
        design, lon, lat = data.design, data.lon, data.lat
        with stage(0.0, 0.8, "pairing"):
            a, b = matching.closest_pairs(lon, lat, options.radius, design.values)
            level = np.flatnonzero(np.abs(lat[a] - lat[b]) < 1e-8)
            in_place = np.count_nonzero(sphere.distances(lon, lat, a[level], b[level]) == 0)
        fix = "use more rows, or a larger radius (in metres)"
        warnings = common.count_warning(design, len(a), "of near neighbours", fix)
        draws = Draws(cell=np.zeros(len(a), np.int8), a=a, b=b, sizes=np.array([len(a)]))
        lone, notes = common.unpaired_references(design, draws)
        with stage(0.8, 0.9, "solving"):
            fit = common.pooled(design, *pair_likelihood.pooled_products(design, a, b), lone)
        rho, variance = float(fit.rho[0]), float(fit.squares[0] / (2 * len(a)))
        scores = partial(_scores, data, draws, lone, fit, options)
        rho_variance = (1 - rho**2) ** 2 / len(a)
        sources = common.sources(
            design.layout, scores, fit.bread[0], variance * (1 - rho**2), rho_variance
        )
        with stage(0.9, 1.0, "standard errors"):
            covariance = pipeline.covariance(sources, rows, options)
        return Estimate(
            scaled=fit.beta[0],
            spatial=common.pair_correlation(rho),
            variance=common.marginal_variance(variance, design.layout),
            covariance=covariance,
            details=Matching(data=data, draws=draws),
            warnings=warnings
            + weights.panel_warning(in_place / len(a))
            + common.solution_warnings(fit),
            notes=notes,
        )

    def describe(self, fit: Fit[Matching]) -> Description[Matching]:
        return KDTreeDescription(fit)


class KDTreeDescription(Description[Matching]):
    def heading(self) -> str:
        return "Nearest-neighbour pairwise likelihood"

    def label(self) -> str:
        return self.fit.details.heading

    def lines(self) -> list[Line]:
        within = f" within {self.fit.options.radius:,g} m" if self.fit.options.radius else ""
        return [("Pairs", f"{len(self.fit.details.draws.a):,}{within}"), common.NOT_LAMBDA]

"""The method kdtree: the pairwise likelihood on disjoint pairs of near neighbours.

It is the forerunner of SG-PL (Arbia and Salvini 2024). Nothing in it is random.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._core import clustering
from ..._core.estimate import Estimate
from ..._core.fit import Fit
from ..._core.method import Method
from ..._core.rows import Rows
from ..._data.frame import Prepared
from ..._inference import pipeline
from ..._inference.scores import Scores
from ..._options import Options
from ..._progress import Stages
from ..._space import sphere, weights
from ..._space.h3.resolution import location_keys
from . import checks, common, matching, pair_likelihood, pair_scores
from .descriptions import KDTreeDescription
from .details import KDTreeDetails
from .pair_likelihood import PairSolution
from .sampling import Draws

_STAGES = Stages({"pairing": 0.8, "solving": 0.1, "standard errors": 0.1})


class KDTree(Method[KDTreeDetails]):
    name = "kdtree"
    about = "nearest-neighbour pairs"
    options = ("radius",)
    absorbs = False
    layers = ("pairs", "observations")

    def estimate(self, rows: Rows, options: Options) -> Estimate[KDTreeDetails]:
        data = rows.in_memory(self.name)
        design = data.design
        with _STAGES["pairing"]:
            a, b = matching.closest_pairs(data.lon, data.lat, options.radius, design.values)
        n_pairs = len(a)
        # The pairs make up a single run, and come from no cell.
        draws = Draws(cell=np.zeros(n_pairs, np.int8), a=a, b=b, sizes=np.array([n_pairs]))

        fix = "use more rows, or a larger radius (in metres)"
        warnings = checks.pair_count_warnings(design, n_pairs, "of near neighbours", fix)
        at_one_location = np.count_nonzero(sphere.distances(data.lon, data.lat, a, b) == 0)
        warnings += weights.panel_warning(at_one_location / n_pairs)

        lone = common.lone_rows(design, draws)
        with _STAGES["solving"]:
            products = pair_likelihood.pooled_products(design, a, b)
            solution = common.pooled_solution(design, products, lone.rows, has_all_rows=True)
        warnings += checks.solution_warnings(solution)
        rho = float(solution.rho[0])
        sigma2 = float(solution.variance(n_pairs)[0])

        sources = common.covariance_sources(
            design.layout,
            scores=partial(_scores, data, draws, lone.rows, solution, options),
            bread=solution.bread[0],
            working_variance=sigma2 * (1 - rho**2),
            rho_variance=(1 - rho**2) ** 2 / n_pairs,  # that of any bivariate normal correlation
        )
        with _STAGES["standard errors"]:
            covariance = pipeline.covariance(sources, rows, options)

        return Estimate(
            scaled=solution.beta[0],
            spatial=[common.pair_correlation(rho)],
            variance=common.marginal_variance(sigma2, design.layout),
            covariance=covariance,
            details=KDTreeDetails(data=data, draws=draws),
            warnings=warnings,
            notes=lone.notes,
        )

    def describe(self, fit: Fit[KDTreeDetails]) -> KDTreeDescription:
        return KDTreeDescription(fit)


def _scores(
    data: Prepared, draws: Draws, lone: np.ndarray, solution: PairSolution, options: Options
) -> Scores:
    """The scores of the pairs and of the `lone` rows, by cluster.

    Among clusters in space, a pair stands where its western row does, so that the order of the
    rows changes nothing. If a column names the clusters, each row stays in its own.
    """
    draws = _western_row_first(data, draws)
    n_pairs = len(draws.a)

    # The clusters are found for all these rows at once, and then split up again.
    placed = [draws.a, lone]
    if options.cluster is not None:
        placed.append(draws.b)
    membership = clustering.of_rows(data, np.concatenate(placed), options)
    of_first = membership.take(slice(n_pairs))
    of_lone = membership.take(slice(n_pairs, n_pairs + len(lone)))
    of_second = of_first
    if options.cluster is not None:
        of_second = membership.take(slice(-n_pairs, None))

    scores = pair_scores.of_pooled(data.design, draws, solution, of_first, of_second).by_cluster
    if len(lone):
        scores += pair_scores.of_lone_rows(data.design.take(lone), solution, of_lone)
    return scores


def _western_row_first(data: Prepared, draws: Draws) -> Draws:
    keys = location_keys(data.lon, data.lat)
    swapped = keys[draws.b] < keys[draws.a]
    a = np.where(swapped, draws.b, draws.a)
    b = np.where(swapped, draws.a, draws.b)
    return replace(draws, a=a, b=b)

"""From what a method supplies to the one covariance of its fit.

The robust covariance is the sandwich

    V = B M B',

where the bread B is the inverse of the information, and the meat M estimates the covariance of the
total score. Covariances are held as roots: if M = R R', then B R is a root of V.

For G clusters named by a column, with the scores s_g, n rows and k coefficients,

    M = G / (G - 1) (n - 1) / (n - k) sum_g s_g s_g'.

H3 clusters have the first factor too. In place of the second they have one for any fixed effects.

Every method goes through these steps, in this order.

1. The meat: clustered by H3 cell or by a column (`clusters.py`), or Conley's (`conley.py`).
2. Floors, where a sandwich is known to fall short:
   a. in directions that fewer than four clusters determine, the model-based covariance (for Conley
      errors, squares a cutoff wide stand in for clusters);
   b. with few places and automatic clusters, what a field fitted to the residuals implies;
   c. any floor of the method's own.
3. Independent noise, such as that of random probes.

Model-based standard errors take the model's covariance in place of steps 1 and 2.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from .. import _threads
from .._data.frame import Prepared, RowsDescription
from .._errors import listing
from .._messages import message
from .._options import Options
from .._progress import Stages
from . import clusters, conley, floors, residual_field, small_sample
from .basis import Basis
from .covariance import Component, Covariance
from .degrees_of_freedom import LEAST_SUPPORT, Shares, effective_count
from .meat import Meat
from .scores import Scores

_STAGES = Stages({"summing scores": 0.7, "standard errors": 0.3})

# With fewer places than this, the test of adjacent clusters misses much real dependence.
_TOO_FEW_TO_CHECK = 100
# A field in the residuals is allowed for once it is more likely than not, and is warned of only
# when it is clear.
PROBABLE = 0.5
CERTAIN = 0.95


class FittedRows(Protocol):
    """What the pipeline asks about the rows of a fit."""

    about: RowsDescription
    nobs: int
    local: Prepared | None

    def count_if_few_places(self) -> int | None: ...


@dataclass(frozen=True, kw_only=True)
class Sources:
    """What a method supplies.

    Its parameters are p scaled coefficients, and then s parameters of the residuals' correlation.
    """

    # Called only for a sandwich.
    scores: Callable[[], Scores]
    # (p + s, p + s): the estimates miss the truth by about `bread @ total score`.
    bread: np.ndarray
    # (p,): a working row times this is its intercept column. It is zero with no intercept.
    constant: np.ndarray
    # Called only if needed. As a floor it may cover the coefficients alone.
    model_based: Callable[[], Component]
    # From these parameters to the user's, among which the coefficients come first.
    unscale: np.ndarray
    # The names of the user's coefficients.
    names: list[str]
    # No contrast gets less variance than this. Its df stands in where few clusters determine one.
    floor: Component | None = None
    # A root of the covariance of any independent noise.
    noise: np.ndarray | None = None

    @property
    def n_coefficients(self) -> int:
        """p."""
        return len(self.constant)


def covariance(sources: Sources, rows: FittedRows, options: Options) -> Covariance:
    """The covariance that the options ask for."""
    if options.cov_type == "model":
        return model_based(sources)
    return robust(sources, rows, options)


def model_based(sources: Sources) -> Covariance:
    return _finished(Covariance(components=[sources.model_based()]), sources)


def robust(
    sources: Sources, rows: FittedRows, options: Options, evidence: float = PROBABLE
) -> Covariance:
    """The clustered or Conley covariance that the options ask for, by default with H3 clusters.

    `evidence` is the probability from which a field in the residuals counts.
    """
    with _STAGES["summing scores"]:
        scores = sources.scores()
    # From here on the matrices are too small to share out among threads.
    with _STAGES["standard errors"], _threads.one_blas_thread:
        sandwich = _floored_sandwich(scores, sources, rows, options, evidence)
        return _finished(sandwich, sources)


def _floored_sandwich(
    scores: Scores, sources: Sources, rows: FittedRows, options: Options, evidence: float
) -> Covariance:
    """Steps 1 and 2."""
    basis = Basis.of(scores.information)
    meat = _meat(scores, basis, sources, rows, options)
    meat = _with_local_floor(meat, basis, sources)
    if _has_automatic_clusters(options):
        places = rows.count_if_few_places()
        if places is not None:
            meat = _with_field(meat, scores, basis, sources.constant, places, evidence)

    root = sources.bread @ meat.root  # B R, a root of V = B M B'
    if sources.floor is not None:
        root = floors.at_least(root, sources.floor.root)

    shares = _shares(meat, basis, sources.bread, root)
    if sources.floor is not None and not isinstance(sources.floor.df, Shares):
        shares = replace(shares, fallback_df=sources.floor.df)
    return Covariance(
        components=[Component(root, shares)],
        sandwich=meat.sandwich,
        warnings=meat.warnings + _local_terms_warning(meat, sources, options),
        notes=meat.notes,
    )


def _has_automatic_clusters(options: Options) -> bool:
    in_cells = options.cutoff is None and options.cluster is None
    return in_cells and options.cluster_resolution == "auto"


def _meat(
    scores: Scores, basis: Basis, sources: Sources, rows: FittedRows, options: Options
) -> Meat:
    """Step 1. A clustered meat is multiplied by a factor from `small_sample.py`."""
    if options.cutoff is not None:
        return conley.meat(scores, basis, options.cutoff, options.kernel)
    if options.cluster is not None:
        meat = clusters.by_column(scores, basis, options.cluster)
        factor = small_sample.for_column(rows.nobs, sources.n_coefficients, rows.local)
    else:
        automatic = _has_automatic_clusters(options)
        meat = clusters.by_cell(scores, basis, sources.constant, automatic)
        assert isinstance(meat.sandwich, clusters.CellClusters)
        factor = small_sample.for_cells(meat.sandwich.resolution, rows.local)
    return replace(meat, root=meat.root * np.sqrt(factor))


def _with_local_floor(meat: Meat, basis: Basis, sources: Sources) -> Meat:
    """Step 2a. What one cluster determines is fitted away, so no residual shows its variance."""
    if not meat.unsupported.shape[1]:
        return meat
    p = sources.n_coefficients
    model_root = sources.model_based().root
    uncovered = len(sources.bread) - len(model_root)
    model_root = np.pad(model_root, ((0, uncovered), (0, 0)))
    model_meat_root = np.linalg.solve(sources.bread, model_root)[:p]

    to_unsupported = meat.unsupported.T @ basis.whiten
    shortfall = floors.shortfall(to_unsupported @ meat.root[:p], to_unsupported @ model_meat_root)
    if not shortfall.shape[1]:
        return meat
    root = floors.with_added(meat.root, basis.lower @ meat.unsupported @ shortfall)
    note = (
        "A few clusters determine some combination of the terms, and so understate its variance. "
        "That variance was raised to the model-based one, so some standard errors exceed the plain "
        "sandwich's."
    )
    return replace(meat, root=root, notes=[*meat.notes, note])


def _with_field(
    meat: Meat, scores: Scores, basis: Basis, constant: np.ndarray, places: int, evidence: float
) -> Meat:
    """Step 2b. The field gives what lies between the clusters, and is a floor under the whole."""
    assert isinstance(meat.sandwich, clusters.CellClusters)
    implied = residual_field.implied_covariance(scores, basis, constant, meat.sandwich.resolution)
    if implied is None:
        return replace(meat, warnings=meat.warnings or _unchecked_warning(places))
    if implied.probability < evidence:
        return meat

    root = floors.with_added(meat.root, basis.lower @ implied.between_clusters)
    root = floors.at_least(root, basis.lower @ implied.total)
    note = (
        "Nearby residuals are alike, and the places are too few for clusters alone to show how "
        "much that matters. So the standard errors include what a spatial field, fitted to the "
        "residuals, implies between the clusters."
    )

    # A field that was fitted to cells of several places is rough, so warn if it supplies most of
    # the variance of any contrast.
    inside_clusters = basis.whiten @ meat.root[: len(constant)]
    field_dominates = floors.shortfall(inside_clusters, implied.between_clusters).size > 0
    clear = places >= _TOO_FEW_TO_CHECK and implied.probability > CERTAIN
    warnings = meat.warnings
    if field_dominates and clear and not warnings:
        warnings = clusters.cell_warnings(meat.sandwich, correlated=True, automatic=True)
    return replace(meat, root=root, warnings=warnings, notes=[*meat.notes, note])


def _unchecked_warning(places: int) -> list[str]:
    if places >= _TOO_FEW_TO_CHECK:
        return []
    warning = message(
        "With only {places} places the fit cannot tell how far their dependence reaches, so "
        "standard errors may be too small. Choose the clusters with {option:cluster=}, or a "
        "distance in metres with {option:cutoff=}.",
        places=places,
    )
    return [warning]


def _shares(meat: Meat, basis: Basis, bread: np.ndarray, root: np.ndarray) -> Shares:
    """What gives each contrast its degrees of freedom.

    `root` is that of the parameters' covariance. It weighs a parameter of the correlation against
    the coefficients, in a contrast of both.
    """
    p = len(basis.lower)
    working_deviation = np.linalg.norm(basis.whiten @ meat.root[:p]) / np.sqrt(p)
    correlation_weights = np.linalg.norm(root[p:], axis=1) / working_deviation
    to_working = block_diag(bread[:p, :p], np.diag(correlation_weights))
    information, links = meat.linked or (meat.information, None)
    return Shares.of(information, to_working, links, meat.parts_per_group)


def _local_terms_warning(meat: Meat, sources: Sources, options: Options) -> list[str]:
    """Name the coefficients that rest on too few clusters, unless there are too few for any."""
    if not meat.unsupported.shape[1] or effective_count(meat.information.sizes) < LEAST_SUPPORT:
        return []
    p = sources.n_coefficients
    coefficients = sources.unscale[: len(sources.names), :p]
    support = Shares.of(meat.information, sources.bread[:p, :p]).support(coefficients)
    local = [name for name, count in zip(sources.names, support) if count < LEAST_SUPPORT]
    if not local:
        return []
    unit = "separate places" if options.cutoff else "clusters"
    return [
        f"Fewer than {LEAST_SUPPORT} {unit} determine {listing(local, 3)}, so those standard "
        "errors are rough. The usual causes are a few extreme rows, or a category that is rare or "
        "lies in one place. For a category, merge levels, or pick a common reference with "
        "C(x, Treatment(level))."
    ]


def _finished(covariance: Covariance, sources: Sources) -> Covariance:
    """Step 3, and the change to the user's units."""
    if sources.noise is not None and sources.noise.any():
        covariance = covariance.plus(Component(sources.noise))
    return covariance.mapped(sources.unscale)

"""Fitting one or more models to the same rows, and ranking them by BIC.

The neighbours, the cross-products and the log-determinant are computed once for all the models.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..._data.design import Design
from ..._data.frame import Prepared
from ..._errors import SGPLError, listing, warned_on_failure
from ..._messages import message
from ..._options import Options
from ..._progress import Stages
from ..._space import neighbours
from ..._space.weights import Weights
from ..._types import Sparse
from . import lagged_terms
from .absorbed_effects import Within
from .columns import Columns
from .identification import Identification
from .likelihood import CrossProducts, Likelihood
from .maximisation import Maximiser
from .models import MODELS
from .peak import Peak
from .unbalanced import Gaps

_STAGES = Stages(
    {"finding neighbours": 0.35, "cross-products": 0.1, "traces": 0.15, "log-determinant": 0.4}
)

# By the usual rule of thumb, a smaller difference in BIC than this is no evidence for a model.
_CLEAR_BIC_LEAD = 2


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One model at its peak."""

    name: str
    likelihood: Likelihood
    positions: list[int]  # of its columns, among those of all the models
    peak: Peak
    llf: float
    n_parameters: int  # which counts sigma2, but no fixed effects
    n_free: int  # the rows, less any fixed effects

    @property
    def bic(self) -> float:
        return float(self.n_parameters * np.log(self.n_free) - 2 * self.llf)


@dataclass(frozen=True, kw_only=True)
class Candidates:
    """The fitted models, and all that they share."""

    data: Prepared
    options: Options
    weights: Weights
    W: Sparse  # the weights as they act on the rows of `columns`
    within: Within
    gaps: Gaps | None
    columns: Columns  # of all the models
    maximiser: Maximiser
    ols_products: np.ndarray  # Z'Z, for Z = [X, y]
    ols_llf: float
    by_name: dict[str, Candidate]
    notes: list[str]  # on the models that could not be fitted

    @property
    def ranking(self) -> list[Candidate]:
        """The models from the lowest BIC up."""
        return sorted(self.by_name.values(), key=lambda candidate: candidate.bic)

    @property
    def best(self) -> Candidate:
        return self.ranking[0]

    def reason_for_best(self) -> str:
        """Why the model with the lowest BIC is the one to fit, and what it means."""
        best, *others = self.ranking
        text = f"The {best.name} model has the lowest BIC"
        if others:
            runner_up = others[0]
            lead = runner_up.bic - best.bic
            text += f", {lead:,.1f} below that of the {runner_up.name} model"
            if lead < _CLEAR_BIC_LEAD:
                text += (
                    ", which is too close to tell them apart: choose by what you know of the "
                    "subject"
                )
        return f"{text}. It says that {best.likelihood.model.meaning}."


def fit_candidates(data: Prepared, options: Options, names: Sequence[str]) -> Candidates:
    """Fit the named models. Of several, any that cannot be fitted is left out, with a note."""
    layout = data.model.layout
    with_wx = any(MODELS[name].has_theta for name in names)
    with_wy = any(MODELS[name].has_rho for name in names)
    with_lam = any(MODELS[name].has_lam for name in names)
    lagged = lagged_terms.lagged_columns(layout, options.lagged) if with_wx else []

    with _STAGES["finding neighbours"]:
        weights = neighbours.build(data, options.k, options.radius, options.w)
    if lagged and not weights.standardised:
        lagged = lagged_terms.with_intercept(layout, lagged)

    with _STAGES["cross-products"]:
        within = Within.of(data, weights)
        gaps = Gaps.of(data) if lagged or with_wy else None
        controls = [] if gaps is None else gaps.controls(data, weights, lagged, with_wy)
        columns = Columns.of(data.design, weights, lagged, with_wy, within.sweep, controls)
        W = _for_weighted_rows(weights, data.design)
        # Only a model with lam uses WV, so the others need not sweep it.
        products = CrossProducts.of(columns.values, W, within.sweep if with_lam else None)
        products = replace(products, n=within.n_in_likelihood)

    identification = Identification(
        columns=columns,
        products=products,
        within=within,
        lags_were_named=options.lagged is not None,
        has_regressor=any(term.factors for term in layout.terms),
    )
    ols_positions = identification.checked_positions(MODELS["ols"])
    ols = Likelihood(MODELS["ols"], products.among(ols_positions))
    with warned_on_failure(weights.warnings):
        positions, notes = _identified_models(identification, names)
    likelihoods = {
        name: Likelihood(MODELS[name], products.among(positions[name])) for name in positions
    }

    with _STAGES["traces"]:
        maximiser = Maximiser(
            weights.matrix,
            standardised=weights.standardised,
            exact=options.logdet == "exact",
            seed=options.seed,
            unit_eigenvalues=within.unit_eigenvalues,
        )
    # Each column but y has a coefficient, and y stands for sigma2.
    n_parameters = {name: len(positions[name]) + MODELS[name].has_lam for name in positions}
    bic_penalties = {name: count * np.log(products.n) / 2 for name, count in n_parameters.items()}
    with _STAGES["log-determinant"]:
        peaks = maximiser.peaks(likelihoods, bic_penalties)

    constant = _likelihood_constant(data.design, columns, within)
    by_name = {}
    for name, peak in peaks.items():
        by_name[name] = Candidate(
            name=name,
            likelihood=likelihoods[name],
            positions=positions[name],
            peak=peak,
            llf=constant + within.share * peak.value,  # the share is 1 without fixed effects
            n_parameters=n_parameters[name],
            n_free=within.n_free,
        )
    return Candidates(
        data=data,
        options=options,
        weights=weights,
        W=W,
        within=within,
        gaps=gaps,
        columns=columns,
        maximiser=maximiser,
        ols_products=ols.products.plain,
        ols_llf=constant + within.share * ols.value([], []),
        by_name=by_name,
        notes=notes,
    )


def _identified_models(
    identification: Identification, names: Sequence[str]
) -> tuple[dict[str, list[int]], list[str]]:
    """The columns of each model that can be fitted, and notes on the others.

    If only one model is named and it cannot be fitted, the exception is raised.
    """
    positions = {}
    names_by_reason: dict[str, list[str]] = {}
    for name in names:
        try:
            positions[name] = identification.checked_positions(MODELS[name])
        except SGPLError as refusal:
            if len(names) == 1:
                raise
            reason = message("{refusal}", refusal=refusal)
            names_by_reason.setdefault(reason, []).append(name)

    notes: list[str] = []
    for reason_text, left_out in names_by_reason.items():
        notes.append(f"{listing(left_out)} could not be fitted. " + reason_text)
    return positions, notes


def _for_weighted_rows(weights: Weights, design: Design) -> Sparse:
    """D W D^-1, where the diagonal of D has the square roots of the rows' weights.

    The design's rows are those of DZ. This matrix does to DZ what W does to Z, and it has the same
    eigenvalues as W.
    """
    if design.layout.roles.weights is None:
        return weights.matrix
    roots = np.sqrt(design.weights[weights.order])
    return (sp.diags(roots) @ weights.matrix @ sp.diags(1 / roots)).tocsr()


def _likelihood_constant(design: Design, columns: Columns, within: Within) -> float:
    """What `Likelihood.value` leaves out: -n / 2 (log(2 pi s^2 / n) + 1) + sum_i log(w_i) / 2.

    Here s is the scale of the response, n counts the free contrasts, and w has any row weights.
    """
    n = within.n_free
    s = columns.scaling.response_scale
    constant = float(-n / 2 * (np.log(2 * np.pi * s**2 / n) + 1))
    if design.layout.roles.weights is not None:
        constant += float(np.log(design.weights).sum() / 2)
    return constant

"""From the peak of a model's likelihood to its full estimate: covariance, impacts and warnings.

The reported parameters are beta, theta, rho and lam, in that order and in the user's units. The
coefficients of any controls are estimated with them, but are not reported.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..._core import clustering
from ..._core.description import SWEPT_FIRST_NOTE
from ..._core.estimate import Estimate, Parameter
from ..._core.rows import Rows
from ..._inference import pipeline, understated
from ..._inference.covariance import Component, Covariance
from ..._inference.scores import Scores
from ..._inference.t_tests import t_tests
from ..._matrices import square_root
from ..._messages import message
from . import absorbed_effects, impacts, information, lag_warnings
from .candidates import Candidate, Candidates
from .columns import Columns
from .details import MLDetails
from .information import ScaledEstimates
from .models import PARAMETER_LABELS
from .new_rows import FittedPlaces
from .quadrature import Quadrature
from .scores import cluster_scores
from .spillover import Spillover

# The check of model-based standard errors finds the cell of only one row in each short run, since
# rows that follow each other are near. The run is one row longer for each 5,000 rows, up to 16.
_ROWS_FOR_A_LONGER_RUN = 5000
_LONGEST_RUN = 16
# Fewer rows than this beyond the parameters get a warning. In tests/benchmarks/size.py the normal
# 5% test rejects 9% of true hypotheses on 48 places, even if the errors are independent, and the
# check against clustered standard errors misses too much there. On 100 places it rejects 6%.
_FEW_SPARE_ROWS = 80


def estimate_of(candidate: Candidate, candidates: Candidates, rows: Rows) -> Estimate[MLDetails]:
    """The full estimate of one of the fitted models."""
    model = candidate.likelihood.model
    peak = candidate.peak
    options = candidates.options
    weights = candidates.weights
    columns = candidates.columns.among(candidate.positions)

    scaled = information.estimates_at_peak(
        columns,
        candidates.W,
        candidate.likelihood,
        peak,
        radius=candidates.maximiser.bounds.radius,
        seed=options.seed,
        within=candidates.within,
    )
    sources = _covariance_sources(candidate, candidates, columns, scaled)
    if options.cov_type == "model":
        covariance = understated.checked(sources, rows, options)
    else:
        covariance = pipeline.robust(sources, rows, options)

    coefficients = columns.scaling.coefficients(scaled.coefficients)[: columns.n_coefficients]
    values = np.append(coefficients, peak.point)
    spatial = [
        Parameter(name=name, label=PARAMETER_LABELS[name], value=float(value))
        for name, value in zip(model.spatial_parameters, peak.point)
    ]
    sigma2 = float(scaled.sigma2 * columns.scaling.response_scale**2)
    quadrature = _quadrature(candidate, candidates, columns, covariance)

    origin_warnings = lag_warnings.origin(candidates, columns)
    warnings = weights.warnings + origin_warnings
    warnings += lag_warnings.missing_rows(candidates, columns, values, covariance)
    if spatial and not covariance.sandwich:
        warnings += _few_rows_warning(candidates, len(values))
    if peak.at_bound:
        warnings.append(_at_bound_warning(spatial))

    notes = weights.notes + lag_warnings.notes(candidates, columns, model.has_theta)
    if model.has_lam and not absorbed_effects.sweeping_first_is_exact(candidates.data):
        notes.append(SWEPT_FIRST_NOTE)

    spillover = None
    if model.has_rho or model.has_theta:
        theta = np.zeros(columns.n_x)
        theta[columns.lagged] = coefficients[columns.lag_positions]
        knows_islands = weights.has_islands and not origin_warnings
        spillover = Spillover(
            model=candidates.data.model,
            design=candidates.data.design,
            weights=weights,
            places=FittedPlaces.of(candidates.data, weights, knows_islands),
            beta=coefficients[: columns.n_x],
            theta=theta,
            rho=candidate.likelihood.rho(peak.point),
            lagged=columns.lagged,
            quadrature=quadrature,
            control_terms=_control_terms(columns, scaled, weights.order),
        )

    # As in spreg, AIC counts rho but not lam or sigma2.
    n_in_aic = columns.n_coefficients + len(columns.controls) + model.has_rho
    details = MLDetails(
        weights=weights,
        model=candidate.name,
        lagged=columns.lagged,
        has_controls=bool(columns.controls),
        coefficients=dict(zip(columns.scaling.names, coefficients.tolist())),
        spillover=spillover,
        lam=candidate.likelihood.lam(peak.point),
        impacts=_impacts_table(candidate, candidates, columns, values, covariance, quadrature),
        log_determinant=peak.log_determinant,
        llf=candidate.llf,
        aic=2 * n_in_aic - 2 * candidate.llf,
        bic=candidate.bic,
        lr_stat=max(2 * (candidate.llf - candidates.ols_llf), 0.0),
        lr_df=len(columns.lagged) + len(columns.controls) + len(spatial),
    )
    return Estimate(
        scaled=scaled.coefficients[: columns.n_x],
        spatial=spatial,
        lagged=columns.lagged,
        variance=Parameter(name="sigma2", label="Innovation variance", value=sigma2),
        covariance=covariance,
        model_based=pipeline.model_based(sources),
        details=details,
        warnings=warnings,
        notes=notes,
    )


def _covariance_sources(
    candidate: Candidate, candidates: Candidates, columns: Columns, scaled: ScaledEstimates
) -> pipeline.Sources:
    """What the shared pipeline needs, to give a covariance of any kind."""
    options = candidates.options
    n = candidates.within.n_free
    n_parameters = len(scaled.cov)

    unscale = columns.scaling.unscale
    if scaled.lam is not None:
        unscale = block_diag(unscale, 1.0)
    reported = [j for j in range(n_parameters) if j not in columns.control_positions]

    def scores() -> Scores:
        run_length = 1
        if options.cov_type == "model":
            run_length = min(1 + n // _ROWS_FOR_A_LONGER_RUN, _LONGEST_RUN)
        order = candidates.weights.order
        membership = clustering.of_rows(candidates.data, order, options, run_length)
        return cluster_scores(columns.values, candidates.W, scaled, membership)

    def model_based() -> Component:
        # Least squares has exact t tests. With rho or lam, the tests are for large samples.
        df = np.inf if candidate.peak.point else n - n_parameters
        return Component(square_root(scaled.cov), df)

    return pipeline.Sources(
        scores=scores,
        bread=scaled.cov / scaled.sigma2,
        constant=columns.scaling.constant,
        model_based=model_based,
        unscale=unscale[reported],
        names=columns.scaling.names[: columns.n_coefficients],
        noise=square_root(information.probe_covariance(scaled, candidate.peak)),
    )


def _quadrature(
    candidate: Candidate, candidates: Candidates, columns: Columns, covariance: Covariance
) -> Quadrature:
    if not candidate.likelihood.model.has_rho:
        return Quadrature.without_rho()
    position = columns.n_coefficients
    return Quadrature.of(
        position=position,
        rho=candidate.likelihood.rho(candidate.peak.point),
        standard_error=covariance.standard_errors[position],
        bounds=candidates.maximiser.bounds.interval(),
    )


def _impacts_table(
    candidate: Candidate,
    candidates: Candidates,
    columns: Columns,
    values: np.ndarray,
    covariance: Covariance,
    quadrature: Quadrature,
) -> pd.DataFrame:
    """The impacts of each column of X but the intercept, with standard errors and p-values."""
    scaling = columns.scaling
    theta_positions = dict(zip(columns.lagged, columns.lag_positions))
    terms = []
    for column in range(columns.n_x):
        is_intercept = scaling.names[column] == "Intercept" and scaling.constant[column]
        if not is_intercept:
            terms.append(impacts.TermPositions(beta=column, theta=theta_positions.get(column)))

    trace_G = partial(_trace_G, candidate, candidates)
    W = candidates.weights.matrix
    contrasts = impacts.contrasts(W, quadrature.rho, trace_G, terms, len(values))
    effects = quadrature.effects(contrasts, values, covariance)
    tests = t_tests(effects.estimate, effects.standard_error, effects.df)

    table = {}
    for number, kind in enumerate(impacts.KINDS):
        of_this_kind = slice(number, None, len(impacts.KINDS))
        table[kind] = tests["estimate"][of_this_kind]
        table[f"{kind}_se"] = tests["std_error"][of_this_kind]
        table[f"{kind}_p"] = tests["p_value"][of_this_kind]
    return pd.DataFrame(table, index=[scaling.names[term.beta] for term in terms])


def _trace_G(candidate: Candidate, candidates: Candidates, rho: float) -> float:
    """tr(W (I - rho W)^-1). In a model without rho that is tr(W), which is zero."""
    if not candidate.likelihood.model.has_rho:
        return 0.0
    return candidates.maximiser.trace_G_near(candidate.peak, rho)


def _control_terms(
    columns: Columns, scaled: ScaledEstimates, order: np.ndarray
) -> np.ndarray | float:
    """(n, 1): what any controls add to each row, in the data's order and the response's units."""
    if not columns.controls:
        return 0.0
    controls = np.column_stack([control.values for control in columns.controls])
    coefficients = scaled.coefficients[columns.control_positions]
    terms = np.empty((len(controls), 1))
    terms[order, 0] = controls @ coefficients * columns.scaling.response_scale
    return terms


def _few_rows_warning(candidates: Candidates, n_parameters: int) -> list[str]:
    if candidates.within.n_free - n_parameters >= _FEW_SPARE_ROWS:
        return []
    template = (
        "There are only {n_rows} rows for {n_parameters} parameters. The likelihood's standard "
        "errors are for large samples, and tend to be too small here. With {option:cluster=}, or "
        "if the data has a CRS with {option:cov_type='cluster'}, the tests allow for few rows."
    )
    return [message(template, n_rows=candidates.within.n_rows, n_parameters=n_parameters)]


def _at_bound_warning(spatial: list[Parameter]) -> str:
    largest = max(spatial, key=lambda parameter: abs(parameter.value))
    return (
        f"{largest.label} stopped at the edge of its range ({largest.value:.4g}), where its "
        "standard error does not hold. Look for duplicated rows or a missing trend, or try other "
        "neighbours."
    )

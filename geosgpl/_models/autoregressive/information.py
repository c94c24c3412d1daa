"""The information matrix at the peak of the likelihood (Ord 1975, Anselin 1988).

The parameters are in the order beta, theta, rho, lam, and are those of the scaled columns. Let
B = I - lam W and G_a = W (I - a W)^-1. Once sigma2 is concentrated out, the information is

    R'R / sigma2 + T,

    R = B [X, WX, G_rho (X beta + W X theta)],
    T[a, b] = tr(G_a G_b) + tr(G_a'G_b) - 2 tr(G_a) tr(G_b) / n.

R has no column for lam, and T has entries only for rho and lam. The last term of T is what
concentrating out sigma2 takes away. The covariance of the estimates is the inverse of the sum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ... import _threads
from ..._matrices import cross, inverse
from ..._types import Sparse
from ..linear.gram import quadratic
from .absorbed_effects import Within
from .columns import Columns, Sweep
from .likelihood import Likelihood
from .peak import Peak
from .resolvent import Resolvent, lu_is_cheap

# The solves here feed only standard errors. Their tolerance is this share of 1 - |a| radius, in
# which |a| radius is capped to keep the tolerance above zero.
_SOLVE_TOLERANCE = 0.03
_LARGEST_STRENGTH = 0.9999
# The solve for the expectation of Wy is this many times tighter.
_TIGHTER = 10
# Below this |rho - lam| radius, dividing by rho - lam would lose too many digits.
_NEARLY_EQUAL = 1e-4
# Up to this many rows the asymmetry of G is computed exactly. Beyond, it comes from random vectors
# with about this many entries in all.
_EXACT_ROWS = 256
_PROBE_ENTRIES = 60_000
# Keeps those random numbers apart from others that come from the same seed.
_RANDOM_STREAM = 3


@dataclass(frozen=True, kw_only=True)
class ScaledEstimates:
    """The estimates for a model's k scaled regressors, of which Wy is the last if it has rho."""

    v: np.ndarray  # (k + 1,): minus the k coefficients, and then 1
    lam: float | None
    sigma2: float
    cov: np.ndarray  # of the k coefficients and any lam, if the model is true
    mean_diagonal_G: np.ndarray  # tr(G) / n for each of those, which is zero for beta and theta

    @property
    def coefficients(self) -> np.ndarray:
        return -self.v[:-1]


def estimates_at_peak(
    columns: Columns,
    W: Sparse,
    likelihood: Likelihood,
    peak: Peak,
    *,
    radius: float,
    seed: int,
    within: Within,
) -> ScaledEstimates:
    """`columns` are those of this model alone, and `radius` bounds the spectral radius of W."""
    model = likelihood.model
    n = likelihood.products.n
    n_spatial = len(peak.point)
    lam = likelihood.lam(peak.point)
    M, v = likelihood.concentrated(peak.point)
    k = len(v) - 1

    # With neither rho nor lam this is least squares, which has its usual unbiased variance.
    divisor = within.n_free if n_spatial else within.n_free - k
    sigma2 = float(quadratic(M, v)) / divisor

    # R'R is the regressors' block of M, except that R has the expectation of Wy in place of Wy.
    resolvents = [Resolvent(W, a) for a in peak.point]
    RtR = M[:k, :k].copy()
    if model.has_rho:
        products = _products_for_rho(columns, v, lam, resolvents[0], radius, within.sweep)
        RtR[columns.wy_position, :] = products
        RtR[:, columns.wy_position] = products

    n_parameters = k + model.has_lam
    information = np.zeros((n_parameters, n_parameters))
    information[:k, :k] = RtR / sigma2
    mean_diagonal_G = np.zeros(n_parameters)
    if n_spatial:
        spatial = slice(n_parameters - n_spatial, n_parameters)
        T = _trace_terms(peak, resolvents, radius, seed, n)
        information[spatial, spatial] += within.share * T
        mean_diagonal_G[spatial] = peak.trace_G / n

    return ScaledEstimates(
        v=v,
        lam=lam if model.has_lam else None,
        sigma2=sigma2,
        cov=inverse(information),
        mean_diagonal_G=mean_diagonal_G,
    )


def _products_for_rho(
    columns: Columns,
    v: np.ndarray,
    lam: float,
    resolvent: Resolvent,
    radius: float,
    sweep: Sweep | None,
) -> np.ndarray:
    """(k,): R'r, where r = B G_rho (X beta + W X theta) is the last column of R.

    The model gives Wy = G_rho (X beta + W X theta + u). So r = B (Wy - G_rho u), for u = V v.
    """
    V = columns.values
    W = resolvent.W
    tolerance = _tolerance(resolvent, radius) / _TIGHTER

    r = columns.wy()
    r -= W @ resolvent.solve(V @ v, tolerance=tolerance)
    r -= lam * (W @ r)
    if sweep is not None:
        r = sweep(r[:, None])[:, 0]

    # The other columns of R are those of BV, and (BV)'r = V'(B'r).
    Bt_r = r - lam * (W.T @ r)
    with_exogenous = cross(V, Bt_r)[: columns.wy_position]
    return np.append(with_exogenous, r @ r)


def _trace_terms(
    peak: Peak, resolvents: list[Resolvent], radius: float, seed: int, n: int
) -> np.ndarray:
    """T[a, b] = tr(G_a G_b) + tr(G_a'G_b) - 2 tr(G_a) tr(G_b) / n.

    The second term is computed as tr(G_a G_b) plus an asymmetry.
    """
    trace_GaGb = _traces_of_products(peak, radius)
    asymmetry = _asymmetry(resolvents, radius, np.random.default_rng([seed, _RANDOM_STREAM]))
    return 2 * trace_GaGb + asymmetry - 2 * np.outer(peak.trace_G, peak.trace_G) / n


def _traces_of_products(peak: Peak, radius: float) -> np.ndarray:
    """tr(G_a G_b), from the slope and the curvature of the log-determinant.

    Off the diagonal it follows from G_rho - G_lam = (rho - lam) G_rho G_lam.
    """
    traces = np.diag(peak.trace_GG)
    if len(peak.point) == 2:
        rho, lam = peak.point
        trace_G_rho, trace_G_lam = peak.trace_G
        if abs(rho - lam) * radius > _NEARLY_EQUAL:
            mixed = (trace_G_rho - trace_G_lam) / (rho - lam)
        else:
            mixed = peak.trace_GG.mean()
        traces[0, 1] = mixed
        traces[1, 0] = mixed
    return traces


def _asymmetry(resolvents: list[Resolvent], radius: float, rng: np.random.Generator) -> np.ndarray:
    """tr(G_a'G_b) - tr(G_a G_b) = tr(K_a'K_b) / 2, where K = G - G'.

    For probes z with the mean of zz' equal to I, tr(K_a'K_b) is the mean of (K_a z)'(K_b z). That
    is far steadier than probing for tr(G_a'G_b) itself.
    """
    n = resolvents[0].W.shape[0]
    if n <= _EXACT_ROWS:
        z = np.sqrt(n) * np.eye(n)
    else:
        z = rng.choice([-1.0, 1.0], (n, max(_PROBE_ENTRIES // n, 1)))
    n_probes = z.shape[1]
    Kz = np.array([_skew_times(resolvent, z, radius).ravel() for resolvent in resolvents])
    return Kz @ Kz.T / (2 * n_probes)


def _skew_times(resolvent: Resolvent, z: np.ndarray, radius: float) -> np.ndarray:
    """(G - G') z."""
    W = resolvent.W
    tolerance = _tolerance(resolvent, radius)

    def G_times_z(transposed: bool) -> np.ndarray:
        solved = resolvent.solve(z, transposed, tolerance)
        return W.T @ solved if transposed else W @ solved

    if lu_is_cheap(W):
        return G_times_z(False) - G_times_z(True)
    Gz, Gt_z = _threads.each(G_times_z, [False, True])
    return Gz - Gt_z


def _tolerance(resolvent: Resolvent, radius: float) -> float:
    strength = min(abs(resolvent.a) * radius, _LARGEST_STRENGTH)
    return _SOLVE_TOLERANCE * (1 - strength)


def probe_covariance(estimates: ScaledEstimates, peak: Peak) -> np.ndarray:
    """What the noise of the log-determinant adds to `estimates.cov`.

    The noise moves rho and lam, and the other parameters follow by their regression on those.
    """
    cov = estimates.cov
    if not peak.probe_covariance.any():
        return np.zeros_like(cov)
    spatial = slice(len(cov) - len(peak.point), len(cov))
    regression = cov[:, spatial] @ np.linalg.inv(cov[spatial, spatial])
    return regression @ peak.probe_covariance @ regression.T

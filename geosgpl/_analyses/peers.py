"""The estimators that a fit is compared with. This is the only module that uses spreg."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .. import _memory
from .._estimators import gram, logdet
from .._prepare.design import Design
from .._reports.comparison import Column
from .._spatial.weights import Weights

_ML_BYTES_PER_ENTRY = 64  # measured: spreg holds several n by n matrices, stored as sparse ones


def _column(design: Design, beta: np.ndarray, cov: np.ndarray, sigma2: float, **rest: Any) -> Column:
    layout = design.layout
    bse = np.sqrt(np.diag(layout.unscale @ cov @ layout.unscale.T))
    return Column(params=layout.coefficients(beta), bse=bse, variance=sigma2 * layout.response_scale**2, **rest)


def ols(design: Design) -> Column:
    found = gram.ols(gram.gram(design), len(design))
    return _column(design, found.beta, found.cov, found.variance, df=found.df)


def check_ml_memory(n: int) -> None:
    fix = f"Keep ml_limit below {n:,}: the same likelihood is then solved with a sparse log-determinant."
    _memory.require(_ML_BYTES_PER_ENTRY * n * n, f"spreg's ML_Error on {n:,} rows", fix)


def load_spreg() -> None:
    """Import it ahead of the clock."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import spreg  # noqa: F401


def _inputs(design: Design, weights: Weights) -> tuple[np.ndarray, np.ndarray, float]:
    """y in units of the OLS residual's spread, since GM's optimiser fails in others, then X and that unit."""
    z = design.dense(weights.order)
    total = gram.cross(z)
    unit = float(np.sqrt(gram.quadratic(total, gram.least_squares(total)) / len(z)))
    return z[:, -1:] / unit, z[:, :-1], unit


def _radius(weights: Weights) -> float:
    return 1.0 if weights.standardised else float(np.abs(logdet.extreme_eigenvalues(weights.matrix)).max())


# spreg's Base classes do all of its arithmetic, but take X as it is: no intercept is added and nothing is printed.
def spreg_gm(design: Design, weights: Weights) -> Column:
    from spreg.error_sp import BaseGM_Error

    y, x, unit = _inputs(design, weights)
    radius = _radius(weights)
    scale = min(radius, 1.0)  # small weights put lambda beyond spreg's bounds
    model = BaseGM_Error(y, x, weights.matrix / scale)
    lam = float(model.betas[-1, 0]) / scale
    edge = abs(lam) * scale >= 0.99 or lam * radius >= 1
    note = f"Lambda is {lam:.3g}, at or past the edge of its range, so do not rely on this column." if edge else ""
    return _column(
        design, model.betas[:-1, 0] * unit, model.vm * unit**2, model.sig2.item() * unit**2, spatial=lam, note=note
    )


def spreg_ml(design: Design, weights: Weights) -> Column | None:
    """None when the peak lies outside the range that spreg searches."""
    from libpysal.weights import WSP
    from spreg.ml_error import BaseML_Error

    y, x, unit = _inputs(design, weights)
    radius = _radius(weights)  # spreg searches lambda from -1 to 1, which is right only when this is 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = BaseML_Error(y, x, WSP(weights.matrix / radius), method="LU")
    if abs(model.lam) > 0.9999:
        return None
    lam, lam_se = float(model.lam) / radius, float(np.sqrt(model.vm[-1, -1])) / radius
    return _column(
        design,
        model.betas[:-1, 0] * unit,
        model.vm[:-1, :-1] * unit**2,
        model.sig2.item() * unit**2,
        spatial=lam,
        spatial_se=lam_se,
    )

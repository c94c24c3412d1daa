"""The spatial error model by full maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._core.estimate import Estimate, Parameter, WithNeighbours
from .._core.fit import Fit
from .._core.method import Line, Method
from .._core.rows import Rows
from .._core.standard_errors import cluster_errors, model_errors, point_clusters
from .._estimators import gram, ml
from .._options import Options
from .._progress import stage
from .._reports.tables import p_value
from .._results.result import Result
from .._spatial import weights as neighbours


@dataclass(frozen=True, kw_only=True)
class Likelihood(WithNeighbours):
    lam: float
    log_determinant: str  # how it was found
    llf: float
    aic: float
    lr_stat: float

    @property
    def lr_pvalue(self) -> float:
        return float(chdtrc(1, self.lr_stat))

    def facts(self) -> dict[str, Any]:
        names = ("log_determinant", "llf", "aic", "lr_stat", "lr_pvalue")
        return {"weights": self.weights.label} | {name: getattr(self, name) for name in names}

    def filtered(self, resid: np.ndarray) -> np.ndarray:
        return resid - self.lam * self.weights.lag(resid)


class MLResult(Result):
    """The result of ``method="ml"``."""

    _fit: Fit[Likelihood]

    @property
    def lam(self) -> float:
        """The spatial error model's lambda."""
        return self._fit.estimate.value("lam")

    @property
    def lam_se(self) -> float:
        """The standard error of lambda."""
        return self._fit.estimate.error("lam")

    @property
    def sigma2(self) -> float:
        """The variance of the innovation."""
        return self._fit.estimate.variance.value

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.details.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting only the coefficients, as spreg does."""
        return self._fit.details.aic

    @property
    def lr_stat(self) -> float:
        """The likelihood-ratio statistic against OLS."""
        return self._fit.details.lr_stat

    @property
    def lr_pvalue(self) -> float:
        """The p-value of the likelihood-ratio test against OLS."""
        return self._fit.details.lr_pvalue


class ML(Method[Likelihood]):
    name = "ml"
    title = "Spatial error model, maximum likelihood"
    about = "spatial error model, full likelihood"
    options = ("k", "w", "cov_type")
    result = MLResult
    cov_type = "model"

    def estimate(self, rows: Rows, options: Options) -> Estimate[Likelihood]:
        data = rows.in_memory(self.name)
        design, layout = data.design, rows.layout
        with stage(0.0, 0.35, "finding neighbours"):
            weights = options.w or neighbours.nearest(data.lon, data.lat, options.k, design.values)
        with stage(0.35, 0.95, "maximising"):
            found = ml.solve(design, weights, options.seed)
        if options.cov_type == "model":
            errors = model_errors(layout, found.sigma2 * found.bread, [found.lam_variance])
        else:
            with stage(0.95, 1.0, "standard errors"):
                clustering = point_clusters(data.lon[weights.order], data.lat[weights.order], options)
                scores = ml.scores(design, weights, found, *clustering)
                errors = cluster_errors(scores, layout, options, lambda: gram.gram(design), len(design))
        warnings = list(weights.warnings)
        if found.at_bound:
            warnings.append(
                f"Lambda stopped at the edge of its range ({found.lam:.4g}), where its standard error does not hold. "
                "Look for duplicated rows or a missing trend, or try other neighbours."
            )
        sigma2 = float(found.sigma2 * layout.response_scale**2)
        return Estimate(
            scaled=found.beta,
            spatial=[Parameter(name="lam", label="Lambda", value=float(found.lam))],
            variance=Parameter(name="sigma2", label="Innovation variance", value=sigma2),
            errors=errors,
            details=Likelihood(
                weights=weights,
                lam=found.lam,
                log_determinant=found.how,
                llf=found.llf,
                aic=2 * len(layout.names) - 2 * found.llf,
                lr_stat=max(2 * (found.llf - found.llf_ols), 0.0),
            ),
            warnings=warnings,
            notes=weights.notes,
        )

    def lines(self, fit: Fit[Likelihood]) -> list[Line]:
        found = fit.details
        return [
            ("Weights", found.weights.label),
            ("Log-likelihood", f"{found.llf:,.2f} (log-determinant by {found.log_determinant})"),
            ("AIC", f"{found.aic:,.2f}"),
            ("LR test against OLS", f"{found.lr_stat:,.2f} (p {p_value(found.lr_pvalue)})"),
        ]

    def recorded(self, options: Options) -> dict[str, Any]:
        return super().recorded(options) | ({} if options.w is None else {"k": None, "w": "user"})


METHOD = ML()

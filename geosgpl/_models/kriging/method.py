"""The method kriging, which connects the numerical modules to the rest of the package."""

from __future__ import annotations

import numpy as np

from ... import _matrices
from ..._core.description import Description
from ..._core.estimate import Estimate, Parameter
from ..._core.fit import Fit
from ..._core.method import Method
from ..._core.rows import Rows
from ..._options import Options
from ..._progress import Stages
from ..linear import gram
from . import fit_warnings, gls
from .covariance import ReportedKernel, coefficients_and_covariance
from .description import KrigingDescription
from .details import KrigingDetails
from .field import Field
from .kernels import Kernel
from .places import GroupedRows, Places

_STAGES = Stages({"ordering": 0.1, "covariance": 0.6, "standard errors": 0.3})

_NO_DEPENDENCE_NOTE = (
    "No spatial dependence was found: nearby residuals are no more alike than distant ones. So the "
    "coefficients are those of OLS, and predictions are the trend."
)


class Kriging(Method[KrigingDetails]):
    name = "kriging"
    about = "a Gaussian field, for long-range dependence and prediction"
    options = ()
    absorbs = False
    layers = ("surface", "observations")
    predicts_spatially = True

    def estimate(self, rows: Rows, options: Options) -> Estimate[KrigingDetails]:
        data = rows.in_memory(self.name)
        design = data.design
        response_scale = rows.layout.response_scale

        with _STAGES["ordering"]:
            gram.check(gram.gram(design), rows.layout.names, rows.nobs)
            places = Places.of(data.lon, data.lat, design.values, options.seed)
        with _STAGES["covariance"]:
            fit = gls.fit(GroupedRows.of(places, design.matrix(places.order)), options.seed)
        reported = ReportedKernel.of(fit, response_scale)
        kernel = reported.kernel
        with _STAGES["standard errors"]:
            scaled, covariance = coefficients_and_covariance(rows, fit, options, reported.sill_df)
        field = Field.of(places, kernel, design.residuals(scaled, places.order))

        range_warnings = fit_warnings.undetermined_range(reported, places.width_m)
        warnings = [
            *range_warnings,
            *field.warnings,
            *fit_warnings.no_convergence(fit),
            *fit_warnings.missed_pattern(kernel, design.residuals(scaled)),
        ]
        details = KrigingDetails(
            field=field,
            n_conditionals=fit.search.n_conditionals if fit.search else 0,
            llf=float(fit.llf - rows.nobs * np.log(response_scale)),
            range_determined=bool(kernel.structures) and not range_warnings,
        )
        partial_sill = Parameter(
            name="partial_sill", label="Partial sill", value=kernel.partial_sill
        )
        return Estimate(
            scaled=scaled,
            spatial=_spatial_parameters(kernel),
            variance=partial_sill,
            covariance=covariance.followed_by(_matrices.square_root(reported.cov)),
            details=details,
            warnings=warnings,
            notes=[] if kernel.structures else [_NO_DEPENDENCE_NOTE],
        )

    def residual_variance(self, fit: Fit[KrigingDetails]) -> tuple[float, float]:
        """The whole sill. Only a prediction of the trend alone, with no kriging, uses this."""
        return 0.0, fit.details.field.kernel.sill

    def describe(self, fit: Fit[KrigingDetails]) -> Description[KrigingDetails]:
        return KrigingDescription(fit)


def _spatial_parameters(kernel: Kernel) -> list[Parameter]:
    """The range, sill and nugget, in the order of `ReportedKernel.cov`."""
    return [
        Parameter(
            name="range_m",
            label="Range (m)",
            value=float(kernel.range_m),
            positive=True,
            has_standard_error=bool(kernel.structures),
        ),
        Parameter(name="sill", label="Sill", value=float(kernel.sill), positive=True),
        Parameter(name="nugget", label="Nugget", value=float(kernel.nugget), positive=True),
    ]

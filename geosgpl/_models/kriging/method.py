"""A regression whose error is a Gaussian field plus noise, from a sample of Vecchia's (1988) conditionals."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ... import _matrices
from ..._core import clustering
from ..._core.description import Description, Line
from ..._core.estimate import Estimate, Parameter
from ..._core.fit import Fit
from ..._core.method import Method
from ..._core.rows import Rows
from ..._data.design import Layout
from ..._errors import distance
from ..._inference import floors, pipeline, understated
from ..._inference.covariance import Component, Covariance
from ..._inference.scores import Scores
from ..._options import Options
from ..._progress import stage
from ..linear import gram
from . import gls
from .details import Process
from .field import Field
from .kernels import Kernel
from .knots import Knots, Level
from .places import Places

_VAGUE = 0.7  # an error in the range's logarithm that makes its interval a quarter to four times it
_UNEXPLAINED = 1.7  # times the sill, which the variance of one map of a field seldom reaches


def _described(kernel: Kernel) -> np.ndarray:
    return np.array([kernel.range_m, kernel.sill, kernel.nugget])


def _parameter_cov(kernel: Kernel, found: gls.Solution) -> np.ndarray:
    """Of the range, the sill and the nugget, by the delta method."""
    if found.sampled is None:
        variance = 2 * kernel.nugget**2 / found.fit.df
        return block_diag(0.0, np.full((2, 2), variance))
    steps = 1e-5 * np.eye(len(kernel.logs))
    slopes = (
        np.array(
            [
                _described(kernel.with_logs(kernel.logs + step)) - _described(kernel)
                for step in steps
            ]
        )
        / 1e-5
    )
    return slopes.T @ found.sampled.cov @ slopes


def _with_level(covariance: Covariance, level: Level, layout: Layout, df: float) -> Covariance:
    """For the same slopes, with the level at the knots' centre taken from the knots."""
    along = layout.unscale @ layout.constant
    centre = np.linalg.solve(layout.unscale.T, level.centre)
    without_level = covariance.mapped(np.eye(len(along)) - np.outer(along, centre))
    return without_level.plus(Component(along[:, None] * level.error, df))


def _coefficients(
    rows: Rows, found: gls.Solution, options: Options, sill_df: float
) -> tuple[np.ndarray, Covariance]:
    """The scaled coefficients, and the covariance of the user's."""
    data, layout, places = rows.in_memory("This"), rows.layout, found.whitened.split.places
    model_root, level = _matrices.square_root(found.fit.cov), None
    with stage(0.0, 0.7, "long distances"):
        if knots := Knots.of(found):
            long_range = knots.long_range_root()
            model_root = floors.at_least(long_range, model_root)
            level = knots.level(long_range) if layout.constant.any() else None

    def scores() -> Scores:
        if options.cluster is not None or not places.repeats:
            return found.whitened.scores(
                found.fit.v, clustering.of_rows(data, places.order, options)
            )
        of_places = clustering.of_rows(data, places.order[places.starts], options)
        return found.whitened.scores(
            found.fit.v, of_places.take(np.repeat(np.arange(len(places)), places.counts))
        )

    sources = pipeline.Sources(
        scores=scores,
        bread=found.fit.bread,
        constant=layout.constant,
        model_based=lambda: Component(model_root, found.fit.df),
        unscale=layout.unscale,
        names=layout.names,
        floor=Component(model_root, sill_df),  # no cluster holds the field's longest distances
    )
    with stage(0.7, 1.0, "standard errors"):
        if options.cov_type == "model":
            covariance = understated.checked(sources, rows, options)
        else:
            covariance = pipeline.robust(sources, rows, options)
    if level is None:
        return found.fit.beta, covariance
    return found.fit.beta + level.shift * layout.constant, _with_level(
        covariance, level, layout, sill_df
    )


def _range_warning(kernel: Kernel, error: float, width: float) -> list[str]:
    if not kernel.parts or (error < _VAGUE and kernel.range_m * np.exp(1.96 * error) < width):
        return []
    if kernel.range_m < width / 20:
        return [
            "The range is not determined: the dependence is weak, or dies out within the distance between "
            "neighbours. The coefficients and predictions hold, but do not report the range or the nugget."
        ]
    return [
        f"The range is not determined: the dependence may reach across the whole study area ({distance(width)}), and "
        "then only the sill divided by the range is known. Slopes, and predictions among the data, hold. The range, "
        "the sill, the intercept and predictions far outside the data are rough."
    ]


def _warnings(found: gls.Solution, field: Field, resid: np.ndarray) -> list[str]:
    warnings, kernel = list(field.warnings), field.kernel
    if found.sampled is not None and not found.sampled.converged:
        warnings.append(
            "The search for the covariance did not converge, so the range, sill and nugget are rough."
        )
    if resid.var() > _UNEXPLAINED * kernel.sill:
        warnings.append(
            f"The residuals' variance is {resid.var() / kernel.sill:.1f} times the sill, so they have a large-scale "
            "pattern that the covariance misses, and errors and intervals away from the data may be too small. Look "
            "at the variogram, and add terms for the pattern, such as the coordinates."
        )
    return warnings


class Kriging(Method[Process]):
    name = "kriging"
    about = "a Gaussian field, for long-range dependence and prediction"
    options = ()
    absorbs = False
    layers = ("surface", "observations")
    predicts_spatially = True

    def estimate(self, rows: Rows, options: Options) -> Estimate[Process]:
        data, layout = rows.in_memory(self.name), rows.layout
        with stage(0.0, 0.1, "ordering"):
            gram.check(gram.gram(data.design), layout.names, rows.nobs)
            places = Places.of(data.lon, data.lat, data.design.values, options.seed)
        with stage(0.1, 0.7, "covariance"):
            found = gls.solve(gls.Split.of(places, data.design.matrix(places.order)), options.seed)
        kernel = found.kernel.times(layout.response_scale**2)
        values, cov = _described(kernel), _parameter_cov(kernel, found)
        with stage(0.7, 1.0, "standard errors"):
            scaled, covariance = _coefficients(
                rows, found, options, sill_df=max(2 * kernel.sill**2 / cov[1, 1], 2)
            )
        field = Field.of(places, kernel, data.design.residuals(scaled, places.order))
        vague = _range_warning(kernel, np.sqrt(cov[0, 0]) / max(values[0], 1e-300), places.width_m)
        notes = []
        if not kernel.parts:
            notes.append(
                "No spatial dependence was found: nearby residuals are no more alike than distant ones. So the "
                "coefficients are those of OLS, and predictions are the trend."
            )
        return Estimate(
            scaled=scaled,
            spatial=[
                Parameter(
                    name="range_m",
                    label="Range (m)",
                    value=float(kernel.range_m),
                    positive=True,
                    has_standard_error=found.sampled is not None,
                ),
                Parameter(name="sill", label="Sill", value=float(kernel.sill), positive=True),
                Parameter(name="nugget", label="Nugget", value=float(kernel.nugget), positive=True),
            ],
            variance=Parameter(
                name="partial_sill", label="Partial sill", value=kernel.partial_sill
            ),
            covariance=covariance.followed_by(_matrices.square_root(cov)),
            details=Process(
                field=field,
                conditionals=found.sampled.conditionals if found.sampled else 0,
                llf=float(found.llf - rows.nobs * np.log(layout.response_scale)),
                determined=bool(kernel.parts) and not vague,
            ),
            warnings=vague + _warnings(found, field, data.design.residuals(scaled)),
            notes=notes,
        )

    def residual_variance(self, fit: Fit[Process]) -> tuple[float, float]:
        return 0.0, fit.details.field.kernel.sill

    def describe(self, fit: Fit[Process]) -> Description[Process]:
        return KrigingDescription(fit)


class KrigingDescription(Description[Process]):
    def heading(self) -> str:
        return "Kriging from sampled conditionals"

    def lines(self) -> list[Line]:
        found, count = self.fit.details, len(self.fit.details.field.places)
        lines = [("Locations", f"{count:,}"), ("Covariance", " + ".join([*found.kinds, "nugget"]))]
        if found.conditionals:
            given = min(gls.NEIGHBOURS, count - 1)
            lines.append(
                (
                    "Conditionals",
                    f"{found.conditionals:,}, each on {given} neighbours (seed {self.fit.options.seed})",
                )
            )
        if (kernel := found.field.kernel).parts:
            lines += [
                ("Range is", "the distance beyond which errors are all but unrelated"),
                ("Sill is", "the variance of one error"),
                (
                    "Nugget is",
                    f"the {kernel.nugget / kernel.sill:.0%} of that which even rows at one place do not share",
                ),
                ("Partial sill is", "the rest, which varies with location"),
            ]
        return lines

    def label(self) -> str:
        return "Kriging"

    def caveat(self) -> str | None:
        return None if self.fit.details.determined else "the data do not determine the range"

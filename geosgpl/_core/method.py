"""What a method must supply. The rest of the package asks the method, and never tests its name."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Generic

import numpy as np

from .._options import Options
from . import rsquared
from .description import Description
from .estimate import D, Estimate
from .predictor import LinearPredictor, Predictor
from .rows import Rows

if TYPE_CHECKING:
    from .fit import Fit


class Method(ABC, Generic[D]):
    """A way to fit a regression, whose own findings are of the type D.

    A subclass must give `name`, `about`, `options`, `estimate` and `describe`.
    """

    name: ClassVar[str]
    about: ClassVar[str]  # a few words for a list of methods
    options: ClassVar[tuple[str, ...]]  # the fields of `Options` that it takes, beyond `COMMON`
    layers: ClassVar[tuple[str, ...]] = ("observations",)
    cov_type: ClassVar[str] = "cluster"  # by default
    has_model_based_covariance: ClassVar[bool] = True
    absorbs: ClassVar[bool] = True  # fixed effects
    on_dask: ClassVar[bool] = False
    predicts_spatially: ClassVar[bool] = False  # by default

    @abstractmethod
    def estimate(self, rows: Rows, options: Options) -> Estimate[D]:
        """Fit these rows."""

    @abstractmethod
    def describe(self, fit: Fit[D]) -> Description[D]:
        """All that summaries, tables and the record need from this method."""

    def checked(self, options: Options, given: Mapping[str, object]) -> Options:
        """The options after the method's own checks. `given` holds those that the user passed."""
        return options

    def needs_crs(self, options: Options) -> bool:
        """Whether the fit uses H3 cells or distances."""
        return True

    def with_defaults(self, options: Options, rows: Rows) -> Options:
        """The options with any default that depends on the rows filled in."""
        return options

    def coefficients(self, fit: Fit[D]) -> dict[str, float]:
        """The coefficients by name, in the user's units."""
        layout = fit.rows.layout
        values = layout.coefficients(fit.estimate.scaled)
        return dict(zip(layout.names, values))

    def residuals(self, fit: Fit[D]) -> np.ndarray:
        """The response minus the trend, or with a family Pearson's residuals."""
        return fit.data.design.residuals(fit.estimate.scaled)

    def predictor(self, fit: Fit[D]) -> Predictor:
        """What gives the trend of new rows."""
        return LinearPredictor(model=fit.rows.about.model, scaled=fit.estimate.scaled)

    def residual_variance(self, fit: Fit[D]) -> tuple[float, float]:
        """(a, b), where a response of weight w has the variance a + b / w about its trend."""
        return 0.0, fit.estimate.variance.value

    def rsquared(self, fit: Fit[D]) -> float:
        """The squared correlation of the response and the fitted values."""
        if fit.rows.local is None:
            return rsquared.of_partitions(fit.rows, fit.estimate.scaled)
        return rsquared.of_fitted_values(fit.data.design, fit.fitted)

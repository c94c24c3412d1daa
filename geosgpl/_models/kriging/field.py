"""The residuals of a fit as a spatial field plus noise, and what they say about any location."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import _matrices, _threads
from ..._core.predictor import Uncertainty
from ..._data.frame import Prepared
from ..._progress import Stages
from ..._space import sphere
from ..._types import Matrix
from . import fit_warnings, gls
from .interpolation import Interpolator
from .kernels import Kernel
from .places import GroupedRows, Places

# The number of points that one task kriges.
_POINTS_PER_TASK = 4096

_STAGES = Stages({"preparing to krige": 0.05, "kriging": 0.95})


@dataclass(frozen=True, kw_only=True)
class KrigedField:
    """The field at some points. The last two arrays are zero unless they were asked for."""

    value: np.ndarray
    kriging_variance: np.ndarray  # of the value, if the coefficients were known
    trend_variance: np.ndarray  # what estimating them adds to the variance of trend plus field
    trend_df: np.ndarray  # the degrees of freedom of `trend_variance`


@dataclass(frozen=True, kw_only=True)
class Field:
    """A kernel with the residuals that it is conditioned on, both in the response's units."""

    places: Places
    kernel: Kernel
    mean_residuals: np.ndarray  # (places,)
    warnings: list[str]

    @classmethod
    def of(cls, places: Places, kernel: Kernel, residuals: np.ndarray) -> Field:
        """`residuals` follows `places.order`."""
        warnings = fit_warnings.duplicated_rows(places, residuals)
        warnings += fit_warnings.few_places(places, kernel)
        return cls(
            places=places, kernel=kernel, mean_residuals=places.means(residuals), warnings=warnings
        )

    @classmethod
    def fitted_to(cls, data: Prepared, residuals: np.ndarray, seed: int) -> Field:
        """Fit a kernel to the residuals of another method, as a regression with no terms."""
        places = Places.of(data.lon, data.lat, data.design.values, seed)
        scale = np.sqrt(np.mean(residuals**2))
        z = residuals[places.order, None] / scale
        kernel = gls.fit(GroupedRows.of(places, z), seed).kernel
        return cls.of(places, kernel.times(scale**2), residuals[places.order])

    @cached_property
    def _interpolator(self) -> Interpolator:
        return Interpolator(self.places, self.kernel)

    def is_far_outside(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Whether each point is farther from the data than both its width and the field's range."""
        width_m = self.places.width_m
        limit_m = width_m + max(width_m, self.kernel.range_m)
        centre = self.places.points.mean(axis=0)
        return np.linalg.norm(sphere.in_metres(lon, lat) - centre, axis=1) > limit_m

    def at(
        self, lon: np.ndarray, lat: np.ndarray, uncertainty: Uncertainty | None, rows: np.ndarray
    ) -> KrigedField:
        """Krige one or more points. `rows` has the position of each for `uncertainty.slopes`.

        With a point's kriging weights on the places' mean residuals e, its value is weights'e. A
        change in the estimates moves the point's trend and those residuals in opposite ways. So if
        the estimates have the covariance V, then as in universal kriging

            contrast = the point's slopes - weights'(the places' mean slopes)
            trend_variance = contrast V contrast'.

        The slopes of a linear trend are the row of X. V is the covariance that the fit reports.
        """
        with _STAGES["preparing to krige"]:
            interpolator = self._interpolator
            order = sphere.spatial_order(lon, lat)
            points = sphere.in_metres(lon[order], lat[order])
            place_slopes = None if uncertainty is None else self._mean_slopes(uncertainty)

        value = np.zeros(len(lon))
        kriging_variance = np.zeros(len(lon))
        trend_variance = np.zeros(len(lon))
        trend_df = np.zeros(len(lon))

        def fill(part: slice) -> None:
            positions = order[part]
            kriged = interpolator.at(points[part])
            value[positions] = kriged.weights @ self.mean_residuals
            kriging_variance[positions] = kriged.variance
            if uncertainty is not None:
                point_slopes = _matrices.dense(uncertainty.slopes(rows[positions]))
                contrasts = point_slopes - _matrices.dense(kriged.weights @ place_slopes)
                trend_variance[positions] = uncertainty.covariance.variances(contrasts)
                trend_df[positions] = uncertainty.covariance.degrees_of_freedom(contrasts)

        with _STAGES["kriging"]:
            _threads.each(fill, _threads.slices(len(lon), _POINTS_PER_TASK))
        return KrigedField(
            value=value,
            kriging_variance=kriging_variance,
            trend_variance=trend_variance,
            trend_df=trend_df,
        )

    def _mean_slopes(self, uncertainty: Uncertainty) -> Matrix:
        """(places, parameters): the slopes of the fitted rows, averaged by place."""
        assert uncertainty.fitted_slopes is not None
        return GroupedRows.of(self.places, uncertainty.fitted_slopes(self.places.order)).means

"""The residuals of a fit as a spatial field plus noise, and what that says about any location."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import _matrices, _threads
from ..._core.predictor import Uncertainty
from ..._data.frame import Prepared
from ..._progress import stage
from ..._space import sphere
from ..._space.sphere import in_metres
from ..._types import Matrix
from . import gls
from .interpolation import Interpolator
from .kernels import Kernel
from .places import Places

_CHUNK = 4096
_FEW_PLACES = 100


def _duplicates_warning(places: Places, resid: np.ndarray) -> list[str]:
    """Rows at one place set the nugget all but alone, so even a few copies among them shrink it."""
    place = np.repeat(np.arange(len(places)), places.counts)
    shared = np.flatnonzero(places.counts[place] > 1)
    rows = shared[np.lexsort((resid[shared], place[shared]))]
    copies = np.count_nonzero(
        (np.diff(place[rows]) == 0) & (np.abs(np.diff(resid[rows])) <= 1e-12 * resid.std())
    )
    if copies < max(5, places.repeats / 4):
        return []
    return [
        f"Some rows ({copies:,}) have the location and the residual of another. They make the nugget too small, and "
        "with it errors and intervals. Drop duplicated rows, and look for values copied from areas to their points."
    ]


@dataclass(frozen=True, kw_only=True)
class Interpolated:
    value: np.ndarray
    variance: np.ndarray  # of the field there, if the coefficients were known
    of_trend: (
        np.ndarray
    )  # what their error adds to that of trend and field together; zero if it was not asked for
    df: np.ndarray  # of `of_trend`


@dataclass(frozen=True, kw_only=True)
class Field:
    places: Places
    kernel: Kernel  # in the response's units
    resid: np.ndarray  # the mean at each place
    warnings: list[str]

    @classmethod
    def of(cls, places: Places, kernel: Kernel, resid: np.ndarray) -> Field:
        """`resid` follows `places.order`."""
        warnings = _duplicates_warning(places, resid)
        if kernel.parts and len(places) < _FEW_PLACES:
            warnings.append(
                f"The covariance rests on only {len(places)} locations. Prediction intervals take it as known, and "
                "so are too narrow."
            )
        return cls(places=places, kernel=kernel, resid=places.means(resid), warnings=warnings)

    @classmethod
    def of_residuals(cls, data: Prepared, resid: np.ndarray, seed: int) -> Field:
        """For a method that did not fit a kernel itself."""
        places, size = (
            Places.of(data.lon, data.lat, data.design.values, seed),
            np.sqrt(np.mean(resid**2)),
        )
        found = gls.solve(gls.Split.of(places, resid[places.order, None] / size), seed)
        return cls.of(places, found.kernel.times(size**2), resid[places.order])

    @cached_property
    def _interpolator(self) -> Interpolator:
        return Interpolator(self.places, self.kernel)

    def beyond(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Whether each point is farther from the data than the data is wide, and than the field reaches."""
        reach = self.places.width_m + max(self.places.width_m, self.kernel.range_m)
        return np.linalg.norm(in_metres(lon, lat) - self.places.points.mean(axis=0), axis=1) > reach

    def at(
        self, lon: np.ndarray, lat: np.ndarray, uncertainty: Uncertainty | None, rows: np.ndarray
    ) -> Interpolated:
        """Krige one or more points, which are these `rows` to `uncertainty`.

        An error in the coefficients shifts a point's trend and its neighbours' residuals in opposite ways, so only
        the difference between its slopes and theirs counts.
        """
        with stage(0.0, 0.05, "kriging"):
            interpolator, order, out = (
                self._interpolator,
                sphere.spatial_order(lon, lat),
                np.zeros((4, len(lon))),
            )
            points = in_metres(lon[order], lat[order])
            known = None if uncertainty is None else self._by_place(uncertainty)

        def work(part: slice) -> None:
            at, found = order[part], interpolator.at(points[part])
            out[0, at], out[1, at] = found.weights @ self.resid, found.variance
            if uncertainty is not None:
                contrasts = _matrices.dense(uncertainty.slopes(rows[at])) - _matrices.dense(
                    found.weights @ known
                )
                out[2, at] = uncertainty.covariance.variances(contrasts)
                out[3, at] = uncertainty.covariance.degrees_of_freedom(contrasts)

        with stage(0.05, 1.0, "kriging"):
            _threads.each(work, _threads.slices(len(lon), _CHUNK))
        return Interpolated(value=out[0], variance=out[1], of_trend=out[2], df=out[3])

    def _by_place(self, uncertainty: Uncertainty) -> Matrix:
        return gls.Split.of(self.places, uncertainty.fitted_slopes(self.places.order)).means

"""Responses that are not Gaussian: how the mean mu follows the linear predictor eta, and the variance follows mu."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

_FAR = 100.0  # in eta. No fit gets there, but an iteration may, and exp() would overflow.


class Family(ABC):
    name: ClassVar[str]
    title: ClassVar[str]
    ratio: ClassVar[str | None]  # what the exponentials of the coefficients are
    scale: ClassVar[str]  # what the linear predictor is
    bounds: ClassVar[
        tuple[float, float]
    ]  # of the response. A mean at either would need an infinite eta.
    dispersed: ClassVar[bool] = False  # whether the distribution has a dispersion of its own
    longest_step: ClassVar[float] = np.inf  # in a scaled coefficient

    @property
    def binary(self) -> bool:
        return self.bounds[1] == 1

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope(self, eta: np.ndarray) -> np.ndarray:
        """d mu / d eta."""

    @abstractmethod
    def start(self, y: np.ndarray) -> np.ndarray:
        """An eta near each response, from which to iterate."""

    @abstractmethod
    def working(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope and y - mu, each over the standard deviation."""

    @abstractmethod
    def log_density(
        self, y: np.ndarray, eta: np.ndarray, weights: np.ndarray, dispersion: float
    ) -> np.ndarray: ...


def _half(eta: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(eta, -_FAR, _FAR) / 2)


class Binomial(Family):
    name, title, bounds = "binomial", "binomial, logit link", (0.0, 1.0)
    ratio: ClassVar[str | None] = "Odds ratios"
    scale = "log odds"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 + _half(-eta) ** 2)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        root = _half(eta)
        return (root + 1 / root) ** -2

    def start(self, y: np.ndarray) -> np.ndarray:
        return 3 * (y - 0.5)

    def working(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = _half(eta)  # of the odds
        inverse = 1 / root
        return 1 / (root + inverse), y * inverse - (1 - y) * root

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, weights: np.ndarray, dispersion: float
    ) -> np.ndarray:
        from scipy.special import gammaln

        events, others = weights * y, weights * (1 - y)
        ways = (
            gammaln(weights + 1) - gammaln(events + 1) - gammaln(others + 1)
            if (events * others).any()
            else 0.0
        )
        return ways + events * self._log_mean(eta) + others * self._log_mean(-eta)

    def _log_mean(self, eta: np.ndarray) -> np.ndarray:
        return -np.logaddexp(0, -eta)


class Probit(Binomial):
    name, title, ratio = "probit", "binomial, probit link", None
    scale = "probit"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)

    def start(self, y: np.ndarray) -> np.ndarray:
        return 2 * (y - 0.5)

    def _log_mean(self, eta: np.ndarray) -> np.ndarray:
        from scipy.special import log_ndtr

        return log_ndtr(eta)

    def working(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        eta = np.clip(eta, -14, 14)
        tail = self.mean(-np.abs(eta))
        spread = np.sqrt(tail * (1 - tail))
        return self.slope(eta) / spread, np.where(eta < 0, y - tail, y - 1 + tail) / spread


class Poisson(Family):
    name, title, ratio, bounds = "poisson", "Poisson, log link", "Rate ratios", (0.0, np.inf)
    scale = "log mean"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return self.mean(eta)

    def start(self, y: np.ndarray) -> np.ndarray:
        return np.log(y + 0.3)

    def working(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = _half(eta)
        return root, y / root - root

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, weights: np.ndarray, dispersion: float
    ) -> np.ndarray:
        from scipy.special import gammaln

        return weights * (y * eta - self.mean(eta) - gammaln(y + 1))


class Gamma(Poisson):
    name, title, ratio, dispersed = "gamma", "gamma, log link", "Ratios of means", True
    longest_step = 2.0  # from too low a mean, a step is as long as the ratio that it should be the logarithm of

    def start(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def working(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(y)), y * _half(-eta) ** 2 - 1

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, weights: np.ndarray, dispersion: float
    ) -> np.ndarray:
        from scipy.special import gammaln

        shape, ratio = weights / dispersion, y / self.mean(eta)
        return shape * (np.log(shape * ratio) - ratio) - np.log(y) - gammaln(shape)


FAMILIES: dict[str, Family] = {
    family.name: family for family in (Binomial(), Probit(), Poisson(), Gamma())
}

"""The families of generalised linear models (McCullagh and Nelder 1989).

A family says how the mean mu of the response y follows the linear predictor eta, and how the
variance of y follows mu:

    family      mu                      V(mu)
    binomial    1 / (1 + exp(-eta))     mu (1 - mu)
    probit      Phi(eta)                mu (1 - mu)
    poisson     exp(eta)                mu
    gamma       exp(eta)                mu^2

A row with the weight w has the variance phi V(mu) / w, where phi is the dispersion. Every array
here has one value for each row. SciPy's special functions are imported late, to shorten start-up.

`Design._working_rows` in `design.py` builds the working response from a family's `working`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

# No fit reaches a linear predictor of this size. But an iteration may, and exp() would overflow.
_MAX_ETA = 100.0
# The probit's working values are taken within this range, so that Phi(-|eta|) does not underflow.
_MAX_PROBIT_ETA = 14

# The first linear predictor of a binary response is this multiple of y - 1/2.
_LOGIT_START = 3
_PROBIT_START = 2
# This is added to a count before its logarithm is taken, so that a zero has a finite start.
_COUNT_START = 0.3


class Working(NamedTuple):
    """What iteratively reweighted least squares needs of rows that have the weight 1."""

    root_weight: np.ndarray  # (d mu / d eta) / sqrt(V(mu))
    pearson: np.ndarray  # (y - mu) / sqrt(V(mu))


class Family(ABC):
    name: ClassVar[str]
    title: ClassVar[str]
    # What the exponentials of the coefficients are called, if they have a meaning.
    ratio: ClassVar[str | None]
    # What the linear predictor is called.
    scale: ClassVar[str]
    # The range of the response. A mean at either end would need an infinite eta.
    bounds: ClassVar[tuple[float, float]]
    # Whether the distribution has a dispersion of its own. If not, phi is 1.
    dispersed: ClassVar[bool] = False
    # The most that one iteration may change a scaled coefficient.
    longest_step: ClassVar[float] = np.inf

    @property
    def binary(self) -> bool:
        return self.bounds[1] == 1

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The mean mu, which is the inverse of the link."""

    @abstractmethod
    def slope(self, eta: np.ndarray) -> np.ndarray:
        """The derivative d mu / d eta."""

    @abstractmethod
    def start(self, y: np.ndarray) -> np.ndarray:
        """A linear predictor whose mean is near each response, from which to iterate."""

    @abstractmethod
    def working(self, y: np.ndarray, eta: np.ndarray) -> Working:
        """The root of the working weight and the Pearson residual.

        Each family simplifies the two ratios, so that they stay accurate where mu nears a bound.
        """

    @abstractmethod
    def log_density(
        self, y: np.ndarray, eta: np.ndarray, weights: np.ndarray, dispersion: float
    ) -> np.ndarray:
        """Each row's term of the log-likelihood."""


def _root_exp(eta: np.ndarray) -> np.ndarray:
    """The square root of exp(eta), kept finite and above zero."""
    return np.exp(np.clip(eta, -_MAX_ETA, _MAX_ETA) / 2)


class Binomial(Family):
    """The logit link. The response is the share of successes in w trials."""

    name = "binomial"
    title = "binomial, logit link"
    ratio: ClassVar[str | None] = "Odds ratios"
    scale = "log odds"
    bounds = (0.0, 1.0)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        odds_against = _root_exp(-eta) ** 2
        return 1 / (1 + odds_against)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """With q = exp(eta / 2), d mu / d eta = mu (1 - mu) = (q + 1 / q)^-2."""
        q = _root_exp(eta)
        return (q + 1 / q) ** -2

    def start(self, y: np.ndarray) -> np.ndarray:
        return _LOGIT_START * (y - 0.5)

    def working(self, y: np.ndarray, eta: np.ndarray) -> Working:
        """With q = exp(eta / 2) = sqrt(mu / (1 - mu)), and since d mu / d eta = V,

        root_weight = sqrt(V) = 1 / (q + 1 / q)
        pearson = (y (1 - mu) - (1 - y) mu) / sqrt(V) = y / q - (1 - y) q
        """
        q = _root_exp(eta)
        inverse_q = 1 / q
        return Working(root_weight=1 / (q + inverse_q), pearson=y * inverse_q - (1 - y) * q)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, weights: np.ndarray, dispersion: float
    ) -> np.ndarray:
        """log choose(w, w y) + w y log(mu) + w (1 - y) log(1 - mu)."""
        from scipy.special import gammaln

        successes = weights * y
        failures = weights * (1 - y)
        if (successes * failures).any():
            log_choose = gammaln(weights + 1) - gammaln(successes + 1) - gammaln(failures + 1)
        else:
            log_choose = 0.0
        # Both links are symmetric, so 1 - mu is the mean at -eta.
        return log_choose + successes * self._log_mean(eta) + failures * self._log_mean(-eta)

    def _log_mean(self, eta: np.ndarray) -> np.ndarray:
        """log(mu) = -log(1 + exp(-eta))."""
        return -np.logaddexp(0, -eta)


class Probit(Binomial):
    """The binomial with mu = Phi(eta), the standard normal distribution function."""

    name = "probit"
    title = "binomial, probit link"
    ratio = None
    scale = "probit"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """The standard normal density."""
        return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)

    def start(self, y: np.ndarray) -> np.ndarray:
        return _PROBIT_START * (y - 0.5)

    def working(self, y: np.ndarray, eta: np.ndarray) -> Working:
        """The ratios as defined, from tail = Phi(-|eta|), the smaller of mu and 1 - mu.

        The tail keeps its digits where mu itself would round to 1.
        """
        eta = np.clip(eta, -_MAX_PROBIT_ETA, _MAX_PROBIT_ETA)
        tail = self.mean(-np.abs(eta))
        root_variance = np.sqrt(tail * (1 - tail))
        y_less_mu = np.where(eta < 0, y - tail, y - 1 + tail)
        return Working(
            root_weight=self.slope(eta) / root_variance, pearson=y_less_mu / root_variance
        )

    def _log_mean(self, eta: np.ndarray) -> np.ndarray:
        from scipy.special import log_ndtr

        return log_ndtr(eta)


class _LogLink(Family):
    """A family with mu = d mu / d eta = exp(eta)."""

    scale = "log mean"
    bounds = (0.0, np.inf)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return self.mean(eta)


class Poisson(_LogLink):
    name = "poisson"
    title = "Poisson, log link"
    ratio = "Rate ratios"

    def start(self, y: np.ndarray) -> np.ndarray:
        return np.log(y + _COUNT_START)

    def working(self, y: np.ndarray, eta: np.ndarray) -> Working:
        """Since V = mu, root_weight = sqrt(mu) and pearson = y / sqrt(mu) - sqrt(mu)."""
        root_mu = _root_exp(eta)
        return Working(root_weight=root_mu, pearson=y / root_mu - root_mu)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, weights: np.ndarray, dispersion: float
    ) -> np.ndarray:
        """w (y eta - mu - log y!)."""
        from scipy.special import gammaln

        return weights * (y * eta - self.mean(eta) - gammaln(y + 1))


class Gamma(_LogLink):
    name = "gamma"
    title = "gamma, log link"
    ratio = "Ratios of means"
    dispersed = True
    # From too low a mean, a full step in eta is y / mu - 1, where log(y / mu) is needed.
    longest_step = 2.0

    def start(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def working(self, y: np.ndarray, eta: np.ndarray) -> Working:
        """Since V = mu^2, root_weight = 1 and pearson = y / mu - 1."""
        inverse_mu = _root_exp(-eta) ** 2
        return Working(root_weight=np.ones(len(y)), pearson=y * inverse_mu - 1)

    def log_density(
        self, y: np.ndarray, eta: np.ndarray, weights: np.ndarray, dispersion: float
    ) -> np.ndarray:
        """nu (log(nu y / mu) - y / mu) - log y - log Gamma(nu), for the shape nu = w / phi."""
        from scipy.special import gammaln

        nu = weights / dispersion
        y_over_mu = y / self.mean(eta)
        return nu * (np.log(nu * y_over_mu) - y_over_mu) - np.log(y) - gammaln(nu)


FAMILIES: dict[str, Family] = {
    family.name: family for family in (Binomial(), Probit(), Poisson(), Gamma())
}

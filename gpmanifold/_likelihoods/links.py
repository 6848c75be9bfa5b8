"""Link functions, which take the mean of y for one unit of exposure or one trial to the linear predictor η."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import log_ndtr, ndtri

from gpmanifold._likelihoods.log_derivatives import log_any_event, log_cdf_with_derivatives, log_pdf_with_derivatives


class Link:
    """A link. This base class stands for one that is hidden inside a user's module, and so has no formulas.

    Attributes:
        is_known: Whether `apply`, `inverse` and `log_slope` exist.
        has_units: Whether η is in the units of y.
        takes_exposure: Whether an exposure that multiplies the mean is the same as a shift of η.
        width: The shortest scale of η on which the inverse link bends, which quadrature has to resolve.
        growth: The inverse link grows no faster than exp(growth · η).
    """

    name = "own"
    is_known = False
    has_units = False
    takes_exposure = False
    width = 0.35  # Cautious, since nothing is known of the link.
    growth = 0.0

    def apply(self, mean: Tensor) -> Tensor:
        """The η at which the mean is this."""
        raise NotImplementedError

    def inverse(self, eta: Tensor) -> Tensor:
        """The mean at η."""
        raise NotImplementedError

    def log_slope(self, eta: Tensor) -> Tensor:
        """The log of the derivative of the mean in η."""
        raise NotImplementedError


class Identity(Link):
    """η is the mean."""

    name, is_known, has_units, width = "identity", True, True, math.inf

    def apply(self, mean: Tensor) -> Tensor:
        return mean

    def inverse(self, eta: Tensor) -> Tensor:
        return eta

    def log_slope(self, eta: Tensor) -> Tensor:
        return torch.zeros_like(eta)


class Log(Link):
    """η is the log of the mean."""

    name, is_known, takes_exposure, width, growth = "log", True, True, 1.0, 1.0

    def apply(self, mean: Tensor) -> Tensor:
        return mean.log()

    def inverse(self, eta: Tensor) -> Tensor:
        return eta.exp()

    def log_slope(self, eta: Tensor) -> Tensor:
        return eta


class ProbabilityLink(Link, ABC):
    """A link for a probability p, with what a binomial needs to keep its digits where p is near 0 or 1."""

    is_known = True

    @abstractmethod
    def log_odds(self, eta: Tensor) -> Tensor:
        """log(p / (1 − p))."""

    @abstractmethod
    def derivatives(self, eta: Tensor, successes: Any, failures: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The first three derivatives in η of successes · log p + failures · log(1 − p)."""

    @abstractmethod
    def log_slope_derivatives(self, eta: Tensor) -> Tensor:
        """The first three derivatives of `log_slope`, stacked."""


class Logit(ProbabilityLink):
    """η is the log of the odds."""

    name, width = "logit", 1.5  # About half the distance to the poles of the logistic function, at ±iπ.

    def apply(self, mean: Tensor) -> Tensor:
        return mean.logit()

    def inverse(self, eta: Tensor) -> Tensor:
        return eta.sigmoid()

    def log_slope(self, eta: Tensor) -> Tensor:
        return logsigmoid(eta) + logsigmoid(-eta)

    def log_odds(self, eta: Tensor) -> Tensor:
        return eta

    def derivatives(self, eta: Tensor, successes: Any, failures: Any) -> tuple[Tensor, Tensor, Tensor]:
        p, q = eta.sigmoid(), (-eta).sigmoid()
        second = -(successes + failures) * p * q
        return successes * q - failures * p, second, second * (q - p)

    def log_slope_derivatives(self, eta: Tensor) -> Tensor:
        return torch.stack(self.derivatives(eta, 1, 1))


class Probit(ProbabilityLink):
    """p is Φ(η)."""

    name, width = "probit", 0.8  # The logit's, divided by the ratio of the two distributions' standard deviations.

    def apply(self, mean: Tensor) -> Tensor:
        return ndtri(mean)

    def inverse(self, eta: Tensor) -> Tensor:
        return log_ndtr(eta).exp()

    def log_slope(self, eta: Tensor) -> Tensor:
        return log_pdf_with_derivatives(eta)[0]

    def log_odds(self, eta: Tensor) -> Tensor:
        return log_ndtr(eta) - log_ndtr(-eta)

    def derivatives(self, eta: Tensor, successes: Any, failures: Any) -> tuple[Tensor, Tensor, Tensor]:
        log_p, log_q = log_cdf_with_derivatives(eta), log_cdf_with_derivatives(-eta)
        first, second, third = (successes * log_p[k] + (-1) ** k * failures * log_q[k] for k in (1, 2, 3))
        return first, second, third

    def log_slope_derivatives(self, eta: Tensor) -> Tensor:
        return log_pdf_with_derivatives(eta)[1:]


class ComplementaryLogLog(ProbabilityLink):
    """p is 1 − exp(−exp η), the chance that a Poisson count with the log mean η is not 0."""

    name, width = "cloglog", 0.7  # About half the distance to ±iπ/2, beyond which exp(−exp η) is unbounded.

    def _rate(self, eta: Tensor) -> Tensor:
        # It stays finite, so that no failures times the rate is 0.
        return eta.clamp_max(600).exp()

    def apply(self, mean: Tensor) -> Tensor:
        return (-(-mean).log1p()).log()

    def inverse(self, eta: Tensor) -> Tensor:
        return -(-eta.exp()).expm1()

    def log_slope(self, eta: Tensor) -> Tensor:
        return eta - self._rate(eta)

    def log_odds(self, eta: Tensor) -> Tensor:
        # Below this η the log odds are η to rounding, and the rate may underflow.
        inside = eta.clamp_min(-300)
        rate = self._rate(inside)
        return (-(-rate).expm1()).log() + rate + (eta - inside)

    def derivatives(self, eta: Tensor, successes: Any, failures: Any) -> tuple[Tensor, Tensor, Tensor]:
        log_p, of_failures = log_any_event(eta), failures * self._rate(eta)
        first, second, third = (successes * derivative - of_failures for derivative in log_p[1:])
        return first, second, third

    def log_slope_derivatives(self, eta: Tensor) -> Tensor:
        rate = self._rate(eta)
        return torch.stack([1 - rate, -rate, -rate])


OWN, IDENTITY, LOG = Link(), Identity(), Log()
LOGIT, PROBIT, CLOGLOG = Logit(), Probit(), ComplementaryLogLog()
LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG)}

"""Counts that are known not to be 0, which are the positive part of a hurdle.

η and the exposure give the mean μ of the ordinary count. With p₀ its chance of a zero, every probability is divided by
1 − p₀, and the mean of y is μ / (1 − p₀), which falls to 1 as μ falls to 0.
"""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import interpolate
from torch import Tensor

from gpmanifold._inputs import refuse_rows
from gpmanifold._likelihoods.counts import Counts, NegativeBinomial, Poisson
from gpmanifold._likelihoods.likelihood import LEAST_INFORMATION_SHARE, Likelihood, Observations, as_size
from gpmanifold._likelihoods.links import CLOGLOG, LOG
from gpmanifold._likelihoods.log_derivatives import add_constant, log_one_minus
from gpmanifold._likelihoods.special import draw_gamma, draw_poisson, on_tensors

# Below this log μ, 1 − p₀ is μ to rounding. Above its negative, powers of μ would overflow.
_LEAST_LOG_MEAN = -200.0
# The log μ at which the inverse of the mean is tabulated. Below them, the mean's excess over 1 is proportional to μ.
_TABLE = torch.arange(-16, 200, 0.05, dtype=torch.float64)
_ZERO = Observations(*torch.tensor([0.0, 1, 1], dtype=torch.float64))


class _ZeroTruncated(Counts):
    """An ordinary count, given that it is at least 1."""

    count_family: ClassVar[type[Poisson | NegativeBinomial]]
    links, support = (LOG,), (1.0, math.inf)

    @cached_property
    def _count(self) -> Poisson | NegativeBinomial:
        """The likelihood of the ordinary count."""
        return self.count_family(None, **self._values)

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        super()._check(y, trials)
        refuse_rows(y == 0, "`y` is 0", "The positive part of a hurdle has only counts of at least 1.")

    def _log_mean(self, eta: Tensor, exposure: Any) -> Tensor:
        """log μ, kept where 1 − p₀ does not underflow."""
        return (eta + as_size(exposure).log()).clamp_min(_LEAST_LOG_MEAN)

    def _chance_of_positive(self, log_mean: Tensor) -> Tensor:
        return -self._count.kernel(log_mean, _ZERO).expm1()

    def _log_zero(self, log_mean: Tensor) -> Tensor:
        """log p₀ with its derivatives."""
        return self._count.log_density_with_derivatives(log_mean.clamp(_LEAST_LOG_MEAN, -_LEAST_LOG_MEAN), _ZERO)

    def _log_positive(self, eta: Tensor, exposure: Any) -> Tensor:
        """log(1 − p₀) with its derivatives."""
        log_mean = eta + as_size(exposure).log()
        return add_constant(log_one_minus(self._log_zero(log_mean)), (log_mean - _LEAST_LOG_MEAN).clamp_max(0))

    def start(self, observations: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        count, eta = self._count.start(observations.with_y(observations.y - 0.5), offset)
        return self.with_values(**count.values), eta

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        log_mean = eta + observations.exposure.log()
        inside = log_mean.clamp_min(_LEAST_LOG_MEAN)
        return self._count.kernel(eta, observations) - self._chance_of_positive(inside).log() - (log_mean - inside)

    def constant(self, observations: Observations) -> Tensor:
        return self._count.constant(observations)

    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        of_count = torch.stack(self._count.derivatives(eta, observations))
        first, second, third = of_count - self._log_positive(eta, observations.exposure)[1:]
        return first, second, third

    def information(self, eta: Tensor, observations: Observations) -> Tensor:
        # The negative binomial is not log-concave once it is truncated, and near μ = 0 the curvature cancels.
        least = LEAST_INFORMATION_SHARE * self._count.information(eta, observations)
        return super().information(eta, observations).maximum(least)

    def log_tail(self, eta: Tensor, observations: Observations, side: int) -> Tensor:
        eta = eta.minimum(-_LEAST_LOG_MEAN - observations.exposure.log())
        log_positive = self._log_positive(eta, observations.exposure)
        if side > 0:
            return self._count.log_tail(eta, observations, 1) - log_positive
        # Each of the two ways to P(1 ≤ count ≤ y) cancels where the other does not.
        above = self._count.log_tail(eta, observations.with_y(observations.y + 1), 1) - log_positive
        below = self._count.log_tail(eta, observations, -1)
        without_zero = below + log_one_minus(self._log_zero(eta + observations.exposure.log()) - below) - log_positive
        return torch.where(above[0] < math.log(0.5), log_one_minus(above), without_zero)

    def mean(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        log_mean = self._log_mean(eta, exposure)
        return (log_mean.exp() / self._chance_of_positive(log_mean)).clamp_min(1)

    @cached_property
    def _inverse_mean(self) -> interpolate.CubicSpline:
        """log μ as a function of log(mean − 1), in which it is nearly linear."""
        return interpolate.CubicSpline((self.mean(_TABLE) - 1).log().numpy(), _TABLE.numpy())

    def predictor_at(self, mean: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        log_excess = (mean - 1).clamp_min(0).log()
        inside = log_excess.clamp(*self._inverse_mean.x[[0, -1]])
        return on_tensors(self._inverse_mean, inside) + (log_excess - inside) - as_size(exposure).log()

    def log_mean_slope(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        return (self.mean(eta, exposure) * (1 - self._log_positive(eta, exposure)[1])).clamp_min(0).log()

    def variance(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        log_mean, mean = self._log_mean(eta, exposure), self.mean(eta, exposure)
        dispersion = self._count.variance(log_mean) / log_mean.exp()
        return mean * (dispersion - mean * self._count.kernel(log_mean, _ZERO).exp()).clamp_min(0)

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        # The count is that of a process on (0, μ). Its first event is drawn given that there is one, and then the rest.
        log_mean = self._log_mean(eta, exposure)
        hazard = -(-torch.rand_like(log_mean) * self._chance_of_positive(log_mean)).log1p()
        return 1 + draw_poisson(self._draw_remaining_mean(log_mean.exp(), hazard).clamp_min(0))

    @abstractmethod
    def _draw_remaining_mean(self, mean: Tensor, hazard: Tensor) -> Tensor:
        """The Poisson mean of the events after the first, which came at this cumulative hazard."""

    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        log_mean = self._log_mean(eta, observations.exposure)
        above = self._count.survival(log_mean, _ZERO.with_y(observations.y))
        return (above / self._chance_of_positive(log_mean)).clamp_max(1)

    def focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        return self._count.focus(observations)


class ZeroTruncatedPoisson(_ZeroTruncated):
    """A Poisson count of at least 1."""

    name, count_family = "zero_truncated_poisson", Poisson

    def derivative_focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        # 1 − p₀ is the inverse of the complementary log-log link.
        return -observations.exposure.log(), torch.full_like(observations.y, CLOGLOG.width)

    def _draw_remaining_mean(self, mean: Tensor, hazard: Tensor) -> Tensor:
        return mean - hazard


class ZeroTruncatedNegativeBinomial(_ZeroTruncated):
    """A negative binomial count of at least 1."""

    name, count_family = "zero_truncated_negative_binomial", NegativeBinomial
    defaults, ranges = NegativeBinomial.defaults, NegativeBinomial.ranges

    def derivative_focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        return (min(self._values["size"], 1) / observations.exposure).log(), torch.full_like(
            observations.y, CLOGLOG.width
        )

    def _draw_remaining_mean(self, mean: Tensor, hazard: Tensor) -> Tensor:
        # The process has a gamma rate. The first event adds 1 to its shape, and the time of that event to its rate.
        size = self._values["size"]
        time = size * (hazard / size).expm1()
        return draw_gamma(torch.full_like(mean, size + 1)) * (mean - time) / (size + time)

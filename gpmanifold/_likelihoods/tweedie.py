"""Tweedie's likelihood, for a power p between 1 and 2.

y is a sum of N gamma variables of shape α = (2 − p)/(p − 1), where N is Poisson with rate λ = μ^(2−p) / (φ (2 − p)).
The log density is minus half the deviance, plus its value at μ = y. With the λ of μ = y, B(j) = j log(j/λ) + λ − j
and s(x) = log x! − x log x + x, that value is

    log Σⱼ exp(−(1 + α) B(j) − s(j) − s(jα) + log jα) − log y,

in which nothing large cancels. The terms form a bell about λ, of variance λ/(1 + α). Once it is wide, and clear of 0,
the sum equals the integral to rounding, and so does a sum with a longer step: the cost does not grow with λ.

The distribution function is a like sum, of incomplete gamma functions, and predictions need millions of its values.
It is tabulated once for each power, as one matrix product. For large λ a saddle point is as good: both hold to 1e-6.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import ndimage, sparse, special
from torch import Tensor

from gpmanifold._likelihoods.counts import starting_log_rate
from gpmanifold._likelihoods.likelihood import PRIOR_LOG_STDDEV, Likelihood, Limit, LogLinear, Observations
from gpmanifold._likelihoods.quadrature import bisect
from gpmanifold._likelihoods.special import (
    draw_gamma,
    draw_poisson,
    exp_remainder,
    gamma_survival,
    on_tensors,
    stirling,
)

_BLOCK = 2048  # The rows whose series are summed at once, which bounds the memory.
# The table's step and first column, and the λ (2 − p) beyond which the saddle point takes over. They are set for
# the accuracy of 1e-6 that is stated above.
_STEP, _LOWEST, _SADDLE = 0.07, -15.0, 200


def _rest(j: Tensor, alpha: float) -> Tensor:
    """The part of the log of term j that is free of λ."""
    return (j * alpha).log() - stirling(j) - stirling(j * alpha)


def _whole_steps(rate: Tensor, alpha: float) -> Tensor:
    """The log of the series, from every term within nine standard deviations of the largest."""
    half_width = 9 * (rate / (1 + alpha)).sqrt()
    first = (rate - half_width).floor().clamp_min(1)
    j = first[:, None] + torch.arange(int((rate + half_width - first).max() + 3 + 12 / (1 + alpha)))
    lowest, gap = int(first.min()), j - rate[:, None]
    rest = _rest(torch.arange(lowest, int(j.max()) + 1, dtype=torch.float64), alpha)[j.long() - lowest]
    return (rest - (1 + alpha) * (j * (gap / rate[:, None]).log1p() - gap)).logsumexp(1)


def _long_steps(rate: Tensor, alpha: float) -> Tensor:
    """The log of the series, by the trapezoid rule with a step of 0.7 standard deviations."""
    step = 0.7 * (rate / (1 + alpha)).sqrt()
    gap = step[:, None] * torch.arange(-13, 17)
    j = rate[:, None] + gap
    return (_rest(j, alpha) - (1 + alpha) * j * exp_remainder(-(gap / rate[:, None]).log1p())).logsumexp(1) + step.log()


def _log_series(rate: Tensor, alpha: float) -> Tensor:
    """The log of the series for each λ, by whichever sum suits it."""
    # Sorted, so that the rows of a block need about as many terms.
    rate, places = rate.unique(return_inverse=True)
    # A long step serves once the bell is ten standard deviations clear of 0, and wider than a whole step.
    narrow = int((rate < max(100 / (1 + alpha), 2 * (1 + alpha))).sum())
    parts = [(_whole_steps, rate[:narrow]), (_long_steps, rate[narrow:])]
    sums = [method(block, alpha) for method, part in parts for block in part.split(_BLOCK) if len(block)]
    return torch.cat([rate[:0], *sums])[places]


def _stretch(log_x: Tensor) -> Tensor:
    """A coordinate in which every gamma distribution function changes on a scale of about 1."""
    return 2 * (log_x / 2).exp() + 2 * log_x.asinh()


@lru_cache(maxsize=32)
def _table(alpha: float) -> np.ndarray:
    """Spline coefficients of P(y > t | y > 0), over √λ and the stretch of t in units of the gamma's scale."""
    rate = (_STEP * torch.arange((_SADDLE * (1 + 1 / alpha)) ** 0.5 / _STEP + 12).double()).square().clamp_min(1e-30)
    # Each λ mixes gamma distributions over its Poisson counts j, of which a wide bell needs only every few.
    stride = torch.where(rate > 50, (rate / (1 + alpha)).log2().div(2).floor().clamp_min(0).exp2(), 1)
    first, span = ((rate - 8 * rate.sqrt()) / stride).floor().clamp_min(1), 16 * rate.sqrt() + 12
    j = stride[:, None] * (first[:, None] + torch.arange(int((span / stride).max())))
    weights = (-j * exp_remainder((rate[:, None] / j).log()) - stirling(j)).softmax(1)
    j, places = j.unique(return_inverse=True)
    mixing = sparse.csr_array((weights.ravel(), places.ravel(), np.arange(len(rate) + 1) * weights.shape[1]))
    grid = torch.arange(_LOWEST, _stretch((2 * alpha * rate[-1] + 50).log()).item(), _STEP, dtype=torch.float64)
    log_x = bisect(lambda log_x: grid - _stretch(log_x), 0 * grid - 2000, 0 * grid + 30, 55)
    return ndimage.spline_filter(mixing @ gamma_survival(alpha * j[:, None], log_x.exp()).numpy())


class Tweedie(LogLinear):
    """y is 0 or positive, with the mean μ = exposure · exp η and the variance `dispersion` · μ^`power`."""

    name = "tweedie"
    defaults = {"dispersion": 1.0, "power": 1.5}
    ranges = {"dispersion": Limit(0, math.inf, 0, math.inf), "power": Limit(1, 2, 1.01, 1.99)}

    @property
    def _alpha(self) -> float:
        return (2 - self._values["power"]) / (self._values["power"] - 1)

    def _rate(self, log_mean: Tensor) -> Tensor:
        """λ, the expected number of gamma variables."""
        dispersion, power = self._values.values()
        return ((2 - power) * log_mean).exp() / (dispersion * (2 - power))

    def limits(self, observations: Observations) -> dict[str, Limit]:
        # The dispersion has the unit of y^(2 − p).
        scale = observations.y.mean().item() or 1.0
        return self.ranges | {"dispersion": Limit(0, math.inf, 1e-8 * min(scale, 1), 1e6 * max(scale, 1))}

    def default_prior(self, name: str, observations: Observations, offset: Tensor | float) -> tuple[float, float]:
        # No fixed median suits a parameter with units.
        return self.start(observations, offset)[0].values[name], PRIOR_LOG_STDDEV

    def start(self, observations: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        # λ starts from the share of zeros, which is exp(−λ), or else from the variance of the log rates.
        eta, zeros = starting_log_rate(observations, offset), (observations.y == 0).double().mean().item()
        rate = -math.log(min(zeros, 0.99)) if zeros else 4 / max((eta - offset).var(correction=0).item(), 1e-4)
        return self.with_values(dispersion=2 * math.sqrt(observations.y.mean().item() or 1) / rate, power=1.5), eta

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        power, positive, log_mean = self._values["power"], observations.y > 0, eta + observations.exposure.log()
        log_y = torch.where(positive, observations.y, 1).log()
        gap = log_mean - log_y
        deviance = self._rate(log_y) * (
            self._alpha * exp_remainder((1 - power) * gap) + exp_remainder((2 - power) * gap)
        )
        return -torch.where(positive, deviance, self._rate(log_mean))

    def constant(self, observations: Observations) -> Tensor:
        values, positive = torch.zeros_like(observations.y), observations.y > 0
        log_y = observations.y[positive].log()
        values[positive] = _log_series(self._rate(log_y), self._alpha) - log_y
        return values

    def _slope_terms(self, mean: Tensor, variance: Any, observations: Observations) -> tuple[Tensor, Tensor]:
        """The expectations of y μ^(1−p) / φ and μ^(2−p) / φ for a normal η. Their difference is that of ℓ′."""
        (dispersion, power), log_mean = self._values.values(), mean + observations.exposure.log()
        a, b = 1 - power, 2 - power
        observed = (observations.y.log() + a * log_mean + a * a * variance / 2).exp()
        return observed / dispersion, (b * log_mean + b * b * variance / 2).exp() / dispersion

    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        a, b = 1 - self._values["power"], 2 - self._values["power"]
        observed, fitted = self._slope_terms(eta, 0, observations)
        return observed - fitted, a * observed - b * fitted, a * a * observed - b * b * fitted

    def expected(self, mean: Tensor, variance: Tensor, observations: Observations) -> tuple[Tensor, Tensor]:
        power, (observed, fitted) = self._values["power"], self._slope_terms(mean, variance, observations)
        return observed - fitted, (power - 1) * observed + (2 - power) * fitted

    def saturating_side(self, observations: Observations) -> Tensor:
        return torch.where(observations.y == 0, -1.0, 0.0).double()

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(self._values["dispersion"], self._values["power"])]

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        mean = self.mean(eta, exposure)
        rate = self._rate(mean.log())
        count = draw_poisson(rate)
        return torch.where(count > 0, draw_gamma(count.clamp_min(1) * self._alpha) * mean / (rate * self._alpha), 0)

    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        power, alpha, log_mean = self._values["power"], self._alpha, eta + observations.exposure.log()
        rate, gap = torch.broadcast_tensors(self._rate(log_mean), log_mean - observations.y.log())
        values = -(-rate).expm1()
        far = (rate * (2 - power) > _SADDLE) & (observations.y > 0)
        near = ~far & (observations.y > 0)
        places = torch.stack([rate[near].sqrt(), _stretch((alpha * rate[near]).log() - gap[near]) - _LOWEST]) / _STEP
        table = _table(alpha)
        places[1].clamp_(0, table.shape[1] - 1)
        values[near] *= torch.from_numpy(ndimage.map_coordinates(table, places, mode="mirror", prefilter=False))
        # Barndorff-Nielsen's r*, from the signed root of the deviance and Wald's statistic, both over `size`.
        gap = gap[far].clamp(-30, 30)
        size = (rate[far] * (2 - power) * ((power - 2) * gap).exp()).sqrt()
        root = (
            gap.sign()
            * (
                2 * (exp_remainder((1 - power) * gap) / (power - 1) + exp_remainder((2 - power) * gap) / (2 - power))
            ).sqrt()
        )
        skew = torch.where(
            gap.abs() > 1e-6, (((1 - power) * gap).expm1() / (1 - power) / root).log() / root, -power / 6
        )
        values[far] = on_tensors(special.ndtr, size * root + skew / size)
        return values.clamp(0, 1)

    def focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        dispersion, power = self._values.values()
        # Below this y, at which one term is expected, the atom at 0 changes more than the rest.
        log_y = observations.y.log().clamp_min(max(math.log(dispersion * (2 - power)) / (2 - power), -600))
        log_y = torch.where(observations.y > 0, torch.minimum(log_y, observations.y.log() + 3), log_y)
        return log_y - observations.exposure.log(), (dispersion * ((power - 2) * log_y).exp()).sqrt().clamp_max(1)

"""Tweedie's likelihood, for a power p between 1 and 2.

y is a sum of N gamma variables of shape α = (2 − p)/(p − 1), where N is Poisson with rate λ = μ^(2−p) / (φ (2 − p)).
The log density is minus half the deviance, plus its value at μ = y. With the λ of μ = y, B(j) = j log(j/λ) + λ − j
and s(x) = log x! − x log x + x, that value is

    log Σⱼ exp(−(1 + α) B(j) − s(j) − s(jα) + log jα) − log y,

in which nothing large cancels. The terms form a bell about λ, of variance λ/(1 + α). Once it is wide, and clear of 0,
the sum equals the integral to rounding, and so does a sum with a longer step: the cost does not grow with λ.
"""

import math
from typing import Any

import torch
from scipy import special
from torch import Tensor

from gpmanifold._likelihoods.counts import rough_log
from gpmanifold._likelihoods.likelihood import Likelihood, Limit, Response
from gpmanifold._likelihoods.special import draw_gamma, draw_poisson, excess, on_tensors, stirling

_BLOCK = 2048


def _rest(j: Tensor, alpha: float) -> Tensor:
    return (j * alpha).log() - stirling(j) - stirling(j * alpha)


def _whole_steps(rate: Tensor, alpha: float) -> Tensor:
    reach = 9 * (rate / (1 + alpha)).sqrt()
    first = (rate - reach).floor().clamp_min(1)
    j = first[:, None] + torch.arange(int((rate + reach - first).max() + 3 + 12 / (1 + alpha)))
    lowest, gap = int(first.min()), j - rate[:, None]
    rest = _rest(torch.arange(lowest, int(j.max()) + 1, dtype=torch.float64), alpha)[j.long() - lowest]
    return (rest - (1 + alpha) * (j * (gap / rate[:, None]).log1p() - gap)).logsumexp(1)


def _long_steps(rate: Tensor, alpha: float) -> Tensor:
    step = 0.7 * (rate / (1 + alpha)).sqrt()
    gap = step[:, None] * torch.arange(-13, 17)
    j = rate[:, None] + gap
    return (_rest(j, alpha) - (1 + alpha) * j * excess(-(gap / rate[:, None]).log1p())).logsumexp(1) + step.log()


def _log_series(rate: Tensor, alpha: float) -> Tensor:
    # Sorted, so that the rows of a block need about as many terms.
    rate, places = rate.unique(return_inverse=True)
    narrow = int((rate < max(100 / (1 + alpha), 2 * (1 + alpha))).sum())
    parts = [(_whole_steps, rate[:narrow]), (_long_steps, rate[narrow:])]
    sums = [method(block, alpha) for method, part in parts for block in part.split(_BLOCK) if len(block)]
    return torch.cat([rate[:0], *sums])[places]


def _survival(rate: Tensor, scaled: Tensor, alpha: float) -> Tensor:
    """Σⱼ P(N = j) P(a gamma variable of shape jα is above `scaled`), to 1e-9."""
    total, rows = torch.zeros_like(rate), torch.arange(len(rate))
    step = torch.where(rate > 30, (rate / (1 + alpha)).sqrt().floor().clamp_min(1), 1)
    j = (rate - 6.5 * rate.sqrt()).floor().clamp_min(1)
    while len(rows):
        weight = step * (-j * excess((rate / j).log()) - stirling(j)).exp()
        total[rows] += weight * on_tensors(special.gammaincc, j * alpha, scaled)
        going = (j < rate) | (weight * rate > 1e-9 * j)
        rows, j, step, rate, scaled = (part[going] for part in (rows, j + step, step, rate, scaled))
    return total


class Tweedie(Likelihood):
    name, link = "tweedie", "log"
    defaults = {"dispersion": 1.0, "power": 1.5}
    ranges = {"dispersion": Limit(0, math.inf, 0, math.inf), "power": Limit(1, 2, 1.01, 1.99)}

    @property
    def _alpha(self) -> float:
        return (2 - self._values["power"]) / (self._values["power"] - 1)

    def _rate(self, log_mean: Tensor) -> Tensor:
        dispersion, power = self._values.values()
        return ((2 - power) * log_mean).exp() / (dispersion * (2 - power))

    def limits(self, response: Response) -> dict[str, Limit]:
        # The dispersion has the unit of y^(2 − p).
        scale = response.y.mean().item() or 1.0
        return self.ranges | {"dispersion": Limit(0, math.inf, 1e-8 * min(scale, 1), 1e6 * max(scale, 1))}

    def start(self, response: Response, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        rough, zeros = rough_log(response, offset), (response.y == 0).double().mean().item()
        rate = -math.log(min(zeros, 0.99)) if zeros else 4 / max((rough - offset).var(correction=0).item(), 1e-4)
        return self.with_values(dispersion=2 * math.sqrt(response.y.mean().item() or 1) / rate, power=1.5), rough

    def kernel(self, eta: Tensor, response: Response) -> Tensor:
        power, positive, log_mean = self._values["power"], response.y > 0, eta + response.exposure.log()
        log_y = torch.where(positive, response.y, 1).log()
        gap = log_mean - log_y
        deviance = self._rate(log_y) * (self._alpha * excess((1 - power) * gap) + excess((2 - power) * gap))
        return -torch.where(positive, deviance, self._rate(log_mean))

    def constant(self, response: Response) -> Tensor:
        values, positive = torch.zeros_like(response.y), response.y > 0
        log_y = response.y[positive].log()
        values[positive] = _log_series(self._rate(log_y), self._alpha) - log_y
        return values

    def derivatives(self, eta: Tensor, response: Response) -> tuple[Tensor, Tensor, Tensor]:
        (dispersion, power), log_mean = self._values.values(), eta + response.exposure.log()
        a, b = 1 - power, 2 - power
        pull, push = (response.y.log() + a * log_mean).exp() / dispersion, (b * log_mean).exp() / dispersion
        return pull - push, a * pull - b * push, a * a * pull - b * b * push

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(self._values["dispersion"], self._values["power"])]

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        mean = self.mean(eta, exposure)
        rate = self._rate(mean.log())
        count = draw_poisson(rate)
        return torch.where(count > 0, draw_gamma(count.clamp_min(1) * self._alpha) * mean / (rate * self._alpha), 0)

    def survival(self, eta: Tensor, response: Response) -> Tensor:
        eta, y, exposure, kernel = torch.broadcast_tensors(eta, *response[:2], self.kernel(eta, response))
        log_mean = eta + exposure.log()
        rate, ratio = self._rate(log_mean), (y.log() - log_mean).exp()
        # exp(kernel) bounds the smaller tail, and at a huge rate the signed root of the deviance is normal.
        values = torch.special.ndtr((1 - ratio).sign() * (-2 * kernel).clamp_min(0).sqrt())
        near = (y > 0) & (kernel > -30) & (rate < 1e12) & (rate > 0)
        values[near] = _survival(rate[near], (self._alpha * rate * ratio)[near], self._alpha).clamp_max(1)
        return torch.where(y > 0, values, -(-rate).expm1())

    def focus(self, response: Response) -> tuple[Tensor, Tensor]:
        dispersion, power = self._values.values()
        # Below this y, at which one term is expected, the atom at 0 changes more than the rest.
        log_y = response.y.log().clamp_min(max(math.log(dispersion * (2 - power)) / (2 - power), -600))
        log_y = torch.where(response.y > 0, torch.minimum(log_y, response.y.log() + 3), log_y)
        return log_y - response.exposure.log(), (dispersion * ((power - 2) * log_y).exp()).sqrt().clamp_max(1)

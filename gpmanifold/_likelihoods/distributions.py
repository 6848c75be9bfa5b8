"""What one normal linear predictor implies: its own distribution, that of the mean of y, and that of a new y."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from gpmanifold._likelihoods.counts import Poisson
from gpmanifold._likelihoods.likelihood import Likelihood, Observations
from gpmanifold._likelihoods.quadrature import (
    FOCUS_STEPS,
    NORMAL_STEPS,
    bisect,
    blocks,
    expect,
    expect_by_parts,
    panels,
    steps_to,
)
from gpmanifold._likelihoods.wrapped import Wrapped


def normal_log_density(z: Tensor) -> Tensor:
    return -(z.square() + math.log(2 * math.pi)) / 2


def _at_rows(method: Any, response: Observations, eta: Tensor, rows: Tensor) -> Tensor:
    return method(eta, response.at(rows))


@dataclass(frozen=True, eq=False)
class Mean:
    """The mean of y. It is a monotone function of η, whose `centre` and `stddev` are (m,)."""

    likelihood: Likelihood
    centre: Tensor
    stddev: Tensor
    exposure: Tensor
    trials: Tensor

    def at(self, z: Any, rows: Any = slice(None)) -> Tensor:
        """The mean of y where η is z standard deviations above its centre."""
        eta = self.centre[rows] + self.stddev[rows] * z
        return self.likelihood.mean(eta, self.exposure[rows], self.trials[rows])

    def _power(self, power: float) -> Tensor:
        """The expectation of the mean's power, under a log link."""
        if not power:
            return torch.ones_like(self.centre)
        return (power * (self.centre + self.exposure.log()) + (power * self.stddev).square() / 2).exp()

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean's expectation and variance, and the expected variance of y about it."""
        likelihood, variance = self.likelihood, self.stddev.square()
        if likelihood.link in ("identity", "log"):
            noise = sum((c * self._power(p) for c, p in likelihood.variance_terms()), torch.zeros_like(variance))
            if likelihood.link == "identity":
                return self.centre, variance, noise
            return self._power(1), self._power(2) * -(-variance).expm1(), noise
        zeros = torch.zeros_like(variance)
        if not len(zeros):
            return zeros, zeros, zeros
        middle = likelihood.mean(self.centre)

        def terms(eta: Tensor, rows: Tensor) -> Tensor:
            mean = likelihood.mean(eta)
            gap = mean - middle[rows]
            noise = likelihood.variance(eta) if isinstance(likelihood, Wrapped) else mean * (-eta).sigmoid()
            return torch.stack([gap, gap.square(), noise])

        if isinstance(likelihood, Wrapped):
            # A mean that grows as exp(η) has its variance from two standard deviations per unit of them.
            steps = steps_to(7 + 2 * min(self.stddev.max().item(), 15)) if likelihood.support[0] == 0 else NORMAL_STEPS
            shift, square, noise = expect(terms, self.centre, self.stddev, zeros, zeros + 0.35, steps)
        else:
            shift, square, noise = expect(terms, self.centre, self.stddev, zeros, zeros + 1.5)
        variance = (square - shift.square()).clamp_min(0)
        return self.trials * (middle + shift), self.trials.square() * variance, self.trials * noise

    def moments(self) -> tuple[Tensor, Tensor]:
        return self._moments[:2]

    def scatter(self) -> Tensor:
        """A rough scale of the values about the mean at the centre."""
        return torch.zeros_like(self.centre)

    @cached_property
    def _sign(self) -> float:
        if self.likelihood.link != "own":
            return 1
        means = torch.stack([self.at(z) for z in range(-6, 7)])
        steps, rounding = means.diff(dim=0), 1e-12 * means[1:].abs()
        if (steps > rounding).any() and (steps < -rounding).any():
            raise ValueError(f"The mean of a {self.likelihood.name} is not monotone in the predictor. Use samples.")
        return -1 if (steps < -rounding).any() else 1

    def _score(self, values: Tensor, rows: Tensor) -> Tensor:
        """The inverse of `at`."""
        if (link := self.likelihood.link) == "own":
            ends = torch.full_like(values, 12)
            z = bisect(lambda z: self._sign * (values - self.at(z, rows)), -ends, ends, 18)
            below, above = self.at(torch.stack([z - 1e-4, z + 1e-4]), rows)
            return z + 1e-4 * ((2 * values - below - above) / (above - below)).nan_to_num(0).clamp(-1, 1)
        share = values / (self.exposure * self.trials)[rows]
        eta = share.log() if link == "log" else share.logit() if link == "logit" else values
        return (eta - self.centre[rows]) / self.stddev[rows].clamp_min(1e-300)

    def quantile(self, probability: float) -> Tensor:
        return self.at(self._sign * ndtri(torch.tensor(probability, dtype=torch.float64)))

    def survival(self, values: Tensor, rows: Tensor) -> Tensor:
        return log_ndtr(-self._sign * self._score(values, rows)).exp()

    def log_density(self, y: Tensor, rows: Tensor) -> Tensor:
        z, link, stddev = self._score(y, rows), self.likelihood.link, self.stddev[rows].clamp_min(1e-300)
        if link == "own":
            slope = (self.at(z + 1e-4, rows) - self.at(z - 1e-4, rows)).abs() / 2e-4
        else:
            slope = stddev * (y if link == "log" else y * (1 - y / self.trials[rows]) if link == "logit" else 1)
        return normal_log_density(z) - slope.log()


class Observation(Mean):
    """A new y."""

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, variance, noise = self._moments
        return mean, variance + noise

    def scatter(self) -> Tensor:
        likelihood, mean = self.likelihood, self.at(0)
        if isinstance(likelihood, Wrapped):
            return likelihood.variance(self.centre).sqrt().nan_to_num(1, 1)
        if likelihood.link == "log":
            return sum((c * mean**p for c, p in likelihood.variance_terms()), torch.zeros_like(mean)).sqrt()
        return likelihood.focus(self._response(mean, slice(None)))[1] * (
            1 if likelihood.link == "identity" else (mean * (-self.centre).sigmoid()).clamp_min(0.5)
        )

    def _response(self, y: Tensor, rows: Any) -> Observations:
        return Observations(y, self.exposure[rows], self.trials[rows])

    def survival(self, values: Tensor, rows: Tensor) -> Tensor:
        likelihood, stddev = self.likelihood, self.stddev[rows]
        # Under a log link, the CRPS comes from around half a standard deviation per unit of them.
        steps = steps_to(min(stddev.max().item() / 2 + 4, 36)) if likelihood.link == "log" else NORMAL_STEPS
        response, result = self._response(values, rows), torch.empty_like(values)
        focus, width = likelihood.focus(response)
        # A slope that is too narrow falls between floats.
        wide = (stddev > 0.75 * width) & (width > 1e-9 * focus.abs()) & (likelihood.log_slope is not None)
        for chosen in (wide, ~wide):
            if not chosen.any():
                continue
            given = partial(_at_rows, likelihood.survival, response.at(chosen))
            layout = (self.centre[rows[chosen]], stddev[chosen], focus[chosen], width[chosen], steps)
            slope = partial(_at_rows, likelihood.log_slope, response.at(chosen))
            result[chosen] = expect_by_parts(given, slope, *layout) if chosen is wide else expect(given, *layout)
        return result.clamp(0, 1)

    def log_density(self, y: Tensor, rows: Tensor) -> Tensor:
        likelihood = Poisson() if self.likelihood.name == "point_process" else self.likelihood
        response, centre, stddev = self._response(y, rows), self.centre[rows], self.stddev[rows].clamp_min(1e-100)
        focus, width = likelihood.focus(response)
        focus, width = (focus - centre) / stddev, width / stddev
        # An outlier's integrand peaks far from both of its factors' peaks.
        far = torch.full_like(y, 20)
        ends = (focus.clamp_max(0).asinh(), focus.clamp_min(0).asinh()) if likelihood.link == "own" else (-far, far)
        peak = bisect(
            lambda v: stddev * likelihood.derivatives(centre + stddev * v.sinh(), response)[0] - v.sinh(), *ends, 42
        ).sinh()
        sharpness = (1 - stddev.square() * likelihood.derivatives(centre + stddev * peak, response)[1]).clamp_min(1)
        marks = torch.stack([0 * y, peak, focus.clamp(-40, 40)], 1)
        values = likelihood.constant(response)
        for part in blocks(torch.arange(len(y))):
            near = [peak[part, None] + sharpness[part, None].rsqrt() * FOCUS_STEPS, NORMAL_STEPS.expand(len(part), -1)]
            edges = torch.cat([*near, focus[part, None] + width[part, None] * FOCUS_STEPS], 1)
            low, high = marks[part].aminmax(dim=1, keepdim=True)
            places, z, lengths = panels(edges.clamp(low - 8.2, high + 8.2))
            own = part[places, None]
            terms = likelihood.kernel(centre[own] + stddev[own] * z, response.at(own))
            terms = (terms + lengths.log() + normal_log_density(z)).logsumexp(1)
            top = torch.full_like(y[part], -1e300).scatter_reduce(0, places, terms, "amax")
            values[part] += top + torch.zeros_like(top).index_add(0, places, (terms - top[places]).exp()).log()
        return values

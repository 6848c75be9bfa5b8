"""Likelihoods of counts. Each kernel is 0 at its peak, so that sums of them keep their digits."""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid

from gpmanifold._inputs import refuse_rows
from gpmanifold._likelihoods.likelihood import Likelihood, Limit, Observations
from gpmanifold._likelihoods.special import draw_gamma, draw_poisson, excess, on_tensors, stirling


def rough_log(response: Observations, offset: Tensor | float) -> Tensor:
    """The log of each rate, pulled towards the common one so that zeros stay finite."""
    y, exposure = response.y, response.exposure
    shift = torch.as_tensor(offset, dtype=torch.float64) + exposure.log()
    total = y.sum() if y.any() else torch.tensor(0.5)
    common = total.log() - shift.logsumexp(0) + shift
    return torch.logaddexp(y.log(), common - math.log(4)) - math.log(1.25) - exposure.log()


def _logistic_kernel(odds: Tensor, hits: Tensor, misses: Any) -> Tensor:
    peak = torch.where(hits * misses > 0, hits * (misses / hits).log1p() + misses * (hits / misses).log1p(), 0)
    return hits * logsigmoid(odds) + misses * logsigmoid(-odds) + peak


def _logistic_derivatives(odds: Tensor, hits: Tensor, misses: Any) -> tuple[Tensor, Tensor, Tensor]:
    p, q = odds.sigmoid(), (-odds).sigmoid()
    second = -(hits + misses) * p * q
    return hits * q - misses * p, second, second * (q - p)


def _logistic_survival(odds: Tensor, a: Any, b: Any) -> Tensor:
    """The incomplete beta function at the logistic of `odds`, from the side on which that has its digits."""
    a, b, odds = torch.broadcast_tensors(torch.as_tensor(a), torch.as_tensor(b, dtype=torch.float64), odds)
    values, far = on_tensors(special.betainc, a, b, odds.sigmoid()), odds > 10
    values[far] = on_tensors(special.betaincc, b[far], a[far], (-odds[far]).sigmoid())
    return values


class _Counts(Likelihood):
    link, discrete = "log", True

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        super()._check(y, trials)
        remedy = "give the successes, with `trials`" if self.link == "logit" else "give the counts, with `exposure`"
        refuse_rows(y % 1 > 0, "`y` is not a whole number", f"In place of rates, {remedy}.")

    def start(self, response: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        return self, rough_log(response, offset)


class Poisson(_Counts):
    name = "poisson"

    def kernel(self, eta: Tensor, response: Observations) -> Tensor:
        y, log_mean = response.y, eta + response.exposure.log()
        return -torch.where(y > 0, y * excess(log_mean - torch.where(y > 0, y, 1).log()), log_mean.exp())

    def constant(self, response: Observations) -> Tensor:
        return -stirling(response.y)

    def derivatives(self, eta: Tensor, response: Observations) -> tuple[Tensor, Tensor, Tensor]:
        mean = self.mean(eta, response.exposure)
        return response.y - mean, -mean, -mean

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(1, 1)]

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        return draw_poisson(self.mean(eta, exposure))

    def survival(self, eta: Tensor, response: Observations) -> Tensor:
        return on_tensors(special.gammainc, response.y + 1, self.mean(eta, response.exposure))

    def log_slope(self, eta: Tensor, response: Observations) -> Tensor:
        gap = eta + (response.exposure / (response.y + 1)).log()
        return (response.y + 1) * (gap - gap.expm1())

    def focus(self, response: Observations) -> tuple[Tensor, Tensor]:
        return ((response.y + 0.5) / response.exposure).log(), (response.y + 1).rsqrt()


class PointProcess(Poisson):
    """y η − exposure exp(η), for points that were shared out among vertices. New observations are Poisson."""

    name = "point_process"

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        Likelihood._check(self, y, trials)

    def kernel(self, eta: Tensor, response: Observations) -> Tensor:
        return response.y * eta - self.mean(eta, response.exposure)

    def constant(self, response: Observations) -> Tensor:
        return torch.zeros_like(response.y)


class NegativeBinomial(_Counts):
    name = "negative_binomial"
    defaults = {"size": 2.0}
    ranges = {"size": Limit(0, math.inf, 1e-3, 1e8)}

    def _odds(self, eta: Tensor, response: Observations) -> Tensor:
        return eta + (response.exposure / self._values["size"]).log()

    def start(self, response: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        rough = rough_log(response, offset)
        spread = (rough - offset).var(correction=0).item()
        return self.with_values(size=min(max(2 / max(spread, 1e-9), 0.5), 100)), rough

    def kernel(self, eta: Tensor, response: Observations) -> Tensor:
        return _logistic_kernel(self._odds(eta, response), response.y, self._values["size"])

    def constant(self, response: Observations) -> Tensor:
        y, size = response.y, self._values["size"]
        return stirling(y + size) - stirling(size) - stirling(y) - (y / size).log1p()

    def derivatives(self, eta: Tensor, response: Observations) -> tuple[Tensor, Tensor, Tensor]:
        return _logistic_derivatives(self._odds(eta, response), response.y, self._values["size"])

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(1, 1), (1 / self._values["size"], 2)]

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        mean, size = self.mean(eta, exposure), self._values["size"]
        return draw_poisson(mean * draw_gamma(torch.full_like(mean, size)) / size)

    def survival(self, eta: Tensor, response: Observations) -> Tensor:
        return _logistic_survival(self._odds(eta, response), response.y + 1, self._values["size"])

    def log_slope(self, eta: Tensor, response: Observations) -> Tensor:
        return _logistic_kernel(self._odds(eta, response), response.y + 1, self._values["size"])

    def focus(self, response: Observations) -> tuple[Tensor, Tensor]:
        y, size = response.y, self._values["size"]
        return ((y + 0.5) * min(size, 1) / response.exposure).log(), (1 / (y + 1) + 1 / size).sqrt().clamp_max(1)


class Binomial(_Counts):
    name, link, support = "binomial", "logit", (0.0, 1.0)

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        super()._check(y, trials)
        refuse_rows(y > trials, "`y` has more successes than `trials`", "Give `trials`, which is 1 by default.")

    def start(self, response: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        y, trials = response.y, response.trials
        share = (y.sum() + 0.5) / (trials.sum() + 1)
        return self, ((y + share) / (trials - y + 1 - share)).log()

    def kernel(self, eta: Tensor, response: Observations) -> Tensor:
        return _logistic_kernel(eta, response.y, response.trials - response.y)

    def constant(self, response: Observations) -> Tensor:
        return stirling(response.trials) - stirling(response.y) - stirling(response.trials - response.y)

    def derivatives(self, eta: Tensor, response: Observations) -> tuple[Tensor, Tensor, Tensor]:
        return _logistic_derivatives(eta, response.y, response.trials - response.y)

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        trials = torch.as_tensor(1 if trials is None else trials, dtype=torch.float64)
        return torch.distributions.Binomial(trials, eta.sigmoid(), validate_args=False).sample()

    def survival(self, eta: Tensor, response: Observations) -> Tensor:
        return _logistic_survival(eta, response.y + 1, response.trials - response.y)

    def log_slope(self, eta: Tensor, response: Observations) -> Tensor:
        return _logistic_kernel(eta, response.y + 1, response.trials - response.y)

    def focus(self, response: Observations) -> tuple[Tensor, Tensor]:
        hits, misses = response.y + 0.5, response.trials - response.y + 0.5
        return (hits / misses).log(), (1 / hits + 1 / misses).sqrt().clamp_max(1)

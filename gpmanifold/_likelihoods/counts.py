"""The Poisson and negative binomial likelihoods, and the point process.

Each kernel of a count is 0 at its peak, so that sums of them keep their digits.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid

from gpmanifold._inputs import refuse_rows
from gpmanifold._likelihoods.likelihood import Likelihood, Limit, LogLinear, Observations
from gpmanifold._likelihoods.links import LOGIT
from gpmanifold._likelihoods.log_derivatives import add_constant
from gpmanifold._likelihoods.special import draw_gamma, draw_poisson, exp_remainder, on_tensors, stirling

# A starting rate is a weighted mean of the row's own, with the weight 1, and the overall rate, with this weight.
_OVERALL_WEIGHT = 0.25
# Above these log odds, 1 − p has lost four of its digits.
_HIGH_LOG_ODDS = 10


def starting_log_rate(observations: Observations, offset: Tensor | float) -> Tensor:
    """The log of each row's rate, shrunk towards the overall rate so that zeros stay finite."""
    y, exposure = observations.y, observations.exposure
    shift = torch.as_tensor(offset, dtype=torch.float64) + exposure.log()
    total = y.sum() if y.any() else torch.tensor(0.5)
    log_overall = total.log() - shift.logsumexp(0) + shift
    log_sum = torch.logaddexp(y.log(), log_overall + math.log(_OVERALL_WEIGHT))
    return log_sum - math.log(1 + _OVERALL_WEIGHT) - exposure.log()


def logistic_kernel(log_odds: Tensor, successes: Tensor, failures: Any) -> Tensor:
    """successes · log p + failures · log(1 − p), less its maximum over p."""
    depth = successes * (failures / successes).log1p() + failures * (successes / failures).log1p()
    depth = torch.where(successes * failures > 0, depth, 0)
    return successes * logsigmoid(log_odds) + failures * logsigmoid(-log_odds) + depth


def logistic_survival(log_odds: Tensor, a: Any, b: Any) -> Tensor:
    """The incomplete beta function at the logistic of `log_odds`, from the side on which that has its digits."""
    a, b, log_odds = torch.broadcast_tensors(torch.as_tensor(a), torch.as_tensor(b, dtype=torch.float64), log_odds)
    values, high = on_tensors(special.betainc, a, b, log_odds.sigmoid()), log_odds > _HIGH_LOG_ODDS
    values[high] = on_tensors(special.betaincc, b[high], a[high], (-log_odds[high]).sigmoid())
    return values


class Counts(Likelihood):
    """What the likelihoods of whole numbers share."""

    discrete = can_be_censored = True

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        super()._check(y, trials)
        remedy = "give the successes, with `trials`" if self.takes_trials else "give the counts, with `exposure`"
        refuse_rows(
            self.needs_whole_numbers & (y % 1 > 0), "`y` is not a whole number", f"In place of rates, {remedy}."
        )

    def start(self, observations: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        return self, starting_log_rate(observations, offset)

    def saturating_side(self, observations: Observations) -> Tensor:
        return torch.where(observations.y == self.support[0], -1.0, 0.0).double()

    def log_survival_slope(self, eta: Tensor, observations: Observations) -> Tensor:
        # For a Poisson count, or any mixture of them over a factor of the mean, it is (y + 1) P(count = y + 1).
        one_more = observations.with_y(observations.y + 1)
        return add_constant(self.log_density_with_derivatives(eta, one_more), one_more.y.log())


class Poisson(Counts, LogLinear):
    """y is a Poisson count with the mean exposure · exp η."""

    name = "poisson"

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        y, log_mean = observations.y, eta + observations.exposure.log()
        return -torch.where(y > 0, y * exp_remainder(log_mean - torch.where(y > 0, y, 1).log()), log_mean.exp())

    def constant(self, observations: Observations) -> Tensor:
        return -stirling(observations.y)

    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        mean = self.mean(eta, observations.exposure)
        return observations.y - mean, -mean, -mean

    def expected(self, mean: Tensor, variance: Tensor, observations: Observations) -> tuple[Tensor, Tensor]:
        expected_count = self.mean(mean + variance / 2, observations.exposure)
        return observations.y - expected_count, expected_count

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(1, 1)]

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        return draw_poisson(self.mean(eta, exposure))

    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        return on_tensors(special.gammainc, observations.y + 1, self.mean(eta, observations.exposure))

    def survival_slope_kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        gap = eta + (observations.exposure / (observations.y + 1)).log()
        return (observations.y + 1) * (gap - gap.expm1())

    def focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        return ((observations.y + 0.5) / observations.exposure).log(), (observations.y + 1).rsqrt()


class PointProcess(Poisson):
    """y η − exposure exp(η), for points that were shared out among vertices. New observations are Poisson."""

    name = "point_process"
    can_be_censored = False

    @property
    def needs_whole_numbers(self) -> bool:
        return False

    @property
    def of_new_observations(self) -> Likelihood:
        return Poisson()

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        return observations.y * eta - self.mean(eta, observations.exposure)

    def constant(self, observations: Observations) -> Tensor:
        return torch.zeros_like(observations.y)


class NegativeBinomial(Counts, LogLinear):
    """y is a Poisson count whose mean has a gamma factor of the shape `size`."""

    name = "negative_binomial"
    defaults = {"size": 2.0}
    ranges = {"size": Limit(0, math.inf, 1e-3, 1e8)}

    def _log_odds(self, eta: Tensor, observations: Observations) -> Tensor:
        return eta + (observations.exposure / self._values["size"]).log()

    def start(self, observations: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        eta = starting_log_rate(observations, offset)
        # The log of the gamma factor has a variance of about 1 / size. It starts with half of that of η.
        variance = (eta - offset).var(correction=0).item()
        return self.with_values(size=min(max(2 / max(variance, 1e-9), 0.5), 100)), eta

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        return logistic_kernel(self._log_odds(eta, observations), observations.y, self._values["size"])

    def constant(self, observations: Observations) -> Tensor:
        y, size = observations.y, self._values["size"]
        return stirling(y + size) - stirling(size) - stirling(y) - (y / size).log1p()

    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        return LOGIT.derivatives(self._log_odds(eta, observations), observations.y, self._values["size"])

    def derivative_focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        return (self._values["size"] / observations.exposure).log(), torch.ones_like(observations.y)

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(1, 1), (1 / self._values["size"], 2)]

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        mean, size = self.mean(eta, exposure), self._values["size"]
        return draw_poisson(mean * draw_gamma(torch.full_like(mean, size)) / size)

    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        return logistic_survival(self._log_odds(eta, observations), observations.y + 1, self._values["size"])

    def survival_slope_kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        return logistic_kernel(self._log_odds(eta, observations), observations.y + 1, self._values["size"])

    def focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        y, size = observations.y, self._values["size"]
        return ((y + 0.5) * min(size, 1) / observations.exposure).log(), (1 / (y + 1) + 1 / size).sqrt().clamp_max(1)

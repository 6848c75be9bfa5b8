"""The lognormal likelihood."""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gpmanifold._inputs import refuse_rows
from gpmanifold._likelihoods.likelihood import Likelihood, Limit, LogLinear, Observations
from gpmanifold._likelihoods.log_derivatives import add_constant
from gpmanifold._likelihoods.special import on_tensors


class Lognormal(LogLinear):
    """log y is normal with the variance `noise`, and η is the log of the mean of y, not of its median."""

    name = "lognormal"
    defaults = {"noise": 1.0}
    ranges = {"noise": Limit(0, math.inf, 1e-8, 300)}  # The variance of y has exp(noise), which must stay finite.
    noise_name = "noise"
    can_be_censored = True

    def _check(self, y: np.ndarray, trials: np.ndarray) -> None:
        remedy = 'The lognormal likelihood forbids that; "tweedie" and a hurdle allow zeros.'
        refuse_rows(y <= 0, "`y` is zero or negative", remedy)

    def _peak(self, observations: Observations) -> Tensor:
        """The η at which y is the median."""
        return (observations.y / observations.exposure).log() + self._values["noise"] / 2

    def start(self, observations: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        # Half of the variance of log y is left to the terms.
        variance = (self._peak(observations) - offset).var(correction=0).item()
        started = self.with_values(noise=min(max(variance / 2, 1e-6), 100))
        return started, started._peak(observations)

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        return (self._peak(observations) - eta).square() / (-2 * self._values["noise"])

    def constant(self, observations: Observations) -> Tensor:
        return -observations.y.log() - math.log(2 * math.pi * self._values["noise"]) / 2

    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        first = (self._peak(observations) - eta) / self._values["noise"]
        return first, torch.full_like(first, -1 / self._values["noise"]), torch.zeros_like(first)

    def expected(self, mean: Tensor, variance: Tensor, observations: Observations) -> tuple[Tensor, Tensor]:
        first, second, _ = self.derivatives(mean, observations)
        return first, -second

    def log_survival_slope(self, eta: Tensor, observations: Observations) -> Tensor:
        return add_constant(self.log_density_with_derivatives(eta, observations), observations.y.log())

    def variance_terms(self) -> list[tuple[float, float]]:
        return [(math.expm1(self._values["noise"]), 2)]

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        noise = self._values["noise"]
        return self.mean(eta - noise / 2 + math.sqrt(noise) * torch.randn_like(eta), exposure)

    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        return on_tensors(special.ndtr, (eta - self._peak(observations)) / math.sqrt(self._values["noise"]))

    def survival_slope_kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        return self.kernel(eta, observations)

    def focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        return self._peak(observations), torch.full_like(observations.y, math.sqrt(self._values["noise"]))

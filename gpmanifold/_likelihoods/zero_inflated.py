"""Counts with extra zeros: a row is 0 with the chance `zero_probability`, and otherwise an ordinary count."""

import math
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from gpmanifold._likelihoods.counts import Counts, NegativeBinomial, Poisson
from gpmanifold._likelihoods.likelihood import LEAST_INFORMATION_SHARE, Likelihood, Limit, LogLinear, Observations
from gpmanifold._likelihoods.log_derivatives import add_constant, log_one_plus


class _ZeroInflated(Counts, LogLinear):
    """η is the log mean of the ordinary count, so the mean of y is smaller. A zero is not log-concave in η."""

    count_family: ClassVar[type[Poisson | NegativeBinomial]]
    defaults = {"zero_probability": 0.2}
    ranges = {"zero_probability": Limit(0, 1, 1e-6, 1 - 1e-6)}

    @cached_property
    def _count(self) -> Poisson | NegativeBinomial:
        """The likelihood of the ordinary count."""
        return self.count_family(None, **{name: self._values[name] for name in self.count_family.defaults})

    @property
    def mean_factor(self) -> float:
        return 1 - self._values["zero_probability"]

    @property
    def _log_odds(self) -> float:
        """The log odds that a row is an ordinary count."""
        return math.log(self.mean_factor / self._values["zero_probability"])

    def _or_extra_zero(self, logs: Tensor) -> Tensor:
        """log(π + (1 − π) P) with its derivatives, from log P with its own."""
        return add_constant(
            log_one_plus(add_constant(logs, self._log_odds)), math.log(self._values["zero_probability"])
        )

    def start(self, observations: Observations, offset: Tensor | float) -> tuple[Likelihood, Tensor]:
        count, eta = self._count.start(observations, offset)
        # Half of the zeros start as extra ones, but not so few that the search starts on a plateau.
        share = max((observations.y == 0).double().mean().item() / 2, 0.02)
        return self.with_values(zero_probability=share, **count.values), eta

    def kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        # At 0, the count's kernel is its whole log probability.
        kernel = self._count.kernel(eta, observations)
        at_zero = torch.logaddexp(kernel, kernel.new_tensor(-self._log_odds))
        return torch.where(observations.y == 0, at_zero, kernel)

    def constant(self, observations: Observations) -> Tensor:
        return self._count.constant(observations) + math.log(self.mean_factor)

    def derivatives(self, eta: Tensor, observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
        logs = torch.stack([self._count.kernel(eta, observations), *self._count.derivatives(eta, observations)])
        _, first, second, third = torch.where(observations.y == 0, self._or_extra_zero(logs), logs)
        return first, second, third

    def information(self, eta: Tensor, observations: Observations) -> Tensor:
        # The EM algorithm's weight is the count's own, times the chance that the row is an ordinary count.
        chance = torch.where(observations.y == 0, (self._count.kernel(eta, observations) + self._log_odds).sigmoid(), 1)
        weight = (chance * self._count.information(eta, observations)).nan_to_num(0)
        return super().information(eta, observations).maximum(LEAST_INFORMATION_SHARE * weight)

    def derivative_focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        # A zero turns from an ordinary one into an extra one where a Poisson mean passes the log odds.
        turn = 1 + max(self._log_odds, 0)
        return math.log(turn) - observations.exposure.log(), torch.full_like(observations.y, 1 / (1 + turn))

    def log_tail(self, eta: Tensor, observations: Observations, side: int) -> Tensor:
        logs = self._count.log_tail(eta, observations, side)
        return add_constant(logs, math.log(self.mean_factor)) if side > 0 else self._or_extra_zero(logs)

    def variance_terms(self) -> list[tuple[float, float]]:
        kept = self.mean_factor
        of_count = [(factor * kept ** (1 - power), power) for factor, power in self._count.variance_terms()]
        return [*of_count, (self._values["zero_probability"] / kept, 2)]

    def sample(self, eta: Tensor, exposure: Any = None, trials: Any = None) -> Tensor:
        counts = self._count.sample(eta, exposure)
        return torch.where(torch.rand_like(counts) < self._values["zero_probability"], 0, counts)

    def survival(self, eta: Tensor, observations: Observations) -> Tensor:
        return self.mean_factor * self._count.survival(eta, observations)

    def survival_slope_kernel(self, eta: Tensor, observations: Observations) -> Tensor:
        return self._count.survival_slope_kernel(eta, observations)

    def focus(self, observations: Observations) -> tuple[Tensor, Tensor]:
        return self._count.focus(observations)


class ZeroInflatedPoisson(_ZeroInflated):
    """A Poisson count with extra zeros."""

    name, count_family = "zero_inflated_poisson", Poisson


class ZeroInflatedNegativeBinomial(_ZeroInflated):
    """A negative binomial count with extra zeros."""

    name, count_family = "zero_inflated_negative_binomial", NegativeBinomial
    defaults = NegativeBinomial.defaults | _ZeroInflated.defaults
    ranges = NegativeBinomial.ranges | _ZeroInflated.ranges

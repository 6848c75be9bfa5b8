"""The penalised-complexity priors of Fuglstad, Simpson, Lindgren and Rue (2019)."""

import copy
import math
from typing import Any, Self

import torch
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Distribution, constraints


class _PenalisedComplexity(Prior):
    """A positive x for which (x / scale)^power is exponential with the given rate."""

    arg_constraints: dict = {}
    support = constraints.positive
    has_rsample = True
    scale: Tensor
    rate: Tensor
    power: Tensor

    def __init__(self, scale: float, tail: float, power: float) -> None:
        torch.nn.Module.__init__(self)
        Distribution.__init__(self, validate_args=False)
        self._transform = None
        for name, value in {"scale": scale, "rate": -math.log(tail), "power": power}.items():
            self.register_buffer(name, torch.tensor(float(value)))

    def log_prob(self, value: Tensor) -> Tensor:
        distance = self.rate * (value / self.scale) ** self.power
        return (self.power.abs() * distance / value).log() - distance

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        distance = self.scale.new_empty(self._extended_shape(torch.Size(sample_shape))).exponential_()
        return self.scale * (distance / self.rate) ** (1 / self.power)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def _require_statement(value: float, name: str, probability: float) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"`{name}` must be positive and finite, not {value}.")
    if not 0 < probability < 1:
        raise ValueError(f"`probability` must lie strictly between 0 and 1, not {probability}.")


class PCRangePrior(_PenalisedComplexity):
    """The prior on a Matérn range ρ = √(8ν) / κ with P(ρ < `range`) = `probability`: ρ^(−d/2) is exponential.

    Give it to `Matern` as `kappa_prior`, or to `fit` under `"kappa"`. Either way it is a density in ρ, and it
    takes d from the domain (2 until it has one).
    """

    def __init__(self, range: float, probability: float) -> None:
        _require_statement(range, "range", probability)
        super().__init__(range, probability, -1.0)

    def _attach(self, dim: int) -> None:
        if not dim:
            raise ValueError("A `PCRangePrior` needs a dimension, and a graph has none. Use another `kappa_prior`.")
        self.power.fill_(-dim / 2)


class PCVariancePrior(_PenalisedComplexity):
    """The prior on a variance σ² with P(σ > `stddev`) = `probability`: σ is exponential.

    It is a density in σ², for `outputscale_prior` and `noise_prior`, or for `"variance"` and `"noise"` in `fit`.
    """

    def __init__(self, stddev: float, probability: float) -> None:
        _require_statement(stddev, "stddev", probability)
        super().__init__(stddev**2, probability, 0.5)

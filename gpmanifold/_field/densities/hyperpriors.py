"""The penalised-complexity priors of Fuglstad, Simpson, Lindgren and Rue (2019), and priors cut to a constraint."""

import copy
import math
from typing import Any, Self

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Distribution, constraints

from gpmanifold._copying import copy_module

_MOST_DRAWS = 10_000  # Rejection sampling gives up on a prior with less than about 0.1% of its mass in bounds.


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
        """Returns the log density at each entry of `value`, in the same shape."""
        log_value = value.log()
        log_distance = self.rate.log() + self.power * (log_value - self.scale.log())
        return self.power.abs().log() + log_distance - log_value - log_distance.exp()

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Returns draws `(*sample_shape, *batch_shape)`, from torch's global random stream."""
        distance = self.scale.new_empty(self._extended_shape(torch.Size(sample_shape))).exponential_()
        return self.scale * (distance / self.rate) ** (1 / self.power)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """Returns the same prior with this batch shape."""
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def __deepcopy__(self, memo: dict) -> Self:
        return copy_module(self, memo)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"


def _require_tail_probability(value: float, name: str, probability: float) -> None:
    """Raise unless these can state a tail probability, such as P(range < value) = probability."""
    if not 0 < value < math.inf:
        raise ValueError(f"`{name}` must be positive and finite, not {value}.")
    if not 0 < probability < 1:
        raise ValueError(f"`probability` must lie strictly between 0 and 1, not {probability}.")


class PCRangePrior(_PenalisedComplexity):
    """The penalised-complexity prior on a Matérn range ρ = √(8ν) / κ, with P(ρ < `range`) = `probability`.

    Under this prior, ρ^(−d/2) is exponential. Give it to `Matern` as `kappa_prior`, or to `fit` in `priors` under
    `"kappa"`. Either way it is a probability density in ρ, and not in κ. It takes the dimension d from the domain, and
    uses d = 2 until it has a domain.

    Args:
        range: A range that you think is implausibly short, in the units of the mesh.
        probability: The prior probability of a still shorter range, such as 0.05.
    """

    def __init__(self, range: float, probability: float) -> None:
        _require_tail_probability(range, "range", probability)
        super().__init__(range, probability, -1.0)
        self._dim: int | None = None

    def extra_repr(self) -> str:
        return f"range={self.scale:.6g}, probability={(-self.rate).exp():.6g}"


def attach_range_prior(prior: PCRangePrior, dim: int) -> None:
    """Tell the prior the dimension of its domain."""
    if not dim:
        raise ValueError("A `PCRangePrior` needs a dimension, and a graph has none. Use another `kappa_prior`.")
    if prior._dim not in (None, dim):
        raise ValueError(
            f"This `PCRangePrior` belongs to a domain of dimension {prior._dim}, not {dim}. Make a new one for "
            "each dimension."
        )
    prior._dim = dim
    prior.power.fill_(-dim / 2)


class PCVariancePrior(_PenalisedComplexity):
    """The penalised-complexity prior on a variance σ², with P(σ > `stddev`) = `probability`.

    Under this prior, σ is exponential. It is a probability density in σ². Give it to GPyTorch as `outputscale_prior` or
    `noise_prior`, or to `fit` in `priors` under `"variance"` or `"noise"`.

    Args:
        stddev: A standard deviation that you think is implausibly large.
        probability: The prior probability of a still larger one, such as 0.05.
    """

    def __init__(self, stddev: float, probability: float) -> None:
        _require_tail_probability(stddev, "stddev", probability)
        super().__init__(stddev**2, probability, 0.5)

    def extra_repr(self) -> str:
        return f"stddev={self.scale.sqrt():.6g}, probability={(-self.rate).exp():.6g}"


class Truncated(Prior):
    """A prior given that its parameter is allowed, so that samplers propose nothing else.

    `log_prob` is the whole prior's. It differs from the normalised one by a constant, which no posterior feels.
    """

    arg_constraints: dict = {}

    def __init__(self, whole: Prior, lower: Tensor, upper: Tensor) -> None:
        torch.nn.Module.__init__(self)
        Distribution.__init__(self, whole.batch_shape, validate_args=False)
        self._transform = None
        self.whole, self.lower, self.upper = whole, lower, upper

    @property
    def support(self) -> constraints.Constraint:
        if self.upper.isinf().all():
            return constraints.greater_than(self.lower)
        return constraints.interval(self.lower, self.upper)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.whole.log_prob(value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        values = self.whole.sample(shape)
        for _ in range(_MOST_DRAWS):
            allowed = (values > self.lower.to(values)) & (values < self.upper.to(values))
            if allowed.all():
                return values
            values = torch.where(allowed, values, self.whole.sample(shape))
        raise ValueError(
            f"This {type(self.whole).__name__} has almost no mass between {self.lower.max():g} and "
            f"{self.upper.min():g}, where its parameter must lie. Move the prior there."
        )

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Truncated":
        return Truncated(self.whole.expand(batch_shape), self.lower, self.upper)

    def __deepcopy__(self, memo: dict) -> Self:
        return copy_module(self, memo)

    def __repr__(self) -> str:
        return f"{self.whole!r} between {self.lower.tolist()} and {self.upper.tolist()}"


def truncate(prior: Prior, constraint: Interval) -> Prior:
    """The prior on the positive values that the constraint allows: itself, if it has no others."""
    if getattr(prior, "_transform", None) is not None:  # Its support is that of the transformed value.
        return prior
    try:
        support = prior.support
    except NotImplementedError:
        return prior
    own_lower = torch.as_tensor(getattr(support, "lower_bound", -math.inf))
    own_upper = torch.as_tensor(getattr(support, "upper_bound", math.inf))
    lower, upper = constraint.lower_bound.clamp_min(0).to(own_lower.device), constraint.upper_bound.to(own_upper.device)
    if (own_lower >= lower).all() and (own_upper <= upper).all():
        return prior
    lower, upper = torch.maximum(lower, own_lower), torch.minimum(upper, own_upper)
    if (lower >= upper).any():
        raise ValueError(
            f"This {type(prior).__name__} has no mass between {constraint.lower_bound.clamp_min(0).max():g} and "
            f"{constraint.upper_bound.min():g}, where its parameter must lie. Move the prior there."
        )
    return Truncated(prior, lower, upper)

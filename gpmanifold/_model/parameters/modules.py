"""The parameters of a torch module: a density, a metric or a GPyTorch likelihood.

Each tensor of a module is a `TensorParameter`, unless its owner's class has registered better ones with
`parameters_for`, as ours do in `densities.py` and `metrics.py`.
"""

import math
from functools import singledispatch
from typing import Any

import torch
from gpytorch.constraints import Interval
from torch import Tensor

from gpmanifold._model.parameters import weak_priors
from gpmanifold._model.parameters.parameter import LOG, UNKNOWN_SIZE, Coordinate, DefaultPrior, Parameter, Scale
from gpmanifold._model.scales import TermScales

# Nothing is known of the unit of a user's parameter. Its log may go this far beyond its start, and beyond 0.
_LOG_DISTANCE = 12.0
# Nearer to its floor than this share of it, a value is lost in rounding.
_NEAREST_TO_FLOOR = 1e-8
# Users think of a metric's base, and of a likelihood's noise model, as the module itself.
_UNNAMED_PARTS = {"metric": ("base", "noise_covar"), "likelihood": ("base", "noise_covar")}


class TensorParameter(Parameter):
    """A module's tensor `raw`, seen through its GPyTorch constraint if it has one."""

    def __init__(self, owner: Any, attribute: str, raw: Tensor, constraint: Interval | None = None) -> None:
        super().__init__(owner, attribute)
        self.raw, self._constraint = raw, constraint
        if constraint is not None:
            self.support = constraint.lower_bound.min().item(), constraint.upper_bound.max().item()

    @property
    def is_frozen(self) -> bool:
        return not self.raw.requires_grad

    def read(self) -> Tensor:
        return self.raw if self._constraint is None else self._constraint.transform(self.raw)

    def set(self, value: Any) -> None:
        if isinstance(getattr(type(self.owner), self.attribute, None), property):
            setattr(self.owner, self.attribute, value)
            return
        raw = value if self._constraint is None else self._constraint.inverse_transform(value)
        if not raw.isfinite().all() or raw.numel() not in (1, self.raw.numel()):
            raise ValueError(f"`{self.name}` cannot be {value.tolist()}: see its shape and its constraint.")
        self.raw.data.copy_(raw if raw.numel() == 1 else raw.reshape(self.raw.shape))

    @property
    def _floor(self) -> float | None:
        """The constraint's lower bound, if that is one number and there is no upper bound."""
        constraint = self._constraint
        if constraint is None or not constraint.enforced or constraint.lower_bound.numel() > 1:
            return None
        is_floor = constraint.lower_bound.isfinite() and constraint.upper_bound.isinf().all()
        return constraint.lower_bound.item() if is_floor else None

    def raw_coordinate(self, index: int, scale: Scale, lower: float, upper: float, unit: float = 1.0) -> Coordinate:
        """One entry of the raw tensor, times `unit`."""

        def write(entry: float) -> None:
            self.raw.data.view(-1)[index] = entry / unit

        return Coordinate(self, scale, lambda: self.raw.flatten()[index].item() * unit, write, lower, upper)

    def _log_coordinate(self, index: int, floor: float) -> Coordinate:
        """log(value − floor). GPyTorch's softplus is linear above 1, where a search would crawl to a large value."""
        constraint: Any = self._constraint
        nearest = _NEAREST_TO_FLOOR * abs(floor)

        def read() -> float:
            return math.log(max(self.value.flatten()[index].item() - floor, nearest, 1e-30))

        def write(entry: float) -> None:
            value = torch.tensor(floor + math.exp(entry), dtype=torch.float64)
            self.raw.data.view(-1)[index] = constraint.inverse_transform(value)

        lower = max(min(read(), 0) - _LOG_DISTANCE, math.log(nearest or 1e-300))
        return Coordinate(self, LOG, read, write, lower, max(read(), 0) + _LOG_DISTANCE)

    def coordinates(self) -> list[Coordinate]:
        entries, constraint = range(self.raw.numel()), self._constraint
        if (floor := self._floor) is not None:
            return [self._log_coordinate(index, floor) for index in entries]
        lower, upper = -math.inf, math.inf
        if constraint is not None and not constraint.enforced:  # It leaves its bounds to the optimiser.
            lower, upper = constraint.lower_bound.max().item(), constraint.upper_bound.min().item()
        return [self.raw_coordinate(index, UNKNOWN_SIZE, lower, upper) for index in entries]

    def default_prior(self) -> DefaultPrior:
        """Wide enough to hold both 1 and the estimate, which is all that is known of the parameter's unit."""
        if (floor := self._floor) is not None:
            sizes = (self.value - floor).clamp(1e-8, 1e8)
            prior = weak_priors.log_normal_between(min(sizes.min().item(), 1) / 10, max(sizes.max().item(), 1) * 10)
            return prior._replace(label=f"{{}} − {floor:.3g}" if floor else "{}", read=lambda: self.value - floor)
        prior = weak_priors.normal((2 * self.raw.detach().abs()).clamp_min(3))
        label = "{}" if self._constraint is None else "raw {}"
        return prior._replace(label=label, read=lambda: self.raw.detach().clone())


@singledispatch
def parameters_for(owner: Any, tensor: TensorParameter, scales: TermScales) -> list[Parameter]:
    """The parameters that one tensor of `owner` stands for, with any that are derived from it."""
    return [tensor]


def parameters_of(module: Any, role: str, scales: TermScales) -> list[Parameter]:
    """The parameters of a module and its parts, with the derived ones last. A constrained `raw_kappa` is `kappa`."""
    parameters = []
    for path, raw, constraint in module.named_parameters_and_constraints():
        part, dot, attribute = path.rpartition(".")
        owner = module.get_submodule(part)
        tensor = TensorParameter(
            owner, attribute if constraint is None else attribute.removeprefix("raw_"), raw, constraint
        )
        prefix = "" if part in _UNNAMED_PARTS.get(role, ()) else part + dot
        for parameter in parameters_for(owner, tensor, scales):
            if parameter.stands_for is None or owner is module:
                parameter.name, parameter.role = prefix + parameter.name, role
                parameters.append(parameter)
            else:  # The range of one part of a density is not the range of the field.
                parameter.stands_for.shown_as = None
    return sorted(parameters, key=lambda parameter: parameter.stands_for is not None)

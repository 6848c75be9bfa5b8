"""Densities with named, positive parameters, which are constrained and set as in GPyTorch."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.module import RandomModuleMixin
from gpytorch.priors import Prior
from torch import Tensor

from gpmanifold._copying import copy_module
from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._field.densities.hyperpriors import truncate
from gpmanifold._inputs import as_array
from gpmanifold._limits import extreme_parameters


def log_scale() -> Interval:
    """On the log scale, an optimiser takes the same steps in any unit of length."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class ParametricDensity(SpectralDensity):
    def __init__(self, batch_shape: Any, values: dict[str, Any], constraints: dict[str, Interval]) -> None:
        super().__init__()
        shapes = [as_array(value, name).shape for name, value in values.items() if value is not None]
        shape = torch.broadcast_shapes(*shapes, torch.Size(batch_shape or ()))
        self._names = tuple(values)
        # Each value as it was set, beside its raw form. A parameter that is absent is waiting for a domain.
        self._given: dict[str, tuple[Tensor, Tensor]] = {}
        for name, value in values.items():
            self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros(shape)))
            self.register_constraint(f"raw_{name}", copy.deepcopy(constraints[name]))
            if value is not None:
                self._set(name, value)
            elif constraints[name].initial_value is not None:
                self._set(name, self._get(name))
            else:
                self._start(name, 1.0)
                del self._given[name]

    @property
    def batch_shape(self) -> torch.Size:
        shapes = {getattr(self, f"raw_{name}").shape for name in self._names}
        return shapes.pop() if len(shapes) == 1 else torch.broadcast_shapes(*shapes)

    def _batch_shape(self) -> torch.Size:
        return self.batch_shape

    def _evaluate(self, eigenvalues: np.ndarray) -> Tensor:
        return self.forward(torch.tensor(eigenvalues, device=self.domain_dim.device)).cpu()

    def _constraint(self, name: str) -> Interval:
        return getattr(self, f"raw_{name}_constraint")

    def _get(self, name: str) -> Tensor:
        return self._constraint(name).transform(getattr(self, f"raw_{name}"))

    def _set(self, name: str, value: Any) -> None:
        constraint, raw = self._constraint(name), getattr(self, f"raw_{name}")
        if not isinstance(value, Tensor):
            value = torch.tensor(as_array(value, name))
        value = value.to(raw.device, torch.float64)
        lower, upper = constraint.lower_bound.clamp_min(0), constraint.upper_bound
        is_sampled = isinstance(self, RandomModuleMixin)
        if not ((value > lower) & (value < upper)).all():
            raise (extreme_parameters if is_sampled else ValueError)(
                f"`{name}` must lie strictly between {lower.max():g} and {upper.min():g}, but is "
                f"{value.tolist()}.{self._explain_bound(name)}"
            )
        self.initialize(**{f"raw_{name}": constraint.inverse_transform(value).to(raw.dtype)})
        self._given[name] = value.detach().clone(), getattr(self, f"raw_{name}").detach().clone()

    def _explain_bound(self, name: str) -> str:
        return ""

    def _exact(self, name: str) -> Tensor | None:
        """The value as it was set, if nothing has changed the parameter since."""
        value, raw = self._given.get(name, (None, None))
        current = getattr(self, f"raw_{name}")
        return value if raw is not None and torch.equal(raw.to(current), current) else None

    def _start(self, name: str, value: float | Tensor) -> None:
        """Set a starting value, moved well inside the constraint."""
        constraint = self._constraint(name)
        lower, upper = constraint.lower_bound.double().clamp_min(0), constraint.upper_bound.double()
        margin = (upper - lower) / 10
        above, below = lower + torch.minimum(lower / 10, margin), torch.nan_to_num(upper - margin, nan=torch.inf)
        self._set(name, torch.as_tensor(value, dtype=torch.float64).to(lower.device).clamp(above, below))

    def _add_prior(self, name: str, prior: Prior | None) -> None:
        if prior is not None:
            if not isinstance(prior, Prior):
                raise ValueError(f"`{name}_prior` must be a gpytorch.priors.Prior, not a {type(prior).__name__}.")
            self.register_prior(f"{name}_prior", prior, partial(_read, name), partial(_write, name))
            self._truncate_prior(name)

    def _truncate_prior(self, name: str) -> None:
        """GPyTorch's loss and samplers get the prior cut to the constraint. The attribute stays as it was given."""
        if name in self._names and (key := f"{name}_prior") in self._priors:
            self._priors[key] = (truncate(getattr(self, key), self._constraint(name)), *self._priors[key][1:])

    def __deepcopy__(self, memo: dict) -> Self:
        return copy_module(self, memo)

    def _apply(self, fn: Callable, recurse: bool = True) -> Self:
        # Matern(kappa=0.1).double() should hold 0.1, not what single precision made of it.
        exact = {name: self._exact(name) for name in self._names if getattr(self, f"raw_{name}").dtype != torch.float64}
        super()._apply(fn, recurse)
        for name, value in exact.items():
            if value is not None and getattr(self, f"raw_{name}").dtype == torch.float64:
                self._set(name, value)
        for name in self._names:
            self._truncate_prior(name)
        return self

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        unknown = torch.tensor(torch.nan)
        self._given = {name: self._given.get(name, (unknown, unknown)) for name in self._names}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name).detach().cpu().numpy().round(6)}" for name in self._names)


def parameter_names(density: SpectralDensity) -> tuple[str, ...]:
    """Those that can be read and set on their natural scale, such as "kappa". A user's own density has none."""
    return density._names if isinstance(density, ParametricDensity) else ()


def against(parameter: Tensor, eigenvalues: Tensor) -> Tensor:
    """A parameter of shape batch_shape, ready to broadcast to (*batch_shape, *eigenvalues.shape)."""
    dtype = eigenvalues.dtype if eigenvalues.is_floating_point() else parameter.dtype
    return parameter.to(dtype).reshape(parameter.shape + (1,) * eigenvalues.ndim)


def _read(name: str, density: ParametricDensity) -> Tensor:
    return getattr(density, name)


def _write(name: str, density: ParametricDensity, value: Tensor) -> None:
    setattr(density, name, value)

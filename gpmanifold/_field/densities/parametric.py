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

from gpmanifold._copying import copy_module, substitute
from gpmanifold._eager import to_format, to_host, untraced
from gpmanifold._field.densities.density import SpectralDensity, pick, require_batch, without
from gpmanifold._field.densities.hyperpriors import Truncated, truncate
from gpmanifold._inputs import as_array, as_tensor, list_rows, warn
from gpmanifold._limits import extreme_parameters
from gpmanifold._numerics.transforms import needs_rules, with_rules


def log_scale() -> Interval:
    """A positive constraint on the log scale, where an optimiser takes the same steps in any unit of length."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class ParametricDensity(SpectralDensity):
    """The base of `Matern` and `Heat`. The first parameter sets the length scale, and `range` may stand for it.

    A parameter is stored as `raw_<name>` with a constraint. A tensor from `given` is the buffer `given_<name>`, and
    takes its place.
    """

    @untraced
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
                self._set(name, self._get(name).detach())
            else:
                self._start(name, 1.0)
                del self._given[name]

    @property
    def batch_shape(self) -> torch.Size:
        """The shape of the batch of densities, which is empty for a single density."""
        shapes = set()
        for name, shape in self._stored_shapes().items():
            picked = self._picked.get(name, self._picked.get(f"given_{name}"))
            shapes.add(shape if picked is None else torch.Size(picked.shape))
        return shapes.pop() if len(shapes) == 1 else require_batch(list(shapes))

    def _stored_shapes(self) -> dict[str, torch.Size]:
        """The shape of the tensor that holds each parameter. A range that was given stands for the first."""
        names = ["range" if "given_range" in self._buffers else self._names[0], *self._names[1:]]
        given = {name: self._buffers.get(f"given_{name}") for name in names}
        return {name: (getattr(self, f"raw_{name}") if value is None else value).shape for name, value in given.items()}

    @property
    def _is_built_in(self) -> bool:
        return type(self).forward.__module__.startswith("gpmanifold.")

    def _batch_shape(self) -> torch.Size:
        return self.batch_shape if self._is_built_in or not self._batched else super()._batch_shape()

    def _evaluate(self, eigenvalues: np.ndarray) -> Tensor:
        if self._is_built_in:
            return self.forward(torch.tensor(eigenvalues, device="cpu"))
        return super()._evaluate(eigenvalues)

    def _givable(self) -> list[str]:
        others = [name for name in super()._givable() if name.partition("_")[2] not in (*self._names, "range")]
        return [*self._names, "range", *others]

    def _give(self, values: dict[str, Tensor]) -> None:
        scale = self._names[0]
        if "range" in values and scale in values:
            raise ValueError(f"Give `{scale}` or `range`, not both: each fixes the other.")
        for name in [*self._names, "range"]:
            if name in values:
                self._replace(name, _checked(values[name], partial(self._require_allowed, name)))
        super()._give(without(values, *self._names, "range"))
        require_batch([self.batch_shape])

    def _replace(self, name: str, value: Tensor) -> None:
        """Hold `value` in place of a parameter. A range is kept as a range, so that it holds whatever β becomes."""
        scale = self._names[0]
        replaced = [scale, "range"] if name in (scale, "range") else [name]
        paths = [f"given_{each}" for each in replaced]
        for each, path in zip(replaced, paths, strict=True):
            self._buffers.pop(path, None)
            self._priors.pop(f"{each}_prior", None)
        self._batched, self._picked = without(self._batched, *paths), without(self._picked, *paths, *replaced)
        if self._is_built_in:
            self._buffers[f"given_{name}"] = value
        else:
            self._hold(f"given_{name}", value, getattr(self, f"raw_{replaced[0]}").shape, name)

    def _pick(self, members: np.ndarray) -> None:
        if self._is_built_in:
            self._pick_among(self._stored_shapes(), members)
        else:
            super()._pick(members)

    def _was_given(self, name: str) -> bool:
        return f"given_{name}" in self._buffers or (name == self._names[0] and "given_range" in self._buffers)

    def _from_range(self, length: Tensor) -> Tensor:
        """The first parameter, for this range."""
        raise NotImplementedError

    def _lowest(self, name: str) -> float:
        """The bound that the mathematics puts below a parameter, whatever its constraint."""
        return 0.0

    def _require_allowed(self, name: str, value: Tensor) -> Tensor:
        """A value for `given`. It raises unless that is finite and above the bound."""
        if (wrong := ~((value > self._lowest(name)) & value.isfinite()).cpu()).any():
            where = f" in {list_rows(wrong.flatten().nonzero())}" if value.ndim else ""
            raise extreme_parameters(
                f"`{name}` must be finite and above {self._lowest(name):g}, but is {value.cpu()[wrong][0]:g}{where}."
                f"{self._explain_bound(name)} Map it there, as `exp` or `softplus` does."
            )
        return value

    def _constraint(self, name: str) -> Interval:
        return getattr(self, f"raw_{name}_constraint")

    def _get(self, name: str) -> Tensor:
        """The parameter on its natural scale."""
        if name == self._names[0] and "given_range" in self._buffers:
            return self._from_range(self._get("range"))
        value = self._buffers.get(f"given_{name}")
        if value is None:
            value = self._constraint(name).transform(getattr(self, f"raw_{name}"))
        return pick(value.flatten(), self._picked[name]) if name in self._picked else value

    @untraced
    def _set(self, name: str, value: Any) -> None:
        """Copy a value on the natural scale into the raw parameter."""
        if self._was_given(name):
            raise ValueError(f"`{name}` was given, so it cannot be set. Call `given` again with the new value.")
        is_sampled = isinstance(self, RandomModuleMixin)
        self._warn_if_linked(name, value)
        raw, value = getattr(self, f"raw_{name}"), to_host(as_tensor(value, name))
        constraint = self._host_constraint(name)
        lower, upper = constraint.lower_bound.clamp_min(0), constraint.upper_bound
        if not ((value > lower) & (value < upper)).all():
            raise (extreme_parameters if is_sampled else ValueError)(
                f"`{name}` must lie strictly between {lower.max():g} and {upper.min():g}, but is "
                f"{value.tolist()}.{self._explain_bound(name)}"
            )
        self.initialize(**{f"raw_{name}": to_format(constraint.inverse_transform(value), raw)})
        self._given[name] = value.detach().clone(), getattr(self, f"raw_{name}").detach().clone()

    @untraced
    def _set_range(self, value: Any) -> None:
        self._warn_if_linked("range", value)
        with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(self, RandomModuleMixin)):
            self._set(self._names[0], self._from_range(to_host(as_tensor(value, "range"))))

    def _warn_if_linked(self, name: str, value: Any) -> None:
        """Warn that copying a tensor cuts its graph. Pyro's own copies keep theirs."""
        is_linked = isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled()
        if is_linked and not isinstance(self, RandomModuleMixin):
            warn(
                f"`{name}` is copied, so no gradient will reach the tensor that it came from. To keep the link, use "
                f"`prior.given({name}=...)` or `kernel.given({name}=...)`. To copy it, pass `.detach()`."
            )

    def _host_constraint(self, name: str) -> Interval:
        constraint = self._constraint(name)
        return constraint if constraint.lower_bound.is_cpu else substitute(constraint, lambda bound: bound.cpu())

    def _explain_bound(self, name: str) -> str:
        """A sentence for an error, on why the parameter has its bound."""
        return ""

    def _exact(self, name: str) -> Tensor | None:
        """The value as it was set, if nothing has changed the parameter since."""
        value, raw = self._given.get(name, (None, None))
        current = getattr(self, f"raw_{name}")
        if raw is None or self._was_given(name):
            return None
        return value if torch.equal(raw.cpu().to(current.dtype), current.cpu()) else None

    def _start(self, name: str, value: float | Tensor) -> None:
        """Set a starting value, moved well inside the constraint."""
        constraint = self._host_constraint(name)
        lower, upper = constraint.lower_bound.double().clamp_min(0), constraint.upper_bound.double()
        margin = (upper - lower) / 10
        above, below = lower + torch.minimum(lower / 10, margin), torch.nan_to_num(upper - margin, nan=torch.inf)
        self._set(name, to_host(as_tensor(value, name)).clamp(above, below))

    def _add_prior(self, name: str, prior: Prior | None) -> None:
        if prior is not None:
            if not isinstance(prior, Prior):
                raise ValueError(f"`{name}_prior` must be a gpytorch.priors.Prior, not a {type(prior).__name__}.")
            self.register_prior(f"{name}_prior", prior, partial(read_parameter, name), partial(write_parameter, name))
            self._truncate_prior(name)

    def _truncate_prior(self, name: str) -> None:
        """GPyTorch's loss and samplers get the prior cut to the constraint. The attribute stays as it was given."""
        if name in self._names and (key := f"{name}_prior") in self._priors:
            self._priors[key] = (truncate(getattr(self, key), self._constraint(name)), *self._priors[key][1:])

    def __deepcopy__(self, memo: dict) -> Self:
        return copy_module(self, memo)

    def __getstate__(self) -> dict[str, Any]:
        """With each prior whole, and our closures as their parameter's name: pickles name nothing private."""
        priors = {
            key: (prior.whole if isinstance(prior, Truncated) else prior, *map(_name_of, closures))
            for key, (prior, *closures) in self._priors.items()
        }
        return super().__getstate__() | {"_priors": priors}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for key, (prior, name, _) in self._priors.items():
            if isinstance(name, str):
                self._priors[key] = prior, partial(read_parameter, name), partial(write_parameter, name)
        for name in self._names:
            self._truncate_prior(name)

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
        scale = self._names[0]
        if "given_range" in self._buffers and f"{prefix}given_{scale}" in state_dict:
            # Earlier releases saved a given range as the first parameter.
            self._replace(scale, self._get(scale).detach())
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
    return parameter.to(eigenvalues.device).to(dtype).reshape(parameter.shape + (1,) * eigenvalues.ndim)


def _checked(value: Tensor, check: Callable[[Tensor], Tensor]) -> Tensor:
    """`check(value)`. Under `vmap`, values can be read only inside a rule."""
    return with_rules(check, [value], maps_last=True) if needs_rules() else check(value)


def read_parameter(name: str, density: ParametricDensity) -> Tensor:
    return getattr(density, name)


def write_parameter(name: str, density: ParametricDensity, value: Tensor) -> None:
    setattr(density, name, value)


def _name_of(closure: Any) -> Any:
    """The parameter's name if the closure is one of ours, and otherwise the closure itself."""
    return closure.args[0] if getattr(closure, "func", None) in (read_parameter, write_parameter) else closure

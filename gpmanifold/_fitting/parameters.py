"""The free parameters of a fit as one vector, on scales where a Newton step makes sense."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.constraints import Interval
from torch import Tensor

from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._field.densities.hyperpriors import PCRangePrior, attach_range_prior
from gpmanifold._field.densities.matern import Heat, Matern
from gpmanifold._fitting.start import Scales
from gpmanifold._inputs import as_array

_SMOOTHNESS = 0.02, 12.0


class Coordinate(NamedTuple):
    """Entry `place` of a parameter. With a `floor` it is log(value − floor), and otherwise the raw parameter."""

    name: str
    place: int
    floor: float | None
    lower: float
    upper: float


def named_parameters(density: SpectralDensity) -> dict[str, tuple[Tensor, Interval | None]]:
    """By the names that users know: a constrained `raw_kappa` is `kappa`."""
    named = {}
    for path, parameter, constraint in density.named_parameters_and_constraints():
        owner, dot, name = path.rpartition(".")
        known = constraint is not None and name.startswith("raw_")
        named[owner + dot + name[4:] if known else path] = parameter, constraint
    return named


def natural_value(raw: Tensor, constraint: Interval | None) -> Tensor:
    return (raw if constraint is None else constraint.transform(raw)).detach()


class Parameters:
    """`write` moves the density, the variance and the noise to a vector θ, and `read` gives it back."""

    def __init__(self, density: SpectralDensity, scales: Scales, spread: float, fixed: dict, priors: dict) -> None:
        self.density, self._raw = density, named_parameters(density)
        self.scalars = {"variance": spread * (1 - scales.noise_share), "noise": spread * scales.noise_share}
        for option, given in (("fixed", fixed), ("priors", priors)):
            if unknown := given.keys() - self._raw.keys() - self.scalars.keys():
                raise ValueError(f"`{option}` names {sorted(unknown)}, but the parameters are {self.names}.")
        for name, value in fixed.items():
            self._fix(name, value)
        self._priors = self._collect_priors(priors)
        self.coordinates = [
            coordinate
            for name in self.names
            if name not in fixed and (name in self.scalars or self._raw[name][0].requires_grad)
            for coordinate in self._coordinates(name, scales, spread)
        ]
        self.lower, self.upper = (np.array([c[side] for c in self.coordinates], dtype=float) for side in (3, 4))
        free = {coordinate.name for coordinate in self.coordinates}
        self.can_rescale = self.scalars.keys() <= free - priors.keys()

    @property
    def names(self) -> list[str]:
        return [*self._raw, *self.scalars]

    def _fix(self, name: str, value: Any) -> None:
        values = torch.tensor(as_array(value, f'fixed["{name}"]'), dtype=torch.float64)
        if name in self.scalars:
            self.scalars[name] = values.item()
            if not (0 < values < math.inf or (name == "noise" and values == 0)):
                raise ValueError(f"`fixed` holds {name} at {value}, but a variance must be positive and finite.")
        elif hasattr(self.density, name):
            self.density.initialize(**{name: values})
        else:
            raw, constraint = self._raw[name]
            raw.data.copy_(values if constraint is None else constraint.inverse_transform(values))

    def _collect_priors(self, priors: dict) -> dict[str, tuple[Any, Callable[[], Tensor]]]:
        """Those given by name replace the density's own."""
        collected: dict[str, tuple[Any, Callable[[], Tensor]]] = {
            path.removesuffix("_prior").replace("range", "kappa"): (prior, partial(closure, module))
            for path, module, prior, closure, _ in self.density.named_priors()
        }
        for name, prior in priors.items():
            if not hasattr(prior, "log_prob"):
                raise ValueError(f'`priors["{name}"]` must be a GPyTorch prior, not a {type(prior).__name__}.')
            prior, read = copy.deepcopy(prior), partial(self.value, name)
            if isinstance(prior, PCRangePrior):
                if name not in ("kappa", "lengthscale"):
                    raise ValueError(f'A PCRangePrior belongs under `priors["kappa"]`, not under "{name}".')
                attach_range_prior(prior, int(self.density.domain_dim))
                read = partial(getattr, self.density, "range")
            collected[name] = prior.to("cpu", torch.float64) if isinstance(prior, torch.nn.Module) else prior, read
        return collected

    def _coordinates(self, name: str, scales: Scales, spread: float) -> list[Coordinate]:
        dim = int(self.density.domain_dim)
        floor, shortest, longest = 0.0, scales.edge / 20, 100 * scales.extent
        limits: dict[str, tuple[float, ...]] = {
            "variance": (1e-7 * spread, 1e7 * spread),
            "noise": (1e-7 * spread, 100 * spread),
        }
        if isinstance(self.density, Matern):
            limits |= {"kappa": (1 / longest, 1 / shortest), "beta": tuple(dim / 4 + nu / 2 for nu in _SMOOTHNESS)}
            floor = dim / 4 if name == "beta" else 0.0
        elif isinstance(self.density, Heat):
            limits["lengthscale"] = shortest, longest
        if name not in limits:
            raw, constraint = self._raw[name]
            if constraint is not None and not constraint.enforced:
                bounds = constraint.lower_bound.max().item(), constraint.upper_bound.min().item()
                return [Coordinate(name, index, None, *bounds) for index in range(raw.numel())]
            return [Coordinate(name, index, None, -math.inf, math.inf) for index in range(raw.numel())]
        start = self.value(name).item()
        lower, upper = min(limits[name][0], start), max(limits[name][1], start)
        support = getattr(self._priors[name][0], "support", None) if name in self._priors else None
        for allowed in (self._raw[name][1] if name in self._raw else None, support):
            # Far enough inside for finite differences.
            lower = max(lower, float(getattr(allowed, "lower_bound", 0.0)) * (1 + 1e-3))
            upper = min(upper, float(getattr(allowed, "upper_bound", math.inf)) * (1 - 1e-3))
        return [Coordinate(name, 0, floor, math.log(lower - floor), math.log(max(upper, lower * 1.0001) - floor))]

    def value(self, name: str) -> Tensor:
        """On its natural scale."""
        if name in self.scalars:
            return torch.tensor(self.scalars[name], dtype=torch.float64)
        return natural_value(*self._raw[name])

    def read(self) -> np.ndarray:
        return np.array(
            [
                self._raw[c.name][0].flatten()[c.place].item()
                if c.floor is None
                else math.log(self.value(c.name).item() - c.floor)
                for c in self.coordinates
            ]
        )

    def write(self, theta: np.ndarray) -> None:
        for coordinate, entry in zip(self.coordinates, theta.tolist(), strict=True):
            if coordinate.floor is None:
                self._raw[coordinate.name][0].data.view(-1)[coordinate.place] = entry
            elif coordinate.name in self.scalars:
                self.scalars[coordinate.name] = math.exp(entry)
            else:
                setattr(self.density, coordinate.name, coordinate.floor + math.exp(entry))

    def named(self, *names: str) -> np.ndarray:
        """Which coordinates belong to these parameters."""
        return np.array([coordinate.name in names for coordinate in self.coordinates], dtype=bool)

    def log_prior(self, theta: np.ndarray) -> float:
        self.write(theta)
        return sum((prior.log_prob(read()).sum().item() for prior, read in self._priors.values()), 0.0)

    def prior_slopes(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log prior's gradient, and the positive part of its curvature."""
        size, step = len(theta), 1e-4
        if not self._priors:
            return np.zeros(size), np.zeros((size, size))
        steps = step * np.eye(size)

        def gradient(point: np.ndarray) -> np.ndarray:
            return np.array([self.log_prior(point + h) - self.log_prior(point - h) for h in steps]) / (2 * step)

        curvature = np.array([gradient(theta - h) - gradient(theta + h) for h in steps]) / (2 * step)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return gradient(theta), vectors * values.clip(0) @ vectors.T

    def natural_errors(self, theta: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
        """Standard errors of θ, carried to each parameter's own scale by its slope."""
        natural: dict[str, list[float]] = {}
        for coordinate, step, error in zip(self.coordinates, 1e-5 * np.eye(len(theta)), errors, strict=True):
            ends = []
            for point in (theta + step, theta - step):
                self.write(point)
                ends.append(self.value(coordinate.name).flatten()[coordinate.place].item())
            slope = abs(ends[0] - ends[1]) / 2e-5
            natural.setdefault(coordinate.name, []).append(float(error * slope) if math.isfinite(error) else math.inf)
        self.write(theta)
        return {name: values[0] if len(values) == 1 else values for name, values in natural.items()}

"""The free parameters of a fit as one vector θ, on scales where a Newton step makes sense."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from gpmanifold._field.densities.matern import Matern
from gpmanifold._inputs import as_array
from gpmanifold._laplacian.metrics import Anisotropy
from gpmanifold._latent.changes import Freedom
from gpmanifold._likelihoods.likelihood import Limit
from gpmanifold._model import coordinates
from gpmanifold._model.axes import Times
from gpmanifold._model.components import Component
from gpmanifold._model.coordinates import Coordinate
from gpmanifold._model.priors import collect_beliefs
from gpmanifold._model.start import Scales
from gpmanifold._model.state import Parameter, State, by_name, list_parameters

_SOURCES = {"range": ("kappa", "lengthscale"), "nu": ("beta",)}


def resolve(option: str, given: dict[str, Any], named: dict[str, Parameter]) -> list[tuple[str, Parameter, Any]]:
    """The parameters that each name stands for. A bare name means all that have it, but for those named in full."""
    found: dict[int, tuple[str, Parameter, Any]] = {}
    for name, value in sorted(given.items(), key=lambda pair: pair[0] in named):
        matches = [named[name]] if name in named else [one for one in named.values() if one.name == name]
        if not matches:
            raise ValueError(f"`{option}` names {name!r}, but the parameters are {list(named)}.")
        for one in matches:
            other, _, earlier = found.get(id(one), (None, None, value))
            if other in named and earlier is not value and not np.array_equal(earlier, value):
                raise ValueError(f"`{option}` names {other!r} and {name!r}, which are one shared parameter. Keep one.")
            found[id(one)] = name, one, value
    return list(found.values())


def hold(fixed: list[tuple[str, Parameter, Any]]) -> None:
    """A range comes last, since the κ that it gives depends on β."""
    for name, parameter, value in sorted(fixed, key=lambda entry: entry[1].name == "range"):
        values = torch.tensor(as_array(value, f'fixed["{name}"]'), dtype=torch.float64)
        if values.numel() != 1 and parameter.value.numel() == 1:
            raise ValueError(f'`fixed["{name}"]` must be one number, not {value!r}.')
        parameter.set(values.reshape(()) if values.numel() == 1 else values)


class Parameters:
    """`write` moves the state to a vector θ, and `read` gives that back."""

    def __init__(
        self,
        components: Sequence[Component],
        state: State,
        scales: Sequence[Scales],
        limits: dict[str, Limit],
        fixed: dict[str, Any],
        priors: dict[str, Any],
    ) -> None:
        """`limits` are those of the likelihood's parameters."""
        self.state, self.all = state, list_parameters(state)
        self.named = by_name(self.all, components)
        held = resolve("fixed", fixed, self.named)
        hold(held)
        self.beliefs = collect_beliefs(self.all, resolve("priors", priors, self.named))
        self._ranges = [(one, one.value) for _, one, _ in held if one.derived and one.name == "range"]
        slots = [
            (id(one.owner), name) for _, one, _ in held for name in (_SOURCES[one.name] if one.derived else [one.name])
        ]
        if len(set(slots)) < len(slots):
            raise ValueError("`fixed` holds a parameter twice: kappa and range are one, and so are beta and nu.")
        self.free = [
            one
            for one in self.all
            if not (one.derived or (id(one.owner), one.name) in slots) and (one.raw is None or one.raw.requires_grad)
        ]
        self.held = [one for _, one, _ in held]
        self.coordinates = [each for one in self.free for each in self._coordinates(one, components, scales, limits)]
        self.lower, self.upper = (np.array([each[side] for each in self.coordinates], dtype=float) for side in (4, 5))

    def prior_of(self, parameter: Parameter) -> Any:
        return next((belief.prior for belief in self.beliefs if belief.parameter is parameter), None)

    def _coordinates(
        self, parameter: Parameter, components: Sequence[Component], scales: Sequence[Scales], limits: dict[str, Limit]
    ) -> list[Coordinate]:
        prior = self.prior_of(parameter)
        if isinstance(parameter.owner, Anisotropy):
            together = tuple(one for one in self.free if one.owner is parameter.owner)
            return coordinates.stretch(together, prior) if parameter is together[0] else []
        if parameter.role == "rate":
            times = components[parameter.terms[0]].axis
            assert isinstance(times, Times)
            return [coordinates.rate(parameter, times.gap, np.ptp(times.values) + times.gap, prior)]
        if parameter.role == "likelihood":
            limit = None if parameter.raw is not None else limits[parameter.name]
        else:
            limit = coordinates.limit_of(parameter, scales[parameter.terms[0]])
        return coordinates.unscaled(parameter) if limit is None else [coordinates.positive(parameter, limit, prior)]

    def __len__(self) -> int:
        return len(self.coordinates)

    def read(self) -> np.ndarray:
        return np.array([coordinate.read() for coordinate in self.coordinates])

    def write(self, theta: np.ndarray) -> None:
        for coordinate, entry in zip(self.coordinates, theta.tolist(), strict=True):
            coordinate.write(entry)
        for parameter, value in self._ranges:
            parameter.set(value)

    def at(self, theta: np.ndarray) -> State:
        """A state of its own, which later moves do not reach."""
        self.write(theta)
        return self.state.frozen()

    def having(self, *, roles: Sequence[str] = (), scale: str | None = None, term: int | None = None) -> np.ndarray:
        """Which coordinates have one of these roles, this scale, and a part in this term."""
        return np.array(
            [
                (not roles or first.role in roles) and scale in (None, own) and term in (None, *first.terms)
                for (first, *_), own, *_ in self.coordinates
            ],
            dtype=bool,
        )

    def freedom(self, term: int) -> Freedom:
        density = self.state.terms[term].density
        shapes = [one.name for one in self.free if one.role == "density" and term in one.terms]
        is_matern = isinstance(density, Matern) and type(density).forward is Matern.forward
        return Freedom(
            bool(set(shapes) - ({"kappa"} if is_matern else set())),
            bool(self.having(roles=["metric"], term=term).any()),
        )

    @property
    def can_rescale(self) -> bool:
        """Whether the noise and all the variances are free, and have no priors."""
        scaled = [each.parameters[0] for each in self.coordinates if each.scale == "variance"]
        return len(scaled) == len(self.state.terms) + 1 and all(self.prior_of(one) is None for one in scaled)

    def log_prior(self, theta: np.ndarray) -> float:
        if not self.beliefs:
            return 0.0
        self.write(theta)
        try:
            return sum(belief.prior.log_prob(belief.read()).sum().item() for belief in self.beliefs)
        except ValueError:  # torch's word for a value outside the support.
            return -math.inf

    def prior_slopes(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log prior's gradient, and the positive part of its curvature."""
        size, step = len(theta), 1e-4
        if not self.beliefs:
            return np.zeros(size), np.zeros((size, size))
        steps, middle = step * np.eye(size), self.log_prior(theta)
        above, below = (np.array([self.log_prior(theta + sign * h) for h in steps]) for sign in (1, -1))
        curvature = np.diag(2 * middle - above - below)
        for i, j in zip(*np.triu_indices(size, 1), strict=True):
            if self.coordinates[i].parameters[0].owner is self.coordinates[j].parameters[0].owner:
                both = self.log_prior(theta + steps[i] + steps[j])
                curvature[i, j] = curvature[j, i] = above[i] + above[j] - middle - both
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature / step**2, nan=0, posinf=0, neginf=0))
        gradient = np.nan_to_num((above - below) / (2 * step), nan=0, posinf=0, neginf=0)
        return gradient, vectors * values.clip(0) @ vectors.T

    def jacobians(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """By name, the slopes in θ (entries, coordinates) of each parameter that is free or follows from those."""
        ends = []
        for point in (*(theta + 1e-5 * np.eye(len(theta))), *(theta - 1e-5 * np.eye(len(theta))), theta):
            self.write(point)
            ends.append({name: one.value.flatten().numpy().copy() for name, one in self.named.items()})
        jacobians = {}
        for name, one in self.named.items():
            values = np.array([end[name] for end in ends[:-1]]).reshape(2, len(theta), len(ends[-1][name]))
            change = values[0] - values[1]
            if isinstance(one.owner, Anisotropy) and one.attribute == "angle":
                change = (change + 90) % 180 - 90
            change[np.abs(change) <= 1e-13 * np.abs(values[0])] = 0
            if any(one is free for free in self.free) or (one.role == "density" and change.any()):
                jacobians[name] = change.T / 2e-5
        return jacobians

"""The values of all of a model's parameters, and the names by which users know them."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from gpytorch.constraints import Interval
from torch import Tensor
from torch.nn import Module

from gpmanifold._field.densities.density import dim_of
from gpmanifold._field.densities.matern import Heat, Matern
from gpmanifold._laplacian.metrics import Anisotropy
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._model.components import Component, Values


@dataclass(eq=False)
class State:
    """Terms that share a density or a metric hold the same object."""

    terms: list[Values]
    likelihood: Likelihood

    def frozen(self) -> "State":
        """A copy that later changes do not reach."""
        memo: dict = {}
        terms = [
            replace(each, density=copy.deepcopy(each.density, memo), metric=copy.deepcopy(each.metric, memo))
            for each in self.terms
        ]
        return State(terms, self.likelihood.frozen())

    def modules(self, components: Sequence[Component]) -> dict[str, Module]:
        modules = {
            component.prefix + role: getattr(values, role)
            for component, values in zip(components, self.terms, strict=True)
            for role in ("density", "metric")
        }
        return {
            key: each for key, each in (modules | {"likelihood": self.likelihood.module}).items() if each is not None
        }


class Parameter(NamedTuple):
    """One parameter of a state, under one bare name, in the terms that share it.

    `role` is "density", "metric", "variance", "rate" or "likelihood". `owner` is a module, a term's values or the
    state. A module's parameter may have a `raw` tensor with a `constraint`; `derived` ones only follow from others.
    """

    name: str
    role: str
    terms: tuple[int, ...]
    owner: Any
    attribute: str
    raw: Tensor | None = None
    constraint: Interval | None = None
    derived: bool = False

    @property
    def value(self) -> Tensor:
        """On its natural scale."""
        if isinstance(self.owner, State):
            value: Any = self.owner.likelihood.values[self.name]
        elif self.role == "rate":
            value = math.exp(-self.owner.rate)
        elif self.raw is None or isinstance(self.owner, Anisotropy):
            value = getattr(self.owner, self.attribute)
        else:
            value = self.raw if self.constraint is None else self.constraint.transform(self.raw)
        return torch.as_tensor(value, dtype=torch.float64).detach()

    def set(self, value: Any) -> None:
        if isinstance(self.owner, State):
            self.owner.likelihood = self.owner.likelihood.with_values(**{self.name: float(value)})
        elif self.role == "rate":
            if not 0 < value < 1:
                raise ValueError(f"`rho` must lie strictly between 0 and 1, not {float(value)}.")
            self.owner.rate = -math.log(value)
        elif self.role == "variance":
            if not 0 < value < math.inf:
                raise ValueError(f"`fixed` holds a variance at {float(value)}, but it must be positive and finite.")
            self.owner.variance = float(value)
        elif self.name == "nu" and self.derived:
            self.owner.beta = (value + dim_of(self.owner) / 2) / 2  # type: ignore[operator]
        elif self.raw is None or isinstance(getattr(type(self.owner), self.attribute, None), property):
            setattr(self.owner, self.attribute, value)
        else:
            raw = value if self.constraint is None else self.constraint.inverse_transform(value)
            if not raw.isfinite().all() or raw.numel() not in (1, self.raw.numel()):
                raise ValueError(f"`{self.name}` cannot be {value.tolist()}: see its shape and its constraint.")
            self.raw.data.copy_(raw if raw.numel() == 1 else raw.reshape(self.raw.shape))

    def names(self, components: Sequence[Component]) -> list[str]:
        return [components[term].prefix + self.name for term in self.terms] or [self.name]


def _of_module(module: Any, role: str, terms: tuple[int, ...]) -> Iterator[Parameter]:
    """A constrained `raw_kappa` is known as `kappa`."""
    for path, raw, constraint in module.named_parameters_and_constraints():
        inner, dot, attribute = path.rpartition(".")
        owner = module.get_submodule(inner)
        # Users think of a metric's base, and of a likelihood's noise model, as the module itself.
        place = "" if inner in ("base", "noise_covar") and role != "density" else inner + dot
        if isinstance(owner, Anisotropy):
            for name in ("ratio", "angle")[: raw.numel()]:
                yield Parameter(place + name, role, terms, owner, name, raw)
        else:
            attribute = attribute.removeprefix("raw_") if constraint is not None else attribute
            yield Parameter(place + attribute, role, terms, owner, attribute, raw, constraint)
    if isinstance(module, Matern | Heat) and dim_of(module):
        for name in ("range", "nu")[: 1 + isinstance(module, Matern)]:
            yield Parameter(name, role, terms, module, name, derived=True)


def list_parameters(state: State) -> list[Parameter]:
    """They read and set the state in place. A name that a term has twice gets its role as a prefix."""
    parameters: list[Parameter] = []
    for term, values in enumerate(state.terms):
        for role in ("density", "metric"):
            module = getattr(values, role)
            sharing = tuple(place for place, other in enumerate(state.terms) if getattr(other, role) is module)
            if module is not None and sharing[0] == term:
                parameters += _of_module(module, role, sharing)
        parameters.append(Parameter("variance", "variance", (term,), values, "variance"))
        if values.rate is not None:
            parameters.append(Parameter("rho", "rate", (term,), values, "rate"))
    parameters += [Parameter(name, "likelihood", (), state, name) for name in state.likelihood.values]
    if state.likelihood.module is not None:
        parameters += _of_module(state.likelihood.module, "likelihood", ())

    def clashes(one: Parameter) -> bool:
        rivals = (other for other in parameters if other.name == one.name and other is not one)
        beside = [other for other in rivals if set(one.terms) & set(other.terms) or not (one.terms and other.terms)]
        return isinstance(one.owner, Module) and any(one.role != "density" or other.raw is None for other in beside)

    return [one._replace(name=f"{one.role}.{one.name}") if clashes(one) else one for one in parameters]


def by_name(parameters: Sequence[Parameter], components: Sequence[Component]) -> dict[str, Parameter]:
    """Term by term. A shared parameter stands under each of its terms."""
    places = [(term, one) for one in parameters for term in one.terms or (len(components),)]
    prefixes = [component.prefix for component in components] + [""]
    return {prefixes[term] + one.name: one for term, one in sorted(places, key=lambda place: place[0])}


def plain(value: Tensor) -> float | Tensor:
    return value.item() if value.numel() == 1 else value.clone()

"""The user's priors on the parameters: those named in `priors`, and those that a module has registered.

A prior is a distribution of some *quantity*: a parameter, or what a closure or a prior's own `transform` makes of the
parameters. A fit maximises the likelihood times the densities of those quantities, as GPyTorch's loss does. A posterior
also takes the Jacobian from θ to the quantity, so that a normal prior on log κ makes κ log-normal.

A closure is any function, so which parameter it is a function of is found from its slopes.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.densities.density import dim_of
from gpmanifold._field.densities.hyperpriors import PCRangePrior, attach_range_prior
from gpmanifold._inputs import warn
from gpmanifold._model.parameters.densities import Length
from gpmanifold._model.parameters.names import Match, listed
from gpmanifold._model.parameters.parameter import Parameter
from gpmanifold._model.parameters.space import ParameterSpace

Function = Callable[[Tensor], Tensor]
# Slopes by differences have about ten good digits. Those that agree to this are taken to be parallel.
_PARALLEL = 1e-6


@dataclass(eq=False)
class Prior:
    """A distribution of what `quantity` returns.

    Attributes:
        name: The target's name; or else the path of the module's prior, such as "space.density.product_prior".
        distribution: Has a `log_prob`, with no transform of its own.
        target: The one parameter that the quantity is a function of, entry for entry, if there is one.
        transform: That function, if it is known. It is None for a closure that was not recognised.
        replaces: The free parameters whose default priors it takes the place of. It is empty if the quantity has fewer
            entries than the parameters that it depends on, since it then does not say enough about them.
    """

    name: str
    distribution: Any
    quantity: Callable[[], Tensor]
    target: Parameter | None
    transform: Function | None
    replaces: list[Parameter]

    def log_density(self) -> float:
        try:
            value = self.distribution.log_prob(self.quantity()).sum().item()
        except ValueError:  # torch's word for a value outside the support.
            return -math.inf
        return -math.inf if math.isnan(value) else value


def identity(value: Tensor) -> Tensor:
    return value


# The transforms that a saved fit can name.
TRANSFORMS: dict[str, Function] = {"identity": identity, "log": torch.log, "sqrt": torch.sqrt}


def _untransformed(distribution: Any) -> tuple[Any, Function]:
    """A float64 copy of a prior without GPyTorch's `transform`, and that transform."""
    distribution, transform = copy.deepcopy(distribution), getattr(distribution, "_transform", None)
    if transform is not None:
        distribution._transform = None
    is_module = isinstance(distribution, torch.nn.Module)
    return distribution.to("cpu", torch.float64) if is_module else distribution, transform or identity


def prior_on(parameter: Parameter, distribution: Any, transform: Function = identity) -> Prior:
    """A distribution of the parameter's value, after a transform."""
    replaces = [parameter.basic] if parameter.basic.is_free else []
    return Prior(parameter.names[0], distribution, lambda: transform(parameter.value), parameter, transform, replaces)


def _named_prior(match: Match) -> Prior:
    name, parameter, given = match
    if not hasattr(given, "log_prob"):
        raise ValueError(f'`priors["{name}"]` must be a GPyTorch prior, not a {type(given).__name__}.')
    distribution, transform = _untransformed(given)
    if isinstance(distribution, PCRangePrior):
        if not isinstance(parameter.basic, Length):
            raise ValueError(f'A PCRangePrior belongs under `priors["kappa"]` or "range", not under "{name}".')
        attach_range_prior(distribution, dim_of(parameter.owner) or 0)
        parameter = parameter.basic.shown_as or parameter
    return prior_on(parameter, distribution, transform)


def registered_priors(modules: dict[str, Any]) -> Iterator[tuple[str, Any, Callable[[], Tensor]]]:
    """Each prior that the modules have registered: its path, its distribution, and what its closure gives now."""
    for module, key in {module: key for key, module in reversed(modules.items())}.items():
        for path, owner, distribution, closure, _ in module.named_priors():
            yield f"{key}.{path}", distribution, partial(closure, owner)


def _module_prior(path: str, given: Any, closure: Callable[[], Tensor], space: ParameterSpace) -> Prior:
    (distribution, transform), start = _untransformed(given), space.read()

    def quantity() -> Tensor:
        return transform(closure()).detach().double()

    parameters = list(dict.fromkeys(each for each in listed(space.named).values() if each.role))
    points = _unremarkable_points(space)
    slopes, *of_parameters = space.slopes(points[0], [quantity, *parameters])
    values = []
    for point in points:
        space.write(point)
        values.append((quantity().flatten().clone(), [each.value.flatten().clone() for each in parameters]))
    space.write(start)
    candidates = [place for place, own in enumerate(of_parameters) if _have_one_span(slopes, own)]
    candidates.sort(key=lambda place: not parameters[place].basic.is_free)  # Under a held range, κ follows β.
    for place in candidates:
        for known in TRANSFORMS.values():
            if all(torch.allclose(own, known(others[place]), 1e-10, 1e-12, equal_nan=True) for own, others in values):
                return prior_on(parameters[place], distribution, known)
    if candidates:
        target = parameters[candidates[0]]
        return Prior(path, distribution, quantity, target, None, [target.basic] if target.basic.is_free else [])
    moved = list(dict.fromkeys(space.coordinates[place].parameter for place in np.flatnonzero(slopes.any(0))))
    entries = sum(len(space.places(each)) for each in moved)
    is_complete = len(slopes) == entries == _rank(slopes)
    return Prior(path, distribution, quantity, None, None, moved if is_complete else [])


def _unremarkable_points(space: ParameterSpace) -> list[np.ndarray]:
    """Points of θ near to the present one and far from it, away from round values such as an isotropic metric."""
    start, unevenness = space.read(), 1 + np.sin(np.arange(len(space)) + 1.0) / 3
    inset = np.minimum(space.upper - space.lower, 1) / 10
    return [
        np.clip(start + step * unevenness, space.lower + inset, space.upper - inset) for step in (0.3, -1, 3, -6, 6)
    ]


def _rank(slopes: np.ndarray) -> int:
    rows = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300))
    return int(np.linalg.matrix_rank(rows, _PARALLEL)) if rows.size else 0


def _have_one_span(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two quantities with as many entries are, to first order, invertible functions of each other."""
    return first.shape == second.shape and len(first) == _rank(first) == _rank(second) == _rank(
        np.vstack([first, second])
    )


def collect_priors(space: ParameterSpace, modules: dict[str, Any], named: list[Match]) -> list[Prior]:
    """The priors that the free parameters move. One given by name replaces any that a module has on that parameter."""
    by_parameter: dict[Parameter, Prior] = {}
    for prior in map(_named_prior, named):
        assert prior.target is not None
        if (other := by_parameter.get(prior.target.basic)) is not None:
            warn(f"`priors` has two priors on one parameter, {other.name} and {prior.name}. The latter is used.")
        by_parameter[prior.target.basic] = prior
    registered = [_module_prior(*each, space) for each in registered_priors(modules)]
    priors = [
        *by_parameter.values(),
        *(each for each in registered if not each.target or each.target.basic not in by_parameter),
    ]
    if not priors:
        return []
    start = space.read()
    slopes = space.slopes(_unremarkable_points(space)[0], [each.quantity for each in priors])
    space.write(start)
    return [prior for prior, own in zip(priors, slopes, strict=True) if own.any()]

"""What a search climbs: a log-likelihood plus log priors, as a function of θ."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._inference.router import Router
from gpmanifold._inference.system import System
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._latent.changes import Freedom, OfGeometry, OfPower
from gpmanifold._latent.latent import Change
from gpmanifold._latent.product import OfTime
from gpmanifold._latent.stack import Stack
from gpmanifold._model.data import Data
from gpmanifold._model.parameters import Parameters
from gpmanifold._model.priors import CoefficientPrior
from gpmanifold._model.state import State
from gpmanifold._model.team import Team

STEP = 1e-5


class Solver:
    """Makes the terms of a state, and keeps what one state's system leaves for the next."""

    def __init__(self, data: Data, router: Router, *, few_steps: bool = False) -> None:
        """`few_steps` says that only a step or two will follow."""
        self.data, self.router, self._few_steps = data, router, few_steps
        self._stores: dict[int, BlockStore] = {}

    def store(self, term: int, state: State) -> BlockStore | None:
        domain = self.data.components[term].domain
        if domain is None:
            return None
        discretisation, store = domain.discretise(state.terms[term].metric).detached, self._stores.get(term)
        if store is None or store.discretisation is not discretisation:
            store = self._stores[term] = BlockStore(discretisation, few_steps=self._few_steps)
        return store

    def prior(self, state: State, noise: Tensor, freedom: Callable[[int], Freedom] | None = None) -> Stack:
        """Without `freedom`, no slope will be asked for."""
        terms, typical = [], noise.abs().median().item()
        for term, (component, placement) in enumerate(zip(self.data.components, self.data.placements, strict=True)):
            seen = typical / (1.0 if placement.by is None else float(np.mean(placement.by**2)) or 1.0)
            free = Freedom(False, False) if freedom is None else freedom(term)
            terms.append(component.term(state.terms[term], self.store(term, state), seen, free))
        return Stack(terms)


class Height(NamedTuple):
    """One evaluation, in plain numbers. θ may differ from the one that was asked for, if that was cheap to improve."""

    theta: np.ndarray
    value: float
    log_likelihood: float
    error: float  # By Monte Carlo.
    degrees: tuple[int, ...]  # Of this process's sparse precisions.
    patterns: tuple  # Those of all the processes. The same probes err alike while these stay the same.
    route: str
    coefficients: Tensor
    coefficient_covariance: Tensor
    mode: Tensor | None = None  # Of the linear predictor, under the Laplace approximation.


class Trial(NamedTuple):
    """`slopes(rough)` gives the gradient and the information. It holds the factors, so drop it when that is done."""

    height: Height
    slopes: Callable[[bool], tuple[np.ndarray, np.ndarray]]


class Objective(ABC):
    """θ starts with the coordinates of the `parameters`.

    Attributes:
        memory: How many of the last steps may correct the information, which is not quite the curvature.
    """

    memory: int

    def __init__(self, solver: Solver, parameters: Parameters, coefficients: CoefficientPrior, team: Team) -> None:
        self.solver, self.data, self.parameters = solver, solver.data, parameters
        self.coefficient_prior, self.team = coefficients, team
        (self.count,) = team.total(len(self.data))
        self.lower, self.upper = parameters.lower, parameters.upper
        self.scales = np.array([coordinate.scale for coordinate in parameters.coordinates], dtype=object)

    @abstractmethod
    def start(self) -> np.ndarray:
        """θ for the parameters as they are."""

    def evaluate(self, theta: np.ndarray, last: Height | None) -> Trial:
        with self.team.together():
            return self._evaluate(theta, last)

    @abstractmethod
    def _evaluate(self, theta: np.ndarray, last: Height | None) -> Trial: ...

    def changes(self, theta: np.ndarray, state: State) -> Iterator[tuple[int, np.ndarray, Change]]:
        """Each term's changes along the coordinates that move it, whose places come with them.

        Differences serve any density and metric, and lose only six digits.
        """
        parameters, theta = self.parameters, theta[: len(self.parameters)]
        moving, steps = ~parameters.having(roles=["likelihood", "rate"]), STEP * np.eye(len(theta))
        above, below = (
            {place: parameters.at(theta + sign * steps[place]) for place in np.flatnonzero(moving)} for sign in (1, -1)
        )
        for term, values in enumerate(state.terms):
            store, domain = self.solver.store(term, state), self.data.components[term].domain
            if len(places := np.flatnonzero(parameters.having(roles=["density", "variance"], term=term))):
                if store is None:
                    yield term, places, torch.tensor([values.variance], dtype=torch.float64)
                else:
                    ends = [side[place].terms[term].gamma(store) for side in (above, below) for place in places]
                    yield term, places, _power_change(ends)
            if len(places := np.flatnonzero(parameters.having(roles=["rate"], term=term))):
                yield term, places, OfTime(torch.tensor([values.rate], dtype=torch.float64))
            if len(places := np.flatnonzero(parameters.having(roles=["metric"], term=term))):
                assert store is not None and domain is not None
                near = [domain.discretise(above[place].terms[term].metric).detached for place in places]
                yield term, places, _geometry_change(store.discretisation, near)

    def covariance_slopes(
        self, system: System, theta: np.ndarray, state: State, weights: Tensor, rough: bool
    ) -> tuple[Tensor, Tensor]:
        """For each of the parameters' coordinates, tr(K⁻¹ δK) and the column δK weights, as the terms make them."""
        traces, moved = weights.new_zeros(len(self.parameters)), weights.new_zeros(len(weights), len(self.parameters))
        for term, places, change in self.changes(theta, state):
            trace, product = system.slopes(term, change, weights[:, None], cheap=rough)
            traces[places] += trace
            moved[:, places] += product[..., 0].T
        return traces, moved

    def describe(self, system: System) -> tuple[tuple[int, ...], tuple, str]:
        """The degrees, patterns and route of a `Height`."""
        patterns, routes = zip(*self.team.gather((system.degrees, system.route)), strict=True)
        return system.degrees, patterns, max(routes, key=lambda route: "iterative" in route)


def _power_change(ends: Sequence[Callable[[np.ndarray], Tensor]]) -> OfPower:
    def change(eigenvalues: np.ndarray) -> Tensor:
        above, below = torch.stack([gamma(eigenvalues) for gamma in ends]).square().chunk(2)
        return (above - below) / (2 * STEP)

    return OfPower(change)


def _geometry_change(base: Discretisation, near: Sequence[Discretisation]) -> OfGeometry:
    """One-sided, since every side costs a pass. All slopes then follow the same secant, so its error cancels."""
    others = [base.nudged(each) for each in near]
    return OfGeometry(lambda function: (torch.stack([function(other) for other in others]) - function(base)) / STEP)

"""What a search maximises: a log-likelihood plus log priors, as a function of θ."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from gpmanifold._fitting.conditioning.conditioned import Conditioned, condition
from gpmanifold._fitting.conditioning.solver import Solver
from gpmanifold._fitting.conditioning.with_trend import WithTrend
from gpmanifold._inference.system import System
from gpmanifold._model.priors.coefficients import CoefficientPrior
from gpmanifold._model.priors.density import LogPrior
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.scales import Scales
from gpmanifold._model.separation import separation
from gpmanifold._model.state import State, TermValues
from gpmanifold._model.terms.kind import STEP, Differences


class ObjectiveValue(NamedTuple):
    """One evaluation, in plain numbers.

    Attributes:
        theta: It may differ from the one that was asked for, if that was cheap to improve.
        value: The log-likelihood plus the log priors.
        error: The Monte Carlo standard error of both.
        degrees: Of this process's sparse precisions.
        patterns: The degrees of all the processes. The same probes err alike while these stay the same.
        route: Its name, for people.
        has_cheap_slopes: Whether slopes with more Monte Carlo error would be much cheaper.
        coefficients: On the design.
        coefficient_covariance: Given the parameters.
        mode: Of the linear predictor, under the Laplace approximation.
    """

    theta: np.ndarray
    value: float
    log_likelihood: float
    error: float
    degrees: tuple[int, ...]
    patterns: tuple
    route: str
    has_cheap_slopes: bool
    coefficients: Tensor
    coefficient_covariance: Tensor
    mode: Tensor | None


class Trial(NamedTuple):
    """`slopes(cheap)` returns the gradient and the information. It holds the factors, so drop it when that is done."""

    result: ObjectiveValue
    slopes: Callable[[bool], tuple[np.ndarray, np.ndarray]]


class Problem(NamedTuple):
    """All that an objective is made of.

    Attributes:
        log_prior: Of the parameters. It holds their space.
        reml: Whether the coefficients are integrated out.
    """

    solver: Solver
    log_prior: LogPrior
    coefficient_prior: CoefficientPrior
    scales: Scales
    ranks: Ranks
    reml: bool = False

    @property
    def spreads(self) -> list[float]:
        """For each response, the variance that its predictor has to explain."""
        return self.scales.spreads


class Objective(ABC):
    """θ starts with the coordinates of the `space`. A subclass may add entries for the coefficients.

    Attributes:
        count: The number of rows in all the processes.
        scales: One for each entry of θ, as are the bounds `lower` and `upper`.
        memory: How many of the last steps may correct the information, which is not quite the curvature.
        information_is_approximate: Whether standard errors need the curvature itself, by differences of the gradient.
    """

    memory: int
    information_is_approximate: bool

    def __init__(self, problem: Problem) -> None:
        self.problem, self.solver, self.log_prior = problem, problem.solver, problem.log_prior
        self.data, self.space, self.ranks = self.solver.data, self.log_prior.space, problem.ranks
        (self.count,) = self.ranks.total(len(self.data))
        # Some bounds depend on the data, and all processes must take the same steps.
        self.lower, self.upper = self.ranks.gather((self.space.lower, self.space.upper))[0]
        self.scales = [coordinate.scale for coordinate in self.space.coordinates]

    def start(self) -> np.ndarray:
        """θ for the parameters as they are."""
        return np.clip(
            np.append(self.space.read(), np.zeros(len(self.scales) - len(self.space))), self.lower, self.upper
        )

    def evaluate(self, theta: np.ndarray, last: ObjectiveValue | None) -> Trial:
        """`last` is an evaluation nearby, which the new one starts from."""
        with self.ranks.together():
            return self._evaluate(theta, last)

    @abstractmethod
    def _evaluate(self, theta: np.ndarray, last: ObjectiveValue | None) -> Trial: ...

    @abstractmethod
    def typical_noise(self, state: State) -> Tensor:
        """A noise for each row, by which a route can be priced before any evaluation."""

    def coefficient_covariance(self, result: ObjectiveValue, covariance: np.ndarray) -> Tensor:
        """That on the design, for standard errors. `covariance` is that of θ."""
        return result.coefficient_covariance

    def _responses_moved(self) -> list[list[int]]:
        """For each entry of θ, the responses whose likelihood depends on it."""
        parameters = (coordinate.parameter for coordinate in self.space.coordinates)
        return [
            [each.response]
            if each.response is not None
            else [r for term in each.changes for r in self.data.responses_with(term)]
            for each in parameters
        ]

    def response_blocks(self) -> np.ndarray:
        """A label for each response. The objective is a sum of one function for each label, as a hurdle's is."""
        data, precision = self.data, self.problem.coefficient_prior.precision
        spans = data.coefficient_spans
        is_tied = np.array([[bool(precision[first, second].any()) for second in spans] for first in spans])
        for responses in (*self._responses_moved(), *map(data.responses_with, range(len(data.terms)))):
            is_tied[responses[0], responses] = True
        return connected_components(is_tied, directed=False)[1]

    def independent_blocks(self) -> np.ndarray:
        """The same labels for the entries of θ."""
        return self.response_blocks()[[responses[0] for responses in self._responses_moved()]]

    def for_part(self, problem: Problem, columns: Tensor, rows: Tensor) -> "Objective":
        """The same kind of objective for some responses, which have these columns of the design and stacked rows."""
        return type(self)(problem)

    def _condition(
        self,
        state: State,
        coefficients: Tensor,
        guess: Tensor | None,
        last: ObjectiveValue | None,
        like: Conditioned | None = None,
    ) -> Any:
        options: dict[str, Any] = {"space": self.space, "ranks": self.ranks, "degrees": last.degrees if last else ()}
        return condition(self.solver, state, coefficients, guess, integrated=self.problem.reml, like=like, **options)

    @cached_property
    def _integrated_directions(self) -> tuple[Tensor, float]:
        """An orthonormal basis of the coefficients that REML integrates over, and the log Jacobian to the user's.

        Along a direction that separates the data, the integral has no end. Such directions are left out, as redundant
        covariates are, which gives the restricted likelihood of the rows that are not separated.
        """
        change = self.data.to_natural[self.data.to_natural.any(1)]
        separating = separation(self.data, self.space.state, self.ranks).directions
        basis = torch.linalg.qr(separating, "complete").Q[:, separating.shape[1] :]
        stretches = torch.linalg.qr(change @ separating).R.diagonal().abs()
        return basis, (change.slogdet()[1] - stretches.log().sum()).item()

    def _restriction(self, conditioned: Conditioned, covariance: Tensor) -> float:
        """What integrating over the user's coefficients adds to the log-likelihood at their best values."""
        if not self.problem.reml:
            return 0.0
        basis, log_jacobian = self._integrated_directions
        if basis.shape[1] == len(basis):
            return torch.logdet(2 * math.pi * covariance).item() / 2 + log_jacobian
        information = basis.T @ conditioned.quadratic.information @ basis
        return log_jacobian - torch.logdet(information / (2 * math.pi)).item() / 2

    def _result(
        self,
        theta: np.ndarray,
        conditioned: Conditioned,
        log_likelihood: float,
        coefficients: Tensor,
        covariance: Tensor,
    ) -> ObjectiveValue:
        system, mode = conditioned.system, conditioned.mode
        log_likelihood += self._restriction(conditioned, covariance)
        log_prior = self.log_prior(theta[: len(self.space)]) + self.problem.coefficient_prior.log_density(coefficients)
        routes = self.ranks.gather((system.has_cheap_slopes, system.route, system.degrees))
        has_cheap_slopes, route, _ = max(routes, key=lambda each: each[0])
        return ObjectiveValue(
            theta,
            value=log_likelihood + log_prior,
            log_likelihood=log_likelihood,
            error=conditioned.error,
            degrees=system.degrees,
            patterns=tuple(degrees for *_, degrees in routes),
            route=route,
            has_cheap_slopes=has_cheap_slopes and mode is None,
            coefficients=coefficients,
            coefficient_covariance=covariance,
            mode=None if mode is None else mode.eta,
        )

    def _covariance_slopes(
        self, system: System | WithTrend, theta: np.ndarray, state: State, alpha: Tensor, cheap: bool
    ) -> tuple[Tensor, Tensor]:
        """For each coordinate of the space, tr(K⁻¹ δK) and the column δK α, as far as the terms make δK."""
        space, changes = self.space, self.space.changes()
        theta, steps = theta[: len(space)], STEP * np.eye(len(space))
        moving = {place for places in changes.values() for place in places}
        above, below = (
            {place: self._moved_terms(theta + sign * steps[place], place, state) for place in moving}
            for sign in (1, -1)
        )
        traces, products = alpha.new_zeros(len(space)), alpha.new_zeros(len(alpha), len(space))
        for (term, make_change), places in changes.items():
            ends = ([side[place][term] for place in places] for side in (above, below))
            change = make_change(Differences(state.terms[term], next(ends), next(ends), self.solver.workspaces[term]))
            trace, product = system.slopes(term, change, alpha[:, None], cheap=cheap)
            traces[places] += trace
            products[:, places] += product[..., 0].T
        return traces, products

    def _moved_terms(self, theta: np.ndarray, place: int, state: State) -> dict[int, TermValues]:
        """The values at θ of the terms that one coordinate changes. In all other coordinates, `state` is at θ too.

        Copying modules would take much of a small fit's time, so those that stay as they are come from `state`.
        """
        self.space.write(theta)
        parameter, moved = self.space.coordinates[place].parameter, {}
        for term in parameter.changes:
            values = self.space.state.terms[term]
            modules = copy.deepcopy(values.modules) if parameter.is_module_tensor else state.terms[term].modules
            moved[term] = TermValues(dict(values.numbers), modules, dict(values.loadings))
        return moved

    def _likelihood_places(self) -> list[tuple[int, int]]:
        """The place in θ of each coordinate of a likelihood, with the index of its response."""
        responses = (coordinate.parameter.response for coordinate in self.space.coordinates)
        return [(place, response) for place, response in enumerate(responses) if response is not None]

    def _slope(self, theta: np.ndarray, place: int, function: Callable[[State], Any]) -> Any:
        """The slope of a function of the state in one coordinate."""
        theta, ends = theta[: len(self.space)], []
        for step in (STEP, -STEP):
            self.space.write(theta + step * (np.arange(len(theta)) == place))
            ends.append(function(self.space.state))
        return (ends[0] - ends[1]) / (2 * STEP)

"""What the data say at given parameters and coefficients, once the terms are integrated out.

The search and the posterior of the parameters both start from `condition`, and need not ask whether the data are
Gaussian. If they are, with K = K₀ + noise and the residuals r, the log-likelihood is −(rᵀK⁻¹r + log det 2πK) / 2.
Otherwise, at the mode η = μ + K₀α with W = −ℓ″ and K = K₀ + W⁻¹, Laplace's approximation to it is

    ℓ(η) − αᵀK₀α / 2 − log det(I + K₀W) / 2.

Either way its curvature in the coefficients is −XᵀK⁻¹X, and what a caller does not ask for is not computed.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpmanifold._fitting.conditioning.mode import Mode, Skew, find_mode, skew
from gpmanifold._fitting.conditioning.solver import Solver
from gpmanifold._fitting.conditioning.with_trend import WithTrend
from gpmanifold._inference.system import System
from gpmanifold._model.data import Data
from gpmanifold._model.parameters.space import ParameterSpace
from gpmanifold._model.priors.coefficients import CoefficientPrior
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.state import State


class Quadratic(NamedTuple):
    """For a step δ from the coefficients `origin`, the log-likelihood gains δᵀ (gradient − information · δ / 2)."""

    origin: Tensor
    gradient: Tensor
    information: Tensor

    def best(self, prior: CoefficientPrior) -> tuple[Tensor, Tensor]:
        """The step to the maximum of this plus the log prior, and the coefficients' covariance there."""
        covariance = torch.linalg.inv(self.information + prior.precision)
        return covariance @ (self.gradient + prior.gradient(self.origin)), covariance


class Conditioned(ABC):
    """Numbers are totals over the ranks, and vectors have this rank's rows.

    Attributes:
        system: That of K.
        mode: Of the linear predictor, unless the data are Gaussian.
    """

    system: System
    mode: Mode | None = None

    def __init__(self, data: Data, state: State, coefficients: Tensor, ranks: Ranks) -> None:
        self.data, self.state, self.coefficients, self._ranks = data, state, coefficients, ranks
        self.rows, self.trend = data.log_likelihood(state), data.offset + data.design @ coefficients

    @property
    @abstractmethod
    def log_likelihood(self) -> float: ...

    @property
    @abstractmethod
    def error(self) -> float:
        """The Monte Carlo standard error of the log-likelihood."""

    @property
    @abstractmethod
    def quadratic(self) -> Quadratic:
        """The log-likelihood as a function of the coefficients."""


class _GaussianSums(NamedTuple):
    solution: Tensor  # K⁻¹ [r, X]
    gram: Tensor  # [r, X]ᵀ times that.
    logdet: float
    error: float


class Exact(Conditioned):
    """For Gaussian data."""

    def __init__(self, data: Data, state: State, coefficients: Tensor, ranks: Ranks, build: Callable) -> None:
        super().__init__(data, state, coefficients, ranks)
        self.system = build(self.rows.gaussian_noise)
        self._columns = torch.column_stack([data.y - self.trend, data.design])

    @cached_property
    def _sums(self) -> _GaussianSums:
        solution, logdet, error = self.system.evaluate(self._columns)
        logdet -= 2 * weighting_constant(self.data, self.state)
        gram, logdet, squared_error = self._ranks.total(self._columns.T @ solution, logdet, error**2)
        return _GaussianSums(solution, (gram + gram.T) / 2, logdet, math.sqrt(squared_error) / 2)

    @property
    def logdet(self) -> float:
        """log det K, with the constant that weights add."""
        return self._sums.logdet

    @property
    def solved_design(self) -> Tensor:
        return self._sums.solution[:, 1:]

    def alpha(self, step: Tensor) -> Tensor:
        """K⁻¹r, after this step in the coefficients."""
        return self._sums.solution[:, 0] - self.solved_design @ step

    def squares(self, step: Tensor) -> float:
        """rᵀK⁻¹r, after this step in the coefficients."""
        mix = torch.cat([step.new_ones(1), -step])
        return (mix @ self._sums.gram @ mix).item()

    @property
    def log_likelihood(self) -> float:
        (count,) = self._ranks.total(len(self.data))
        return -(self._sums.gram[0, 0].item() + self.logdet + count * math.log(2 * math.pi)) / 2

    @property
    def error(self) -> float:
        return self._sums.error

    @property
    def quadratic(self) -> Quadratic:
        return Quadratic(self.coefficients, self._sums.gram[1:, 0], self._sums.gram[1:, 1:])


def weighting_constant(data: Data, state: State) -> float:
    """A Gaussian density to the power w is the one with 1 / w of its variance, times a factor. This is its log."""
    total = 0.0
    for response, likelihood in zip(data.responses, state.likelihoods, strict=True):
        if response.weights is not None:
            rows = response.log_likelihood(likelihood)
            total += (rows.constant() + (2 * math.pi * rows.gaussian_noise).log() / 2).sum().item()
    return total


class Laplace(Conditioned):
    """For any other data. With `integrated`, the mode is over the coefficients too, which then move to it."""

    mode: Mode

    def __init__(
        self,
        data: Data,
        state: State,
        coefficients: Tensor,
        ranks: Ranks,
        build: Callable,
        guess: Tensor,
        integrated: bool,
    ) -> None:
        super().__init__(data, state, coefficients, ranks)
        if not integrated:
            self.mode = find_mode(build, self.rows, self.trend, guess)
            self.system = self.mode.system
            return
        flat = coefficients.new_zeros(len(coefficients), len(coefficients))
        eta, alpha, system = self.mode = find_mode(
            lambda noise: WithTrend(build(noise), data.design, flat), self.rows, self.trend, guess
        )
        self.system = system.inner
        self.coefficients = coefficients + system.coefficients(eta - self.trend + system.noise * alpha)
        self.trend = data.offset + data.design @ self.coefficients

    @cached_property
    def _sums(self) -> tuple[Tensor, Tensor, float, float]:
        """K⁻¹X, XᵀK⁻¹X, the log-likelihood and its error."""
        (eta, alpha, _), design = self.mode, self.data.design
        solved, logdet, error = self.system.evaluate(design)
        penalised = self.rows.log_density(eta).sum() - alpha @ (eta - self.trend) / 2
        own = (penalised - (logdet - self.system.noise.abs().log().sum()) / 2).item()
        log_likelihood, squared_error, gram = self._ranks.total(own, error**2, design.T @ solved)
        return solved, (gram + gram.T) / 2, log_likelihood, math.sqrt(squared_error) / 2

    @property
    def solved_design(self) -> Tensor:
        return self._sums[0]

    @property
    def information(self) -> Tensor:
        """XᵀK⁻¹X."""
        return self._sums[1]

    @property
    def log_likelihood(self) -> float:
        return self._sums[2]

    @property
    def error(self) -> float:
        return self._sums[3]

    @cached_property
    def skew(self) -> Skew:
        return skew(self.mode, self.rows)

    @property
    def quadratic(self) -> Quadratic:
        information, design = self.information, self.data.design
        if not design.shape[1]:
            return Quadratic(self.coefficients, self.coefficients, information)
        (gradient,) = self._ranks.total(design.T @ (self.mode.alpha + self.skew.alpha))
        return Quadratic(self.coefficients, gradient, information)


def condition(
    solver: Solver,
    state: State,
    coefficients: Tensor,
    guess: Tensor | None,
    *,
    space: ParameterSpace | None = None,
    ranks: Ranks | None = None,
    degrees: Sequence[int] = (),
    repeated: bool = True,
    integrated: bool = False,
    like: Conditioned | None = None,
) -> Conditioned:
    """Condition on the solver's data.

    Args:
        coefficients: On the design.
        guess: At the mode of the linear predictor. Gaussian data need none.
        space: Slopes will be asked for in its free parameters.
        degrees: The least that sparse precisions get.
        repeated: Whether the solver will be asked for other parameters too.
        integrated: Whether a mode is over the coefficients too, under a flat prior.
        like: An earlier Laplace result at the same state, whose system and weights the search for the mode starts from.
    """
    data, ranks = solver.data, ranks or Ranks()
    is_gaussian = data.log_likelihood(state).is_gaussian

    def build(noise: Tensor) -> System:
        if like is not None:
            return like.system
        return solver.system(state, noise, space, degrees=degrees, repeated=repeated, reweighted=not is_gaussian)

    if is_gaussian:
        return Exact(data, state, coefficients, ranks, build)
    assert guess is not None
    return Laplace(data, state, coefficients, ranks, build, guess, integrated)

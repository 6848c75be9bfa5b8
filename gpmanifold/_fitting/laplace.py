"""The Laplace approximation to the likelihood, and its gradient.

At the mode η = μ + K₀a, with W = −ℓ″ and K = K₀ + W⁻¹, it is ℓ(η) − aᵀK₀a / 2 − log det(I + K₀W) / 2. The first two
terms are stationary in η, but the determinant is not. With its pull s = ℓ‴ v / 2, where v = Var η, and t = (I +
WK₀)⁻¹s, the slopes are

    (a / 2 + t)ᵀ δK₀ a − tr(K⁻¹ δK₀) / 2        in a term's parameters,
    Xᵀ (a + t)                                  in the coefficients,
    Σ δℓ + vᵀ δℓ″ / 2 + (K₀ t)ᵀ δℓ′             in the likelihood's.

The coefficients are outside the integral, and are the last entries of θ.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gpmanifold._fitting.mode import Mode, find_mode, skew
from gpmanifold._fitting.objective import STEP, Height, Objective, Solver, Trial
from gpmanifold._inference.system import System
from gpmanifold._model.parameters import Parameters
from gpmanifold._model.priors import CoefficientPrior
from gpmanifold._model.state import State
from gpmanifold._model.team import Team

_FARTHEST = 200.0  # That a coefficient may take the predictor from its start, in root mean square.


class LaplaceObjective(Objective):
    memory = 10

    def __init__(
        self,
        solver: Solver,
        parameters: Parameters,
        coefficients: CoefficientPrior,
        team: Team,
        origin: Tensor,
        guess: Tensor,
        spread: float,
    ) -> None:
        """The search starts from the coefficients `origin`, and looks for its first mode near `guess`."""
        super().__init__(solver, parameters, coefficients, team)
        self._origin, self._guess, self.unit = origin, guess, math.sqrt(self.count * spread)
        ends = np.full(len(origin), _FARTHEST)
        self.lower, self.upper = np.append(self.lower, -ends), np.append(self.upper, ends)
        self.scales = np.append(np.where(self.scales == "variance", "log", self.scales), ["coefficient"] * len(ends))

    def start(self) -> np.ndarray:
        return np.clip(np.append(self.parameters.read(), np.zeros(len(self._origin))), self.lower, self.upper)

    def _evaluate(self, theta: np.ndarray, last: Height | None) -> Trial:
        data, parameters, count = self.data, self.parameters, len(self.parameters)
        state, coefficients = parameters.at(theta[:count]), self._origin + self.unit * torch.from_numpy(theta[count:])
        trend = data.offset + data.design @ coefficients

        def build(noise: Tensor) -> System:
            prior, degrees = self.solver.prior(state, noise, parameters.freedom), last.degrees if last else ()
            return self.solver.router.system(prior, data.sites, noise, degrees=degrees, reweighted=True)

        guess = self._guess if last is None or last.mode is None else last.mode
        eta, weights, system = mode = find_mode(build, state.likelihood, data.response, trend, guess)
        solved, logdet, error = system.evaluate(data.design)
        fitted = state.likelihood.log_density(eta, data.response).sum() - weights @ (eta - trend) / 2
        own = (fitted - (logdet - system.noise.abs().log().sum()) / 2).item()
        log_likelihood, squared_error, gram = self.team.total(own, error**2, data.design.T @ solved)
        precision = (gram + gram.T) / 2 + self.coefficient_prior.precision
        value = log_likelihood + parameters.log_prior(theta[:count]) + self.coefficient_prior.log_density(coefficients)
        error, covariance = math.sqrt(squared_error) / 2, torch.linalg.pinv(precision, hermitian=True)
        height = Height(theta, value, log_likelihood, error, *self.describe(system), coefficients, covariance, eta)
        return Trial(height, partial(self._slopes, mode, theta, state, coefficients, precision))

    def _slopes(
        self, mode: Mode, theta: np.ndarray, state: State, coefficients: Tensor, precision: Tensor, rough: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        (eta, weights, system), data, count = mode, self.data, len(self.parameters)
        variance, change, move = skew(mode, state.likelihood.derivatives(eta, data.response)[2])
        traces, moved = self.covariance_slopes(system, theta, state, weights, False)
        gradient = (weights / 2 + change) @ moved - traces / 2
        places = np.flatnonzero(self.parameters.having(roles=["likelihood"]))
        scores = eta.new_zeros(len(eta), len(places))
        for column, place in enumerate(places.tolist()):
            of_density, of_first, of_second = self._likelihood_slopes(theta[:count], place, eta)
            scores[:, column] = of_density + variance * of_second / 2
            gradient[place] = scores[:, column].sum() + move @ of_first
        information = moved.T @ system.approximate_solve(moved) / 2
        information[np.ix_(places, places)] = scores.T @ scores
        gradient, information, pull = self.team.total(gradient, information, data.design.T @ (weights + change))
        prior_gradient, prior_information = map(torch.from_numpy, self.parameters.prior_slopes(theta[:count]))
        gradient = torch.cat(
            [gradient + prior_gradient, self.unit * (pull + self.coefficient_prior.gradient(coefficients))]
        )
        information = torch.block_diag((information + information.T) / 2 + prior_information, self.unit**2 * precision)
        return gradient.numpy(), information.numpy()

    def _likelihood_slopes(self, theta: np.ndarray, place: int, eta: Tensor) -> Tensor:
        """Of ℓ, ℓ′ and ℓ″ at each observation."""
        ends, response = [], self.data.response
        for step in (STEP, -STEP):
            self.parameters.write(theta + step * (np.arange(len(theta)) == place))
            likelihood = self.parameters.state.likelihood
            ends.append(
                torch.stack([likelihood.log_density(eta, response), *likelihood.derivatives(eta, response)[:2]])
            )
        return (ends[0] - ends[1]) / (2 * STEP)

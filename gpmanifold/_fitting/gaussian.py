"""The Gaussian log-likelihood with the coefficients profiled out, its gradient, and the average information."""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._fitting.objective import Height, Objective, Trial
from gpmanifold._inference.system import System
from gpmanifold._model.priors import CoefficientPrior
from gpmanifold._model.state import State
from gpmanifold._model.team import Team


class Regression(NamedTuple):
    """Generalised least squares, as a shift from coefficients that were fitted by ordinary ones."""

    shift: Tensor
    covariance: Tensor
    solved_design: Tensor  # K⁻¹ X
    weights: Tensor  # K⁻¹ times the residual.
    quadratic: float  # The residual times that.

    @classmethod
    def solve(
        cls, columns: Tensor, solution: Tensor, ordinary: Tensor, prior: CoefficientPrior, team: Team
    ) -> "Regression":
        """`columns` is [what the `ordinary` coefficients leave, X], and `solution` is K⁻¹ times that."""
        (gram,) = team.total(columns.T @ solution)
        gram = (gram + gram.T) / 2
        covariance = torch.linalg.inv(gram[1:, 1:] + prior.precision)
        shift = covariance @ (gram[1:, 0] + prior.gradient(ordinary))
        mix = torch.cat([shift.new_ones(1), -shift])
        return cls(shift, covariance, solution[:, 1:], solution @ mix, (mix @ gram @ mix).item())


class GaussianObjective(Objective):
    """If the variances and the noise can be scaled together, every evaluation takes the best such scale."""

    memory = 1

    @cached_property
    def _ordinary(self) -> tuple[Tensor, Tensor, bool]:
        """Least-squares coefficients; their residual beside the design; and whether the scale can be profiled."""
        data = self.data
        coefficients, residual = data.trend.regress(data.design, data.y - data.offset, self.team)
        known, left, size = self.team.total(data.known_noise.sum(), residual.norm(), data.y.norm())
        free = self.parameters.can_rescale and self.coefficient_prior.is_flat and not known and left > 1e-13 * size
        return coefficients, torch.column_stack([residual, data.design]), bool(free)

    def start(self) -> np.ndarray:
        return np.clip(self.parameters.read(), self.lower, self.upper)

    def _evaluate(self, theta: np.ndarray, last: Height | None) -> Trial:
        parameters, data, (ordinary, columns, rescales) = self.parameters, self.data, self._ordinary
        state = parameters.at(theta)
        noise = data.known_noise + state.likelihood.values["noise"]
        prior = self.solver.prior(state, noise, parameters.freedom)
        system = self.solver.router.system(prior, data.sites, noise, degrees=last.degrees if last else ())
        solution, logdet, error = system.evaluate(columns)
        regression = Regression.solve(columns, solution, ordinary, self.coefficient_prior, self.team)
        logdet, squared_error = self.team.total(logdet, error**2)
        scale = max(regression.quadratic / self.count, 1e-300) if rescales else 1.0
        scaled, coefficients = theta + math.log(scale) * (self.scales == "variance"), ordinary + regression.shift
        log_likelihood = -(regression.quadratic / scale + logdet + self.count * math.log(2 * math.pi * scale)) / 2
        value = log_likelihood + parameters.log_prior(scaled) + self.coefficient_prior.log_density(coefficients)
        error, covariance = math.sqrt(squared_error) / 2, regression.covariance * scale
        height = Height(scaled, value, log_likelihood, error, *self.describe(system), coefficients, covariance)
        return Trial(height, partial(self._slopes, system, theta, state, regression, scale))

    def _slopes(
        self, system: System, theta: np.ndarray, state: State, regression: Regression, scale: float, rough: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        weights, noise = regression.weights, state.likelihood.values["noise"]
        traces, moved = self.covariance_slopes(system, theta, state, weights, rough)
        for place in np.flatnonzero(self.parameters.having(roles=["likelihood"])):
            traces[place], moved[:, place] = noise * system.noise_slopes(cheap=rough).sum(), noise * weights
        gradient, along = self.team.total((weights @ moved / scale - traces) / 2, regression.solved_design.T @ moved)
        # The coefficients take up the part of each change that lies in the design's span.
        moved = moved - self.data.design @ (regression.covariance @ along)
        (information,) = self.team.total(moved.T @ system.approximate_solve(moved))
        prior_gradient, prior_information = self.parameters.prior_slopes(theta)
        return gradient.numpy() + prior_gradient, (information + information.T).numpy() / (
            4 * scale
        ) + prior_information

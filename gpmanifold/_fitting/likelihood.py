"""The log-likelihood with the coefficients profiled out, its gradient, and the average information."""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.densities.density import Function, SpectralDensity
from gpmanifold._fitting.data import Data
from gpmanifold._fitting.parameters import Parameters
from gpmanifold._inference.router import Router
from gpmanifold._inference.system import System
from gpmanifold._latent.changes import Freedom, OfPower
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.stack import Stack, StackSites

_STEP = 1e-5


class Regression(NamedTuple):
    """Generalised least squares for what the ordinary trend left."""

    coefficients: Tensor
    covariance: Tensor
    solved_design: Tensor  # K⁻¹ X
    weights: Tensor  # K⁻¹ times the residual.

    @classmethod
    def from_solution(cls, columns: Tensor, solution: Tensor) -> "Regression":
        """`columns` is [y, X], and `solution` is K⁻¹ times that."""
        gram = columns.T @ solution
        covariance = torch.linalg.inv((gram + gram.T)[1:, 1:] / 2)
        coefficients = covariance @ gram[1:, 0]
        return cls(coefficients, covariance, solution[:, 1:], solution[:, 0] - solution[:, 1:] @ coefficients)


def regression_columns(data: Data) -> Tensor:
    return torch.column_stack([data.trend[1], data.design(data.covariates)])


def scaled_gamma(router: Router, density: SpectralDensity, variance: float) -> Function:
    """Frozen: later changes to the density do not reach it."""
    gamma, scale = router.field.gamma(copy.deepcopy(density).requires_grad_(False)), math.sqrt(variance)
    return lambda eigenvalues: scale * gamma(eigenvalues)


class Point:
    """One evaluation. If the variance and the noise can be scaled together, `theta` has the best such scale."""

    def __init__(
        self, router: Router, data: Data, parameters: Parameters, theta: np.ndarray, least_degree: int
    ) -> None:
        self._router, self._parameters, self._theta = router, parameters, theta
        parameters.write(theta)
        self._noise = parameters.scalars["noise"]
        noise = torch.from_numpy(data.known_noise + self._noise)
        self._system: System = router.system(
            Stack(
                [
                    FieldTerm(
                        router.field.store,
                        self._gamma(),
                        None,
                        noise.median().item(),
                        Freedom(any(c.name not in ("kappa", "variance", "noise") for c in parameters.coordinates)),
                    )
                ]
            ),
            StackSites([data.sites]),
            noise,
            degrees=least_degree,
        )
        columns, count = regression_columns(data), len(data.y)
        solution, logdet, logdet_error = self._system.evaluate(columns)
        self._design, self._regression = columns[:, 1:], Regression.from_solution(columns, solution)
        quadratic = (columns[:, 0] @ self._regression.weights).item()
        rescale = parameters.can_rescale and data.spread and not data.known_noise.any()
        self._scale = quadratic / count if rescale else 1.0
        self.theta = theta + math.log(self._scale) * parameters.named("variance", "noise")
        self.log_likelihood = -(quadratic / self._scale + logdet + count * math.log(2 * math.pi * self._scale)) / 2
        self.error, self.degree = logdet_error / 2, self._system.degrees
        self.value = self.log_likelihood + parameters.log_prior(self.theta)
        self.coefficients = data.trend[0] + self._regression.coefficients
        self.coefficient_covariance = self._regression.covariance * self._scale

    def _gamma(self) -> Function:
        return scaled_gamma(self._router, self._parameters.density, self._parameters.scalars["variance"])

    def _changes(self, steps: np.ndarray) -> Function:
        """The slope of γ² along each step. Central differences serve any density, and lose only six digits."""
        ends = []
        for theta in (*(self._theta + steps), *(self._theta - steps)):
            self._parameters.write(theta)
            ends.append(self._gamma())

        def changes(eigenvalues: np.ndarray) -> Tensor:
            above, below = torch.stack([gamma(eigenvalues) for gamma in ends]).square().chunk(2)
            return (above - below) / (2 * _STEP)

        return changes

    def slopes(self, rough: bool) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the information of the value. The factors are freed afterwards."""
        system, (_, covariance, solved_design, weights) = self._system, self._regression
        del self._system
        is_noise = self._parameters.named("noise")
        # The last step is there so that the batch is never empty.
        steps = _STEP * np.vstack([np.eye(len(is_noise))[~is_noise], np.zeros((int(is_noise.all()), len(is_noise)))])
        traces, products = system.slopes(0, OfPower(self._changes(steps)), weights[:, None], rough=rough)
        diagonal = system.noise_slopes(rough=rough)
        count = int((~is_noise).sum())
        traces, moved = traces[:count], products[:count, :, 0].T
        if is_noise.any():
            traces = torch.cat([traces, self._noise * diagonal.sum()[None]])
            moved = torch.column_stack([moved, self._noise * weights])
        gradient = (weights @ moved / self._scale - traces) / 2
        # The coefficients take up the part of each change that lies in the design's span.
        moved = moved - self._design @ (covariance @ (solved_design.T @ moved))
        information = moved.T @ system.approximate_solve(moved)
        prior_gradient, prior_information = self._parameters.prior_slopes(self.theta)
        symmetric = (information + information.T).numpy() / (4 * self._scale)
        return gradient.numpy() + prior_gradient, symmetric + prior_information

"""The posterior density of the parameters, with the terms, the coefficients and a common scale integrated out.

About coefficients b₀ the log-likelihood is a height, plus gᵀδ − δᵀGδ / 2 for a step δ, with G = XᵀK⁻¹X. That is exact
for Gaussian data. For others it is Laplace's approximation, once b₀ is near the top. Either way the integral over δ is
a normal one. If Gaussian data's variances and noise are all multiplied by eᵗ, so is K, and one factor serves every t.
That integral is a sum over a grid, and the first variance leaves the coordinates: the others become ratios to it.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._fitting.bayes.priors import Priors
from gpmanifold._fitting.diagnostics import covariance_of
from gpmanifold._fitting.mode import find_mode, skew
from gpmanifold._fitting.newton import maximise
from gpmanifold._fitting.objective import Objective
from gpmanifold._inference.system import System
from gpmanifold._limits import AccuracyError
from gpmanifold._model.state import State

_GRID = 65
_MOST_STEPS = 25
_NEAR = 0.1  # A squared step of the coefficients, in standard deviations, that needs no new mode.
_WIDEST = 2.0  # Of the first guess at a standard deviation, on a log scale.
_MODE_ENTRIES = 2**23


class Quadratic(NamedTuple):
    """b₀, g and G."""

    origin: np.ndarray
    pull: np.ndarray
    gram: np.ndarray


class MarginalValue(NamedTuple):
    """The log density at one point, and the distributions of t and the coefficients there."""

    value: float
    error: float  # By Monte Carlo, and alike for the same `pattern`.
    pattern: tuple
    quadratic: Quadratic
    shifts: np.ndarray  # A grid of t,
    shares: np.ndarray  # and its probabilities.


class Marginal:
    """Making it finds the mode of θ.

    Attributes:
        centre: That mode, as a point in the coordinates that are left.
        covariance: A first guess at theirs.
        leverage: Unless the data are Gaussian: η at the centre, and its slopes in the coefficients.
    """

    def __init__(self, objective: Objective, priors: Priors) -> None:
        self._objective, self._priors, parameters, data = objective, priors, objective.parameters, objective.data
        count = len(parameters)
        height, _, information, _ = maximise(objective, objective.start(), enough=0.05, most_steps=30)
        self._degrees, self._theta, self._origin = height.degrees, height.theta[:count], height.coefficients
        self._modes = [] if height.mode is None else [(self._theta, height.coefficients, height.mode)]
        self.leverage: tuple[Tensor, Tensor] | None = None
        self._scaled, state = parameters.having(scale="variance"), parameters.state
        noisy = parameters.having(roles=["likelihood"]).any() or state.likelihood.values.get("noise") == 0
        free = parameters.having(roles=["variance"]).sum() == len(state.terms) and noisy
        self._scaled &= bool(free and height.mode is None and not data.known_noise.any())
        first = np.flatnonzero(self._scaled)[:1]
        self._kept, reduce = np.delete(np.arange(count), first), np.eye(count)
        reduce[:, first] -= self._scaled[:, None]
        reduce, self._level = reduce[self._kept], self._scaled * self._theta[first].sum()
        self.centre = reduce @ self._theta
        self.lower = (parameters.lower - self._scaled * parameters.upper[first].sum())[self._kept]
        self.upper = (parameters.upper - self._scaled * parameters.lower[first].sum())[self._kept]
        widest = np.where(parameters.having(scale="raw"), np.inf, _WIDEST)
        information = information.copy()
        information[:count, :count] += np.diag(np.minimum(widest, (parameters.upper - parameters.lower) / 2) ** -2.0)
        self.covariance = (
            reduce @ covariance_of(information)[:count, :count] @ reduce.T if count else information[:0, :0]
        )
        self._widths = np.sqrt(self.covariance.diagonal())

    def theta(self, points: np.ndarray, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        theta = self._level + np.multiply.outer(shifts + np.zeros(points.shape[:-1]), self._scaled)
        theta[..., self._kept] += points
        return theta

    def evaluate(self, point: np.ndarray) -> MarginalValue:
        theta, parameters = self.theta(point), self._objective.parameters
        state, shifts = parameters.at(theta), np.zeros(1)
        if self._modes:
            values, error, system, quadratic = self._laplace(state, theta)
        else:
            logdet, squares, error, system, quadratic = self._gaussian(state)
            if self._scaled.any():
                low, high = ((end - theta)[self._scaled] for end in (parameters.lower, parameters.upper))
                if low.max() >= high.min():
                    raise AccuracyError("The variances are too far apart.")
                shifts, inside = np.linspace(low.max(), high.min(), _GRID), theta
                theta = theta + shifts[_GRID // 2] * self._scaled  # Inside the priors' supports.
            for _ in range(6):
                values = self._integral(quadratic, shifts) - (logdet + squares / np.exp(shifts)) / 2
                if len(shifts) == 1:
                    break
                moves = shifts - (theta - inside)[self._scaled][0]
                values += self._priors.along_scale(theta, self._scaled, moves) - len(system.noise) * shifts / 2
                values += np.log(np.convolve(np.diff(shifts), [0.5, 0.5]))
                found = np.flatnonzero(values >= np.nanmax(values) - 12)
                if len(found) > _GRID / 3 or not len(found):
                    break
                shifts = np.linspace(shifts[max(found[0] - 1, 0)], shifts[min(found[-1] + 1, _GRID - 1)], _GRID)
        total = np.logaddexp.reduce(values)
        if not math.isfinite(value := total + parameters.log_prior(theta)):
            raise AccuracyError("The posterior density is 0 or not finite at these parameters.")
        return MarginalValue(value, error / 2, system.degrees, quadratic, shifts, np.exp(values - total))

    def coefficients(self, quadratic: Quadratic, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each t, their mean and the lower Cholesky factor of their precision."""
        prior, shrink = self._objective.coefficient_prior, np.exp(-shifts)[:, None]
        precision = shrink[..., None] * quadratic.gram + prior.precision.numpy()
        pull = shrink * quadratic.pull + prior.gradient(torch.from_numpy(quadratic.origin)).numpy()
        try:
            root = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError as error:
            raise AccuracyError("The coefficients have no proper posterior at these parameters.") from error
        return quadratic.origin + np.linalg.solve(precision, pull[..., None])[..., 0], root

    def _integral(self, quadratic: Quadratic, shifts: np.ndarray) -> np.ndarray:
        mean, root = self.coefficients(quadratic, shifts)
        gain = np.square(np.einsum("ti,tij->tj", mean - quadratic.origin, root)).sum(1) / 2
        level = self._objective.coefficient_prior.log_density(torch.from_numpy(quadratic.origin))
        return level + gain - np.log(root.diagonal(0, 1, 2)).sum(1)

    def _system(self, state: State, noise: Tensor) -> System:
        solver, laplace = self._objective.solver, bool(self._modes)
        prior = solver.prior(state, noise, self._objective.parameters.freedom)
        return solver.router.system(prior, solver.data.sites, noise, degrees=self._degrees, reweighted=laplace)

    def _gaussian(self, state: State) -> tuple[float, float, float, System, Quadratic]:
        data = self._objective.data
        system = self._system(state, data.known_noise + state.likelihood.values["noise"])
        columns = torch.column_stack([data.y - data.offset - data.design @ self._origin, data.design])
        solution, logdet, error = system.evaluate(columns)
        gram = (columns.T @ solution + solution.T @ columns).numpy() / 2
        return logdet, gram[0, 0], error, system, Quadratic(self._origin.numpy(), gram[0, 1:], gram[1:, 1:])

    def _laplace(self, state: State, theta: np.ndarray) -> tuple[np.ndarray, float, System, Quadratic]:
        data, likelihood, still = self._objective.data, state.likelihood, np.zeros(1)
        _, origin, guess = min(self._modes, key=lambda each: np.square((each[0] - theta) / self._widths).sum())
        build, last, length = (lambda noise: self._system(state, noise)), np.zeros(len(origin)), 1.0
        for _ in range(_MOST_STEPS):
            trend = data.offset + data.design @ origin
            eta, weights, system = mode = find_mode(build, likelihood, data.response, trend, guess)
            solved, logdet, error = system.evaluate(data.design)
            change = skew(mode, likelihood.derivatives(eta, data.response)[2])[1] if len(origin) else 0
            gram, slopes = (data.design.T @ solved).numpy(), system.noise[:, None] * solved
            quadratic = Quadratic(origin.numpy(), (data.design.T @ (weights + change)).numpy(), (gram + gram.T) / 2)
            (mean,), (root,) = self.coefficients(quadratic, still)
            step = mean - quadratic.origin
            if (size := np.square(step @ root).sum()) < (_NEAR if self.leverage else 1e-3):
                break
            length /= 2 if (step @ root) @ (last @ root) < -size / 2 else 1  # It overshot.
            last = step * length * min(1, 3 / math.sqrt(size))
            origin, guess = origin + torch.from_numpy(last), eta + slopes @ torch.from_numpy(last)
            build = system.reweighted
        else:
            raise AccuracyError("The coefficients' mode was not found. Give them a prior, or hold more parameters.")
        self.leverage = self.leverage or (eta, slopes)
        if len(self._modes) * len(eta) < _MODE_ENTRIES:
            self._modes.append((theta, torch.from_numpy(mean), eta + slopes @ torch.from_numpy(step)))
        fitted = likelihood.log_density(eta, data.response).sum() - weights @ (eta - trend) / 2
        height = (fitted - (logdet - system.noise.abs().log().sum()) / 2).item()
        return height + self._integral(quadratic, still), error, system, quadratic

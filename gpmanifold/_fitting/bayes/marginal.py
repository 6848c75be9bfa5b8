"""The posterior density of the parameters, with the terms, the coefficients and a common scale integrated out.

About coefficients b₀, the log-likelihood is its value there plus gᵀδ − δᵀGδ / 2 for a step δ, with G = XᵀK⁻¹X. That is
exact for Gaussian data. For others it is Laplace's approximation, once b₀ is near the top. Either way the integral over
δ is a normal one. If Gaussian data's variances and noise are all multiplied by eᵗ, so is K, and one factor serves every
*shift* t. That integral is a sum over a grid, and the first variance leaves the coordinates: the others become ratios
to it. A *point* is θ in the coordinates that are left.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._fitting.checks.errors import covariance_of
from gpmanifold._fitting.conditioning.conditioned import Conditioned, Exact, Laplace, Quadratic, condition
from gpmanifold._fitting.search.gaussian import common_scale
from gpmanifold._fitting.search.newton import maximise
from gpmanifold._fitting.search.objective import Objective
from gpmanifold._limits import AccuracyError
from gpmanifold._model.priors.density import ProperLogPrior
from gpmanifold._model.state import State

# The grid of shifts is narrowed, at most this often, until a third of it lies this near the top of the log density.
_GRID, _MOST_NARROWINGS, _NEGLIGIBLE_DROP = 65, 6, 12.0
# The centre only starts the proposals, so a third of a deviation is near enough.
_CENTRE_GAIN, _CENTRE_STEPS = 0.05, 30
# Squared steps of the coefficients, in standard deviations, that need no new mode: at the centre, and elsewhere.
_NEAR_AT_CENTRE, _NEAR = 1e-3, 0.1
_LONGEST_STEP, _MOST_STEPS = 3.0, 25  # Likewise in standard deviations. One or two steps are usual.
_WIDEST = 2.0  # Of the first guess at a standard deviation, on a log scale.
_MODE_ENTRIES = 2**23  # Numbers in the modes that are kept as starts: 64 MiB.


class MarginalValue(NamedTuple):
    """The log density at one point, and the distributions of the shift and the coefficients there.

    Attributes:
        error: By Monte Carlo. It is alike for the same `pattern` of the sparse precisions.
        quadratic: b₀, g and G.
        shifts: A grid of t, with the probabilities `shares`.
    """

    value: float
    error: float
    pattern: tuple
    quadratic: Quadratic
    shifts: np.ndarray
    shares: np.ndarray


class Marginal:
    """Making it finds the mode of θ.

    Attributes:
        centre: That mode, as a point. Points lie between `lower` and `upper`.
        covariance: A first guess at that of the points.
        leverage: Unless the data are Gaussian: η at the centre, and its slopes in the coefficients.
    """

    def __init__(self, objective: Objective) -> None:
        assert isinstance(objective.log_prior, ProperLogPrior)
        self._objective, self._log_prior, space = objective, objective.log_prior, objective.space
        self._prior, count = objective.problem.coefficient_prior, len(space)
        top, _, information, _ = maximise(objective, objective.start(), enough=_CENTRE_GAIN, most_steps=_CENTRE_STEPS)
        self._degrees, theta, self._origin = top.degrees, top.theta[:count], top.coefficients
        self._modes = [] if top.mode is None else [(theta, top.coefficients, top.mode)]
        self.leverage: tuple[Tensor, Tensor] | None = None
        self._scaled = np.zeros(count, bool) if self._modes else common_scale(objective.data, space)
        first = np.flatnonzero(self._scaled)[:1]
        self._kept, to_point = np.delete(np.arange(count), first), np.eye(count)
        to_point[:, first] -= self._scaled[:, None]
        to_point, self._level = to_point[self._kept], self._scaled * theta[first].sum()
        self.centre = to_point @ theta
        self.lower = (space.lower - self._scaled * space.upper[first].sum())[self._kept]
        self.upper = (space.upper - self._scaled * space.lower[first].sum())[self._kept]
        widest = np.minimum(
            np.where(space.mask(lambda each: each.scale.is_sized), _WIDEST, np.inf), (space.upper - space.lower) / 2
        )
        information = information.copy()
        information[:count, :count] += np.diag(widest**-2.0)
        covariance = covariance_of(information)[:count, :count] if count else information[:0, :0]
        self.covariance, self._widths = to_point @ covariance @ to_point.T, np.sqrt(covariance.diagonal())

    def theta(self, points: np.ndarray, shifts: np.ndarray | float = 0.0) -> np.ndarray:
        """θ for points and their shifts."""
        theta = self._level + np.multiply.outer(shifts + np.zeros(points.shape[:-1]), self._scaled)
        theta[..., self._kept] += points
        return theta

    def evaluate(self, point: np.ndarray) -> MarginalValue:
        theta = self.theta(point)
        state, shifts = self._objective.space.at(theta), np.zeros(1)
        conditioned = (
            self._at_best_coefficients(state, theta) if self._modes else self._condition(state, self._origin, None)
        )
        if isinstance(conditioned, Exact) and self._scaled.any():
            shifts, values = self._over_shifts(conditioned, theta)
        else:
            values = conditioned.log_likelihood + self._integral(conditioned.quadratic, shifts) + self._log_prior(theta)
        if not math.isfinite(total := np.logaddexp.reduce(values)):
            raise AccuracyError("The posterior density is 0 or not finite at these parameters.")
        pattern = conditioned.system.degrees
        return MarginalValue(total, conditioned.error, pattern, conditioned.quadratic, shifts, np.exp(values - total))

    def coefficients(self, quadratic: Quadratic, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each shift, the coefficients' mean and the lower Cholesky factor of their precision."""
        (origin, gradient, information), shrink = (part.numpy() for part in quadratic), np.exp(-shifts)[:, None]
        precision = shrink[..., None] * information + self._prior.precision.numpy()
        gradient = shrink * gradient + self._prior.gradient(quadratic.origin).numpy()
        try:
            root = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError as error:
            raise AccuracyError("The coefficients have no proper posterior at these parameters.") from error
        return origin + np.linalg.solve(precision, gradient[..., None])[..., 0], root

    def _integral(self, quadratic: Quadratic, shifts: np.ndarray) -> np.ndarray:
        """For each shift, the log of the integral over δ, up to a constant."""
        mean, root = self.coefficients(quadratic, shifts)
        gain = np.square(np.einsum("ti,tij->tj", mean - quadratic.origin.numpy(), root)).sum(1) / 2
        return self._prior.log_density(quadratic.origin) + gain - np.log(root.diagonal(0, 1, 2)).sum(1)

    def _condition(
        self, state: State, coefficients: Tensor, guess: Tensor | None, like: Conditioned | None = None
    ) -> Any:
        objective = self._objective
        return condition(
            objective.solver, state, coefficients, guess, space=objective.space, degrees=self._degrees, like=like
        )

    def _over_shifts(self, exact: Exact, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A grid of shifts, and the log of each one's term in the trapezoid rule."""
        space, squares = self._objective.space, exact.squares(torch.zeros_like(self._origin))
        low, high = (space.lower - theta)[self._scaled].max(), (space.upper - theta)[self._scaled].min()
        if low >= high:
            raise AccuracyError("The variances are too far apart.")
        # θ itself may lie outside the priors' supports, so they are taken relative to a shift that is inside.
        shifts, middle = np.linspace(low, high, _GRID), (low + high) / 2
        inside = theta + middle * self._scaled
        for narrowings_left in reversed(range(_MOST_NARROWINGS)):
            values = self._integral(exact.quadratic, shifts) - (squares / np.exp(shifts) + len(exact.data) * shifts) / 2
            values += self._log_prior.along_scale(inside, self._scaled, shifts - middle)
            values += np.log(np.convolve(np.diff(shifts), [0.5, 0.5]))
            found = np.flatnonzero(values >= np.nanmax(values) - _NEGLIGIBLE_DROP)
            if len(found) > _GRID / 3 or not len(found) or not narrowings_left:
                break
            shifts = np.linspace(shifts[max(found[0] - 1, 0)], shifts[min(found[-1] + 1, _GRID - 1)], _GRID)
        return shifts, values - exact.logdet / 2 + self._log_prior(inside)

    def _at_best_coefficients(self, state: State, theta: np.ndarray) -> Laplace:
        """By Newton's method, from the coefficients and the mode of the nearest θ that has been evaluated."""
        _, origin, guess = min(self._modes, key=lambda each: np.square((each[0] - theta) / self._widths).sum())
        laplace, last_step, length = None, np.zeros(len(origin)), 1.0
        for _ in range(_MOST_STEPS):
            laplace = self._condition(state, origin, guess, like=laplace)
            eta, slopes = laplace.mode.eta, laplace.system.noise[:, None] * laplace.solved_design
            (mean,), (root,) = self.coefficients(laplace.quadratic, np.zeros(1))
            step = mean - origin.numpy()
            if (size := np.square(step @ root).sum()) < (_NEAR if self.leverage else _NEAR_AT_CENTRE):
                self.leverage = self.leverage or (eta, slopes)
                if len(self._modes) * len(eta) < _MODE_ENTRIES:
                    self._modes.append((theta, torch.from_numpy(mean), eta + slopes @ torch.from_numpy(step)))
                return laplace
            if (step @ root) @ (last_step @ root) < -size / 2:  # The last step overshot.
                length /= 2
            last_step = step * length * min(1, _LONGEST_STEP / math.sqrt(size))
            origin, guess = origin + torch.from_numpy(last_step), eta + slopes @ torch.from_numpy(last_step)
        raise AccuracyError("The coefficients' mode was not found. Give them a prior, or hold more parameters.")

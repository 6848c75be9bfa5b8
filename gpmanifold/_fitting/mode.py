"""The mode of the linear predictor η given data that are not Gaussian.

Write η = μ + K₀ a, with the trend μ and the terms' covariance K₀. The mode maximises ℓ(η) − aᵀK₀a / 2, where a = ℓ′(η).
A Newton step solves the Gaussian problem with the weights W = −ℓ″ for the pull ℓ′ − a, so Σ⁻¹ is never needed. Any
positive weights give a direction of ascent, and old ones serve for as long as the steps shrink fast.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpmanifold._inference.system import System
from gpmanifold._likelihoods.likelihood import Likelihood, Observations
from gpmanifold._limits import AccuracyError

MOST_STEPS = 400
_SHRINKING = 0.1


class Mode(NamedTuple):
    eta: Tensor
    weights: Tensor  # a
    system: System  # With the curvature at the mode.


def _noise(weights: Tensor) -> Tensor:
    """A weight that is lost beside the others is as good as any other such."""
    least = 1e-12 * weights.abs().mean() + 1e-200
    return 1 / torch.where(weights.abs() < least, least, weights)


def find_mode(
    build: Callable[[Tensor], System], likelihood: Likelihood, response: Observations, trend: Tensor, guess: Tensor
) -> Mode:
    """`build` makes a system from its noise, and is called once."""

    def height(eta: Tensor, weights: Tensor) -> Tensor:
        return likelihood.kernel(eta, response) - weights * (eta - trend) / 2

    def at(eta: Tensor, system: System, near: bool) -> System:
        """Far from the mode, or where the curvature is not that of a maximum, the information stands in."""
        information, curvature = likelihood.information(eta, response), -likelihood.derivatives(eta, response)[1]
        if near and (curvature < 0).any():
            try:
                return system.reweighted(_noise(curvature))
            except AccuracyError:
                information = curvature.clamp_min(0) + information / 10
        noise = _noise(information)
        return system if torch.equal(noise, system.noise) else system.reweighted(noise)

    system = build(_noise(likelihood.information(guess, response)))
    enough = (1e-13 if system.is_exact else 1e-10) * max(len(trend), 1000)
    eta, weights, last, fresh = trend, torch.zeros_like(trend), torch.inf, True
    pull = likelihood.derivatives(guess, response)[0] + (guess - trend) / system.noise
    for step in range(MOST_STEPS):
        change, move = (part[:, 0] for part in system.respond(pull[:, None], 1e-2 if step else 1e-4))
        decrement, level, length = (pull @ move).item(), height(eta, weights), 1.0
        slack = 1e-14 * level.abs().sum() + enough
        while not (height(eta + length * move, weights + length * change) - level).sum() >= -slack and length > 1e-12:
            length /= 3
        stalls = step > 0 and fresh and (length <= 1e-12 or decrement > last) and abs(decrement) < 1e3 * slack
        if length > 1e-12:
            eta, weights = eta + length * move, weights + length * change
        if step and (abs(decrement) < enough or stalls):
            curvature = _noise(-likelihood.derivatives(eta, response)[1])
            return Mode(eta, weights, system if torch.equal(curvature, system.noise) else system.reweighted(curvature))
        slow = length < 1 or decrement > _SHRINKING * last or not system.solves_cheaply
        older, last = system, decrement if step else torch.inf
        system = at(eta, system, step > 0 and decrement < 1) if slow else system
        fresh, pull = slow or system is not older, likelihood.derivatives(eta, response)[0] - weights
    raise AccuracyError(
        f"The mode of the field was not found in {MOST_STEPS} steps. Look for gross errors in `y`, `offset` and "
        "`exposure`, or hold the likelihood's parameters with `fixed`."
    )


def skew(mode: Mode, third: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior variances v of η; and the changes in a and in η that the pull ℓ‴ v / 2 makes.

    That pull is the slope of −log det(I + K₀W) / 2 in η. It also takes the mode to the posterior mean, to first order.
    """
    noise = mode.system.noise
    variance = noise * (1 - noise * mode.system.noise_slopes())
    change, move = mode.system.respond((third * variance / 2)[:, None], 1e-4)
    return variance, change[:, 0], move[:, 0]

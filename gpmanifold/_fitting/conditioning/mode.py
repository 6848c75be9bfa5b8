"""The mode of the linear predictor η given data that are not Gaussian.

Write η = μ + K₀ α, with the trend μ and the terms' covariance K₀. The mode maximises ℓ(η) − αᵀK₀α / 2, and there
α = ℓ′(η). A Newton step solves the Gaussian problem with the weights W = −ℓ″ for the gradient ℓ′ − α, so the terms'
precision is never needed. Any positive weights give a direction of ascent, so old ones, whose system is already
factored, serve for as long as the steps shrink fast.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from gpmanifold._fitting.conditioning.with_trend import WithTrend
from gpmanifold._inference.system import System
from gpmanifold._limits import AccuracyError
from gpmanifold._model.stacking import StackedLogLikelihood

AnySystem = TypeVar("AnySystem", bound=System | WithTrend)

MOST_STEPS = 400  # Tens are usual. Far from the mode of an exponential, a step moves η by only 1.
_FAST_SHRINKING = 0.1  # Old weights are kept while each step's decrement is below this share of the last one.
# The Newton decrement at which the search ends, for each row: near the rounding of an exact route, or of the others.
_EXACT_DECREMENT, _INEXACT_DECREMENT, _FEWEST_ROWS = 1e-13, 1e-10, 1000
_SHORTEST_STEP = 1e-12
_LEAST_WEIGHT = 1e-12  # Of the mean weight in the same response.
# Another iteration can start once no weight is off by more than the first share of itself plus the second of the mean.
_START_SHARE, _START_SHARE_OF_MEAN = 0.3, 0.01
# The first step goes all the way from the trend, so its solve must be tighter than those that only correct it.
_FIRST_TOLERANCE, _LATER_TOLERANCE = 1e-4, 1e-2


class Mode(NamedTuple, Generic[AnySystem]):
    """η and α at the mode, and the system whose weights are the curvature there."""

    eta: Tensor
    alpha: Tensor
    system: AnySystem


def noise_of(weights: Tensor, rows: StackedLogLikelihood) -> Tensor:
    """The noise 1 / W. Weights too small to matter are raised to a floor, which keeps it finite."""
    typical = rows.mean_by_response(weights.abs())
    # All the rows of one response may have been left out.
    least = _LEAST_WEIGHT * torch.where(typical > 0, typical, typical.mean()) + 1e-200
    return 1 / torch.where(weights.abs() < least, least, weights)


def _with_weights(system: AnySystem, weights: Tensor, rows: StackedLogLikelihood) -> AnySystem:
    noise = noise_of(weights, rows)
    return system if torch.equal(noise, system.noise) else system.reweighted(noise)  # type: ignore[return-value]


def _has_weights_near(system: System | WithTrend, weights: Tensor, rows: StackedLogLikelihood) -> bool:
    allowed = _START_SHARE * weights + _START_SHARE_OF_MEAN * rows.mean_by_response(weights)
    return bool(((1 / noise_of(weights, rows) - 1 / system.noise).abs() <= allowed).all())


def _system_at(eta: Tensor, system: AnySystem, rows: StackedLogLikelihood, is_near: bool) -> AnySystem:
    """With the curvature at η. Far from the mode, or if that is not a maximum's, the information stands in for it."""
    information, curvature = rows.information(eta), -rows.derivatives(eta)[1]
    if is_near and (curvature < 0).any():
        try:
            return _with_weights(system, curvature, rows)
        except AccuracyError:
            information = curvature.clamp_min(0) + information / 10
    return _with_weights(system, information, rows)


def find_mode(
    build: Callable[[Tensor], AnySystem],
    rows: StackedLogLikelihood,
    trend: Tensor,
    guess: Tensor,
    *,
    as_start: bool = False,
) -> Mode[AnySystem]:
    """Newton's method for the mode of η. `build(noise)` makes the first system; later steps reweight it.

    With `as_start` it ends as soon as a step has left the weights about right, and does not renew them.
    """

    def objective(eta: Tensor, alpha: Tensor) -> Tensor:
        """Row by row, so that differences are taken before the sum, and keep their digits."""
        return rows.kernel(eta) - alpha * (eta - trend) / 2

    system = build(noise_of(rows.information(guess), rows))
    enough = (_EXACT_DECREMENT if system.is_exact else _INEXACT_DECREMENT) * max(len(trend), _FEWEST_ROWS)
    eta, alpha, last_decrement, has_new_weights = trend, torch.zeros_like(trend), torch.inf, True
    # The first step starts at the trend, where α is known, but follows the quadratic that fits ℓ at the guess.
    gradient = rows.derivatives(guess)[0] + (guess - trend) / system.noise
    for step in range(MOST_STEPS):
        changes = system.respond(gradient[:, None], _LATER_TOLERANCE if step else _FIRST_TOLERANCE)
        change, move = (part[:, 0] for part in changes)
        decrement, before, length = (gradient @ move).item(), objective(eta, alpha), 1.0
        slack = 1e-14 * before.abs().sum() + enough
        while length > _SHORTEST_STEP:
            if (objective(eta + length * move, alpha + length * change) - before).sum() >= -slack:
                eta, alpha = eta + length * move, alpha + length * change
                break
            length /= 3
        if as_start and length == 1 and _has_weights_near(system, rows.information(eta), rows):
            return Mode(eta, alpha, system)
        # Rounding has taken over if even new weights bring no progress, and little is left to gain.
        makes_no_progress = length <= _SHORTEST_STEP or decrement > last_decrement
        has_stalled = has_new_weights and makes_no_progress and abs(decrement) < 1e3 * slack
        if step and (abs(decrement) < enough or has_stalled):
            return Mode(eta, alpha, _with_weights(system, -rows.derivatives(eta)[1], rows))
        has_new_weights = length < 1 or decrement > _FAST_SHRINKING * last_decrement or not system.solves_cheaply
        if has_new_weights:
            system = _system_at(eta, system, rows, is_near=step > 0 and decrement < 1)
        last_decrement, gradient = decrement if step else torch.inf, rows.derivatives(eta)[0] - alpha
    raise AccuracyError(
        f"The mode of the field was not found in {MOST_STEPS} steps. Look for gross errors in `y`, `offset` and "
        "`exposure`, or hold the likelihood's parameters with `fixed`."
    )


class Skew(NamedTuple):
    """The posterior variances v of η, and the changes in α and in η that the gradient ℓ‴ v / 2 makes.

    That gradient is the slope of −log det(I + K₀W) / 2 in η. It also takes the mode to the mean, to first order.
    """

    variance: Tensor
    alpha: Tensor
    eta: Tensor


def skew(mode: Mode, rows: StackedLogLikelihood) -> Skew:
    noise = mode.system.noise
    variance = noise * (1 - noise * mode.system.noise_slopes())
    change, move = mode.system.respond((rows.derivatives(mode.eta)[2] * variance / 2)[:, None], _FIRST_TOLERANCE)
    return Skew(variance, change[:, 0], move[:, 0])

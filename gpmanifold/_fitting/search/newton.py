"""Newton's method on the average information, inside a trust region and the parameters' bounds.

A *gain* is a rise in the objective. A point from which the best step gains g is √(2g) standard errors from the maximum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from gpmanifold._fitting.search.objective import Objective, ObjectiveValue
from gpmanifold._limits import AccuracyError

MOST_STEPS = 60  # About ten are usual. Each coordinate past the fifth adds four more.
# The search ends where a step promises less than this: 0.014 standard errors, or 0.06 under Monte Carlo error. Past
# `_MANY_ROWS` it grows with the rows, as the rounding of the sums does.
_EXACT_GAIN, _INEXACT_GAIN, _MANY_ROWS = 1e-4, 2e-3, 10_000
# If no step can be found, the search has still converged if so little was promised: a third of a standard error.
_NEGLIGIBLE_GAIN = 0.05
# While a step gains more than this, the Monte Carlo error of cheap slopes does no harm.
_CHEAP_SLOPES_GAIN = 200.0
# Below this gain the objective is near enough to a quadratic for the last step to correct the information.
_QUADRATIC_GAIN = 20.0
_SMALLEST_RADIUS = 1e-3
# A step's secant corrects the information only if it finds a curvature within this factor of the expected one.
_TRUSTED_FACTOR = 5.0


class Optimum(NamedTuple):
    """Where a search ended, with the gradient and the information there."""

    result: ObjectiveValue
    gradient: np.ndarray
    information: np.ndarray
    converged: bool


def maximise(
    objective: Objective,
    theta: np.ndarray,
    report: Callable[[ObjectiveValue], None] = lambda result: None,
    *,
    last: ObjectiveValue | None = None,
    enough: float | None = None,
    most_steps: int | None = None,
    corrected: bool = False,
) -> Optimum:
    """The maximum, searched from θ. Each accepted step is passed to `report`.

    Args:
        last: An evaluation nearby.
        enough: The search ends where a step promises to gain less.
        corrected: Whether to return the curvature that a next step would use, in place of the information.
    """
    current, slopes = objective.evaluate(theta, last)
    report(current)
    if not len(theta):
        return Optimum(current, theta, np.zeros((0, 0)), True)
    cheap = current.has_cheap_slopes and last is None
    gradient, information = slopes(cheap)
    curvature, radius, blocks = information, 1.0, objective.independent_blocks()
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(most_steps or MOST_STEPS + 4 * max(len(theta) - 5, 0)):
        del slopes  # So that two sets of factors are never held together.
        best_gain = newton_step(objective, current.theta, gradient, curvature)[1]
        if not cheap and best_gain < (enough or usual_tolerance(objective, current)):
            return Optimum(current, gradient, curvature if corrected else information, True)
        theta, gain = newton_step(objective, current.theta, gradient, curvature, radius, averaged=not secants)
        try:
            trial, slopes = objective.evaluate(theta, current)
        except AccuracyError:  # The density or the solver fails there, so the step was too long.
            trial, slopes = current._replace(value=-np.inf), None  # type: ignore[assignment]
        if not trial.value >= current.value - _slack(current, trial):
            taken = np.abs((theta - current.theta) / _longest_steps(objective, current.theta)).max()
            radius, curvature, secants = min(radius, max(taken, _SMALLEST_RADIUS)) / 4, information, []
            if radius < _SMALLEST_RADIUS:
                converged = not cheap and best_gain < _NEGLIGIBLE_GAIN + current.error / 2
                return Optimum(current, gradient, information, converged)
            continue
        if trial.value - current.value > gain / 2 - _slack(current, trial):
            radius = min(2 * radius, 1.0)
        was_cheap, cheap, previous = cheap, cheap and gain > _CHEAP_SLOPES_GAIN, gradient
        gradient, information = slopes(cheap)
        if (gain < _QUADRATIC_GAIN or objective.memory > 1) and not was_cheap:
            secants = [*secants, (trial.theta - current.theta, previous - gradient)][-objective.memory :]
        else:
            secants = []
        curvature, current = _corrected(information, _within_blocks(secants, blocks)), trial
        report(current)
    return Optimum(current, gradient, information, False)


def usual_tolerance(objective: Objective, result: ObjectiveValue) -> float:
    """The promised gain below which a search ends."""
    return (_INEXACT_GAIN if result.error else _EXACT_GAIN) * max(1, objective.count / _MANY_ROWS)


def _slack(current: ObjectiveValue, trial: ObjectiveValue) -> float:
    """How far the value may seem to fall. The same probes err alike at nearby points, unless the pattern changed."""
    error = np.hypot(current.error, trial.error)
    errs_alike = current.patterns == trial.patterns and current.error and trial.error
    return 1e-6 + 1e-9 * abs(current.value) + (0.5 if errs_alike else 3) * error


def _longest_steps(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """The half-widths of the trust region at its largest. An entry of unknown size may change by a third of itself."""
    pairs = zip(objective.scales, theta, strict=True)
    return np.array([scale.longest_step * (1 if scale.is_sized else max(1, abs(entry) / 3)) for scale, entry in pairs])


def newton_step(
    objective: Objective,
    theta: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    radius: float = 1.0,
    *,
    averaged: bool = False,
) -> tuple[np.ndarray, float]:
    """The best point of the quadratic model in a box, and the gain that it promises.

    `averaged` says that the curvature is the average information as it came, without corrections.
    """
    powers = np.array([scale.power for scale in objective.scales])
    # Where the power is 1, the step is the relative change in the parameter, whose log may fall twice as far.
    linear, longest = powers == 1, radius * _longest_steps(objective, theta)
    low = np.clip(objective.lower - theta, -longest * np.where(linear, 2, 1), -1e-12)
    high = np.clip(objective.upper - theta, 1e-12, longest)
    low, high = (np.where(linear, np.expm1(side), side) for side in (low, high))
    # The quadratic as a least-squares problem, with a little ridge along flat directions.
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(values.clip(0) + 1e-8 + 1e-12 * values.max())
    design, wanted = roots[:, None] * vectors.T, vectors.T @ gradient / roots
    step = lsq_linear(design, wanted, (low, high), method="bvls").x
    gain = gradient @ step - step @ curvature @ step / 2
    # Where the power is 2 and the step falls by over three standard errors, it is read as a step in the square.
    squared = (powers == 2) & averaged & (step < -3 * np.linalg.norm(vectors / roots, axis=1))
    if squared.any() and not squared.all():
        step[squared] = np.maximum(np.log((1 + 2 * step[squared]).clip(1e-9)) / 2, low[squared])
        rest, bounds = wanted - design[:, squared] @ step[squared], (low[~squared], high[~squared])
        step[~squared] = lsq_linear(design[:, ~squared], rest, bounds, method="bvls").x
    step[linear] = np.log1p(step[linear])
    return np.clip(theta + step, objective.lower, objective.upper), float(gain)


def _within_blocks(
    secants: list[tuple[np.ndarray, np.ndarray]], blocks: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """One secant for each independent block in each step, so that a block learns as much as in a search of its own."""
    masks = [blocks == label for label in np.unique(blocks)]
    return [(step * mask, change * mask) for step, change in secants for mask in masks]


def _corrected(information: np.ndarray, secants: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The information is the curvature only if the model is right. BFGS updates add what the last steps saw."""
    for step, change in secants:
        expected = information @ step
        if step @ expected / _TRUSTED_FACTOR < step @ change < _TRUSTED_FACTOR * step @ expected:
            gained, lost = np.outer(change, change) / (step @ change), np.outer(expected, expected) / (step @ expected)
            information = information + gained - lost
    return information

"""Newton steps on the average information, inside a trust region and the parameters' bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from gpmanifold._fitting.likelihood import Point
from gpmanifold._fitting.parameters import Parameters

MOST_STEPS = 60
_REACH = 1.0
# The variance follows the other parameters along a ridge, and must not hold them back.
_VARIANCE_REACH = 3.0
# While a step gains more than this, the probes' noise in the gradient does no harm.
_ROUGH_GAIN = 200.0


class Optimum(NamedTuple):
    point: Point
    information: np.ndarray
    converged: bool


def maximise(
    evaluate: Callable[[np.ndarray, int], Point], parameters: Parameters, count: int, report: Callable[[Point], None]
) -> Optimum:
    point = evaluate(np.clip(parameters.read(), parameters.lower, parameters.upper), ())
    report(point)
    if not len(point.theta):
        return Optimum(point, np.zeros((0, 0)), True)
    rough = len(point.degree) > 0
    gradient, information = point.slopes(rough)
    curvature, radius = information, 1.0
    for _ in range(MOST_STEPS):
        best_gain = _step(parameters, point.theta, gradient, curvature, 1.0)[1]
        # A gain g is a distance of √(2g) standard errors.
        if not rough and best_gain < (1e-4 if not point.error else 2e-3) * max(1, count / 10_000):
            return Optimum(point, information, True)
        theta, gain = _step(parameters, point.theta, gradient, curvature, radius)
        try:
            trial = evaluate(theta, point.degree)
        except ValueError:  # The density or the solver fails there, so the step was too long.
            trial = None
        if trial is None or not trial.value >= point.value - _slack(point, trial):
            trial, radius, curvature = None, radius / 4, information
            if radius < 1e-3:
                return Optimum(point, information, not rough and best_gain < 0.05)
            continue
        if trial.value - point.value > gain / 2 - _slack(point, trial):
            radius = min(2 * radius, 1.0)
        was_rough, rough, previous = rough, rough and gain > _ROUGH_GAIN, gradient
        gradient, information = trial.slopes(rough)
        near = gain < 20 and not was_rough
        curvature = _secant(information, trial.theta - point.theta, previous - gradient) if near else information
        point = trial
        report(point)
    return Optimum(point, information, False)


def _slack(point: Point, trial: Point) -> float:
    """How far the value may seem to fall. The same probes err alike at nearby points, unless the pattern changed."""
    error = np.hypot(point.error, trial.error)
    alike = point.degree == trial.degree and point.error and trial.error
    return 1e-6 + 1e-9 * abs(point.value) + (0.5 if alike else 3) * error


def _step(
    parameters: Parameters, theta: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """The best point of the quadratic model in a box, and the gain that it promises."""
    reach = radius * np.where(parameters.named("variance", "noise"), _VARIANCE_REACH, _REACH)
    is_raw = [coordinate.floor is None for coordinate in parameters.coordinates]
    reach *= np.where(is_raw, np.maximum(1, np.abs(theta) / 3), 1)
    low = np.clip(parameters.lower - theta, -reach, -1e-12)
    high = np.clip(parameters.upper - theta, 1e-12, reach)
    # K is linear in the noise, so a step in the noise itself sees that 0 is a finite way off.
    linear = parameters.named("noise")
    low, high = (np.where(linear, np.expm1(side), side) for side in (low, high))
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(values.clip(0) + 1e-8 + 1e-12 * values.max())
    step = lsq_linear(roots[:, None] * vectors.T, vectors.T @ gradient / roots, (low, high), method="bvls").x
    gain = gradient @ step - step @ curvature @ step / 2
    step[linear] = np.log1p(step[linear])
    return np.clip(theta + step, parameters.lower, parameters.upper), float(gain)


def _secant(information: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The information is the curvature only if the model is right. A BFGS update adds what the last step saw."""
    expected = information @ step
    if not 0.2 * step @ expected < step @ change < 5 * step @ expected:
        return information
    return information + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / (step @ expected)

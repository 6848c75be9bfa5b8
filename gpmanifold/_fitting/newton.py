"""Newton steps on the average information, inside a trust region and the parameters' bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from gpmanifold._fitting.objective import Height, Objective
from gpmanifold._limits import AccuracyError

MOST_STEPS = 60
# A variance follows the other parameters along a ridge, and must not hold them back.
_REACH = {"variance": 3.0, "coefficient": 2.0}
# While a step gains more than this, the probes' noise in the gradient does no harm.
_ROUGH_GAIN = 200.0
_MOST_DIFFERENCES = 24


class Optimum(NamedTuple):
    height: Height
    gradient: np.ndarray
    information: np.ndarray
    converged: bool


def maximise(
    objective: Objective,
    theta: np.ndarray,
    report: Callable[[Height], None] = lambda height: None,
    *,
    last: Height | None = None,
    enough: float | None = None,
    most_steps: int | None = None,
    corrected: bool = False,
) -> Optimum:
    """`last` is an evaluation nearby. The search ends where a step promises to gain less than `enough`.

    `corrected` returns the curvature that a next step would use, in place of the information.
    """
    height, slopes = objective.evaluate(theta, last)
    report(height)
    if not len(theta):
        return Optimum(height, theta, np.zeros((0, 0)), True)
    rough = "iterative" in height.route and height.mode is None and last is None
    gradient, information = slopes(rough)
    curvature, radius = information, 1.0
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(most_steps or MOST_STEPS + 4 * max(len(theta) - 5, 0)):
        del slopes  # So that two sets of factors are never held together.
        best_gain = newton_step(objective, height.theta, gradient, curvature)[1]
        # A gain g is a distance of √(2g) standard errors.
        if not rough and best_gain < (enough or (2e-3 if height.error else 1e-4) * max(1, objective.count / 10_000)):
            return Optimum(height, gradient, curvature if corrected else information, True)
        theta, gain = newton_step(objective, height.theta, gradient, curvature, radius, averaged=not secants)
        try:
            trial, slopes = objective.evaluate(theta, height)
        except AccuracyError:  # The density or the solver fails there, so the step was too long.
            trial, slopes = height._replace(value=-np.inf), None  # type: ignore[assignment]
        if not trial.value >= height.value - _slack(height, trial):
            taken = np.abs((theta - height.theta) / _reach(objective, height.theta)).max()
            radius, curvature, secants = min(radius, max(taken, 1e-3)) / 4, information, []
            if radius < 1e-3:
                return Optimum(height, gradient, information, not rough and best_gain < 0.05 + height.error / 2)
            continue
        if trial.value - height.value > gain / 2 - _slack(height, trial):
            radius = min(2 * radius, 1.0)
        was_rough, rough, previous = rough, rough and gain > _ROUGH_GAIN, gradient
        gradient, information = slopes(rough)
        near = (gain < 20 or objective.memory > 1) and not was_rough
        secants = [*secants, (trial.theta - height.theta, previous - gradient)][-objective.memory :] if near else []
        curvature, height = _corrected(information, secants), trial
        report(height)
    return Optimum(height, gradient, information, False)


def _slack(height: Height, trial: Height) -> float:
    """How far the value may seem to fall. The same probes err alike at nearby points, unless the pattern changed."""
    error = np.hypot(height.error, trial.error)
    alike = height.patterns == trial.patterns and height.error and trial.error
    return 1e-6 + 1e-9 * abs(height.value) + (0.5 if alike else 3) * error


def _reach(objective: Objective, theta: np.ndarray) -> np.ndarray:
    reach = np.array([_REACH.get(scale, 1.0) for scale in objective.scales])
    return reach * np.where(objective.scales == "raw", np.maximum(1, np.abs(theta) / 3), 1)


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

    `averaged` says that the curvature is the average information as it came.
    """
    # K is linear in a Gaussian noise, so a step in the noise itself sees that 0 is a finite way off.
    parameters, linear, squared = objective.parameters, objective.scales == "variance", np.zeros(len(theta), bool)
    linear[: len(parameters)] &= parameters.having(roles=["likelihood"])
    reach = radius * _reach(objective, theta)
    low = np.clip(objective.lower - theta, -reach * np.where(linear, 2, 1), -1e-12)
    high = np.clip(objective.upper - theta, 1e-12, reach)
    low, high = (np.where(linear, np.expm1(side), side) for side in (low, high))
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(values.clip(0) + 1e-8 + 1e-12 * values.max())
    design, wanted = roots[:, None] * vectors.T, vectors.T @ gradient / roots
    step = lsq_linear(design, wanted, (low, high), method="bvls").x
    gain = gradient @ step - step @ curvature @ step / 2
    # Where the data show clearly that a range is too short, the average information fits a step in κ², not in log κ.
    squared[: len(parameters)] = [averaged and each.parameters[0].name == "kappa" for each in parameters.coordinates]
    squared &= step < -3 * np.linalg.norm(vectors / roots, axis=1)
    if squared.any() and not squared.all():
        step[squared] = np.maximum(np.log((1 + 2 * step[squared]).clip(1e-9)) / 2, low[squared])
        rest, bounds = wanted - design[:, squared] @ step[squared], (low[~squared], high[~squared])
        step[~squared] = lsq_linear(design[:, ~squared], rest, bounds, method="bvls").x
    step[linear] = np.log1p(step[linear])
    return np.clip(theta + step, objective.lower, objective.upper), float(gain)


def _corrected(information: np.ndarray, secants: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The information is the curvature only if the model is right. BFGS updates add what the last steps saw."""
    for step, change in secants:
        expected = information @ step
        if 0.2 * step @ expected < step @ change < 5 * step @ expected:
            gained, lost = np.outer(change, change) / (step @ change), np.outer(expected, expected) / (step @ expected)
            information = information + gained - lost
    return information


def observed_information(objective: Objective, optimum: Optimum) -> np.ndarray:
    """The curvature by differences of the gradient, where that is a maximum's; else the average information.

    Coordinates at a bound keep the latter, as do coefficients past the first few.
    """
    height, gradient, information, _ = optimum
    steps = ((0.3 if height.error else 0.01) / np.sqrt(information.diagonal().clip(1e-12))).clip(max=0.03)
    inside = (objective.lower + 0.03 < height.theta) & (height.theta < objective.upper - 0.03)
    places = np.flatnonzero(inside & (information.diagonal() > 0.1))
    places = places[: max(len(objective.parameters) + 4, _MOST_DIFFERENCES if objective.count < 20_000 else 0)]
    columns = np.zeros((len(gradient), len(places)))
    for column, place in enumerate(places):
        try:
            trial = objective.evaluate(height.theta + steps * (np.arange(len(steps)) == place), height)
        except AccuracyError:
            return information
        columns[:, column] = (gradient - trial.slopes(False)[0]) / steps[place]
        del trial
    observed = information.copy()
    observed[:, places], observed[places] = columns, columns.T
    observed[np.ix_(places, places)] = (columns[places] + columns[places].T) / 2
    if np.linalg.eigvalsh(observed).min(initial=1) > 0:
        return observed
    # A flat direction's row is mostly rounding, and is cut loose from the others.
    others = np.setdiff1d(np.arange(len(gradient)), places)
    observed[np.ix_(places, others)], observed[np.ix_(others, places)] = 0, 0
    return observed if np.linalg.eigvalsh(observed[np.ix_(places, places)]).min(initial=1) > 0 else information

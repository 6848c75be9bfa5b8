"""The observed information at a maximum, by differences of the gradient, and the last steps that it may call for."""

from itertools import zip_longest

import numpy as np

from gpmanifold._fitting.search.laplace import LaplaceObjective
from gpmanifold._fitting.search.newton import Optimum, newton_step, usual_tolerance
from gpmanifold._limits import AccuracyError

# In standard errors. Under Monte Carlo error a step must be long enough for the gradient's change to stand out.
_EXACT_STEP, _INEXACT_STEP = 0.01, 0.3
_LONGEST_STEP = 0.03  # In θ.
# The information of a coordinate whose standard error is above 3, and whose differences are mostly rounding.
_FLAT = 0.1
# Each difference costs an evaluation. All parameters get one, and this many coefficients; in a small fit, more.
_FEWEST_COEFFICIENTS, _MOST_DIFFERENCES, _SMALL_FIT = 4, 24, 20_000
# A search goes on if the observed information promises this many times its tolerance. Each round costs as many
# evaluations as the information does, and one is nearly always enough.
_TOLERANCES_LEFT, _MOST_ROUNDS = 10, 3


def with_observed_information(objective: LaplaceObjective, optimum: Optimum) -> Optimum:
    """The optimum with the observed information.

    The search judged its distance from the top by the average information. Where that overstates the curvature of a
    ridge, as between a loading and an intercept, the search ends too early, and Newton's own steps finish it here.
    """
    for rounds_left in reversed(range(_MOST_ROUNDS + 1)):
        result, observed = optimum.result, _observed_information(objective, optimum)
        if not (rounds_left and len(result.theta)):
            break
        theta, gain = newton_step(objective, result.theta, optimum.gradient, observed)
        if gain < _TOLERANCES_LEFT * usual_tolerance(objective, result):
            break
        try:
            trial, slopes = objective.evaluate(theta, result)
        except AccuracyError:
            break
        if not trial.value > result.value + gain / 4:  # The quadratic does not hold that far.
            break
        optimum = Optimum(trial, *slopes(False), optimum.converged)
        del slopes
    return optimum._replace(information=observed)


def _differences(
    objective: LaplaceObjective, optimum: Optimum, queues: list[np.ndarray], steps: np.ndarray
) -> np.ndarray:
    """Minus the Hessian, in the columns that the queues list. Each queue is an independent block's.

    One evaluation serves a coordinate of each queue, so only the rows of a column's own block mean anything.
    """
    rounds = [[place for place in together if place is not None] for together in zip_longest(*queues)]
    points = [optimum.result.theta + steps * np.isin(np.arange(len(steps)), moved) for moved in rounds]
    columns = np.zeros_like(optimum.information)
    for moved, gradient in zip(rounds, objective.gradients(points, optimum.result), strict=True):
        columns[:, moved] = (optimum.gradient - gradient)[:, None] / steps[moved]
    return columns


def _observed_information(objective: LaplaceObjective, optimum: Optimum) -> np.ndarray:
    """The curvature, where that is a maximum's; else the average information.

    Coefficients past the first few keep the average information. So does a parameter that is at a bound or flat, which
    is also taken to be independent of the others: the two kinds of information do not mix in its row.
    """
    result, _, information, _ = optimum
    theta, blocks, count = result.theta, objective.independent_blocks(), len(objective.space)
    steps = (_INEXACT_STEP if result.error else _EXACT_STEP) / np.sqrt(information.diagonal().clip(1e-12))
    steps = steps.clip(max=_LONGEST_STEP)
    is_curved = (objective.lower + steps < theta) & (theta < objective.upper - steps) & (information.diagonal() > _FLAT)
    least = _MOST_DIFFERENCES if objective.count < _SMALL_FIT else 0
    queues = [
        np.flatnonzero(is_curved & (blocks == label))[
            : max((blocks[:count] == label).sum() + _FEWEST_COEFFICIENTS, least)
        ]
        for label in np.unique(blocks)
    ]
    try:
        columns = _differences(objective, optimum, queues, steps) * (blocks[:, None] == blocks)
    except AccuracyError:
        return information
    places = np.concatenate([np.zeros(0, int), *queues])
    observed = information.copy()
    observed[:, places], observed[places] = columns[:, places], columns[:, places].T
    observed[np.ix_(places, places)] = (columns + columns.T)[np.ix_(places, places)] / 2
    for others in (np.flatnonzero(~is_curved[:count]), np.setdiff1d(np.arange(len(theta)), places)):
        rest = np.setdiff1d(np.arange(len(theta)), others)
        observed[np.ix_(rest, others)], observed[np.ix_(others, rest)] = 0, 0
        if np.linalg.eigvalsh(observed[np.ix_(rest, rest)]).min(initial=1) > 0:
            return observed
    return information

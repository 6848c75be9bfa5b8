"""A search that finds the signs of the loadings.

A response's own values say how large its loading is, and only their covariance with the other responses gives its
sign. So the likelihood usually has a maximum on each side of 0, and Newton's method does not cross from one to the
other. At 0 itself the slope is that covariance. It chooses the side on which the search starts, and once the search
has ended, each sign is tried the other way.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpmanifold._fitting.search.newton import Optimum, maximise
from gpmanifold._fitting.search.objective import Objective, ObjectiveValue
from gpmanifold._limits import AccuracyError
from gpmanifold._model.parameters.numbers import Loading

# Of a loading's coordinate. From here, one step can reach 0, or a term that explains all of the response.
_START = 0.5
# Values of the objective that differ by less than this are taken as equal. It is some times a search's tolerance.
_TIE = 5e-3


def maximise_over_signs(
    objective: Objective,
    theta: np.ndarray,
    report: Callable[[ObjectiveValue], None] = lambda result: None,
    **options: Any,
) -> Optimum:
    """What `maximise` returns for the same arguments, with the best signs that were found for the free loadings."""
    is_loading = np.zeros(len(theta), bool)
    is_loading[: len(objective.space)] = objective.space.mask(lambda each: isinstance(each.parameter, Loading))
    start = _away_from_zero(objective, theta, is_loading & (theta == 0), options.get("last"))
    best = maximise(objective, start, report, **options)
    for signs in _sign_changes(objective, is_loading):
        changed = best.result.theta * signs
        value = _value_at(objective, changed, best.result)
        # Under the wrong sign, the first response's variance shrinks to nothing. The two signs then tie, and the
        # variance has no slope left to grow by, so the second search starts afresh.
        if value > best.result.value - _TIE:
            restart = np.where(is_loading, np.copysign(start, changed), start).clip(objective.lower, objective.upper)
            best = _better(best, objective, restart, report, options)
        if value > best.result.value + _TIE:
            best = _better(best, objective, changed, report, options)
    return best


def _better(best: Optimum, objective: Objective, theta: np.ndarray, report: Callable, options: dict) -> Optimum:
    """The end of a search from θ, if that is higher than `best`."""
    try:
        other = maximise(objective, theta, report, **options)
    except AccuracyError:
        return best
    return other if other.result.value > best.result.value + _TIE else best


def _away_from_zero(
    objective: Objective, theta: np.ndarray, at_zero: np.ndarray, last: ObjectiveValue | None
) -> np.ndarray:
    """θ with these loadings moved to the side on which the objective rises.

    If responses share no replicate or group, the slope is exactly 0, and a search from there would never leave.
    """
    if not at_zero.any():
        return theta
    result, slopes = objective.evaluate(theta, last)
    gradient = slopes(result.has_cheap_slopes)[0]
    return np.where(at_zero, np.where(gradient < 0, -_START, _START), theta).clip(objective.lower, objective.upper)


def _sign_changes(objective: Objective, is_loading: np.ndarray) -> Iterator[np.ndarray]:
    """Factors for θ that change one response's sign in one term. For the first response, all the loadings change."""
    by_term: dict[int, list[int]] = {}
    for place in np.flatnonzero(is_loading):
        (term,) = objective.space.coordinates[place].parameter.changes
        by_term.setdefault(term, []).append(int(place))
    for places in by_term.values():
        for changed in [[place] for place in places] + [places] * (len(places) > 1):
            yield np.where(np.isin(np.arange(len(is_loading)), changed), -1.0, 1.0)


def _value_at(objective: Objective, theta: np.ndarray, near: ObjectiveValue) -> float:
    """The objective, or −∞ where it has none, as beyond the support of a prior."""
    if np.any((theta < objective.lower) | (theta > objective.upper)):
        return -math.inf
    try:
        return objective.evaluate(theta, near).result.value
    except AccuracyError:
        return -math.inf

"""Keeping a search and a posterior inside the supports of the priors.

A Newton step knows only a box in θ. So a parameter whose prior has ends gets a coordinate that moves it alone, and the
ends become that coordinate's bounds.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from gpmanifold._model.parameters.parameter import MARGIN, Coordinate
from gpmanifold._model.parameters.space import ParameterSpace
from gpmanifold._model.priors.prior import Prior, identity

# An unbounded coordinate is searched for the end of a support within this many times its size.
_SEARCHED_SIZES = 1e3
# A start outside a support is moved in by this share of the support's width, or of the size of its one end.
_INSET = 0.25


def _ends(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """The support's lower and upper end for each entry of the quantity."""
    try:
        support = getattr(prior.distribution, "support", None)
    except NotImplementedError:
        support = None
    support = getattr(support, "base_constraint", support)
    shape = prior.quantity().shape
    ends = (getattr(support, name, end) for name, end in (("lower_bound", -math.inf), ("upper_bound", math.inf)))
    lower, upper = (torch.as_tensor(end, dtype=torch.float64) for end in ends)
    if lower.numel() > math.prod(shape) or upper.numel() > math.prod(shape):
        return np.full(math.prod(shape), lower.max().item()), np.full(math.prod(shape), upper.min().item())
    low, high = (
        (end.reshape(()) if end.numel() == 1 else end).expand(shape).flatten().numpy() for end in (lower, upper)
    )
    return low, high


def _may_bound(prior: Prior) -> bool:
    """Whether the prior may be 0 at values that the parameters can have. A transform may be, as a log is below 0."""
    if prior.target is None or prior.transform is not identity:
        return True
    (lower, upper), (floor, ceiling) = _ends(prior), prior.target.support
    return bool((lower > floor).any() or (upper < ceiling).any())


def _start_inside(prior: Prior) -> None:
    """Move a free number into the support of its own prior, which may lie beyond the usual limits of a search."""
    target, (lower, upper) = prior.target, _ends(prior)
    if target is None or prior.transform is not identity or not target.basic.is_free or len(lower) > 1:
        return
    low, high = max(lower[0], target.support[0]), min(upper[0], target.support[1])
    if low < high and not low < target.value.item() < high:
        inset = _INSET * (high - low if math.isfinite(high - low) else abs(low if math.isfinite(low) else high) or 1.0)
        target.set(torch.tensor(np.clip(target.value.item(), low + inset, high - inset), dtype=torch.float64))


def confine(space: ParameterSpace, priors: list[Prior]) -> None:
    """Give the space coordinates and bounds within which all priors are positive, and move its state inside them."""
    bounding = [prior for prior in priors if _may_bound(prior)]
    for prior in bounding:
        if prior.target is not None:
            prior.target.needs_own_coordinate = True
    for prior in sorted(bounding, key=lambda each: each.target is not None and each.target.must_be_set_again):
        _start_inside(prior)
    space.choose_coordinates()
    theta = np.clip(space.read(), space.lower, space.upper)
    for prior in bounding:
        inside = np.clip(theta + 0.1, space.lower + MARGIN / 2, space.upper - MARGIN / 2)
        (slopes,) = space.slopes(inside, [prior.quantity])
        moves = np.abs(slopes) > 1e-7 * np.abs(slopes).max(1, keepdims=True)
        for entry, (low, high) in enumerate(zip(*_ends(prior), strict=True)):
            # An entry that several coordinates move has no box. The search then turns down each step that leaves it.
            if moves[entry].sum() == 1:
                place = int(moves[entry].argmax())
                along = _along(space, theta, place, prior, entry)
                theta[place] = _narrow(space.coordinates[place], theta[place], along, low, high, prior.name)
    if bounding:
        space.write(theta)
    for prior in bounding:
        if prior.log_density() == -math.inf:
            raise ValueError(f"The prior {prior.name!r} is 0 at the starting values. Start the parameters inside it.")


def _along(space: ParameterSpace, theta: np.ndarray, place: int, prior: Prior, entry: int) -> Callable[[float], float]:
    """One entry of a prior's quantity, as a function of one coordinate."""

    def quantity(value: float) -> float:
        space.write(np.where(np.arange(len(theta)) == place, value, theta))
        return prior.quantity().flatten()[entry].item()

    return quantity


def _narrow(
    coordinate: Coordinate, start: float, quantity: Callable[[float], float], low: float, high: float, name: str
) -> float:
    """Narrow the coordinate's bounds to where low ≤ quantity ≤ high, and return a start between them."""
    distance = _SEARCHED_SIZES * max(1, abs(start))
    before = max(coordinate.lower, start - distance), min(coordinate.upper, start + distance)
    ends = list(before)
    # Each of these is 0 or more inside the support. The first makes the quantity finite for the others.
    rooms: list[Callable[[float], float]] = [lambda value: 1.0 if math.isfinite(quantity(value)) else -1.0]
    rooms += [lambda value: quantity(value) - low] * math.isfinite(low)
    rooms += [lambda value: high - quantity(value)] * math.isfinite(high)
    for room in rooms:
        allowed = next((value for value in (min(max(start, ends[0]), ends[1]), *ends) if room(value) >= 0), None)
        if allowed is None:
            raise ValueError(f"The prior on {name} is 0 at all values that a fit may give it. Move the prior.")
        ends = [end if room(end) >= 0 else _last_inside(room, allowed, end) for end in ends]
    margin = min(MARGIN, (ends[1] - ends[0]) / 4)
    coordinate.lower = coordinate.lower if ends[0] == before[0] else ends[0] + margin
    coordinate.upper = coordinate.upper if ends[1] == before[1] else ends[1] - margin
    return float(np.clip(start, coordinate.lower, coordinate.upper))


def _last_inside(room: Callable[[float], float], inside: float, outside: float) -> float:
    """By bisection, which unlike faster methods ends on the side where `room` is 0 or more."""
    while abs(outside - inside) > MARGIN**3 * max(1, abs(inside)):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if room(middle) >= 0 else (inside, middle)
    return inside

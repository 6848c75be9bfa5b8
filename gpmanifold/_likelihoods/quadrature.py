"""Integrals over a normal linear predictor, of functions that may change on a far shorter scale than it does.

Where the normal is the narrower, Gauss–Hermite's rule serves, and where it is a little wider, the trapezoid rule.
Elsewhere the line is cut into panels, at multiples of the normal's standard deviation and at growing multiples of the
function's own width about its focus, and each panel gets Gauss–Legendre's rule.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

_BLOCK = 1024  # The rows that are integrated at once, which keeps their nodes in the processor's cache.
_LEGENDRE = tuple(map(torch.from_numpy, np.polynomial.legendre.leggauss(5)))
# The largest ratio of the normal's width to the function's that each rule serves, for an error of about 1e-6.
_HERMITE: list[Any] = [
    (ratio, *map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(count)))
    for ratio, count in ((0.2, 5), (0.45, 9), (0.75, 16))
]
_TRAPEZOID_RATIOS = (1.1, 1.6, 2.3, 3.3)
# A normal has 3e-12 of its mass beyond this many standard deviations.
_NORMAL_RANGE = 7
# A function that grows as exp(g η) moves the integrand's mass up by g · stddev standard deviations. Beyond this many,
# the integral is near the end of the floats.
_LARGEST_SHIFT = 30


def _both_ways(*steps: float) -> Tensor:
    return torch.tensor([0, *steps, *(-step for step in steps)], dtype=torch.float64)


# The edges of panels: in standard deviations from the normal's mean, and in widths from the function's focus.
NORMAL_STEPS = _both_ways(1.5, 3, 4.5, 6.2, 8.2)
FOCUS_STEPS = _both_ways(1, 2.2, 4, 7, 13, 26, 60, 160, 500, 2000, 1e4)
# A link bends on a scale of 1, wherever the focus is. These edges serve a normal that is wider than `_WIDE_STDDEV`.
_LINK_STEPS, _WIDE_STDDEV = 2.5 * torch.arange(-16, 17, dtype=torch.float64), 2


def steps_to(distance: float) -> Tensor:
    """The normal's steps, continued to at least this many standard deviations."""
    more = torch.arange(7.2, distance + 1, dtype=torch.float64) if distance > _NORMAL_RANGE else NORMAL_STEPS[:0]
    return torch.cat([NORMAL_STEPS, more, -more])


def bisect(falling: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, steps: int) -> Tensor:
    """Where a falling function passes 0, or the end nearest to that."""
    for _ in range(steps):
        middle = (low + high) / 2
        above = falling(middle) > 0
        low, high = torch.where(above, middle, low), torch.where(above, high, middle)
    return (low + high) / 2


def panels(edges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From (m, e) edges: each panel's row, and its nodes and their weights."""
    edges = edges.sort(1).values
    rows, places = (edges.diff(dim=1) > 0).nonzero(as_tuple=True)
    low, high = edges[rows, places, None], edges[rows, places + 1, None]
    z = (low + high) / 2 + (high - low) / 2 * _LEGENDRE[0]
    return rows, z, (high - low) / 2 * _LEGENDRE[1]


def blocks(rows: Tensor, size: int = _BLOCK) -> tuple[Tensor, ...]:
    """The rows in groups of at most this size."""
    return rows.split(size) if len(rows) else ()


def needs_panels(stddev: Tensor | float, width: Tensor) -> Tensor:
    """Whether `expect` lays panels for a function of this width, and so reads its focus."""
    return stddev > _TRAPEZOID_RATIOS[-1] * width


def _edges(mean: Tensor, stddev: Tensor, focus: Tensor, width: Tensor, steps: Tensor, link: bool) -> Tensor:
    """The edges of each row's panels, in standard deviations. A row may have several foci, as (m, f)."""
    scale, count = stddev[:, None], len(mean)
    near_focus = (focus.reshape(count, -1) - mean[:, None])[..., None] + width.reshape(count, -1, 1) * FOCUS_STEPS
    edges = [steps.expand(count, -1), near_focus.flatten(1) / scale]
    if link and (scale > _WIDE_STDDEV).any():
        edges.append(torch.where(scale > _WIDE_STDDEV, _LINK_STEPS / scale, 0))
    return torch.cat(edges, 1).nan_to_num(0).clamp(steps.min(), steps.max())


def _rules(
    mean: Tensor, stddev: Tensor, focus: Tensor, width: Tensor, steps: Tensor, growth: float
) -> Iterator[tuple[Tensor, ...]]:
    """Blocks of rows, each with nodes in standard deviations and their weights. A row may come more than once."""
    left, narrowest = torch.ones_like(mean, dtype=torch.bool), width if width.ndim == 1 else width.amin(1)

    def take(ratio: float) -> tuple[Tensor, ...]:
        chosen = left & (stddev <= ratio * narrowest)
        left[chosen] = False
        return blocks(chosen.nonzero()[:, 0])

    def distance(rows: Tensor) -> float:
        return _NORMAL_RANGE + min(growth * stddev[rows].nan_to_num(0).max().item(), _LARGEST_SHIFT)

    for ratio, z, weights in _HERMITE:
        for rows in take(ratio):
            yield rows, z, weights.expand(len(rows), -1)
    for ratio in _TRAPEZOID_RATIOS:
        for rows in take(ratio):
            # The step is 0.7 of the function's width.
            end = distance(rows)
            z = torch.linspace(-end, end, int(2 * end * ratio / 0.7 + 1e-9) + 2, dtype=torch.float64)
            yield rows, z, (-z.square() / 2).exp().expand(len(rows), -1)
    for rows in blocks(left.nonzero()[:, 0]):
        own_steps = steps_to(distance(rows)) if growth else steps
        places, z, lengths = panels(_edges(mean[rows], stddev[rows], focus[rows], width[rows], own_steps, True))
        yield rows[places], z, lengths * (-z.square() / 2).exp()


def expect(
    function: Callable[[Tensor, Tensor], Tensor],
    mean: Tensor,
    stddev: Tensor,
    focus: Tensor,
    width: Tensor,
    steps: Tensor = NORMAL_STEPS,
    *,
    growth: float = 0,
) -> Tensor:
    """The expectation of a function of a normal η, for each of m rows.

    Args:
        function: Takes (n, q) values of η and their (n, 1) rows. Its result may have leading axes.
        focus: The η about which the function changes fastest: (m,), or (m, f) for several.
        width: The scale on which it changes there, of the same shape.
        steps: The edges of panels, in standard deviations.
        growth: If the function may grow as exp(growth · |η|), the nodes go as far as that needs, whatever `steps` is.
    """
    total, mass = torch.zeros(()), torch.zeros_like(mean)
    for rows, z, weights in _rules(mean, stddev, focus, width, steps, growth):
        sums = (function(mean[rows, None] + stddev[rows, None] * z, rows[:, None]) * weights).sum(-1)
        total = sums.new_zeros(*sums.shape[:-1], len(mean)) if total.ndim == 0 else total
        total.index_add_(-1, rows, sums)
        mass.index_add_(0, rows, weights.sum(-1))
    return total / mass


def expect_by_parts(
    function: Callable[[Tensor, Tensor], Tensor],
    survival_slope_kernel: Callable[[Tensor, Tensor], Tensor],
    mean: Tensor,
    stddev: Tensor,
    focus: Tensor,
    width: Tensor,
    steps: Tensor,
) -> Tensor:
    """As `expect`, for a costly rising function with a cheap slope, whose log is given up to a constant of each row."""
    values = torch.empty_like(mean)
    for rows in blocks(torch.arange(len(mean)), _BLOCK // 2):
        places, z, lengths = panels(_edges(mean[rows], stddev[rows], focus[rows], width[rows], steps, False))
        own = rows[places, None]
        slopes = survival_slope_kernel(mean[own] + stddev[own] * z, own).clamp_min(-600).exp() * lengths
        sums = torch.stack([(slopes * (z / math.sqrt(2)).erfc()).sum(1) / 2, slopes.sum(1)])
        part, total = sums.new_zeros(2, len(rows)).index_add_(1, places, sums)
        ends = function(mean[rows, None] + stddev[rows, None] * torch.stack(steps.aminmax()), rows[:, None])
        values[rows] = torch.lerp(ends[:, 0], ends[:, 1], part / total)
    return values

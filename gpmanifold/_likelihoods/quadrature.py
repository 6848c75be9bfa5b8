"""Integrals over a normal linear predictor, of functions that may change on a far shorter scale than it does.

Where the normal is the narrower, Gauss–Hermite's rule serves. Elsewhere the line is cut into panels, at multiples of
the normal's standard deviation and at growing multiples of the function's own width about its focus, and each panel
gets Gauss–Legendre's rule.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

_BLOCK = 2048
_LEGENDRE = tuple(map(torch.from_numpy, np.polynomial.legendre.leggauss(5)))
# The largest ratio of the normal's width to the function's, for each number of nodes.
_HERMITE = [
    (ratio, *map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(count)))
    for ratio, count in ((0.2, 5), (0.45, 9), (0.75, 16), (1.1, 28))
]


def _both_ways(*steps: float) -> Tensor:
    return torch.tensor([0, *steps, *(-step for step in steps)], dtype=torch.float64)


NORMAL_STEPS = _both_ways(1.5, 3, 4.5, 6.2, 8.2)
FOCUS_STEPS = _both_ways(1, 2.2, 4, 7, 13, 26, 60, 160, 500, 2000, 1e4)
# A link bends on a scale of 1, wherever the focus is.
_LINK_STEPS = 2.5 * torch.arange(-16, 17, dtype=torch.float64)


def steps_to(reach: float) -> Tensor:
    """The normal's steps, continued to at least this many standard deviations."""
    more = torch.arange(8.2, max(reach, 8.2), 1.5, dtype=torch.float64) + 1.5
    return torch.cat([NORMAL_STEPS, more, -more])


def bisect(falling: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, steps: int) -> Tensor:
    """Where a falling function passes 0, or the end nearest to that."""
    for _ in range(steps):
        middle = (low + high) / 2
        above = falling(middle) > 0
        low, high = torch.where(above, middle, low), torch.where(above, high, middle)
    return (low + high) / 2


def panels(edges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From (m, e) edges in standard deviations: each panel's row, and its nodes and their normal log weights."""
    edges = edges.sort(1).values
    rows, places = (edges.diff(dim=1) > 0).nonzero(as_tuple=True)
    low, high = edges[rows, places, None], edges[rows, places + 1, None]
    z = (low + high) / 2 + (high - low) / 2 * _LEGENDRE[0]
    return rows, z, ((high - low) / 2 * _LEGENDRE[1]).log() - (z.square() + math.log(2 * math.pi)) / 2


def blocks(rows: Tensor, size: int = _BLOCK) -> tuple[Tensor, ...]:
    return rows.split(size) if len(rows) else ()


def _rules(mean: Tensor, stddev: Tensor, focus: Tensor, width: Tensor, steps: Tensor) -> Iterator[tuple[Tensor, ...]]:
    left = torch.ones_like(mean, dtype=torch.bool)
    for ratio, z, weights in _HERMITE:
        chosen = left & (stddev <= ratio * width)
        left &= ~chosen
        for rows in blocks(chosen.nonzero()[:, 0], 4 * _BLOCK):
            yield rows, z, weights.expand(len(rows), -1) / weights.sum()
    for rows in blocks(left.nonzero()[:, 0]):
        scale = stddev[rows, None]
        near = ((focus - mean)[rows, None] + width[rows, None] * FOCUS_STEPS) / scale
        edges = [steps.expand(len(rows), -1), near]
        if (scale > 2).any():
            edges.append(torch.where(scale > 2, _LINK_STEPS / scale, 0))
        places, z, weights = panels(torch.cat(edges, 1).nan_to_num(0).clamp(steps.min(), steps.max()))
        yield rows[places], z, weights.exp()


def expect(
    function: Callable[[Tensor, Tensor], Tensor],
    mean: Tensor,
    stddev: Tensor,
    focus: Tensor,
    width: Tensor,
    steps: Tensor = NORMAL_STEPS,
) -> Tensor:
    """The mean of function(η, rows), which takes (n, q) nodes and their (n, 1) rows, and may add leading axes."""
    total, mass = torch.zeros(()), torch.zeros_like(mean)
    for rows, z, weights in _rules(mean, stddev, focus, width, steps):
        sums = (function(mean[rows, None] + stddev[rows, None] * z, rows[:, None]) * weights).sum(-1)
        total = sums.new_zeros(*sums.shape[:-1], len(mean)) if total.ndim == 0 else total
        total.index_add_(-1, rows, sums)
        mass.index_add_(0, rows, weights.sum(-1))
    return total / mass

"""The continuous ranked probability score, ∫ (F(t) − 1{t ≥ y})² dt, by adaptive Simpson's rule.

With y as an edge, the integrand is monotone on each panel, so its ends bound the integral and nothing hides between
nodes. For counts the nodes are whole numbers, and the parabola through them is summed in place of integrated: that is
exact for short panels, and costs no more for counts of millions.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from gpmanifold._limits import AccuracyError

# What halving may change in a panel, as a share of the mean score. What is left is several times smaller.
_TOLERANCE = 1e-3
# A panel or a tail whose integral is known within this share of the tolerance needs no more nodes.
_NEGLIGIBLE = 0.01
# A panel whose ends differ by more than this ratio is split evenly in the log, if it is uncertain by this share of the
# tolerance. No parabola fits it, so its own estimate of its error cannot be trusted.
_LONG_RATIO, _LONG_SHARE = 4, 0.05
# The first edges lie at these normal scores. Beyond them, each panel ends this many times as far out as the last.
_FIRST_SCORES, _TAIL_GROWTH = (-3.5, -1.5, 0, 1.5, 3.5), 1.5
# A tail that still counts after this many panels is infinite. Rounded counts may stand still for the first of them.
_MOST_TAIL_PANELS, _MOST_EMPTY_PANELS = 200, 60
# Enough halvings to pass through every exponent of a float.
_MOST_HALVINGS = 1200


def _integrand(cut: Tensor, start: Tensor, *tails: Tensor) -> list[Tensor]:
    """The integrand at each of these values of the survival function, in panels that begin at `start`."""
    return [torch.where(start < cut, 1 - tail, tail).square() for tail in tails]


def mean_crps(
    y: Tensor,
    survival: Callable[[Tensor, Tensor], Tensor],
    approximate_quantile: Callable[[float], Tensor],
    support: tuple[Tensor, Tensor],
    discrete: bool,
) -> float:
    """The mean score of the rows where y is not NaN.

    `survival(t, rows)` is P(value > t), and `approximate_quantile(z)` is a value at a normal score of about z.
    """
    seen = (~y.isnan()).nonzero()[:, 0]
    if not len(seen) or y.isinf().any():
        return math.inf if len(seen) else math.nan
    # The integrand changes from F² to (1 − F)² at the cut. Between y and the support it is 1.
    inside = y.clamp(*support)
    cut = inside.floor() if discrete else inside
    edges = torch.stack([cut, *map(approximate_quantile, _FIRST_SCORES)], 1)[seen].sort(1).values
    distinct = torch.cat([torch.ones(len(seen), 1, dtype=torch.bool), edges.diff(dim=1) > 0], 1)
    above = survival(edges[distinct], seen[:, None].expand_as(edges)[distinct])[
        distinct.flatten().cumsum(0) - 1
    ].view_as(edges)
    at_cut = above.gather(1, (edges == cut[seen, None]).int().argmax(1, keepdim=True))[:, 0]
    total = ((y - inside).abs()[seen] + (inside - cut)[seen] * (1 - 2 * at_cut)).sum().item()

    # A panel is its row, its two ends, and the survival function at them.
    columns = (seen[:, None].expand_as(edges)[:, 1:], edges[:, :-1], edges[:, 1:], above[:, :-1], above[:, 1:])
    found = [tuple(column[distinct[:, 1:]] for column in columns)]
    rows, start, end, first, last = found[0]
    least = (torch.minimum(*_integrand(cut[rows], start, first, last)) * (end - start)).sum()
    tolerance = _TOLERANCE * (least + at_cut.minimum(1 - at_cut).square().sum() * discrete).item() / len(seen)
    # Panels are added outwards on each side, until what lies beyond is negligible.
    for side, place in ((-1, 0), (1, -1)):
        rows, start, first = seen, edges[:, place], above[:, place]
        for turn in range(1, _MOST_TAIL_PANELS):
            end = approximate_quantile(side * _FIRST_SCORES[-1] * _TAIL_GROWTH**turn)[rows]
            end = end.maximum(start) if side > 0 else end.minimum(start)
            bound = (first if side > 0 else 1 - first).square() * (end - start).abs()
            waiting = (end == start) & (start != support[side > 0][rows]) & (first != (side < 0))
            waiting &= turn < _MOST_EMPTY_PANELS
            rows, start, end, first = (
                a[(bound > _NEGLIGIBLE * tolerance) | waiting] for a in (rows, start, end, first)
            )
            if not len(rows):
                break
            last = survival(end, rows)
            found.append((rows, start, end, first, last) if side > 0 else (rows, end, start, last, first))
            start, first = end, last
        else:
            return math.inf

    panels = [torch.cat(column) for column in zip(*found, strict=True)]
    return (total + _integrate(panels, survival, cut, support[0], discrete, tolerance, len(seen))) / len(seen)


def _integrate(
    panels: list[Tensor], survival: Callable, cut: Tensor, low: Tensor, discrete: bool, tolerance: float, count: int
) -> float:
    """The sum of the integrals over all panels, each of which is halved until that changes little."""
    rows, start, end, first, last = panels
    unsplit, unit, total = None, int(discrete), 0.0
    for _ in range(_MOST_HALVINGS):
        length, (left, right) = end - start, _integrand(cut[rows], start, first, last)
        tolerance = max(tolerance, _TOLERANCE * (total + (left.minimum(right) * length).sum().item()) / count)
        ratio = (end - low[rows] + unit) / (start - low[rows] + unit)
        is_long = (ratio > _LONG_RATIO) & ((left - right).abs() * length > _LONG_SHARE * tolerance)
        middle = start + length / torch.where(is_long, 1 + ratio.nan_to_num(posinf=50).sqrt(), 2)
        middle = middle.floor() if discrete else middle
        is_curved = (middle > start) & (middle < end) & ((left - right).abs() * length > _NEGLIGIBLE * tolerance)
        between = (first + last) / 2
        between[is_curved] = survival(middle[is_curved], rows[is_curved])
        # The parabola through the three nodes is the chord plus a quadratic that is 0 at both ends.
        slope, half = (right - left) / length.clamp_min(1e-300), middle - start
        quadratic = torch.where(
            is_curved, ((_integrand(cut[rows], start, between)[0] - left) / half - slope) * length / (half - length), 0
        )
        sums = length * (left + slope * (length - unit) / 2 - quadratic * (length - unit / length.clamp_min(1)) / 6)
        unfinished = is_curved & (length > 2 * unit)
        if unsplit is not None:
            change = sums.view(2, -1).sum(0) - unsplit
            unfinished &= is_long | (change.abs() > tolerance).repeat(2)
            # Richardson's step, where both halves are done and neither is exact already.
            total += change[(~unfinished & is_curved & (length > 2 * unit)).view(2, -1).all(0)].sum().item() / 15
        total += sums[~unfinished].sum().item()
        if not unfinished.any():
            return total
        halves = ((rows, rows), (start, middle), (middle, end), (first, between), (between, last))
        rows, start, end, first, last = (torch.cat([one[unfinished], two[unfinished]]) for one, two in halves)
        unsplit = torch.where(is_long, math.inf, sums)[unfinished]
    raise AccuracyError("The integral of the CRPS did not converge. Use `log_score`, or samples.")

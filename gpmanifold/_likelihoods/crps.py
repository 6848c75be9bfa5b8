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


def _errors(cut: Tensor, start: Tensor, *tails: Tensor) -> list[Tensor]:
    return [torch.where(start < cut, 1 - tail, tail).square() for tail in tails]


def mean_crps(
    y: Tensor,
    survival: Callable[[Tensor, Tensor], Tensor],
    landmark: Callable[[float], Tensor],
    support: tuple[Tensor, Tensor],
    discrete: bool,
) -> float:
    """Skips NaN. `survival(t, rows)` is P(value > t), and `landmark(z)` a value at a normal score of about z."""
    seen = (~y.isnan()).nonzero()[:, 0]
    if not len(seen) or y.isinf().any():
        return math.inf if len(seen) else math.nan
    inside = y.clamp(*support)
    cut = inside.floor() if discrete else inside
    edges = torch.stack([cut, *map(landmark, (-3.5, -1.5, 0, 1.5, 3.5))], 1)[seen].sort(1).values
    fresh = torch.cat([torch.ones(len(seen), 1, dtype=torch.bool), edges.diff(dim=1) > 0], 1)
    above = survival(edges[fresh], seen[:, None].expand_as(edges)[fresh])[fresh.flatten().cumsum(0) - 1].view_as(edges)
    at_cut = above.gather(1, (edges == cut[seen, None]).int().argmax(1, keepdim=True))[:, 0]
    total = ((y - inside).abs()[seen] + (inside - cut)[seen] * (1 - 2 * at_cut)).sum().item()

    # A panel is its row, its two ends, and the survival function at them.
    columns = (seen[:, None].expand_as(edges)[:, 1:], edges[:, :-1], edges[:, 1:], above[:, :-1], above[:, 1:])
    found = [tuple(column[fresh[:, 1:]] for column in columns)]
    rows, start, end, first, last = found[0]
    least = (torch.minimum(*_errors(cut[rows], start, first, last)) * (end - start)).sum()
    tolerance = _TOLERANCE * (least + at_cut.minimum(1 - at_cut).square().sum() * discrete).item() / len(seen)
    for side, place in ((-1, 0), (1, -1)):
        rows, start, first = seen, edges[:, place], above[:, place]
        for turn in range(1, 200):
            end = landmark(side * 3.5 * 1.5**turn)[rows]
            end = end.maximum(start) if side > 0 else end.minimum(start)
            bound = (first if side > 0 else 1 - first).square() * (end - start).abs()
            waiting = (end == start) & (start != support[side > 0][rows]) & (first != (side < 0)) & (turn < 60)
            rows, start, end, first = (a[(bound > tolerance / 100) | waiting] for a in (rows, start, end, first))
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
    rows, start, end, first, last = panels
    whole, unit, total = None, int(discrete), 0.0
    for _ in range(1200):
        length, (left, right) = end - start, _errors(cut[rows], start, first, last)
        tolerance = max(tolerance, _TOLERANCE * (total + (left.minimum(right) * length).sum().item()) / count)
        # No parabola fits a panel that spans a large ratio: it is split evenly in the log, whatever its estimate.
        ratio = (end - low[rows] + unit) / (start - low[rows] + unit)
        long = (ratio > 4) & ((left - right).abs() * length > tolerance / 20)
        middle = start + length / torch.where(long, 1 + ratio.nan_to_num(posinf=50).sqrt(), 2)
        middle = middle.floor() if discrete else middle
        bent = (middle > start) & (middle < end) & ((left - right).abs() * length > tolerance / 100)
        between = (first + last) / 2
        between[bent] = survival(middle[bent], rows[bent])
        slope, half = (right - left) / length.clamp_min(1e-300), middle - start
        bow = torch.where(
            bent, ((_errors(cut[rows], start, between)[0] - left) / half - slope) * length / (half - length), 0
        )
        sums = length * (left + slope * (length - unit) / 2 - bow * (length - unit / length.clamp_min(1)) / 6)
        going = bent & (length > 2 * unit)
        if whole is not None:
            change = sums.view(2, -1).sum(0) - whole
            going &= long | (change.abs() > tolerance).repeat(2)
            # Richardson's step, where both halves are done and neither is exact already.
            total += change[(~going & bent & (length > 2 * unit)).view(2, -1).all(0)].sum().item() / 15
        total += sums[~going].sum().item()
        if not going.any():
            return total
        halves = ((rows, rows), (start, middle), (middle, end), (first, between), (between, last))
        rows, start, end, first, last = (torch.cat([one[going], two[going]]) for one, two in halves)
        whole = torch.where(long, math.inf, sums)[going]
    raise AccuracyError("The integral of the CRPS did not converge. Use `log_score`, or samples.")

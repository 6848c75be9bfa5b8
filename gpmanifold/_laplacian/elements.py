"""Each cell's volume and stiffness, under any metric.

Gram–Schmidt on a cell's edges gives it orthonormal axes Q, and the gradients of its barycentric coordinates along
them. Unlike a Gram determinant, this keeps the height of a sliver accurate. A metric g acts on the cell as
Q g Qᵀ = L Lᵀ, which multiplies the volume by det L and the gradients by L⁻¹. So the frames serve every metric, and
L is as well conditioned as g, however thin the cell. Arrays end with the cells, so that all arithmetic is on long rows.
"""

import math
from collections.abc import Iterable
from itertools import combinations, repeat
from typing import NamedTuple

import torch
from torch import Tensor

from gpmanifold._inputs import list_rows
from gpmanifold._limits import extreme_parameters


class Frames(NamedTuple):
    """The shape of each cell, apart from any metric: orthonormal axes, and the basis functions' slopes along them."""

    axes: Tensor  # (d, D, cells)
    slopes: Tensor  # (d, d, cells): along each axis, the derivatives of all barycentric coordinates but the first
    volumes: Tensor


class Elements(NamedTuple):
    """What each cell adds to the mass and the stiffness, under one metric."""

    volumes: Tensor
    couplings: Tensor  # (cells, edges of a cell): the off-diagonal entries of each cell's stiffness
    bound: float  # No eigenvalue of the lumped problem is above the largest of any one cell.


def measure_frames(vertices: Tensor, cells: Tensor) -> Frames:
    """The frames of these cells, by Gram–Schmidt on the edges from each one's first corner."""
    corners = vertices[cells]
    edges = (corners[:, 1:] - corners[:, :1]).permute(1, 2, 0).contiguous()
    dim = len(edges)
    axes: list[Tensor] = []
    slopes: list[Tensor] = []
    volumes = edges.new_full((len(cells),), 1 / math.factorial(dim))
    for k, edge in enumerate(edges):
        slope = torch.eye(dim, dtype=edges.dtype)[k, :, None]
        for axis, earlier in zip(axes, slopes, strict=True):
            along = (edge * axis).sum(0)
            edge, slope = edge - along * axis, slope - along * earlier
        height = edge.square().sum(0).sqrt()
        axes.append(edge / height)
        slopes.append(slope / height)
        volumes = volumes * height
    return Frames(torch.stack(axes), torch.stack(slopes), volumes)


def measure_elements(pieces: Iterable[Frames], piece_size: int, metric: Tensor | None) -> Elements:
    """The elements of consecutive pieces of `piece_size` cells, under no metric, one matrix, or one for each cell."""
    metrics = metric.split(piece_size) if metric is not None and metric.ndim == 3 else repeat(metric)
    volumes, couplings, bounds = zip(*map(_measure, pieces, metrics), strict=True)
    elements = Elements(torch.cat(volumes), torch.cat(couplings), max(bounds))
    if metric is not None:
        broken = ~((elements.volumes > 0) & (elements.volumes + elements.couplings.sum(1)).isfinite())
        if broken.any():
            raise extreme_parameters(
                f"The `metric` is not positive definite, or too extreme for float64, in {list_rows(broken.nonzero())} "
                "of `mesh.cells`. Build it as A Aᵀ with A invertible, and check its parameters."
            )
    return elements


def _under_metric(frames: Frames, metric: Tensor) -> tuple[list[Tensor], Tensor]:
    """The slopes and volumes under a metric. L is found row by row, and L⁻¹ applied along the way."""
    volumes = frames.volumes
    columns = None if metric.ndim == 2 else metric.permute(1, 2, 0).contiguous()
    lower: list[list[Tensor]] = []
    slopes: list[Tensor] = []
    for axis, slope in zip(frames.axes, frames.slopes, strict=True):
        image = metric @ axis if columns is None else (columns * axis).sum(1)
        row: list[Tensor] = []
        lower.append(row)
        for j, above in enumerate(lower):
            entry = (image * frames.axes[j]).sum(0)
            for k in range(j):
                entry = entry - row[k] * above[k]
            row.append(entry.sqrt() if above is row else entry / above[j])
        for entry, earlier in zip(row, slopes, strict=False):
            slope = slope - entry * earlier
        slopes.append(slope / row[-1])
        volumes = volumes * row[-1]
    return slopes, volumes


def _measure(frames: Frames, metric: Tensor | None) -> tuple[Tensor, Tensor, float]:
    """The fields of `Elements`, for one piece of the cells."""
    slopes, volumes = (list(frames.slopes), frames.volumes) if metric is None else _under_metric(frames, metric)
    dim, gradients = len(slopes), list(torch.stack(slopes, 1))
    gradients.insert(0, -sum(gradients[1:], gradients[0]))
    products = torch.stack([(first * second).sum(0) for first, second in combinations(gradients, 2)])
    with torch.no_grad():
        # The largest eigenvalue from their mean and spread (Wolkowicz and Styan): exact up to two dimensions.
        stacked = torch.stack(gradients, 1)
        diagonal = stacked.square().sum(1)
        mean = diagonal.mean(0)
        spread = (diagonal - mean).square().sum(0)
        for first, second in combinations(stacked, 2):
            spread += 2 * (first * second).sum(0).square()
        bound = (dim + 1) * (mean + (spread * (dim - 1) / dim).sqrt()).max().item()
    return volumes, (products * volumes).T, bound

"""The closest point of one simplex: its value in compiled code, its derivatives in torch."""

import numpy as np
import torch

from gpmanifold._jit import kernel


@kernel
def project(
    vertices: np.ndarray,
    cells: np.ndarray,
    c: int,
    face: int,
    points: np.ndarray,
    p: int,
    work: np.ndarray,
    weights: np.ndarray,
) -> float:
    """The squared distance from point p to the plane of a face of cell c. It sets the projection's `weights`.

    A face is a bit mask of the cell's corners. Modified Gram-Schmidt, with the point as the last row, is backward
    stable on slivers. Each row of `work` is a vector, then the combination of corners that makes it, then its squared
    length.
    """
    width, corners = points.shape[1], cells.shape[1]
    base = 0
    while not face >> base & 1:
        base += 1
    for i in range(base + 1, corners + 1):
        if i < corners and not face >> i & 1:
            continue
        for k in range(width):
            work[i, k] = (vertices[cells[c, i], k] if i < corners else points[p, k]) - vertices[cells[c, base], k]
        for k in range(corners):
            work[i, width + k] = 1.0 if k == i else 0.0
        for j in range(base + 1, i):
            if face >> j & 1:
                along = 0.0
                for k in range(width):
                    along += work[i, k] * work[j, k]
                along /= work[j, width + corners]
                for k in range(width + corners):
                    work[i, k] -= along * work[j, k]
        square = 0.0
        for k in range(width):
            square += work[i, k] * work[i, k]
        work[i, width + corners] = square
    rest = 1.0
    for k in range(corners):
        weights[k] = 0.0 - work[corners, width + k]
        rest -= weights[k]
    weights[base] = rest
    return work[corners, width + corners]


@kernel
def closest_in_simplex(
    vertices: np.ndarray,
    cells: np.ndarray,
    c: int,
    points: np.ndarray,
    p: int,
    work: np.ndarray,
    trial: np.ndarray,
    weights: np.ndarray,
) -> tuple[float, int]:
    """The squared distance from point p to cell c, and the face that is closest. It sets the `weights`.

    For a point exactly on a corner the result is -1, so that no other cell can be closer. `pending` has a bit for each
    face that is still to be tried.
    """
    corners = cells.shape[1]
    all_corners = (1 << corners) - 1
    for i in range(corners):
        same = True
        for k in range(points.shape[1]):
            same &= points[p, k] == vertices[cells[c, i], k]
        if same:
            for k in range(corners):
                weights[k] = 1.0 if k == i else 0.0
            return -1.0, all_corners
    best, nearest, pending = np.inf, all_corners, 1 << all_corners
    for face in range(all_corners, 0, -1):
        if pending >> face & 1:
            distance = project(vertices, cells, c, face, points, p, work, trial)
            inside = True
            for i in range(corners):
                if trial[i] < 0:  # The closest point is then on a facet that faces the point.
                    inside = False
                    pending |= 1 << (face ^ (1 << i))
            if inside and distance < best:
                best, nearest = distance, face
                for i in range(corners):
                    weights[i] = trial[i]
    return best, nearest


def differentiable_weights(points: torch.Tensor, corners: torch.Tensor, face: torch.Tensor) -> torch.Tensor:
    """The weights of `project` for points (m, D), corners (m, d + 1, D) and faces (m,), in torch."""
    count = corners.shape[1]
    active = (face[:, None] >> torch.arange(count)) & 1 == 1
    is_base = active & (active.cumsum(1) == 1)
    base = corners[is_base]
    unit = torch.eye(count, dtype=points.dtype)
    basis: list[tuple[torch.Tensor, torch.Tensor, torch.Tensor]] = []

    def reduce(vector: torch.Tensor, combination: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        for other, its_combination, square in basis:
            along = (vector * other).sum(1, keepdim=True) / square
            vector, combination = vector - along * other, combination - along * its_combination
        return vector, combination

    for i in range(1, count):
        is_edge = (active & ~is_base)[:, i, None]
        vector, combination = reduce((corners[:, i] - base) * is_edge, unit[i] * is_edge)
        basis.append((vector, combination, torch.where(is_edge, vector.square().sum(1, keepdim=True), 1.0)))
    weights = -reduce(points - base, points.new_zeros(len(points), count))[1]
    return weights + is_base * (1 - weights.sum(1, keepdim=True))

"""Mass and stiffness of linear finite elements on simplices, differentiable in the vertices and the metric."""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inputs import as_tensor, list_rows, require_finite
from gpmanifold._laplacian.matrices import Matrix

_CELLS_AT_ONCE = 2**16


class Elements(NamedTuple):
    cells: Tensor
    volumes: Tensor
    couplings: Tensor  # (cells, edges of a cell): the off-diagonal entries of each cell's stiffness
    bound: float  # No eigenvalue of the lumped problem is above the largest of any one cell.


def read_metric(metric: Any, mesh: Mesh) -> Tensor:
    metric = as_tensor(metric, "metric")
    if metric.is_complex():
        raise ValueError(f"`metric` must hold real numbers, not {metric.dtype}.")
    metric = metric.to("cpu", torch.float64, copy=True)
    count, space = len(mesh.cells), mesh.vertices.shape[1]
    if metric.shape == (len(mesh._kept), space, space):  # For the cells as given, before any was left out.
        metric = metric[torch.tensor(mesh._kept)]
    if metric.shape not in ((space, space), (count, space, space)):
        raise ValueError(
            f"`metric` must have shape {(space, space)}, or {(count, space, space)} for one matrix per row of "
            f"`mesh.cells`, not {tuple(metric.shape)}."
        )
    stack = metric.detach().reshape(-1, space, space)
    require_finite(stack.numpy(), "metric")
    uneven = (stack - stack.mT).abs().amax((1, 2)) > 1e-4 * stack.abs().amax((1, 2))
    broken = uneven | (torch.linalg.cholesky_ex(stack).info > 0)
    if broken.any():
        where = f" in {list_rows(broken.nonzero())}" if metric.ndim == 3 else ""
        raise ValueError(f"`metric` is not symmetric positive definite{where}. Build it as A Aᵀ with A invertible.")
    return (metric + metric.mT) / 2


def measure_elements(mesh: Mesh, metric: Tensor | None) -> Elements:
    vertices, cells = mesh.vertices.cpu(), mesh.cells.cpu()
    stretch = None if metric is None else torch.linalg.cholesky(metric).expand(len(cells), -1, -1)
    pieces = []
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        corners = vertices[cells[start : start + _CELLS_AT_ONCE]]
        edges = corners[:, 1:] - corners[:, :1]
        if stretch is not None:
            edges = edges @ stretch[start : start + _CELLS_AT_ONCE]
        pieces.append(_measure(edges.permute(1, 2, 0).contiguous()))
    volumes, couplings, bounds = zip(*pieces, strict=True)
    return Elements(cells, torch.cat(volumes), torch.cat(couplings), max(bounds))


def _measure(edges: Tensor) -> tuple[Tensor, Tensor, float]:
    """Gram–Schmidt on edges (d, D, cells). Unlike a Gram determinant, it keeps the height of a sliver accurate."""
    dim, _, count = edges.shape
    axes: list[Tensor] = []
    slopes: list[Tensor] = []  # For each axis, the derivative along it of the d barycentric coordinates.
    volumes = edges.new_full((count,), 1 / math.factorial(dim))
    for k, edge in enumerate(edges):
        slope = torch.eye(dim, dtype=edges.dtype)[k, :, None]
        for axis, earlier in zip(axes, slopes, strict=True):
            along = (edge * axis).sum(0)
            edge, slope = edge - along * axis, slope - along * earlier
        height = edge.square().sum(0).sqrt()
        axes.append(edge / height)
        slopes.append(slope / height)
        volumes = volumes * height
    gradients = torch.stack(slopes, 1)
    gradients = torch.cat([-gradients.sum(0, keepdim=True), gradients])
    couplings = [(gradients[a] * gradients[b]).sum(0) * volumes for a, b in combinations(range(dim + 1), 2)]
    with torch.no_grad():
        # The largest eigenvalue from their mean and spread (Wolkowicz and Styan): exact up to two dimensions.
        gram = (gradients[:, :, None] * gradients[:, None]).sum(0)
        mean = gram.diagonal().mean(1)
        spread = (gram - mean * torch.eye(dim, dtype=gram.dtype)[:, :, None]).square().sum((0, 1))
        bound = (dim + 1) * (mean + (spread * (dim - 1) / dim).sqrt()).max().item()
    return volumes, torch.stack(couplings, 1), bound


class Assembler:
    """Sums values on the cells' edges into symmetric matrices that store every edge and the whole diagonal."""

    def __init__(self, cells: Tensor, size: int) -> None:
        self._cells, self._size = cells, size
        self._corner_pairs = np.array(list(combinations(range(cells.shape[1]), 2))).T
        first, second = (cells.numpy()[:, corner].ravel() for corner in self._corner_pairs)
        keys, edge = np.unique(np.minimum(first, second) * size + np.maximum(first, second), return_inverse=True)
        self._edge = torch.from_numpy(edge)
        self._ends = torch.from_numpy(np.stack(np.divmod(keys, size)))
        low, high = self._ends.numpy()
        upper = sparse.csr_array(
            (np.arange(1, len(keys) + 1), high, np.searchsorted(low, np.arange(size + 1))), shape=(size, size)
        )
        diagonal = sparse.diags_array(np.arange(1, size + 1) + len(keys), format="csr", dtype=np.int64)
        self._positions = sparse.csr_array(upper + upper.T + diagonal)

    def _on_edges(self, values: Tensor) -> Tensor:
        return values.new_zeros(self._ends.shape[1]).index_add(0, self._edge, values.reshape(-1))

    def lumped_mass(self, volumes: Tensor) -> Tensor:
        corners = self._cells.shape[1]
        shares = (volumes / corners).repeat_interleave(corners)
        return volumes.new_zeros(self._size).index_add(0, self._cells.reshape(-1), shares)

    def consistent_mass(self, volumes: Tensor) -> Matrix:
        corners = self._cells.shape[1]
        shares = (volumes / (corners * (corners + 1)))[:, None].expand(-1, self._corner_pairs.shape[1])
        diagonal = self.lumped_mass(volumes) * 2 / (corners + 1)
        return Matrix.from_positions(self._positions, torch.cat([self._on_edges(shares), diagonal]))

    def stiffness(self, couplings: Tensor) -> Matrix:
        edges = self._on_edges(couplings)
        diagonal = -edges.new_zeros(self._size).index_add(0, self._ends[0], edges).index_add(0, self._ends[1], edges)
        return Matrix.from_positions(self._positions, torch.cat([edges, diagonal]))

    def softened_stiffness(self, elements: Elements, cap: float) -> Matrix:
        """The stiffness with each cell scaled down until it adds at most `cap` to any diagonal entry of C⁻¹R."""
        couplings = elements.couplings
        diagonals = couplings.new_zeros(self._cells.shape)
        for corner in torch.from_numpy(self._corner_pairs.copy()):
            diagonals.index_add_(1, corner, -couplings)
        stiffest = (diagonals / self.lumped_mass(elements.volumes)[self._cells]).amax(1, keepdim=True)
        return self.stiffness(couplings * (cap / stiffest).clamp_max(1))

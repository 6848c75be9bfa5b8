"""Mass and stiffness of linear finite elements on simplices, differentiable in the vertices and the metric."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold._geometry.mesh import Mesh
from gpmanifold._laplacian.elements import Elements, Frames, measure_elements, measure_frames
from gpmanifold._laplacian.matrices import Matrix, find_entries
from gpmanifold._numerics.patterns import on_pattern, pattern_places

# Cells are measured in pieces: long enough for vector arithmetic, and short enough to keep the temporaries small.
_CELLS_AT_ONCE = 2**16


class Assembly:
    """A mesh's matrices under any metric. What no metric changes is computed once, when it is first needed.

    Args:
        mesh: The mesh.
        lumped: Whether the mass is lumped, or else consistent.
        free: The vertices that are not held at 0, or None if that is all of them.
        once: Whether it serves only one metric. The cells' frames are then never all held, which saves memory.
    """

    def __init__(self, mesh: Mesh, lumped: bool, free: np.ndarray | None, *, once: bool = False) -> None:
        self._mesh, self._lumped, self._free, self._once = mesh, lumped, free, once
        self._free_entries: dict[int, Matrix] = {}

    def _measure_frames(self) -> Iterator[Frames]:
        return (measure_frames(self._mesh.vertices.cpu(), cells) for cells in self._mesh.cells.split(_CELLS_AT_ONCE))

    @cached_property
    @torch.inference_mode(False)
    def _frames(self) -> list[Frames]:
        return list(self._measure_frames())

    @cached_property
    @torch.inference_mode(False)
    def _assembler(self) -> "Assembler":
        return Assembler(self._mesh.cells, len(self._mesh.vertices))

    def _elements(self, metric: Tensor | None) -> Elements:
        keeps_frames = not (self._once or self._mesh.vertices.requires_grad)
        return measure_elements(self._frames if keeps_frames else self._measure_frames(), _CELLS_AT_ONCE, metric)

    def matrices(self, metric: Tensor | None) -> tuple[Matrix, Matrix, float]:
        """Mass and stiffness on all vertices, and a bound on the eigenvalues of the lumped problem."""
        volumes, couplings, bound = self._elements(metric)
        assembler = self._assembler
        mass = (
            Matrix.from_diagonal(assembler.lumped_mass(volumes)) if self._lumped else assembler.consistent_mass(volumes)
        )
        return mass, assembler.stiffness(couplings), bound

    def restrict(self, matrix: Matrix) -> Matrix:
        """The rows and columns of the free vertices."""
        if self._free is None:
            return matrix
        # Which entries to keep is found once for a diagonal and once for the full pattern, told apart by their counts.
        if (count := len(matrix.columns)) not in self._free_entries:
            with torch.inference_mode(False):
                self._free_entries[count] = matrix.with_values(torch.arange(count)).select(self._free, self._free)
        return self._free_entries[count].with_values(matrix.values[self._free_entries[count].values])

    @torch.no_grad()
    def softened_stiffness(self, metric: Tensor | None, cap: float) -> sparse.csr_array:
        """`Assembler.softened_stiffness` under this metric, on the free vertices."""
        return self.restrict(self._assembler.softened_stiffness(self._elements(metric), cap)).scipy


class Assembler:
    """Sums values on the cells' edges into symmetric matrices that store every edge and the whole diagonal."""

    def __init__(self, cells: Tensor, size: int) -> None:
        self._cells, self._size = cells, size
        self._corner_pairs = np.array(list(combinations(range(cells.shape[1]), 2))).T
        first, second = (cells.numpy()[:, corner].ravel() for corner in self._corner_pairs)
        low, high = np.minimum(first, second), np.maximum(first, second)
        # The constructor merges repeated edges, in linear time.
        upper = sparse.csr_array((np.ones(len(low), bool), (low, high)), shape=(size, size))
        self._edge = torch.from_numpy(find_entries(upper, low, high))
        self._ends = torch.from_numpy(np.stack(pattern_places(upper)))
        upper = on_pattern(upper, np.arange(1, upper.nnz + 1))
        diagonal = sparse.diags_array(np.arange(1, size + 1) + upper.nnz, format="csr", dtype=np.int64)
        self._positions = sparse.csr_array(upper + upper.T + diagonal)

    def _on_edges(self, values: Tensor) -> Tensor:
        """For each edge of the mesh, the sum of the values (cells, edges of a cell) that its cells give it."""
        return values.new_zeros(self._ends.shape[1]).index_add(0, self._edge, values.reshape(-1))

    def lumped_mass(self, volumes: Tensor) -> Tensor:
        """Each vertex's mass: an equal share of the volume of each of its cells."""
        corners = self._cells.shape[1]
        shares = (volumes / corners).repeat_interleave(corners)
        return volumes.new_zeros(self._size).index_add(0, self._cells.reshape(-1), shares)

    def consistent_mass(self, volumes: Tensor) -> Matrix:
        """The integrals of the products of two basis functions."""
        corners = self._cells.shape[1]
        shares = (volumes / (corners * (corners + 1)))[:, None].expand(-1, self._corner_pairs.shape[1])
        diagonal = self.lumped_mass(volumes) * 2 / (corners + 1)
        return Matrix.from_positions(self._positions, torch.cat([self._on_edges(shares), diagonal]))

    def stiffness(self, couplings: Tensor) -> Matrix:
        """The matrix with the cells' couplings summed on the edges, and with rows that sum to 0."""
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

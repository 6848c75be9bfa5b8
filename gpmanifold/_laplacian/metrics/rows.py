"""The data of a metric: a row for each vertex or cell of a mesh that is not known until the metric is evaluated."""

from abc import ABC, abstractmethod
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from gpmanifold._geometry.mesh import Mesh, tessellation_of
from gpmanifold._inputs import as_array, require_finite
from gpmanifold._laplacian.elements import measure_frames

# A direction that is shorter than this, relative to the others, may be rounding in single precision, and counts as 0.
_VANISHING = 1e-6
# A surface is level if its other coordinates vary by less than this share of its width, which allows for rounding.
_FLAT = 1e-9


class Rows(ABC):
    """A metric's data, with a row for each vertex or each cell, and their values on the cells of a mesh.

    It is not a torch buffer, so that `.float()` cannot round it. It never changes, so copies of a metric share it.
    """

    name: str

    def __init__(self, values: Any) -> None:
        self.values = np.array(as_array(values, self.name), dtype=np.float64, order="C")
        if self.values.ndim not in (1, 2) or not self.values.size:
            raise ValueError(f"`{self.name}` must have a row for each vertex or cell, not shape {self.values.shape}.")
        require_finite(self.values, self.name)
        self._on_cells: WeakKeyDictionary[Mesh, Tensor] = WeakKeyDictionary()

    @abstractmethod
    def _average(self, groups: np.ndarray) -> np.ndarray:
        """The average of the data over each row of `groups`, which holds vertex numbers."""

    def _per_cell(self, mesh: Mesh) -> np.ndarray:
        """A row for each cell, whether the data are by vertex, by cell, or by cell before some were left out."""
        if len(self.values) == len(mesh.vertices):
            return self._average(mesh.cells.numpy())
        if len(self.values) == len(mesh.cells):
            return self.values
        if len(self.values) == len(kept := tessellation_of(mesh).kept):
            return self.values[kept]
        raise ValueError(
            f"`{self.name}` has {len(self.values):,} rows. It needs one for each of the mesh's "
            f"{len(mesh.vertices):,} vertices, or for each of its {len(mesh.cells):,} cells."
        )

    def _compute(self, mesh: Mesh) -> Tensor:
        """What `on_cells` returns, without its cache."""
        return torch.from_numpy(self._per_cell(mesh))

    def on_cells(self, mesh: Mesh) -> Tensor:
        """A row for each cell of the mesh. It is cached, unless gradients must flow to the vertices."""
        if mesh.vertices.requires_grad:
            return self._compute(mesh)
        if mesh not in self._on_cells:
            with torch.inference_mode(False):
                self._on_cells[mesh] = self._compute(mesh)
        return self._on_cells[mesh]

    def refined(self, mesh: Mesh, fine: Mesh, parents: np.ndarray) -> Self:
        """The data on `fine`, which has every edge halved. A new vertex takes the average of its edge's ends."""
        if len(self.values) == 1 < len(mesh.cells):  # One direction for all cells, of any mesh.
            return self
        if len(self.values) != (count := len(mesh.vertices)):
            return type(self)(self._per_cell(mesh)[parents])
        # The only old vertices that a new one shares a cell with are the ends of its edge.
        cells = np.sort(fine.cells.numpy(), axis=1)
        cells = cells[cells[:, 0] < count]
        ends = np.full((2, len(fine.vertices)), [[count], [-1]])
        np.minimum.at(ends[0], cells[:, 1:], cells[:, :1])
        np.maximum.at(ends[1], cells[:, 1:], cells[:, :1])
        return type(self)(np.concatenate([self.values, self._average(ends.T[count:])]))

    def __deepcopy__(self, memo: dict) -> Self:
        return self


class Covariates(Rows):
    """The covariates of a `LocalRange`. A cell takes the mean of its vertices' rows."""

    name = "covariates"

    def __init__(self, values: Any) -> None:
        super().__init__(values)
        self.values = self.values.reshape(len(self.values), -1)

    def _average(self, groups: np.ndarray) -> np.ndarray:
        return self.values[groups].mean(1)


class Directions(Rows):
    """The directions of an `Anisotropy`, whose lengths and signs mean nothing.

    On the cells they are unit tangents, or 0 where there is no direction.
    """

    name = "directions"

    def __init__(self, values: Any) -> None:
        super().__init__(values)
        self.values = np.atleast_2d(self.values)
        lengths = np.linalg.norm(self.values, axis=1, keepdims=True)
        if not lengths.any():
            raise ValueError("All `directions` are 0. Give a vector for each vertex or cell.")
        self.values /= np.where(lengths > _VANISHING * np.median(lengths[lengths > 0]), lengths, np.inf)

    def _average(self, groups: np.ndarray) -> np.ndarray:
        """The principal axis of each group's vectors, or 0 where no axis stands out."""
        vectors = self.values[groups]
        weights, axes = np.linalg.eigh(vectors.swapaxes(1, 2) @ vectors)
        return axes[:, :, -1] * (weights[:, -1:] - weights[:, -2:-1] > _VANISHING)

    def _per_cell(self, mesh: Mesh) -> np.ndarray:
        space, width = mesh.vertices.shape[1], self.values.shape[1]
        if width != space and not (width in (2, 3) and is_level_surface(mesh)):
            raise ValueError(f"`directions` must be vectors with the mesh's {space} coordinates, not {width}.")
        vectors = self.values.repeat(len(mesh.cells), 0) if len(self.values) == 1 else super()._per_cell(mesh)
        return np.pad(vectors[:, :space], ((0, 0), (0, max(space - width, 0))))

    def _compute(self, mesh: Mesh) -> Tensor:
        axes = measure_frames(mesh.vertices, mesh.cells).axes
        tangents = (axes * (axes * super()._compute(mesh).T).sum(1, keepdim=True)).sum(0).T
        squares = tangents.square().sum(1, keepdim=True)
        if not (present := squares > _VANISHING**2).any():
            raise ValueError("All `directions` are normal to the mesh. Give vectors that lie along it.")
        return (tangents * present / torch.where(present, squares, 1.0).sqrt()).contiguous()


def is_level_surface(mesh: Mesh) -> bool:
    """Whether the mesh is a surface in the plane of the first two coordinates, or parallel to that."""
    points = mesh.vertices.detach().numpy()
    return mesh.dim == 2 and (points.shape[1] == 2 or np.ptp(points[:, 2:], axis=0).max() <= _FLAT * mesh.measure**0.5)

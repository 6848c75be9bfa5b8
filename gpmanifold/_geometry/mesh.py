"""The mesh: vertices and simplices, checked once and then fixed."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpmanifold._geometry import checks, topology
from gpmanifold._geometry.cells import simplices
from gpmanifold._geometry.files.reading import read_raw
from gpmanifold._geometry.files.writing import write
from gpmanifold._geometry.locate import Locator
from gpmanifold._geometry.measures import cell_sizes
from gpmanifold._geometry.objects import unpack
from gpmanifold._geometry.summary import summarise
from gpmanifold._inputs import as_array


class Mesh:
    """A curve, surface or volume made of segments, triangles or tetrahedra.

    The inputs are copied, and the mesh never changes afterwards. Vertices keep their order. Cells of zero size and
    repeated cells are left out, with a warning.

    Args:
        vertices: Coordinates, (n, D). Or, alone, a trimesh, PyVista or meshio object.
        cells: Vertex indices from 0, (c, d + 1), with d = 1, 2 or 3 and d <= D.
        point_data: Named arrays with one row per vertex.
    """

    def __init__(self, vertices: Any, cells: Any = None, *, point_data: Mapping[str, Any] | None = None) -> None:
        if cells is None:
            if isinstance(vertices, Mesh):
                vertices, cells, found = vertices.vertices, vertices.cells, vertices.point_data
            else:
                vertices, cells, found = simplices(unpack(vertices))
            point_data = found if point_data is None else point_data
        given = as_array(vertices, "vertices")
        self._points = checks.checked_vertices(given)
        self._tracked = None
        if isinstance(vertices, torch.Tensor) and vertices.requires_grad:
            self._tracked = vertices.to("cpu", torch.float64, copy=True).reshape(self._points.shape)
        self._point_data = checks.checked_fields(point_data, "point_data", len(self._points))
        self._clean(checks.checked_cells(cells, *self._points.shape), given)
        self._used = np.zeros(len(self._points), bool)
        self._used[self._cells] = True
        self._components = topology.component_labels(self._cells, self._used)
        checks.warn_of_oddities(self)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Mesh":
        """Read OBJ, PLY, STL, OFF, Gmsh, legacy VTK, VTU, VTP, GIFTI or FreeSurfer, also compressed with gzip.

        The vertices keep the file's order, and their data go to `point_data`. The cells of highest dimension are
        split into simplices. STL is welded. A damaged file raises a ValueError.
        """
        file = _as_path(path)
        try:
            vertices, cells, point_data = simplices(read_raw(file))
            return cls(vertices, cells, point_data=point_data)
        except ValueError as error:
            raise ValueError(f"Cannot read a mesh from {file}. {error}") from error

    def write(self, path: str | os.PathLike[str], fields: Mapping[str, Any] | None = None) -> None:
        """Write a .vtu or .vtk file for ParaView. If that fails, a file already at `path` stays whole.

        Args:
            path: The file, whose extension sets the format.
            fields: Named arrays with one row per vertex. They are written along with `point_data`.
        """
        arrays = self._point_data | checks.checked_fields(fields, "fields", len(self._points))
        write(_as_path(path), self._points, self._cells, arrays)

    def _clean(self, cells: np.ndarray, given: np.ndarray) -> None:
        ordered = topology.sort_corners(cells)
        sizes = cell_sizes(self._points, ordered)
        zero = sizes.measure == 0
        if zero.all():
            raise ValueError(
                "All `cells` have zero size. Check the vertices, and that float32 has not rounded them together."
                + (" Four columns mean tetrahedra: split quadrilaterals into triangles." if cells.shape[1] == 4 else "")
            )
        repeated = (topology.first_equal(ordered) != np.arange(len(cells))) & ~zero
        self._zero_cells, self._repeated_cells = np.flatnonzero(zero), np.flatnonzero(repeated)
        self._kept = ~(zero | repeated)  # Over the cells as given, for data that come with one row per cell.
        self._cells = cells if self._kept.all() else cells[self._kept]
        self._cell_sizes = sizes.longest[self._kept]
        self._measure = float(sizes.measure[self._kept].sum())
        checks.warn_of_lost_resolution("vertices", given, self._cell_sizes)

    @property
    def vertices(self) -> torch.Tensor:
        """Coordinates, float64 (n, D), with the autograd graph of the tensor given. Do not write to them."""
        return torch.from_numpy(self._points) if self._tracked is None else self._tracked

    @property
    def cells(self) -> torch.Tensor:
        """The cells that were kept, int64 (c, d + 1), in the order given. Do not write to them."""
        return torch.from_numpy(self._cells)

    @property
    def dim(self) -> int:
        """1 for segments, 2 for triangles, 3 for tetrahedra."""
        return self._cells.shape[1] - 1

    @property
    def measure(self) -> float:
        """Total length, area or volume."""
        return self._measure

    @property
    def point_data(self) -> dict[str, np.ndarray]:
        """The per-vertex arrays that came with the mesh, by name."""
        return dict(self._point_data)

    def projector(self, points: Any, *, max_distance: float | None = None) -> torch.Tensor:
        """The sparse (m, n) matrix that interpolates vertex values at the closest point of the mesh to each point.

        It is differentiable in the points and the vertices, and has the dtype and device of floating `points`.

        Args:
            points: Coordinates, (m, D). A planar mesh takes 2 or 3 columns.
            max_distance: How far off the mesh a point may be. By default, half the nearest cell's longest edge.
        """
        indices, weights = self._locate(points, max_distance)
        rows = torch.arange(len(indices)).repeat_interleave(indices.shape[1])
        places, values = torch.stack([rows, indices.reshape(-1)]), weights.reshape(-1)
        if not values.requires_grad:  # Otherwise a weight of zero still has a derivative.
            places, values = places[:, values != 0], values[values != 0]
        if isinstance(points, torch.Tensor):
            places = places.to(points.device)
            values = values.to(points.device, points.dtype if points.is_floating_point() else None)
        elif as_array(points, "points").dtype == np.float32:
            values = values.float()
        shape = len(indices), len(self._points)
        return torch.sparse_coo_tensor(places, values, shape, is_coalesced=True, check_invariants=False)

    def weld(self, *, tolerance: float = 0.0) -> "Mesh":
        """A new mesh in which coincident vertices are one. The first of each group stays, with its point data.

        Args:
            tolerance: Vertices within this distance of each other count as coincident.
        """
        tolerance = checks.as_length(tolerance, "tolerance", zero=True)
        stays, index = topology.merge(topology.coincident(self._points, tolerance))
        data = {name: values[stays] for name, values in self._point_data.items()}
        return Mesh(self.vertices[torch.from_numpy(stays)], index[self._cells], point_data=data)

    def summary(self) -> str:
        """Size, components, boundary, what was left out, edge lengths, the worst cells, the shortest range resolved."""
        return summarise(self)

    def _locate(self, points: Any, max_distance: float | None = None) -> tuple[torch.Tensor, torch.Tensor]:
        """Corners (in rising order) and weights of each point's closest point, both (m, d + 1), on the CPU."""
        return self._locator.locate(self.vertices, points, max_distance)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._points, self._cells, self._cell_sizes, self._used)

    @cached_property
    def _boundary(self) -> np.ndarray:
        facets, counts = topology.facet_counts(self._cells)
        boundary = np.zeros(len(self._points), bool)
        boundary[facets[counts == 1]] = True
        return boundary

    def __repr__(self) -> str:
        count, width = self._points.shape
        return f"Mesh({count:,} vertices in {width}D, {len(self._cells):,} {checks.CELL_NAMES[self.dim]})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Mesh":
        return self

    def __getstate__(self) -> dict[str, Any]:
        # The search tree is quicker to rebuild than to store, and an autograd graph cannot leave its process.
        return {name: value for name, value in vars(self).items() if name != "_locator"} | {"_tracked": None}


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | bytes | os.PathLike):
        raise ValueError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    return Path(os.fsdecode(path)).expanduser()

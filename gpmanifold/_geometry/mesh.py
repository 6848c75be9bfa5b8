"""The mesh: vertices and simplices, checked once and then fixed."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix

from gpmanifold._eager import eager
from gpmanifold._geometry import checks, topology
from gpmanifold._geometry.binning import bin_points
from gpmanifold._geometry.cells import simplices
from gpmanifold._geometry.files.reading import read_raw
from gpmanifold._geometry.files.writing import takes_point_data, write
from gpmanifold._geometry.geographic import as_points, coordinate_system, require_same_system
from gpmanifold._geometry.halving import at_midpoints, halve
from gpmanifold._geometry.objects import unpack
from gpmanifold._geometry.regions import with_geojson_parsed
from gpmanifold._geometry.summary import summarise
from gpmanifold._geometry.tessellation import Tessellation, tessellate, warn_of_oddities
from gpmanifold._inputs import as_array

# The fields of the tessellation that a pickle holds.
_STORED = [field.name for field in dataclasses.fields(Tessellation) if field.name != "tracked"]


@eager
class Mesh:
    """A curve, surface or volume, made of c segments, triangles or tetrahedra on n vertices.

    The mesh has dimension d = 1, 2 or 3, and its vertices have D ≥ d coordinates. The inputs are copied, and the mesh
    never changes afterwards. Vertices keep their order. Cells of zero size and repeated cells are left out, with a
    warning.

    Args:
        vertices: The coordinates, (n, D). Or, without `cells`, a mesh of trimesh, PyVista, meshio, nilearn or nibabel,
            or a triangulation of SciPy or matplotlib.
        cells: The numbers of each cell's vertices, counted from 0, (c, d + 1).
        point_data: A dict of arrays by name, each with one row for each vertex.
        cell_data: A dict of arrays by name, each with one row for each row of `cells`.

    Examples:
        >>> square = gm.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
        >>> square
        Mesh(4 vertices in 2D, 2 triangles)
        >>> square.dim, round(square.measure, 6)
        (2, 1.0)
        >>> square.projector([[0.25, 0.0]]).to_dense().tolist()
        [[0.75, 0.25, 0.0, 0.0]]
    """

    _coordinate_system: str | None = None  # That of the polygon or the points that the mesh was made from.

    def __init__(
        self,
        vertices: Any,
        cells: Any = None,
        *,
        point_data: Mapping[str, Any] | None = None,
        cell_data: Mapping[str, Any] | None = None,
    ) -> None:
        if cells is None:
            if isinstance(vertices, Mesh):
                in_system(self, vertices._coordinate_system)
                vertices, cells, *found = vertices.vertices, vertices.cells, vertices.point_data, vertices.cell_data
            else:
                vertices, cells, *found = simplices(unpack(vertices))
            point_data = found[0] if point_data is None else point_data
            cell_data = found[1] if cell_data is None else cell_data
        given = as_array(vertices, "vertices")
        points, tracked = checks.checked_vertices(given), None
        if isinstance(vertices, torch.Tensor) and vertices.requires_grad:
            tracked = vertices.to("cpu", torch.float64, copy=True).reshape(points.shape)
        self._point_data = checks.checked_fields(point_data, "point_data", len(points))
        self._tessellation = tessellate(points, checks.checked_cells(cells, *points.shape), tracked)
        kept = self._tessellation.kept
        self._cell_data = _rows(checks.checked_fields(cell_data, "cell_data", len(kept), "cells"), kept)
        checks.warn_of_lost_resolution("vertices", given, self._tessellation.cell_sizes)
        warn_of_oddities(self._tessellation)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Mesh":
        """Returns the `Mesh` in a file.

        The vertices keep the file's order, and their data go to `point_data`. The cells of the highest dimension are
        split into segments, triangles or tetrahedra, and their data go to `cell_data`. The coincident vertices of an
        STL file are merged. A damaged file raises a ValueError.

        Args:
            path: A file in the format OBJ, PLY, STL, OFF, Gmsh, legacy VTK, VTU, VTP, GIFTI, FreeSurfer or MNI. It may
                be compressed with gzip.
        """
        file = _as_path(path)
        try:
            vertices, cells, point_data, cell_data = simplices(read_raw(file))
            return cls(vertices, cells, point_data=point_data, cell_data=cell_data)
        except ValueError as error:
            raise ValueError(f"Cannot read a mesh from {file}. {error}") from error

    def write(
        self,
        path: str | os.PathLike[str],
        fields: Mapping[str, Any] | None = None,
        *,
        cell_fields: Mapping[str, Any] | None = None,
    ) -> None:
        """Writes the mesh and its data to a file in the format VTU, legacy VTK, VTP, PLY or GIFTI.

        If writing fails, a file that was already at `path` is left unchanged.

        Args:
            path: The file, whose extension sets the format. A .surf.gii file gets no `point_data`. A .func.gii,
                .shape.gii, .time.gii or .label.gii file gets only `fields`, or only `point_data` if no `fields` are
                given.
            fields: A dict of arrays by name, each with one row for each vertex. They are written along with
                `point_data`.
            cell_fields: A dict of arrays by name, each with one row for each cell. They are written along with
                `cell_data`. GIFTI files cannot hold data on cells.
        """
        file, points, cells = _as_path(path), self._tessellation.points, self._tessellation.cells
        on_points = checks.checked_fields(fields, "fields", len(points))
        on_cells = checks.checked_fields(cell_fields, "cell_fields", len(cells), "cells")
        if on_cells and file.suffix.lower() == ".gii":
            raise ValueError("GIFTI has no place for `cell_fields`. Let `path` end in .vtp or .ply.")
        own = self._point_data if takes_point_data(file, bool(on_points)) else {}
        write(file, points, cells, own | on_points, self._cell_data | on_cells)

    @property
    def vertices(self) -> torch.Tensor:
        """The coordinates, float64 (n, D). Gradients flow back to the tensor that was given. Do not write to them."""
        return self._tessellation.vertices

    @property
    def cells(self) -> torch.Tensor:
        """The vertex numbers of the cells that were kept, int64 (c, d + 1), in their order. Do not write to them."""
        return torch.from_numpy(self._tessellation.cells)

    @property
    def dim(self) -> int:
        """The dimension d of the cells: 1 for segments, 2 for triangles, 3 for tetrahedra."""
        return self._tessellation.dim

    @property
    def measure(self) -> float:
        """The total length, area or volume of the cells."""
        return self._tessellation.measure

    @property
    def point_data(self) -> dict[str, np.ndarray]:
        """A dict of the NumPy arrays that came with the mesh and have one row for each vertex."""
        return dict(self._point_data)

    @property
    def cell_data(self) -> dict[str, np.ndarray]:
        """A dict of the NumPy arrays that came with the mesh and have one row for each row of `cells`.

        Where a cell was split, as a quadrilateral is into triangles, each piece has a copy of that cell's row.
        """
        return dict(self._cell_data)

    def projector(self, points: Any, *, max_distance: float | None = None) -> torch.Tensor:
        """Returns the sparse COO tensor (m, n) that interpolates values at the n vertices to m points.

        `projector @ values` is the field at the points. A point off the mesh is first moved to the closest place on it.
        The tensor is differentiable in the points and the vertices. It has the dtype and device of `points` if they are
        floating point, and is float64 otherwise.

        Args:
            points: The coordinates, (m, D). A planar mesh takes 2 or 3 columns.
            max_distance: How far a point may lie from the mesh. The default is half the longest edge of the nearest
                cell. A point that lies farther raises a ValueError.
        """
        require_same_system(coordinate_system(points), "`points`", self._coordinate_system, "the mesh")
        if not isinstance(points, torch.Tensor):
            points = as_points(points, "points", planar=is_planar(self))
        indices, weights = self._tessellation.locate(points, max_distance)
        rows = torch.arange(len(indices)).repeat_interleave(indices.shape[1])
        places, values = torch.stack([rows, indices.reshape(-1)]), weights.reshape(-1)
        if not values.requires_grad:  # Otherwise a weight of zero still has a derivative.
            places, values = places[:, values != 0], values[values != 0]
        if isinstance(points, torch.Tensor):
            places = places.to(points.device)
            values = values.to(points.device, points.dtype if points.is_floating_point() else None)
        elif points.dtype == np.float32:
            values = values.float()
        shape = len(indices), len(self._tessellation.points)
        return torch.sparse_coo_tensor(places, values, shape, is_coalesced=True, check_invariants=False)

    def weld(self, *, tolerance: float = 0.0) -> "Mesh":
        """Returns a new `Mesh` in which each group of coincident vertices is merged into one.

        The first vertex of each group stays, with its row of `point_data`.

        Args:
            tolerance: The distance within which two vertices count as coincident.
        """
        tolerance = checks.as_length(tolerance, "tolerance", zero=True)
        stays, index = topology.merge(topology.coincident(self._tessellation.points, tolerance))
        vertices, cells = self.vertices[torch.from_numpy(stays)], index[self._tessellation.cells]
        welded = Mesh(vertices, cells, point_data=_rows(self._point_data, stays), cell_data=self._cell_data)
        return in_system(welded, self._coordinate_system)

    def refine(self) -> "Mesh":
        """Returns a new `Mesh` of the same shape, with every edge halved. The old vertices keep their numbers.

        Arrays of floats in `point_data` are interpolated to the new vertices. Integers and booleans may be labels, so
        they are copied from the end of the edge that has the lower number. Each cell becomes 2, 4 or 8 consecutive
        cells, which get copies of its row of `cell_data`.
        """
        return refinement(self)[0]

    def bin(
        self, points: Any, window: Any = None, *, max_distance: float | None = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Returns a point pattern as `(counts, exposure)` at the vertices, both float64 (n,).

        They are the `y` and the `exposure` for `fit` with `likelihood="point_process"`. A vertex's count is its basis
        function summed over the points, and so need not be a whole number. Its exposure is the integral of that
        function over the mesh, or over the window.

        Args:
            points: The coordinates of the events, (m, D). Those outside the window are left out, with a warning.
            window: The area that was searched, as a polygon in any form that `meshes.inside` takes. It needs a planar
                mesh. The default is the whole mesh.
            max_distance: How far a point may lie from the mesh. The default is half the longest edge of the nearest
                cell.
        """
        window = with_geojson_parsed(window, "window")
        points_system, window_system = coordinate_system(points), coordinate_system(window)
        require_same_system(points_system, "`points`", window_system, "`window`")
        require_same_system(points_system, "`points`", self._coordinate_system, "the mesh")
        require_same_system(window_system, "`window`", self._coordinate_system, "the mesh")
        counts, exposure = bin_points(self._tessellation, points, window, max_distance)
        return torch.from_numpy(counts), torch.from_numpy(exposure)

    def summary(self) -> str:
        """Returns a text that describes the mesh.

        It gives the size, the connected components, the boundary, the cells that were left out, the lengths of the
        edges, the thinnest cells, and the shortest range that the mesh resolves.
        """
        return summarise(self._tessellation, {"Point data": self._point_data, "Cell data": self._cell_data})

    def __repr__(self) -> str:
        count, width = self._tessellation.points.shape
        return f"Mesh({count:,} vertices in {width}D, {len(self._tessellation.cells):,} {checks.CELL_NAMES[self.dim]})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Mesh":
        return self

    def __getstate__(self) -> dict[str, Any]:
        # The search tree is quicker to rebuild than to store, and an autograd graph cannot leave its process.
        stored = {f"_{name}": getattr(self._tessellation, name) for name in _STORED}
        return {name: value for name, value in vars(self).items() if name != "_tessellation"} | stored

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {name: value for name, value in state.items() if name not in ("_tracked", "_boundary")}
        self._tessellation = Tessellation(**{name: state.pop(f"_{name}") for name in _STORED})
        vars(self).update({"_cell_data": {}} | state)


def tessellation_of(mesh: Mesh) -> Tessellation:
    """The mesh's arrays and its point locator, which other packages use but users do not."""
    return mesh._tessellation


def in_system(mesh: Mesh, system: str | None) -> Mesh:
    """A mesh that was just built, marked with its coordinate system if that is known."""
    if system is not None:
        mesh._coordinate_system = system
    return mesh


def is_planar(mesh: Mesh) -> bool:
    """Whether the mesh has two coordinates, or a third that is 0 at every vertex that a cell has."""
    return mesh._tessellation.locator.level == 0


def refinement(mesh: Mesh) -> tuple[Mesh, csr_matrix, np.ndarray]:
    """The refined mesh, the (new vertices, old vertices) matrix that interpolates, and each new cell's old cell."""
    coarse = mesh._tessellation
    count = len(coarse.points)
    edges, cells = halve(coarse.points, coarse.cells)
    checks.require_room(count + len(edges), "Refine it less often.")
    tracked = coarse.tracked
    if tracked is not None:
        tracked = torch.cat([tracked, (tracked[torch.from_numpy(edges)] / 2).sum(dim=1)])
    # The constructor would repeat the warnings about the old mesh.
    fine = in_system(Mesh.__new__(Mesh), mesh._coordinate_system)
    tessellation = tessellate(at_midpoints(coarse.points, edges), cells, tracked)
    parents = np.flatnonzero(tessellation.kept) >> coarse.dim
    fine._tessellation, fine._cell_data = tessellation, _rows(mesh._cell_data, parents)
    fine._point_data = {name: at_midpoints(values, edges) for name, values in mesh._point_data.items()}
    starts = np.r_[:count, count : count + edges.size + 1 : 2]
    weights = np.repeat([1, 0.5], [count, edges.size])
    return fine, csr_matrix((weights, np.r_[:count, edges.ravel()], starts), (count + len(edges), count)), parents


def _rows(arrays: dict[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values[rows] for name, values in arrays.items()}


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | bytes | os.PathLike):
        raise ValueError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    return Path(os.fsdecode(path)).expanduser()

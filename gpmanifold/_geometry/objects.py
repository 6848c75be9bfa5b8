"""Meshes of other libraries, recognised by their attributes so that none has to be installed."""

from typing import Any

import numpy as np

from gpmanifold._geometry import cells
from gpmanifold._geometry.cells import Cells, RawMesh, as_integers, ragged_cells, uniform_cells
from gpmanifold._geometry.files.brain import from_gifti
from gpmanifold._inputs import as_array

# For each of meshio's names, without its count of nodes: the first-order kind, its number of corners, and VTK's
# Lagrange kind, which stands for any higher order.
_MESHIO = {
    "vertex": (cells.VERTEX, 1, cells.VERTEX),
    "line": (cells.LINE, 2, 68),
    "triangle": (cells.TRIANGLE, 3, 69),
    "quad": (cells.QUAD, 4, 70),
    "polygon": (cells.POLYGON, 3, cells.POLYGON),
    "tetra": (cells.TETRA, 4, 71),
    "hexahedron": (cells.HEXAHEDRON, 8, 72),
    "wedge": (cells.WEDGE, 6, 73),
    "pyramid": (cells.PYRAMID, 5, 74),
}


def unpack(source: Any) -> RawMesh:
    """The vertices, cells and data of another library's mesh, or an error if it is none that is known."""

    def has(*names: str) -> bool:
        return all(hasattr(source, name) for name in names)

    data: Any = {}
    cell_data: Any = {}
    if has("darrays"):  # nibabel
        return from_gifti(source)
    if has("cast_to_unstructured_grid"):  # PyVista
        grid = source.cast_to_unstructured_grid()
        vertices, data, cell_data, blocks = grid.points, grid.point_data, grid.cell_data, []
        if grid.n_cells:
            offsets, nodes = grid.GetCells().GetOffsetsArray(), grid.GetCells().GetConnectivityArray()
            blocks = [ragged_cells(np.asarray(grid.celltypes), np.diff(np.asarray(offsets)), np.asarray(nodes))]
    elif has("points", "cells", "point_data"):  # meshio
        vertices, data, blocks = source.points, source.point_data, [_meshio_block(block) for block in source.cells]
        for name, parts in getattr(source, "cell_data", {}).items():
            if len({np.shape(part)[1:] for part in parts}) == 1:
                cell_data[name] = np.concatenate(parts)
    elif has("vertices", "faces"):  # trimesh
        vertices, blocks = source.vertices, _polygons(source.faces)
        data, cell_data = getattr(source, "vertex_attributes", {}), getattr(source, "face_attributes", {})
    elif has("parts") or (has("mesh", "data") and hasattr(source.mesh, "parts")):  # nilearn's hemispheres
        parts = getattr(source, "mesh", source).parts
        points = [as_array(part.coordinates, "vertices") for part in parts.values()]
        firsts = np.cumsum([0, *map(len, points[:-1])])
        faces = [as_integers(part.faces) + first for part, first in zip(parts.values(), firsts, strict=True)]
        vertices, blocks = np.concatenate(points), _polygons(np.concatenate(faces))
        if has("data"):
            data = {"data": np.concatenate([source.data.parts[name] for name in parts])}
    elif has("coordinates", "faces"):  # nilearn
        vertices, blocks = source.coordinates, _polygons(source.faces)
    elif has("points", "simplices") and source.simplices.shape[1] <= 4:  # SciPy
        kind = (cells.LINE, cells.TRIANGLE, cells.TETRA)[source.simplices.shape[1] - 2]
        vertices, blocks = source.points, [uniform_cells(kind, source.simplices)]
    elif has("x", "y", "get_masked_triangles"):  # matplotlib
        vertices, blocks = np.stack([source.x, source.y], axis=1), _polygons(source.get_masked_triangles())
    elif isinstance(source, tuple) and len(source) > 1 and _is_surface(*source[:2]):  # nibabel's read_geometry
        vertices, blocks = source[0], _polygons(source[1])
    else:
        raise ValueError(
            f"`cells` is missing, and this {type(source).__name__} is no single mesh of trimesh, PyVista, meshio, "
            "nilearn, nibabel, SciPy or matplotlib. Call `Mesh(vertices, cells)`, or `Mesh.read(path)` for a file."
        )
    vertices, count = as_array(vertices, "vertices"), sum(len(block.counts) for block in blocks)
    return RawMesh(vertices, blocks, _numeric(data, len(vertices)), _numeric(cell_data, count))


def _is_surface(vertices: Any, faces: Any) -> bool:
    return all(getattr(array, "shape", ())[1:] == (3,) for array in (vertices, faces))


def _polygons(faces: Any) -> list[Cells]:
    rows = as_array(faces, "faces")
    return [uniform_cells(cells.POLYGON, rows)] if rows.ndim == 2 else []


def _numeric(data: Any, rows: int) -> dict[str, np.ndarray]:
    """Those of the named arrays that hold numbers and have this many rows."""
    arrays = {str(name): np.asarray(values) for name, values in data.items()}
    return {name: array for name, array in arrays.items() if array.dtype.kind in "biuf" and array.shape[:1] == (rows,)}


def _meshio_block(block: Any) -> Cells:
    """One of meshio's blocks of cells, with VTK's kind."""
    name = block.type.rstrip("0123456789").lower().rpartition("_")[2]
    name = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(name, name)
    if name not in _MESHIO:
        raise ValueError(f"Cells of type {block.type!r} are not supported. Convert them to triangles or tetrahedra.")
    plain, corners, higher = _MESHIO[name]
    rows = as_array(block.data, "cells")
    rows = rows if rows.ndim == 2 else rows.reshape(-1, corners)
    return uniform_cells(plain if rows.shape[1] == corners else higher, rows)

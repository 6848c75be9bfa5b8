"""Meshes of trimesh, PyVista and meshio, recognised by their attributes so that none has to be installed."""

from typing import Any

import numpy as np

from gpmanifold._geometry import cells
from gpmanifold._geometry.cells import Cells, Raw, ragged, uniform
from gpmanifold._inputs import as_array

# meshio's names, less their count of nodes: the first-order kind, its corners, and a kind of higher order.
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


def unpack(source: Any) -> Raw:
    if hasattr(source, "cast_to_unstructured_grid"):
        grid = source.cast_to_unstructured_grid()
        vertices, data, blocks = grid.points, grid.point_data, []
        if grid.n_cells:
            offsets, nodes = grid.GetCells().GetOffsetsArray(), grid.GetCells().GetConnectivityArray()
            blocks = [ragged(np.asarray(grid.celltypes), np.diff(np.asarray(offsets)), np.asarray(nodes))]
    elif hasattr(source, "points") and hasattr(source, "cells") and hasattr(source, "point_data"):
        vertices, data, blocks = source.points, source.point_data, [_meshio_block(block) for block in source.cells]
    elif hasattr(source, "vertices") and hasattr(source, "faces"):
        faces = as_array(source.faces, "faces")
        vertices, data = source.vertices, getattr(source, "vertex_attributes", {})
        blocks = [uniform(cells.POLYGON, faces)] if faces.ndim == 2 else []
    else:
        raise ValueError(
            f"`cells` is missing, and this {type(source).__name__} is no single trimesh, PyVista or meshio mesh. "
            "Call `Mesh(vertices, cells)`, or `Mesh.read(path)` for a file."
        )
    vertices = as_array(vertices, "vertices")
    arrays = {str(name): np.asarray(values) for name, values in data.items()}
    numeric = {name: a for name, a in arrays.items() if a.dtype.kind in "biuf" and a.shape[:1] == (len(vertices),)}
    return Raw(vertices, blocks, numeric)


def _meshio_block(block: Any) -> Cells:
    name = block.type.rstrip("0123456789").lower().rpartition("_")[2]
    name = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(name, name)
    if name not in _MESHIO:
        raise ValueError(f"Cells of type {block.type!r} are not supported. Convert them to triangles or tetrahedra.")
    plain, corners, higher = _MESHIO[name]
    rows = as_array(block.data, "cells")
    rows = rows if rows.ndim == 2 else rows.reshape(-1, corners)
    return uniform(plain if rows.shape[1] == corners else higher, rows)

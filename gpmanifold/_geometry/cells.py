"""Cells as files and other libraries hold them (mixed, polygonal, second-order), turned into simplices."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpmanifold._geometry.polygons import triangulate
from gpmanifold._geometry.solids import Solids, split_solids
from gpmanifold._inputs import list_rows, warn

# The kinds of cell have VTK's numbers.
VERTEX, LINE, POLYLINE = 1, 3, 4
TRIANGLE, STRIP, POLYGON, PIXEL, QUAD = 5, 6, 7, 8, 9
TETRA, VOXEL, HEXAHEDRON, WEDGE, PYRAMID = 10, 11, 12, 13, 14
# The kinds that have further nodes after the corners of a first-order kind.
_HIGHER_ORDER = {
    LINE: (21, 35, 68, 75),
    TRIANGLE: (22, 34, 69, 76),
    QUAD: (23, 28, 30, 70, 77),
    TETRA: (24, 71, 78),
    HEXAHEDRON: (25, 29, 33, 72, 79),
    WEDGE: (26, 31, 32, 73, 80),
    PYRAMID: (27, 37, 74, 81),
}
_FIRST_ORDER = {kind: plain for plain, kinds in _HIGHER_ORDER.items() for kind in kinds}
_CORNERS = {LINE: 2, TRIANGLE: 3, PIXEL: 4, QUAD: 4, TETRA: 4, VOXEL: 8, HEXAHEDRON: 8, WEDGE: 6, PYRAMID: 5}
# The corners of each face of the solids that must be cut into tetrahedra.
_FACES = {
    VOXEL: ((0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (1, 5, 7, 3), (3, 7, 6, 2), (2, 6, 4, 0)),
    HEXAHEDRON: ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
    WEDGE: ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)),
    PYRAMID: ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
}
# The bits of VTK's array "vtkGhostType".
_DUPLICATE_CELL, _REFINED_CELL, _HIDDEN_CELL, _HIDDEN_POINT = 1, 8, 32, 2


class Cells(NamedTuple):
    """A block of cells of any kinds. Cell i is of kind kinds[i], and takes the next counts[i] of `nodes`."""

    kinds: np.ndarray
    counts: np.ndarray
    nodes: np.ndarray


class RawMesh(NamedTuple):
    """A mesh as a file or another library holds it, before its cells are checked and split into simplices."""

    vertices: np.ndarray
    cells: list[Cells]
    point_data: dict[str, np.ndarray]
    cell_data: Mapping[str, np.ndarray] = {}  # With a row for every cell of every block, in their order.


def as_integers(values: Any) -> np.ndarray:
    """Indices or counts as int64."""
    array = np.asarray(values)
    if array.dtype.kind not in "iu" and not ((np.abs(array) < 2**53) & (array == np.round(array))).all():
        raise ValueError("An index or a count is not a whole number.")
    return array.astype(np.int64, copy=False)


def ragged_cells(kind: Any, counts: Any, nodes: Any) -> Cells:
    """A block of cells with these numbers of nodes. `kind` is one for all of them, or one for each."""
    counts, nodes = as_integers(counts).ravel(), as_integers(nodes).ravel()
    if (counts < 0).any() or (counts > len(nodes)).any() or counts.sum() != len(nodes):
        raise ValueError("The sizes of the cells do not match their list of vertices.")
    if np.ndim(kind) and len(kind) != len(counts):
        raise ValueError(f"There are {len(counts)} cells, but {len(kind)} cell types.")
    return Cells(np.broadcast_to(as_integers(kind), counts.shape), counts, nodes)


def uniform_cells(kind: int, rows: np.ndarray) -> Cells:
    """A block of cells of one kind, with one row of nodes for each."""
    return ragged_cells(kind, np.full(len(rows), rows.shape[1]), rows)


def index_runs(starts: np.ndarray, counts: np.ndarray, step: int = 1) -> np.ndarray:
    """The indices starts[i], starts[i] + step, ... with counts[i] in each run, and the runs joined end to end."""
    return np.repeat(starts - step * (np.cumsum(counts) - counts), counts) + step * np.arange(counts.sum())


def simplices(raw: RawMesh) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Vertices, cells, point data and cell data of the cells of highest dimension, in the order found."""
    vertices, count = raw.vertices, len(raw.vertices)
    kinds, counts, nodes = (np.concatenate([np.zeros(0, np.int64), *(c[i] for c in raw.cells)]) for i in range(3))
    starts = np.cumsum(counts) - counts
    if (outside := np.flatnonzero((nodes < 0) | (nodes >= count))).size:
        rows = np.unique(np.searchsorted(starts, outside, side="right") - 1)
        raise ValueError(f"Cells ({list_rows(rows)}) have indices out of range for {count} vertices.")
    kinds[_hidden(raw, counts, nodes)] = 0
    dims = {int(kind): _dimension(int(kind)) for kind in np.unique(kinds)}
    dim = max(dims.values(), default=0)
    if not dim:
        raise ValueError("There are no cells: no segments, faces or volumes. A cloud of points must be meshed first.")

    # `sources` has the cell that each simplex came from, and `inner` marks nodes that are not corners.
    parts, sources, solids, inner = [], [], [], np.zeros(count, bool)
    for kind, group in _groups(kinds, counts):
        plain, size = _FIRST_ORDER.get(kind, kind), counts[group[0]]
        corners = _CORNERS.get(plain, size)
        if size < corners or (size > corners and plain == kind):
            raise ValueError(f"Cells ({list_rows(group)}) have {size} vertices, which does not fit their type.")
        rows = nodes[starts[group, None] + np.arange(size)]
        inner[rows[:, corners:]] = True
        if plain in _FACES:
            solids.append(Solids(rows[:, :corners], _FACES[plain], group))
        elif dims[kind] == dim and size:
            pieces, source = _split(plain, rows[:, :corners], vertices)
            parts.append(pieces)
            sources.append(group[source])
    point_data, middles = raw.point_data, list[np.ndarray]()
    if solids:
        tetrahedra, source, middles = split_solids(solids, vertices)
        parts, sources = [*parts, tetrahedra], [*sources, source]
    cells = np.concatenate([np.zeros((0, dim + 1), np.int64), *parts])
    source = np.concatenate([np.zeros(0, np.int64), *sources])
    if (np.diff(source) < 0).any():
        order = np.argsort(source, kind="stable")
        cells, source = cells[order], source[order]
    cell_data = {name: values[source] for name, values in raw.cell_data.items() if len(values) == len(kinds)}

    if middles:
        vertices = _with_middles(vertices.astype(np.float64), middles)
        point_data = {name: _with_middles(values, middles) for name, values in point_data.items()}
        inner = np.pad(inner, (0, len(vertices) - count))
        warn(f"To keep the volume of warped cells, {len(vertices) - count} vertices were added after the given ones.")
    inner[cells] = False
    if not inner.any():
        return vertices, cells, point_data, cell_data
    warn(
        f"Cells of higher order were reduced to their corners, and their {inner.sum()} other nodes left out. "
        "`point_data['original_index']` has each vertex's index before that."
    )
    point_data = {name: values[~inner] for name, values in point_data.items()}
    point_data["original_index"] = np.flatnonzero(~inner)
    return vertices[~inner], (np.cumsum(~inner) - 1)[cells], point_data, cell_data


def _hidden(raw: RawMesh, counts: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The cells that VTK does not show: blanked, replaced by finer ones, another piece's, or with a blanked vertex."""
    hidden = np.zeros(len(counts), bool)
    if np.shape(flags := raw.cell_data.get("vtkGhostType", 0)) == hidden.shape:
        hidden |= as_integers(flags) & (_HIDDEN_CELL | _REFINED_CELL | _DUPLICATE_CELL) > 0
    if np.ndim(flags := raw.point_data.get("vtkGhostType", 0)) == 1:
        hidden[np.repeat(np.arange(len(counts)), counts)[as_integers(flags)[nodes] & _HIDDEN_POINT > 0]] = True
    return hidden


def _with_middles(values: np.ndarray, middles: list[np.ndarray]) -> np.ndarray:
    """The values, followed by those at new vertices, each of which is the mean of one row of `middles`."""
    smooth = values.dtype.kind == "f"  # Integers and booleans may be labels, which have no mean.
    return np.concatenate([values, *(values[rows].mean(axis=1) if smooth else values[rows[:, 0]] for rows in middles)])


def _dimension(kind: int) -> int:
    """The dimension of a kind of cell, from 0 to 3."""
    kind = _FIRST_ORDER.get(kind, kind)
    if not 0 <= kind <= PYRAMID:
        raise ValueError(f"Cells of VTK type {kind} are not supported. Convert them to triangles or tetrahedra.")
    return (kind >= LINE) + (kind >= TRIANGLE) + (kind >= TETRA)


def _groups(kinds: np.ndarray, counts: np.ndarray) -> Iterable[tuple[int, np.ndarray]]:
    """For each combination of a kind and a number of nodes: the kind, and the numbers of those cells."""
    keys = 128 * counts + kinds  # Every kind is below 128.
    order = np.argsort(keys, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield int(kinds[group[0]]), group


def _split(kind: int, rows: np.ndarray, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Simplices, and the row that each came from."""
    if kind in (STRIP, POLYGON) and rows.shape[1] < 3:  # Passed on as cells of zero size, and reported as such.
        pieces = rows[:, None, [0, 0, -1]]
    elif kind in (POLYLINE, STRIP):
        size = 2 if kind == POLYLINE else 3
        pieces = rows[:, np.arange(rows.shape[1] - size + 1)[:, None] + np.arange(size)]
        if kind == STRIP:
            pieces[:, 1::2] = pieces[:, 1::2][..., [1, 0, 2]]
    elif kind in (POLYGON, QUAD, PIXEL):
        pieces = triangulate(rows[:, [0, 1, 3, 2]] if kind == PIXEL else rows, vertices)
    else:
        pieces = rows[:, None]
    source = np.repeat(np.arange(len(rows)), pieces.shape[1])
    pieces = pieces.reshape(-1, pieces.shape[2])
    if kind == STRIP:  # Strips turn corners by repeating a vertex.
        real = (pieces != np.roll(pieces, 1, axis=1)).all(axis=1)
        return pieces[real], source[real]
    return pieces, source

"""Halving every edge of a mesh.

A segment gives two children and a triangle four, all similar to it. A tetrahedron gives four similar ones at its
corners, and an octahedron that is cut in four round one of its three diagonals. A diagonal joins the midpoints of two
opposite edges, and four times its square is the sum of the squares of the other four edges less those of these two.
Taking the shortest keeps the cells from degenerating, however often this is repeated.
"""

from itertools import combinations

import numpy as np

from gpmanifold._geometry.topology import first_equal, merge

# A cell's corners are numbered first, then its edges' midpoints in the order of `combinations`. Orientation is kept.
_CHILDREN = {
    1: [[0, 2], [2, 1]],
    2: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    3: [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3], [4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]],
}
# Three orders of a tetrahedron's corners, each of which makes the children meet along another diagonal.
_TURNS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
# Tetrahedra cut from bricks have diagonals of equal length. This small weight breaks the tie in favour of the more even
# pair of opposite edges, which gives the better children.
_TIE_BREAK = 1e-3


def halve(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges (e, 2), lower end first, whose midpoints follow the old vertices; and the children, cell by cell."""
    corners = cells.shape[1]
    if corners == 4:
        cells = np.take_along_axis(cells, _TURNS[_shortest_diagonal(points, cells)], axis=1)
    first, second = (cells[:, side].ravel() for side in zip(*combinations(range(corners), 2), strict=True))
    edges = np.stack([np.minimum(first, second), np.maximum(first, second)], axis=1)
    stays, index = merge(first_equal(edges))
    nodes = np.concatenate([cells, len(points) + index.reshape(len(cells), -1)], axis=1)
    return edges[stays], nodes.take(np.ravel(_CHILDREN[corners - 1]), axis=1).reshape(-1, corners)


def at_midpoints(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Values at the old vertices and the new. Integers and booleans may be labels, so they are copied from one end."""
    first, second = values[edges[:, 0]], values[edges[:, 1]]
    with np.errstate(invalid="ignore"):
        return np.concatenate([values, first / 2 + second / 2 if values.dtype.kind == "f" else first])


def _shortest_diagonal(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """For each tetrahedron, the row of `_TURNS` that cuts its octahedron along the shortest diagonal."""
    scores = []
    for turn in _TURNS:
        a, b = (np.square(points[cells[:, i]] - points[cells[:, j]]).sum(axis=1) for i, j in turn.reshape(2, 2))
        scores.append(a + b + _TIE_BREAK * np.minimum(a, b))
    return np.argmax(scores, axis=0)

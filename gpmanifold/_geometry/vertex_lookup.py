"""Finding points that are vertices to the last bit, by a sorted projection of the coordinates."""

from functools import cached_property

import numpy as np

from gpmanifold._geometry.topology import sort_corners
from gpmanifold._geometry.tree import Closest


class VertexLookup:
    """A shortcut for locating points when every one of them is exactly a vertex."""

    def __init__(self, vertices: np.ndarray, cells: np.ndarray, sizes: np.ndarray, used: np.ndarray) -> None:
        self._vertices, self._cells, self._sizes = vertices, cells, sizes
        keys = _keys(vertices)
        self._order = np.flatnonzero(used)[np.argsort(keys[used])]
        self._keys = np.append(keys[self._order], np.nan)

    @cached_property
    def _largest_cells(self) -> np.ndarray:
        """For each vertex the largest cell that has it, which is the one that the tree would choose."""
        corners, sizes = self._cells.ravel(), np.repeat(self._sizes, self._cells.shape[1])
        largest, cells = np.zeros(len(self._vertices)), np.zeros(len(self._vertices), np.int64)
        np.maximum.at(largest, corners, sizes)
        winners = np.flatnonzero(sizes == largest[corners])
        cells[corners[winners]] = winners // self._cells.shape[1]
        return cells

    def _numbers(self, points: np.ndarray) -> np.ndarray | None:
        """The vertex that each point is, or None if some point is no vertex or may be several."""
        keys = _keys(points)
        places = np.searchsorted(self._keys, keys).clip(max=len(self._order) - 1)
        numbers = self._order[places]
        is_unique = (self._keys[places + 1] != keys).all()
        return numbers if is_unique and np.array_equal(self._vertices[numbers], points) else None

    def find(self, points: np.ndarray) -> Closest | None:
        """What the tree would find, or None unless each point is one vertex and no other lies there."""
        if self._numbers(points[:1]) is None or (numbers := self._numbers(points)) is None:
            return None
        cells = self._largest_cells[numbers]
        corners = sort_corners(self._cells[cells])
        faces, weights = np.full(len(points), 2 ** corners.shape[1] - 1), (corners == numbers[:, None]).astype(float)
        return Closest(corners, weights, faces, np.zeros(len(points)), self._sizes[cells])


def _keys(points: np.ndarray) -> np.ndarray:
    """One number for each point: a sum of its coordinates with irrational weights, so that grids have no ties.

    It is summed column by column, since a matrix product may round equal rows differently.
    """
    return sum((column * np.exp(-axis) for axis, column in enumerate(points.T)), np.zeros(len(points)))

"""Sizes of simplices, computed without cancellation."""

import math
from typing import NamedTuple

import numpy as np

from gpmanifold._jit import jit

# A cell has zero size if its height over its longest edge is below this, which is some hundreds of roundings.
_THINNEST = 1e-13
# It also has if its height is within this share of its coordinates.
_ROUNDING = 2 * float(np.finfo(np.float64).eps)


class Sizes(NamedTuple):
    """Three sizes of each cell, all (c,)."""

    measure: np.ndarray  # Length, area or volume; 0 for a cell that is degenerate to rounding.
    longest: np.ndarray  # The longest edge.
    height: np.ndarray  # The least height, to within a small factor for tetrahedra.


def cell_sizes(vertices: np.ndarray, cells: np.ndarray) -> Sizes:
    """The measure, the longest edge and the least height of each cell."""
    sizes = Sizes(*(np.zeros(len(cells)) for _ in range(3)))
    _measure(vertices, cells, np.empty((cells.shape[1], vertices.shape[1])), *sizes)
    return sizes


@jit(error_model="numpy")
def _measure(
    vertices: np.ndarray,
    cells: np.ndarray,
    edges: np.ndarray,
    measure: np.ndarray,
    longest: np.ndarray,
    height: np.ndarray,
) -> None:
    """Fill `measure`, `longest` and `height`. `edges` is working space.

    The measure is the product of the heights that Gram-Schmidt finds, with pivoting and from the longest edge. A Gram
    determinant would square the condition number of a sliver. `done` is a bit mask of the corners that are used.
    """
    corners, width = edges.shape
    for c in range(len(cells)):
        largest, base = 0.0, 0
        for i in range(corners):
            for j in range(i):
                square = 0.0
                for k in range(width):
                    step = vertices[cells[c, i], k] - vertices[cells[c, j], k]
                    square += step * step
                if square > largest:
                    largest, base = square, i
        longest[c] = math.sqrt(largest)
        for i in range(corners):
            for k in range(width):
                edges[i, k] = vertices[cells[c, i], k] - vertices[cells[c, base], k]

        volume, length, done = 1.0, 0.0, 1 << base
        for stage in range(1, corners):
            largest, pivot = 0.0, base
            for i in range(corners):
                if not done >> i & 1:
                    square = 0.0
                    for k in range(width):
                        square += edges[i, k] * edges[i, k]
                    if square > largest:
                        largest, pivot = square, i
            length = math.sqrt(largest)
            # Only the rounding of the coordinates along this height could have produced it.
            noise = 0.0
            for k in range(width):
                noise += abs(edges[pivot, k] * vertices[cells[c, pivot], k])
            if length <= _THINNEST * longest[c] or largest <= _ROUNDING * noise:
                volume = 0.0
                break
            volume *= length / stage
            done |= 1 << pivot
            for i in range(corners):
                if not done >> i & 1:
                    along = 0.0
                    for k in range(width):
                        along += edges[i, k] * edges[pivot, k]
                    along /= largest
                    for k in range(width):
                        edges[i, k] -= along * edges[pivot, k]
        measure[c], height[c] = volume, length

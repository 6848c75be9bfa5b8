"""The matrix in breadth-first order, cut into slices of a few rows that are worked on as one vector."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gpmanifold._jit import kernel, subroutine
from gpmanifold._numerics.pointers import at, prefetch

# The marks of a vertex that the search has not yet met, and of one that has its place in the order.
_UNSEEN, _PLACED = -1, -2
# Levels are merged until they have about this many slices and rows, since the last slice of each is padded.
_LEVEL_SLICES, _LEVEL_ROWS = 4, 32
# How many rows early a row's entries are prefetched. Its `indptr` is needed for that, so it comes twice as early.
_ROWS_AHEAD = 8
# The slots that are searched for a matching entry. Without a limit, a row would cost the square of its length.
_SEARCHED_SLOTS = 64


class GraphLevels(NamedTuple):
    """The vertices by their distance from a root: level l is order[starts[l]:starts[l + 1]].

    An edge stays in its level, or joins two levels that follow each other.
    """

    order: np.ndarray
    starts: np.ndarray


class Layout(NamedTuple):
    """The matrix 2 X, stored in slices of a few rows.

    A slot holds one entry for each row of a slice, and the first slot of a slice is its diagonal. Offsets are columns,
    counted from the slice's first row. A slice is regular if the columns of each slot follow each other, as on a grid.
    Then only the first of them is stored.
    """

    positions: np.ndarray  # The place of each of the caller's rows. The places in between are padding.
    level_starts: np.ndarray  # In slices.
    widths: np.ndarray  # The slots of each slice besides its diagonal, negated if the slice is regular.
    starts: np.ndarray  # Where each slice begins in `values` and in `offsets`.
    offsets: np.ndarray
    values: np.ndarray


def find_levels(matrix: scipy.sparse.csr_array) -> GraphLevels:
    """Breadth-first levels, one component after another."""
    size = matrix.shape[0]
    order, starts = np.empty(size, np.uint32), np.empty(size + 1, np.int64)
    root = int(np.diff(matrix.indptr).argmin())  # A corner or an end, if there is one: its levels are short.
    count = _search(*_pattern(matrix), root, np.full((size, 2), _UNSEEN, np.int32), order, starts)
    return GraphLevels(order, starts[: count + 1].copy())


def lay_out(matrix: scipy.sparse.csr_array, levels: GraphLevels, height: int, dtype: np.dtype) -> Layout:
    """Slices of `height` rows, none of which spans two levels."""
    # Short levels are merged, or a curve would be mostly padding.
    kept = np.diff(levels.starts[:-1] // max(_LEVEL_SLICES * height, _LEVEL_ROWS), prepend=-1) > 0
    bounds = levels.starts[np.append(kept, True)]
    counts = np.diff(bounds)
    level_starts = np.append(0, np.cumsum(-(-counts // height)))
    places = np.arange(bounds[-1]) + np.repeat(level_starts[:-1] * height - bounds[:-1], counts)
    positions = np.empty(len(places), np.uint32)
    positions[levels.order] = places
    rows = np.full(level_starts[-1] * height, -1, np.int32)
    rows[places] = levels.order

    # Room for the worst case costs little: pages that are never written are never mapped.
    lengths = np.append(np.diff(matrix.indptr), 0)[rows]
    room = height * int((np.maximum.reduceat(lengths, np.arange(0, len(rows), height)) + 1).sum())
    widths, starts = np.empty(level_starts[-1], np.int32), np.empty((level_starts[-1], 2), np.int64)
    offsets, values = np.zeros(room, np.int32), np.zeros(room)  # One compiled version serves both dtypes.
    _pack(*_pattern(matrix), matrix.data, rows, positions, height, widths, starts, offsets, values)
    values = values[: starts[-1, 0] + (abs(widths[-1]) + 1) * height].astype(dtype, copy=False)
    return Layout(positions, level_starts, widths, starts, offsets, values)


def _pattern(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """`indptr` and `indices`, unsigned: one compiled version serves all, and skips the test for negative indices."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.int32, copy=False).view(np.uint32)


@kernel
def _search(
    indptr: np.ndarray, indices: np.ndarray, root: int, marks: np.ndarray, order: np.ndarray, starts: np.ndarray
) -> int:
    """Fill `order` and `starts`, and return the number of levels.

    A level is put in order by walking along it, in the direction of the level before. Where the mesh is a lattice,
    consecutive rows then have consecutive neighbours. A vertex that waits is marked with its level and the place
    of its last parent.
    """
    placed = level = waiting = unseen = 0
    while placed < len(order):
        starts[level] = placed
        parent = starts[level - 1] if waiting else placed
        vertex = -1
        if not waiting:
            while marks[root, 0] != _UNSEEN:
                root, unseen = unseen, unseen + 1
            vertex, waiting = root, 1
        stop, waiting = placed + waiting, 0
        while placed < stop:
            while vertex < 0:  # The walk is at a dead end: go on from the first parent that has a child left.
                for entry in range(indptr[order[parent]], indptr[order[parent] + 1]):
                    if marks[indices[entry], 0] == level and marks[indices[entry], 1] == parent:
                        vertex = indices[entry]
                        break
                else:
                    parent += 1
            order[placed] = vertex
            marks[vertex, 0] = _PLACED
            entries = range(indptr[vertex], indptr[vertex + 1])
            vertex, earliest = -1, placed
            for entry in entries:
                other = indices[entry]
                if marks[other, 0] == level:
                    if marks[other, 1] < earliest:
                        vertex, earliest = other, marks[other, 1]
                elif marks[other, 0] != _PLACED:
                    waiting += marks[other, 0] == _UNSEEN
                    marks[other, 0] = level + 1
                    marks[other, 1] = placed
            placed += 1
        level += 1
    starts[level] = placed
    return level


@kernel
def _pack(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    positions: np.ndarray,
    height: int,
    widths: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill `widths` and `starts`, and `offsets` and `values`, which start as zeros."""
    value = offset = 0
    for index in range(len(widths)):
        first = index * height
        width = int(np.int64(0))  # For a literal, numba would compile `_make_regular` twice.
        for row in range(height):
            # The caller's rows are far apart, and waiting for each would be most of the cost.
            prefetch(indptr, rows[min(first + row + 2 * _ROWS_AHEAD, len(rows) - 1)])
            later = indptr[rows[min(first + row + _ROWS_AHEAD, len(rows) - 1)]]
            prefetch(indices, later)
            prefetch(data, later)
            prefetch(data, later + 7)
            vertex, slot = rows[first + row], 0
            if vertex >= 0:
                for entry in range(indptr[vertex], indptr[vertex + 1]):
                    if indices[entry] == vertex:
                        values[value + row] += 2 * data[entry]
                    else:
                        offsets[offset + slot * height + row] = np.intp(positions[indices[entry]]) - first
                        slot += 1
                        values[value + slot * height + row] = 2 * data[entry]
            width = max(width, slot)
        regular = height > 1 and _make_regular(at(offsets, offset), at(values, value + height), width, height)
        widths[index] = -width if regular else width
        starts[index, 0] = value
        starts[index, 1] = offset
        offset += width if regular else width * height
        value += (width + 1) * height


@subroutine
def _make_regular(offsets: Any, values: Any, width: int, height: int) -> bool:
    """Whether a slice's entries can be swapped so that each row matches the first. If so, one offset a slot is kept."""
    for row in range(1, height):
        for slot in range(width):
            here = found = slot * height + row
            while offsets[found] != offsets[slot * height] + row:
                found += height
                if found >= min(width, slot + _SEARCHED_SLOTS) * height:
                    return False
            offsets[here], offsets[found] = offsets[found], offsets[here]
            values[here], values[found] = values[found], values[here]
    for entry in range(width * height):
        offsets[entry] = offsets[entry * height] if entry < width else 0
    return True

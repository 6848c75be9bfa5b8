"""Weighted sums of many symmetric matrices, each stored as the rows of its lower triangle, one after another.

Such a sum takes as long as reading the matrices from memory. So only half of each is stored, and several sums share
one reading, which BLAS does not manage for so few.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from torch import Tensor

from gpmanifold._jit import jit
from gpmanifold._numerics.autograd import apply_linear, through_numpy
from gpmanifold._numerics.pointers import at
from gpmanifold._numerics.threads import parallel_map

_PIECE = 1024  # Entries. This many of a few sums and of four matrices fit in the first cache.
_TASK_NUMBERS = 2**22  # Reading these takes some milliseconds, which is worth a thread.
_TILE = 16  # The rows that are transposed together. They fill two cache lines in each column.
_compiled = jit(fastmath=True, _nrt=False, error_model="numpy")


def packed_length(side: int) -> int:
    """The number of entries in a lower triangle, which is also where the row `side` of a larger one starts."""
    return side * (side + 1) // 2


def set_rows(stack: np.ndarray, rows: slice, columns: np.ndarray) -> None:
    """Write these rows of each matrix of a stack, given the same columns (matrices, `rows.stop`, columns)."""
    for place, row in enumerate(range(rows.start, rows.stop)):
        stack[:, packed_length(row) : packed_length(row + 1)] = columns[:, : row + 1, place]


def weighted_sums(stacks: Sequence[np.ndarray], side: int, weights: Tensor) -> Tensor:
    """The whole sums (k, side, side) of all the stacks' matrices, differentiable in the weights (k, matrices)."""
    forward, transpose = (through_numpy(partial(each, stacks, side)) for each in (_sums, _inner_products))
    return apply_linear(forward, weights, transpose)


def _tasks(stacks: Sequence[np.ndarray]) -> list[tuple[int, int]]:
    """Ranges of the entries."""
    length, step = stacks[0].shape[1], max(_TASK_NUMBERS // sum(map(len, stacks)), _PIECE)
    return [(start, min(start + step, length)) for start in range(0, length, step)]


def _sums(stacks: Sequence[np.ndarray], side: int, weights: np.ndarray) -> np.ndarray:
    parts = [part.copy() for part in np.split(weights, np.cumsum([len(stack) for stack in stacks])[:-1], 1)]
    sums = np.empty((len(weights), side, side))
    packed = np.zeros((len(weights), packed_length(side)))

    def add(task: tuple[int, int]) -> None:
        for stack, part in zip(stacks, parts, strict=True):
            _add_weighted(stack, part, packed, *task)

    parallel_map(add, _tasks(stacks))
    for triangle, matrix in zip(packed, sums, strict=True):
        _unpack(triangle, matrix)
    return sums


def _inner_products(stacks: Sequence[np.ndarray], side: int, matrices: np.ndarray) -> np.ndarray:
    """The transpose of `_sums`: from any matrices (k, side, side) to their inner products with the stacks'."""
    packed = np.empty((len(matrices), packed_length(side)))
    for matrix, triangle in zip(matrices, packed, strict=True):
        _fold(np.ascontiguousarray(matrix), triangle)

    def products(task: tuple[int, int]) -> np.ndarray:
        parts = [np.zeros((len(packed), len(stack))) for stack in stacks]
        for stack, part in zip(stacks, parts, strict=True):
            _add_inner_products(stack, packed, part, *task)
        return np.hstack(parts)

    return np.sum(parallel_map(products, _tasks(stacks)), axis=0)


@_compiled
def _add_weighted(stack: np.ndarray, weights: np.ndarray, sums: np.ndarray, start: int, stop: int) -> None:
    """sums += weights @ stack, in these columns. Reading four matrices together spares loads of the sums."""
    count, length = stack.shape
    for first in range(start, stop, _PIECE):
        size, whole = min(_PIECE, stop - first), count - count % 4
        for j in range(0, whole, 4):
            a = at(stack, j * length + first)
            b, c, d = at(a, length), at(a, 2 * length), at(a, 3 * length)
            for k in range(len(sums)):
                total, w = at(sums, k * length + first), at(weights, k * count + j)
                wa, wb, wc, wd = w[0], w[1], w[2], w[3]
                for i in range(size):
                    total[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
        for j in range(whole, count):
            for k in range(len(sums)):
                a, total, weight = at(stack, j * length + first), at(sums, k * length + first), weights[k, j]
                for i in range(size):
                    total[i] += weight * a[i]


@_compiled
def _add_inner_products(stack: np.ndarray, others: np.ndarray, products: np.ndarray, start: int, stop: int) -> None:
    """products += others @ stack.T, over these columns."""
    count, length = stack.shape
    for first in range(start, stop, 8 * _PIECE):
        for j in range(count):
            for k in range(len(others)):
                a, b, total = at(stack, j * length + first), at(others, k * length + first), 0.0
                for i in range(min(8 * _PIECE, stop - first)):
                    total += a[i] * b[i]
                products[k, j] += total


@_compiled
def _unpack(triangle: np.ndarray, matrix: np.ndarray) -> None:
    side = len(matrix)
    for top in range(0, side, _TILE):
        bottom = min(top + _TILE, side)
        for row in range(top, bottom):
            source, target = at(triangle, row * (row + 1) // 2), at(matrix, row * side)
            for column in range(row + 1):
                target[column] = source[column]
        for column in range(bottom):
            source, target = at(matrix, column), at(matrix, column * side)
            for row in range(max(top, column + 1), bottom):
                target[row] = source[row * side]


@_compiled
def _fold(matrix: np.ndarray, triangle: np.ndarray) -> None:
    """The lower triangle of the matrix, with each entry from above the diagonal added to its mirror image."""
    side = len(matrix)
    for left in range(0, side, _TILE):
        for row in range(left, side):
            target, across, down = at(triangle, row * (row + 1) // 2), at(matrix, row * side), at(matrix, row)
            for column in range(left, min(left + _TILE, row)):
                target[column] = across[column] + down[column * side]
            target[row] = across[row]

"""Sparse matrices as vectors of entries on a fixed pattern.

A pattern is a CSR matrix of which only the places of the stored entries matter.
"""

import numpy as np
from scipy import sparse

from gpmanifold._jit import jit


def on_pattern(pattern: sparse.csr_array, entries: np.ndarray) -> sparse.csr_array:
    """The matrix that has these entries at the pattern's places."""
    return sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)


def ones(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix that has 1 wherever `matrix` stores an entry."""
    return on_pattern(matrix, np.ones(matrix.nnz, dtype=np.float32))


def pattern_places(pattern: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each stored entry."""
    return np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr)), pattern.indices.astype(np.int64)


def structure(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """`indptr` and `indices` in fixed integer types, so that each loop is compiled only once."""
    return matrix.indptr.astype(np.int64, copy=False), matrix.indices.astype(np.int32, copy=False)


def product_on(pattern: sparse.csr_array, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
    """The entries of left @ right on the pattern."""
    entries, row = np.empty(pattern.nnz), np.zeros(pattern.shape[1])
    _product_entries(*structure(pattern), *structure(left), left.data, *structure(right), right.data, row, entries)
    return entries


def outer_on(pattern: sparse.csr_array, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The entries of left @ right.T on the pattern."""
    entries = np.empty(pattern.nnz)
    _outer_entries(*structure(pattern), np.ascontiguousarray(left), np.ascontiguousarray(right), entries)
    return entries


@jit()
def _product_entries(
    starts: np.ndarray,
    columns: np.ndarray,
    left_starts: np.ndarray,
    left_columns: np.ndarray,
    left: np.ndarray,
    right_starts: np.ndarray,
    right_columns: np.ndarray,
    right: np.ndarray,
    row: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Fill `entries`. Each row of the product is summed in the dense scratch `row`, and read off at the pattern."""
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):  # What earlier rows left elsewhere is never read.
            row[columns[entry]] = 0.0
        for first in range(left_starts[i], left_starts[i + 1]):
            if left[first] != 0:
                for second in range(right_starts[left_columns[first]], right_starts[left_columns[first] + 1]):
                    row[right_columns[second]] += left[first] * right[second]
        for entry in range(starts[i], starts[i + 1]):
            entries[entry] = row[columns[entry]]


@jit(fastmath=True)
def _outer_entries(
    starts: np.ndarray, columns: np.ndarray, left: np.ndarray, right: np.ndarray, entries: np.ndarray
) -> None:
    """Fill `entries` with the dot products of a row of `left` and a row of `right`."""
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1]):
            total = 0.0
            for j in range(left.shape[1]):
                total += left[i, j] * right[columns[entry], j]
            entries[entry] = total

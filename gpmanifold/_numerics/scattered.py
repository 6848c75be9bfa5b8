"""The product of a sparse matrix with many dense columns.

Observations lie anywhere on a mesh, so their matrix reads the columns' rows in a scattered order, and SciPy waits for
memory at each entry. Here the rows that come next are prefetched, and all threads take part.
"""

import numpy as np
from scipy import sparse

from gpmanifold._jit import jit
from gpmanifold._numerics.patterns import structure
from gpmanifold._numerics.pointers import at, prefetch
from gpmanifold._numerics.threads import parallel_map

# Columns with fewer numbers than this (8 MB) stay in the cache, where SciPy does as well.
_CACHED_NUMBERS = 2**20
# Enough rows to outweigh the cost of handing them to a thread, and few enough to share the work evenly.
_ROWS_IN_A_TASK = 2**15
# How early a row is prefetched: in time to arrive from memory, but not so early that it leaves the cache again.
_ENTRIES_AHEAD = 12


def scattered_product(matrix: sparse.csr_array, columns: np.ndarray) -> np.ndarray:
    """matrix @ columns, in float64."""
    if columns.size < _CACHED_NUMBERS or columns.shape[1] == 1:
        return matrix @ columns
    if len(columns) != matrix.shape[1]:
        raise ValueError(f"the columns must have {matrix.shape[1]} rows, not {len(columns)}")
    indptr, indices = structure(matrix)
    source, result = np.ascontiguousarray(columns, np.float64), np.empty((matrix.shape[0], columns.shape[1]))

    def run(start: int) -> None:
        multiply_into(indptr[start:], indices, matrix.data, source, result[start : start + _ROWS_IN_A_TASK], True)

    parallel_map(run, range(0, len(result), _ROWS_IN_A_TASK))
    return result


@jit(fastmath=True, _nrt=False, error_model="numpy")
def multiply_into(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, columns: np.ndarray, out: np.ndarray, fetch_ahead: bool
) -> None:
    """out ← matrix @ columns, for C-contiguous arrays. `fetch_ahead` pays only if the entries are scattered."""
    width = columns.shape[1]
    for row in range(len(out)):
        target = at(out, row * width)
        for j in range(width):
            target[j] = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            if fetch_ahead:
                later = indices[min(entry + _ENTRIES_AHEAD, len(indices) - 1)] * width
                for j in range(0, width + 7, 8):  # A cache line holds 8 numbers.
                    prefetch(columns, later + j)
            value, source = data[entry], at(columns, indices[entry] * width)
            for j in range(width):
                target[j] += value * source[j]

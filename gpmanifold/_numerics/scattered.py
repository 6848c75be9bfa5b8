"""Products of many columns with a sparse matrix whose rows lie anywhere, as observations on a mesh do.

SciPy waits for memory at each entry. Here the rows that come next are fetched ahead, on all threads.
"""

import numpy as np
from scipy import sparse

from gpmanifold._jit import kernel
from gpmanifold._numerics.patterns import structure
from gpmanifold._numerics.pointers import at, prefetch
from gpmanifold._numerics.threads import parallel_map

_LARGE = 2**20  # Numbers in the columns. Fewer stay in the cache, where SciPy does as well.
_ROWS = 2**15
_AHEAD = 12


def scattered_product(matrix: sparse.csr_array, columns: np.ndarray) -> np.ndarray:
    """matrix @ columns, in float64."""
    if columns.size < _LARGE or columns.shape[1] == 1:
        return matrix @ columns
    if len(columns) != matrix.shape[1]:
        raise ValueError(f"the columns must have {matrix.shape[1]} rows, not {len(columns)}")
    indptr, indices = structure(matrix)
    source, result = np.ascontiguousarray(columns, np.float64), np.empty((matrix.shape[0], columns.shape[1]))

    def run(start: int) -> None:
        _product(indptr[start:], indices, matrix.data, source, result[start : start + _ROWS])

    parallel_map(run, range(0, len(result), _ROWS))
    return result


@kernel
def _product(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    width = columns.shape[1]
    for row in range(len(out)):
        target = at(out, row * width)
        for j in range(width):
            target[j] = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            later = indices[min(entry + _AHEAD, len(indices) - 1)] * width
            for j in range(0, width + 7, 8):
                prefetch(columns, later + j)
            value, source = data[entry], at(columns, indices[entry] * width)
            for j in range(width):
                target[j] += value * source[j]

"""The terms Tₖ(X) v one by one, for a few columns on the CPU.

`ChebyshevMatrix` is faster for a sum of them, since it advances each part of the rows by several steps while that part
is in the cache. So it never holds a whole term. Here each step is one plain sweep over the rows.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from gpmanifold._jit import kernel, subroutine
from gpmanifold._numerics.chebyshev.simd import add, block_shape, fill, load, load_per_row, multiply, store, subtract
from gpmanifold._numerics.pointers import aligned

MOST_COLUMNS = 16  # A row of them is at most four vector registers.


def lanes_for(columns: int) -> int:
    """The number of columns, rounded up to a power of two."""
    return 1 << (columns - 1).bit_length()


def _arrays(matrix: sparse.csr_array, dtype: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR arrays. Unsigned indices spare the compiled loops a test for negative ones."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data.astype(dtype)


class ChebyshevTerms:
    """The recurrence T₁ = X T₀, Tₖ = 2X Tₖ₋₁ − Tₖ₋₂, for a sparse X in one dtype."""

    def __init__(self, matrix: sparse.csr_array, dtype: Any) -> None:
        doubled = sparse.csr_array(2 * matrix)
        doubled.eliminate_zeros()
        self._doubled, self._size, self._dtype = _arrays(doubled, dtype), matrix.shape[0], dtype

    def _starting_with(self, vectors: np.ndarray, count: int, lanes: int) -> np.ndarray:
        """Room (count, n, lanes) for terms, of which the first is the vectors and then zeros."""
        if len(vectors) != self._size or vectors.shape[1] > lanes or lanes > MOST_COLUMNS:
            raise ValueError(f"the vectors must be ({self._size}, up to {MOST_COLUMNS}), not {vectors.shape}")
        terms = aligned(count * self._size * lanes, self._dtype).reshape(count, self._size, lanes)
        terms[0, :, : vectors.shape[1]], terms[0, :, vectors.shape[1] :] = vectors, 0
        return terms

    def stored(self, coefficients: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The series with these coefficients (n, lanes), and its terms. The lanes past the vectors' columns are 0."""
        terms = self._starting_with(vectors, len(coefficients), lanes := lanes_for(vectors.shape[1]))
        series, shape = aligned(terms[0].size, self._dtype), block_shape(1, lanes)
        _store_terms(*self._doubled, terms.reshape(-1), coefficients.astype(self._dtype), series, shape)
        return series.reshape(terms.shape[1:]), terms

    def seen_by(self, rows: sparse.csr_array, vectors: np.ndarray, count: int, at_once: int) -> Iterator[np.ndarray]:
        """`rows` times each of the first `count` terms, in batches (up to `at_once`, rows, `MOST_COLUMNS`)."""
        if rows.shape[1] != self._size:
            raise ValueError(f"the rows must have {self._size} columns, not {rows.shape[1]}")
        last_two, seeing = self._starting_with(vectors, 2, MOST_COLUMNS).reshape(-1), _arrays(rows, self._dtype)
        for first in range(0, count, at_once):
            seen = np.empty((min(at_once, count - first), rows.shape[0], MOST_COLUMNS), self._dtype)
            _see_terms(*self._doubled, *seeing, last_two, first, seen, block_shape(1, MOST_COLUMNS))
            yield seen


@subroutine
def _row_product(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, row: int, terms: np.ndarray, start: int, shape: Any
) -> Any:
    """One row of the matrix times the term that begins at `start`."""
    product, lanes = fill(terms, 0.0, shape), len(shape[1])
    for entry in range(indptr[row], indptr[row + 1]):
        neighbour = load(terms, start + indices[entry] * lanes, shape)
        product = add(product, multiply(load_per_row(values, entry, shape), neighbour))
    return product


@subroutine
def _step(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    terms: np.ndarray,
    order: int,
    places: tuple[int, int, int],
    shape: Any,
) -> None:
    """Write the term of this order. `places` are where it and the two before it begin."""
    (new, last, before), lanes = places, len(shape[1])
    for row in range(len(indptr) - 1):
        product = _row_product(indptr, indices, values, row, terms, last, shape)
        if order == 1:
            store(terms, new + row * lanes, multiply(product, fill(terms, 0.5, shape)))
        else:
            store(terms, new + row * lanes, subtract(product, load(terms, before + row * lanes, shape)))


@kernel
def _store_terms(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    terms: np.ndarray,
    coefficients: np.ndarray,
    series: np.ndarray,
    shape: Any,
) -> None:
    """Fill the flat array (count, n, lanes) from its first term, and sum each term while it is in the cache."""
    stride = len(series)
    series[:] = 0
    for order in range(len(coefficients)):
        here, coefficient = order * stride, load_per_row(coefficients, order, shape)
        if order:
            _step(indptr, indices, values, terms, order, (here, here - stride, here - 2 * stride), shape)
        for place in range(0, stride, len(shape[1])):
            part = multiply(coefficient, load(terms, here + place, shape))
            store(series, place, add(load(series, place, shape), part))


@kernel
def _see_terms(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    row_indptr: np.ndarray,
    row_indices: np.ndarray,
    row_values: np.ndarray,
    last_two: np.ndarray,
    first: int,
    seen: np.ndarray,
    shape: Any,
) -> None:
    """Fill `seen` with the rows times the terms from the order `first` on. Even and odd terms each keep their place."""
    stride, (count, rows, lanes) = len(last_two) // 2, seen.shape
    for order in range(first, first + count):
        here = order % 2 * stride
        if order:
            _step(indptr, indices, values, last_two, order, (here, stride - here, here), shape)
        for row in range(rows):
            product = _row_product(row_indptr, row_indices, row_values, row, last_two, here, shape)
            store(seen, ((order - first) * rows + row) * lanes, product)

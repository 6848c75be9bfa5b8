"""Small samples whose Chebyshev terms are all stored, so that their gradient needs no second pass.

A sample is C^(−1/2) Σ cₖ Tₖ(X) w for a lumped mass C and X = 2 S / bound − 1. The parameters enter only through the
coefficients cₖ. With the terms Tₖ(X) w as the rows of one constant matrix, the sample is a product of that matrix with
a vector, and so is each of its derivatives, which autograd takes by itself.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold._field.expansions.basis import Expansion, SeriesBasis
from gpmanifold._jit import kernel
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._numerics.chebyshev.simd import add, block_shape, fill, load, load_per_row, multiply, store, subtract

# The terms must stay in the processor's last cache. From main memory, reading them is slower than a second pass.
_MOST_BYTES = 12 * 2**20
_MOST_SAMPLES = 16  # A row of them is one or two vector registers.


class _Recurrence(NamedTuple):
    """The CSR arrays of 2X, and C^(−1/2), in the dtype of the samples."""

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    scaling: Tensor


def can_store_terms(expansion: Expansion, white: Tensor) -> bool:
    """Whether a gradient is wanted in the coefficients alone, and the terms for white noise (samples, n) are small."""
    basis, coefficients = expansion
    if not (coefficients.requires_grad and coefficients.ndim == 1 and white.is_cpu) or white.requires_grad:
        return False
    if torch.is_autocast_enabled("cpu"):  # It would round the product with the terms to half precision.
        return False
    if not (isinstance(basis, SeriesBasis) and math.inf in basis.counts and 0 < len(white) <= _MOST_SAMPLES):
        return False
    size = len(coefficients) * white.shape[1] * _lanes(white) * white.element_size()
    return size <= _MOST_BYTES and basis.discretisation.lumped and not basis.discretisation.wants_gradient


def sample_by_stored_terms(discretisation: Discretisation, coefficients: Tensor, white: Tensor) -> Tensor:
    """The fields (samples, n) that this white noise drives, where `can_store_terms` says so."""
    recurrence = discretisation.memo.get(("recurrence", white.dtype), lambda: _recurrence(discretisation, white.dtype))
    (samples, size), count, lanes = white.shape, len(coefficients), _lanes(white)
    terms = white.new_empty(count, size, lanes)
    rows = terms.numpy()
    rows[0, :, :samples], rows[0, :, samples:] = white.numpy().T, 0
    _fill_terms(*recurrence[:3], rows.reshape(-1), count, block_shape(1, lanes))
    series = (coefficients.to(white.dtype) @ terms.flatten(1)).view(size, lanes)
    return (series if samples == lanes else series[:, :samples]).T.contiguous() * recurrence.scaling


def _lanes(white: Tensor) -> int:
    """The number of samples, rounded up to a power of two."""
    return 1 << (len(white) - 1).bit_length()


def _recurrence(discretisation: Discretisation, dtype: torch.dtype) -> _Recurrence:
    scaling = discretisation.lumped_mass**-0.5
    symmetric = sparse.diags_array(scaling) @ discretisation.stiffness.scipy @ sparse.diags_array(scaling)
    doubled = sparse.csr_array(4 / discretisation.bound * symmetric - 2 * sparse.eye_array(discretisation.size))
    values = torch.from_numpy(doubled.data).to(dtype).numpy()
    indptr, indices = doubled.indptr.astype(np.uint32), doubled.indices.astype(np.uint32)
    return _Recurrence(indptr, indices, values, torch.from_numpy(scaling).to(dtype))


@kernel
def _fill_terms(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, terms: np.ndarray, count: int, shape: Any
) -> None:
    """Fill the flat array (count, n, lanes) from its first term, by T₁ = X T₀ and Tₖ = 2X Tₖ₋₁ − Tₖ₋₂."""
    size, lanes = len(indptr) - 1, len(shape[1])
    stride = size * lanes
    for order in range(1, count):
        previous = (order - 1) * stride
        for row in range(size):
            product = fill(terms, 0.0, shape)
            for entry in range(indptr[row], indptr[row + 1]):
                neighbour = load(terms, previous + indices[entry] * lanes, shape)
                product = add(product, multiply(load_per_row(values, entry, shape), neighbour))
            here = order * stride + row * lanes
            if order == 1:
                store(terms, here, multiply(product, fill(terms, 0.5, shape)))
            else:
                store(terms, here, subtract(product, load(terms, here - 2 * stride, shape)))

"""Small samples whose Chebyshev terms are all stored, so that their gradient needs no second pass.

A sample is C^(−1/2) Σ cₖ Tₖ(X) w for a lumped mass C and X = 2 S / bound − 1. The parameters enter only through the
coefficients cₖ. With the terms Tₖ(X) w as the rows of one constant matrix, the sample is a product of that matrix with
a vector, and so is each of its derivatives, which autograd takes by itself.
"""

import math

import torch
from torch import Tensor

from gpmanifold._field.expansions.basis import Expansion, SeriesBasis
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._numerics.chebyshev.terms import MOST_COLUMNS, lanes_for
from gpmanifold._numerics.pencil import DiagonalPencil

# The terms must stay in the processor's last cache. From main memory, reading them is slower than a second pass.
_MOST_BYTES = 12 * 2**20


def can_store_terms(expansion: Expansion, white: Tensor) -> bool:
    """Whether a gradient is wanted in the coefficients alone, and the terms for white noise (samples, n) are small."""
    basis, coefficients = expansion
    if not (coefficients.requires_grad and coefficients.ndim == 1 and white.is_cpu) or white.requires_grad:
        return False
    if torch.is_autocast_enabled("cpu"):  # It would round the product with the terms to half precision.
        return False
    if not (isinstance(basis, SeriesBasis) and math.inf in basis.counts and 0 < len(white) <= MOST_COLUMNS):
        return False
    size = len(coefficients) * white.shape[1] * lanes_for(len(white)) * white.element_size()
    return size <= _MOST_BYTES and basis.discretisation.lumped and not basis.discretisation.wants_gradient


def sample_by_stored_terms(discretisation: Discretisation, coefficients: Tensor, white: Tensor) -> Tensor:
    """The fields (samples, n) that this white noise drives, where `can_store_terms` says so."""
    pencil, columns = discretisation.pencil(math.inf), white.numpy().T
    assert isinstance(pencil, DiagonalPencil)
    terms = torch.from_numpy(pencil.symmetric_terms(columns.dtype).stored(columns, len(coefficients)))
    series = (coefficients.to(white.dtype) @ terms.flatten(1)).view(terms.shape[1:])
    scaling = torch.from_numpy((discretisation.lumped_mass**-0.5).astype(columns.dtype))
    return (series if series.shape == columns.shape else series[:, : len(white)]).T.contiguous() * scaling

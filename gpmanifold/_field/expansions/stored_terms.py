"""Small samples whose Chebyshev terms are all stored, so that their gradient needs no second pass.

A sample is C^(−1/2) Σ cₖ Tₖ(X) w for a lumped mass C and X = 2 S / bound − 1. The parameters enter only through the
coefficients cₖ. With the terms Tₖ(X) w as the rows of one constant matrix, the gradient in the coefficients is one
product of that matrix with a vector.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._eager import untraced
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
    series, terms = pencil.symmetric_terms(columns.dtype).stored(coefficients.detach().numpy(), columns)
    return _Sample.apply(coefficients, series[:, : len(white)], terms, pencil.scaling.astype(columns.dtype))


class _Sample(torch.autograd.Function):
    """The fields (samples, n) as a function of the coefficients, given the series (n, samples) and its terms."""

    @staticmethod
    def forward(ctx: Any, coefficients: Tensor, series: np.ndarray, terms: np.ndarray, scaling: np.ndarray) -> Tensor:
        ctx.save_for_backward(torch.from_numpy(terms), torch.from_numpy(scaling))
        return torch.from_numpy(np.multiply(series.T, scaling.T, order="C"))

    @staticmethod
    @untraced
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        terms, scaling = ctx.saved_tensors
        columns, spare = (gradient * scaling.T).T, terms.shape[2] - len(gradient)
        columns = torch.nn.functional.pad(columns, (0, spare)) if spare else columns
        return (terms.flatten(1) @ columns.flatten()).double(), None, None, None

"""Sharing white noise between a consistent mass and its lumped stand-in."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import eigsh
from torch import Tensor

from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._numerics.chebyshev import ChebyshevMatrix


def lumped_noise(discretisation: Discretisation, white: Tensor) -> Tensor:
    """White noise for the lumped mass L that drives nearly the field that `white` drives for the mass C.

    L^(−1/2) √C w has the covariance B = L^(−1/2) C L^(−1/2), which is well conditioned, so a short series for
    B^(−1/2) makes it white again.
    """
    if discretisation.lumped:
        return white
    matrix, coefficients = discretisation.memo.get("whitening", lambda: _inverse_root(discretisation))
    return matrix.apply(
        coefficients, discretisation.load(white) / torch.from_numpy(discretisation.lumped_mass).sqrt()[:, None]
    )


def _inverse_root(discretisation: Discretisation) -> tuple[ChebyshevMatrix, Tensor]:
    """B with its spectrum mapped to [−1, 1], and the Chebyshev coefficients of B^(−1/2)."""
    scaling = sparse.diags_array(discretisation.lumped_mass**-0.5)
    scaled = scaling @ discretisation.mass.scipy @ scaling
    high = abs(scaled).sum(axis=1).max()
    start = np.random.default_rng(0).standard_normal(discretisation.size)
    low = eigsh(scaled, 1, which="SA", tol=1e-2, v0=start, return_eigenvectors=False)[0] / 2
    series = np.polynomial.Chebyshev.interpolate(lambda x: x**-0.5, int(6 * np.sqrt(high / low)), [low, high])
    mapped = (2 * scaled - (high + low) * sparse.eye_array(discretisation.size)) / (high - low)
    return ChebyshevMatrix(sparse.csr_array(mapped)), torch.from_numpy(series.coef)

"""Sharing white noise between a consistent mass and its lumped stand-in."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import eigsh
from torch import Tensor

from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._numerics.chebyshev import ChebyshevMatrix


def lumped_noise(system: Discretisation, white: Tensor) -> Tensor:
    """White noise for the lumped mass L that drives nearly the field that `white` drives for the mass C.

    L^(−1/2) √C w has the covariance B = L^(−1/2) C L^(−1/2), which is well conditioned, so a short series for
    B^(−1/2) makes it white again.
    """
    if system.lumped:
        return white
    matrix, coefficients = system.memo.get("whitening", lambda: _inverse_root(system))
    return matrix.apply(coefficients, system.load(white) / torch.from_numpy(system.lumped_mass).sqrt()[:, None])


def _inverse_root(system: Discretisation) -> tuple[ChebyshevMatrix, Tensor]:
    scaling = sparse.diags_array(system.lumped_mass**-0.5)
    scaled = scaling @ system.mass.scipy @ scaling
    high = abs(scaled).sum(axis=1).max()
    start = np.random.default_rng(0).standard_normal(system.size)
    low = eigsh(scaled, 1, which="SA", tol=1e-2, v0=start, return_eigenvectors=False)[0] / 2
    series = np.polynomial.Chebyshev.interpolate(lambda x: x**-0.5, int(6 * np.sqrt(high / low)), [low, high])
    mapped = (2 * scaled - (high + low) * sparse.eye_array(system.size)) / (high - low)
    return ChebyshevMatrix(sparse.csr_array(mapped)), torch.from_numpy(series.coef)

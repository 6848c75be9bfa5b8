"""The Chebyshev recurrence as one would write it with SciPy or torch."""

import warnings

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

import gpmanifold as gm


class Problem:
    """X = 2S / bound − 1 and the series of an unnormalised Matérn γ, with the package's own bound."""

    def __init__(self, mesh):
        laplacian = gm.Laplacian.from_mesh(mesh)
        stiffness = sparse.csr_array((laplacian.stiffness.values().numpy(), laplacian.stiffness.indices().numpy()))
        self.laplacian, self.bound = laplacian, laplacian._discretisation.bound
        self.scaling = laplacian.mass.values().rsqrt()[:, None]
        scaling = sparse.diags_array(self.scaling.numpy()[:, 0])
        self.matrix = sparse.csr_array(
            2 / self.bound * scaling @ stiffness @ scaling - sparse.eye_array(scaling.shape[0])
        )

    def coefficients(self, kappa, beta, degree):
        count = 4 * degree
        eigenvalues = self.bound / 2 * (1 + torch.cos(torch.linspace(0, np.pi, count + 1, dtype=torch.float64)))
        values = (kappa**2 + eigenvalues) ** -beta
        series = torch.fft.rfft(torch.cat([values, values[1:-1].flip(0)])).real[: degree + 1] / count
        return torch.cat([series[:1] / 2, series[1:]])

    def torch_matrix(self, reorder):
        order = reverse_cuthill_mckee(self.matrix, True).copy() if reorder else np.arange(self.matrix.shape[0])
        matrix = self.matrix[order][:, order].sorted_indices()
        parts = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return torch.sparse_csr_tensor(*map(torch.from_numpy, parts)), torch.from_numpy(order).long()


def plain_loop(matrix, coefficients, vectors):
    """For SciPy, and for torch under autograd."""
    previous, current = vectors, matrix @ vectors
    total = coefficients[0] * previous + coefficients[1] * current
    for coefficient in coefficients[2:]:
        previous, current = current, 2 * (matrix @ current) - previous
        total = total + coefficient * current
    return total


def in_place_loop(matrix, order, coefficients, vectors):
    """Clenshaw's recurrence, with no allocation in the loop."""
    source = vectors[order]
    current, previous = torch.zeros_like(source), torch.zeros_like(source)
    for k in range(len(coefficients) - 1, -1, -1):
        previous.addmm_(matrix, current, beta=-1, alpha=2 if k else 1).add_(source, alpha=coefficients[k].item())
        current, previous = previous, current
    return torch.empty_like(current).index_copy_(0, order, current)

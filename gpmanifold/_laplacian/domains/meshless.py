"""Domains without a mesh: given matrices, graphs, and spherical harmonics."""

from typing import Any

import numpy as np
import torch

from gpmanifold._inputs import as_tensor, is_sparse, list_rows
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.domains.base import Description, Domain, basis_values, whole_number
from gpmanifold._laplacian.harmonics import evaluate_harmonics, harmonic_eigenvalues
from gpmanifold._laplacian.matrices import Matrix, pack_matrix, read_symmetric
from gpmanifold._laplacian.metrics import Metric


class MatrixDomain(Domain):
    """A basis that is known only by the user's mass and stiffness, so it cannot be evaluated at points."""

    def __init__(self, mass: Any, stiffness: Any, dim: int) -> None:
        mass, stiffness = read_symmetric(mass, "mass"), read_symmetric(stiffness, "stiffness")
        if mass.shape != stiffness.shape:
            raise ValueError(f"`mass` has shape {mass.shape} and `stiffness` {stiffness.shape}. They must be equal.")
        if not (positive := mass.scipy.diagonal() > 0).all():
            rows = list_rows(np.flatnonzero(~positive))
            raise ValueError(f"`mass` is not positive in {rows}. Remove those rows and columns from both matrices.")
        if np.count_nonzero(mass.scipy.data) == mass.shape[0]:
            mass = Matrix.from_diagonal(mass.values[torch.from_numpy(mass.rows == mass.columns)])
        else:
            stiffness = Matrix.from_entries(
                np.concatenate([stiffness.rows, mass.rows]),
                np.concatenate([stiffness.columns, mass.columns]),
                torch.cat([stiffness.values, torch.zeros_like(mass.values)]),
                mass.shape,
            )
        super().__init__(mass, stiffness, Discretisation(mass, stiffness, whole_number(dim, "dim")))
        self._discretisation.require_definite()

    @classmethod
    def from_graph(cls, adjacency: Any) -> "MatrixDomain":
        """The domain of a graph: unit masses, and the degrees minus the edge weights as its stiffness."""
        if not is_sparse(adjacency) and (adjacency := as_tensor(adjacency, "adjacency")).ndim == 1:
            raise ValueError("`adjacency` must be a matrix of edge weights, (n, n), not a vector.")
        weights = read_symmetric(adjacency, "adjacency")
        rows, size = weights.rows, weights.shape[0]
        if (negative := weights.scipy.data < 0).any():
            raise ValueError(
                f"`adjacency` has negative weights in {list_rows(np.unique(rows[negative]))}. "
                "If it is a Laplacian already, pass it to `Laplacian(mass, stiffness, 0)`."
            )
        stiffness = Matrix.from_entries(
            np.concatenate([rows, rows]),
            np.concatenate([weights.columns, rows]),
            torch.cat([-weights.values, weights.values]),
            weights.shape,
        )
        return cls(torch.ones(size), stiffness.to_torch(), 0)

    def describe(self, metric: Metric | None = None) -> Description:
        mass, stiffness = self._matrices
        arrays = pack_matrix("mass", mass.scipy) | pack_matrix("stiffness", stiffness.scipy)
        return {"kind": "matrices", "dim": self.dim}, arrays

    def evaluate(self, points: Any, max_distance: float | None) -> Matrix:
        raise ValueError(
            'A Laplacian from matrices or a graph has no coordinates. Pass `inputs="indices"` and row numbers.'
        )


class HarmonicDomain(Domain):
    """The spherical harmonics up to a degree. They are orthonormal eigenfunctions, so both matrices are diagonal."""

    def __init__(self, degree: int) -> None:
        self._degree = whole_number(degree, "degree")
        eigenvalues = harmonic_eigenvalues(self._degree)
        mass, stiffness = Matrix.from_diagonal(torch.ones_like(eigenvalues)), Matrix.from_diagonal(eigenvalues)
        super().__init__(mass, stiffness, Discretisation(mass, stiffness, 2))

    def describe(self, metric: Metric | None = None) -> Description:
        return {"kind": "harmonics", "degree": self._degree}, {}

    def evaluate(self, points: Any, max_distance: float | None) -> Matrix:
        weights = evaluate_harmonics(self._degree, points, max_distance)
        return basis_values(torch.arange(self.size).expand_as(weights), weights, self.size)

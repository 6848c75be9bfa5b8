"""Sets of functions of λ whose matrices can be applied. Function g stands for √C⁻ᵀ g(S) √C⁻¹, which is symmetric."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.densities.density import Function, require_finite_density
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._numerics.autograd import apply_series


class Basis(ABC):
    """Some functions of λ, and the linear map from a function's values at the `nodes` to its coefficients in them."""

    def __init__(self, discretisation: Discretisation, nodes: np.ndarray) -> None:
        self.discretisation, self.nodes = discretisation.without_memo, nodes

    def coefficients(self, function: Function) -> Tensor:
        """The coefficients (*batch, terms), which are linear in the function."""
        return self.project(require_finite_density(function(self.nodes), self.nodes))

    @abstractmethod
    def project(self, values: Tensor) -> Tensor:
        """The coefficients of the function that has these values at the nodes."""

    @abstractmethod
    def apply(self, coefficients: Tensor, columns: Tensor) -> Tensor:
        """The product with columns (n, k), for coefficients (terms,) or (terms, k)."""

    @abstractmethod
    def moments(self, left: Tensor, right: Tensor) -> Tensor:
        """tr(leftᵀ g right) for each function g, without gradients."""


class Expansion(NamedTuple):
    """A function of λ as coefficients (*batch, terms) in a basis, ready to multiply vectors."""

    basis: Basis
    coefficients: Tensor

    def apply(self, vectors: Tensor) -> Tensor:
        """The product with vectors (..., n), whose leading dimensions broadcast against the batch."""
        *batch, terms = self.coefficients.shape
        shape = vectors.shape[:-1]
        if batch:
            shape = torch.broadcast_shapes(batch, shape)
        if self.coefficients.numel() == terms:
            coefficients = self.coefficients.reshape(terms)
        else:
            coefficients = self.coefficients.expand(*shape, terms).reshape(-1, terms).T
        columns = vectors.expand(*shape, -1).reshape(-1, vectors.shape[-1]).T
        return self.basis.apply(coefficients, columns).T.reshape(*shape, vectors.shape[-1])

    def multiply(self, columns: Tensor) -> Tensor:
        """The product with columns (..., n, k)."""
        return Expansion(self.basis, self.coefficients.unsqueeze(-2)).apply(columns.mT).mT


class SeriesBasis(Basis):
    """For each shift s, the functions Tₖ(x) s / (λ + s) with k below its count, x being the shift's variable."""

    def __init__(
        self,
        discretisation: Discretisation,
        nodes: np.ndarray,
        counts: dict[float, int],
        project: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__(discretisation, nodes)
        self.counts, self._project = counts, project

    def project(self, values: Tensor) -> Tensor:
        return self._project(values)

    def apply(self, coefficients: Tensor, columns: Tensor) -> Tensor:
        discretisation, total = self.discretisation, None
        # The parts cancel one another, so they are summed in double precision.
        vectors = columns.double() if len(self.counts) > 1 else columns
        for shift, part in zip(self.counts, coefficients.split(list(self.counts.values())), strict=True):
            product = apply_series(discretisation.pencil(shift), part, vectors, discretisation.pencil_entries(shift))
            total = product if total is None else total + product
        assert total is not None
        return total.to(columns.dtype)

    def moments(self, left: Tensor, right: Tensor) -> Tensor:
        pencil = self.discretisation.pencil
        return torch.cat([pencil(shift).moments(left, right, n, None)[0].sum(1) for shift, n in self.counts.items()])


class DiagonalBasis(Basis):
    """The spectral method: both matrices are diagonal, and the coefficients are the function at the eigenvalues."""

    def __init__(self, discretisation: Discretisation) -> None:
        nodes, places = np.unique(discretisation.stiffness.scipy.data / discretisation.lumped_mass, return_inverse=True)
        super().__init__(discretisation, nodes)
        self._places = torch.from_numpy(places)

    def project(self, values: Tensor) -> Tensor:
        return values

    def entries(self, coefficients: Tensor) -> Tensor:
        """The matrix's diagonal (..., n), from coefficients (..., terms)."""
        return coefficients[..., self._places] / torch.from_numpy(self.discretisation.lumped_mass)

    def apply(self, coefficients: Tensor, columns: Tensor) -> Tensor:
        return self.entries(coefficients.reshape(len(coefficients), -1).T).T.to(columns) * columns

    def moments(self, left: Tensor, right: Tensor) -> Tensor:
        products = (left * right).sum(1) / torch.from_numpy(self.discretisation.lumped_mass)
        return torch.bincount(self._places, products)


def diagonal_basis(discretisation: Discretisation) -> DiagonalBasis:
    return discretisation.memo.get("diagonal basis", lambda: DiagonalBasis(discretisation))


def is_spectral(discretisation: Discretisation) -> bool:
    """Whether the matrices are diagonal and fixed, so that a function is simply evaluated at each eigenvalue."""
    return discretisation.diagonal and not discretisation.wants_gradient


def resolvent(eigenvalues: np.ndarray, shift: float) -> np.ndarray:
    """s / (λ + s), which is 1 for the shift ∞."""
    return 1 / (1 + eigenvalues / shift)


def angles(eigenvalues: np.ndarray, shift: float, bound: float) -> np.ndarray:
    """The φ in [0, π] for which the shift's variable is −cos φ, without rounding at either end."""
    return 2 * np.arctan2(np.sqrt(eigenvalues * (1 + bound / shift)), np.sqrt(np.maximum(bound - eigenvalues, 0)))


def series_terms(eigenvalues: np.ndarray, shift: float, bound: float, count: int) -> np.ndarray:
    """The first `count` functions of a shift, (count, eigenvalues)."""
    orders = np.arange(count)[:, None]
    return (-1.0) ** orders * np.cos(orders * angles(eigenvalues, shift, bound)) * resolvent(eigenvalues, shift)

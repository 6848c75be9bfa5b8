"""The coefficients z of a basis under a quadratic penalty, as those of a spline are.

The log prior is −‖R z‖² / (2 variance). It says nothing about the k *free* directions N, for which R N = 0. Those are
left to the trend, and the k constraints C z = 0 take them out of the term. With k of the coefficients pinned at 0, the
penalty is that of a proper normal, whose root is the inverse of R's triangular factor. Subtracting N C from each column
of that root meets the constraints and leaves the penalty as it is, since C N = I. This gives Σ without inverting RᵀR,
whose condition grows as the fourth power of a spline's knots.

Σ is singular, so it has no precision. A basis of the constrained space would have one, but its rows would be dense.
The sparse routes therefore get RᵀR / variance + Cᵀ diag(stiffness) C, in which the free directions have a variance
that is negligible beside what the data can tell. The sites then stay as sparse as the basis is.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.explicit import Explicit
from gpmanifold._latent.latent import Precision, PrecisionRequest

# How much more precisely a constraint holds than the data could measure it. A log-determinant errs by the reciprocal
# for each constraint, and a factor loses as many digits as this has.
_STIFFNESS = 1e4


class Penalty:
    """All that does not depend on the variance.

    Attributes:
        matrix: RᵀR.
        free: N, (size, k).
        constraints: C, (k, size).
        root: (size, size − k). Times its transpose, it is the covariance at a variance of 1.
        logdet: That of RᵀR + CᵀC.
    """

    def __init__(self, penalty_root: np.ndarray, free: np.ndarray, constraints: np.ndarray) -> None:
        """`constraints` may be any k rows that span those of C."""
        size, count = free.shape
        self.matrix, self.free = penalty_root.T @ penalty_root, free
        self.constraints = np.linalg.solve(constraints @ free, constraints)
        pinned = np.arange(1, count + 1) * size // (count + 1)
        moving = np.setdiff1d(np.arange(size), pinned)
        factor = linalg.qr(penalty_root[:, moving], mode="economic")[1]
        self.root = np.zeros((size, size - count))
        self.root[moving] = linalg.solve_triangular(factor, np.eye(size - count))
        for _ in range(2):  # The second pass removes the rounding of the first.
            self.root -= free @ (self.constraints @ self.root)
        self.logdet = 2 * float(np.log(np.abs(factor.diagonal())).sum() - np.linalg.slogdet(free[pinned])[1])
        self.covariance = torch.from_numpy(self.root @ self.root.T)


class Penalised(Explicit):
    """Σ = variance times the penalty's covariance. A change is δ variance, (k,)."""

    def __init__(self, penalty: Penalty, variance: float) -> None:
        self.size, self._penalty, self._variance = len(penalty.root), penalty, variance
        self.rounding = len(penalty.constraints) / _STIFFNESS

    @property
    def covariance(self) -> Tensor:
        return self._variance * self._penalty.covariance

    def covariance_slope(self, change: Tensor) -> Tensor:
        return change[:, None, None] * self._penalty.covariance

    def draw(self, white: Tensor, *, approximate: bool = False) -> Tensor:
        root = torch.from_numpy(self._penalty.root)
        return math.sqrt(self._variance) * root @ white[: root.shape[1]]

    def variance(self, sites: Sites) -> Tensor:
        matrix, (rows, first, second) = sites.matrix, sites.pairs(np.ones(len(sites), dtype=bool))
        covariances, values = self.covariance.numpy()[matrix.columns[first], matrix.columns[second]], matrix.scipy.data
        return torch.from_numpy(np.bincount(rows, covariances * values[first] * values[second], len(sites))).double()

    def precisions(self, request: PrecisionRequest) -> Iterator[Precision]:
        # The prior's own precision sets the scale where the data say nothing.
        of_prior = 1 / self.covariance.diagonal().median().item()
        of_data = request.observed @ np.square(self._penalty.free)
        yield _Constrained(self._penalty, self._variance, _STIFFNESS * (of_data + of_prior))


class _Constrained(Precision):
    """RᵀR / variance + Cᵀ diag(stiffness) C, with all its entries."""

    def __init__(self, penalty: Penalty, variance: float, stiffness: np.ndarray) -> None:
        self._penalty, self._variance, self._stiffness = penalty, variance, stiffness
        self._size, self._rank = penalty.root.shape
        self.key, self.count = ("full", self._size), self._size**2

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.divmod(np.arange(self.count), self._size)
        return rows, columns

    @property
    def entries(self) -> np.ndarray:
        constraints = self._penalty.constraints
        return (self._penalty.matrix / self._variance + constraints.T * self._stiffness @ constraints).ravel()

    @property
    def logdet(self) -> float:
        return self._penalty.logdet - self._rank * math.log(self._variance) + float(np.log(self._stiffness).sum())

    @property
    def _root(self) -> np.ndarray:
        return np.hstack(
            [math.sqrt(self._variance) * self._penalty.root, self._penalty.free / np.sqrt(self._stiffness)]
        )

    def root(self, white: np.ndarray) -> np.ndarray:
        return self._root @ white

    def covariance(self, loads: np.ndarray, error: float) -> np.ndarray:
        return self._variance * self._penalty.root @ (self._penalty.root.T @ loads)

    def slope(self, change: Tensor, weights: np.ndarray) -> Tensor:
        return -change * float(weights @ self._penalty.matrix.ravel()) / self._variance**2

    def logdet_slope(self, change: Tensor) -> Tensor:
        return -change * self._rank / self._variance

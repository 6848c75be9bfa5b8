"""The exact route: dense algebra on the observations, or on the vertices that they touch if those are fewer."""

from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._field import costs
from gpmanifold._field.densities.density import Function
from gpmanifold._field.expansions.planner import pass_cost
from gpmanifold._inference.system import Evaluation, Problem, Slopes, System
from gpmanifold._laplacian.sites import Sites

_CROSS_ENTRIES = 2**27
_SINGULAR = "The covariance of the observations is singular to rounding. Raise the noise, or merge repeated sites."


class DenseSystem(System):
    """The block of Σ between the anchors comes from kept terms, so no step runs a series."""

    _logdet: float

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._anchors = self.sites.reduced[0]
        _limits.require_dense_block(
            2 * costs.RATIONAL_TERMS * len(self._anchors) ** 2 // (1 + 9 * self.discretisation.diagonal),
            f"The dense route for {len(self.sites):,} observations",
            'Pass solver="auto" or solver="iterative".',
        )
        self._block = self.store.linear_block(self.power, self._anchors, self._anchors, repeated=problem.repeated)

    @property
    @abstractmethod
    def _inverses(self) -> tuple[Tensor, Tensor]:
        """K⁻¹ as the anchors see it, and the diagonal of K⁻¹."""

    @abstractmethod
    def _explained(self, cross: Tensor) -> Tensor:
        """The variance that the data explain, given covariances (targets, anchors)."""

    def _observe(self, block: Tensor, vectors: Tensor) -> Tensor:
        return block @ vectors

    def evaluate(self, rhs: Tensor) -> Evaluation:
        return Evaluation(self.solve(rhs), self._logdet, 0.0)

    def inverse_diagonal(self) -> Tensor:
        return self._inverses[1]

    def product(self, power: Function, vectors: Tensor) -> Tensor:
        return self._observe(self._block.of(power), vectors)

    def slopes(self, change: Function, vectors: Tensor, *, rough: bool = False) -> Slopes:
        block, (inverse, diagonal) = self._block.of(change), self._inverses
        # Both are symmetric, so their layouts need not agree.
        flat = [(matrix if matrix.is_contiguous() else matrix.mT).flatten(-2) for matrix in (block, inverse)]
        return Slopes(flat[0] @ flat[1], self._observe(block, vectors), diagonal)

    def posterior_variance(self, targets: Sites) -> Tensor:
        count = len(self._anchors)
        by_solves = pass_cost(self.expansion(len(targets)), len(targets))
        if len(targets) <= count or by_solves < 0.1:
            return self.variance_by_solves(targets).clamp_min(0)
        height, explained = _CROSS_ENTRIES // max(count, 1), []
        for start in range(0, len(targets), height):
            cross = self.store.block(self.power, targets[start : start + height], self._anchors, repeated=False)
            explained.append(self._explained(cross))
        return (self.store.variance(self.power, targets, enough=1e-6) - torch.cat(explained)).clamp_min(0)


class ObservationSystem(DenseSystem):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        covariance = self._block.value
        covariance.diagonal().add_(self.noise)
        self._factor, failed = torch.linalg.cholesky_ex(covariance)
        if failed:
            raise _limits.extreme_parameters(_SINGULAR)
        self._logdet = 2 * self._factor.diagonal().log().sum().item()

    def solve(self, rhs: Tensor, tolerance: float = 0.0) -> Tensor:
        half = torch.linalg.solve_triangular(self._factor, rhs, upper=False)
        return torch.linalg.solve_triangular(self._factor.T, half, upper=True)

    @cached_property
    def _inverses(self) -> tuple[Tensor, Tensor]:
        inverse = torch.cholesky_inverse(self._factor)
        return inverse, inverse.diagonal()

    def _explained(self, cross: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, cross.T, upper=False).square().sum(0)


class VertexSystem(DenseSystem):
    """With G = AᵀD⁻¹A, Woodbury's identity needs only I + GΣ, and neither G nor Σ has to be invertible."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        weights = self.sites.reduced[1]
        assert weights is not None
        if not self.noise.all():
            raise _limits.extreme_parameters(_SINGULAR)
        self._weights, self._covariance = weights, self._block.value
        self._gram = Sites.from_scipy(weights.weighted_gram(1 / self.noise.numpy()))
        matrix = self._gram.gather(self._covariance)
        matrix.diagonal().add_(1)
        self._lu = torch.linalg.lu_factor(matrix)
        self._logdet = (self._lu[0].diagonal().abs().log().sum() + self.noise.log().sum()).item()

    def _observe(self, block: Tensor, vectors: Tensor) -> Tensor:
        return self._weights.gather(block @ self._weights.scatter(vectors))

    def _woodbury(self, rhs: Tensor) -> Tensor:
        loads = torch.linalg.lu_solve(*self._lu, self._weights.scatter(rhs / self.noise[:, None]))
        return (rhs - self._weights.gather(self._covariance @ loads)) / self.noise[:, None]

    def solve(self, rhs: Tensor, tolerance: float = 0.0) -> Tensor:
        # Woodbury's subtraction cancels when the noise is small. One refinement restores the digits.
        solution = self._woodbury(rhs)
        return solution + self._woodbury(
            rhs - self._observe(self._covariance, solution) - self.noise[:, None] * solution
        )

    @cached_property
    def _seen_inverse(self) -> Tensor:
        return torch.linalg.lu_solve(*self._lu, self._gram.dense())

    @cached_property
    def _inverses(self) -> tuple[Tensor, Tensor]:
        posterior = torch.linalg.lu_solve(*self._lu, self._covariance, adjoint=True)
        height = max(1, 2**22 // len(posterior))
        pieces = (self._weights[start : start + height] for start in range(0, len(self._weights), height))
        variances = torch.cat([(piece.gather(posterior) * piece.dense()).sum(1) for piece in pieces])
        return self._seen_inverse, (1 - variances / self.noise) / self.noise

    def _explained(self, cross: Tensor) -> Tensor:
        return (cross @ self._seen_inverse * cross).sum(1)


def dense_system(problem: Problem) -> DenseSystem:
    return ObservationSystem(problem) if problem.sites.reduced[1] is None else VertexSystem(problem)

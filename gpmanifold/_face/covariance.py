"""The kernel's lazy matrix."""

from typing import Any

import torch
from gpytorch import settings
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from gpmanifold._face.batched import BatchedOperator, columns_by_member, each_member
from gpmanifold._face.context import Context
from gpmanifold._face.noisy import NoisyCovariance
from gpmanifold._field.densities.density import squared
from gpmanifold._field.densities.table import Panels
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.passes import diagonal_by_passes
from gpmanifold._field.expansions.planner import expand
from gpmanifold._inputs import warn
from gpmanifold._laplacian.sites import Sites


class Covariance(BatchedOperator):
    """scale × A(x1) Σ A(x2)ᵀ, where `gamma` tabulates the density on `panels`."""

    def __init__(
        self, scale: Tensor, gamma: Tensor, x1: Tensor, x2: Tensor, *, context: Context, panels: Panels
    ) -> None:
        super().__init__(scale, gamma, x1, x2, context=context, panels=panels)
        self.scale, self.gamma, self.x1, self.x2, self.context, self.panels = scale, gamma, x1, x2, context, panels

    def __reduce_ex__(self, protocol: Any) -> Any:
        """GPyTorch's caches put this in a model's pickle. Where its solvers are exact, plain numbers serve as well."""
        if max(self.shape[-2:]) > settings.max_cholesky_size.value():
            return super().__reduce_ex__(protocol)
        with torch.no_grad():
            return DenseLinearOperator, (self.to_dense(),)

    def _size(self) -> torch.Size:
        return torch.Size([*self.scale.shape, self.x1.shape[-2], self.x2.shape[-2]])

    def _transpose_nonbatch(self) -> "Covariance":
        return self._rebuilt(self.scale, self.gamma, self.x2, self.x1)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> "Covariance":
        scale, gamma, x1, x2 = self._select(batch_indices)
        return self._rebuilt(scale, gamma, x1[..., row_index, :], x2[..., col_index, :])

    def _set_requires_grad(self, val: bool) -> None:
        # The table's entries are not free: only a change that keeps it a smooth function has a derivative.
        for tensor in (self.scale, self.x1, self.x2):
            tensor.requires_grad_(val)

    def _mul_constant(self, other: Any) -> "Covariance":
        scale = self.scale * other
        return self._rebuilt(scale, *self._expand_batch(scale.shape)._args[1:])

    def mul(self, other: Any) -> LinearOperator:
        # The stock method densifies if a batch of scales meets an unbatched matrix.
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):
            return self._mul_constant(other[..., 0, 0])
        return super().mul(other)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        self._warn_if_large()
        # The stock product of two lazy matrices is only approximate.
        return other.mul(DenseLinearOperator(self.to_dense()))

    @property
    def is_symmetric(self) -> bool:
        return self.x1 is self.x2 or torch.equal(self.x1, self.x2)

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and self.is_symmetric:
            return NoisyCovariance(self, other)
        return super().__add__(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + super().add_diagonal(diag)._diag_tensor

    def _goal(self, member: tuple) -> Goal:
        field = self.context.field
        return Goal(squared(self.panels.function(self.gamma[member])), field.discretisation.spectrum, field.tolerance())

    def _sites(self, member: tuple) -> tuple[Sites, Sites]:
        return self.context.sites(self.x1[member]).parts[0], self.context.sites(self.x2[member]).parts[0]

    def to_dense(self) -> Tensor:
        store, repeated = self.context.field.store, self.gamma.requires_grad
        blocks = each_member(
            self.batch_shape, lambda at: store.block(self._goal(at), *self._sites(at), repeated=repeated)
        )
        return blocks.to(self.scale) * self.scale[..., None, None]

    def _diagonal(self) -> Tensor:
        store, repeated = self.context.field.store, self.gamma.requires_grad
        symmetric = self.is_symmetric and (self.x1 is self.x2 or not self.x1.requires_grad | self.x2.requires_grad)

        def diagonal(member: tuple) -> Tensor:
            goal, (rows, columns) = self._goal(member), self._sites(member)
            if symmetric:
                return store.variance(goal, rows, repeated=repeated)
            return diagonal_by_passes(expand(store.discretisation, goal, len(rows)), rows, columns)

        return each_member(self.batch_shape, diagonal).to(self.scale) * self.scale[..., None]

    def _product(self, rhs: Tensor) -> Tensor:
        def multiply(member: tuple, columns: Tensor) -> Tensor:
            left, right = self._sites(member)
            expansion = expand(self.context.field.discretisation, self._goal(member), columns.shape[1])
            return left.gather(expansion.multiply(right.scatter(columns))) * self.scale[member].cpu()

        return columns_by_member(self.batch_shape, rhs, multiply)

    def matmul(self, other: Any) -> Any:
        if isinstance(other, Tensor) and other.shape[-min(other.ndim, 2)] == self.shape[-1]:
            return self._product(other)
        return super().matmul(other)

    def _matmul(self, rhs: Tensor) -> Tensor:
        self._warn_if_large()
        return self._product(rhs)

    def _warn_if_large(self) -> None:
        if self.shape[-1] > settings.max_cholesky_size.value() and self.is_symmetric:
            warn(
                "GPyTorch's own iterative methods are running on a ManifoldKernel, and their results are only rough. "
                "For a sum or product of kernels, or batched targets alone, raise "
                "`gpytorch.settings.max_cholesky_size` above the number of points, or batch the inputs too. For "
                "samples of the prior, use ManifoldPrior."
            )

"""A kernel's matrix between two sets of inputs, as a linear operator that is formed only on demand."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor

from gpmanifold._eager import eager, to_format, to_host, untraced
from gpmanifold._gpytorch.batched import BatchedOperator, columns_by_member, each_member, host_index
from gpmanifold._gpytorch.formula import Formula
from gpmanifold._gpytorch.noisy import NoisyMatrix
from gpmanifold._gpytorch.stock import MixedSum, StockSolverGuard, is_large, mixed_product, warn_of_stock_solvers
from gpmanifold._gpytorch.transformed import run_in_any_mode


class KernelMatrix(StockSolverGuard, BatchedOperator):
    """The matrix scale × formula(x1, x2).

    GPyTorch takes an operator apart into its tensors, so the formula comes in pieces. The `outline` is its structure.
    The `weights` of its monomials and each factor's `own` tensor are positional and batched. Each factor's `shared`
    tensor is a keyword, which GPyTorch does not batch.
    """

    def __init__(
        self, scale: Tensor, x1: Tensor, x2: Tensor, weights: Tensor, *own: Tensor, outline: Formula, **shared: Tensor
    ) -> None:
        super().__init__(scale, x1, x2, weights, *own, outline=outline, **shared)
        self.scale, self.x1, self.x2 = scale, x1, x2
        self._weights, self._own, self.outline, self._shared = weights, own, outline, shared

    @classmethod
    def of(cls, formula: Formula, x1: Tensor, x2: Tensor, like: Tensor) -> "KernelMatrix":
        """The matrix for inputs on the host. It has the dtype and device of `like`, and at least that batch shape."""
        weights, own = [weight for weight, _ in formula.monomials], [factor.own for factor in formula.factors]
        shapes = [like.shape, x1.shape[:-2], x2.shape[:-2], *(w.shape for w in weights), *(t.shape[:-1] for t in own)]
        batch, nothing = np.broadcast_shapes(*shapes), torch.zeros(0)
        rows, bare = x1.expand(*batch, -1, -1), [replace(each, own=nothing, shared=None) for each in formula.factors]
        return cls(
            like.new_ones(batch),
            rows,
            rows if x1 is x2 else x2.expand(*batch, -1, -1),
            torch.stack([weight.expand(batch) for weight in weights], -1),
            *(tensor.expand(*batch, -1) for tensor in own),
            outline=formula.rebuilt([nothing] * len(weights), bare),
            **{f"shared_{k}": each.shared for k, each in enumerate(formula.factors) if each.shared is not None},
        )

    def formula(self, member: tuple = ()) -> Formula:
        """The formula of one member, or of the whole batch, with the scale in its weights."""
        weights = self._weights[member].double() * to_host(self.scale[member])[..., None]
        factors = [
            replace(factor, own=own[member], shared=self._shared.get(f"shared_{k}"))
            for k, (factor, own) in enumerate(zip(self.outline.factors, self._own, strict=True))
        ]
        return self.outline.rebuilt(weights.unbind(-1), factors)

    def inputs(self, member: tuple = ()) -> tuple[Tensor, Tensor]:
        """x1 and x2 of one member, or of the whole batch, on the host."""
        rows = to_host(self.x1[member])
        return rows, rows if self.x1 is self.x2 else to_host(self.x2[member])

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A small matrix is pickled as its numbers. GPyTorch's caches put one in a model's pickle."""
        if max(self.shape[-2:]) > settings.max_cholesky_size.value():
            return super().__reduce_ex__(protocol)
        with torch.no_grad():
            return DenseLinearOperator, (self.to_dense(),)

    def _size(self) -> torch.Size:
        return torch.Size([*self.scale.shape, self.x1.shape[-2], self.x2.shape[-2]])

    def between(self, x1: Tensor, x2: Tensor) -> "KernelMatrix":
        """The same kernel between other inputs."""
        return self._rebuilt(self.scale, x1, x2, *self._args[3:])

    def among_columns(self) -> "KernelMatrix":
        """The covariance among x2, without the dimensions of the batch along which nothing but x1 changes."""
        scale, _, *rest = self._args
        tensors = [scale, *rest]
        for axis in range(scale.ndim):
            firsts = [tensor[(slice(None),) * axis + (slice(1),)] for tensor in tensors]
            if all(torch.equal(tensor, first.expand_as(tensor)) for tensor, first in zip(tensors, firsts, strict=True)):
                tensors = firsts
        while tensors[0].shape[:1] == (1,):
            tensors = [tensor[0] for tensor in tensors]
        scale, x2, *rest = tensors
        return self._rebuilt(scale, x2, x2, *rest)

    def _transpose_nonbatch(self) -> "KernelMatrix":
        return self.between(self.x2, self.x1)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> "KernelMatrix":
        scale, x1, x2, *rest = self._select(batch_indices)
        return self._rebuilt(scale, x1[..., host_index(row_index), :], x2[..., host_index(col_index), :], *rest)

    def _set_requires_grad(self, val: bool) -> None:
        # A table of γ is not free: only a change that keeps it a smooth function has a derivative.
        for tensor in self._args[:3]:
            tensor.requires_grad_(val)

    @untraced
    def _mul_constant(self, other: Any) -> "KernelMatrix":
        scale = self.scale * other
        return self._rebuilt(
            scale, *(self if scale.shape == self.scale.shape else self._expand_batch(scale.shape))._args[1:]
        )

    @untraced
    def mul(self, other: Any) -> LinearOperator:
        # The stock method densifies if a batch of scales meets an unbatched matrix.
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):
            return self._mul_constant(other[..., 0, 0])
        return super().mul(other)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        return mixed_product(self, other)

    def evaluate_kernel(self) -> "KernelMatrix":
        # A stock product evaluates its second factor and calls nothing else on it, so this is the place to warn.
        if is_large(self) and self.is_symmetric:
            warn_of_stock_solvers()
        return self

    @property
    def is_symmetric(self) -> bool:
        return self.x1 is self.x2 or torch.equal(self.x1, self.x2)

    @eager
    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and self.is_symmetric:
            is_kronecker = isinstance(other, KroneckerProductLinearOperator)  # The noise of several tasks.
            return NoisyMatrix(self, DiagLinearOperator(other.diagonal()) if is_kronecker else other)
        if isinstance(other, KernelMatrix):  # One formula, on both matrices' inputs side by side.
            batch = torch.broadcast_shapes(self.batch_shape, other.batch_shape)
            pairs = zip(self._expand_batch(batch).inputs(), other._expand_batch(batch).inputs(), strict=True)
            x1, x2 = (torch.cat(pair, -1) for pair in pairs)
            formula = self.formula() + other.formula().shifted(self.x1.shape[-1])
            return KernelMatrix.of(formula, x1, x2, self.scale + other.scale)
        if isinstance(other, LinearOperator) and not isinstance(other, ZeroLinearOperator):
            return MixedSum(self, other)
        return super().__add__(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + super().add_diagonal(diag)._diag_tensor

    def _each(self, compute: Callable[[Formula, Tensor, Tensor], Tensor]) -> Tensor:
        return each_member(self.batch_shape, lambda at: compute(self.formula(at), *self.inputs(at)))

    @eager
    def dense_on_host(self) -> Tensor:
        return run_in_any_mode(lambda matrix: matrix._each(Formula.block), self)

    @eager
    def to_dense(self) -> Tensor:
        return to_format(self.dense_on_host(), self.scale)

    @eager
    def _diagonal(self) -> Tensor:
        return to_format(run_in_any_mode(lambda matrix: matrix._each(Formula.diagonal), self), self.scale)

    @eager
    def _product(self, rhs: Tensor) -> Tensor:
        def multiply(own: KernelMatrix, rhs: Tensor) -> Tensor:
            return columns_by_member(own.batch_shape, rhs, lambda at, v: own.formula(at).product(*own.inputs(at), v))

        return run_in_any_mode(multiply, self, rhs)

    def matmul(self, other: Any) -> Any:
        if isinstance(other, Tensor) and other.shape[-min(other.ndim, 2)] == self.shape[-1]:
            return self._product(other)
        return super().matmul(other)

    def _matmul(self, rhs: Tensor) -> Tensor:
        self._note_product()
        return self._product(rhs)

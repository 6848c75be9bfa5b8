"""The base of `ManifoldKernel` and `CompositeKernel`.

Each describes itself as a `Formula`. From that, the base class makes the lazy matrix and the prediction strategy
through which GPyTorch reaches this library's solvers, the *routes*. "Stock" means GPyTorch's own, here and throughout.
"""

from abc import abstractmethod
from functools import partial
from typing import Any, Self

import gpytorch
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpmanifold._copying import AcyclicModule, copy_module
from gpmanifold._eager import eager, to_host, untraced
from gpmanifold._gpytorch.formula import Formula
from gpmanifold._gpytorch.matrix import KernelMatrix
from gpmanifold._gpytorch.stock import StockSolverGuard
from gpmanifold._gpytorch.strategy import PredictionStrategy
from gpmanifold._inputs import as_tensor


class _LazyMatrix(StockSolverGuard, LazyEvaluatedKernelTensor):
    """A kernel's matrix before it is evaluated.

    The stock class adds the noise by itself, and then hands batched targets to the stock solvers. This one leaves the
    addition to `KernelMatrix`.
    """

    def __add__(self, other: Any) -> LinearOperator:
        return self.evaluate_kernel() + other if isinstance(other, DiagLinearOperator) else super().__add__(other)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if all(isinstance(index, slice) and index == slice(None) for index in batch_indices):
            return super()._getitem(row_index, col_index, *batch_indices)
        return self.evaluate_kernel()._getitem(row_index, col_index, *batch_indices)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return partial(LazyEvaluatedKernelTensor, **self.params), (self.x1, self.x2, self.kernel)


class FormulaKernel(gpytorch.kernels.Kernel, AcyclicModule):
    """A kernel whose matrices are those of a `Formula`."""

    @abstractmethod
    def _formula(self, columns: tuple[int, ...]) -> Formula:
        """The kernel at its present parameters, for inputs in these columns. Any tasks are in the next column."""

    def _result_dtype(self, x: Tensor) -> torch.dtype:
        return x.dtype if x.is_floating_point() else self.dtype

    @untraced
    def __call__(self, x1: Any, x2: Any = None, *args: Any, **kwargs: Any) -> Any:
        matrix = super().__call__(as_tensor(x1, "x1"), None if x2 is None else as_tensor(x2, "x2"), *args, **kwargs)
        if type(matrix) is LazyEvaluatedKernelTensor:
            return _LazyMatrix(matrix.x1, matrix.x2, self, matrix.last_dim_is_batch, **matrix.params)
        return matrix

    @eager
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> LinearOperator | Tensor:
        """Returns the covariance between the rows of `x1` and of `x2` as a lazy matrix, or with `diag` its diagonal."""
        if last_dim_is_batch:
            raise ValueError("`last_dim_is_batch` is not supported: a single coordinate is no point of the mesh.")
        formula, tasks = self._formula(tuple(range(x1.shape[-1]))), self.num_outputs_per_input(x1, x2)
        rows, columns = to_host(x1), to_host(x2)
        if any(x1.shape[-1] in factor.columns for factor in formula.factors):
            rows, columns = _with_tasks(rows, tasks), _with_tasks(columns, tasks)
        like = x1.new_empty((), dtype=self._result_dtype(x1))
        matrix = KernelMatrix.of(formula, rows, rows if x1 is x2 else columns, like)
        return matrix._diagonal() if diag else matrix

    @untraced
    def prediction_strategy(self, *args: Any, **kwargs: Any) -> PredictionStrategy:
        return PredictionStrategy(*args, **kwargs)

    def __deepcopy__(self, memo: dict) -> Self:
        return copy_module(self, memo)


def _with_tasks(x: Tensor, count: int) -> Tensor:
    """A row for each task at each point, with the task's number in a last column."""
    tasks = torch.arange(count, dtype=x.dtype).repeat(x.shape[-2]).expand(*x.shape[:-2], -1)
    return torch.cat([x.repeat_interleave(count, -2), tasks[..., None]], -1)

"""Sums and products that hold `ManifoldKernel`s, on our solvers."""

import math
from functools import reduce
from operator import add
from typing import Any

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from gpmanifold._eager import to_host
from gpmanifold._gpytorch.base import FormulaKernel
from gpmanifold._gpytorch.factors import Covariate, StockFactor
from gpmanifold._gpytorch.formula import Formula
from gpmanifold._gpytorch.kernel import ManifoldKernel


class CompositeKernel(FormulaKernel):
    """A wrapper for a sum or product of kernels with a `ManifoldKernel` in it, which then uses this library's solvers.

    It returns the same covariance as the kernel that it wraps. Any such kernel is solved exactly for up to 4,000
    observations. Two kinds can have any number of observations:

    - sums of `ManifoldKernel`s, with `LinearKernel` and `ConstantKernel` as addends or factors;
    - a `ManifoldKernel` times kernels of other columns, if the data form a table of sites × times or of sites × tasks,
      as in `MultitaskKernel`.

    `ScaleKernel` may stand anywhere. Other large problems raise an error, unless a `ManifoldKernel` has
    `solver="dense"`.

    Args:
        kernel: A GPyTorch kernel that contains at least one `ManifoldKernel`. It is not copied, so training the wrapper
            trains this very object.

    Examples:
        A field on the first two columns, plus a linear effect of the third:

        >>> space = gm.ManifoldKernel(gm.meshes.rectangle(9), active_dims=[0, 1])
        >>> trend = gpytorch.kernels.LinearKernel(active_dims=[2])
        >>> kernel = gm.CompositeKernel(gpytorch.kernels.ScaleKernel(space) + trend)
        >>> kernel(torch.rand(5, 3)).to_dense().shape
        torch.Size([5, 5])
    """

    def __init__(self, kernel: Kernel) -> None:
        if not isinstance(kernel, Kernel) or not any(isinstance(part, ManifoldKernel) for part in kernel.modules()):
            raise ValueError(
                f"`kernel` must be a GPyTorch kernel that holds a ManifoldKernel, such as `space + LinearKernel()`, "
                f"but this {type(kernel).__name__} is not. Use other kernels as they are."
            )
        super().__init__()
        self.kernel = kernel

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.kernel.num_outputs_per_input(x1, x2)

    def _formula(self, columns: tuple[int, ...]) -> Formula:
        return _FormulaReader(len(columns)).called(self.kernel, columns)

    def to_random_module(self) -> gpytorch.Module:
        # The stock method stops at the lists in sums and products, and their parameters lose their gradients.
        twin = super().to_random_module()
        _randomise_lists(twin)
        return twin

    def __getitem__(self, index: Any) -> "CompositeKernel":
        return CompositeKernel(self.kernel[index]) if self.batch_shape else self


def _randomise_lists(module: torch.nn.Module) -> None:
    """Convert the kernels in the module's lists for Pyro, in place."""
    for name, child in list(module.named_children()):
        if isinstance(module, torch.nn.ModuleList) and isinstance(child, gpytorch.Module):
            setattr(module, name, child := child.to_random_module())
        _randomise_lists(child)


class _FormulaReader:
    """Turns a tree of kernels into a `Formula`. It follows GPyTorch's own calls, to see which columns reach a leaf."""

    def __init__(self, task_column: int) -> None:
        self._task_column, self._leaves = task_column, dict[tuple, Formula]()

    def called(self, kernel: Kernel, columns: tuple[int, ...]) -> Formula:
        """The formula of `kernel(x)`. A call picks the kernel's `active_dims`, which `forward` alone does not."""
        if kernel.active_dims is not None:
            if max(chosen := kernel.active_dims.flatten().tolist()) >= len(columns):
                raise ValueError(
                    f"A {type(kernel).__name__} has the `active_dims` {chosen}, but gets only {len(columns)} columns. "
                    "They count from 0, among the columns that the kernel around it passes on."
                )
            columns = tuple(columns[place] for place in chosen)
        return self._forward(kernel, columns)

    def _forward(self, kernel: Any, columns: tuple[int, ...]) -> Formula:
        """The formula of `kernel.forward(x)`."""
        forward = type(kernel).forward
        if forward is kernels.ScaleKernel.forward:
            return self._forward(kernel.base_kernel, columns).scaled(to_host(kernel.outputscale))
        if forward is kernels.AdditiveKernel.forward:
            return reduce(add, (self.called(part, columns) for part in kernel.kernels))
        if forward is kernels.ProductKernel.forward:
            return math.prod((self.called(part, columns) for part in kernel.kernels), start=Formula.of())
        if forward is kernels.LCMKernel.forward:
            return reduce(add, (self._forward(part, columns) for part in kernel.covar_module_list))
        if forward is kernels.MultitaskKernel.forward:
            points = self._forward(kernel.data_covar_module, columns)
            return points * self._forward(kernel.task_covar_module, (self._task_column,))
        if forward is FormulaKernel.forward and isinstance(kernel, CompositeKernel):
            return self.called(kernel.kernel, columns)
        if (kernel, columns) not in self._leaves:
            self._leaves[kernel, columns] = _leaf(kernel, columns)
        return self._leaves[kernel, columns]


def _leaf(kernel: Any, columns: tuple[int, ...]) -> Formula:
    """The formula of a kernel that is no sum or product."""
    forward = type(kernel).forward
    if forward is FormulaKernel.forward:
        return kernel._formula(columns)
    if forward is kernels.ConstantKernel.forward:
        return Formula.of().scaled(to_host(kernel.constant)[..., 0])
    if forward is kernels.LinearKernel.forward:
        variances = to_host(kernel.variance)[..., 0, :]
        pairs = zip(columns, variances.expand(*variances.shape[:-1], len(columns)).unbind(-1), strict=True)
        return reduce(add, (Formula.of(Covariate((c,), torch.zeros(0), None)).scaled(v) for c, v in pairs))
    if kernel.num_outputs_per_input(*[torch.zeros(1, len(columns))] * 2) != 1:
        raise ValueError(
            f"A {type(kernel).__name__} has several outputs for each input. Under CompositeKernel, only "
            "MultitaskKernel and LCMKernel may."
        )
    return Formula.of(StockFactor.of(kernel, columns))

"""The kernels that sums and products are made of, frozen at their present parameters.

All that carries a gradient lies in two tensors, because GPyTorch takes operators apart and rebuilds them from tensors.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from gpmanifold._copying import substitute, tensors_of
from gpmanifold._eager import to_host
from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.densities.density import squared
from gpmanifold._field.densities.table import Panels
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.passes import diagonal_by_passes
from gpmanifold._field.expansions.planner import expand
from gpmanifold._gpytorch.context import Context, is_tracked
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.changes import Freedom


@dataclass(frozen=True, eq=False)
class KernelFactor(ABC):
    """Its methods are for one member of a batch, and take all columns of the inputs, in float64 on the host."""

    columns: tuple[int, ...]
    own: Tensor  # (*batch, k)
    shared: Tensor | None  # Flat, and the same for the whole batch.

    def select(self, x: Tensor) -> Tensor:
        return x if self.columns == tuple(range(x.shape[-1])) else x[..., list(self.columns)]

    @abstractmethod
    def block(self, x1: Tensor, x2: Tensor) -> Tensor: ...

    @abstractmethod
    def diagonal(self, x1: Tensor, x2: Tensor) -> Tensor: ...


class Covariate(KernelFactor):
    """The linear kernel of one column."""

    def values(self, x: Tensor) -> Tensor:
        return x[:, self.columns[0]]

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        return torch.outer(self.values(x1), self.values(x2))

    def diagonal(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.values(x1) * self.values(x2)


@dataclass(frozen=True, eq=False)
class FieldFactor(KernelFactor):
    """A `ManifoldKernel`. `own` tabulates γ on `panels`, and `shared` is any mass and stiffness that may move."""

    context: Context
    store: BlockStore  # Without gradients.
    panels: Panels
    freedom: Freedom

    def sites(self, x: Tensor) -> Sites:
        return self.context.sites(self.select(x))

    @cached_property
    def tracked_store(self) -> BlockStore:
        if self.shared is None or not is_tracked(self.shared):
            return self.store
        values = self.store.discretisation
        return BlockStore(values.tracking(*self.shared.double().tensor_split([len(values.mass.columns)])))

    def _goal(self) -> Goal:
        spectrum = self.store.discretisation.spectrum
        return Goal(squared(self.panels.function(self.own)), spectrum, self.context.field.tolerance())

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.tracked_store.block(self._goal(), self.sites(x1), self.sites(x2), repeated=self.own.requires_grad)

    def diagonal(self, x1: Tensor, x2: Tensor) -> Tensor:
        store, rows = self.tracked_store, self.sites(x1)
        if x1 is x2 or (torch.equal(x1, x2) and not x1.requires_grad | x2.requires_grad):
            return store.variance(self._goal(), rows, repeated=self.own.requires_grad)
        return diagonal_by_passes(expand(store.discretisation, self._goal(), len(rows)), rows, self.sites(x2))

    def product(self, x1: Tensor, x2: Tensor, vectors: Tensor) -> Tensor:
        expansion = expand(self.tracked_store.discretisation, self._goal(), vectors.shape[1])
        return self.sites(x1).gather(expansion.multiply(self.sites(x2).scatter(vectors)))


@dataclass(frozen=True, eq=False)
class StockFactor(KernelFactor):
    """Any other kernel. `shared` is its real tensors end to end, and `own` the number of a member of its batch."""

    kernel: Kernel  # A twin on the host, without gradients.

    @classmethod
    def of(cls, kernel: Kernel, columns: tuple[int, ...]) -> Self:
        shared = torch.cat([torch.zeros(0, dtype=torch.float64), *(to_host(t).flatten() for t in _real(kernel))])
        twin = substitute(kernel, lambda tensor: tensor.detach().cpu())
        twin.active_dims = None
        numbers = torch.arange(kernel.batch_shape.numel(), dtype=torch.float64).reshape(*kernel.batch_shape, 1)
        return cls(columns, numbers, shared, twin)

    def _evaluate(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        assert self.shared is not None
        tensors = _real(self.kernel)
        parts = self.shared.double().split([tensor.numel() for tensor in tensors] or [0])
        values: dict[int, Any] = {id(t): part.reshape(t.shape) for t, part in zip(tensors, parts, strict=False)}
        kernel = substitute(self.kernel, lambda tensor: values.get(id(tensor), tensor))
        rows, columns = (self.select(x).expand(*kernel.batch_shape, -1, -1) for x in (x1, x2))
        result = to_dense(kernel(rows, columns, diag=True) if diag else kernel.forward(rows, columns))
        return result.reshape(-1, *result.shape[-1 if diag else -2 :])[int(self.own)].double()

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._evaluate(x1, x2, False) if len(x1) and len(x2) else x1.new_zeros(len(x1), len(x2))

    def diagonal(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._evaluate(x1, x2, True) if len(x1) else x1.new_zeros(0)


def _real(kernel: Kernel) -> list[Tensor]:
    return [tensor for tensor in tensors_of(kernel) if tensor.is_floating_point()]

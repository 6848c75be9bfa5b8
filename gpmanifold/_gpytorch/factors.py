"""The kernels that sums and products are made of, frozen at their present parameters.

All that carries a gradient lies in two tensors, because GPyTorch takes operators apart and rebuilds them from tensors.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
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
from gpmanifold._field.field import local_scales
from gpmanifold._gpytorch.context import Context, is_tracked
from gpmanifold._gpytorch.keys import module_key
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.changes import Freedom


@dataclass(frozen=True, eq=False)
class KernelFactor(ABC):
    """One kernel in a product, on some `columns` of the inputs.

    Its methods are for one member of a batch, and take all columns of the inputs, in float64 on the host.

    Attributes:
        own: The numbers in which the members of a batch differ, (*batch, k).
        shared: Those that are the same for all members, as one flat tensor.
    """

    columns: tuple[int, ...]
    own: Tensor
    shared: Tensor | None

    @property
    def key(self) -> Hashable:
        """Everything that its values depend on, apart from `own` and `shared`."""
        return type(self), self.columns

    def select(self, x: Tensor) -> Tensor:
        """The columns of the inputs that it reads."""
        return x if self.columns == tuple(range(x.shape[-1])) else x[..., list(self.columns)]

    @abstractmethod
    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The covariance of each row of x1 with each row of x2."""

    @abstractmethod
    def diagonal(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The covariance of each row of x1 with the same row of x2."""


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

    @property
    def key(self) -> Hashable:
        return super().key, self.context.key, self.panels.nodes.tobytes()

    def sites(self, x: Tensor) -> Sites:
        """The inputs as a map of the field at the vertices."""
        return self.context.sites(self.select(x))

    def _scaled_sites(self, *inputs: Tensor) -> list[Sites]:
        """The inputs as maps of the field before any local normalisation, which is folded into their weights."""
        found = [self.sites(x) for x in inputs]
        if not self.context.field.is_local or all(sites.is_zero for sites in found):
            return found
        vertices = np.unique(np.concatenate([sites.support for sites in found]))
        scales = local_scales(self.tracked_store, self._goal(), Sites.at_vertices(vertices, found[0].size))
        places = [np.searchsorted(vertices, sites.matrix.columns) for sites in found]
        return [
            Sites(sites.matrix.with_values(sites.matrix.values * scales[torch.from_numpy(place)]))
            for sites, place in zip(found, places, strict=True)
        ]

    @property
    def _is_repeated(self) -> bool:
        """Whether the same sites will come again with other parameters. Scaled sites change with the parameters."""
        return self.own.requires_grad and not self.context.field.is_local

    @cached_property
    def tracked_store(self) -> BlockStore:
        """The store, with the graph of any mass and stiffness that carry gradients."""
        if self.shared is None or not is_tracked(self.shared):
            return self.store
        values = self.store.discretisation
        return BlockStore(values.tracking(*self.shared.double().tensor_split([len(values.mass.columns)])))

    def _goal(self) -> Goal:
        spectrum = self.store.discretisation.spectrum
        table = self.own if self.own.requires_grad else self.panels.without_neighbours(self.own)
        return Goal(squared(self.panels.function(table)), spectrum, self.context.field.tolerance())

    def block(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.tracked_store.block(self._goal(), *self._scaled_sites(x1, x2), repeated=self._is_repeated)

    def diagonal(self, x1: Tensor, x2: Tensor) -> Tensor:
        store = self.tracked_store
        if x1 is x2 or (torch.equal(x1, x2) and not x1.requires_grad | x2.requires_grad):
            return store.variance(self._goal(), *self._scaled_sites(x1), repeated=self._is_repeated)
        return diagonal_by_passes(expand(store.discretisation, self._goal(), len(x1)), *self._scaled_sites(x1, x2))

    def product(self, x1: Tensor, x2: Tensor, vectors: Tensor) -> Tensor:
        """The block times vectors, without forming it."""
        expansion = expand(self.tracked_store.discretisation, self._goal(), vectors.shape[1])
        rows, columns = self._scaled_sites(x1, x2)
        return rows.gather(expansion.multiply(columns.scatter(vectors)))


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

    @property
    def key(self) -> Hashable:
        return super().key, module_key(self.kernel)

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
    """The kernel's floating-point tensors, always in the same order."""
    return [tensor for tensor in tensors_of(kernel) if tensor.is_floating_point()]

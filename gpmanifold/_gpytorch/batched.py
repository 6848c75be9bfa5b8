"""The batch handling of operators whose arguments all start with the batch's dimensions."""

from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpmanifold._eager import eager, to_format, to_host


def each_member(batch_shape: torch.Size, compute: Callable[[tuple[int, ...]], Tensor]) -> Tensor:
    """The results for all members of a batch, stacked."""
    if not batch_shape:
        return compute(())
    results = torch.stack([compute(member) for member in product(*map(range, batch_shape))])
    return results.reshape(batch_shape + results.shape[1:])


def columns_by_member(batch_shape: torch.Size, rhs: Tensor, compute: Callable[[tuple, Tensor], Tensor]) -> Tensor:
    """`compute` of each member and all the float64 columns that broadcast against it, in one call per member."""
    if rhs.ndim == 1:
        return columns_by_member(batch_shape, rhs[:, None], compute)[..., 0]
    full = torch.broadcast_shapes(batch_shape, rhs.shape[:-2])
    own = (1,) * (len(full) - len(batch_shape)) + tuple(batch_shape)
    shared = [axis for axis, size in enumerate(own) if size == 1]
    last = list(range(-len(shared), 0))
    moved = to_host(rhs).expand(*full, -1, -1).movedim(shared, last)
    columns = moved.reshape(*batch_shape, rhs.shape[-2], moved.shape[-1 - len(shared) :].numel())
    result = each_member(batch_shape, lambda member: compute(member, columns[member]))
    shape = [*moved.shape[: len(full) - len(shared)], result.shape[-2], *moved.shape[-1 - len(shared) :]]
    return to_format(result.reshape(shape).movedim(last, shared), rhs)


def host_index(index: Any) -> Any:
    """The index, moved to the CPU if it is a tensor."""
    return index.cpu() if isinstance(index, Tensor) else index


class BatchedOperator(LinearOperator):
    """An operator that is indexed and expanded along its batch by doing that to each of its arguments.

    The first argument has exactly the batch's shape, and sets the dtype and device. The others lie on the host.
    """

    def _rebuilt(self, *args: Tensor) -> Any:
        """The same kind of operator with these tensors."""
        return type(self)(*args, **self._kwargs)

    def _expand_batch(self, batch_shape: Any) -> Any:
        rank = self._args[0].ndim
        return self._rebuilt(*(arg.expand((*batch_shape, *arg.shape[rank:])) for arg in self._args))

    def _select(self, batch_indices: tuple) -> list[Tensor]:
        return [arg[tuple(map(host_index, batch_indices))] for arg in self._args]

    @eager
    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, row_places = row_index.unique(return_inverse=True)
        columns, column_places = col_index.unique(return_inverse=True)
        block = self._getitem(rows, columns, *[slice(None)] * len(batch_indices)).to_dense()
        return block[(*batch_indices, row_places, column_places)]

"""Covariances by passes. A pass applies a series to one site's row of A, and gives its covariance with every vertex."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpmanifold._field.expansions.basis import Expansion
from gpmanifold._laplacian.sites import Sites

AnySites = TypeVar("AnySites", bound=Sites)
_WORKSPACE_ENTRIES = 2**22  # The fields of one chunk take 32 MiB.
_CHUNK_MULTIPLE = 16  # The columns that the compiled recurrence takes at once.
_MOST_KEPT_CHUNKS = 8  # Autograd may keep this many chunks' fields, which is quicker than computing them again.


def chunks(sites: AnySites, most: int = 4096) -> Iterator[AnySites]:
    """A few sites at a time, so that no block of vertices × sites is formed."""
    width = min(most, _CHUNK_MULTIPLE * max(1, _WORKSPACE_ENTRIES // (_CHUNK_MULTIPLE * sites.matrix.shape[1])))
    return (sites[start : start + width] for start in range(0, max(len(sites), 1), width))


def _join(compute: Callable[..., Tensor], *sites: Sites) -> Tensor:
    """`compute` of each chunk. If there are many, autograd runs them again instead of keeping their fields."""
    many = torch.is_grad_enabled() and len(sites[0]) * sites[0].matrix.shape[1] > _MOST_KEPT_CHUNKS * _WORKSPACE_ENTRIES
    run = partial(checkpoint, compute, use_reentrant=False) if many else compute
    return torch.cat([run(*parts) for parts in zip(*map(chunks, sites), strict=True)], -1)


def block_by_passes(expansion: Expansion, rows: Sites, columns: Sites) -> Tensor:
    """The covariances (*batch, rows, columns), by a pass for each column."""
    return _join(lambda chunk: rows.gather(expansion.multiply(chunk.dense().T)), columns)


def diagonal_by_passes(expansion: Expansion, rows: Sites, columns: Sites | None = None) -> Tensor:
    """The covariance of each row with its own column, or with itself, (*batch, rows)."""

    def pairwise(left: Sites, right: Sites) -> Tensor:
        return (expansion.multiply(right.dense().T) * left.dense().T).sum(-2)

    return _join(pairwise, rows, rows if columns is None else columns)

"""Covariances by one pass of a series for each column."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpmanifold._field.expansions.basis import Expansion
from gpmanifold._laplacian.sites import Sites

AnySites = TypeVar("AnySites", bound=Sites)
_WORKSPACE_ENTRIES = 2**22


def chunks(sites: AnySites, most: int = 4096) -> Iterator[AnySites]:
    """A few sites at a time, so that no block of vertices × sites is formed."""
    width = min(most, 16 * max(1, _WORKSPACE_ENTRIES // (16 * sites.matrix.shape[1])))
    return (sites[start : start + width] for start in range(0, max(len(sites), 1), width))


def _join(compute: Callable[..., Tensor], *sites: Sites) -> Tensor:
    """`compute` of each chunk. If there are many, autograd runs them again instead of keeping their fields."""
    many = torch.is_grad_enabled() and len(sites[0]) * sites[0].matrix.shape[1] > 8 * _WORKSPACE_ENTRIES
    run = partial(checkpoint, compute, use_reentrant=False) if many else compute
    return torch.cat([run(*parts) for parts in zip(*map(chunks, sites), strict=True)], -1)


def block_by_passes(expansion: Expansion, rows: Sites, columns: Sites) -> Tensor:
    """(*batch, rows, columns)."""
    return _join(lambda chunk: rows.gather(expansion.multiply(chunk.dense().T)), columns)


def diagonal_by_passes(expansion: Expansion, rows: Sites, columns: Sites | None = None) -> Tensor:
    """(*batch, rows): the covariance of each row with its own column, or with itself."""

    def pairwise(left: Sites, right: Sites) -> Tensor:
        return (expansion.multiply(right.dense().T) * left.dense().T).sum(-2)

    return _join(pairwise, rows, rows if columns is None else columns)

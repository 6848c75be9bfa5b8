"""Covariances by one pass of a series for each column, and the terms of such passes kept for reuse."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpmanifold import _limits
from gpmanifold._field.basis import Expansion, resolvent
from gpmanifold._field.density import Function
from gpmanifold._field.rational import RationalBasis, choose_rational_basis
from gpmanifold._field.target import Target
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.sites import Sites
from gpmanifold._numerics.pencil import map_column_blocks

_WORKSPACE_ENTRIES = 2**22
_MOST_KEPT_TERMS = 72


def chunks(sites: Sites, most: int = 4096) -> Iterator[Sites]:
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


class KeptTerms:
    """The block of each function of a rational basis, or its diagonal if `rows` is None.

    They do not depend on the parameters, so a training step only has to combine them. The basis is chosen for the
    density's neighbours too, and grows when training leaves them behind.
    """

    def __init__(self, system: Discretisation, rows: Sites | None, columns: Sites) -> None:
        self._system, self._rows, self._columns = system, rows, columns
        self._shape = (len(columns),) if rows is None else (len(columns), len(rows))
        self._stacks: dict[float, Tensor] = {}
        self._is_rough = False
        self.basis: RationalBasis | None = None

    def expand(self, target: Target) -> Expansion | None:
        """None if no basis both meets the target and fits in memory."""
        expansion = None if self.basis is None else self.basis.expand(target)
        if expansion is None and not self._is_rough and (basis := self._choose(target)) is not None:
            self._fill(basis)
            expansion = basis.expand(target)
        return expansion

    def combination(self) -> Callable[[Tensor], Tensor]:
        """From coefficients in the present basis to (*batch, rows, columns), or (*batch, columns)."""
        stacks = [stack.flatten(1) for stack in self._stacks.values()]

        def combine(coefficients: Tensor) -> Tensor:
            parts = coefficients.reshape(-1, coefficients.shape[-1]).split([len(stack) for stack in stacks], -1)
            total = parts[0] @ stacks[0]
            for part, stack in zip(parts[1:], stacks[1:], strict=True):
                total.addmm_(part, stack)
            total = total.reshape(*coefficients.shape[:-1], *self._shape)
            return total if self._rows is None else total.mT

        return combine

    def _choose(self, target: Target) -> RationalBasis | None:
        most = _limits.DENSE_ENTRIES // max(np.prod(self._shape), 1)
        if most < 10 or not self._system.can_factor:
            return None
        family = Target(_neighbours(target), target.model, target.tol)
        attempts = [(family, self.basis.counts, _MOST_KEPT_TERMS)] if self.basis else []
        for wanted, start, limit in [*attempts, (family, None, most), (target, None, most)]:
            basis = choose_rational_basis(self._system, wanted, start)
            if basis and sum(basis.counts.values()) <= min(limit, most) and basis.expand(target):
                return basis
        self._is_rough = self.basis is None
        return None

    def _fill(self, basis: RationalBasis) -> None:
        kept = {shift: stack for shift, stack in self._stacks.items() if len(stack) >= basis.counts.get(shift, np.inf)}
        self.basis, self._stacks = None, {}
        self._stacks = {
            shift: kept[shift][:count] if shift in kept else self._compute(shift, count)
            for shift, count in basis.counts.items()
        }
        self.basis = basis

    def _compute(self, shift: float, count: int) -> Tensor:
        pencil, columns = self._system.pencil(shift), self._columns.matrix.scipy
        rows = None if self._rows is None else self._rows.matrix.scipy[:, pencil.order]
        stack = np.empty((count, *self._shape))

        def compute(block: slice) -> None:
            loads = columns[block].toarray().T
            ordered = loads[pencil.order]
            for k, term in enumerate(pencil.terms(loads, count)):
                stack[k, block] = np.einsum("ij,ij->j", ordered, term) if rows is None else (rows @ term).T

        map_column_blocks(compute, len(self._columns))
        return torch.from_numpy(stack)


def _neighbours(target: Target) -> Function:
    """The target, and densities like it with a shorter and a longer range, and a faster and a slower decay."""
    knee = 3 * target.first_change(0.5)

    def family(eigenvalues: np.ndarray) -> Tensor:
        values, falling = target.values(eigenvalues), resolvent(eigenvalues, knee)
        longer = values * (resolvent(eigenvalues, knee / 5) / falling) ** 2.5
        shorter = target.values(eigenvalues / 5)
        others = [values * falling**0.7, values * falling**-0.3, longer, shorter, np.abs(shorter) ** 1.4]
        return torch.from_numpy(np.vstack([values, *others]))

    return family

"""Dense blocks and diagonals of the covariance between sites, each by the cheapest means that is accurate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._field import costs
from gpmanifold._field.basis import DiagonalBasis, Expansion, diagonal_basis, is_spectral
from gpmanifold._field.density import Function
from gpmanifold._field.kept import KeptTerms
from gpmanifold._field.passes import block_by_passes, diagonal_by_passes
from gpmanifold._field.planner import expand, pass_cost
from gpmanifold._field.target import Target
from gpmanifold._field.variances import Poles, fit_poles
from gpmanifold._inputs import warn
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.sites import Sites
from gpmanifold._memo import Memo

_EIGENBASIS_SIZE = 5000
_ALL_VERTICES_ENTRIES = 2**20
_AFFORDABLE_SECONDS = 60
_STEPS_AHEAD = 100
_CONSTANT_ENTRIES = 2**24
_COARSE_VARIANCE_ERROR = 1e-3


class Block(NamedTuple):
    """A covariance block, and the linear map that gives the block of any function near its target."""

    value: Tensor
    of: Callable[[Function], Tensor]


class Covariances:
    """Holds what training reuses from step to step. Copies share it, and a pickle starts empty."""

    def __init__(self, system: Discretisation) -> None:
        self.system = system
        self._kept, self._constant, self._partners = Memo(3), Memo(2), Memo(8)
        self._shifts: np.ndarray | None = None

    def __deepcopy__(self, memo: dict) -> "Covariances":
        return self

    def block(self, target: Target, rows: Sites, columns: Sites, *, repeated: bool) -> Tensor:
        """(*batch, rows, columns). `repeated` says that it will be asked for again with other parameters."""
        _limits.require_dense_block(
            len(rows) * len(columns), "This covariance matrix", "Use products with it, or fewer points at a time."
        )
        # Passes run over the columns: the fewer points, unless the others are inducing points, whose passes are kept.
        if (repeated and self._is_kept(rows), len(columns)) > (repeated and self._is_kept(columns), len(rows)):
            return self.block(target, columns, rows, repeated=repeated).mT
        changes = repeated or rows.wants_gradient or columns.wants_gradient or self.system.wants_gradient
        if not changes and len(rows) * len(columns) <= _CONSTANT_ENTRIES:
            key = target.key, rows.key, columns.key
            return self._constant.get(key, lambda: self._reduced_block(target, rows, columns, False)).clone()
        return self._reduced_block(target, rows, columns, repeated)

    def _is_kept(self, sites: Sites) -> bool:
        return (sites.reduced[0].key,) * 2 in self._kept

    def _reduced_block(self, target: Target, rows: Sites, columns: Sites, repeated: bool) -> Tensor:
        (rows, left), (columns, right) = rows.reduced, columns.reduced
        block = self.linear_block(target, rows, columns, repeated=repeated).value
        return _gather(right, _gather(left, block).mT).mT

    def linear_block(self, target: Target, rows: Sites, columns: Sites, *, repeated: bool) -> Block:
        system = self.system
        if is_spectral(system):
            basis = diagonal_basis(system)
            return _by_features(target, lambda f: basis.entries(basis.coefficients(f)), rows.dense(), columns.dense())
        if repeated and len(columns) and not (columns.wants_gradient or system.wants_gradient):
            if (block := self._kept_block(target, rows, columns)) is not None:
                return block
            if system.size <= _EIGENBASIS_SIZE and system.bound < 1e6 * system.model.typical:
                values, vectors = system.eigenpairs
                return _by_features(target, lambda f: f(values), rows.gather(vectors), columns.gather(vectors))
            warn(
                "The covariance blocks cannot be kept, because the density is not smooth or they are too large, so "
                "each step pays for a pass per point. Use fewer points, or a smoother density."
            )
        expansion = expand(system, target, len(columns))
        return Block(
            block_by_passes(expansion, rows, columns),
            lambda f: block_by_passes(Expansion(expansion.basis, expansion.basis.coefficients(f)), rows, columns),
        )

    def _kept_block(self, target: Target, rows: Sites, columns: Sites) -> Block | None:
        size = self.system.size
        # Against fixed inducing points the rows may change at every step. Blocks for all vertices serve any rows.
        partners: set[bytes] = self._partners.get(columns.key, set)
        if rows.key != columns.key and len(partners) < 2:
            partners.add(rows.key)
        everywhere = rows.wants_gradient or (
            rows.key != columns.key
            and (len(partners) > 1 or size * len(columns) <= _ALL_VERTICES_ENTRIES)
            and 2 * costs.RATIONAL_TERMS * size * len(columns) <= _limits.DENSE_ENTRIES
        )
        kept = self._kept.get(
            (None if everywhere else rows.key, columns.key),
            lambda: KeptTerms(self.system, Sites.at_vertices(np.arange(size), size) if everywhere else rows, columns),
        )
        if (expansion := kept.expand(target)) is None:
            return None
        combine, gather = kept.combination(), rows if everywhere else None
        return Block(
            _gather(gather, combine(expansion.coefficients)),
            lambda function: _gather(gather, combine(expansion.basis.coefficients(function))),
        )

    def variance(self, target: Target, sites: Sites, *, repeated: bool = False, enough: float = 0.0) -> Tensor:
        """(*batch, sites). An error of `enough` is accepted if the target's own would need a pass per site."""
        system = self.system
        expansion = expand(system, target, len(sites))
        if isinstance(expansion.basis, DiagonalBasis):
            squares = sites.matrix.with_values(sites.matrix.values.square())
            return Sites(squares).gather(expansion.basis.entries(expansion.coefficients)[..., None])[..., 0]
        by_passes = pass_cost(expansion, len(sites))
        by_poles = math.inf if system.wants_gradient else costs.selected_inverses(system)
        costs.require_affordable(min(by_passes, by_poles), len(sites))
        # Poles are paid for once, and passes in every step.
        if by_passes < (by_poles / _STEPS_AHEAD if repeated else by_poles) or not system.can_factor:
            return diagonal_by_passes(expansion, sites)
        poles = self._poles(target)
        if poles.error > max(target.tol, enough):
            if by_passes < _AFFORDABLE_SECONDS:
                if repeated and not sites.wants_gradient:
                    kept = self._kept.get(("diagonal", sites.key), lambda: KeptTerms(system, None, sites))
                    if (rational := kept.expand(target)) is not None:
                        return kept.combination()(rational.coefficients)
                return diagonal_by_passes(expansion, sites)
            _accept_coarse(poles, target)
        forms, wide = sites.quadratic_forms(system.stiffness.scipy)
        variances = poles.variances(system, forms)
        if len(wide):
            variances = variances.index_copy(-1, torch.from_numpy(wide), diagonal_by_passes(expansion, sites[wide]))
        return variances

    def _poles(self, target: Target) -> Poles:
        """The last poles while they serve: their inverses are at hand, and the result stays smooth in the target."""
        if self._shifts is not None:
            poles = fit_poles(self.system, target, self._shifts)
            if poles.error <= target.tol:
                return poles
        poles = fit_poles(self.system, target)
        self._shifts = poles.shifts
        return poles


def _accept_coarse(poles: Poles, target: Target) -> None:
    if poles.error > _COARSE_VARIANCE_ERROR:
        raise _limits.AccuracyError(
            f"At this many points, the variances of this `density` can only be had to {poles.error:.0e} of their "
            "mean. Ask for fewer points at a time, or pass that as `tol`."
        )
    warn(
        f"At this many points, the variances of so smooth a density are computed to {_COARSE_VARIANCE_ERROR:g} of "
        f"their mean, not to {target.tol:g}. Ask for fewer points at a time if that matters."
    )


def _by_features(target: Target, weights: Callable[[Function], Tensor], left: Tensor, right: Tensor) -> Block:
    def block(function: Function) -> Tensor:
        return left @ (weights(function)[..., None, :] * right).mT

    return Block(block(target.function), block)


def _gather(sites: Sites | None, blocks: Tensor) -> Tensor:
    return blocks if sites is None else sites.gather(blocks)

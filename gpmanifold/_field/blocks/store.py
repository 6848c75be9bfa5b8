"""Dense blocks and diagonals of the covariance between sites, each by the cheapest means that is accurate."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._field import costs
from gpmanifold._field.blocks.kept import KeptTerms, kept_terms
from gpmanifold._field.blocks.poles import Poles, fit_poles, slope_poles
from gpmanifold._field.densities.density import Function
from gpmanifold._field.densities.neighbours import warn_of_inexact_gradients
from gpmanifold._field.expansions.basis import DiagonalBasis, Expansion, diagonal_basis, is_spectral
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.passes import block_by_passes, diagonal_by_passes
from gpmanifold._field.expansions.planner import expand, pass_cost
from gpmanifold._inputs import warn
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.sites import Sites
from gpmanifold._memo import Memo

_ALL_VERTICES_ENTRIES = 2**20  # A block against all vertices that is this small (8 MiB) is kept from the first step.
_CONSTANT_ENTRIES = 2**24  # The largest finished block (128 MiB) that is kept in case it is asked for again.
_STEPS_AHEAD = 100  # The length of a short training run, over which a set-up must pay for itself.
# Passes that take up to a minute are preferred to variances that miss their tolerance. Beyond that, variances are
# accepted with a warning if they are still good enough for any interval.
_AFFORDABLE_SECONDS = 60
_COARSE_VARIANCE_ERROR = 1e-3
_MOST_PAIRS_IN_A_SITE = 400  # A site of more than 20 vertices touches most of a factor, so poles save nothing.
_SLOPE_SLACK = 100  # The error, in units of the goal's tolerance, at which slopes give up poles for passes.


class LinearBlock(NamedTuple):
    """A covariance block, and the linear map that gives the block of any function near its goal."""

    value: Tensor
    of: Callable[[Function], Tensor]


class BlockStore:
    """Computes blocks and variances on one discretisation, and holds what training reuses from step to step.

    Its means are passes of a series, simple poles, kept terms and eigenvectors. Copies share it, and a pickle starts
    empty.
    """

    def __init__(self, discretisation: Discretisation, *, few_steps: bool = False) -> None:
        """`few_steps` says that only a step or two will follow, and without gradients."""
        self.discretisation, self._few_steps = discretisation, few_steps
        self._kept, self._constant, self._partners = Memo(3, 2 * _limits.CACHE_BYTES), Memo(2), Memo(8)
        self._shifts: np.ndarray | None = None

    def __deepcopy__(self, memo: dict) -> "BlockStore":
        return self

    def block(self, goal: Goal, rows: Sites, columns: Sites, *, repeated: bool) -> Tensor:
        """The covariances (*batch, rows, columns). `repeated` says that they will be wanted with other parameters."""
        _limits.require_dense_block(
            len(rows) * len(columns), "This covariance matrix", "Use products with it, or fewer points at a time."
        )
        # Passes run over the columns: the fewer points, unless the others are inducing points, whose passes are kept.
        if (repeated and self._is_kept(rows), len(columns)) > (repeated and self._is_kept(columns), len(rows)):
            return self.block(goal, columns, rows, repeated=repeated).mT
        changes = repeated or rows.wants_gradient or columns.wants_gradient or self.discretisation.wants_gradient
        if not changes and len(rows) * len(columns) <= _CONSTANT_ENTRIES and not goal.wants_gradient:
            key = goal.key, rows.key, columns.key
            return self._constant.get(key, lambda: self._reduced_block(goal, rows, columns, False)).clone()
        return self._reduced_block(goal, rows, columns, repeated)

    def _is_kept(self, sites: Sites) -> bool:
        """Whether the terms of the block among these sites are kept."""
        return (sites.reduced[0].key,) * 2 in self._kept

    def _reduced_block(self, goal: Goal, rows: Sites, columns: Sites, repeated: bool) -> Tensor:
        """The block by way of the sites' vertices or distinct rows, where those are fewer."""
        (rows, left), (columns, right) = rows.reduced, columns.reduced
        block = self.linear_block(goal, rows, columns, repeated=repeated).value
        return _gather(right, _gather(left, block).mT).mT

    def linear_block(self, goal: Goal, rows: Sites, columns: Sites, *, repeated: bool) -> LinearBlock:
        """The block, with the map that gives its slopes by the same means."""
        discretisation = self.discretisation
        if is_spectral(discretisation):
            basis = diagonal_basis(discretisation)
            return _by_features(goal, lambda f: basis.entries(basis.coefficients(f)), rows.dense(), columns.dense())
        plan = cache(partial(expand, discretisation, goal, len(columns)))
        if (self._few_steps or not repeated) and (block := self._block_by_poles(goal, rows, columns, plan)) is not None:
            return block
        if repeated and len(columns) and not (columns.wants_gradient or discretisation.wants_gradient):
            if (block := self._kept_block(goal, rows, columns)) is not None:
                return block
            if math.isfinite(costs.eigendecomposition(discretisation)):
                values, vectors = discretisation.eigenpairs
                return _by_features(goal, lambda f: f(values), rows.gather(vectors), columns.gather(vectors))
            warn(
                "The covariance blocks cannot be kept, because the density is not smooth or they are too large, so "
                "each step pays for a pass per point. Use fewer points, or a smoother density."
            )
        return LinearBlock(block_by_passes(plan(), rows, columns), partial(_block_in_same_basis, plan(), rows, columns))

    def _block_by_poles(
        self, goal: Goal, rows: Sites, columns: Sites, plan: Callable[[], Expansion]
    ) -> LinearBlock | None:
        """The block from poles. None if gradients are wanted, the passes of `plan` are cheaper, or poles fall short."""
        discretisation = self.discretisation
        if rows.wants_gradient or columns.wants_gradient or discretisation.wants_gradient or goal.wants_gradient:
            return None
        if max(sites.pair_count / max(len(sites), 1) for sites in (rows, columns)) > _MOST_PAIRS_IN_A_SITE:
            return None
        if pass_cost(expansion := plan(), len(columns)) <= costs.block_by_poles(discretisation, len(columns)):
            return None
        if not discretisation.can_factor or (poles := fit_poles(discretisation, goal)).error > goal.tol:
            return None
        if not poles.is_positive:
            return None

        def of(function: Function) -> Tensor:
            slopes = slope_poles(discretisation, goal, function)
            if slopes.coefficients.requires_grad or slopes.error > _SLOPE_SLACK * goal.tol:
                return _block_in_same_basis(expansion, rows, columns, function)
            return slopes.block(discretisation, rows, columns)

        return LinearBlock(poles.block(discretisation, rows, columns), of)

    def _kept_block(self, goal: Goal, rows: Sites, columns: Sites) -> LinearBlock | None:
        """The block from kept terms, or None if no basis that fits in memory meets the goal."""
        size = self.discretisation.size
        # Against fixed inducing points the rows may change at every step. Blocks for all vertices serve any rows.
        partners: frozenset[bytes] = self._partners.get(columns.key, frozenset)
        if rows.key != columns.key and len(partners) < 2:
            partners = self._partners.put(columns.key, lambda: partners | {rows.key})
        everywhere = rows.wants_gradient or (
            rows.key != columns.key
            and (len(partners) > 1 or size * len(columns) <= _ALL_VERTICES_ENTRIES)
            and 2 * costs.RATIONAL_TERMS * size * len(columns) <= _limits.DENSE_ENTRIES
        )
        found = kept_terms(
            self._kept,
            (None if everywhere else rows.key, columns.key),
            lambda: KeptTerms(self.discretisation, self.discretisation.vertex_sites if everywhere else rows, columns),
            goal,
        )
        if found is None:
            return None
        combine, expansion, gather = found[0].combine, found[1], rows if everywhere else None
        return LinearBlock(
            _gather(gather, combine(expansion.coefficients)),
            lambda function: _gather(gather, combine(expansion.basis.coefficients(function))),
        )

    def variance(self, goal: Goal, sites: Sites, *, repeated: bool = False, enough: float = 0.0) -> Tensor:
        """The variances (*batch, sites). An error of `enough` is accepted if less would need a pass for each site."""
        discretisation = self.discretisation
        expansion = expand(discretisation, goal, len(sites))
        if isinstance(expansion.basis, DiagonalBasis):
            squares = sites.matrix.with_values(sites.matrix.values.square())
            return Sites(squares).gather(expansion.basis.entries(expansion.coefficients)[..., None])[..., 0]
        by_passes = pass_cost(expansion, len(sites))
        by_poles = math.inf if discretisation.wants_gradient else costs.selected_inverses(discretisation)
        costs.require_affordable(min(by_passes, by_poles), len(sites))
        # Poles are paid for once, and passes in every step.
        if by_passes < (by_poles / _STEPS_AHEAD if repeated else by_poles) or not discretisation.can_factor:
            return diagonal_by_passes(expansion, sites)
        poles = self._poles(goal)
        if poles.error > max(goal.tol, enough):
            if by_passes < _AFFORDABLE_SECONDS:
                if repeated and not sites.wants_gradient:
                    empty = partial(KeptTerms, discretisation, None, sites)
                    if found := kept_terms(self._kept, ("diagonal", sites.key), empty, goal):
                        return found[0].combine(found[1].coefficients)
                return diagonal_by_passes(expansion, sites)
            if goal.has_neighbours:  # The values must not be refused for the sake of their gradients.
                variances = self.variance(goal.without_neighbours(), sites, repeated=repeated, enough=enough)
                warn_of_inexact_gradients()
                return variances
            _accept_coarse(poles, goal)
        forms, wide = sites.quadratic_forms(discretisation.stiffness.scipy)
        variances = poles.variances(discretisation, forms)
        if len(wide):
            variances = variances.index_copy(-1, torch.from_numpy(wide), diagonal_by_passes(expansion, sites[wide]))
        return variances

    def _poles(self, goal: Goal) -> Poles:
        """The last poles while they serve: their inverses are at hand, and the result stays smooth in the goal."""
        if (shifts := self._shifts) is not None:
            poles = fit_poles(self.discretisation, goal, shifts)
            if poles.error <= goal.tol:
                return poles
        poles = fit_poles(self.discretisation, goal)
        self._shifts = poles.shifts
        return poles


def _block_in_same_basis(expansion: Expansion, rows: Sites, columns: Sites, function: Function) -> Tensor:
    """The block of another function in an expansion's basis."""
    return block_by_passes(Expansion(expansion.basis, expansion.basis.coefficients(function)), rows, columns)


def _accept_coarse(poles: Poles, goal: Goal) -> None:
    """Warn that the poles miss the goal, or raise if they miss it by too much."""
    if poles.error > _COARSE_VARIANCE_ERROR:
        raise _limits.AccuracyError(
            f"At this many points, the variances of this `density` can only be had to {poles.error:.0e} of their "
            "mean. Ask for fewer points at a time, or pass that as `tol`."
        )
    warn(
        f"At this many points, the variances of so smooth a density are computed to {_COARSE_VARIANCE_ERROR:g} of "
        f"their mean, not to {goal.tol:g}. Ask for fewer points at a time if that matters."
    )


def _by_features(goal: Goal, weights: Callable[[Function], Tensor], left: Tensor, right: Tensor) -> LinearBlock:
    """The block left · diag(weights) · rightᵀ, for eigenvectors at the two sets of sites."""

    def block(function: Function) -> Tensor:
        return left @ (weights(function)[..., None, :] * right).mT

    return LinearBlock(block(goal.function), block)


def _gather(sites: Sites | None, blocks: Tensor) -> Tensor:
    return blocks if sites is None else sites.gather(blocks)

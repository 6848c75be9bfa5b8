"""Blocks that do not depend on the parameters, kept from one training step to the next.

If γ² is Σ cⱼ gⱼ in a fixed basis, a block of the covariance is Σ cⱼ A gⱼ(S) Aᵀ. Only the coefficients cⱼ depend on the
parameters. So the blocks of the gⱼ are computed once, and each step is a weighted sum of them.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._eager import eager
from gpmanifold._field import costs
from gpmanifold._field.expansions.basis import Expansion
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.rational import (
    PolynomialBasis,
    RationalBasis,
    basis_with_counts,
    choose_rational_basis,
)
from gpmanifold._field.expansions.series import LONG_DEGREE, shortest_series
from gpmanifold._field.expansions.stand_ins import slope_stand_ins
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.sites import Sites
from gpmanifold._memo import Memo
from gpmanifold._numerics.packed import packed_length, set_rows, weighted_sums
from gpmanifold._numerics.pencil import map_column_blocks

_MOST_KEPT_TERMS = 72  # A basis that has grown to three times the usual size is chosen anew, to keep steps quick.
_FEWEST_TERMS = 10  # If memory holds fewer blocks than this, no basis is likely to fit, and none is looked for.
# After this many bases the parameters are roaming, as in a wide posterior. Polynomials are then no longer used, since
# the next basis cannot take their blocks over.
_MANY_RENEWALS = 3
_MOST_FAILURES = 3  # One may be a wild step of the optimiser. Several in a row mean a density with no short basis.


@dataclass(frozen=True, eq=False)
class KeptTerms:
    """The block of each function of a rational basis, or its diagonal if `rows` is None.

    The basis is chosen for densities that training may come to, as well as the present one. When training leaves those
    behind, a new object takes the place of this one, which never changes.

    Attributes:
        stacks: For each shift, the blocks of its terms, (terms, columns, rows). Symmetric ones are packed.
        failures: How many times in a row no basis was found.
        renewals: How many bases there have been.
    """

    discretisation: Discretisation
    rows: Sites | None
    columns: Sites
    basis: RationalBasis | None = None
    stacks: dict[float, Tensor] = field(default_factory=dict)
    failures: int = 0
    renewals: int = 0

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self.columns),) if self.rows is None else (len(self.columns), len(self.rows))

    @property
    def _is_symmetric(self) -> bool:
        return self.rows is not None and self.rows.key == self.columns.key

    def combine(self, coefficients: Tensor) -> Tensor:
        """The block (*batch, rows, columns), or the diagonal (*batch, columns), for these coefficients."""
        weights, shape = coefficients.reshape(-1, coefficients.shape[-1]), (*coefficients.shape[:-1], *self._shape)
        stacks = [stack.flatten(1) for stack in self.stacks.values()]
        if self._is_symmetric:
            return weighted_sums([stack.numpy() for stack in stacks], len(self.columns), weights).reshape(shape)
        parts = weights.split([len(stack) for stack in stacks], -1)
        total = parts[0] @ stacks[0]
        for part, stack in zip(parts[1:], stacks[1:], strict=True):
            total.addmm_(part, stack)
        return total.reshape(shape) if self.rows is None else total.reshape(shape).mT

    @eager
    def choose(self, goal: Goal) -> RationalBasis | None:
        """A basis that meets the goal and whose blocks fit in memory, or None."""
        most = _limits.DENSE_ENTRIES // max(math.prod(self._shape), 1)
        if most < _FEWEST_TERMS or self.failures >= _MOST_FAILURES:
            return None
        if (reweighted := self._reweighted(goal)) is not None:
            return reweighted
        wide = Goal(slope_stand_ins(goal, far=True), goal.spectrum, goal.tol)
        # Extending the present basis is cheapest. Failing that, start anew, and at last serve this step alone.
        attempts = [(wide, self.basis.counts, _MOST_KEPT_TERMS)] if self.basis else []
        for wanted, start, limit in [*attempts, (wide, None, most), (goal.family, None, most)]:
            basis = choose_rational_basis(self.discretisation, wanted, start)
            if basis and sum(basis.counts.values()) <= min(limit, most) and basis.expand(goal):
                is_lasting = self.renewals >= _MANY_RENEWALS and self.discretisation.can_factor
                polynomials = None if is_lasting else self._as_polynomials(basis, wanted)
                if polynomials and polynomials.expand(goal):
                    return polynomials
                return basis if self.discretisation.can_factor else None
        return None

    def _reweighted(self, goal: Goal) -> RationalBasis | None:
        """The present functions, with least squares weighted for this goal, if they then meet it and its slopes."""
        if self.basis is None or isinstance(self.basis, PolynomialBasis):
            return None
        near = Goal(slope_stand_ins(goal), goal.spectrum, goal.tol)
        basis = basis_with_counts(self.discretisation, near, self.basis.counts)
        return basis if basis.expand(near) and basis.expand(goal) else None

    def _as_polynomials(self, basis: RationalBasis, wanted: Goal) -> PolynomialBasis | None:
        """The basis as polynomials, if those are cheaper than its factors and solves."""
        discretisation, columns = self.discretisation, len(self.columns)
        # A factor for each shift, and as much as two more for the ordering.
        factored = (2 + len(basis.counts)) * costs.factorisation(discretisation)
        factored += sum(basis.counts.values()) * costs.solve(discretisation, columns)
        most = int(factored / costs.separate_polynomial_step(discretisation, columns))
        series = shortest_series(discretisation, wanted, min(most, LONG_DEGREE))
        if series is None:
            return None
        # A few more terms leave room for the error of the rational fit itself.
        return PolynomialBasis(discretisation, wanted, basis.counts, series.coefficients.shape[-1] + 2)

    def useful_to(self, basis: RationalBasis) -> "KeptTerms":
        """A copy with only the blocks that another basis can take over."""
        counts = {} if isinstance(basis, PolynomialBasis) else basis.counts
        stacks = {shift: stack for shift, stack in self.stacks.items() if len(stack) >= counts.get(shift, np.inf)}
        return replace(self, basis=None, stacks=stacks)

    def filled(self, basis: RationalBasis) -> "KeptTerms":
        """A copy with all the blocks of that basis. Those that are missing are computed."""
        if isinstance(basis, PolynomialBasis):
            stacks = {math.inf: self._compute(math.inf, basis.mixing.shape[1], basis.mixing)}
        else:
            stacks = {
                shift: self.stacks[shift][:count] if shift in self.stacks else self._compute(shift, count)
                for shift, count in basis.counts.items()
            }
        return replace(self, basis=basis, stacks=stacks, failures=0, renewals=self.renewals + 1)

    def _compute(self, shift: float, count: int, mixing: np.ndarray | None = None) -> Tensor:
        """The blocks of a shift's terms, or of these combinations of them."""
        pencil, columns = self.discretisation.pencil(shift), self.columns.matrix.scipy
        rows = None if self.rows is None else self.rows.matrix.scipy[:, pencil.order]
        shape = (packed_length(len(self.columns)),) if self._is_symmetric else self._shape
        stack = np.empty((count if mixing is None else len(mixing), *shape))

        def compute(block: slice) -> None:
            own = columns[block]
            seeing = own[:, pencil.order] if rows is None else rows[: block.stop if self._is_symmetric else None]
            # Each batch has the shape (terms, rows, columns), which is the transpose of a block.
            batches = pencil.seen_by(seeing, own.toarray().T, count)
            seen = np.concatenate(list(batches)) if mixing is None else _mixed(mixing, batches)
            if self._is_symmetric:
                set_rows(stack, block, seen)
            else:
                stack[:, block] = seen.diagonal(0, 1, 2) if rows is None else seen.swapaxes(1, 2)

        map_column_blocks(compute, len(self.columns))
        return torch.from_numpy(stack)


def _mixed(mixing: np.ndarray, batches: Iterator[np.ndarray]) -> np.ndarray:
    """`mixing` (functions, terms) times the terms, which come in batches (terms, rows, columns)."""
    total, start = np.zeros(()), 0
    for batch in batches:
        # BLAS gets one small product for each row. For a large one it would start threads, which compete with ours.
        product = np.ascontiguousarray(mixing[:, start : start + len(batch)]) @ batch.swapaxes(0, 1)
        total, start = np.add(product, total, out=product), start + len(batch)
    return total.swapaxes(0, 1)


def kept_terms(
    memo: Memo, key: Hashable, empty: Callable[[], KeptTerms], goal: Goal
) -> tuple[KeptTerms, Expansion] | None:
    """The terms that the memo keeps, or new ones in their place, and the goal in their basis. None if none serve."""
    kept = memo.get(key, empty)
    if kept.basis is not None and (expansion := kept.basis.expand(goal)) is not None:
        return kept, expansion
    if (basis := kept.choose(goal)) is None:
        if kept.basis is None:
            memo.put(key, partial(replace, kept, failures=kept.failures + 1))
        return None
    kept = memo.put(key, partial(kept.useful_to, basis))  # First, so that old and new are not held together.
    kept, expansion = memo.put(key, partial(kept.filled, basis)), basis.expand(goal)
    return None if expansion is None else (kept, expansion)

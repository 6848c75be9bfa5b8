"""Blocks that do not depend on the parameters, kept from one training step to the next."""

import math
from collections.abc import Callable
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._field import costs
from gpmanifold._field.densities.density import Function
from gpmanifold._field.expansions.basis import Expansion, resolvent
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.rational import CutBasis, RationalBasis, choose_rational_basis
from gpmanifold._field.expansions.series import shortest_series
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.sites import Sites
from gpmanifold._numerics.pencil import map_column_blocks

_MOST_KEPT_TERMS = 72
_MOST_FAILURES = 3
# Terms that are looked at one by one cannot use the fused kernel.
_UNFUSED = 4
_TERMS_AT_ONCE = 32


class KeptTerms:
    """The block of each function of a rational basis, or its diagonal if `rows` is None.

    They do not depend on the parameters, so a training step only has to combine them. The basis is chosen for the
    density's neighbours too, and grows when training leaves them behind.
    """

    def __init__(self, discretisation: Discretisation, rows: Sites | None, columns: Sites) -> None:
        self._discretisation, self._rows, self._columns = discretisation, rows, columns
        self._shape = (len(columns),) if rows is None else (len(columns), len(rows))
        self._stacks: dict[float, Tensor] = {}
        self._failures = 0  # In a row. One may be a wild step; several mean a density that has no short basis.
        self.basis: RationalBasis | None = None

    def expand(self, goal: Goal) -> Expansion | None:
        """None if no basis both meets the goal and fits in memory."""
        expansion = None if self.basis is None else self.basis.expand(goal)
        if expansion is None and self._failures < _MOST_FAILURES and (basis := self._choose(goal)) is not None:
            self._fill(basis)
            expansion = basis.expand(goal)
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

    def _choose(self, goal: Goal) -> RationalBasis | None:
        most = _limits.DENSE_ENTRIES // max(math.prod(self._shape), 1)
        if most < 10:
            return None
        family = Goal(_neighbours(goal), goal.spectrum, goal.tol)
        attempts = [(family, self.basis.counts, _MOST_KEPT_TERMS)] if self.basis else []
        for wanted, start, limit in [*attempts, (family, None, most), (goal, None, most)]:
            basis = choose_rational_basis(self._discretisation, wanted, start)
            if basis and sum(basis.counts.values()) <= min(limit, most) and basis.expand(goal):
                cut = self._cut(basis, wanted)
                if cut and cut.expand(goal):
                    return cut
                return basis if self._discretisation.can_factor else None
        self._failures += self.basis is None
        return None

    def _cut(self, basis: RationalBasis, wanted: Goal) -> CutBasis | None:
        """The basis as polynomials, if those are cheaper than its factors and solves."""
        discretisation, columns = self._discretisation, len(self._columns)
        factored = (2 + len(basis.counts)) * costs.factorisation(discretisation)
        factored += sum(basis.counts.values()) * costs.solve(discretisation, columns)
        most = int(factored / (_UNFUSED * costs.polynomial_step(discretisation, columns) + 2e-5))
        series = shortest_series(discretisation, wanted, min(most, 5000))
        return (
            None
            if series is None
            else CutBasis(discretisation, wanted, basis.counts, series.coefficients.shape[-1] + 2)
        )

    def _fill(self, basis: RationalBasis) -> None:
        counts = {} if isinstance(basis, CutBasis) else basis.counts
        kept = {shift: stack for shift, stack in self._stacks.items() if len(stack) >= counts.get(shift, np.inf)}
        self.basis, self._stacks = None, {}
        if isinstance(basis, CutBasis):
            self._stacks[math.inf] = self._compute(math.inf, basis.mixing.shape[1], basis.mixing)
        for shift, count in counts.items():
            self._stacks[shift] = kept[shift][:count] if shift in kept else self._compute(shift, count)
        self.basis, self._failures = basis, 0

    def _compute(self, shift: float, count: int, mixing: np.ndarray | None = None) -> Tensor:
        """The blocks of a shift's terms, or of these combinations of them."""
        pencil, columns = self._discretisation.pencil(shift), self._columns.matrix.scipy
        rows = None if self._rows is None else self._rows.matrix.scipy[:, pencil.order]
        stack = np.zeros((count if mixing is None else len(mixing), *self._shape))

        def compute(block: slice) -> None:
            loads = columns[block].toarray().T
            ordered = loads[pencil.order]
            pieces = (
                np.einsum("ij,ij->j", ordered, term) if rows is None else (rows @ term).T
                for term in pencil.terms(loads, count)
            )
            if mixing is None:
                for k, piece in enumerate(pieces):
                    stack[k, block] = piece
                return
            for start in range(0, count, _TERMS_AT_ONCE):
                weights = mixing[:, start : start + _TERMS_AT_ONCE]
                stack[:, block] += np.tensordot(weights, np.array(list(islice(pieces, _TERMS_AT_ONCE))), 1)

        map_column_blocks(compute, len(self._columns))
        return torch.from_numpy(stack)


def _neighbours(goal: Goal) -> Function:
    """The goal, and densities like it with a shorter and a longer range, and a faster and a slower decay."""
    knee = 3 * goal.first_change(0.5)

    def family(eigenvalues: np.ndarray) -> Tensor:
        values, falling = goal.values(eigenvalues), resolvent(eigenvalues, knee)
        longer = values * (resolvent(eigenvalues, knee / 5) / falling) ** 2.5
        shorter = goal.values(eigenvalues / 5)
        others = [values * falling**0.7, values * falling**-0.3, longer, shorter, np.abs(shorter) ** 1.4]
        return torch.from_numpy(np.vstack([values, *others]))

    return family

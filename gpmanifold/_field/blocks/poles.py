"""γ² as a sum of simple poles, which give variances and dense blocks without a pass of a series for each site.

If γ²(λ) is Σ cⱼ / (1 + λ / sⱼ), the covariance is Σ cⱼ (C + R / sⱼ)⁻¹. The entries of each inverse between neighbouring
vertices come from its Cholesky factor in about the time of the factor, and they are all that a variance needs.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.densities.density import Function
from gpmanifold._field.expansions.basis import resolvent
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.shifted import ShiftedFit, rounding, shift_ladder
from gpmanifold._field.expansions.stand_ins import slope_stand_ins
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.sites import Sites, multiply
from gpmanifold._numerics.cholesky import inverse_blocks
from gpmanifold._numerics.threads import parallel_map

_SMALL_FACTOR = 10**7  # Entries. Threads gain more from one such factor each than from sharing it.
_SLOPE_TOLERANCE = 10  # In units of the goal's. A slope only steers a search, and each digit costs more factors.


class Poles(NamedTuple):
    """The shifts sⱼ and coefficients cⱼ of a fit, its error, and whether it stays non-negative as a covariance must."""

    shifts: np.ndarray
    coefficients: Tensor
    error: float  # Relative to the mean variance.
    is_positive: bool

    def variances(self, discretisation: Discretisation, forms: Matrix) -> Tensor:
        """The variances (*batch, sites), given the sites' quadratic forms on the stiffness's pattern."""
        each = parallel_map if discretisation.analysis.entries < _SMALL_FACTOR else map
        inverses = map(torch.from_numpy, each(discretisation.selected_inverse, self.shifts.tolist()))
        return self.coefficients @ torch.cat([multiply(forms, inverse[:, None]) for inverse in inverses], 1).T

    def block(self, discretisation: Discretisation, rows: Sites, columns: Sites) -> Tensor:
        """The covariances (*batch, rows, columns), without gradients."""
        analysis = discretisation.analysis  # Before the threads, each of which would order the pattern.
        factors = parallel_map(discretisation.factor, self.shifts.tolist())
        coefficients = self.coefficients.reshape(-1, len(factors)).numpy()
        others = None if rows.key == columns.key else rows.matrix.scipy
        blocks = inverse_blocks(analysis, factors, coefficients, others, columns.matrix.scipy)
        return torch.from_numpy(blocks).reshape(*self.coefficients.shape[:-1], len(columns), len(rows)).mT


def fit_poles(discretisation: Discretisation, goal: Goal, shifts: np.ndarray | None = None) -> Poles:
    """The fit with these shifts, or else with as few as meet the goal or come near the best that any can."""
    family = goal.family
    nodes = family.log_nodes()
    values = family.values(nodes)
    ladder = shift_ladder(discretisation, family) if shifts is None else shifts
    fit = _fit(discretisation, nodes, ladder)
    if shifts is None:
        # Half the tolerance is left spare, so that the same shifts serve for some steps.
        chosen = fit.fewest(values, lambda errors: 2 * family.excess(nodes, values, errors))
        fit, shifts = fit.subset(chosen), ladder[chosen]
    coefficients = fit.coefficients(goal.function(nodes))
    of_family = fit.coefficients(torch.from_numpy(values)) if goal.has_neighbours else coefficients.detach()
    errors = fit.errors(of_family.numpy().reshape(len(values), -1), values)
    error = goal.tol * family.excess(nodes, values, errors)
    return Poles(shifts, coefficients, error, not family.deficit(values, errors).any())


def slope_poles(discretisation: Discretisation, goal: Goal, slopes: Function) -> Poles:
    """Poles for stand-ins of the goal's slopes in its range and its decay, with the coefficients of these slopes."""
    wide = Goal(slope_stand_ins(goal), goal.spectrum, _SLOPE_TOLERANCE * goal.tol)
    poles, nodes = fit_poles(discretisation, wide), wide.log_nodes()
    return poles._replace(coefficients=_fit(discretisation, nodes, poles.shifts).coefficients(slopes(nodes)))


def _fit(discretisation: Discretisation, nodes: np.ndarray, shifts: np.ndarray) -> ShiftedFit:
    terms = np.stack([resolvent(nodes, shift) for shift in shifts])
    return ShiftedFit(terms, discretisation.spectrum.local_count(nodes), rounding(discretisation, shifts))

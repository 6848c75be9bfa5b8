"""γ² as a sum of simple poles, each a sparse inverse. They give variances and blocks without a pass for each site."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.densities.density import Function
from gpmanifold._field.expansions.basis import resolvent
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.shifted import ShiftedFit, rounding, shift_ladder
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.sites import Sites, multiply
from gpmanifold._numerics.cholesky import inverse_blocks
from gpmanifold._numerics.threads import parallel_map

_SMALL_FACTOR = 10**7  # Entries. Threads gain more from one such factor each than from sharing it.


class Poles(NamedTuple):
    shifts: np.ndarray
    coefficients: Tensor
    error: float  # Relative to the mean variance.
    is_positive: bool

    def variances(self, discretisation: Discretisation, forms: Matrix) -> Tensor:
        """(*batch, sites), given the sites' quadratic forms on the stiffness's pattern."""
        each = parallel_map if discretisation.analysis.entries < _SMALL_FACTOR else map
        inverses = map(torch.from_numpy, each(discretisation.selected_inverse, self.shifts.tolist()))
        return self.coefficients @ torch.cat([multiply(forms, inverse[:, None]) for inverse in inverses], 1).T

    def block(self, discretisation: Discretisation, rows: Sites, columns: Sites) -> Tensor:
        """(*batch, rows, columns), without gradients."""
        analysis = discretisation.analysis  # Before the threads, each of which would order the pattern.
        factors = parallel_map(discretisation.factor, self.shifts.tolist())
        coefficients = self.coefficients.reshape(-1, len(factors)).numpy()
        others = None if rows.key == columns.key else rows.matrix.scipy
        blocks = inverse_blocks(analysis, factors, coefficients, others, columns.matrix.scipy)
        return torch.from_numpy(blocks).reshape(*self.coefficients.shape[:-1], len(columns), len(rows)).mT


def fit_poles(discretisation: Discretisation, goal: Goal, shifts: np.ndarray | None = None) -> Poles:
    """The fit with these shifts, or else with as few as meet the goal or come near the best that any can."""
    nodes = goal.log_nodes()
    values = goal.values(nodes)
    ladder = shift_ladder(discretisation, goal) if shifts is None else shifts
    fit = _fit(discretisation, nodes, ladder)
    if shifts is None:
        chosen = fit.fewest(values, lambda errors: 2 * goal.excess(nodes, values, errors))
        fit, shifts = fit.subset(chosen), ladder[chosen]
    coefficients = fit.coefficients(goal.function(nodes))
    errors = fit.errors(coefficients.detach().numpy().reshape(len(values), -1), values)
    error = goal.tol * goal.excess(nodes, values, errors)
    return Poles(shifts, coefficients, error, not goal.deficit(values, errors).any())


def slope_poles(discretisation: Discretisation, goal: Goal, slopes: Function) -> Poles:
    """Poles for stand-ins of the goal's slopes in its range and its decay, with the coefficients of these slopes."""
    knee = 2 * goal.first_change(0.5)

    def family(eigenvalues: np.ndarray) -> Tensor:
        values, falling = goal.values(eigenvalues), resolvent(eigenvalues, knee)
        return torch.from_numpy(np.vstack([values, values * falling, values * (1 - np.log(falling))]))

    wide = Goal(family, goal.spectrum, 10 * goal.tol)
    poles, nodes = fit_poles(discretisation, wide), wide.log_nodes()
    return poles._replace(coefficients=_fit(discretisation, nodes, poles.shifts).coefficients(slopes(nodes)))


def _fit(discretisation: Discretisation, nodes: np.ndarray, shifts: np.ndarray) -> ShiftedFit:
    terms = np.stack([resolvent(nodes, shift) for shift in shifts])
    return ShiftedFit(terms, discretisation.spectrum.local_count(nodes), rounding(discretisation, shifts))

"""Variances at many sites without a pass for each: γ² as a sum of simple poles, and a selected inverse for each."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.expansions.basis import resolvent
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.shifted import ShiftedFit, rounding, shift_ladder
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.sites import multiply


class Poles(NamedTuple):
    shifts: np.ndarray
    coefficients: Tensor
    error: float  # Relative to the mean variance.

    def variances(self, discretisation: Discretisation, forms: Matrix) -> Tensor:
        """(*batch, sites), given the sites' quadratic forms on the stiffness's pattern."""
        inverses = (torch.from_numpy(discretisation.selected_inverse(shift))[:, None] for shift in self.shifts.tolist())
        return self.coefficients @ torch.cat([multiply(forms, inverse) for inverse in inverses], 1).T


def fit_poles(discretisation: Discretisation, goal: Goal, shifts: np.ndarray | None = None) -> Poles:
    """The fit with these shifts, or else with as few as meet the goal or come near the best that any can."""
    nodes = goal.log_nodes()
    values = goal.values(nodes)
    ladder = shift_ladder(discretisation, goal) if shifts is None else shifts
    terms = np.stack([resolvent(nodes, shift) for shift in ladder])
    fit = ShiftedFit(terms, goal.spectrum.local_count(nodes), rounding(discretisation, ladder))
    if shifts is None:
        chosen = fit.fewest(values, lambda errors: 2 * goal.excess(nodes, values, errors))
        fit, shifts = fit.subset(chosen), ladder[chosen]
    coefficients = fit.coefficients(goal.function(nodes))
    errors = fit.errors(coefficients.detach().numpy().reshape(len(values), -1), values)
    return Poles(shifts, coefficients, goal.tol * goal.excess(nodes, values, errors))

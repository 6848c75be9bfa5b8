"""Variances at many sites without a pass for each: γ² as a sum of simple poles, and a selected inverse for each."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.basis import resolvent
from gpmanifold._field.shifted import ShiftedFit, rounding, shift_ladder
from gpmanifold._field.target import Target
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.sites import multiply


class Poles(NamedTuple):
    shifts: np.ndarray
    coefficients: Tensor
    error: float  # Relative to the mean variance.

    def variances(self, system: Discretisation, forms: Matrix) -> Tensor:
        """(*batch, sites), given the sites' quadratic forms on the stiffness's pattern."""
        inverses = (torch.from_numpy(system.selected_inverse(shift))[:, None] for shift in self.shifts.tolist())
        return self.coefficients @ torch.cat([multiply(forms, inverse) for inverse in inverses], 1).T


def fit_poles(system: Discretisation, target: Target, shifts: np.ndarray | None = None) -> Poles:
    """The fit with these shifts, or else with as few as meet the target or come near the best that any can."""
    nodes = target.log_nodes()
    values = target.values(nodes)
    ladder = shift_ladder(system, target) if shifts is None else shifts
    terms = np.stack([resolvent(nodes, shift) for shift in ladder])
    fit = ShiftedFit(terms, target.model.local_count(nodes), rounding(system, ladder))
    if shifts is None:
        chosen = fit.fewest(values, lambda errors: 2 * target.excess(nodes, values, errors))
        fit, shifts = fit.subset(chosen), ladder[chosen]
    coefficients = fit.coefficients(target.function(nodes))
    errors = fit.errors(coefficients.detach().numpy().reshape(len(values), -1), values)
    return Poles(shifts, coefficients, target.tol * target.excess(nodes, values, errors))

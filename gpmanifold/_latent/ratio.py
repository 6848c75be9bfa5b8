"""A field's covariance as its sparse stand-in's, times a ratio: Σ = g(S) Q⁻¹ with g = γ² p.

γ² falls by many orders over the spectrum, and a series must follow it in all of them. g stays near 1, so a series for
g − 1 is half as long, and bears single precision. Likewise √g(S) turns a draw with precision Q into one of the field.
"""

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field import costs
from gpmanifold._field.densities.density import Function
from gpmanifold._field.expansions.basis import Expansion
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.series import shortest_series
from gpmanifold._laplacian.discretisation import Discretisation

_SINGLE_ROUNDING = 6e-8


class Ratio:
    """Multiplies fields by a function of S that is near 1."""

    def __init__(self, discretisation: Discretisation, excess: Expansion, dtype: torch.dtype) -> None:
        self._excess, self._dtype, self._mass = excess, dtype, discretisation.lumped_mass[:, None]

    @classmethod
    def within(cls, discretisation: Discretisation, ratio: Function, tol: float, seconds: float) -> "Ratio | None":
        """To this absolute error, unless 16 columns would take longer than `seconds`."""
        goal = Goal(lambda eigenvalues: ratio(eigenvalues) + 1, discretisation.spectrum, tol / 2, "relative")
        most = int(seconds / costs.polynomial_step(discretisation, 16))
        series = shortest_series(discretisation, goal, min(most, 5000)) if most > 0 else None
        if series is None:
            return None
        coefficients = series.coefficients.clone()
        coefficients[0] -= 2
        # Rounding S moves each eigenvalue, and the ratio follows by its slope. Rounding a sum adds noise.
        nodes, values = discretisation.spectrum.nodes[1:], goal.profile[0, 1:]
        moved = np.abs(np.diff(values) / np.diff(nodes))[nodes[1:] > 1e-9 * nodes[-1]].max() * nodes[-1] / 30
        noise = 10 * coefficients.abs().sum().item() * len(coefficients) ** 0.5
        single = _SINGLE_ROUNDING * max(moved, noise) < 5 * tol
        return cls(discretisation, Expansion(series.basis, coefficients), torch.float32 if single else torch.float64)

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        loads = self._mass * fields
        size = np.abs(loads).max(initial=1e-300)  # So that no unit leaves the range of single precision.
        excess: Tensor = self._excess.multiply(torch.from_numpy(loads / size).to(self._dtype))
        return fields + np.float64(size) * excess.numpy()

"""A field's covariance as its sparse stand-in's, times a ratio: Σ = g(S) Q⁻¹ with g = γ² p.

γ² falls by many orders over the spectrum, and a series must follow it in all of them. g stays near 1, so a series for
g − 1 is half as long, and bears single precision. Likewise √g(S) turns a draw with precision Q into one of the field,
and a slope of Σ is (δγ² p)(S) Q⁻¹.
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
from gpmanifold._numerics.pencil import DiagonalPencil

_SINGLE_ROUNDING = 6e-8  # Half the spacing of single-precision numbers at 1.
_MOST_TERMS = 5000  # Planning a longer series would itself take too long.
# Single precision is used if its estimated error is within `_ROUNDING_OVER_TOLERANCE` times the tolerance. That
# estimate has two empirical factors, which turn worst cases into typical errors. Rounding S moves a low eigenvalue by
# about `_EIGENVALUE_SHARE` of the rounding of the highest. A sum of n terms gathers `_SUM_GROWTH` √n roundings.
_ROUNDING_OVER_TOLERANCE, _EIGENVALUE_SHARE, _SUM_GROWTH = 5, 1 / 30, 10
_LOWEST_NODE = 1e-9  # Of the highest. Below it, the ratio's slope between neighbouring nodes is lost in rounding.


class Ratio:
    """Multiplies fields by a function of S that is near 1."""

    def __init__(self, discretisation: Discretisation, excess: Expansion, dtype: torch.dtype) -> None:
        """`excess` is the series of the function less 1, and runs in the precision `dtype`."""
        self._excess, self._dtype, self._discretisation = excess, dtype, discretisation

    @classmethod
    def within(
        cls, discretisation: Discretisation, ratio: Function, tol: float, seconds: float, *, double: bool = False
    ) -> "Ratio | None":
        """The ratio to this absolute error, or None if 16 columns would take longer than `seconds`."""
        # The ratio plus 1 is near 2 and never small, so a relative error in it is an absolute one in the ratio.
        goal = Goal(lambda eigenvalues: ratio(eigenvalues) + 1, discretisation.spectrum, tol / 2, "relative")
        most = int(seconds / costs.polynomial_step(discretisation, 16))
        series = shortest_series(discretisation, goal, min(most, _MOST_TERMS)) if most > 0 else None
        if series is None:
            return None
        coefficients = series.coefficients.clone()
        coefficients[0] -= 2
        # Rounding S moves each eigenvalue, and the ratio follows by its slope. Rounding a sum adds noise.
        nodes, values = discretisation.spectrum.nodes[1:], goal.profile[0, 1:]
        steepest = np.abs(np.diff(values) / np.diff(nodes))[nodes[1:] > _LOWEST_NODE * nodes[-1]].max()
        moved = steepest * nodes[-1] * _EIGENVALUE_SHARE
        noise = _SUM_GROWTH * coefficients.abs().sum().item() * len(coefficients) ** 0.5
        single = not double and _SINGLE_ROUNDING * max(moved, noise) < _ROUNDING_OVER_TOLERANCE * tol
        return cls(discretisation, Expansion(series.basis, coefficients), torch.float32 if single else torch.float64)

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        """The ratio times the fields. Only the excess over 1 is computed in the lower precision."""
        pencil = self._discretisation.pencil(np.inf)
        assert isinstance(pencil, DiagonalPencil)
        columns, scales = _scaled(fields, np.sqrt(self._discretisation.lumped_mass), self._dtype)
        result = pencil.symmetric.apply(self._excess.coefficients, columns).numpy() / scales
        result += fields
        return result

    def form(self, function: Function, left: np.ndarray, fields: np.ndarray) -> Tensor:
        """tr(leftᵀ function(S) fields), for functions (k,) that this series suits too."""
        basis, mass = self._excess.basis, self._discretisation.lumped_mass
        (loads, own), (partners, other) = _scaled(left, np.ones(1), self._dtype), _scaled(fields, mass, self._dtype)
        return basis.coefficients(function) @ basis.moments(loads, partners) * (mass[0] / own[0] / other[0]).item()

    def multiply(self, function: Function, fields: np.ndarray) -> Tensor:
        """function(S) fields, (k, n, columns), likewise."""
        basis, mass = self._excess.basis, self._discretisation.lumped_mass
        loads, scales = _scaled(fields, mass, self._dtype)
        return Expansion(basis, basis.coefficients(function)).multiply(loads).double() * (mass[0] / scales[0]).item()


def _scaled(columns: np.ndarray, rows: np.ndarray, dtype: torch.dtype) -> tuple[Tensor, np.ndarray]:
    """The columns times scales (n, 1) in proportion to `rows`, so that no unit leaves the range of single precision."""
    scales = rows[:, None] / rows.max() / max(columns.max(initial=0), -columns.min(initial=0), 1e-300)
    scaled = np.empty(columns.shape, np.float32 if dtype == torch.float32 else np.float64)
    return torch.from_numpy(np.multiply(columns, scales, out=scaled, casting="same_kind")), scales

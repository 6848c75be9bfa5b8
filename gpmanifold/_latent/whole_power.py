"""A lumped Matérn field with a whole 2β, which needs no series: γ² = peak · (1 + λ / shift)^−order.

With B = C + R / shift, the covariance is peak · (B⁻¹C)^(order − 1) B⁻¹, and its inverse is sparse. Products, draws, the
log-determinant and their slopes all come from one factor of B, which is far smaller and better conditioned than that
of the precision. A change moves the peak, the shift, C or R, and never the order.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import comb
from torch import Tensor

from gpmanifold._field import costs
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.sites import Sites, multiply
from gpmanifold._latent.changes import Freedom, OfGeometry, OfPower, matrix_changes
from gpmanifold._latent.latent import Block, Latent, Precision, PrecisionRequest, Prices
from gpmanifold._latent.markov_design import HIGHEST_DEGREE
from gpmanifold._latent.powers import SumOfPowers
from gpmanifold._numerics.autograd import apply_linear, through_numpy
from gpmanifold._numerics.cholesky import Factor


class WholePower(NamedTuple):
    """γ² = peak · (1 + λ / shift)^−order."""

    peak: float
    shift: float
    order: int

    def coefficients(self, discretisation: Discretisation) -> np.ndarray:
        """The coefficients of 1 / γ², as a polynomial in λ over the typical eigenvalue."""
        powers = np.arange(self.order + 1)
        return comb(self.order, powers) * (discretisation.spectrum.typical / self.shift) ** powers / self.peak


def find_whole_power(discretisation: Discretisation, power: Goal) -> WholePower | None:
    """The whole power that equals γ² over the spectrum, or None. Two of its values give the shift for each order."""
    nodes = discretisation.spectrum.nodes
    values = power.values(nodes)[0]
    if discretisation.diagonal or not discretisation.lumped or not 0 < values[-1] < values[0]:
        return None
    middle = int(np.argmax(values < max(values[0] / 10, 1.000001 * values[-1])))
    for order in range(1, HIGHEST_DEGREE + 1):
        shift = nodes[middle] / math.expm1(math.log(values[0] / values[middle]) / order or 1.0)
        if np.allclose(values, values[0] * (1 + nodes / shift) ** -order, rtol=1e-9, atol=1e-12 * values[0]):
            return WholePower(float(values[0]), float(shift), order)
    return None


class MarkovField(Latent):
    """A field with a whole power, by solves with B. Dense blocks are left to the same field in its `general` form."""

    def __init__(self, general: Latent, discretisation: Discretisation, whole: WholePower, freedom: Freedom) -> None:
        self._general, self.discretisation, self.whole, self.freedom = general, discretisation, whole, freedom
        self.size, self.rounding = general.size, general.rounding
        self._mass = torch.from_numpy(discretisation.lumped_mass)[:, None]

    @cached_property
    def factor(self) -> Factor:
        """The Cholesky factor of B."""
        return self.discretisation.factor(self.whole.shift)

    def _solve(self, loads: Tensor) -> Tensor:
        return apply_linear(through_numpy(self.factor.solve), loads)

    def multiply(self, loads: Tensor) -> Tensor:
        fields = self._solve(self.whole.peak * loads)
        for _ in range(self.whole.order - 1):
            fields = self._solve(self._mass * fields)
        return fields

    def relative_changes(self, change: OfPower) -> tuple[Tensor, Tensor]:
        """δ log peak and −δ log shift, from the change in log γ² at two eigenvalues."""
        peak, shift, order = self.whole
        nodes = np.array([0.0, min(shift, self.discretisation.bound)])
        logs = change.function(nodes) / torch.from_numpy(peak * (1 + nodes / shift) ** -order)
        return logs[:, 0], (logs[:, 0] - logs[:, 1]) * (1 + shift / nodes[1]) / order

    def slope(self, change: OfPower | OfGeometry, loads: Tensor) -> Tensor:
        (peak, shift, order), stiffness = self.whole, self.discretisation.stiffness
        if isinstance(change, OfPower):  # B⁻¹ (R / shift) = I − B⁻¹C.
            of_peak, of_shift = (part[:, None, None] for part in self.relative_changes(change))
            fields = self.multiply(loads)
            return of_peak * fields - order * of_shift * (fields - self._solve(self._mass * fields))
        # The product rule, along the chain of solves that `multiply` runs.
        terms = [self._solve(peak * loads)]
        for _ in range(order - 1):
            terms.append(self._solve(self._mass * terms[-1]))
        slopes = []
        for of_mass, of_stiffness in zip(*matrix_changes(change), strict=True):
            moved = previous = torch.zeros_like(loads)
            for term in terms:
                stiff = multiply(stiffness.with_values(of_stiffness), term) / shift
                moved, previous = self._solve(of_mass[:, None] * (previous - term) + self._mass * moved - stiff), term
            slopes.append(moved)
        return torch.stack(slopes)

    def draw(self, white: Tensor, *, approximate: bool = False) -> Tensor:
        peak, _, order = self.whole
        if order % 2:
            fields = torch.from_numpy(self.factor.solve_root(white.numpy(), transposed=True))
        else:
            fields = white / self._mass.sqrt()
        for _ in range(order // 2):
            fields = self._solve(self._mass * fields)
        return math.sqrt(peak) * fields

    def block(self, sites: Sites, *, repeated: bool) -> Block:
        return self._general.block(sites, repeated=repeated)

    def cross(self, rows: Sites, columns: Sites) -> Tensor:
        return self._general.cross(rows, columns)

    def variance(self, sites: Sites) -> Tensor:
        return self._general.variance(sites)

    def prices(self, sites: Sites) -> Prices:
        return self._general.prices(sites)

    def product_price(self, columns: int) -> float:
        return self.whole.order * costs.solve(self.discretisation, columns)

    def precisions(self, request: PrecisionRequest) -> Iterator[Precision]:
        yield _ExactPrecision(self, request)


class _ExactPrecision(SumOfPowers):
    """Q = Σ⁻¹ for a whole power. It is never factored alone: its log-determinant and draws come from B."""

    def __init__(self, field: MarkovField, request: PrecisionRequest) -> None:
        self._field, discretisation = field, field.discretisation
        super().__init__(
            discretisation, field.whole.coefficients(discretisation), None, field.freedom.geometry, request.memo
        )

    @property
    def logdet(self) -> float:
        field, (peak, _, order) = self._field, self._field.whole
        of_mass = float(np.log(field.discretisation.lumped_mass).sum())
        return order * field.factor.logdet - (order - 1) * of_mass - field.size * math.log(peak)

    def root(self, white: np.ndarray) -> np.ndarray:
        return self._field.draw(torch.from_numpy(white)).numpy()

    def covariance(self, loads: np.ndarray, error: float) -> np.ndarray:
        return self._field.multiply(torch.from_numpy(loads)).numpy()

    def slope(self, change: OfPower | OfGeometry, inverse: np.ndarray) -> Tensor:
        if isinstance(change, OfGeometry):
            return self._powers.geometry_slope(change, self._coefficients, inverse)
        of_peak, of_shift = self._field.relative_changes(change)
        traces = self._coefficients * (self._powers.entries @ inverse)
        return of_shift * float(traces @ np.arange(len(traces))) - of_peak * float(traces.sum())

    @cached_property
    def _inverse(self) -> tuple[Tensor, Tensor]:
        """B⁻¹ on its diagonal, and at the stiffness's entries."""
        inverse = self._field.factor.selected_inverse()
        return torch.from_numpy(inverse.diagonal()), torch.from_numpy(inverse.data)

    def logdet_slope(self, change: OfPower | OfGeometry) -> Tensor:
        field, (_, shift, order), (diagonal, entries) = self._field, self._field.whole, self._inverse
        mass = torch.from_numpy(field.discretisation.lumped_mass)
        if isinstance(change, OfPower):
            of_peak, of_shift = field.relative_changes(change)
            return order * of_shift * (field.size - diagonal @ mass) - field.size * of_peak
        of_mass, of_stiffness = matrix_changes(change)
        return of_mass @ (order * diagonal - (order - 1) / mass) + order / shift * (of_stiffness @ entries)

"""The sparse precision Q = √C p(S) √C that stands in for a field's own, in the lumped mass."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field import costs
from gpmanifold._field.expansions.basis import Expansion
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.planner import expand
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.pattern import analyse
from gpmanifold._latent.changes import Freedom, OfGeometry, OfPower
from gpmanifold._latent.latent import Latent
from gpmanifold._latent.markov_design import Design, Designer, rounding_error
from gpmanifold._latent.powers import SumOfPowers
from gpmanifold._latent.ratio import Ratio
from gpmanifold._latent.whitening import lumped_noise
from gpmanifold._memo import Memo
from gpmanifold._numerics.cholesky import Factor
from gpmanifold._numerics.patterns import on_pattern

_DRAW_COLUMNS = 64
_WORTH_SECONDS = 0.02  # Of a product with 16 columns.
_ROUNDING_ALLOWED = 1e-3
_DRAW_ERROR = 1e-3


class PolynomialPrecision(SumOfPowers):
    """Its slopes only serve to take variance out of estimates, so δQ may follow a change loosely."""

    def __init__(
        self,
        term: Latent,
        discretisation: Discretisation,
        power: Goal,
        design: Design,
        designer: Designer,
        freedom: Freedom,
        memo: Memo,
    ) -> None:
        self._term, self._discretisation, self._power = term, discretisation, power
        self._designer, self._memo, self._ratios = designer, memo, Memo(4)
        self.mismatch = design.mismatch
        super().__init__(discretisation, design.coefficients, design.cap, freedom.geometry, memo)

    @cached_property
    def _factor(self) -> Factor:
        pattern = self._powers.pattern
        return self._memo.get(("analysis", self.key), lambda: analyse(pattern)).factor(
            on_pattern(pattern, self.entries)
        )

    @property
    def logdet(self) -> float:
        return self._factor.logdet

    def root(self, white: np.ndarray) -> np.ndarray:
        return self._factor.solve_root(white, transposed=True)

    @cached_property
    def _symmetric_root(self) -> tuple[Discretisation, Expansion]:
        lumped = own = self._discretisation
        if self._powers.softened or not own.lumped:
            mass = Matrix.from_diagonal(torch.from_numpy(own.lumped_mass))
            lumped = Discretisation(mass, Matrix.from_scipy(self._powers.stiffness), own.dim)
        coefficients, typical = self._coefficients, own.spectrum.typical

        def root(eigenvalues: np.ndarray) -> Tensor:
            return torch.from_numpy(np.polynomial.polynomial.polyval(eigenvalues / typical, coefficients) ** -0.5)

        return lumped, expand(lumped, Goal(root, lumped.spectrum, 100 * self._power.tol, "sample"), _DRAW_COLUMNS)

    def _ratio(self, exponent: float, tol: float) -> Ratio | None:
        """(γ² p)^exponent, if Q is a function of S, its factor is accurate, and that way is the quicker."""
        own, coefficients = self._discretisation, self._coefficients

        def ratio(eigenvalues: np.ndarray) -> Tensor:
            polynomial = np.polynomial.polynomial.polyval(eigenvalues / own.spectrum.typical, coefficients)
            return (self._power.function(eigenvalues) * torch.from_numpy(polynomial)) ** exponent

        def plan() -> Ratio | None:
            seconds = self._term.product_price(16)
            if seconds < _WORTH_SECONDS or self._powers.softened or not own.lumped:
                return None
            if rounding_error(own, self._power, coefficients, None) > _ROUNDING_ALLOWED:
                return None
            return Ratio.within(own, ratio, tol, 1.5 * (seconds - self.degree**2 * costs.solve(own, 16)))

        return self._ratios.get((exponent, tol), plan)

    def covariance(self, loads: np.ndarray, error: float) -> np.ndarray:
        ratio = self._ratio(1.0, max(error * min(self.mismatch, 0.1), 1e-9))
        return ratio(self._factor.solve(loads)) if ratio else self._term.multiply(torch.from_numpy(loads)).numpy()

    def twin_draws(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if ratio := self._ratio(0.5, _DRAW_ERROR):
            return ratio(near := self.root(white)), near
        (lumped, root), noise = self._symmetric_root, torch.from_numpy(white)
        near = root.multiply(lumped.load(lumped_noise(self._discretisation, noise))).numpy()
        return self._term.draw(noise, rough=True).numpy(), near

    def slope(self, change: OfPower | OfGeometry, weights: np.ndarray) -> Tensor:
        if isinstance(change, OfPower):
            follows = self._designer.polynomial_change(self._coefficients, change.function)
            return follows @ torch.from_numpy(self._powers.entries @ weights)
        if self._powers.softened:  # The stiff cells' slopes are no guide to the softened ones'.
            return change.of(lambda _: torch.zeros((), dtype=torch.float64))
        return self._powers.geometry_slope(change, self._coefficients, weights)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self._factor.selected_inverse().data

    def logdet_slope(self, change: OfPower | OfGeometry) -> Tensor:
        return self.slope(change, self._inverse)

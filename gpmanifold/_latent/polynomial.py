"""The sparse precision Q = √C p(S) √C that stands in for a field's own, in the lumped mass."""

import math
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field import costs
from gpmanifold._field.densities.density import Function
from gpmanifold._field.expansions.basis import Expansion, resolvent
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.planner import expand
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.pattern import analyse
from gpmanifold._latent.changes import Freedom, OfGeometry, OfPower
from gpmanifold._latent.latent import Latent, RatioSlope
from gpmanifold._latent.markov_design import Design, Designer, rounding_error
from gpmanifold._latent.powers import SumOfPowers
from gpmanifold._latent.ratio import Ratio
from gpmanifold._latent.whitening import lumped_noise
from gpmanifold._memo import Memo
from gpmanifold._numerics.cholesky import Factor
from gpmanifold._numerics.patterns import on_pattern

_DRAW_COLUMNS = 64
_WORTH_SECONDS = 0.02  # Of a product with 16 columns.
_ROUNDING_ALLOWED, _ROUNDING_IN_SINGLE = 1e-3, 1e-5
_DRAW_ERROR, _SLOPE_ERROR = 1e-3, 2e-4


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
        self._designer, self._memo, self._ratios = designer, memo, Memo(12)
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

    def _times_polynomial(self, function: Function, eigenvalues: np.ndarray) -> Tensor:
        scaled = eigenvalues / self._discretisation.spectrum.typical
        return function(eigenvalues) * torch.from_numpy(np.polynomial.polynomial.polyval(scaled, self._coefficients))

    @cached_property
    def _rounding(self) -> float:
        return rounding_error(self._discretisation, self._power, self._coefficients, None)

    def _plan(self, ratio: Function, tol: float, *, double: bool = False) -> Ratio | None:
        """None unless Q is a function of S, its factor is accurate, and the way by Q is the quicker."""
        own, seconds = self._discretisation, self._term.product_price(16)
        if seconds < _WORTH_SECONDS or self._powers.softened or not own.lumped or self._rounding > _ROUNDING_ALLOWED:
            return None
        tol *= min(1, 2 * self._designer.least_ratio(self._coefficients))  # Errors are in proportion to Q⁻¹, not Σ.
        return Ratio.within(own, ratio, tol, 1.5 * (seconds - self.degree**2 * costs.solve(own, 16)), double=double)

    def _ratio(self, exponent: float, tol: float) -> Ratio | None:
        """(γ² p)^exponent."""
        ratio = partial(self._times_polynomial, self._power.function)
        return self._ratios.get((exponent, tol), lambda: self._plan(lambda nodes: ratio(nodes) ** exponent, tol))

    def covariance(self, loads: np.ndarray, error: float) -> np.ndarray:
        ratio = self._ratio(1.0, 2.0 ** math.floor(math.log2(max(error * min(self.mismatch, 0.1), 1e-9))))
        return ratio(self._factor.solve(loads)) if ratio else self._term.multiply(torch.from_numpy(loads)).numpy()

    @cached_property
    def _slope_ratio(self) -> Ratio | None:
        """A slope in the range is like γ² times a resolvent. It has no part that is exact, so it rounds more."""
        knee = 2 * self._power.first_change(0.5)

        def steeper(eigenvalues: np.ndarray) -> Tensor:
            return self._power.function(eigenvalues) * torch.from_numpy(1 + resolvent(eigenvalues, knee))

        double = self._rounding > _ROUNDING_IN_SINGLE
        return self._plan(partial(self._times_polynomial, steeper), _SLOPE_ERROR, double=double)

    def ratio_slope(self, change: OfPower | OfGeometry) -> RatioSlope | None:
        if isinstance(change, OfGeometry) or (ratio := self._slope_ratio) is None:
            return None
        function = partial(self._times_polynomial, change.function)
        return RatioSlope(
            partial(ratio.form, function),
            lambda loads: ratio.multiply(function, self._factor.solve(loads.detach().numpy())),
        )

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

"""The sparse precision Q = √C p(S) √C that stands in for a field's own, in the lumped mass."""

import math
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field import costs
from gpmanifold._field.densities.density import Function
from gpmanifold._field.expansions.basis import Expansion
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.planner import expand
from gpmanifold._field.expansions.stand_ins import slope_stand_ins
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

_DRAW_COLUMNS = 64  # About as many draws as a set of variances takes in all.
_WORTH_SECONDS = 0.02  # A product with 16 columns that takes less than this cannot repay the planning of a ratio.
_SINGLE_SPEED = 1.5  # About how much faster a step of a ratio is than its price, which is for double precision.
# Bounds on `rounding_error`: for going by way of Q at all, and for taking slopes that way in single precision.
_ROUNDING_ALLOWED, _ROUNDING_IN_SINGLE = 1e-3, 1e-5
_DRAW_ERROR, _SLOPE_ERROR = 1e-3, 2e-4  # Of a ratio, both well below the Monte Carlo error of what they go into.


class PolynomialPrecision(SumOfPowers):
    """Q for the polynomial p of a `Design`, and the field's own products and draws by way of it (see ratio.py).

    Its slopes are only control variates, which take variance out of estimates. So δQ may follow a change loosely.
    """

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
        """The matrices that Q is made of, and a series for p^(−1/2) of those. Its draws follow the field's closely."""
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
        """A series for the ratio. None unless Q is a function of S, is accurate, and gives the quicker way."""
        own, seconds = self._discretisation, self._term.product_price(16)
        if seconds < _WORTH_SECONDS or self._powers.softened or not own.lumped or self._rounding > _ROUNDING_ALLOWED:
            return None
        tol *= min(1, 2 * self._designer.least_ratio(self._coefficients))  # Errors are in proportion to Q⁻¹, not Σ.
        left_after_solve = seconds - self.degree**2 * costs.solve(own, 16)
        return Ratio.within(own, ratio, tol, _SINGLE_SPEED * left_after_solve, double=double)

    def _ratio(self, exponent: float, tol: float) -> Ratio | None:
        """(γ² p)^exponent."""
        ratio = partial(self._times_polynomial, self._power.function)
        return self._ratios.get((exponent, tol), lambda: self._plan(lambda nodes: ratio(nodes) ** exponent, tol))

    def covariance(self, loads: np.ndarray, error: float) -> np.ndarray:
        tol = max(error * min(self.mismatch, 0.1), 1e-9)
        ratio = self._ratio(1.0, 2.0 ** math.floor(math.log2(tol)))  # Few distinct tolerances mean few plans.
        return ratio(self._factor.solve(loads)) if ratio else self._term.multiply(torch.from_numpy(loads)).numpy()

    @cached_property
    def _slope_ratio(self) -> Ratio | None:
        """A series that suits the slopes of a Matérn or a heat kernel. It has no exact part, so it rounds more."""
        if self._power.has_neighbours:  # The slopes of a user's density can have any shape.
            return None
        stand_ins = slope_stand_ins(self._power)

        def steeper(eigenvalues: np.ndarray) -> Tensor:
            return stand_ins(eigenvalues)[:2].sum(0)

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
        return self._term.draw(noise, approximate=True).numpy(), near

    def slope(self, change: OfPower | OfGeometry, inverse: np.ndarray) -> Tensor:
        if isinstance(change, OfPower):
            follows = self._designer.polynomial_change(self._coefficients, change.function)
            return follows @ torch.from_numpy(self._powers.entries @ inverse)
        if self._powers.softened:  # The stiff cells' slopes are no guide to the softened ones'.
            return change.of(lambda _: torch.zeros((), dtype=torch.float64))
        return self._powers.geometry_slope(change, self._coefficients, inverse)

    @cached_property
    def _inverse(self) -> np.ndarray:
        """Q⁻¹ on its pattern."""
        return self._factor.selected_inverse().data

    def logdet_slope(self, change: OfPower | OfGeometry) -> Tensor:
        return self.slope(change, self._inverse)

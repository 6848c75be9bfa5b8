"""Choosing the Markov field that stands in for the true one: a positive polynomial p with 1/p near γ².

The iterative route's work and its Monte Carlo error grow with the spread of log(K M⁻¹). If the data were spread evenly,
its eigenvalues would be log((γ² + floor) / (1/p + floor)), where the floor is the noise per unit of volume. So p is
fitted by least squares in those logs, over the spectrum. A higher degree fits better, but its factor costs more and
loses more to rounding. The constants below balance these costs; no result depends on them beyond its stated error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from gpmanifold._field import costs
from gpmanifold._field.densities.density import Function
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._laplacian.discretisation import Discretisation

HIGHEST_DEGREE = 4  # The condition number of Q is that of S to this power, and double precision bears no more.
ROUNDING_ALLOWED = 0.02  # The error that rounding may leave in the log-determinant.
# A mismatch that needs only a few iterations, for a factor that takes `_CHEAP_FACTOR_SECONDS`. The mismatch that is
# accepted grows as the fourth root of the factor's cost.
_GOOD_MISMATCH, _CHEAP_FACTOR_SECONDS = 0.07, 0.02
_NEARLY_BEST = 1.2  # A lower degree is preferred if its mismatch is within this factor of the best.
_EXACT_MISMATCH = 1e-9  # Below this, 1/p is γ² but for rounding.
_DENSE_QUANTILE = 0.9  # The floor is set where the data are dense, but not by a few very precise rows.
_HIGHEST_FLOOR = 1e-3  # Of the peak of γ², so that the fit still follows the peak when the data are weak.
_LEAST_CONSTANT = 1e-3  # Of 1 / the peak of γ². It keeps p(0) above 0, and so Q positive definite.
_FITTING_STEPS, _STEP_FRACTIONS = 12, (0.0, 1.0, 0.3, 0.1)  # Gauss–Newton steps, and the lengths that each one tries.
_MOST_SOFTENED = 0.03  # The share of the vertices that may be softened.
_LIGHTEST = 0.9  # How far a wave's mass may go from the lumped one towards the limit of 1 / (d + 2) of it.
_ENTRY_SCALE = 1.5  # A diagonal entry of Sʲ is about the j-th power of this times that of S.


class Design(NamedTuple):
    """p(λ) = Σ coefficients[j] (λ / typical)^j, for a stiffness whose cells are softened to `cap` if that is set."""

    coefficients: np.ndarray
    cap: float | None
    mismatch: float  # The root mean square of the residual in logs; 0 only if 1/p is γ².


class Designer:
    """Fits polynomials to one γ². Below the floor the noise hides the field, so a misfit is harmless there."""

    def __init__(self, discretisation: Discretisation, power: Goal, precision: np.ndarray) -> None:
        """`precision` is the diagonal of AᵀD⁻¹A."""
        self._discretisation, self._power = discretisation, power
        spectrum = discretisation.spectrum
        # Each node counts by the root of the number of eigenvalues, so that the few long waves are not outvoted.
        shares = np.diff(np.sqrt(spectrum.counts), prepend=0)
        self._nodes, self._importance = spectrum.nodes[shares > 0], np.sqrt(shares[shares > 0] / shares.sum())
        self._monomials = (self._nodes[:, None] / spectrum.typical) ** np.arange(HIGHEST_DEGREE + 1)
        with torch.no_grad():
            self._values = self._as_lumped(power.function).numpy()
        per_volume = precision / discretisation.lumped_mass
        densest = np.quantile(per_volume[precision > 0], _DENSE_QUANTILE) if precision.any() else 1e-300
        self._floor = min(1 / densest, _HIGHEST_FLOOR * self._values.max())
        self._lowest_floor = 1 / max(per_volume.max(), 1e-300)

    def _as_lumped(self, function: Function) -> Tensor:
        """The function at the nodes, as it acts on the lumped mass that Q is made of.

        A consistent mass is lighter than the lumped one on short waves, by up to a factor d + 2.
        """
        discretisation = self._discretisation
        if discretisation.lumped:
            return function(self._nodes)
        shortness = np.minimum(self._nodes / (2 * discretisation.spectrum.typical), _LIGHTEST)
        lightness = 1 - (1 - 1 / (discretisation.dim + 2)) * shortness
        return function(np.minimum(self._nodes / lightness, discretisation.bound)) / torch.from_numpy(lightness)

    def _residual(self, coefficients: np.ndarray) -> np.ndarray:
        inverse = 1 / (self._monomials[:, : len(coefficients)] @ coefficients)
        return self._importance * np.log((inverse + self._floor) / (self._values + self._floor))

    def _fit(self, degree: int) -> np.ndarray:
        """The best coefficients of this degree, by Gauss–Newton steps. None is negative, which keeps p positive."""
        monomials, least = self._monomials[:, : degree + 1], _LEAST_CONSTANT / self._values.max()
        # The start is the linear fit of p γ² to 1, for the least falling function above γ².
        falling = np.maximum.accumulate(self._values[::-1])[::-1]
        importance = self._importance * falling / (falling + self._floor)
        coefficients = _non_negative(monomials * (importance * falling)[:, None], importance, least)
        for _ in range(_FITTING_STEPS):
            residual, polynomial = self._residual(coefficients), monomials @ coefficients
            jacobian = monomials * (self._importance / (polynomial * (1 + self._floor * polynomial)))[:, None]
            step = _non_negative(jacobian, jacobian @ coefficients + residual, least) - coefficients
            trials = [coefficients + fraction * step for fraction in _STEP_FRACTIONS]
            coefficients = min(trials, key=self._mismatch)
        return coefficients

    def designs(self, least_degree: int, relative_cost: float) -> Iterator[Design]:
        """The lowest degree that fits well and can be factored accurately, then ever safer ones."""
        fits: list[np.ndarray] = []
        for degree in range(1, HIGHEST_DEGREE + 1):
            fits.append(self._fit(degree))
            if self._is_exact(fits[-1]):
                break
        else:
            # The more a factor costs, the more iterations are worth running to keep its degree down.
            seconds = relative_cost * costs.factorisation(self._discretisation)
            good = _GOOD_MISMATCH * max(1, seconds / _CHEAP_FACTOR_SECONDS) ** 0.25
            enough = max(good, _NEARLY_BEST * min(map(self._mismatch, fits)))
            fits = fits[: max(least_degree, next(len(fit) - 1 for fit in fits if self._mismatch(fit) <= enough))]
        for fit in fits[::-1]:
            for cap in self._caps():
                accurate = rounding_error(self._discretisation, self._power, fit, cap) <= ROUNDING_ALLOWED
                if accurate or len(fit) == 2:
                    exact = accurate and cap is None and self._is_exact(fit)
                    yield Design(fit, cap, 0.0 if exact else max(self._mismatch(fit), 1e-12))
                    break

    def least_ratio(self, coefficients: np.ndarray) -> float:
        """The least ratio of the true covariance of the data to the stand-in's, where the data are densest."""
        inverse = 1 / (self._monomials[:, : len(coefficients)] @ coefficients)
        return float(((self._values + self._lowest_floor) / (inverse + self._lowest_floor)).min())

    def _mismatch(self, coefficients: np.ndarray) -> float:
        return float(np.linalg.norm(self._residual(coefficients)))

    def _is_exact(self, coefficients: np.ndarray) -> bool:
        discretisation, spectrum = self._discretisation, self._discretisation.spectrum
        inverse = 1 / np.polynomial.polynomial.polyval(
            np.maximum(spectrum.nodes, self._power.start) / spectrum.typical, coefficients
        )
        values = self._power.profile[0]
        return discretisation.lumped and bool(
            np.all(np.abs(inverse - values) <= _EXACT_MISMATCH * (values + self._floor))
        )

    def _caps(self) -> list[float | None]:
        """No cap on the cells' stiffness, then ever lower ones.

        Softening is for the few worst cells. If many would need it, a lower degree does better.
        """
        discretisation = self._discretisation
        if discretisation.soften is None:
            return [None]
        rates = discretisation.stiffness.scipy.diagonal() / discretisation.lumped_mass
        caps = discretisation.spectrum.typical * 10.0 ** np.arange(6, 0, -1)
        return [None, *caps[(caps < rates.max()) & (caps > np.quantile(rates, 1 - _MOST_SOFTENED))].tolist()]

    def polynomial_change(self, coefficients: np.ndarray, change: Function) -> Tensor:
        """The change in p's coefficients that best follows a change in γ². It is linear in that change."""
        monomials = self._monomials[:, : len(coefficients)]
        importance = self._importance / (self._values + self._floor)
        design = -monomials * (importance / (monomials @ coefficients) ** 2)[:, None]
        norms = np.linalg.norm(design, axis=0)
        return self._as_lumped(change) @ torch.from_numpy((np.linalg.pinv(design / norms, 1e-9) * importance).T / norms)


def rounding_error(discretisation: Discretisation, power: Goal, coefficients: np.ndarray, cap: float | None) -> float:
    """The error that rounding may leave in log det Q.

    Rounding an entry of Q acts as a small extra precision, and moves log det Q by that times the variance.
    """
    rates = np.minimum(discretisation.stiffness.scipy.diagonal() / discretisation.lumped_mass, cap or np.inf)
    entries = np.polynomial.polynomial.polyval(_ENTRY_SCALE * rates / discretisation.spectrum.typical, coefficients)
    return float(1e-16 * power.variance.item() * entries @ discretisation.lumped_mass)


def _non_negative(design: np.ndarray, wanted: np.ndarray, least_constant: float) -> np.ndarray:
    """The least-squares coefficients that are not negative, and of which the first is at least `least_constant`."""
    norms = np.linalg.norm(design, axis=0) + 1e-300
    coefficients = nnls(design / norms, wanted - least_constant * design[:, 0], maxiter=200)[0] / norms
    coefficients[0] += least_constant
    return coefficients

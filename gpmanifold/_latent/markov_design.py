"""Choosing the Markov field that stands in for the true one: a positive polynomial p with 1/p near γ²."""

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

HIGHEST_DEGREE = 4
_GOOD_MISMATCH = 0.07
_EXACT_MISMATCH = 1e-9
# The error that rounding may leave in the log-determinant.
ROUNDING_ALLOWED = 0.02


class Design(NamedTuple):
    """p(λ) = Σ coefficients[j] (λ / typical)^j, for a stiffness whose cells are softened to `cap` if that is set."""

    coefficients: np.ndarray
    cap: float | None
    mismatch: float  # The root mean square of the residual in logs; 0 only if 1/p is γ².


class Designer:
    """Fits log(1/p + floor) to log(γ² + floor). Below the floor the noise hides the field, so a misfit is harmless."""

    def __init__(self, discretisation: Discretisation, power: Goal, precision: np.ndarray) -> None:
        """`precision` is the diagonal of AᵀD⁻¹A."""
        self._discretisation, self._power = discretisation, power
        spectrum = discretisation.spectrum
        shares = np.diff(np.sqrt(spectrum.counts), prepend=0)
        self._nodes, self._weights = spectrum.nodes[shares > 0], np.sqrt(shares[shares > 0] / shares.sum())
        self._monomials = (self._nodes[:, None] / spectrum.typical) ** np.arange(HIGHEST_DEGREE + 1)
        with torch.no_grad():
            self._values = self._as_lumped(power.function).numpy()
        densest = (
            np.quantile((precision / discretisation.lumped_mass)[precision > 0], 0.9) if precision.any() else 1e-300
        )
        self._floor = min(1 / densest, 1e-3 * self._values.max())
        self._lowest_floor = 1 / max((precision / discretisation.lumped_mass).max(), 1e-300)

    def _as_lumped(self, function: Function) -> Tensor:
        """A consistent mass is lighter than the lumped one on short waves, by up to a factor d + 2."""
        discretisation = self._discretisation
        if discretisation.lumped:
            return function(self._nodes)
        lightness = 1 - (1 - 1 / (discretisation.dim + 2)) * np.minimum(
            self._nodes / (2 * discretisation.spectrum.typical), 0.9
        )
        return function(np.minimum(self._nodes / lightness, discretisation.bound)) / torch.from_numpy(lightness)

    def _residual(self, coefficients: np.ndarray) -> np.ndarray:
        inverse = 1 / (self._monomials[:, : len(coefficients)] @ coefficients)
        return self._weights * np.log((inverse + self._floor) / (self._values + self._floor))

    def _fit(self, degree: int) -> np.ndarray:
        """Gauss–Newton steps with non-negative coefficients, which keep p positive."""
        monomials, least = self._monomials[:, : degree + 1], 1e-3 / self._values.max()
        falling = np.maximum.accumulate(self._values[::-1])[::-1]
        weights = self._weights * falling / (falling + self._floor)
        coefficients = _non_negative(monomials * (weights * falling)[:, None], weights, least)
        for _ in range(12):
            residual, polynomial = self._residual(coefficients), monomials @ coefficients
            jacobian = monomials * (self._weights / (polynomial * (1 + self._floor * polynomial)))[:, None]
            step = _non_negative(jacobian, jacobian @ coefficients + residual, least) - coefficients
            trials = [coefficients + fraction * step for fraction in (0.0, 1.0, 0.3, 0.1)]
            coefficients = min(trials, key=self._mismatch)
        return coefficients

    def designs(self, least_degree: int, dearness: float) -> Iterator[Design]:
        """The lowest degree that fits well and can be factored accurately, then ever safer ones."""
        fits: list[np.ndarray] = []
        for degree in range(1, HIGHEST_DEGREE + 1):
            fits.append(self._fit(degree))
            if self._is_exact(fits[-1]):
                break
        else:
            # The dearer a factor, the more iterations are worth running to keep its degree down.
            good = _GOOD_MISMATCH * max(1, dearness * costs.factorisation(self._discretisation) / 0.02) ** 0.25
            enough = max(good, 1.2 * min(map(self._mismatch, fits)))
            fits = fits[: max(least_degree, next(len(fit) - 1 for fit in fits if self._mismatch(fit) <= enough))]
        for fit in fits[::-1]:
            for cap in self._caps():
                accurate = rounding_error(self._discretisation, self._power, fit, cap) <= ROUNDING_ALLOWED
                if accurate or len(fit) == 2:
                    exact = accurate and cap is None and self._is_exact(fit)
                    yield Design(fit, cap, 0.0 if exact else max(self._mismatch(fit), 1e-12))
                    break

    def least_ratio(self, coefficients: np.ndarray) -> float:
        """Of the true covariance of the data to the stand-in's, where the data are densest."""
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
        """Softening is for the few worst cells. If many would need it, a lower degree does better."""
        discretisation = self._discretisation
        if discretisation.soften is None:
            return [None]
        rates = discretisation.stiffness.scipy.diagonal() / discretisation.lumped_mass
        caps = discretisation.spectrum.typical * 10.0 ** np.arange(6, 0, -1)
        return [None, *caps[(caps < rates.max()) & (caps > np.quantile(rates, 0.97))].tolist()]

    def polynomial_change(self, coefficients: np.ndarray, change: Function) -> Tensor:
        """The change in p's coefficients that best follows a change in γ². It is linear in that change."""
        monomials = self._monomials[:, : len(coefficients)]
        weights = self._weights / (self._values + self._floor)
        design = -monomials * (weights / (monomials @ coefficients) ** 2)[:, None]
        norms = np.linalg.norm(design, axis=0)
        return self._as_lumped(change) @ torch.from_numpy((np.linalg.pinv(design / norms, 1e-9) * weights).T / norms)


def rounding_error(discretisation: Discretisation, power: Goal, coefficients: np.ndarray, cap: float | None) -> float:
    """Rounding an entry of Q acts as a small extra precision, and moves log det Q by that times the variance."""
    rates = np.minimum(discretisation.stiffness.scipy.diagonal() / discretisation.lumped_mass, cap or np.inf)
    entries = np.polynomial.polynomial.polyval(1.5 * rates / discretisation.spectrum.typical, coefficients)
    return float(1e-16 * power.variance.item() * entries @ discretisation.lumped_mass)


def _non_negative(design: np.ndarray, wanted: np.ndarray, least_constant: float) -> np.ndarray:
    norms = np.linalg.norm(design, axis=0) + 1e-300
    coefficients = nnls(design / norms, wanted - least_constant * design[:, 0], maxiter=200)[0] / norms
    coefficients[0] += least_constant
    return coefficients

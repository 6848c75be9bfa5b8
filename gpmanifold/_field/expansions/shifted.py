"""Fitting a function by a few of many shifted ones, each of which will cost a Cholesky factor."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from gpmanifold._field.expansions.goal import Goal
from gpmanifold._laplacian.discretisation import Discretisation

Excess = Callable[[np.ndarray], float]  # From the errors at the nodes to their size over what is allowed.

# The candidates run from well below the density's knee to above the spectrum. Up to some way above the knee there are
# several in an octave, because a high power needs poles that lie close together. Further up there is one.
_BELOW_KNEE, _ABOVE_KNEE, _ABOVE_BOUND = 16, 256, 8
_PER_OCTAVE = 4
_LEAST_ROUNDING = 20  # In units of 1e-16: what a factor and its inverse lose even where all is well conditioned.


def shift_ladder(discretisation: Discretisation, goal: Goal) -> np.ndarray:
    """The candidate shifts. They are powers of one fixed ratio, so that their factors outlast the parameters."""
    knee = goal.first_change(0.5)
    lowest = math.floor(_PER_OCTAVE * math.log2(knee / _BELOW_KNEE))
    powers = np.arange(lowest, math.ceil(_PER_OCTAVE * math.log2(_ABOVE_BOUND * discretisation.bound)))
    shifts = 2.0 ** (powers / _PER_OCTAVE)
    return shifts[(powers % _PER_OCTAVE == 0) | (shifts < _ABOVE_KNEE * knee)]


def rounding(discretisation: Discretisation, shifts: np.ndarray) -> np.ndarray:
    """The relative error that rounding leaves in the inverse of C + R / shift."""
    diagonal = discretisation.stiffness.scipy.diagonal()
    stiffest = diagonal.max() / np.median(diagonal[diagonal > 0])
    return 1e-16 * (_LEAST_ROUNDING + discretisation.spectrum.typical / shifts + stiffest)


class ShiftedFit(NamedTuple):
    """Weighted least squares by rows of `terms`, each of which is only known to its `noise`."""

    terms: np.ndarray
    weights: np.ndarray
    noise: np.ndarray

    def _factor(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weighted Q and R of the design, with the noise as a ridge, and the norms that scale its terms."""
        design = self.terms * self.weights
        norms = np.linalg.norm(design, axis=1)
        q, r = torch.linalg.qr(torch.from_numpy(np.vstack([design.T / norms, np.diag(self.noise)])))
        return q.numpy()[: len(self.weights)] * self.weights[:, None], r.numpy(), norms

    def coefficients(self, values: Tensor) -> Tensor:
        """The coefficients (..., terms) for values (..., nodes), linear and differentiable in them."""
        q, r, norms = map(torch.from_numpy, self._factor())
        flat = values.reshape(-1, values.shape[-1]) @ q
        return (torch.linalg.solve_triangular(r, flat.T, upper=True).T / norms).reshape(*values.shape[:-1], -1)

    def errors(self, coefficients: np.ndarray, values: np.ndarray) -> np.ndarray:
        """At each node, the misfit plus the noise that these coefficients let through."""
        return np.abs(coefficients @ self.terms - values) + np.sqrt((coefficients * self.noise) ** 2 @ self.terms**2)

    def subset(self, chosen: np.ndarray) -> "ShiftedFit":
        return ShiftedFit(self.terms[chosen], self.weights, self.noise[chosen])

    def fewest(self, values: np.ndarray, excess: Excess) -> np.ndarray:
        """The numbers of the fewest terms that pass, by backward elimination. If none do, of a set near the best."""
        q, r, norms = self._factor()
        chosen, projected = np.arange(len(self.terms)), values @ q
        history = []
        while len(chosen):
            scaled = solve_triangular(r, projected.T, check_finite=False).T
            history.append((excess(self.subset(chosen).errors(scaled / norms[chosen], values)), chosen))
            spreads = np.square(solve_triangular(r, np.eye(len(r)), check_finite=False)).sum(1)
            kept = np.arange(len(chosen)) != np.argmin(np.square(scaled).sum(0) / spreads)
            q, r = np.linalg.qr(r[:, kept])
            chosen, projected = chosen[kept], projected @ q
        best = min(score for score, _ in history)
        return [chosen for score, chosen in history if score <= (1 if best <= 1 else 2 * best)][-1]

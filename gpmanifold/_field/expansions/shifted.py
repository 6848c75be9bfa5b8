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

Excess = Callable[[np.ndarray], float]


def shift_ladder(discretisation: Discretisation, goal: Goal) -> np.ndarray:
    """Rungs that are close near the density's knee, where a high power needs them, and wider apart above."""
    knee = goal.first_change(0.5)
    powers = np.arange(math.floor(4 * math.log2(knee / 16)), math.ceil(4 * math.log2(8 * discretisation.bound)))
    shifts = 2.0 ** (powers / 4)
    return shifts[(powers % 4 == 0) | (shifts < 256 * knee)]


def rounding(discretisation: Discretisation, shifts: np.ndarray) -> np.ndarray:
    """The relative error that rounding leaves in the inverse of C + R / shift."""
    diagonal = discretisation.stiffness.scipy.diagonal()
    return 1e-16 * (20 + discretisation.spectrum.typical / shifts + diagonal.max() / np.median(diagonal[diagonal > 0]))


class ShiftedFit(NamedTuple):
    """Weighted least squares by rows of `terms`, each of which is only known to its `noise`."""

    terms: np.ndarray
    weights: np.ndarray
    noise: np.ndarray

    def _factor(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        design = self.terms * self.weights
        norms = np.linalg.norm(design, axis=1)
        q, r = torch.linalg.qr(torch.from_numpy(np.vstack([design.T / norms, np.diag(self.noise)])))
        return q.numpy()[: len(self.weights)] * self.weights[:, None], r.numpy(), norms

    def coefficients(self, values: Tensor) -> Tensor:
        q, r, norms = map(torch.from_numpy, self._factor())
        flat = values.reshape(-1, values.shape[-1]) @ q
        return (torch.linalg.solve_triangular(r, flat.T, upper=True).T / norms).reshape(*values.shape[:-1], -1)

    def errors(self, coefficients: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.abs(coefficients @ self.terms - values) + np.sqrt((coefficients * self.noise) ** 2 @ self.terms**2)

    def subset(self, chosen: np.ndarray) -> "ShiftedFit":
        return ShiftedFit(self.terms[chosen], self.weights, self.noise[chosen])

    def fewest(self, values: np.ndarray, excess: Excess) -> np.ndarray:
        """Drop the least useful term again and again. Return the last set that passed, or one near the best."""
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

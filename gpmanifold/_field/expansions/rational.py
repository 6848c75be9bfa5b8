"""Short series in several resolvents, fitted by least squares.

A Chebyshev series in λ converges as fast as the nearest singularity of γ allows: one at −κ² needs a degree of about
√(λmax / κ²), which a single thin cell can make enormous. The variable s / (λ + s) stretches the part of the spectrum
near s instead, so a few terms in it resolve γ within a constant factor of s. Shifts that factor apart cover the
spectrum, and the number of terms grows as log(λmax / κ²). Each term costs one solve with C + R/s.

Terms of different shifts are far from orthogonal, so no transform gives their coefficients. They solve a least-squares
problem, weighted by the error that the goal can afford at each node. Its matrix depends only on the basis, so the
coefficients are linear in γ, and derivatives of any order pass through them. The shifts come from a fixed ladder, so
that their Cholesky factors outlast changes in the parameters.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.densities.density import require_finite_density
from gpmanifold._field.expansions.basis import Expansion, SeriesBasis, series_terms
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.series import series_basis
from gpmanifold._laplacian.discretisation import Discretisation

_LADDER_RATIO = 16.0  # Between shifts. Closer ones need more factors, and wider ones more solves with each.
# Several times what a Matérn needs. A density that needs more is not smooth, and gets one long series instead.
_MOST_PER_SHIFT, _MOST_TERMS = 40, 120
_NEW_DIRECTION = 1e-10  # A term with less than this outside the span of the others adds only rounding.
_RANK_TOLERANCE = 1e-13  # Singular values below this fraction of the largest are rounding, and are dropped.
_ROUNDING = 1e-14  # The relative error of a term that is applied by solves. Large coefficients magnify it.


class RationalBasis(SeriesBasis):
    """A few Chebyshev terms in each of several resolvents, with coefficients by weighted least squares."""

    def __init__(
        self, discretisation: Discretisation, goal: Goal, counts: dict[float, int], nodes: np.ndarray, terms: np.ndarray
    ) -> None:
        """`terms` holds each function at the nodes."""
        weights = _shared_weights(goal, nodes, goal.values(nodes))
        norms = np.linalg.norm(terms * weights, axis=1, keepdims=True)
        left, singular, right = torch.linalg.svd(torch.from_numpy(terms * weights / norms), full_matrices=False)
        kept = singular > _RANK_TOLERANCE * singular[0]
        analysis = right[kept].T * torch.from_numpy(weights)[:, None]
        synthesis = (left[:, kept] / singular[kept] / torch.from_numpy(norms)).T
        super().__init__(discretisation, nodes, counts, partial(_least_squares, analysis, synthesis))
        resolvents = np.cumsum([0, *counts.values()])[:-1]
        self._terms, self._positive = terms, resolvents[terms[resolvents].min(1) > 0]

    def expand(self, goal: Goal) -> Expansion | None:
        """The goal in this basis, or None if the basis cannot meet it."""
        if goal.has_neighbours and self.expand(goal.family) is None:
            return None
        if not self.nodes[0] and goal.first_change(0.3) < 4 * self.nodes[1]:  # The nodes would not see its peak.
            return None
        values = require_finite_density(goal.function(self.nodes), self.nodes)
        coefficients = self.project(values)
        plain = values.detach().numpy().reshape(-1, len(self.nodes))
        fitted = coefficients.detach().numpy().reshape(len(plain), -1)
        if len(self._positive) and goal.deficit(plain, fitted @ self._terms - plain).any():
            coefficients = self._lift(goal, values, coefficients)
            fitted = coefficients.detach().numpy().reshape(len(plain), -1)
        errors = np.abs(fitted @ self._terms - plain) + _ROUNDING * np.abs(fitted) @ np.abs(self._terms)
        return Expansion(self, coefficients) if goal.excess(self.nodes, plain, errors) <= 1 else None

    def _lift(self, goal: Goal, values: Tensor, coefficients: Tensor) -> Tensor:
        """The coefficients, raised so that the fit is nowhere negative.

        Each node's deficit is covered by the positive term, a plain resolvent, that adds the least variance.
        """
        positive = self._terms[self._positive]
        variances = positive @ np.diff(goal.spectrum.local_count(self.nodes), prepend=0)
        cheapest = np.argmin(variances[:, None] / positive, axis=0) == np.arange(len(positive))[:, None]
        deficit = goal.deficit(values, coefficients @ torch.from_numpy(self._terms) - values)
        lifts = (deficit[..., None, :] * torch.from_numpy(cheapest / positive)).amax(-1)
        return coefficients.index_add(-1, torch.from_numpy(self._positive), lifts)


class PolynomialBasis(RationalBasis):
    """The same functions, each replaced by its Chebyshev series in λ: `mixing` (functions, degree + 1).

    Their blocks need no factor, which suits volumes. Only blocks are made of them, so they are never applied.
    """

    def __init__(self, discretisation: Discretisation, goal: Goal, counts: dict[float, int], degree: int) -> None:
        series = series_basis(discretisation, degree + 1, 4 * degree + 256)
        self.mixing = series.project(torch.from_numpy(_terms_at(series.nodes, counts, discretisation.bound))).numpy()
        signed = self.mixing * (-1.0) ** np.arange(degree + 1)
        terms = np.fft.rfft(signed, 2 * (len(series.nodes) - 1)).real
        super().__init__(discretisation, goal, counts, series.nodes, terms)


def _terms_at(nodes: np.ndarray, counts: dict[float, int], bound: float) -> np.ndarray:
    return np.vstack([series_terms(nodes, shift, bound, count) for shift, count in counts.items()])


def _least_squares(analysis: Tensor, synthesis: Tensor, values: Tensor) -> Tensor:
    """The coefficients, in two products. One product with the pseudo-inverse would lose the fit to rounding."""
    return values @ analysis @ synthesis


def _shared_weights(goal: Goal, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """One weight for each node, which is as strict as any member of the batch needs."""
    weights = goal.weights(nodes, values)
    return (weights / weights[:, :1]).max(0)


def basis_with_counts(discretisation: Discretisation, goal: Goal, counts: dict[float, int]) -> RationalBasis:
    """The basis with so many terms for each shift, whose least squares are weighted for the goal."""
    nodes = goal.log_nodes()
    return RationalBasis(discretisation, goal, counts, nodes, _terms_at(nodes, counts, discretisation.bound))


def choose_rational_basis(
    discretisation: Discretisation, goal: Goal, start: dict[float, int] | None = None
) -> RationalBasis | None:
    """A short basis that meets the goal, or None.

    Terms are added to `start` one at a time, each from the shift whose next two remove most of the residual.
    """
    goal = goal.family
    nodes = goal.log_nodes()
    values = goal.values(nodes)
    weights = _shared_weights(goal, nodes, values)
    rungs = max(1, 1 + math.floor(math.log(discretisation.bound / goal.first_change(0.01), _LADDER_RATIO)))
    start = start or {}
    shifts = sorted({discretisation.bound / _LADDER_RATIO**rung for rung in range(rungs)} | set(start))
    candidates = (
        np.stack([series_terms(nodes, shift, discretisation.bound, _MOST_PER_SHIFT + 2) for shift in shifts]) * weights
    )
    candidates /= np.linalg.norm(candidates, axis=2, keepdims=True)
    # A member's residual counts in proportion to the error that it can afford.
    importance = (goal.weights(nodes, values) / weights).min(1, keepdims=True)
    residual = values * weights * importance
    counts, forced = np.zeros(len(shifts), dtype=int), [shifts.index(s) for s, n in start.items() for _ in range(n)]
    chosen = np.zeros((0, len(nodes)))
    while len(chosen) < _MOST_TERMS:
        ahead = candidates[np.arange(len(shifts))[:, None], counts[:, None] + np.arange(2)].reshape(-1, len(nodes))
        for _ in range(2):  # Gram–Schmidt needs a second sweep for terms that are so nearly dependent.
            ahead -= ahead @ chosen.T @ chosen
        first, second = ahead[0::2], ahead[1::2]
        usable = (_normalise(first) > _NEW_DIRECTION) & (counts < _MOST_PER_SHIFT)
        second -= np.sum(first * second, axis=1, keepdims=True) * first
        _normalise(second)
        gains = np.square(ahead @ residual.T).reshape(len(shifts), -1).sum(1)
        if not (forced or usable.any()):
            break
        best = forced.pop() if forced else int(np.argmax(np.where(usable, gains, -1)))
        counts[best] += 1
        chosen = np.vstack([chosen, first[best]])
        residual = residual - np.outer(residual @ first[best], first[best])
        if not forced and goal.excess(nodes, values, residual / (weights * importance)) <= 1:
            used = {shift: int(count) for shift, count in zip(shifts, counts, strict=True) if count}
            basis = basis_with_counts(discretisation, goal, used)
            with torch.no_grad():
                if basis.expand(goal) is not None:
                    return basis
    return None


def _normalise(rows: np.ndarray) -> np.ndarray:
    """The rows' norms, by which they are divided in place."""
    norms = np.linalg.norm(rows, axis=1)
    rows /= np.maximum(norms, 1e-300)[:, None]
    return norms

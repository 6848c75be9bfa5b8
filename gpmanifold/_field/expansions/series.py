"""One Chebyshev series, in λ or in one resolvent, with coefficients from a cosine transform."""

import itertools
import math
from functools import partial

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor

from gpmanifold._field.densities.density import Function
from gpmanifold._field.expansions.basis import Expansion, SeriesBasis, resolvent, series_terms
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._laplacian.discretisation import Discretisation

# Past this degree, other methods are tried before a polynomial, since even the search for it takes a while.
LONG_DEGREE = 5000
_NODES_PER_TERM = 3  # With fewer, aliasing would hide the error of a truncation.
_MOST_UNSEEN = 0.2  # Of the peak. A larger departure from straight lines between nodes is a feature that they miss.
_PREDICTED_TRIALS = 5  # The search for the least degree trusts its predictions this often, and then bisects.
_SPARE_TERMS = 50  # It stops when less than one term in this many is left to save.
# At a kink the error halves when the degree doubles, and at a jump it stays. This share lies well between the two.
_STALLED_SHARE = 0.9


def series_basis(discretisation: Discretisation, count: int, intervals: int, shift: float = math.inf) -> SeriesBasis:
    """The first `count` terms of the interpolant at `intervals` + 1 Chebyshev points."""
    half_angles = np.linspace(0, np.pi / 2, intervals + 1)
    nodes = (
        discretisation.bound * np.sin(half_angles) ** 2 / (1 + discretisation.bound / shift * np.cos(half_angles) ** 2)
    )
    factors = (-1.0) ** np.arange(count) / intervals
    factors[0] /= 2
    scaling, weights = torch.from_numpy(1 / resolvent(nodes, shift)), torch.from_numpy(factors)

    def project(values: Tensor) -> Tensor:
        values = values * scaling
        return torch.fft.rfft(torch.cat([values, values[..., 1:-1].flip(-1)], -1)).real[..., :count] * weights

    return SeriesBasis(discretisation, nodes, {shift: count}, project)


def shortest_series(discretisation: Discretisation, goal: Goal, most: int, shift: float = math.inf) -> Expansion | None:
    """The series of least degree that meets the goal, unless that degree is above `most`."""
    key = goal.family.key, most, shift
    found = discretisation.memo.get(key, partial(_shortest_basis, discretisation, goal, most, shift))
    if found is None:
        return None
    basis, dips = found
    values = goal.function(basis.nodes)
    coefficients = basis.project(values)
    if len(dips):  # A series for γ² that dips below 0 is no covariance, so its first term is raised.
        terms = torch.from_numpy(series_terms(basis.nodes[dips], shift, discretisation.bound, coefficients.shape[-1]))
        lifts = goal.deficit(values[..., dips], coefficients @ terms - values[..., dips]) / terms[0]
        coefficients = coefficients + torch.nn.functional.pad(lifts.amax(-1, keepdim=True), (0, len(terms) - 1))
    return Expansion(basis, coefficients)


def _shortest_basis(
    discretisation: Discretisation, goal: Goal, most: int, shift: float
) -> tuple[SeriesBasis, np.ndarray] | None:
    """The basis for the goal's family, and the nodes that decide how far a series must be lifted to stay non-negative.

    Neighbours often have a jump, as those of a ReLU network do, which no degree can follow. So that each step does not
    pay for a search in vain, a search for them ends when a long series has stopped gaining on its error.
    """
    family, last_excess = goal.family, math.inf
    # Fewer nodes than this would hardly see the density's peak.
    peak = 8 * math.sqrt(discretisation.bound / family.first_change(0.5)) if math.isinf(shift) else 1
    intervals = 2 ** max(8, math.ceil(math.log2(min(peak, _NODES_PER_TERM * most + 1))))
    while True:
        top = min(intervals // _NODES_PER_TERM, most)
        truncations = _Truncations(discretisation, family, intervals, shift)
        is_resolved = truncations.sees_every_feature()
        if is_resolved and (degree := truncations.shortest(top)) is not None:
            return series_basis(discretisation, degree + 1, intervals, shift), truncations.dips(degree)
        if top == most:
            return None
        if is_resolved and goal.has_neighbours and 2 * top > LONG_DEGREE:
            excess = truncations.excess(top)
            if excess > _STALLED_SHARE * last_excess:
                return None
            last_excess = excess
        intervals *= 2


class _Truncations:
    """The Chebyshev interpolant of a goal, and the error of truncating it at each degree."""

    def __init__(self, discretisation: Discretisation, goal: Goal, intervals: int, shift: float) -> None:
        self._goal = goal
        self._nodes = series_basis(discretisation, 1, intervals, shift).nodes
        self._first_term = resolvent(self._nodes, shift)
        self._values = goal.values(self._nodes)
        self._transform = dct(self._values / self._first_term, 1) / (2 * intervals)

    def sees_every_feature(self) -> bool:
        """Whether the nodes follow the profile. A peak between two of them would pass for a smooth function."""
        goal = self._goal
        seen = np.array(
            [np.interp(np.maximum(goal.spectrum.nodes, goal.start), self._nodes, row) for row in self._values]
        )
        return bool(np.all(np.abs(seen - goal.profile) <= _MOST_UNSEEN * np.abs(goal.profile).max(1, keepdims=True)))

    def _errors(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The errors, and the multiple of the first term that each node needs for γ² to stay non-negative."""
        dropped = self._transform.copy()
        dropped[:, : degree + 1] = 0
        errors = -dct(dropped, 1) * self._first_term
        return errors, self._goal.deficit(self._values, errors) / self._first_term

    def excess(self, degree: int) -> float:
        """The error at this degree, over what the goal allows."""
        errors, lifts = self._errors(degree)
        return self._goal.excess(self._nodes, self._values, errors + lifts.max(1, keepdims=True) * self._first_term)

    def shortest(self, top: int) -> int | None:
        """Nearly the least degree up to `top` that meets the goal, or None.

        The error follows the sum of the dropped coefficients, so each trial predicts the next, and two or three do.
        """
        sizes = np.abs(self._transform)
        tails = np.cumsum((sizes / sizes.sum(1, keepdims=True)).max(0)[::-1])[::-1][1 : top + 2]
        failed, passed, allowed = -1, top + 1, self._goal.tol
        for trial in itertools.count():
            guess = int(np.count_nonzero(tails > allowed)) if trial < _PREDICTED_TRIALS else (failed + passed) // 2
            if passed - failed <= 1 or (passed <= top and guess >= passed - 1 - passed // _SPARE_TERMS):
                break
            degree = min(max(guess, failed + 1), passed - 1)
            excess = self.excess(degree)
            failed, passed = (failed, degree) if excess <= 1 else (degree, passed)
            allowed = 0.9 * tails[degree] / max(excess, 1e-300)
        return passed if passed <= top else None

    def dips(self, degree: int) -> np.ndarray:
        """For each member whose truncated γ² may fall below 0, the node at which it falls furthest."""
        if self._goal.kind != "covariance":
            return np.zeros(0, dtype=int)
        lifts = self._errors(degree)[1]
        return np.unique(lifts.argmax(1)[lifts.any(1)])


class FixedDegree:
    """The Chebyshev series P of γ in λ, cut at a given degree. It stands in for γ from then on."""

    def __init__(self, discretisation: Discretisation, goal: Goal, degree: int) -> None:
        # Enough nodes that these are the series' coefficients, and not an interpolant's.
        needed = max(4 * degree, 512, 4 * math.sqrt(discretisation.bound / goal.first_change(0.01)))
        basis = series_basis(discretisation, degree + 1, 2 ** min(math.ceil(math.log2(needed)), 20))
        self._discretisation, self._degree = discretisation, degree
        self.root = Expansion(basis, basis.coefficients(goal.function))

    def __call__(self, eigenvalues: np.ndarray) -> Tensor:
        pieces = np.array_split(eigenvalues, 1 + len(eigenvalues) * self._degree // 2**22)
        terms = (series_terms(piece, math.inf, self._discretisation.bound, self._degree + 1) for piece in pieces)
        return torch.cat([self.root.coefficients @ torch.from_numpy(term) for term in terms], -1)

    def square(self) -> Expansion:
        """P² exactly, as a series of twice the degree."""
        count = 2 * self._degree + 1
        basis = series_basis(self._discretisation, count, count)
        signed = self.root.coefficients * torch.from_numpy((-1.0) ** np.arange(self._degree + 1))
        return Expansion(basis, basis.project(torch.fft.rfft(signed, 2 * count).real.square()))


def degree_by_cutoff(discretisation: Discretisation, gamma: Function, cutoff: float, most: int) -> int | None:
    """The least K from which on |cₖ / c_max| < cutoff, as in Lang and Pereira, or None if that is above `most`."""
    intervals = 512
    while intervals <= 8 * most:
        with torch.no_grad():
            sizes = series_basis(discretisation, intervals // 2, intervals).coefficients(gamma).abs()
        sizes[..., 0] *= 2
        large = (sizes >= cutoff * sizes.amax(-1, keepdim=True)).reshape(-1, intervals // 2).any(0)
        if (degree := int(large.nonzero().max()) + 1) < intervals // 4:
            return degree if degree <= most else None
        intervals *= 2
    return None

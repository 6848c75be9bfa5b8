"""Many group effects that are scattered over a field, and would fill a joint factor.

Write H = [[F, B], [Bᵀ, G]], with the effects last. Only F is factored. The Schur complement S = G − BᵀF⁻¹B is nearly
diagonal for the same reason that the factor would be full: no two groups see the same part of the field. Conjugate
gradients solve with it, and give log det S from a few probes. With E = [−F⁻¹B; I], H⁻¹ = F⁻¹ ⊕ 0 + E S⁻¹ Eᵀ, and the
same probes estimate the second part. A shift of all of a term's effects is the one direction that a field can mimic,
and is taken exactly.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from gpmanifold._laplacian.matrices import find_entries
from gpmanifold._laplacian.pattern import analyse
from gpmanifold._numerics.cholesky import Analysis
from gpmanifold._numerics.conjugate_gradients import ProbedInverse, conjugate_gradients, probe_inverse
from gpmanifold._numerics.patterns import on_pattern, outer_on, pattern_places

MOST_JOINT_EFFECTS = 1000  # A dense block of this side is still cheap to factor, however scattered the groups are.
_PROBES = 16  # The compiled solves work on this many columns together.
_SOLVE_TOLERANCE, _PROBE_TOLERANCE = 1e-6, 2e-3  # A probe's solve only has to beat the error of sampling.
_SCATTERED = 0.1  # The spread of a group's places in the elimination order, which is 0.29 if they are random.


def analyse_joint(pattern: sparse.csr_array, effects: list[slice]) -> "Analysis | CrossedAnalysis":
    """The analysis of H's pattern. Large spans of `effects` stay out of the factor if many are scattered."""
    labels = np.full(pattern.shape[0], -1)
    for number, span in enumerate(span for span in effects if span.stop - span.start > MOST_JOINT_EFFECTS):
        labels[span] = number
    if (labels >= 0).all():
        labels -= 1
    if (labels >= 0).any():
        crossed = CrossedAnalysis(pattern, labels)
        if crossed.scattered > max(MOST_JOINT_EFFECTS, len(crossed.effects) / 4):
            return crossed
    return analyse(pattern)


class CrossedAnalysis:
    """H's pattern, split into the blocks F, B and G, with an ordering of F alone.

    Attributes:
        factored: The rows of F.
        effects: The rows of G.
        shifts: For each term in G, the column that moves all its effects by 1.
        scattered: How many effects see parts of the field that are far apart in F's elimination order.
    """

    def __init__(self, pattern: sparse.csr_array, labels: np.ndarray) -> None:
        """`labels` is −1 for the rows of F, and otherwise the number of the row's term."""
        self.pattern, self.factored, self.effects = pattern, np.flatnonzero(labels < 0), np.flatnonzero(labels >= 0)
        self.shifts = (labels[self.effects, None] == np.arange(labels.max() + 1)).astype(float)
        numbered = on_pattern(pattern, np.arange(1, pattern.nnz + 1))
        pairs = (self.factored, self.factored), (self.factored, self.effects), (self.effects, self.effects)
        self._blocks = [numbered[rows][:, columns].sorted_indices() for rows, columns in pairs]
        self.inner = analyse(self._blocks[0])
        self.entries, self.flops = self.inner.entries, self.inner.flops
        self.inner_positions = find_entries(pattern, *(self.factored[part] for part in pattern_places(self._blocks[0])))
        rows, groups = pattern_places(self._blocks[1])
        ranks = np.argsort(self.inner.order)[rows] / len(self.factored)
        counts, first, second = (np.bincount(groups, ranks**k, len(self.effects)).clip(k == 0) for k in range(3))
        self.scattered = int(np.sum(second / counts - (first / counts) ** 2 > _SCATTERED**2))

    def factor(self, matrix: sparse.csr_array) -> "CrossedFactor":
        return CrossedFactor(self, *(on_pattern(block, matrix.data[block.data - 1]) for block in self._blocks))


class CrossedFactor:
    """What the routes need of a `Factor`. Its log-determinant and selected inverse have a Monte Carlo error."""

    def __init__(
        self,
        analysis: CrossedAnalysis,
        factored: sparse.csr_array,
        coupling: sparse.csr_array,
        effects: sparse.csr_array,
    ) -> None:
        """The three matrices are F, B and G."""
        self._analysis, self._inner = analysis, analysis.inner.factor(factored)
        self._coupling, self._among_effects = coupling, effects
        # The diagonal of G overstates S's by what the field explains. One common share is taken off.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(analysis.effects), 1))
        signs /= np.sqrt(effects.diagonal())[:, None]
        self._diagonal = effects.diagonal() * abs(np.mean(signs * self._schur(signs)))
        self._shifts_inverse = np.linalg.inv(analysis.shifts.T @ self._schur(analysis.shifts))

    def _schur(self, effects: np.ndarray) -> np.ndarray:
        """S effects."""
        return self._among_effects @ effects - self._coupling.T @ self._inner.solve(self._coupling @ effects)

    def _along_shifts(self, loads: np.ndarray) -> np.ndarray:
        """The part of S⁻¹ loads that lies along the shifts."""
        return self._analysis.shifts @ (self._shifts_inverse @ (self._analysis.shifts.T @ loads))

    def _extend(self, effects: np.ndarray, loads: np.ndarray | float = 0.0) -> np.ndarray:
        """Whole columns that have these effects, and solve F's rows of H x = loads."""
        result = np.empty((self._analysis.pattern.shape[0], effects.shape[1]))
        result[self._analysis.factored] = self._inner.solve(loads - self._coupling @ effects)
        result[self._analysis.effects] = effects
        return result

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        loads = rhs[self._analysis.factored]
        rest = rhs[self._analysis.effects] - self._coupling.T @ self._inner.solve(loads)

        def precondition(residual: np.ndarray) -> np.ndarray:
            return residual / self._diagonal[:, None] + self._along_shifts(residual)

        return self._extend(conjugate_gradients(self._schur, precondition, rest, _SOLVE_TOLERANCE)[0], loads)

    def _probe(self, seed: int) -> ProbedInverse:
        return probe_inverse(self._schur, self._diagonal, _PROBES, seed, _PROBE_TOLERANCE)

    @cached_property
    def _probed(self) -> ProbedInverse:
        return self._probe(0)

    @property
    def logdet(self) -> float:
        return self._inner.logdet + self._probed.logdet

    @property
    def logdet_error(self) -> float:
        return self._probed.logdet_error

    @cached_property
    def _known_inverse(self) -> np.ndarray:
        """The part of H⁻¹ that needs no probes: F⁻¹, and what the shifts add."""
        shifts = self._extend(self._analysis.shifts)
        entries = outer_on(self._analysis.pattern, shifts @ self._shifts_inverse, shifts)
        entries[self._analysis.inner_positions] += self._inner.selected_inverse().data
        return entries

    def selected_inverse(self, seed: int = 0) -> sparse.csr_array:
        """An estimate of H⁻¹ on the pattern. Each seed gives an independent one."""
        left, right, *_ = self._probe(seed) if seed else self._probed
        left = left - self._along_shifts(self._diagonal[:, None] * right)
        right = right - self._along_shifts(self._schur(right))
        estimate = outer_on(self._analysis.pattern, self._extend(left), self._extend(right))
        return on_pattern(self._analysis.pattern, self._known_inverse + estimate)

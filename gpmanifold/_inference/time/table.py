"""The table route: rotate in time, solve in space, and condition on the gaps.

It serves rows that are cells of a table of times × places, with a noise that does not change in time. full_table.py
describes the first two steps, and gaps.py the third.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._inference.sparse import mean_over_seeds
from gpmanifold._inference.system import Evaluation, Slopes
from gpmanifold._inference.time.base import TimeSystem
from gpmanifold._inference.time.full_table import Correction, FullTable
from gpmanifold._inference.time.gaps import PROBES, Gaps
from gpmanifold._inference.time.separable import PIECE_ENTRIES, AnchoredTerm
from gpmanifold._latent.latent import Change
from gpmanifold._latent.stack import Stack, StackSites

_TOLERANCE = 1e-7
# Among many gaps, an exact variance takes about this many solves with the full table. So does a probe.
_SOLVES_PER_FORM = 10
# Variances are exact if that takes no longer than this, or no longer than a few rounds of probes.
_EXACT_SECONDS, _EXACT_COUNT = 10.0, 4 * PROBES


class TableSystem(TimeSystem):
    def __init__(self, prior: Stack, sites: StackSites, noise: Tensor, full: FullTable, seed: int) -> None:
        super().__init__(prior, sites, noise)
        self._full, self._timetable, self._gaps, self._seed = full, full.timetable, Gaps(full), seed
        self.route, self.degrees, self.has_cheap_slopes = full.route, full.degrees, full.has_cheap_slopes
        self.is_exact = full.is_exact and self._gaps.are_exact

    @cached_property
    def anchored_terms(self) -> Sequence[AnchoredTerm] | None:  # type: ignore[override]
        return self._full.anchored_terms()

    def _modes(self, rhs: Tensor) -> Tensor:
        return self._full.modes(self._timetable.table(rhs.detach()))

    def _columns(self, solved: Tensor) -> Tensor:
        return self._timetable.columns(self._full.table(solved))

    def _solved(self, rhs: Tensor, tolerance: float) -> Tensor:
        return self._gaps.corrected(self._full.solve(self._modes(rhs), tolerance), tolerance)

    def solve(self, rhs: Tensor, tolerance: float = _TOLERANCE) -> Tensor:
        return self._columns(self._solved(rhs, tolerance))

    def approximate_solve(self, rhs: Tensor) -> Tensor:
        if self._timetable.gap_count:
            return super().approximate_solve(rhs)
        return self._columns(self._full.approximate_solve(self._modes(rhs)))

    @cached_property
    def _correction(self) -> Correction:
        return self._gaps.correction(self._seed, self._gaps.probes_for_slopes)

    def evaluate(self, rhs: Tensor) -> Evaluation:
        if self._timetable.gap_count:  # The zeros in the gaps are far from the data, so the solve must be tight.
            solution, (_, logdet, error) = self.solve(rhs), self._full.evaluate(self._modes(rhs[:, :0]))
        else:
            solved, logdet, error = self._full.evaluate(self._modes(rhs))
            solution = self._columns(solved)
        return Evaluation(solution, logdet + self._correction.logdet, math.hypot(error, self._correction.logdet_error))

    def product(self, term: int, change: Change, vectors: Tensor) -> Tensor:
        return self._timetable.columns(self._full.product(term, change, self._timetable.table(vectors)))

    def slopes(self, term: int, change: Change, vectors: Tensor, *, cheap: bool = False) -> Slopes:
        traces, products = self._full.slopes(term, change, self._timetable.table(vectors), self._correction, cheap)
        return Slopes(traces, self._timetable.columns(products))

    def _at_rows(self, values: Tensor) -> Tensor:
        return self._timetable.columns(values[..., None])[:, 0]

    @staticmethod
    def _diagonal_of(correction: Correction, apply: Callable[[Tensor], Tensor]) -> Tensor:
        """The diagonal of left rightᵀ, after a linear map of both."""
        left = apply(correction.left)
        return (left * (left if correction.right is correction.left else apply(correction.right))).sum(-1)

    def noise_slopes(self, *, cheap: bool = False) -> Tensor:
        return self._at_rows(self._full.noise_slopes(cheap) - self._diagonal_of(self._correction, self._full.table))

    def _corrected(
        self, if_full: Tensor, sign: float, apply: Callable[[Tensor], Tensor], tables: Callable[[np.ndarray], Tensor]
    ) -> Tensor:
        """`if_full` plus or minus cᵀ B G⁻¹ Bᵀ c for several tables c, exactly or to a small relative error.

        `apply` gives the products of all the c with solved modes, and `tables` gives the c with chosen numbers.
        """
        if not self._timetable.gap_count:
            return if_full
        if self._gaps.are_exact:
            return if_full + sign * self._diagonal_of(self._correction, apply)
        count = len(if_full)
        seconds = count * _SOLVES_PER_FORM * self._full.solve_seconds

        def estimate(seed: int) -> Tensor:
            correction = self._gaps.correction(self._seed + seed) if seed else self._correction
            return if_full + sign * self._diagonal_of(correction, apply)

        if if_full.requires_grad or (count > _EXACT_COUNT and seconds > _EXACT_SECONDS):
            try:
                return mean_over_seeds(estimate)
            except _limits.AccuracyError:
                if if_full.requires_grad or seconds > _limits.VARIANCE_SECONDS:
                    raise
        pieces = np.array_split(np.arange(count), 1 + 4 * count * math.prod(self._timetable.shape) // PIECE_ENTRIES)
        return if_full + sign * torch.cat([self._gaps.forms(tables(piece)) for piece in pieces if len(piece)])

    def inverse_diagonal(self) -> Tensor:
        def units(rows: np.ndarray) -> Tensor:
            columns = self.noise.new_zeros(len(self.noise), len(rows))
            columns[rows, np.arange(len(rows))] = 1.0
            return self._timetable.table(columns)

        return self._corrected(self._at_rows(self._full.diagonal()), -1.0, self._columns, units)

    def smooth(self, values: Tensor, tolerance: float = 1e-5) -> tuple[Tensor, Callable[[StackSites], Tensor]]:
        solved = self._solved(values, _TOLERANCE)
        return self._columns(solved), self._full.mean(solved)

    def _covariances(self, targets: StackSites, numbers: np.ndarray) -> Tensor:
        """Those of some targets with every cell, as tables."""
        return self.prior.cross(self._timetable.all_cells, targets[numbers]).reshape(*self._timetable.shape, -1)

    def _variance(self, targets: StackSites) -> Tensor:
        def means(solved: Tensor) -> Tensor:
            return self._full.mean(solved)(targets)

        return self._corrected(self._full.variance(targets), 1.0, means, partial(self._covariances, targets))

    def posterior_variance(self, targets: StackSites) -> Tensor:
        if targets.wants_gradient and not self._gaps.are_exact and len(targets) <= _EXACT_COUNT:
            return self.variance_by_solves(targets).clamp_min(0)
        variance = self.noise.new_zeros(len(targets))
        for rows in self._full.pieces(targets) if len(targets) else ():
            piece = targets if len(rows) == len(targets) else targets[rows]
            variance = variance.index_copy(0, torch.from_numpy(rows), self._variance(piece))
        return variance.clamp_min(0)

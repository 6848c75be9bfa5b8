"""The empty cells of a table.

Leaving cells out is conditioning on them. Let F be the inverse covariance of the full table, B its columns at the gaps,
and G their rows there. The filled cells then have the inverse F − B G⁻¹ Bᵀ, and the log-determinant of the full table
plus log det G. A few gaps are taken exactly. Among many, G is near a banded matrix L Lᵀ, since gaps that are far apart
in time say little about each other. Conjugate gradients then solve with L⁻¹ G L⁻ᵀ, which is near the identity, and a
few probes estimate its log-determinant and its inverse.
"""

from functools import cached_property

import numpy as np
import torch
from scipy.linalg.lapack import dtbtrs
from torch import Tensor

from gpmanifold._inference.time.full_table import Correction, FullTable, no_correction
from gpmanifold._numerics.conjugate_gradients import conjugate_gradients, probe_inverse

PROBES = 16
# Half as many serve a likelihood if G has a band, and the gaps are no more than this share of the rows.
_SMALL_SHARE = 0.05
_NEGLIGIBLE_BIAS = 1e-4  # Relative to the correction, and a tenth of what an unfinished solve may leave.
# An unfinished solve biases an estimate by about this share, which is far below the error of the probes.
_PROBE_TOLERANCE = 1e-3
# Solves with the full table must be this much more accurate than the iteration that they are part of.
_INNER_ACCURACY = 0.1
_TIGHT_TOLERANCE = 1e-7


class Gaps:
    """The correction for the gaps of a table's timetable, of which there may be none."""

    def __init__(self, full: FullTable) -> None:
        self._full, self._count = full, full.timetable.gap_count
        self.are_exact = not self._count or full.has_few_gaps

    def _columns(self, loads: Tensor, tolerance: float) -> Tensor:
        """B loads, as solved modes."""
        return self._full.solve(self._full.modes_of_gaps(loads), _INNER_ACCURACY * tolerance)

    @cached_property
    def _factor(self) -> np.ndarray:
        return np.asfortranarray(self._full.factor_among_gaps())

    def _whiten(self, columns: Tensor) -> np.ndarray:
        """L⁻¹ columns."""
        return dtbtrs(self._factor, columns.numpy(), uplo="L")[0]

    def _loads(self, white: np.ndarray) -> Tensor:
        """L⁻ᵀ white."""
        return torch.from_numpy(np.ascontiguousarray(dtbtrs(self._factor, white, uplo="L", trans="T")[0]))

    def _multiply(self, white: np.ndarray, tolerance: float) -> np.ndarray:
        """L⁻¹ G L⁻ᵀ white."""
        return self._whiten(self._full.at_gaps(self._columns(self._loads(white), tolerance)))

    def _solve_among_gaps(self, values: Tensor, tolerance: float) -> Tensor:
        """G⁻¹ values."""
        white = conjugate_gradients(lambda v: self._multiply(v, tolerance), np.copy, self._whiten(values), tolerance)[0]
        return self._loads(white)

    @property
    def probes_for_slopes(self) -> int:
        """The number of probes for a likelihood and its gradient.

        They move a gradient by at most √(gaps / rows / probes) of its standard deviation.
        """
        is_small_share = self._count <= _SMALL_SHARE * len(self._full.timetable.when)
        return PROBES // 2 if is_small_share and not self.are_exact and len(self._factor) > 1 else PROBES

    def correction(self, seed: int, probes: int = PROBES) -> Correction:
        """The exact correction, or else an estimate that is independent of those for other seeds."""
        if self.are_exact:
            return self._exact[0]
        solved, signs, logdet, error = probe_inverse(
            lambda white: self._multiply(white, _PROBE_TOLERANCE), np.ones(self._count), probes, seed, _PROBE_TOLERANCE
        )
        logdet += 2 * float(np.log(self._factor[0]).sum())
        # The midpoint of the two sides can serve as both, at half the cost, with their squared distance as a bias.
        if np.square((solved - signs) / 2).sum() <= _NEGLIGIBLE_BIAS * np.square(signs).sum():
            both = self._columns(self._loads((solved + signs) / 2), _PROBE_TOLERANCE)
            return Correction(both, both, logdet, error)
        left, right = (self._columns(self._loads(side), _PROBE_TOLERANCE) for side in (solved, signs))
        return Correction(left, right, logdet, error)

    @cached_property
    def _exact(self) -> tuple[Correction, Tensor]:
        """The correction, and the Cholesky factor of G."""
        identity = torch.eye(self._count, dtype=torch.float64)
        if not self._count:
            return no_correction(self._full.timetable), identity
        columns = self._columns(identity, _TIGHT_TOLERANCE)
        factor = torch.linalg.cholesky(self._full.at_gaps(columns))
        root = torch.linalg.solve_triangular(factor.T, columns.flatten(0, 1), upper=True, left=False)
        root = root.reshape(columns.shape)
        return Correction(root, root, 2 * factor.diagonal().log().sum().item(), 0.0), factor

    def corrected(self, solved: Tensor, tolerance: float) -> Tensor:
        """The solved modes for the filled cells alone, from those for the full table."""
        if not self._count or not solved.shape[2]:
            return solved
        at_gaps = self._full.at_gaps(solved)
        if self.are_exact:
            correction, factor = self._exact
            return solved - correction.left @ torch.linalg.solve_triangular(factor, at_gaps, upper=False)
        return solved - self._columns(self._solve_among_gaps(at_gaps, tolerance), tolerance)

    def forms(self, tables: Tensor) -> Tensor:
        """cᵀ B G⁻¹ Bᵀ c for each table c. Its error is the square of that of a solve."""
        at_gaps = self._full.at_gaps(self._full.solve(self._full.modes(tables), _TIGHT_TOLERANCE))
        return (at_gaps * self._solve_among_gaps(at_gaps, _TIGHT_TOLERANCE**0.5)).sum(0)

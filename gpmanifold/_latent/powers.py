"""The matrices Pⱼ = C (C⁻¹R / τ)ʲ in the lumped mass, of which every sparse precision of a field is a sum.

τ is the spectrum's typical eigenvalue. All are stored on the pattern of the highest, which outlives a change of metric.
With G = C⁻¹R / τ, Pⱼ₊₁ = Pⱼ G, so ⟨Z, δPⱼ₊₁⟩ = ⟨Z Gᵀ, δPⱼ⟩ + ⟨Pⱼ Z, δG⟩. Running that down from the highest power
gives the gradient of ⟨Z, Σ cⱼ Pⱼ⟩ in C and R, and needs no entry outside the pattern.
"""

from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.pattern import least_entries
from gpmanifold._latent.changes import OfGeometry, matrix_changes
from gpmanifold._latent.latent import Precision
from gpmanifold._memo import Memo
from gpmanifold._numerics.patterns import on_pattern, ones, pattern_places, product_on

_UNCOUPLED = 1e-11  # An entry of the stiffness this far below its diagonal ones is the rounding error of a zero.


class Powers:
    """P₀ to P_degree, as the rows of `entries` on one `pattern`."""

    def __init__(
        self, discretisation: Discretisation, degree: int, cap: float | None, pattern: sparse.csr_array | None
    ) -> None:
        """With a `cap`, the stiffest cells are softened to it. Without a `pattern`, these values decide it."""
        self._discretisation, self.softened = discretisation, cap is not None
        soften, mass = discretisation.soften, discretisation.lumped_mass
        self.stiffness = discretisation.stiffness.scipy if cap is None or soften is None else soften(cap)
        step = self.stiffness.copy()
        rows = np.repeat(np.arange(len(mass)), np.diff(step.indptr))
        if pattern is None:  # A right angle uncouples the opposite edge up to rounding, and the powers are sparser.
            root = np.sqrt(step.diagonal())
            step.data[np.abs(step.data) < _UNCOUPLED * root[rows] * root[step.indices]] = 0
        step.data /= (mass * discretisation.spectrum.typical)[rows]
        if pattern is None:
            step.eliminate_zeros()
            pattern = _pattern_of_power(step, degree, self.stiffness)
        self.pattern, self._step = pattern, step
        self.entries = np.empty((degree + 1, pattern.nnz))
        self.entries[0] = product_on(
            pattern, sparse.diags_array(mass, format="csr"), sparse.eye_array(len(mass)).tocsr()
        )
        for power in range(degree):
            self.entries[power + 1] = product_on(pattern, on_pattern(pattern, self.entries[power]), step)

    def geometry_slope(self, change: OfGeometry, coefficients: np.ndarray, inverse: np.ndarray) -> Tensor:
        """⟨Z, δ Σ cⱼ Pⱼ⟩ at a fixed τ, where `inverse` holds Z on the pattern."""
        pattern, step, discretisation = self.pattern, self._step, self._discretisation
        back, by_step, adjoint = sparse.csr_array(step.T), np.zeros(step.nnz), coefficients[-1] * inverse
        for power in range(len(coefficients) - 2, -1, -1):
            by_step += product_on(step, on_pattern(pattern, self.entries[power]), on_pattern(pattern, adjoint))
            adjoint = coefficients[power] * inverse + product_on(pattern, on_pattern(pattern, adjoint), back)
        mass = discretisation.lumped_mass
        by_mass = on_pattern(pattern, adjoint).diagonal() - on_pattern(step, by_step * step.data).sum(axis=1) / mass
        by_stiffness = by_step / np.repeat(mass * discretisation.spectrum.typical, np.diff(step.indptr))
        of_mass, of_stiffness = matrix_changes(change)
        return of_mass @ torch.from_numpy(by_mass) + of_stiffness @ torch.from_numpy(by_stiffness)


def _pattern_of_power(step: sparse.csr_array, degree: int, stiffness: sparse.csr_array) -> sparse.csr_array:
    """The pairs of vertices that are at most `degree` steps apart, and those that the stiffness stores."""
    neighbours = pattern = ones(ones(step) + sparse.eye_array(step.shape[0], dtype=np.float32, format="csr"))
    for _ in range(degree - 1):
        pattern = ones(pattern @ neighbours)
    pattern = ones(sparse.csr_array(pattern + pattern.T + ones(stiffness)))
    pattern.sort_indices()
    return pattern


class SumOfPowers(Precision):
    """Q = Σ coefficients[j] Pⱼ. If the geometry `moves`, only the pattern is kept in the memo."""

    def __init__(
        self, discretisation: Discretisation, coefficients: np.ndarray, cap: float | None, moves: bool, memo: Memo
    ) -> None:
        self._coefficients, self.degree = coefficients, (degree := len(coefficients) - 1)
        if moves:
            self.key, stiffness = (discretisation.pattern.key, degree), discretisation.stiffness.scipy
            pattern = memo.get(self.key, lambda: _pattern_of_power(stiffness, degree, stiffness))
            self._powers = Powers(discretisation, degree, cap, pattern)
        else:
            self.key = discretisation, degree, cap
            self._powers = memo.get(self.key, lambda: Powers(discretisation, degree, cap, None))
        self.count = self._powers.pattern.nnz

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return pattern_places(self._powers.pattern)

    def least_fill(self) -> float:
        return least_entries(self._powers.pattern)

    @cached_property
    def entries(self) -> np.ndarray:
        return self._coefficients @ self._powers.entries

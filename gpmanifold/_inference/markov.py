"""The preconditioner M = A Q⁻¹ Aᵀ + D, with the sparse precision Q = √C p(S) √C in the lumped mass."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from gpmanifold import _limits
from gpmanifold._inference.markov_design import Design
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.matrices import Matrix, find_entries
from gpmanifold._laplacian.pattern import analyse
from gpmanifold._laplacian.sites import Sites
from gpmanifold._numerics.cholesky import Analysis, Factor

MOST_PAIRS = 2**27


class Structure(NamedTuple):
    """All that does not change with the parameters. Every matrix is a vector of entries on one pattern."""

    pattern: sparse.csr_array
    analysis: Analysis
    powers: np.ndarray  # Row j holds √C (S / typical)^j √C.
    forms: sparse.csr_array  # From a matrix Z to diag(A Z Aᵀ). Its transpose makes Aᵀ diag(w) A from w.
    lumped: Discretisation


def build_structure(system: Discretisation, sites: Sites, degree: int, cap: float | None) -> Structure:
    if sites.pair_count > MOST_PAIRS:
        raise _limits.AccuracyError(
            f"The rows of `x` tie {sites.pair_count:,} pairs of vertices together, past the iterative route's limit "
            f'of {MOST_PAIRS:,}. Pass solver="dense", or average over smaller regions.'
        )
    stiffness = system.stiffness.scipy if cap is None or system.soften is None else system.soften(cap)
    lumped = system
    if cap is not None or not system.lumped:
        mass = Matrix.from_diagonal(torch.from_numpy(system.lumped_mass))
        lumped = Discretisation(mass, Matrix.from_scipy(stiffness), system.dim)
    # A right angle uncouples the opposite edge up to rounding. Without it, the powers are much sparser.
    step, root = stiffness.copy(), np.sqrt(stiffness.diagonal())
    step.data[np.abs(step.data) < 1e-11 * np.repeat(root, np.diff(step.indptr)) * root[step.indices]] = 0
    step.eliminate_zeros()
    step = sparse.diags_array(1 / (system.lumped_mass * system.spectrum.typical)) @ step
    powers = [sparse.diags_array(system.lumped_mass, format="csr")]
    for _ in range(degree):
        powers.append(powers[-1] @ step)
    observed = _ones(sites.matrix.scipy)
    pattern = sum(map(_ones, powers), _ones(stiffness)) + observed.T @ observed
    pattern = _ones(sparse.csr_array(pattern + pattern.T))
    pattern.sort_indices()
    entries = np.zeros((degree + 1, pattern.nnz))
    for row, power in zip(entries, powers, strict=True):
        symmetric = ((power + power.T) / 2).tocoo()
        row[find_entries(pattern, symmetric.row, symmetric.col)] = symmetric.data
    forms = sites.quadratic_forms(pattern, system.size)[0].scipy
    return Structure(pattern, analyse(pattern), entries, forms, lumped)


def _ones(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(matrix.nnz, dtype=np.float32), matrix.indices, matrix.indptr), shape=matrix.shape)


class Markov:
    """By Woodbury's identity, everything about M follows from factors of Q and of H = Q + AᵀD⁻¹A."""

    def __init__(self, structure: Structure, design: Design, sites: Sites, noise: np.ndarray) -> None:
        self.structure, self.design = structure, design
        self._matrix, self._noise = sites.matrix.scipy, noise[:, None]
        self._precision = design.coefficients @ structure.powers
        self.posterior = self._factor(self._precision + structure.forms.T @ (1 / noise))

    def _on_pattern(self, entries: np.ndarray) -> sparse.csr_array:
        pattern = self.structure.pattern
        return sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)

    def _factor(self, entries: np.ndarray) -> Factor:
        return self.structure.analysis.factor(self._on_pattern(entries))

    @cached_property
    def prior(self) -> Factor:
        return self._factor(self._precision)

    @property
    def logdet(self) -> float:
        return self.posterior.logdet - self.prior.logdet + float(np.log(self._noise).sum())

    def smooth(self, values: np.ndarray) -> np.ndarray:
        """The Markov field's posterior mean given these observations."""
        return self.posterior.solve(self._matrix.T @ (values / self._noise))

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return (rhs - self._matrix @ self.smooth(rhs)) / self._noise

    def probes(self, count: int, seed: int) -> np.ndarray:
        """Columns with covariance M. Random signs do as well as normal numbers, and vary less."""
        observations, size = self._matrix.shape
        signs = np.random.default_rng(seed).integers(0, 2, (size + observations, count), dtype=np.int8) * 2.0 - 1
        return self._matrix @ self.prior.solve_root(signs[:size], transposed=True) + np.sqrt(self._noise) * signs[size:]

    @cached_property
    def posterior_covariance(self) -> np.ndarray:
        """H⁻¹ on the pattern."""
        return self.posterior.selected_inverse().data

    def inverse_diagonal(self) -> np.ndarray:
        noise = self._noise[:, 0]
        return (1 - self.structure.forms @ self.posterior_covariance / noise) / noise

    def trace_errors(self, probes: np.ndarray) -> np.ndarray:
        """For each coefficient of p: the derivative of log det M, less the probes' estimate of it."""
        exact = self.structure.powers @ (self.posterior_covariance - self.prior.selected_inverse().data)
        fields = self.smooth(probes)
        estimates = [-np.vdot(fields, self._on_pattern(power) @ fields) for power in self.structure.powers]
        return exact - np.array(estimates) / probes.shape[1]

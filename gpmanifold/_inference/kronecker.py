"""The inverse F of K = T ⊗ S + 11ᵀ ⊗ S₀ + I ⊗ D, on a whole table of times × places and on one with gaps.

Let T = U Λ Uᵀ, and let R hold the eigenvectors of S relative to D: RᵀSR = diag(s) and RᵀDR = I. In the *modes* Uᵀ y R
of a table y, K is the diagonal Δₖᵢ = λₖ sᵢ + 1 plus u uᵀ ⊗ RᵀS₀R, with u = Uᵀ1. Woodbury's identity gives F y = y / Δ −
E ∘ C Σₖ (E ∘ y)ₖ, where E = u / Δ, h = Σₖ uₖ Eₖ and C = (I + RᵀS₀R diag(h))⁻¹ RᵀS₀R.

Leaving cells out is conditioning on them. With B the columns of F at the gaps and G their rows there, the observed
cells have the inverse F − B G⁻¹ Bᵀ and the log-determinant log det K + log det G. A few gaps are taken exactly. Between
many, G is near its diagonal, and conjugate gradients and probes serve.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._numerics.conjugate_gradients import conjugate_gradients, probe_inverse

_EXACT_FLOPS, _EXACT_ENTRIES = 1e10, 2**25
PROBES = 16


class Weights(NamedTuple):
    """The gradients of a log-determinant in T, S and S₀."""

    time: Tensor
    space: Tensor
    static: Tensor | None


def _in_time(matrix: Tensor, table: Tensor) -> Tensor:
    return (matrix @ table.flatten(1)).reshape(len(matrix), *table.shape[1:])


def _in_space(matrix: Tensor, table: Tensor) -> Tensor:
    return (table.mT.flatten(0, 1) @ matrix.T).reshape(len(table), table.shape[2], len(matrix)).mT


def both_ways(time: Tensor, space: Tensor, table: Tensor) -> Tensor:
    """(time ⊗ space) times a table (times, places, k)."""
    return _in_time(time, _in_space(space, table))


class Whole:
    def __init__(self, time: Tensor, space: Tensor, static: Tensor | None, noise: Tensor) -> None:
        if time.count_nonzero() == time.diagonal().count_nonzero():
            self.time_values, self.time_vectors = time.diagonal(), torch.eye(len(time), dtype=torch.float64)
        else:
            self.time_values, self.time_vectors = torch.linalg.eigh(time)
        root = noise.rsqrt()[:, None]
        self.space_values, vectors = torch.linalg.eigh(root * space * root.T)
        self.space_vectors = root * vectors
        self.inverse = 1 / (torch.outer(self.time_values, self.space_values).clamp_min(0) + 1)
        self.logdet = (len(time) * noise.log().sum() - self.inverse.log().sum()).item()
        self.ones = self.time_vectors.sum(0)
        self.reach = self.ones[:, None] * self.inverse  # E
        self.strength, self.coupling = self.ones @ self.reach, None  # h and C
        if static is not None:
            root = self.strength.sqrt()[:, None]
            scaled = root * (self.space_vectors.T @ static @ self.space_vectors) * root.T
            factor = torch.linalg.cholesky(scaled + torch.eye(len(scaled)))
            self.coupling = torch.cholesky_solve(scaled, factor) / root / root.T
            self.logdet += 2 * factor.diagonal().log().sum().item()

    def modes(self, table: Tensor) -> Tensor:
        return both_ways(self.time_vectors.T, self.space_vectors.T, table)

    def table(self, modes: Tensor) -> Tensor:
        """The transpose of `modes`."""
        return both_ways(self.time_vectors, self.space_vectors, modes)

    def solve(self, modes: Tensor) -> Tensor:
        solved = self.inverse[..., None] * modes
        if self.coupling is not None:
            solved = solved - self.reach[..., None] * (self.coupling @ _in_time(self.ones[None], solved)[0])
        return solved

    def diagonal(self, *, static: bool = True) -> Tensor:
        """Of F, as a table."""
        diagonal = self.time_vectors.square() @ self.inverse @ self.space_vectors.square().T
        if self.coupling is None or not static:
            return diagonal
        # A few patterns in time span U E, each at the cost of one product of matrices.
        patterns, sizes, loadings = torch.linalg.svd(self.time_vectors @ self.reach / self.strength.sqrt(), False)
        rank = int((sizes > 1e-6 * sizes[0]).sum())
        loadings, patterns = sizes[:rank, None] * loadings[:rank] * self.strength.sqrt(), patterns[:, :rank]
        for first in range(rank):
            pairs = (self.space_vectors * loadings[first]) @ self.coupling * self.space_vectors @ loadings.T
            diagonal -= patterns[:, first, None] * (patterns @ pairs.T)
        return diagonal

    def weights(self, left: Tensor, right: Tensor) -> Weights:
        """Those of F − left rightᵀ, for columns of modes."""
        times, values, reach = self.time_values, self.space_values, self.reach
        time = torch.diag(self.inverse @ values) - (left * values[:, None]).flatten(1) @ right.flatten(1).T
        by_place = (left * times[:, None, None]).mT.flatten(0, 1).T @ right.mT.flatten(0, 1)
        space, static = torch.diag(times @ self.inverse) - by_place, None
        if self.coupling is not None:
            time -= (reach * values * self.coupling.diagonal()) @ reach.T
            space -= self.coupling * (reach.T * times @ reach)
            static = torch.diag(self.strength) - self.strength[:, None] * self.coupling * self.strength
            static -= _in_time(self.ones[None], left)[0] @ _in_time(self.ones[None], right)[0].T
            static = self.space_vectors @ static @ self.space_vectors.T
        time, space = self.time_vectors @ time @ self.time_vectors.T, self.space_vectors @ space @ self.space_vectors.T
        return Weights(time, space, static)


def gaps_are_few(times: int, places: int, gaps: int) -> bool:
    entries = gaps * times * places
    return entries <= _EXACT_ENTRIES and entries * (times + places) <= _EXACT_FLOPS


class Correction(NamedTuple):
    """B G⁻¹ Bᵀ is left rightᵀ in the modes, exactly or on average."""

    left: Tensor
    right: Tensor
    logdet: float
    logdet_error: float


class Gaps:
    def __init__(self, whole: Whole, when: np.ndarray, where: np.ndarray) -> None:
        """`when` is sorted."""
        self._whole, self._when, self._where = whole, when, where
        times, starts = np.unique(when, return_index=True)
        self._runs = list(zip(times.tolist(), map(slice, starts, [*starts[1:], len(when)]), strict=False))
        self.are_few = gaps_are_few(len(whole.time_values), len(whole.space_values), len(when))

    def _from_gaps(self, loads: Tensor) -> Tensor:
        """B loads, as modes."""
        whole = self._whole
        table = loads.new_zeros(*whole.inverse.shape, loads.shape[1])
        for time, run in self._runs:
            table[time] = whole.space_vectors[self._where[run]].T @ loads[run]
        return whole.solve(_in_time(whole.time_vectors.T, table))

    def _at_gaps(self, modes: Tensor) -> Tensor:
        table = _in_time(self._whole.time_vectors, modes)
        rows = [self._whole.space_vectors[self._where[run]] @ table[time] for time, run in self._runs]
        return torch.cat([modes.new_zeros(0, modes.shape[2]), *rows])

    def _multiply(self, loads: np.ndarray) -> np.ndarray:
        return self._at_gaps(self._from_gaps(torch.from_numpy(loads))).numpy()

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return self._whole.diagonal(static=False)[self._when, self._where].numpy()

    def correction(self, seed: int) -> Correction:
        if not self.are_few:
            probed = probe_inverse(self._multiply, self._diagonal, PROBES, seed, 1e-3)
            left, right = (self._from_gaps(torch.from_numpy(side)) for side in probed[:2])
            return Correction(left, right, probed.logdet, probed.logdet_error)
        return self._exact

    @cached_property
    def _exact(self) -> Correction:
        columns = self._from_gaps(torch.eye(len(self._when), dtype=torch.float64))
        factor = torch.linalg.cholesky(self._at_gaps(columns))
        root = torch.linalg.solve_triangular(factor.T, columns.flatten(0, 1), upper=True, left=False)
        root = root.reshape(columns.shape)
        return Correction(root, root, 2 * factor.diagonal().log().sum().item(), 0.0)

    def solve(self, modes: Tensor, tolerance: float) -> Tensor:
        """The observed cells' inverse, from the modes of a table with zeros in the gaps to those of another."""
        solved = self._whole.solve(modes)
        if self.are_few:
            root = self._exact.left
            return solved - root @ (root.flatten(0, 1).T @ modes.flatten(0, 1))
        diagonal, rest = self._diagonal[:, None], self._at_gaps(solved).numpy()
        loads = conjugate_gradients(self._multiply, lambda residual: residual / diagonal, rest, tolerance)[0]
        return solved - self._from_gaps(torch.from_numpy(loads))

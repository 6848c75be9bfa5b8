"""The pair of mass C and stiffness R on the free vertices, and everything that is computed from it once."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.pattern import Pattern
from gpmanifold._laplacian.sites import Sites
from gpmanifold._laplacian.weyl import Spectrum, perron_bound
from gpmanifold._memo import Memo
from gpmanifold._numerics.autograd import (
    GEOMETRY,
    PencilEntries,
    apply_linear,
    through_numpy,
    with_gradient_of,
    with_slopes,
)
from gpmanifold._numerics.cholesky import Analysis, Factor, NotPositiveDefinite
from gpmanifold._numerics.pencil import DiagonalPencil, Pencil, scale_rows

Value = TypeVar("Value")

# How many results are kept, for different shifts. Keeping more saves work when a shift returns, but takes memory: a
# factor takes much, a selected inverse as much as the stiffness, and a log-determinant next to none.
_KEPT_FACTORS, _KEPT_INVERSES, _KEPT_LOGDETS = 14, 48, 256
# Without a mesh, a guess at the bound grows by this factor until it is proved. Each try costs a factorisation.
_BOUND_GROWTH = 1.5
# The bound is rounded up to one of this many values in each doubling, which raises it by at most 2.2%.
_BOUNDS_PER_OCTAVE = 32
# The relative error that storage in single precision may have left in a row of the stiffness.
_SINGLE_PRECISION = 1e-6


def _cached_by_values(compute: Callable[["Discretisation"], Value]) -> "cached_property[Value]":
    """A cached property that is computed once for all copies with equal values, with or without a graph."""
    return cached_property(lambda self: self._computed.get(compute.__name__, partial(compute, self)))


class Discretisation:
    """The matrices C and R, and the eigenproblem R φ = λ C φ. They never change: a new metric makes a new object.

    A shift s names the pencil (C + R/s, C), whose variable is the resolvent s / (λ + s). The shift ∞ names (C, R),
    whose variable is λ. Either variable is mapped so that it runs from −1 at λ = 0 to 1 at λ = `bound`.

    Args:
        mass: C.
        stiffness: R. It stores every entry that C does.
        dim: The dimension of the manifold; 0 for a graph.
        cell_bound: For a mesh, the largest eigenvalue of any one cell with a lumped mass.
        soften: For a mesh, a function from a cap to the stiffness with its stiffest cells scaled down to that cap.
        pattern: That of another discretisation of the same domain, to share.
        moves: Whether the values are those of a metric module at one moment, and so will soon be replaced.
    """

    def __init__(
        self,
        mass: Matrix,
        stiffness: Matrix,
        dim: int,
        cell_bound: float | None = None,
        soften: Callable[[float], sparse.csr_array] | None = None,
        *,
        pattern: Pattern | None = None,
        moves: bool = False,
    ) -> None:
        self.mass, self.stiffness, self.dim, self.soften = mass, stiffness, dim, soften
        self._cell_bound, self.pattern, self.moves = cell_bound, pattern or Pattern(mass, stiffness), moves
        self._detached: Discretisation | None = None
        self._computed = Memo(8)
        self.size = mass.shape[0]
        self.lumped = len(mass.columns) == self.size
        self.diagonal = len(stiffness.columns) == self.size
        self._pencils = Memo(_KEPT_FACTORS, 2 * _limits.CACHE_BYTES)
        self._inverses, self._logdets = Memo(_KEPT_INVERSES), Memo(_KEPT_LOGDETS)
        self.memo = Memo(16)  # For the layers above: bases that they have fitted to this spectrum.

    def __reduce__(self) -> tuple:
        return Discretisation, (self.mass, self.stiffness, self.dim, self._cell_bound, self.soften)

    @property
    def wants_gradient(self) -> bool:
        """Whether autograd is tracking the matrices' values."""
        return torch.is_grad_enabled() and (self.mass.values.requires_grad or self.stiffness.values.requires_grad)

    @property
    def detached(self) -> "Discretisation":
        """The same values and factors, with no autograd graph."""
        if self._detached is None and (self.mass.values.requires_grad or self.stiffness.values.requires_grad):
            self._detached = self._with_values(self.mass.values.detach(), self.stiffness.values.detach())
        return self._detached or self

    @cached_property
    def without_memo(self) -> "Discretisation":
        """A copy with its own `memo`, for the objects that are kept in this one's `memo`.

        If they held this object itself, the reference cycle would delay the freeing of its factors.
        """
        return self._with_values(self.mass.values, self.stiffness.values)

    def tracking(self, mass: Tensor, stiffness: Tensor) -> "Discretisation":
        """A copy that shares the factors, with these equal values that carry an autograd graph."""
        tracked = self._with_values(mass, stiffness)
        tracked._detached = self.detached
        return tracked

    def under_same_bound(self, near: "Discretisation") -> "Discretisation":
        """`near`'s matrices under this one's `bound`, so that one series serves both in a finite difference."""
        other = Discretisation(near.mass, near.stiffness, self.dim, self._cell_bound, pattern=self.pattern, moves=True)
        other.soften, other.bound = near.soften, self.bound
        return other

    def _with_values(self, mass: Tensor, stiffness: Tensor) -> "Discretisation":
        """A copy with equal values in other tensors. It shares all that was computed from the values."""
        matrices = self.mass.with_values(mass), self.stiffness.with_values(stiffness)
        other = Discretisation(
            *matrices, self.dim, self._cell_bound, self.soften, pattern=self.pattern, moves=self.moves
        )
        other._pencils, other._inverses, other._logdets = self._pencils, self._inverses, self._logdets
        other._computed = self._computed
        return other

    @_cached_by_values
    def lumped_mass(self) -> np.ndarray:
        """The diagonal of a diagonal mass matrix: C itself, or else C's diagonal scaled to C's total."""
        diagonal = self.mass.scipy.diagonal()
        if self.lumped:
            return diagonal
        if self.soften is not None:  # For linear elements on a mesh, this multiple of the diagonal is the row sum.
            return diagonal * (self.dim / 2 + 1)
        return diagonal * max(1, self.mass.scipy.sum() / diagonal.sum())

    @_cached_by_values
    def bound(self) -> float:
        """A number that no eigenvalue exceeds."""
        bound = perron_bound(self.stiffness.scipy, self.lumped_mass)
        if self._cell_bound is not None:
            # A consistent mass is at least 1 / (d + 2) times the lumped one, in every cell.
            bound = min(bound, self._cell_bound) * (1 if self.lumped else self.dim + 2)
        elif not self.lumped and bound:
            while not self.pattern.is_definite(self._combine(bound, -1.0)):
                bound *= _BOUND_GROWTH
        if not bound:
            return 1.0
        # Once it is rounded, the bound does not move with small changes to the matrices. Their gradients assume that.
        return 2 ** (math.ceil(_BOUNDS_PER_OCTAVE * math.log2(bound) + 1e-6) / _BOUNDS_PER_OCTAVE)

    @_cached_by_values
    def spectrum(self) -> Spectrum:
        """An estimate of how the eigenvalues are spread."""
        geometric = self._cell_bound is not None
        if self.lumped or geometric:
            ceiling = (1 if self.lumped else self.dim + 2) / self.lumped_mass.min()
        else:
            ceiling = self.analysis.factor(self.mass.scipy).selected_inverse().diagonal().max()
        mass, stiffness, pattern = self.lumped_mass, self.stiffness.scipy, self.pattern
        is_below = partial(pattern.is_below, self.mass.scipy, stiffness)
        return Spectrum(mass, stiffness, pattern.components, self.dim, self.bound, ceiling, geometric, is_below)

    @property
    def analysis(self) -> Analysis:
        return self.pattern.analysis

    @property
    def can_factor(self) -> bool:
        return self.pattern.can_factor

    @property
    def vertex_sites(self) -> Sites:
        """The sites at every free vertex, in order."""
        return self.pattern.vertex_sites

    @_cached_by_values
    def mass_factor(self) -> Factor:
        """The Cholesky factor of C."""
        return self.pattern.mass_analysis.factor(self.mass.scipy)

    @_cached_by_values
    def eigenpairs(self) -> tuple[np.ndarray, Tensor]:
        """All eigenvalues, and eigenvectors that are orthonormal in the mass."""
        _limits.require_dense_block(4 * self.size**2, "An eigendecomposition", "Use a coarser mesh.")
        half = self.mass_factor.solve_root(self.stiffness.scipy.toarray())
        values, vectors = torch.linalg.eigh(torch.from_numpy(self.mass_factor.solve_root(half.T)))
        vectors = torch.from_numpy(self.mass_factor.solve_root(vectors.numpy(), transposed=True))
        return values.numpy().clip(0, self.bound), vectors

    def _combine(self, mass_weight: float, stiffness_weight: float) -> sparse.csr_array:
        return self.pattern.add(self.mass.scipy, self.stiffness.scipy, mass_weight, stiffness_weight)

    def require_definite(self) -> None:
        """Raise unless C is definite and R semi-definite. A series would diverge at an eigenvalue below 0."""
        if not self.lumped and not self.pattern.is_definite(self.mass.scipy):
            raise ValueError("`mass` is not positive definite. Check its assembly, or pass its lumped diagonal.")
        stiffness = self.stiffness.scipy
        magnitudes = abs(stiffness).sum(axis=1)
        slack = _SINGLE_PRECISION * magnitudes
        if np.all(2 * stiffness.diagonal() + slack >= magnitudes):  # Diagonal dominance proves it without a factor.
            return
        if not self.pattern.is_definite(sparse.csr_array(stiffness + sparse.diags_array(slack + (magnitudes == 0)))):
            raise ValueError("`stiffness` has negative eigenvalues. It must discretise −Δ: check its sign.")

    def factor(self, shift: float) -> Factor:
        """The Cholesky factor of C + R / shift."""
        try:
            return self.analysis.factor(self._combine(1.0, 1 / shift))
        except NotPositiveDefinite as error:
            raise _limits.extreme_parameters(
                "The density's range is too long for this mesh's smallest cells: rounding hides the mass beside the "
                "stiffness. Raise `kappa`, or remove the thinnest cells."
            ) from error

    def _ordered(self, matrix: Matrix) -> sparse.csr_array:
        """The matrix with its rows and columns in the factors' elimination order."""
        return matrix.scipy[self.analysis.order][:, self.analysis.order]

    def pencil(self, shift: float) -> Pencil:
        """The Chebyshev recurrence for this shift. The latest few are kept, with their factors."""
        return self._pencils.get(shift, lambda: self._build_pencil(shift))

    def _build_pencil(self, shift: float) -> Pencil:
        if math.isfinite(shift):
            slope = -2 * (1 + shift / self.bound)
            solve = self.factor(shift).solve_ordered
            return Pencil(solve, self.analysis.order, self._ordered(self.mass), slope, -1 - slope)
        if self.lumped:
            return DiagonalPencil(self.lumped_mass, self.stiffness.scipy, 2 / self.bound, -1.0)
        solve = self.factor(shift).solve_ordered
        return Pencil(solve, self.analysis.order, self._ordered(self.stiffness), 2 / self.bound, -1.0)

    def _mass_on_pattern(self) -> Tensor:
        """The values of C at the entries of R, with their graph."""
        zeros = torch.zeros(len(self.stiffness.columns), dtype=torch.float64)
        return zeros.index_add(0, torch.from_numpy(self.pattern.mass_positions), self.mass.values)

    def pencil_entries(self, shift: float) -> PencilEntries | None:
        """The entries of the pencil's two matrices with their graph, or None if no gradient is wanted."""
        if not self.wants_gradient:
            return None
        mass, stiffness = self._mass_on_pattern(), self.stiffness.values
        pair = (mass, stiffness) if math.isinf(shift) else (mass + stiffness / shift, mass)
        return PencilEntries(self.stiffness.rows, self.stiffness.columns, *pair)

    def selected_inverse(self, shift: float) -> np.ndarray:
        """(C + R / shift)⁻¹ at the stiffness's entries."""
        return self._inverses.get(shift, lambda: self.factor(shift).selected_inverse().data)

    def logdet(self, shift: Tensor) -> Tensor:
        """log det(C + R / shift), differentiable twice in the shift, and once in the matrices."""
        key = shift.item()
        if not (self.wants_gradient or shift.requires_grad):
            return torch.tensor(self._logdets.get(key, lambda: self.factor(key).logdet), dtype=torch.float64)
        factor = self.factor(key)
        inverse = torch.from_numpy(factor.selected_inverse().data)
        if self.wants_gradient:
            change = inverse @ (self._mass_on_pattern() + self.stiffness.values / shift)
            return with_gradient_of(factor.logdet, change, GEOMETRY)
        slope = self._logdet_slope(key, inverse.numpy())
        curvature = partial(self._logdets.get, (key, "curvature"), partial(self._logdet_curvature, key))
        return with_slopes(shift.log(), factor.logdet, slope, curvature)

    def _logdet_slope(self, shift: float, inverse: np.ndarray) -> float:
        """The derivative of `logdet` in log(shift), from the selected inverse."""
        return -float(inverse @ self.stiffness.scipy.data) / shift

    def _logdet_curvature(self, shift: float) -> float:
        """The second derivative of `logdet` in log(shift).

        It is a trace that no selected inverse holds. The slope is analytic within π of the real axis, so five-point
        differences of it are right to about 1e-9.
        """
        step, weights = 1 / 64, {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
        shifts = {shift * math.exp(k * step): weight / step for k, weight in weights.items()}
        return sum(w * self._logdet_slope(s, self.factor(s).selected_inverse().data) for s, w in shifts.items())

    def load(self, white: Tensor) -> Tensor:
        """The load vectors √C white of white noise, for standard normal columns (n, k). Their covariance is C."""
        if self.lumped:
            root = self.mass.values.sqrt()[:, None]
            return (
                root.to(white) * white if root.requires_grad else apply_linear(partial(scale_rows, scaling=root), white)
            )
        if torch.is_grad_enabled() and self.mass.values.requires_grad:
            raise ValueError(
                "Samples are not differentiable in a consistent `mass`. Use a lumped one, or `torch.no_grad()`."
            )
        return apply_linear(self._mass_root(), white, self._mass_root(transposed=True))

    def _mass_root(self, **options: Any) -> Callable[[Tensor], Tensor]:
        """The product with C's Cholesky factor, as a function of tensors."""
        return through_numpy(lambda vectors: self.mass_factor.multiply_root(vectors, **options))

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

_KEPT_FACTORS = 14
_KEPT_INVERSES = 48


def _shared(compute: Callable[["Discretisation"], Value]) -> "cached_property[Value]":
    """A cached property that needs only the values, and so is computed once for all that carry them."""
    return cached_property(lambda self: self._computed.get(compute.__name__, partial(compute, self)))


class Discretisation:
    """Values on a pattern. They never change: a metric that has moved makes a new discretisation.

    A shift s names the pencil (C + R/s, C), whose variable is the resolvent s / (λ + s). The shift ∞ names (C, R),
    whose variable is λ. Either variable is mapped so that it runs from −1 at λ = 0 to 1 at λ = `bound`.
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
        """Only a mesh has a bound from its cells, and can scale its stiffest cells down to a cap. `moves` says
        that the values are those of a metric module at one moment."""
        self.mass, self.stiffness, self.dim, self.soften = mass, stiffness, dim, soften
        self._cell_bound, self.pattern, self.moves = cell_bound, pattern or Pattern(mass, stiffness), moves
        self._detached: Discretisation | None = None
        self._computed = Memo(8)
        self.size = mass.shape[0]
        self.lumped = len(mass.columns) == self.size
        self.diagonal = len(stiffness.columns) == self.size
        self._pencils = Memo(_KEPT_FACTORS, 2 * _limits.CACHE_BYTES)
        self._inverses, self._logdets = Memo(_KEPT_INVERSES), Memo(256)
        self.memo = Memo(16)  # For the layers above: bases that they have fitted to this spectrum.

    def __reduce__(self) -> tuple:
        return Discretisation, (self.mass, self.stiffness, self.dim, self._cell_bound, self.soften)

    @property
    def wants_gradient(self) -> bool:
        return torch.is_grad_enabled() and (self.mass.values.requires_grad or self.stiffness.values.requires_grad)

    @property
    def detached(self) -> "Discretisation":
        """The same values and factors, with no autograd graph."""
        if self._detached is None and (self.mass.values.requires_grad or self.stiffness.values.requires_grad):
            self._detached = self._with_values(self.mass.values.detach(), self.stiffness.values.detach())
        return self._detached or self

    @cached_property
    def borrowed(self) -> "Discretisation":
        """The same with another `memo`. What is kept in this one's holds that, so that no cycle delays freeing."""
        return self._with_values(self.mass.values, self.stiffness.values)

    def tracking(self, mass: Tensor, stiffness: Tensor) -> "Discretisation":
        """The same factors, for equal values that carry an autograd graph."""
        tracked = self._with_values(mass, stiffness)
        tracked._detached = self.detached
        return tracked

    def nudged(self, near: "Discretisation") -> "Discretisation":
        """Values very near these, under this bound, so that one series serves both."""
        other = Discretisation(near.mass, near.stiffness, self.dim, self._cell_bound, pattern=self.pattern, moves=True)
        other.soften, other.bound = near.soften, self.bound
        return other

    def _with_values(self, mass: Tensor, stiffness: Tensor) -> "Discretisation":
        matrices = self.mass.with_values(mass), self.stiffness.with_values(stiffness)
        other = Discretisation(
            *matrices, self.dim, self._cell_bound, self.soften, pattern=self.pattern, moves=self.moves
        )
        other._pencils, other._inverses, other._logdets = self._pencils, self._inverses, self._logdets
        other._computed = self._computed
        return other

    @_shared
    def lumped_mass(self) -> np.ndarray:
        diagonal = self.mass.scipy.diagonal()
        if self.lumped:
            return diagonal
        return diagonal * (max(1, self.mass.scipy.sum() / diagonal.sum()) if self.soften is None else self.dim / 2 + 1)

    @_shared
    def bound(self) -> float:
        """A number that no eigenvalue exceeds."""
        bound = perron_bound(self.stiffness.scipy, self.lumped_mass)
        if self._cell_bound is not None:
            bound = min(bound, self._cell_bound) * (1 if self.lumped else self.dim + 2)
        elif not self.lumped and bound:
            while not self.pattern.is_definite(self._combine(bound, -1.0)):
                bound *= 1.5
        # On a coarse scale, the bound does not move with small changes to the matrices, as their gradients assume.
        return 2 ** (math.ceil(32 * math.log2(bound) + 1e-6) / 32) if bound else 1.0

    @_shared
    def spectrum(self) -> Spectrum:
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
    def everywhere(self) -> Sites:
        """Every free vertex, in order."""
        return self.pattern.everywhere

    @_shared
    def mass_factor(self) -> Factor:
        return self.pattern.mass_analysis.factor(self.mass.scipy)

    @_shared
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
        """For matrices that came from outside: a series diverges at any eigenvalue below 0."""
        if not self.lumped and not self.pattern.is_definite(self.mass.scipy):
            raise ValueError("`mass` is not positive definite. Check its assembly, or pass its lumped diagonal.")
        stiffness = self.stiffness.scipy
        magnitudes = abs(stiffness).sum(axis=1)
        slack = 1e-6 * magnitudes  # What storage in single precision may have done.
        if np.all(2 * stiffness.diagonal() + slack >= magnitudes):
            return
        if not self.pattern.is_definite(sparse.csr_array(stiffness + sparse.diags_array(slack + (magnitudes == 0)))):
            raise ValueError("`stiffness` has negative eigenvalues. It must discretise −Δ: check its sign.")

    def factor(self, shift: float) -> Factor:
        """Of C + R / shift."""
        try:
            return self.analysis.factor(self._combine(1.0, 1 / shift))
        except NotPositiveDefinite as error:
            raise _limits.extreme_parameters(
                "The density's range is too long for this mesh's smallest cells: rounding hides the mass beside the "
                "stiffness. Raise `kappa`, or remove the thinnest cells."
            ) from error

    def _ordered(self, matrix: Matrix) -> sparse.csr_array:
        return matrix.scipy[self.analysis.order][:, self.analysis.order]

    def pencil(self, shift: float) -> Pencil:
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
        zeros = torch.zeros(len(self.stiffness.columns), dtype=torch.float64)
        return zeros.index_add(0, torch.from_numpy(self.pattern.mass_positions), self.mass.values)

    def pencil_entries(self, shift: float) -> PencilEntries | None:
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
        """In log(shift)."""
        return -float(inverse @ self.stiffness.scipy.data) / shift

    def _logdet_curvature(self, shift: float) -> float:
        """It is a trace that no selected inverse holds. The slope is analytic within π of the real axis, so five-point
        differences of it are right to about 1e-9."""
        step, weights = 1 / 64, {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
        shifts = {shift * math.exp(k * step): weight / step for k, weight in weights.items()}
        return sum(w * self._logdet_slope(s, self.factor(s).selected_inverse().data) for s, w in shifts.items())

    def load(self, white: Tensor) -> Tensor:
        """√C white, for columns (n, k): white noise, tested against the basis."""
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
        return through_numpy(lambda vectors: self.mass_factor.multiply_root(vectors, **options))

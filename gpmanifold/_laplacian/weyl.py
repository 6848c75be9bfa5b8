"""A cheap model of the spectrum, from Weyl's law. It turns an error in a function of λ into one in covariances."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

# On an even mesh, a vertex's mass times its diagonal entry of S to the power d/2, times Weyl's constant.
_EVEN_MESH = 0.33
# A graph has no dimension. A high one puts few eigenvalues low, which errs towards a small variance and more terms.
_GRAPH_DIMENSION = 4


def weyl_constant(dim: int) -> float:
    """Eigenvalues below λ, per unit of volume and of λ^(d/2), in flat space."""
    return 1 / ((4 * math.pi) ** (dim / 2) * math.gamma(dim / 2 + 1))


class Spectrum:
    """`nodes` cover [0, bound] evenly in log λ, and about `counts` eigenvalues lie at or below each."""

    def __init__(
        self,
        mass: np.ndarray,
        stiffness: sparse.csr_array,
        components: np.ndarray,
        dim: int,
        bound: float,
        ceiling: float,
        geometric: bool,
        is_below: Callable[[float], bool],
    ) -> None:
        """`mass` is lumped, `ceiling` bounds the diagonal of C⁻¹, and `geometric` says that Weyl's constant holds.
        `is_below` proves that a number lies below the spectrum."""
        self._power, self._ceiling = dim / 2, ceiling
        self.volume = float(mass.sum())
        rates = stiffness.diagonal() / mass
        self.typical = float(np.median(rates[rates > 0])) if rates.any() else bound
        power = (dim or _GRAPH_DIMENSION) / 2
        density = weyl_constant(dim) if geometric else _EVEN_MESH / (float(np.median(mass)) * self.typical**power)
        self.lowest = (density * self.volume) ** (-1 / power)

        count = components.max() + 1
        self._at_zero = 2 / np.bincount(components, mass).min()
        with np.errstate(divide="ignore"):
            steepest = np.max(1 / (mass * rates**self._power))
        # A corner reflects the field 2^d times, and a weakly tied vertex has a mode of its own.
        self._growth = max(1.5 * 2**dim * density, 2 * steepest) if dim else math.inf

        self.nodes = np.concatenate([[0.0], np.geomspace(bound * 1e-18, bound, 415)])
        floor = _lowest_eigenvalue(mass, stiffness)
        self._floor, self._is_below = floor, is_below
        masses = np.quantile(mass, np.linspace(0.01, 0.99, 50))
        resolved = np.minimum(1, masses * density * np.maximum(self.nodes - floor, 0)[:, None] ** power).mean(1)
        self.counts = np.where(self.nodes >= floor, count + np.floor((len(mass) - count) * resolved), 0)
        self.counts[-1] = len(mass)

    @cached_property
    def gap(self) -> float:
        """No eigenvalue lies below this. It is positive with a Dirichlet boundary, and takes a factor to prove."""
        candidates = self._floor / 2 * 8.0 ** -np.arange(8 if self._floor else 0)
        return next(filter(self._is_below, candidates.tolist()), 0.0)

    def mean_variance(self, power: np.ndarray) -> np.ndarray:
        """The variance of a field with γ² = `power` at the nodes, roughly and on the low side."""
        return power @ np.diff(self.counts, prepend=0) / self.volume

    def local_count(self, eigenvalues: np.ndarray) -> np.ndarray:
        """A generous estimate of the largest Σ φₖ(x)² over the eigenpairs up to each of `eigenvalues`."""
        if math.isinf(self._growth):
            return np.full(len(eigenvalues), self._ceiling)
        return np.minimum(self._ceiling, self._at_zero + self._growth * eigenvalues**self._power)


def _lowest_eigenvalue(mass: np.ndarray, stiffness: sparse.csr_array) -> float:
    """An estimate from above: 0 if constants cost nothing, else the Rayleigh quotient of a rough R⁻¹C1."""
    diagonal = stiffness.diagonal()
    constant = float(stiffness.sum())
    if constant <= 1e-6 * np.median(diagonal) + 1e-14 * diagonal.sum() or not diagonal.all():
        return 0.0
    with np.errstate(all="ignore"):
        shape, _ = cg(stiffness, mass, rtol=0.05, maxiter=200, M=sparse.diags_array(1 / diagonal))
        quotient = shape @ (stiffness @ shape) / (shape**2 @ mass)
    return float(np.nanmin([max(quotient, 0.0), constant / mass.sum()]))


def perron_bound(stiffness: sparse.csr_array, mass: np.ndarray) -> float:
    """For any positive x, max (|C⁻¹R| x) / x bounds the spectrum. Gershgorin's x = 1 is improved by a few products."""
    magnitudes, weights, bound = abs(stiffness), np.ones(len(mass)), math.inf
    for _ in range(6):
        product = magnitudes @ weights / mass
        bound = min(bound, float(np.max(product / weights)))
        if not bound:
            break
        weights = product / product.max() + 1e-30
    return bound

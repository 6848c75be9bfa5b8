"""A cheap model of the spectrum, from Weyl's law. It turns an error in a function of λ into one in covariances.

On a manifold of dimension d, about c · volume · λ^(d/2) eigenvalues lie below λ, where c is Weyl's constant. A field
with the spectral density γ² has the variance Σ γ²(λₖ) φₖ(x)² at x. So its mean variance follows from the count of
eigenvalues, and its largest from how fast Σ φₖ(x)² can grow with λ at any one point.
"""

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
# The positive nodes start at this share of the bound, which is below float64's precision, with 23 in each decade.
_LOWEST_NODE, _NODE_COUNT = 1e-18, 415
# Margins on the growth of Σ φₖ(x)² at a corner and at a weakly tied vertex, since that is an estimate and no bound.
_CORNER_MARGIN, _VERTEX_MARGIN = 1.5, 2
# The quantiles of the vertices' masses that stand for all of them.
_MASS_QUANTILES = np.linspace(0.01, 0.99, 50)
# Each candidate for the gap is this many times below the one before. Each try costs a factorisation.
_GAP_RATIO, _GAP_TRIES = 8.0, 8
# A Rayleigh quotient's error is of second order in the vector's, so a short and inexact solve is enough.
_SOLVE_TOLERANCE, _SOLVE_STEPS = 0.05, 200
# The products that improve Gershgorin's bound. Any number gives a true bound, and the first few gain the most.
_POWER_STEPS = 6


def weyl_constant(dim: int) -> float:
    """The number of eigenvalues below λ, per unit of volume and of λ^(d/2), in flat space."""
    return 1 / ((4 * math.pi) ** (dim / 2) * math.gamma(dim / 2 + 1))


class Spectrum:
    """An estimate of how a discretisation's eigenvalues are spread, which needs no eigenvalue to be computed.

    Args:
        mass: The lumped mass of each vertex.
        stiffness: R.
        components: The number of each vertex's connected component.
        dim: The dimension of the manifold; 0 for a graph.
        bound: A number that no eigenvalue exceeds.
        ceiling: A bound on the diagonal of C⁻¹, which is Σ φₖ(x)² over all the eigenpairs.
        geometric: Whether the matrices come from a mesh, so that Weyl's constant holds.
        is_below: Says whether a number is proved to lie below the spectrum.

    Attributes:
        nodes: 0, and then values up to `bound` that are even in log λ.
        counts: About how many eigenvalues lie at or below each node.
        volume: The total mass.
        typical: The median of the diagonal of C⁻¹R, which is the size of most eigenvalues.
        lowest: The eigenvalue at which Weyl's law counts the first one.
    """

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
        self._power, self._ceiling = dim / 2, ceiling
        self.volume = float(mass.sum())
        rates = stiffness.diagonal() / mass
        self.typical = float(np.median(rates[rates > 0])) if rates.any() else bound
        power = (dim or _GRAPH_DIMENSION) / 2
        density = weyl_constant(dim) if geometric else _EVEN_MESH / (float(np.median(mass)) * self.typical**power)
        self.lowest = (density * self.volume) ** (-1 / power)

        count = components.max() + 1
        # The constant on a component has φ² = 1 / its mass. This takes twice that of the lightest, as a margin.
        self._at_zero = 2 / np.bincount(components, mass).min()
        with np.errstate(divide="ignore"):
            steepest = np.max(1 / (mass * rates**self._power))
        # A corner reflects the field 2^d times, and a weakly tied vertex has a mode of its own.
        self._growth = max(_CORNER_MARGIN * 2**dim * density, _VERTEX_MARGIN * steepest) if dim else math.inf

        self.nodes = np.concatenate([[0.0], np.geomspace(bound * _LOWEST_NODE, bound, _NODE_COUNT)])
        floor = _lowest_eigenvalue(mass, stiffness)
        self._floor, self._is_below = floor, is_below
        masses = np.quantile(mass, _MASS_QUANTILES)
        # Each vertex adds eigenvalues by Weyl's law for its own mass, until it has added one.
        resolved = np.minimum(1, masses * density * np.maximum(self.nodes - floor, 0)[:, None] ** power).mean(1)
        self.counts = np.where(self.nodes >= floor, count + np.floor((len(mass) - count) * resolved), 0)
        self.counts[-1] = len(mass)

    @cached_property
    def gap(self) -> float:
        """A number that no eigenvalue lies below. With a Dirichlet boundary it is positive, if a factor proves so."""
        candidates = self._floor / 2 * _GAP_RATIO ** -np.arange(_GAP_TRIES if self._floor else 0)
        return next(filter(self._is_below, candidates.tolist()), 0.0)

    def mean_variance(self, power: np.ndarray) -> np.ndarray:
        """A low estimate of the mean variance of a field that has γ² = `power` at the nodes."""
        return power @ np.diff(self.counts, prepend=0) / self.volume

    def local_count(self, eigenvalues: np.ndarray) -> np.ndarray:
        """A generous estimate of the largest Σ φₖ(x)² over the eigenpairs up to each of `eigenvalues`."""
        if math.isinf(self._growth):
            return np.full(len(eigenvalues), self._ceiling)
        return np.minimum(self._ceiling, self._at_zero + self._growth * eigenvalues**self._power)


def _lowest_eigenvalue(mass: np.ndarray, stiffness: sparse.csr_array) -> float:
    """An estimate from above of the lowest eigenvalue.

    It is 0 if constants are in the null space of R. Otherwise it is the Rayleigh quotient after one inexact step of
    inverse iteration from a constant.
    """
    diagonal = stiffness.diagonal()
    constant = float(stiffness.sum())
    # The sum of all entries is 0 if constants are in the null space, up to rounding in single and double precision.
    if constant <= 1e-6 * np.median(diagonal) + 1e-14 * diagonal.sum() or not diagonal.all():
        return 0.0
    with np.errstate(all="ignore"):
        shape, _ = cg(stiffness, mass, rtol=_SOLVE_TOLERANCE, maxiter=_SOLVE_STEPS, M=sparse.diags_array(1 / diagonal))
        quotient = shape @ (stiffness @ shape) / (shape**2 @ mass)
    return float(np.nanmin([max(quotient, 0.0), constant / mass.sum()]))


def perron_bound(stiffness: sparse.csr_array, mass: np.ndarray) -> float:
    """A number that no eigenvalue of C⁻¹R exceeds, for a diagonal C.

    For any positive x, max (|C⁻¹R| x) / x is such a bound. Gershgorin's has x = 1, and the power method improves on it.
    """
    magnitudes, weights, bound = abs(stiffness), np.ones(len(mass)), math.inf
    for _ in range(_POWER_STEPS):
        product = magnitudes @ weights / mass
        bound = min(bound, float(np.max(product / weights)))
        if not bound:
            break
        weights = product / product.max() + 1e-30
    return bound

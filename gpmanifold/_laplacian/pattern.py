"""Where a domain's matrices have entries, and all that follows from that alone. A new metric changes none of it."""

import hashlib
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpmanifold import _limits
from gpmanifold._laplacian.matrices import Matrix, find_entries
from gpmanifold._laplacian.sites import Sites
from gpmanifold._memo import Memo
from gpmanifold._numerics.cholesky import Analysis, NotPositiveDefinite, estimate_entries

# A pattern with up to this many stored entries is quick enough to order, so its fill needs no forecast.
_ORDERED_AT_ONCE = 10**6
# Above this many, ordering is slow enough that a factor which would be too large should be refused beforehand.
_SLOW_TO_ORDER = 5 * 10**6
# The forecast is divided by this, to allow for its error.
_FORECAST_ERROR = 1.5
# A generous c for a factor of c n^1.5 entries. If even that is within the limit, no forecast is made.
_GENEROUS_FILL = 20
# This many factors are held at once, so each may have only its share of the limit.
_FACTORS_AT_ONCE = 4
# The analyses in use, by a hash of their pattern. A prior precision and its posterior's mostly have the same pattern,
# and ordering it costs as much as several factorisations.
_ANALYSES: WeakValueDictionary[bytes, Analysis] = WeakValueDictionary()


def least_entries(pattern: sparse.csr_array) -> float:
    """A low estimate of the entries in a factor, in far less time than a large pattern takes to order."""
    if pattern.nnz < _ORDERED_AT_ONCE:
        return Analysis(pattern).entries
    return estimate_entries(pattern)[0] / _FORECAST_ERROR


def analyse(pattern: sparse.csr_array) -> Analysis:
    """The Cholesky analysis of a pattern, shared with equal patterns. It raises if a factor would be too large."""
    digest = hashlib.sha256(pattern.indptr.astype(np.int64).data)
    digest.update(np.ascontiguousarray(pattern.indices, np.int32).data)
    if (analysis := _ANALYSES.get(digest.digest())) is None:
        if pattern.nnz > _SLOW_TO_ORDER and pattern.shape[0] ** 1.5 > _limits.FACTOR_ENTRIES / _GENEROUS_FILL:
            _limits.require_factor(least_entries(pattern))
        analysis = _ANALYSES[digest.digest()] = Analysis(pattern)
    _limits.require_factor(analysis.entries)
    return analysis


class Pattern:
    """The places of the entries of C and R, and their analysis for sparse Cholesky factors.

    The stiffness R stores every entry that the mass C does, so its pattern serves every R + sC.
    """

    def __init__(self, mass: Matrix, stiffness: Matrix) -> None:
        self._mass, self._stiffness = mass.scipy, stiffness.scipy
        self.key = object()
        self.memo = Memo(16)  # For the layers above. What they keep here must not refer to a discretisation.

    @cached_property
    def analysis(self) -> Analysis:
        return analyse(self._stiffness)

    @cached_property
    def mass_analysis(self) -> Analysis:
        return analyse(self._mass)

    @cached_property
    def can_factor(self) -> bool:
        """Whether Cholesky factors on this pattern are small enough to work with."""
        try:
            return self.analysis.entries <= _limits.FACTOR_ENTRIES // _FACTORS_AT_ONCE
        except _limits.AccuracyError:
            return False

    @cached_property
    def components(self) -> np.ndarray:
        """The number of each vertex's connected component."""
        return connected_components(self._stiffness, directed=False)[1]

    @cached_property
    def mass_positions(self) -> np.ndarray:
        """Where the mass's entries lie among the stiffness's."""
        entries = self._mass.tocoo()
        return find_entries(self._stiffness, entries.row, entries.col)

    @cached_property
    def vertex_sites(self) -> Sites:
        """The sites at every free vertex, in order."""
        size = self._mass.shape[0]
        return Sites.at_vertices(np.arange(size), size)

    def add(self, mass: sparse.csr_array, stiffness: sparse.csr_array, a: float, b: float) -> sparse.csr_array:
        """aC + bR, with every entry stored."""
        matrix = stiffness * b
        matrix.data[self.mass_positions] += a * mass.data
        return matrix

    def is_definite(self, matrix: sparse.csr_array) -> bool:
        """Whether a matrix on this pattern is positive definite. It takes a factorisation."""
        try:
            self.analysis.factor(matrix)
        except NotPositiveDefinite:
            return False
        return True

    def is_below(self, mass: sparse.csr_array, stiffness: sparse.csr_array, eigenvalue: float) -> bool:
        """Whether a factor proves that `eigenvalue` lies below the spectrum."""
        return self.can_factor and self.is_definite(self.add(mass, stiffness, -eigenvalue, 1.0))

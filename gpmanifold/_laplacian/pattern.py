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

_QUICKLY_ORDERED = 5 * 10**6  # Stored entries.
# A prior precision and its posterior's mostly have one pattern, and ordering it costs several factors.
_ANALYSES: WeakValueDictionary[bytes, Analysis] = WeakValueDictionary()


def least_entries(pattern: sparse.csr_array) -> float:
    """What a factor will hold at least, in far less time than a large pattern takes to order."""
    return Analysis(pattern).entries if pattern.nnz < _QUICKLY_ORDERED / 5 else estimate_entries(pattern)[0] / 1.5


def analyse(pattern: sparse.csr_array) -> Analysis:
    """An equal pattern's analysis serves, for as long as anything holds it."""
    digest = hashlib.sha256(pattern.indptr.astype(np.int64).data)
    digest.update(np.ascontiguousarray(pattern.indices, np.int32).data)
    if (analysis := _ANALYSES.get(digest.digest())) is None:
        if pattern.nnz > _QUICKLY_ORDERED and pattern.shape[0] ** 1.5 > _limits.FACTOR_ENTRIES / 20:
            _limits.require_factor(least_entries(pattern))
        analysis = _ANALYSES[digest.digest()] = Analysis(pattern)
    _limits.require_factor(analysis.entries)
    return analysis


class Pattern:
    """The stiffness R stores every entry that the mass C does, so its pattern serves every R + sC."""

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
        try:
            return self.analysis.entries <= _limits.FACTOR_ENTRIES // 4  # Several factors are held at once.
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
    def everywhere(self) -> Sites:
        size = self._mass.shape[0]
        return Sites.at_vertices(np.arange(size), size)

    def add(self, mass: sparse.csr_array, stiffness: sparse.csr_array, a: float, b: float) -> sparse.csr_array:
        """aC + bR, with every entry stored."""
        matrix = stiffness * b
        matrix.data[self.mass_positions] += a * mass.data
        return matrix

    def is_definite(self, matrix: sparse.csr_array) -> bool:
        try:
            self.analysis.factor(matrix)
        except NotPositiveDefinite:
            return False
        return True

    def is_below(self, mass: sparse.csr_array, stiffness: sparse.csr_array, eigenvalue: float) -> bool:
        """Whether a factor proves that `eigenvalue` lies below the spectrum."""
        return self.can_factor and self.is_definite(self.add(mass, stiffness, -eigenvalue, 1.0))

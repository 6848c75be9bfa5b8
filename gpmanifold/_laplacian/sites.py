"""Linear functionals of a field: its values at points or vertices, or any sparse map of it."""

import hashlib
from functools import cached_property
from typing import Self, cast

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold._laplacian.matrices import Matrix, find_entries
from gpmanifold._numerics.autograd import apply_linear, through_numpy

CELL_CORNERS = 4  # A point has an entry for each corner of its cell, which is at most a tetrahedron.
_DENSE_SHARE = 0.25  # Past this share of stored entries, dense products are the faster.


def multiply(matrix: Matrix, vectors: Tensor, *, transposed: bool = False) -> Tensor:
    """matrix @ vectors in float64, differentiable in both, with no dense gradient for the matrix."""
    if not (matrix.values.requires_grad and torch.is_grad_enabled()):
        forward, back = (
            (matrix.scipy_transposed, matrix.scipy) if transposed else (matrix.scipy, matrix.scipy_transposed)
        )
        return apply_linear(through_numpy(forward.__matmul__), vectors, through_numpy(back.__matmul__))
    rows, columns = torch.from_numpy(matrix.rows), torch.from_numpy(matrix.columns).long()
    if transposed:
        rows, columns = columns, rows
    result = vectors.new_zeros(matrix.shape[transposed], vectors.shape[1])
    return result.index_add(0, rows, matrix.values[:, None] * vectors[columns])


def _digest(*arrays: np.ndarray) -> bytes:
    digest = hashlib.blake2b()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


class Sites:
    """The rows of a matrix A over the free vertices. A row without entries does not see the field."""

    _scaling: "tuple[Sites, np.ndarray] | None" = None  # The sites and the scales that `with_row_scales` had.

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self._is_dense = len(matrix.columns) > _DENSE_SHARE * matrix.shape[0] * matrix.shape[1]

    @classmethod
    def at_vertices(cls, vertices: np.ndarray, size: int) -> "Sites":
        """Rows that each pick one of the vertices."""
        count = len(vertices)
        return cls(Matrix(np.arange(count + 1), vertices, torch.ones(count, dtype=torch.float64), (count, size)))

    @classmethod
    def picking(cls, entries: np.ndarray, size: int) -> "Sites":
        """Rows that each pick one entry. A negative entry gives a row of zeros."""
        known = entries >= 0
        starts = np.concatenate([[0], np.cumsum(known)])
        return cls.from_scipy(sparse.csr_array((np.ones(starts[-1]), entries[known], starts), (len(entries), size)))

    @classmethod
    def from_scipy(cls, matrix: sparse.csr_array) -> "Sites":
        return cls(Matrix.from_scipy(matrix))

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        return cast(Self, self._select(rows))

    def _select(self, rows: slice | np.ndarray) -> "Sites":
        if self._scaling is not None:
            return self.unscaled[rows].with_row_scales(self._scaling[1][rows])
        return Sites(self.matrix.select(rows))

    def _units(self, entries: np.ndarray) -> "Sites":
        """Sites of this kind that each pick one of the entries."""
        return Sites.at_vertices(entries, self.size)

    @classmethod
    def nowhere(cls, count: int, size: int) -> "Sites":
        """Rows of zeros."""
        return cls.from_scipy(sparse.csr_array((count, size)))

    def scaled(self, factors: np.ndarray | Tensor) -> "Sites":
        """Each row times its factor."""
        return Sites(self.matrix.with_values(self.matrix.values * torch.as_tensor(factors[self.matrix.rows])))

    def with_column_scales(self, scales: Tensor) -> "Sites":
        """A diag(scales), differentiable in both."""
        return Sites(self.matrix.with_values(self.matrix.values * scales[torch.from_numpy(self.matrix.columns)]))

    def with_row_scales(self, scales: np.ndarray) -> "Sites":
        """Each row times a scale that changes from step to step. The result shares these sites' anchors."""
        return self.scaled(scales).known_as(self, scales)

    def known_as(self, unscaled: "Sites", scales: np.ndarray) -> Self:
        """These new sites, after noting that they equal `unscaled` with each row times its scale."""
        self._scaling = unscaled, scales
        return self

    @property
    def unscaled(self) -> "Sites":
        """The sites before `with_row_scales`."""
        return self if self._scaling is None else self._scaling[0]

    def placed(self, rows: np.ndarray, count: int) -> "Sites":
        """`count` rows, of which the ascending `rows` are these sites and the others are empty."""
        widths = np.zeros(count + 1, dtype=np.int64)
        widths[rows + 1] = np.diff(self.matrix.indptr)
        return Sites(Matrix(np.cumsum(widths), self.matrix.columns, self.matrix.values, (count, self.size)))

    def plus(self, other: "Sites") -> "Sites":
        """The sum of two sets of sites, row by row."""
        first, second = self.matrix, other.matrix
        if self.pattern_key == other.pattern_key:
            return Sites(first.with_values(first.values + second.values))
        rows, columns = np.concatenate([first.rows, second.rows]), np.concatenate([first.columns, second.columns])
        return Sites(Matrix.from_entries(rows, columns, torch.cat([first.values, second.values]), first.shape))

    @property
    def has_entries(self) -> np.ndarray:
        """For each row, whether it sees the field. An entry counts even while its value is 0."""
        return np.diff(self.matrix.indptr) > 0

    @property
    def size(self) -> int:
        """The length of the vectors that the sites observe."""
        return self.matrix.shape[1]

    @property
    def is_selection(self) -> bool:
        """Whether each row picks one entry."""
        return bool((np.diff(self.matrix.indptr) == 1).all() and (self.matrix.values == 1).all())

    @property
    def is_zero(self) -> bool:
        return not len(self.matrix.columns)

    @property
    def wants_gradient(self) -> bool:
        return self.matrix.values.requires_grad and torch.is_grad_enabled()

    @cached_property
    def pair_count(self) -> int:
        """A row with w entries ties w² pairs of vertices together."""
        return int(np.square(np.diff(self.matrix.indptr).astype(np.int64)).sum())

    @cached_property
    def pattern_key(self) -> bytes:
        """Equal for sites whose entries stand in the same places, whatever their values."""
        if self._scaling is not None:
            return self.unscaled.pattern_key
        return _digest(self.matrix.indptr, self.matrix.columns)

    @cached_property
    def key(self) -> bytes:
        """Equal for equal sites."""
        return self.pattern_key + _digest(self.matrix.scipy.data)

    @cached_property
    def support(self) -> np.ndarray:
        """The vertices that any site depends on."""
        return np.flatnonzero(np.bincount(self.matrix.columns, minlength=1))

    @cached_property
    def _firsts(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each distinct row first stands, and each row's number among those."""
        # Rows are compared by two random projections, in which different ones all but never agree.
        projected = self.matrix.scipy @ np.random.default_rng(0).standard_normal((self.size, 2))
        _, firsts, places = np.unique(projected @ [1, 1j], return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return firsts[order], np.argsort(order)[places]

    @property
    def distinct(self) -> tuple["Sites", np.ndarray]:
        """The rows without their repetitions, and each row's number among them."""
        if self.wants_gradient or len(self._firsts[0]) == len(self):
            return self, np.arange(len(self))
        return self._without_repetitions, self._firsts[1]

    @cached_property
    def _without_repetitions(self) -> "Sites":
        return self[self._firsts[0]]

    @cached_property
    def _anchored(self) -> tuple["Sites", "Sites"] | None:
        """The anchors and the projector, or None if the sites are their own anchors."""
        if self._scaling is not None:
            anchors, projector = self.unscaled.reduced
            projector = Sites.at_vertices(np.arange(len(self)), len(self)) if projector is None else projector
            return anchors, projector.scaled(self._scaling[1])
        distinct, places = self.distinct
        needed = distinct.has_entries
        if 0 < len(self.support) < needed.sum():
            return self.through_support
        if needed.any() and not needed.all():
            numbers = np.where(needed, np.cumsum(needed) - 1, -1)
            return distinct[np.flatnonzero(needed)], Sites.picking(numbers[places], int(needed.sum()))
        return None if distinct is self else (distinct, Sites.at_vertices(places, len(distinct)))

    @cached_property
    def through_support(self) -> tuple["Sites", "Sites"]:
        """(vertices, projector) with A = projector · vertices, where `vertices` picks the support."""
        return self._units(self.support), Sites(self.matrix.select(columns=self.support))

    @property
    def reduced(self) -> tuple["Sites", "Sites | None"]:
        """(anchors, projector) with A = projector · anchors, where None stands for the identity.

        The anchors are the distinct rows that are not empty, or the vertices of the support if those are fewer. A
        dense covariance is only ever computed between anchors.
        """
        return self._anchored or (self, None)

    def dense(self) -> Tensor:
        matrix = self.matrix
        entries = torch.from_numpy(matrix.rows), torch.from_numpy(matrix.columns).long()
        return torch.zeros(matrix.shape, dtype=torch.float64).index_put(entries, matrix.values)

    @cached_property
    def _constant_dense(self) -> Tensor:
        return self.dense().detach()

    def _multiply(self, vectors: Tensor, transposed: bool) -> Tensor:
        if not self._is_dense:
            return multiply(self.matrix, vectors, transposed=transposed)
        dense = self.dense() if self.wants_gradient else self._constant_dense
        return (dense.T if transposed else dense) @ vectors

    def gather(self, fields: Tensor) -> Tensor:
        """A fields, for columns (*batch, n, k)."""
        moved = fields.movedim(-2, 0)
        return self._multiply(moved.flatten(1), False).reshape(len(self), *moved.shape[1:]).movedim(0, -2)

    def scatter(self, values: Tensor) -> Tensor:
        """Aᵀ values, for columns (m, k)."""
        return self._multiply(values, True)

    def sandwich(self, blocks: Tensor) -> Tensor:
        """A blocks Aᵀ, for symmetric blocks (*batch, n, n)."""
        return self.gather(self.gather(blocks).mT)

    def transposed_sandwich(self, matrix: Tensor) -> Tensor:
        """Aᵀ matrix A, for a symmetric matrix (m, m)."""
        return self.scatter(self.scatter(matrix).T)

    def weighted_gram(self, weights: np.ndarray) -> sparse.csr_array:
        """Aᵀ diag(weights) A."""
        if self._is_dense:
            return sparse.csr_array(self.scatter(self._constant_dense * torch.from_numpy(weights)[:, None]).numpy())
        return sparse.csr_array(self.matrix.scipy.T @ (sparse.diags_array(weights) @ self.matrix.scipy))

    def pairs(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every ordered pair of entries within each chosen row: the row, and the two positions."""
        widths = np.diff(self.matrix.indptr).astype(np.int64) * chosen
        rows = np.repeat(np.arange(len(self)), widths**2)
        first, second = np.divmod(np.arange(len(rows)) - (np.cumsum(widths**2) - widths**2)[rows], widths[rows])
        return rows, self.matrix.indptr[rows] + first, self.matrix.indptr[rows] + second

    def pair_products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For every ordered pair of entries within a row, in the order of `pairs`, the product of their values.

        `first` and `second` are two sets of values on these sites' pattern.
        """
        rows = self.matrix.rows
        widths = np.diff(self.matrix.indptr).astype(np.int64)[rows]
        offsets = np.cumsum(widths) - widths - self.matrix.indptr[rows]
        return np.repeat(first, widths) * second[np.arange(self.pair_count) - np.repeat(offsets, widths)]

    def quadratic_forms(self, pattern: sparse.csr_array, widest: int = CELL_CORNERS) -> tuple[Matrix, np.ndarray]:
        """The map from a matrix Z's entries on `pattern` to diag(A Z Aᵀ), and the rows that need other entries.

        Rows with more than `widest` entries count among the latter.
        """
        covered = np.diff(self.matrix.indptr) <= widest
        rows, first, second = self.pairs(covered)
        positions = find_entries(pattern, self.matrix.columns[first], self.matrix.columns[second])
        covered[rows[positions < 0]] = False
        kept = covered[rows]
        values = self.matrix.values[torch.from_numpy(first[kept])] * self.matrix.values[torch.from_numpy(second[kept])]
        indptr = np.searchsorted(rows[kept], np.arange(len(self) + 1))
        return Matrix(indptr, positions[kept], values, (len(self), pattern.nnz)), np.flatnonzero(~covered)

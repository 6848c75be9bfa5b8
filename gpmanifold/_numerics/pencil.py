"""Chebyshev series in a pencil, which is a pair (B, E) of sparse symmetric matrices.

For B positive definite, X = slope B⁻¹E + intercept has real eigenvalues, and every Tₖ(X) B⁻¹ is symmetric. The caller
chooses the slope and the intercept so that the eigenvalues lie in [−1, 1]. Each term of the recurrence
Tₖ₊₁ = 2 X Tₖ − Tₖ₋₁ costs one product with E and one solve with B.

With B the mass and E the stiffness, these are polynomials of the Laplacian. With B a shifted stiffness and E the mass,
they are polynomials of its resolvent.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold._jit import jit
from gpmanifold._numerics.chebyshev import ChebyshevMatrix, ChebyshevTerms
from gpmanifold._numerics.chebyshev.terms import MOST_COLUMNS
from gpmanifold._numerics.patterns import on_pattern, structure
from gpmanifold._numerics.scattered import multiply_into
from gpmanifold._numerics.threads import parallel_map, thread_count

Result = TypeVar("Result")
# A wider block reads the matrices less often for each column, but less of it stays in the cache.
_BLOCK_COLUMNS = MOST_COLUMNS  # As many as `ChebyshevTerms` takes at once.
_TERMS_AT_ONCE = 32  # Enough for a matrix product to mix them efficiently, and few enough to hold.


def map_column_blocks(function: Callable[[slice], Result], count: int) -> list[Result]:
    """`function` of narrow blocks of columns, each of which stays with one thread and in its cache."""
    width = max(1, min(_BLOCK_COLUMNS, -(-count // thread_count())))
    return parallel_map(function, [slice(start, min(start + width, count)) for start in range(0, count, width)])


class Pencil:
    """The recurrence for any B that can be solved with. It works in the solver's order of rows, in float64."""

    def __init__(
        self,
        solve: Callable[[np.ndarray], object],
        order: np.ndarray,
        e: sparse.csr_array,
        slope: float,
        intercept: float,
    ) -> None:
        """`solve` applies B⁻¹ in place. It and `e` number the rows as `order` does."""
        self._solve, self.order, self._e = solve, order, e
        self._slope, self._intercept = slope, intercept

    @cached_property
    def _structure(self) -> tuple[np.ndarray, np.ndarray]:
        return structure(self._e)

    def _start(self, vectors: np.ndarray) -> np.ndarray:
        """The first term, B⁻¹ vectors, with its rows in `self.order`."""
        start = np.ascontiguousarray(vectors[self.order], dtype=np.float64)
        self._solve(start)
        return start

    def _step(self, current: np.ndarray, previous: np.ndarray, work: np.ndarray, weight: float) -> None:
        """previous ← weight X current − previous, and work ← B⁻¹E current."""
        multiply_into(*self._structure, self._e.data, current, work, False)
        self._solve(work)
        _combine(weight * self._slope, work.ravel(), weight * self._intercept, current.ravel(), previous.ravel())

    def terms(self, vectors: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """Tₖ(X) B⁻¹ vectors for k below `count`, with rows in `self.order`. Each is overwritten two terms later."""
        current = self._start(vectors)
        previous, work = np.zeros_like(current), np.empty_like(current)
        yield current
        for k in range(1, count):
            self._step(current, previous, work, 1.0 if k == 1 else 2.0)
            current, previous = previous, current
            yield current

    def seen_by(self, rows: sparse.csr_array, vectors: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """`rows` times each term of one block of columns, in batches (terms, rows, columns).

        The columns of `rows` are in `self.order`.
        """
        terms = self.terms(vectors, count)
        for _ in range(0, count, _TERMS_AT_ONCE):
            yield np.array([rows @ term for term in islice(terms, _TERMS_AT_ONCE)])

    def apply(self, coefficients: Tensor, vectors: Tensor) -> Tensor:
        """Σ cₖ Tₖ(X) B⁻¹ vectors, for coefficients (terms,) or (terms, columns)."""
        return self._sweep(vectors, None, len(coefficients), coefficients)[1]

    def moments(self, left: Tensor, right: Tensor, count: int, coefficients: Tensor | None) -> tuple[Tensor, Tensor]:
        """⟨right, Tₖ(X) B⁻¹ left⟩ for each term and column and, given coefficients, `apply` to left."""
        return self._sweep(left, right, count, coefficients)

    def _sweep(
        self, left: Tensor, right: Tensor | None, count: int, coefficients: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The moments against `right` and the series with `coefficients`, from one pass. Either may be left out."""
        source = _to_numpy(left)
        partner = None if right is None else _to_numpy(right)
        weights = None if coefficients is None else _per_column(coefficients, left.shape[1])
        moments = np.zeros((count, left.shape[1]))
        result = np.empty_like(source) if weights is not None else np.empty(0)

        def sweep(block: slice) -> None:
            total = np.zeros((len(source), block.stop - block.start))
            partner_block = None if partner is None else np.ascontiguousarray(partner[self.order, block])
            for k, term in enumerate(self.terms(source[:, block], count)):
                if weights is not None:
                    _accumulate(np.ascontiguousarray(weights[k, block]), term, total)
                if partner_block is not None:
                    moments[k, block] = np.einsum("ij,ij->j", partner_block, term)
            if weights is not None:
                result[self.order, block] = total

        map_column_blocks(sweep, left.shape[1])
        return torch.from_numpy(moments), torch.from_numpy(result).to(left)

    def matrix_gradients(
        self, coefficients: Tensor, left: Tensor, right: Tensor, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """The derivatives of ⟨left, apply(coefficients, right)⟩ in the listed entries of B and of E.

        Reverse mode needs the terms from last to first. The recurrence is as stable backwards as forwards, so they
        are recovered from the last two, and none is stored.
        """
        place = np.argsort(self.order)
        rows, columns = place[rows], place[columns]
        weights = _per_column(coefficients, left.shape[1])
        lefts, rights = _to_numpy(left), _to_numpy(right)
        degree = len(weights) - 1
        threads = min(thread_count(), max(left.shape[1], 1))
        shares = np.array_split(np.arange(left.shape[1]), threads)

        def sweep(block: np.ndarray, gradient: np.ndarray) -> None:
            """Add these columns' part to the derivatives in B, `gradient[0]`, and in E, `gradient[1]`."""
            *_, term, later = self.terms(rights[:, block], degree + 2)
            source = self._start(lefts[:, block])
            adjoint, later_adjoint, work = np.zeros_like(source), np.zeros_like(source), np.empty_like(source)
            for k in range(degree, -1, -1):
                weight = 2.0 if k else 1.0
                self._step(term, later, work, 2.0)
                _sample_outer(rows, columns, weight * self._slope, adjoint, term, gradient[1])
                _sample_outer(rows, columns, -weight * self._slope, adjoint, work, gradient[0])
                self._step(adjoint, later_adjoint, work, weight)
                _accumulate(weights[k, block], source, later_adjoint)
                adjoint, later_adjoint, term, later = later_adjoint, adjoint, later, term
            _sample_outer(rows, columns, -1.0, adjoint, later, gradient[0])

        def run_share(share: np.ndarray) -> np.ndarray:
            gradient = np.zeros((2, len(rows)))
            for start in range(0, len(share), _BLOCK_COLUMNS):
                sweep(share[start : start + _BLOCK_COLUMNS], gradient)
            return gradient

        total = torch.from_numpy(np.sum(parallel_map(run_share, shares), axis=0))
        return total[0], total[1]


class DiagonalPencil(Pencil):
    """A pencil with a diagonal B. It needs no solves, so `ChebyshevMatrix` runs it, in any dtype and on any device."""

    def __init__(self, b: np.ndarray, e: sparse.csr_array, slope: float, intercept: float) -> None:
        super().__init__(
            lambda vectors: np.divide(vectors, b[:, None], out=vectors), np.arange(len(b)), e, slope, intercept
        )
        self.scaling = b[:, None] ** -0.5
        self._scaling = torch.from_numpy(self.scaling)
        self._terms: dict[np.dtype, ChebyshevTerms] = {}

    def _symmetric_matrix(self) -> sparse.csr_array:
        """√B X √B⁻¹, which has the eigenvalues of X."""
        e, scaling = self._e, self.scaling[:, 0]
        values = self._slope * e.data * (np.repeat(scaling, np.diff(e.indptr)) * scaling[e.indices])
        scaled = sparse.csr_array((values, e.indices, e.indptr), shape=e.shape)
        return sparse.csr_array(scaled + self._intercept * sparse.eye_array(len(scaling), format="csr"))

    @cached_property
    def symmetric(self) -> ChebyshevMatrix:
        """The symmetric form of X, for series."""
        return ChebyshevMatrix(self._symmetric_matrix())

    def symmetric_terms(self, dtype: np.dtype) -> ChebyshevTerms:
        """The same for single terms."""
        if dtype not in self._terms:
            self._terms[dtype] = ChebyshevTerms(self._symmetric_matrix(), dtype)
        return self._terms[dtype]

    def seen_by(self, rows: sparse.csr_array, vectors: np.ndarray, count: int) -> Iterator[np.ndarray]:
        scaling, terms = self.scaling, self.symmetric_terms(vectors.dtype)
        rows = on_pattern(rows, rows.data * scaling[rows.indices, 0])
        for batch in terms.seen_by(rows, vectors * scaling, count, _TERMS_AT_ONCE):
            yield batch[..., : vectors.shape[1]]

    def apply(self, coefficients: Tensor, vectors: Tensor) -> Tensor:
        result = self.symmetric.apply(coefficients, scale_rows(vectors, self._scaling))
        return scale_rows(result, self._scaling, in_place=True)

    def moments(self, left: Tensor, right: Tensor, count: int, coefficients: Tensor | None) -> tuple[Tensor, Tensor]:
        sides = scale_rows(left, self._scaling), scale_rows(right, self._scaling)
        moments, result = self.symmetric.moments(*sides, count - 1, coefficients)
        return moments.cpu(), left.new_empty(0) if result is None else scale_rows(result, self._scaling, in_place=True)


def scale_rows(vectors: Tensor, scaling: Tensor, *, in_place: bool = False) -> Tensor:
    """vectors * scaling, without gradients.

    On the CPU, NumPy does it: after an operation, torch's threads keep spinning on the cores that ours need next.
    """
    scaling = scaling.to(vectors)
    if not vectors.is_cpu:
        return vectors * scaling
    array = vectors.numpy(force=True)
    return torch.from_numpy(np.multiply(array, scaling.numpy(), out=array if in_place else np.empty_like(array)))


def _to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()


def _per_column(coefficients: Tensor, columns: int) -> np.ndarray:
    """The coefficients as a float64 array (terms, columns)."""
    return np.broadcast_to(_to_numpy(coefficients).reshape(len(coefficients), -1), (len(coefficients), columns)).copy()


@jit(fastmath=True)
def _combine(a: float, x: np.ndarray, b: float, y: np.ndarray, out: np.ndarray) -> None:
    """out ← a x + b y − out."""
    for i in range(len(out)):
        out[i] = a * x[i] + b * y[i] - out[i]


@jit(fastmath=True)
def _accumulate(weights: np.ndarray, term: np.ndarray, total: np.ndarray) -> None:
    """total += weights * term, with one weight for each column."""
    for row in range(len(total)):
        for j in range(len(weights)):
            total[row, j] += weights[j] * term[row, j]


@jit(fastmath=True)
def _sample_outer(
    rows: np.ndarray, columns: np.ndarray, weight: float, left: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None:
    """out += weight × the listed entries of left @ right.T."""
    for entry in range(len(out)):
        a, b, total = left[rows[entry]], right[columns[entry]], 0.0
        for j in range(len(a)):
            total += a[j] * b[j]
        out[entry] += weight * total

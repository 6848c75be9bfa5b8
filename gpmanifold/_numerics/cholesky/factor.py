"""The analysis of a pattern, and the factors of matrices that have it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gpmanifold._numerics.cholesky import sweeps
from gpmanifold._numerics.cholesky.inverse import invert
from gpmanifold._numerics.cholesky.numeric import factorise
from gpmanifold._numerics.cholesky.ordering import nested_dissection
from gpmanifold._numerics.cholesky.schedule import sum_subtrees
from gpmanifold._numerics.cholesky.symbolic import find_blocks, find_updates, list_entries, running_total
from gpmanifold._numerics.pointers import aligned
from gpmanifold._numerics.threads import parallel_map, thread_count

# The most right-hand sides in one sweep. More would read L less often, but less of them would stay in the cache.
_COLUMNS = 16
# A task is worth starting a thread for if the factor's entries times its columns come to this: about a millisecond.
_SMALLEST_TASK = 2e6


class Analysis:
    """What the Cholesky factors of all matrices with one pattern share. It is far smaller than a factor.

    The pattern is that of the stored entries, zero or not, with their transposes and the diagonal. A given `order`
    replaces nested dissection. It is rearranged into blocks, in ways that add no fill but the blocks' own zeros.

    Attributes:
        order: The elimination order: `A[order][:, order] = L Lᵀ`.
        entries: The numbers that a factor stores.
        flops: The floating-point operations of one factorisation.
    """

    def __init__(self, pattern: sp.csr_array, order: np.ndarray | None = None) -> None:
        self._pattern = _symmetric_pattern(pattern)
        order = nested_dissection(self._pattern) if order is None else np.asarray(order)
        if order.dtype.kind not in "iu" or not np.array_equal(np.sort(order), np.arange(pattern.shape[0])):
            raise ValueError(f"order must hold each of the {pattern.shape[0]} rows of the pattern once")
        self._blocks = blocks = find_blocks(self._pattern, order.astype(np.int64))
        self._updates = find_updates(blocks)
        self._stored = list_entries(self._pattern, blocks)
        block = blocks.block_of
        within = np.arange(len(block)) - blocks.columns[block]
        self._pivots = blocks.offsets[block] + within * (np.diff(blocks.row_starts)[block] + 1)
        self._panels = sweeps.list_panels(blocks.columns, blocks.row_starts, blocks.offsets)
        self.order: np.ndarray = blocks.order.copy()
        self.entries = int(blocks.offsets[-1])
        widths = np.diff(blocks.columns).astype(float)
        below = np.diff(blocks.row_starts) - widths
        self.flops = float(np.sum(widths * below * (below + widths + 1) + widths * (widths + 0.5) * (widths + 1) / 3))

    def factor(self, matrix: sp.csr_array) -> "Factor":
        """Factor a symmetric matrix that stores both triangles, and nothing outside the pattern."""
        matrix = sp.csr_array(matrix)
        if matrix.shape != self._pattern.shape:
            raise ValueError(f"the matrix has shape {matrix.shape}, but the analysed pattern {self._pattern.shape}")
        return Factor(self, factorise(self._blocks, self._updates, self._stored, matrix))

    @cached_property
    def _subtrees(self) -> tuple[np.ndarray, np.ndarray]:
        """For each panel, the range of blocks from its own down to the leaves."""
        blocks = self._blocks
        sizes, own = np.ones(len(blocks.parents)), blocks.block_of[blocks.rows[self._panels[:, 3]]]
        sum_subtrees(blocks.parents, sizes)
        return own + 1 - sizes[own].astype(np.int64), own + 1

    def paths(self, places: np.ndarray) -> np.ndarray:
        """The panels of L between these places in the elimination order and the root, for `Factor.solve_between`."""
        (first, last), blocks = self._subtrees, self._blocks
        marked = running_total(np.bincount(blocks.block_of[places], minlength=len(blocks.parents)))
        return self._panels[marked[last] > marked[first]]

    def first_row(self, paths: np.ndarray) -> int:
        """The first row, in the elimination order, that a solve along these paths touches."""
        return int(self._blocks.rows[paths[0, 3]]) if len(paths) else len(self.order)

    @cached_property
    def _mirrors(self) -> np.ndarray:
        """For each entry of the pattern, the number of its transpose."""
        pattern = self._pattern
        numbers = np.arange(pattern.nnz, dtype=pattern.indptr.dtype)
        return sp.csr_array((numbers, pattern.indices, pattern.indptr), shape=pattern.shape).tocsc().data


class Factor:
    """A = G Gᵀ, where G = Pᵀ L P has rows and columns in the caller's order. Threads may share it.

    Right-hand sides have shape (n,) or (n, k), and only `solve_ordered` changes them.

    Attributes:
        logdet: The logarithm of the determinant of A.
    """

    def __init__(self, analysis: Analysis, values: np.ndarray) -> None:
        self._analysis = analysis
        self._values = values
        self._lower = analysis._panels, analysis._blocks.rows, values
        self.logdet = 2 * float(np.log(values[analysis._pivots]).sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        """A⁻¹ b."""
        return self._apply(self.solve_ordered, b)

    def solve_ordered(self, x: np.ndarray) -> None:
        """x ← (L Lᵀ)⁻¹ x for a C-contiguous (n, k) array in elimination order, on this thread and without the GIL."""
        self.solve_between(x, self._analysis._panels, self._analysis._panels)

    def solve_between(self, x: np.ndarray, sources: np.ndarray, wanted: np.ndarray) -> None:
        """As `solve_ordered`, on part of L. Both `sources` and `wanted` come from `Analysis.paths`.

        x must be 0 off the paths of the sources, and the result is right only on the paths that are wanted.
        """
        n = len(self._analysis.order)
        if x.ndim != 2 or len(x) != n or x.dtype != np.float64 or not x.flags.carray:
            raise ValueError(f"x must be a writable, C-contiguous float64 array of shape ({n}, k)")
        if x.size:
            sweeps.solve(sources, *self._lower[1:], x, False)
            sweeps.solve(wanted, *self._lower[1:], x, True)

    def multiply_root(self, b: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """G b, or Gᵀ b."""
        return self._apply(lambda x: sweeps.multiply(*self._lower, x, bool(transposed)), b)

    def solve_root(self, b: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """G⁻¹ b, or G⁻ᵀ b."""
        return self._apply(lambda x: sweeps.solve(*self._lower, x, bool(transposed)), b)

    def selected_inverse(self) -> sp.csr_array:
        """A⁻¹ on the analysed pattern, with both triangles and sorted indices."""
        analysis, pattern = self._analysis, self._analysis._pattern
        half = invert(analysis._blocks, analysis._updates, analysis._stored, self._values)
        half += half.take(analysis._mirrors)
        return sp.csr_array((half, pattern.indices.copy(), pattern.indptr.copy()), shape=pattern.shape)

    def _apply(self, sweep: Callable[[np.ndarray], None], b: np.ndarray) -> np.ndarray:
        """Run an in-place sweep on groups of columns, each copied into elimination order and back."""
        rank = self._analysis._blocks.rank
        n = len(rank)
        b = np.require(b, np.float64, ["ALIGNED", "ENSUREARRAY"])
        if b.ndim not in (1, 2) or len(b) != n:
            raise ValueError(f"the right-hand side must have shape ({n},) or ({n}, k), not {b.shape}")
        columns = b[:, None] if b.ndim == 1 else b
        count = columns.shape[1]
        result = np.empty((n, count))
        threads = thread_count() if self._analysis.entries * count > 2 * _SMALLEST_TASK else 1
        step = min(_COLUMNS, 4 * max(1, -(-count // (4 * threads))))

        def run(first: int) -> None:
            used = min(step, count - first)
            width = used if used == 1 else -(-used // 4) * 4  # A vector of four costs no more than a single column.
            x = aligned(n * width).reshape(n, width)
            sweeps.copy_in(columns, first, used, rank, x)
            sweep(x)
            sweeps.copy_out(result, first, used, rank, x)

        if threads > 1:
            parallel_map(run, range(0, count, step))
        else:
            for first in range(0, count, step):
                run(first)
        return result.reshape(b.shape)


def _symmetric_pattern(matrix: sp.csr_array) -> sp.csr_array:
    """The stored entries, their transposes and the diagonal, sorted and without duplicates."""
    matrix = sp.csr_array(matrix)
    n = matrix.shape[0]
    if matrix.shape != (n, n) or n == 0:
        raise ValueError(f"the pattern must be square and not empty, but has shape {matrix.shape}")
    stored = sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape=(n, n), copy=True)
    stored.check_format()
    stored.sum_duplicates()
    return sp.csr_array(stored + stored.T + sp.eye_array(n, dtype=bool, format="csr"))

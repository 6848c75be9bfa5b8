"""The recurrence on the CPU: how columns are blocked and scaled, and how threads share the work.

The columns are taken in blocks, and a block's columns are its lanes. Only NumPy touches the data here, because torch's
own thread pool can hang in a forked process.
"""

import threading
from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch

from gpmanifold._numerics.chebyshev import kernel
from gpmanifold._numerics.chebyshev.layout import GraphLevels, find_levels, lay_out
from gpmanifold._numerics.chebyshev.portable import LARGEST_EXPONENT
from gpmanifold._numerics.chebyshev.schedule import GROUPS_PER_THREAD, plan
from gpmanifold._numerics.chebyshev.simd import block_shape
from gpmanifold._numerics.threads import parallel_map, thread_count

# The size of a slice's block of numbers. It has enough independent sums to hide the latency of an addition, and few
# enough to stay in registers.
BLOCK_BYTES = 256
# A row of a block fills at most one cache line. Wider rows save little work, and fewer of them fit in the cache.
ROW_BYTES = 64
# The most rows in a slice. Taller slices are less often regular, and need more padding.
MAX_HEIGHT = 8
# The steps on a slice that make it worth handing a task to a thread. They take some tenths of a millisecond.
TASK_WORK = 20_000
# The steps on a slice that make threads worth using at all. They take some milliseconds, which is about how long
# torch's own threads keep spinning after an operation, and leave ours no core.
THREAD_WORK = 200_000
# Scaling the vectors and copying them in and out is counted as this many steps.
_STEPS_FOR_COPIES = 4
# A matrix with fewer rows has too few diamonds to share among threads, so its columns are cut into more blocks.
_FEW_ROWS = 20_000
# With this many blocks for each thread, an uneven share of the blocks wastes little.
_AMPLE_BLOCKS = 4
# Reading the matrix costs about as much as this many more bytes in each row of a block.
_MATRIX_COST = 16
# A slice's width and its two starts.
_SLICE_INDEX_BYTES = 20
# Addresses that are a multiple of a page apart compete for the same places in the cache. So each part of the state
# starts this much further into a page than the one before.
_PAGE_BYTES, _STAGGER_BYTES = 4096, 1280
# The rows that one thread copies at a time: enough to outweigh the cost of a task.
_ROWS_IN_A_COPY = 2**16


class CpuMatrix:
    """X, with one `_Recurrence` for each dtype and width of block that has been asked for."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self._matrix = matrix
        self._levels = find_levels(matrix)
        self._recurrences: dict[tuple[np.dtype, int], _Recurrence] = {}

    def recur(
        self, left: np.ndarray, right: np.ndarray | None, degree: int, coefficients: np.ndarray | None, out: np.ndarray
    ) -> np.ndarray:
        """Put the series in `out` if there are `coefficients`, and return the moments if there is a `right`."""
        size, columns = left.shape
        threads = thread_count()
        worthwhile = size * left.itemsize * columns * (degree + _STEPS_FOR_COPIES) > THREAD_WORK * BLOCK_BYTES
        lanes = _choose_lanes(columns, left.itemsize, threads if worthwhile and size < _FEW_ROWS else 1)
        if (left.dtype, lanes) not in self._recurrences:
            self._recurrences[left.dtype, lanes] = _Recurrence(self._matrix, self._levels, left.dtype, lanes)
        recurrence = self._recurrences[left.dtype, lanes]

        blocks = [slice(start, start + lanes) for start in range(0, columns, lanes)]
        spans = recurrence.share(threads)
        # Threads that each take whole blocks never wait for each other. So they share the rows of one block only if
        # there are too few blocks to keep them all busy.
        by_rows = len(spans) > 1 and len(blocks) < _AMPLE_BLOCKS * threads and len(blocks) % threads > 0
        if not by_rows:
            spans = recurrence.share(1)
        moments = np.empty((0 if right is None else degree + 1, columns))

        def run(block: slice) -> None:
            moments[:, block] = recurrence.run(
                left[:, block],
                None if right is None else right[:, block],
                degree,
                None if coefficients is None else coefficients[:, block],
                out[:, block],
                spans,
            )

        if by_rows or not worthwhile:
            for block in blocks:
                run(block)
        else:
            parallel_map(run, blocks)
        return moments


def _choose_lanes(columns: int, itemsize: int, threads: int) -> int:
    """The cheapest width of block: a wide one reads the matrix less often, but may be partly empty."""
    widths = [2**power for power in range(6) if 2**power * itemsize <= ROW_BYTES]
    return min(widths, key=lambda lanes: -(-columns // (lanes * threads)) * (lanes * itemsize + _MATRIX_COST))


def _exponents(peaks: np.ndarray) -> np.ndarray:
    """The exponents of powers of two near `peaks`. Dividing by those is exact, and avoids under- and overflow."""
    return np.minimum(np.maximum(np.frexp(peaks)[1], -LARGEST_EXPONENT), LARGEST_EXPONENT)


class _Recurrence:
    """The recurrence on a block of at most `lanes` columns."""

    def __init__(self, matrix: scipy.sparse.csr_array, levels: GraphLevels, dtype: np.dtype, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        self.height = min(BLOCK_BYTES // (lanes * dtype.itemsize), MAX_HEIGHT)
        self.layout = lay_out(matrix, levels, self.height, dtype)
        # A step touches up to three vectors, and a value and a 4-byte offset for each entry of the matrix.
        row_bytes = 3 * lanes * dtype.itemsize + (dtype.itemsize + 4) * matrix.nnz // matrix.shape[0]
        self.schedule = plan(
            self.layout, self.height, self.height * row_bytes + _SLICE_INDEX_BYTES, torch.get_num_threads()
        )

    def share(self, threads: int) -> np.ndarray:
        """Groups of diamonds with about equal work, as the range of segments of each: (group, parity, 2)."""
        work, diamonds = self.schedule.work, self.schedule.diamonds
        groups = min(GROUPS_PER_THREAD * threads, work[-1] * self.schedule.depth // TASK_WORK)
        if threads == 1 or groups < 3:
            return np.ascontiguousarray(diamonds[None, :, [0, -1]])
        inner = np.searchsorted(work, np.arange(groups) * work[-1] // groups)
        bounds = np.unique(np.append(inner, len(work) - 1))
        return np.ascontiguousarray(np.stack([diamonds[:, bounds[:-1]].T, diamonds[:, bounds[1:]].T], axis=2))

    def run(
        self,
        left: np.ndarray,
        right: np.ndarray | None,
        degree: int,
        coefficients: np.ndarray | None,
        out: np.ndarray,
        spans: np.ndarray,
    ) -> np.ndarray:
        """As `CpuMatrix.recur`, with threads if there are several `spans`."""
        layout, schedule, lanes = self.layout, self.schedule, self.lanes
        columns, groups, steps = left.shape[1], len(spans), kernel.steps_for(degree)
        state, stride = self._new_state()

        pieces = [slice(start, start + _ROWS_IN_A_COPY) for start in range(0, len(left), _ROWS_IN_A_COPY)]
        each = parallel_map if groups > 1 else lambda function, items: [function(item) for item in items]

        def peaks(vectors: np.ndarray) -> np.ndarray:
            found = np.zeros((len(pieces), columns))
            each(lambda index: kernel.find_peaks(vectors[pieces[index]], found[index]), range(len(pieces)))
            return found.max(0)

        def copy(function: Callable[..., None], vectors: np.ndarray, exponents: np.ndarray, which: int) -> None:
            part, scales = state[which * stride :][:stride].reshape(-1, lanes), np.ldexp(1.0, exponents)
            each(lambda rows: function(vectors[rows], scales, layout.positions[rows], part), pieces)

        left_exponents = _exponents(peaks(left))
        copy(kernel.copy_in, left, -left_exponents, kernel.EVEN)
        weights = np.zeros((0 if coefficients is None else steps + 2, lanes), self.dtype)
        if coefficients is not None:
            weight_exponents = _exponents(np.abs(coefficients).max(0))
            weights[1 : degree + 2, :columns] = coefficients * np.ldexp(1.0, -weight_exponents)
        moments = np.zeros((groups, 0 if right is None else steps + 2, lanes))
        if right is not None:
            right_exponents = _exponents(peaks(right))
            copy(kernel.copy_in, right, -right_exponents, kernel.RIGHT)

        def advance(group: int, first_phase: int, stop_phase: int) -> None:
            kernel.advance(
                *(layout.widths, layout.starts, layout.offsets, layout.values, schedule.segments, schedule.depth),
                *(spans[group], first_phase, stop_phase, steps, state, stride, weights, moments[group]),
                block_shape(self.height, lanes),
            )

        phases = -(-(steps - 1) // schedule.depth) + 1
        if groups == 1:
            advance(0, 0, phases)
        else:
            _run_phases(advance, groups, phases)

        if coefficients is not None:
            copy(kernel.copy_out, out, left_exponents + weight_exponents, kernel.SERIES)
        if right is None:
            return moments[0, :, :columns]
        return np.ldexp(moments.sum(0)[1 : degree + 2, :columns], left_exponents + right_exponents)

    def _new_state(self) -> tuple[np.ndarray, int]:
        """The zeroed state for `kernel.advance`, which starts on a cache line, and the distance between its parts."""
        itemsize = self.dtype.itemsize
        part_bytes = len(self.layout.widths) * self.height * self.lanes * itemsize
        stride = (part_bytes + (_STAGGER_BYTES - part_bytes) % _PAGE_BYTES) // itemsize
        state = np.zeros(4 * stride + 64 // itemsize, self.dtype)
        return state[-state.ctypes.data % 64 // itemsize :], stride


def _run_phases(advance: Callable[[int, int, int], None], groups: int, phases: int) -> None:
    """Run every group in every phase, on threads.

    A task waits only for its own group and the two beside it to finish the phase before. Mostly they have long done so.
    """
    progress = threading.Condition()
    done = [0] * groups

    def run(task: int) -> None:
        phase, group = divmod(task, groups)
        try:
            with progress:
                progress.wait_for(lambda: min(done[max(group - 1, 0) : group + 2]) >= phase)
            advance(group, phase, phase + 1)
        finally:  # Also after an error or an interrupt, so that no thread is left waiting.
            with progress:
                done[group] = max(done[group], phase + 1)
                progress.notify_all()

    parallel_map(run, range(phases * groups))

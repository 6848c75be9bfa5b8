"""The numerical factorisation, by the left-looking method, which needs hardly any memory besides L.

A block with the columns J and the further rows R is computed in two stages. The first collects the entries of A,
subtracts L[:, K] L[J, K]ᵀ for each descendant K, and factors the triangle L[J, J]. The second divides the rows R by
L[J, J]ᵀ.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpmanifold._jit import kernel, subroutine
from gpmanifold._numerics.cholesky.dense import search, solve_triangle, subtract_product
from gpmanifold._numerics.cholesky.schedule import plan, share
from gpmanifold._numerics.cholesky.simd import LANES, TILE, copy_lanes
from gpmanifold._numerics.cholesky.symbolic import WIDTH, BlockPattern, Entries, Updates, list_entries
from gpmanifold._numerics.pointers import aligned, at
from gpmanifold._numerics.threads import parallel_map, thread_count

# The two stages of a block, as bits. Threads that share a block must all finish the first before the second.
_COLLECT, _DIVIDE = 1, 2


class NotPositiveDefinite(ValueError):
    """A pivot was not positive, or not finite."""


def factorise(blocks: BlockPattern, updates: Updates, pattern: Entries, matrix: sp.csr_array) -> np.ndarray:
    """The values of L, in the layout that `blocks` describes."""
    n = len(blocks.order)
    stored = pattern
    if not (np.array_equal(matrix.indptr, pattern.indptr) and np.array_equal(matrix.indices, pattern.indices)):
        stored = list_entries(matrix, blocks)
        row = _row_outside(pattern.indptr, pattern.ranks, stored.indptr, stored.ranks, np.full(n, -1))
        if row >= 0:
            raise ValueError(f"row {row} of the matrix has an entry outside the analysed pattern")
    entries = stored.indptr, stored.ranks, np.require(matrix.data, np.float64, ["C", "A", "W"])
    values = np.zeros(blocks.offsets[-1] + LANES)
    counting = np.arange(WIDTH, dtype=np.int32)

    def run(task: tuple[int, int, int, int, int]) -> None:
        scratch = (
            np.empty(LANES + n, np.int32),
            np.empty(2 * WIDTH, np.int64),
            aligned((TILE + WIDTH) * LANES + WIDTH * WIDTH),
        )
        column = _factor_blocks(blocks, updates, entries, values, counting, scratch, task)
        if column >= 0:
            raise NotPositiveDefinite(
                f"the matrix is not positive definite: the pivot of row {blocks.order[column]} is not a positive, "
                "finite number"
            )

    threads = thread_count()
    subtrees, waves = plan(blocks, threads)
    parallel_map(run, [(first, last, _COLLECT | _DIVIDE, 0, 1) for first, last in subtrees])
    for wave in waves:
        for stage in (_COLLECT, _DIVIDE):
            parallel_map(run, [(b, b + 1, stage, part, parts) for b, part, parts in share(wave, threads)])
    return values


@kernel
def _row_outside(
    allowed_indptr: np.ndarray, allowed: np.ndarray, indptr: np.ndarray, indices: np.ndarray, seen: np.ndarray
) -> int:
    """The first row that has an entry outside the allowed pattern, or -1."""
    for i in range(len(seen)):
        for p in range(allowed_indptr[i], allowed_indptr[i + 1]):
            seen[allowed[p]] = i
        for p in range(indptr[i], indptr[i + 1]):
            if seen[indices[p]] != i:
                return i
    return -1


@kernel
def _factor_blocks(
    blocks: BlockPattern,
    updates: Updates,
    entries: tuple[np.ndarray, ...],
    values: np.ndarray,
    counting: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    task: tuple[int, ...],
) -> int:
    """Do some stages for one part of the rows of each block in a range. Returns the column that failed, or -1."""
    first_block, last_block, stages, part, parts = task
    indptr, indices, data = at(entries[0], 0), at(entries[1], 0), at(entries[2], 0)
    places, place_of = at(scratch[0], 0), at(scratch[0], LANES)
    starts, strip = at(scratch[1], 0), at(scratch[2], TILE * LANES)
    columns, row_starts, offsets = at(blocks.columns, 0), at(blocks.row_starts, 0), at(blocks.offsets, 0)
    for b in range(first_block, last_block):
        column, width, height = columns[b], columns[b + 1] - columns[b], row_starts[b + 1] - row_starts[b]
        block, rows = at(values, offsets[b]), at(blocks.rows, row_starts[b])
        low = width + (height - width) * part // parts
        high = width + (height - width) * (part + 1) // parts
        top = low if part else 0  # The first part also takes the triangle.
        if stages & _COLLECT and top < high:
            lowest, highest = rows[top], rows[high - 1]
            for i in range(top, high):
                place_of[rows[i]] = i
            for j in range(width):
                row = blocks.order[column + j]
                for p in range(indptr[row], indptr[row + 1]):
                    if lowest <= indices[p] <= highest and indices[p] >= column + j:
                        block[j * height + place_of[indices[p]]] += data[p]
            for u in range(updates.starts[b], updates.starts[b + 1]):
                s, first, last = updates.sources[u], updates.firsts[u], updates.lasts[u]
                source_rows, stride = at(blocks.rows, row_starts[s]), row_starts[s + 1] - row_starts[s]
                begin, end = first, stride
                if parts > 1:
                    begin = search(source_rows, first, stride, np.int64(lowest))
                    end = search(source_rows, first, stride, highest + 1)
                if begin < end:
                    for j in range(first, last):
                        starts[j - first] = (source_rows[j] - column) * height
                    source = at(values, offsets[s]), stride, columns[s + 1] - columns[s], source_rows
                    _update(source, first, last, begin, end, block, starts, place_of, places, strip)
            if part == 0:
                failed = _factor_triangle(block, height, width)
                if failed >= 0:
                    return column + failed
        if stages & _DIVIDE:
            solve_triangle(block, height, width, at(counting, 0), at(block, low), high - low)
    return -1


@subroutine
def _update(
    source: Any,
    first: int,
    last: int,
    begin: int,
    end: int,
    block: Any,
    starts: Any,
    place_of: Any,
    places: Any,
    strip: Any,
) -> None:
    """Subtract the product of the source's rows `first:last` with its rows `begin:end` from `block`.

    `starts` has room for WIDTH more numbers, and the strip for a WIDTH by WIDTH matrix after it.
    """
    values, stride, depth, rows = source
    left, offsets = at(strip, WIDTH * LANES), at(starts, WIDTH)
    for k in range(depth):
        offsets[k] = k * stride
        for j in range(last - first):
            left[j * depth + k] = values[k * stride + first + j]
    for i in range(begin, end, LANES):
        lanes = min(LANES, end - i)
        for j in range(lanes):
            places[j] = place_of[rows[i + j]]
        # Lanes past the end read what follows in L, and are dropped.
        for k in range(depth):
            copy_lanes(at(values, k * stride + i), at(strip, k * LANES))
        upcoming = at(values, i + 2 * LANES - 1), offsets, depth
        subtract_product(
            left, depth, min(last, i + lanes) - first, strip, depth, (block, starts, places, lanes), upcoming
        )


@subroutine
def _factor_triangle(block: Any, stride: int, width: int) -> int:
    """Factor a block's top square in place, and return the column whose pivot failed, or -1."""
    for j in range(width):
        column = at(block, j * stride)
        if not 0 < column[j] < math.inf:
            return j
        pivot = math.sqrt(column[j])
        column[j] = pivot
        for i in range(j + 1, width):
            column[i] /= pivot
        for k in range(j + 1, width):
            later, entry = at(block, k * stride), column[k]
            for i in range(k, width):
                later[i] -= entry * column[i]
    return -1

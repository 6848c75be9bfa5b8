"""Selected inversion: Z = A⁻¹ on the pattern of L, from the root down, by Takahashi's equations.

For a block with columns J and further rows R, Lᵀ Z = L⁻¹ gives

    Z[J, R] = -L[J, J]⁻ᵀ L[R, J]ᵀ Z[R, R]        Z[J, J] = L[J, J]⁻ᵀ (L[J, J]⁻¹ - L[R, J]ᵀ Z[R, J])

Z[R, R] lies in the block's ancestors, so a thread keeps only the path from the root to where it is.
"""

from queue import SimpleQueue
from typing import Any

import numpy as np

from gpmanifold._jit import kernel, subroutine
from gpmanifold._numerics.cholesky.dense import search, solve_triangle, solve_triangle_transposed, subtract_product
from gpmanifold._numerics.cholesky.schedule import plan, share
from gpmanifold._numerics.cholesky.simd import LANES, TILE, copy_lanes
from gpmanifold._numerics.cholesky.symbolic import WIDTH, BlockPattern, Entries, Updates
from gpmanifold._numerics.pointers import aligned, at
from gpmanifold._numerics.threads import parallel_map, thread_count

# The stages of a block, as bits: compute Z[R, J], compute Z[J, J], and copy out the entries that A has.
_BELOW, _SQUARE, _EXTRACT = 1, 2, 4
# The most rows in a strip. It then takes 12 kB, and stays in the first-level cache.
_STRIP_ROWS = 192
# Up to this many rows, Z[R, R] is in the cache, and prefetching would only cost time.
_CACHED_ROWS = 200


def invert(blocks: BlockPattern, updates: Updates, pattern: Entries, values: np.ndarray) -> np.ndarray:
    """One triangle of A⁻¹ with half its diagonal, as entries on `pattern`. Adding the transpose gives A⁻¹ there."""
    n, count = len(blocks.order), len(blocks.parents)
    threads = thread_count()
    subtrees, waves = plan(blocks, threads)

    # The blocks above the subtrees are all kept. After them comes one stack for each thread.
    sizes, heights = np.diff(blocks.offsets), np.diff(blocks.row_starts)
    top = np.array([block for wave in waves for block in wave], dtype=np.int64)
    z_offsets = np.zeros(count, np.int64)
    for first, last in subtrees:
        _place_on_stack(blocks.parents, sizes, first, last, z_offsets)
    stack_size = max((int((z_offsets + sizes)[first:last].max()) for first, last in subtrees), default=0)
    z_offsets[top] = np.cumsum(sizes[top]) - sizes[top]
    kept, stacks = int(sizes[top].sum()), min(threads, len(subtrees))
    z = np.empty(kept + stacks * stack_size)
    free: SimpleQueue[int] = SimpleQueue()
    for stack in range(stacks):
        free.put(kept + stack * stack_size)

    entries = pattern.indptr, pattern.ranks, np.zeros(len(pattern.ranks))
    counting = np.arange(WIDTH, dtype=np.int32)
    tallest = int(heights.max())
    table_size = int((np.bincount(updates.sources, minlength=count) * heights).max())

    def run(task: tuple[int, int, int, int, int]) -> None:
        integers = np.empty(n + table_size, np.int32), np.empty(WIDTH + _STRIP_ROWS + 2 * tallest, np.int64)
        strip = aligned((TILE + _STRIP_ROWS) * LANES)
        strip[:] = 0
        _invert_blocks(blocks, values, z, z_offsets, entries, counting, (*integers, strip), task)

    def run_subtrees(subtree: tuple[int, int]) -> None:
        stack = free.get()
        try:
            z_offsets[subtree[0] : subtree[1]] += stack
            run((*subtree, _BELOW | _SQUARE | _EXTRACT, 0, 1))
        finally:
            free.put(stack)

    for wave in reversed(waves):
        for stage in (_BELOW, _SQUARE):
            parallel_map(run, [(b, b + 1, stage, part, parts) for b, part, parts in share(wave, threads)])
        for b in wave:
            run((b, b + 1, _EXTRACT, 0, 1))
    parallel_map(run_subtrees, subtrees)
    return entries[2]


@kernel
def _place_on_stack(parents: np.ndarray, sizes: np.ndarray, first: int, last: int, z_offsets: np.ndarray) -> None:
    """Place each block of a subtree right after its parent. Siblings share that room, one after the other."""
    for b in range(last - 1, first - 1, -1):
        if 0 <= parents[b] < last:
            z_offsets[b] = z_offsets[parents[b]] + sizes[parents[b]]


@kernel
def _invert_blocks(
    blocks: BlockPattern,
    values: np.ndarray,
    z: np.ndarray,
    z_offsets: np.ndarray,
    entries: tuple[np.ndarray, ...],
    counting: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    task: tuple[int, ...],
) -> None:
    """Do some stages for one part of each block in a range.

    Block b of Z has the layout of that block of L, and starts at `z[z_offsets[b]]`.
    """
    first_block, last_block, stages, part, parts = task
    indptr, indices, data = at(entries[0], 0), at(entries[1], 0), at(entries[2], 0)
    place_of, table = at(scratch[0], 0), at(scratch[0], len(blocks.order))
    starts, wanted, lines = at(scratch[1], 0), at(scratch[1], WIDTH), at(scratch[1], WIDTH + _STRIP_ROWS)
    strip = at(scratch[2], TILE * LANES)
    columns, row_starts, count = at(blocks.columns, 0), at(blocks.row_starts, 0), at(counting, 0)
    for b in range(last_block - 1, first_block - 1, -1):
        column, width, height = columns[b], columns[b + 1] - columns[b], row_starts[b + 1] - row_starts[b]
        factor, block = at(values, blocks.offsets[b]), at(z, z_offsets[b])
        rows = at(blocks.rows, row_starts[b])
        for j in range(width):
            starts[j] = j * height

        if stages & _BELOW:
            # For k <= i, Z[rows[k], rows[i]] is z[lines[2k] + table[lines[2k + 1] + i]].
            owner, entry, stride = -1, -height, 0
            for k in range(width, height):
                if blocks.block_of[rows[k]] != owner:
                    owner, entry = blocks.block_of[rows[k]], entry + height
                    others, stride = at(blocks.rows, row_starts[owner]), row_starts[owner + 1] - row_starts[owner]
                    place = rows[k] - columns[owner]
                    for i in range(k, height):
                        if others[place] != rows[i]:
                            place = search(
                                others, place, min(stride, place + rows[i] - others[place]), np.int64(rows[i])
                            )
                        table[entry + i] = place
                        place += 1
                lines[2 * k] = z_offsets[owner] + (rows[k] - columns[owner]) * stride
                lines[2 * k + 1] = entry
            low = width + (height - width) * part // parts
            high = width + (height - width) * (part + 1) // parts
            for j in range(width):
                for i in range(low, high):
                    block[j * height + i] = 0
            for k in range(width, height, _STRIP_ROWS):
                depth = min(_STRIP_ROWS, height - k)
                for i in range(low, high, LANES):
                    lanes = min(LANES, high - i)
                    _gather(at(z, 0), lines, table, k, k + depth, i, lanes, strip)
                    waiting = depth if height > _CACHED_ROWS and i + 2 * LANES <= high else 0
                    for p in range(waiting):
                        near, far = k + p, i + 2 * LANES - 1
                        if near > far:
                            near, far = i + LANES + p % LANES, near
                        wanted[p] = lines[2 * near] + table[lines[2 * near + 1] + far]
                    into = at(block, i), starts, count, lanes
                    subtract_product(at(factor, k), height, width, strip, depth, into, (at(z, 0), wanted, waiting))
            solve_triangle_transposed(factor, height, width, count, at(block, low), high - low)

        if stages & _SQUARE:
            strips = (width + LANES - 1) // LANES
            low, high = strips * part // parts * LANES, min(strips * (part + 1) // parts * LANES, width)
            for j in range(width):
                for i in range(low, high):
                    block[j * height + i] = i == j
            solve_triangle(factor, height, width, count, at(block, low), high - low)
            for k in range(width, height, _STRIP_ROWS):
                depth = min(_STRIP_ROWS, height - k)
                for i in range(low, high, LANES):
                    lanes = min(LANES, high - i)
                    for j in range(lanes):
                        for p in range(depth):
                            strip[p * LANES + j] = block[(i + j) * height + k + p]
                    into = at(block, i), starts, count, lanes
                    subtract_product(at(factor, k), height, width, strip, depth, into, (block, wanted, np.int64(0)))
            solve_triangle_transposed(factor, height, width, count, at(block, low), high - low)

        if stages & _EXTRACT:
            # One triangle, with half the diagonal: the caller adds the transpose.
            for i in range(height):
                place_of[rows[i]] = i
            for j in range(width):
                row = blocks.order[column + j]
                for p in range(indptr[row], indptr[row + 1]):
                    if indices[p] >= column + j:
                        data[p] = block[j * height + place_of[indices[p]]] * (0.5 if indices[p] == column + j else 1.0)


@subroutine
def _gather(z: Any, lines: Any, table: Any, first: int, last: int, column: int, lanes: int, strip: Any) -> None:
    """Copy rows `first:last` and columns `column:column + lanes` of Z[R, R], of which one triangle is stored."""
    middle = min(max(column, first), last)
    for k in range(first, middle):
        line, places, target = at(z, lines[2 * k]), at(table, lines[2 * k + 1] + column), at(strip, (k - first) * LANES)
        if lanes < LANES:
            for j in range(lanes):
                target[j] = line[places[j]]
        elif places[LANES - 1] - places[0] == LANES - 1:
            copy_lanes(at(line, places[0]), target)
        else:
            for j in range(LANES):
                target[j] = line[places[j]]
    for j in range(lanes):
        i, target = column + j, at(strip, j - first * LANES)
        for k in range(middle, min(i, last)):
            target[k * LANES] = z[lines[2 * k] + table[lines[2 * k + 1] + i]]
        line, places = at(z, lines[2 * i]), at(table, lines[2 * i + 1])
        for k in range(max(i, first), last):
            target[k * LANES] = line[places[k]]

"""Dividing the tree of blocks among threads. No result depends on the division, even in its last bit."""

from typing import NamedTuple

import numpy as np

from gpmanifold._jit import kernel
from gpmanifold._numerics.cholesky.symbolic import BlockPattern

# The flops that are worth starting a thread for: about a millisecond's work.
_SMALLEST_TASK = 2e7
# A block's cost beyond its arithmetic: indexing is counted as so many more columns, and starting it as so many flops.
_INDEXING_COLUMNS, _FLOPS_TO_START = 8, 1000
# More subtrees share the work more evenly, but leave more blocks above them, where threads wait for each other.
_SUBTREES_PER_THREAD = 6


class Tasks(NamedTuple):
    """The blocks of a factor, in groups that threads can work on at the same time."""

    subtrees: list[tuple[int, int]]  # Independent ranges of blocks, the most work first.
    waves: list[list[int]]  # The blocks above them. Those of one wave depend only on earlier waves.


def plan(blocks: BlockPattern, threads: int) -> Tasks:
    """The tasks for this many threads. A block whose subtree is too much work for one task goes into a wave."""
    parents = blocks.parents
    heights = np.diff(blocks.row_starts).astype(float)
    work = (np.diff(blocks.columns) + _INDEXING_COLUMNS) * heights**2 + _FLOPS_TO_START
    limit = max(work.sum() / (_SUBTREES_PER_THREAD * threads), _SMALLEST_TASK)
    if threads == 1 or work.sum() <= limit:
        return Tasks([(0, len(parents))], [])
    below = work.copy()
    sum_subtrees(parents, below)
    top = below > limit

    # Neighbouring subtrees share a task, since there may be a million small ones.
    roots = np.flatnonzero(~top & ((parents < 0) | top[parents]))
    total = np.cumsum(np.where(top, 0, work))
    begins = top.copy()
    begins[0] = True
    begins[1:] |= top[:-1]
    begins[roots[:-1][np.diff(total[roots] // (limit / 2)) > 0] + 1] = True
    edges = [*np.flatnonzero(begins).tolist(), len(parents)]
    subtrees = [(first, last) for first, last in zip(edges, edges[1:], strict=False) if not top[first]]
    subtrees.sort(key=lambda span: -work[span[0] : span[1]].sum())

    # Counting from the root lines up the separators of one level, so that their blocks run side by side.
    depths = {-1: -1}
    waves: dict[int, list[int]] = {}
    for block in np.flatnonzero(top)[::-1].tolist():
        depths[block] = depths[int(parents[block])] + 1
        waves.setdefault(depths[block], []).append(block)
    return Tasks(subtrees, [waves[depth] for depth in sorted(waves, reverse=True)])


def share(wave: list[int], threads: int) -> list[tuple[int, int, int]]:
    """(block, part, parts) for the tasks of a wave: a few for each thread, so that none is idle for long."""
    parts = -(-2 * threads // len(wave))
    return [(block, part, parts) for part in range(parts) for block in wave]


@kernel
def sum_subtrees(parents: np.ndarray, work: np.ndarray) -> None:
    """Replace each block's `work` by the sum over its subtree. Children must come before their parents."""
    for block in range(len(parents)):
        if parents[block] >= 0:
            work[parents[block]] += work[block]

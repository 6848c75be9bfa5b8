"""The symbolic factorisation: the pattern of L, as dense blocks of columns and the rows of each block.

In the elimination tree, the parent of column j is the first row below the diagonal in which column j of L has an entry.
Row i of L has its entries on the paths from the entries of row i of A up to i. That gives the number of entries in each
column. Neighbouring columns with the same rows, or nearly so, form a supernode, which is stored dense.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpmanifold._jit import kernel

# The most columns in a block. Two squares of this size fit the second-level cache.
WIDTH = 120
# A block may always store this many zeros, since they cost less than one more block.
_FREE_ZEROS = 6
# Beyond those, this share of a block may be zeros. Larger blocks run faster, but the zeros take memory and flops.
_ZERO_SHARE = 0.08


class BlockPattern(NamedTuple):
    """Block b holds the columns `columns[b]:columns[b + 1]` of L, one after another from `offsets[b]` on.

    Each has an entry for every one of `rows[row_starts[b]:row_starts[b + 1]]`, which ascend and begin with the
    block's own columns. Blocks are in postorder, and the rows below a block are all rows of its parent.
    """

    order: np.ndarray
    rank: np.ndarray  # The inverse of `order`.
    columns: np.ndarray
    block_of: np.ndarray
    parents: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray


class Updates(NamedTuple):
    """The descendants that update each block b in the factorisation.

    For u in `starts[b]:starts[b + 1]`, the rows `firsts[u]:lasts[u]` of block `sources[u]` are columns of b.
    """

    starts: np.ndarray
    sources: np.ndarray
    firsts: np.ndarray
    lasts: np.ndarray


class Entries(NamedTuple):
    """A pattern in the caller's order, in the types that the kernels take."""

    indptr: np.ndarray
    indices: np.ndarray
    ranks: np.ndarray  # The place of each entry's column in the elimination order.


def list_entries(matrix: sp.csr_array, blocks: BlockPattern) -> Entries:
    """The stored entries of a matrix, with the places of their columns in the blocks' order."""
    indices = matrix.indices.astype(np.int32, copy=False)
    return Entries(matrix.indptr.astype(np.int64), indices, blocks.rank[indices])


def running_total(sizes: np.ndarray) -> np.ndarray:
    """Where each of some consecutive ranges of these sizes starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def find_blocks(pattern: sp.csr_array, order: np.ndarray) -> BlockPattern:
    """The blocks for a symmetric pattern with its diagonal, in an order that fills no more than `order`."""
    n = len(order)
    indptr, indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)

    # Renumber the columns in a postorder of the elimination tree, so that each subtree is one range.
    parents, post = np.full(n, -1), np.empty(n, np.int64)
    _elimination_tree(indptr, _inverse(order)[indices], order, parents, post, np.full(n, -1), np.ones(n, np.int64))
    before = _inverse(post)
    order, parents = order[before], np.where(parents < 0, -1, post[parents])[before]

    # A column continues a supernode if it is the parent of the one before, and has the same rows below.
    neighbours = _inverse(order)[indices]
    counts = np.zeros(n + 1, np.int64)
    _column_counts(indptr, neighbours, order, parents, counts, np.full(n, -1), np.arange(n))
    begins = np.ones(n, bool)
    begins[1:] = (parents[:-1] != np.arange(1, n)) | (counts[: n - 1] != counts[1:n] + 1)
    _amalgamate(np.append(np.flatnonzero(begins), n), parents, counts, begins)
    supernodes = np.append(np.flatnonzero(begins), n)
    supernode_of = np.cumsum(begins) - 1

    # The order within a supernode is free. Sorting by earliest neighbour lines the columns up along the separator,
    # so that a descendant meets few blocks of it, and in long runs.
    earliest = np.minimum.reduceat(neighbours, indptr[:-1])[order]
    order = order[np.argsort(supernode_of * n + earliest, kind="stable")]
    rank = _inverse(order)

    # Cut the supernodes into blocks of at most WIDTH columns, and find each block's parent.
    begins = (np.arange(n) - supernodes[supernode_of]) % WIDTH == 0
    columns = np.append(np.flatnonzero(begins), n)
    block_of = (np.cumsum(begins) - 1).astype(np.int32)
    last = columns[1:] - 1
    above = np.where(parents[last] < 0, -1, supernodes[supernode_of[parents[last]]])
    above = np.where(last + 1 < supernodes[supernode_of[last] + 1], last + 1, above)
    block_parents = np.where(above < 0, -1, block_of[above]).astype(np.int64)

    # The first pass counts each block's rows, and the second lists them.
    widths = np.diff(columns)
    graph = indptr, block_of[rank][indices], order, block_of, block_parents
    heights = np.zeros_like(widths)
    _list_rows(*graph, np.full(len(widths), -1), heights, np.empty(0, np.int32))
    row_starts = running_total(heights)
    rows = np.empty(row_starts[-1], np.int32)
    _list_rows(*graph, np.full(len(widths), -1), row_starts[:-1].copy(), rows)
    return BlockPattern(
        order, rank, columns, block_of, block_parents, row_starts, rows, running_total(widths * heights)
    )


def find_updates(blocks: BlockPattern) -> Updates:
    """The updates that each block receives. A block's rows are cut where they pass from one ancestor to the next."""
    owners = blocks.block_of[blocks.rows]
    begins = np.ones(len(owners), bool)
    begins[1:] = owners[1:] != owners[:-1]
    begins[blocks.row_starts[:-1]] = True
    firsts = np.flatnonzero(begins)
    lasts = np.append(firsts[1:], len(owners))
    sources, targets = np.searchsorted(blocks.row_starts, firsts, side="right") - 1, owners[firsts]
    kept = np.flatnonzero(sources != targets)
    kept = kept[np.argsort(targets[kept], kind="stable")]
    starts = running_total(np.bincount(targets[kept], minlength=len(blocks.parents)))
    base = blocks.row_starts[sources[kept]]
    return Updates(starts, sources[kept], firsts[kept] - base, lasts[kept] - base)


def _inverse(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty(len(permutation), np.int32)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


@kernel
def _elimination_tree(
    indptr: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    parents: np.ndarray,
    post: np.ndarray,
    shortcuts: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Liu's algorithm for the parent of each column, then each column's place in a postorder."""
    n = len(order)
    for i in range(n):
        for p in range(indptr[order[i]], indptr[order[i] + 1]):
            j = neighbours[p]
            while j < i:
                following = shortcuts[j]
                shortcuts[j] = i
                if following < 0:
                    parents[j] = i
                    sizes[i] += sizes[j]
                    break
                j = following
    # Parents come first here and hand out their range from its end; `shortcuts` now holds what is left of it.
    free = n
    for j in range(n - 1, -1, -1):
        if parents[j] < 0:
            post[j] = free - 1
            free -= sizes[j]
        else:
            post[j] = shortcuts[parents[j]] - 1
            shortcuts[parents[j]] -= sizes[j]
        shortcuts[j] = post[j]


@kernel
def _column_counts(
    indptr: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    parents: np.ndarray,
    counts: np.ndarray,
    previous: np.ndarray,
    sets: np.ndarray,
) -> None:
    """The entries in each column of a postordered L, after Gilbert, Ng and Peyton. `counts[-1]` is scratch.

    A row of L is a union of paths in the tree. Put +1 where each starts, and -1 where it joins the one before and
    above the row's own column: the sum over a subtree is then 1 if its root is in that row, and 0 if not.
    """
    for j in range(len(order)):
        for p in range(indptr[order[j]], indptr[order[j] + 1]):
            i = neighbours[p]
            if i < j:
                continue
            counts[j] += 1
            joint = previous[i]
            previous[i] = j
            if joint >= 0:
                while sets[joint] != joint:
                    sets[joint] = sets[sets[joint]]
                    joint = sets[joint]
                counts[joint] -= 1
        counts[parents[j]] += counts[j] - 1
        if parents[j] >= 0:
            sets[j] = parents[j]


@kernel
def _amalgamate(supernodes: np.ndarray, parents: np.ndarray, counts: np.ndarray, begins: np.ndarray) -> None:
    """Join a supernode to the one after it, if that holds its parent and few zeros have to be stored."""
    end = height = zeros = 0
    for s in range(len(supernodes) - 2, -1, -1):
        first, last = supernodes[s], supernodes[s + 1]
        height += last - first
        zeros += (last - first) * (height - counts[first])
        width = end - first
        if 0 <= parents[last - 1] < end and zeros <= _FREE_ZEROS + _ZERO_SHARE * width * (height - width / 2):
            begins[last] = False
        else:
            end, height, zeros = last, counts[first], 0


@kernel
def _list_rows(
    indptr: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    block_of: np.ndarray,
    parents: np.ndarray,
    seen: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Append each row to the blocks on the paths from its `neighbours` (blocks) up. With empty `rows`, only count."""
    for i in range(len(order)):
        own = block_of[i]
        for p in range(indptr[order[i]], indptr[order[i] + 1]):
            b = neighbours[p]
            while 0 <= b <= own and seen[b] != i:
                seen[b] = i
                if len(rows):
                    rows[ends[b]] = i
                ends[b] += 1
                b = parents[b]

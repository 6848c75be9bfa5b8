"""How cells hang together: repeats, components and the boundary."""

import numpy as np

from gpmanifold._jit import jit

# A tolerance that puts this many vertices beside one is taken for a mistake: listing their pairs could fill the memory.
_TOO_MANY_NEIGHBOURS = 200
_VERTICES_SAMPLED = 1000  # That is checked at about this many vertices, which keeps the check quick.


def sort_corners(cells: np.ndarray) -> np.ndarray:
    """Each row in rising order. A network of column swaps is several times faster than sorting short rows."""
    columns = list(cells.T)
    for last in range(len(columns) - 1, 0, -1):
        for i in range(last):
            columns[i : i + 2] = np.minimum(*columns[i : i + 2]), np.maximum(*columns[i : i + 2])
    return np.stack(columns, axis=1)


def first_equal(rows: np.ndarray) -> np.ndarray:
    """For each row of 64-bit integers, the number of the first row that equals it."""
    first = np.empty(len(rows), np.int64)
    table = np.full(1 << (3 * len(rows) // 2 + 1).bit_length(), -1, np.int64)
    _hash_rows(np.ascontiguousarray(rows).view(np.uint64), table, first)
    return first


@jit()
def _hash_rows(rows: np.ndarray, table: np.ndarray, first: np.ndarray) -> None:
    """Fill `first` by way of a hash table with linear probing. The odd multipliers only mix the bits."""
    mask = len(table) - 1
    for i in range(len(rows)):
        code = np.uint64(0)
        for k in range(rows.shape[1]):
            code ^= rows[i, k]
            code = (code ^ (code >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
            code = (code ^ (code >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        slot = np.int64(code >> np.uint64(24)) & mask
        while table[slot] >= 0:
            same = True
            for k in range(rows.shape[1]):
                same &= rows[table[slot], k] == rows[i, k]
            if same:
                break
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot] = i
        first[i] = table[slot]


def coincident(vertices: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """For each vertex, the first one at the same place, or linked to it by steps of at most `tolerance`."""
    first = first_equal((vertices.astype(np.float64) + 0.0).view(np.int64))  # Adding 0 turns -0.0 into 0.0.
    if tolerance > 0:
        from scipy.spatial import KDTree  # Slow to import, and rarely needed.

        distinct = np.unique(first)
        tree = KDTree(vertices[distinct])
        sample = tree.data[:: len(distinct) // _VERTICES_SAMPLED + 1]
        distances, _ = tree.query(sample, k=[_TOO_MANY_NEIGHBOURS], distance_upper_bound=tolerance)
        if distances.min() < np.inf:
            raise ValueError(f"`tolerance` = {tolerance:g} would merge hundreds of vertices into one. Lower it.")
        root = np.arange(len(vertices))
        _unite(distinct[tree.query_pairs(tolerance, output_type="ndarray")], root)
        first = root[first]
    return first


def merge(first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices that stay when each is replaced by `first`, and every old vertex's new index."""
    stays = first == np.arange(len(first))
    return np.flatnonzero(stays), (np.cumsum(stays) - 1)[first]


def component_labels(cells: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Labels 0, 1, ... in the order of each component's first vertex; -1 for unused vertices."""
    root = np.arange(len(used))
    _unite(cells, root)
    labels = np.cumsum(used & (root == np.arange(len(used)))) - 1
    return np.where(used, labels[root], -1)


@jit()
def _unite(cells: np.ndarray, root: np.ndarray) -> None:
    """Set `root` to the lowest vertex that each is connected to through the rows of `cells`, by union-find."""
    for c in range(len(cells)):
        for corner in range(1, cells.shape[1]):
            a, b = cells[c, 0], cells[c, corner]
            while root[a] != root[b]:
                if root[a] < root[b]:
                    a, b = b, a
                above = root[a]
                root[a] = root[b]
                if above == a:
                    break
                a = above
    for i in range(len(root)):  # Links only point down, so one rising pass reaches the roots.
        root[i] = root[root[i]]


def facet_counts(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct facets, and how many cells each belongs to. A facet is a cell without one of its corners."""
    cells = sort_corners(cells)
    facets = np.concatenate([np.delete(cells, corner, axis=1) for corner in range(cells.shape[1])])
    counts = np.bincount(first_equal(facets), minlength=len(facets))
    return facets[counts > 0], counts[counts > 0]

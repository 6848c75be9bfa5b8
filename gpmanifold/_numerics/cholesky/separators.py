"""Small vertex separators of a graph, by the multilevel method of Hendrickson and Leland, and of Karypis and Kumar.

Neighbours are merged until few vertices are left. A separator is grown there, and improved at each level on
the way back. Growing and improving are one move: a vertex of the separator joins one side, and its neighbours on the
other side take its place. Moves are made best first, also uphill, and those after the best state are undone.
"""

import heapq
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpmanifold._jit import jit, kernel

SEPARATOR = 2  # The two sides are 0 and 1.
# Merging stops at this many vertices: few enough for several tries, and enough to keep the graph's shape.
_COARSEST = 100
# Vertices merge in pairs. Above this many they merge in larger groups, which saves much time and costs no fill.
_LARGE, _LARGE_GROUP = 20_000, 8
# Merging also stops if it would leave more than this share of the vertices, as it does on a star.
_STALLED = 0.9
# The separators that are grown from random seeds. A large set gets more, since its separator causes most of the fill.
_FEW_TRIES, _MANY_TRIES, _ROWS_FOR_MANY_TRIES = 2, 6, 1000
# The share of the rows that one side may have. Uneven sides allow a smaller separator, but make a deeper tree.
_LARGEST_SIDE = 0.72
# A pass gives up after this many moves without a gain, and this many more for each vertex of the separator.
_UPHILL_MOVES, _UPHILL_MOVES_PER_VERTEX = 40, 6
# A pass must lower the cost to this share of what it was, or another is unlikely to repay its time.
_PROGRESS = 0.995


class Graph(NamedTuple):
    """A graph in compressed rows, whose vertices may each stand for several rows of the pattern."""

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray  # The edges of the pattern that each stands for. Empty if that is 1 for all.
    sizes: np.ndarray  # The rows of the pattern that each vertex stands for.


class Bisector:
    """Splits sets of rows of one symmetric pattern."""

    def __init__(self, pattern: sp.csr_array) -> None:
        n = pattern.shape[0]
        arrays = pattern.indptr.astype(np.int64), np.require(pattern.indices, np.int32, ["C", "W"])
        self._graph = Graph(*arrays, np.empty(0, np.float32), np.ones(n, np.int64))
        self._local = np.full(n, -1, np.int32)
        self._generator = np.random.default_rng(0)

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Two sides with no entry between them, and their separator. If no split helps, that has all the rows."""
        graph = self._graph
        if len(rows) < len(self._local):
            self._local[rows] = np.arange(len(rows))
            graph = _merge(graph, rows, np.arange(len(rows) + 1), self._local)
            self._local[rows] = -1
        sides = self._separate(graph, _MANY_TRIES if len(rows) > _ROWS_FOR_MANY_TRIES else _FEW_TRIES)
        return [rows[sides == side] for side in range(3)]

    def count_border(self, rows: np.ndarray) -> int:
        """How many other rows have an entry in `rows`."""
        is_neighbour = np.zeros(len(self._local), bool)
        _mark_neighbours(self._graph.indptr, self._graph.indices, rows, is_neighbour)
        is_neighbour[rows] = False
        return int(np.count_nonzero(is_neighbour))

    def _separate(self, graph: Graph, tries: int) -> np.ndarray:
        """The side of each vertex: 0, 1 or SEPARATOR."""
        n = len(graph.sizes)
        if n > _COARSEST:
            group_of, members, starts = np.full(n, -1, np.int32), np.empty(n, np.int64), np.zeros(n + 1, np.int64)
            groups = _group(*graph, _LARGE_GROUP if n > _LARGE else 2, group_of, members, starts)
            if groups < _STALLED * n:
                sides = self._separate(_merge(graph, members, starts[: groups + 1], group_of), tries)[group_of]
                # Merging makes a graph with many shortcuts complete, and then there is nothing to improve.
                if _improve(graph.indptr, graph.indices, graph.sizes, sides) < np.inf:
                    return sides
        best, lowest = np.full(n, SEPARATOR, np.int8), np.inf
        for seed in self._generator.integers(n, size=tries):
            sides = np.ones(n, np.int8)
            sides[seed] = SEPARATOR
            cost = _improve(graph.indptr, graph.indices, graph.sizes, sides)
            if cost < lowest:
                best, lowest = sides, cost
        return best


def _merge(graph: Graph, members: np.ndarray, starts: np.ndarray, group_of: np.ndarray) -> Graph:
    """The graph whose vertex g is `members[starts[g]:starts[g + 1]]`. Vertices of group -1 are left out."""
    n, room = len(starts) - 1, (graph.indptr[members + 1] - graph.indptr[members]).sum()
    merged = Graph(np.zeros(n + 1, np.int64), np.empty(room, np.int32), np.empty(room, np.float32), np.zeros(n, int))
    _collect_edges(*graph, members, starts, group_of, np.full(n, -1), *merged)
    return merged


@kernel
def _mark_neighbours(indptr: np.ndarray, indices: np.ndarray, rows: np.ndarray, is_neighbour: np.ndarray) -> None:
    for v in rows:
        for p in range(indptr[v], indptr[v + 1]):
            is_neighbour[indices[p]] = True


@kernel
def _group(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    sizes: np.ndarray,
    most: int,
    group_of: np.ndarray,
    members: np.ndarray,
    starts: np.ndarray,
) -> int:
    """Join each vertex to the free neighbours most strongly tied to it for their size, and count the groups."""
    groups = placed = 0
    for v in range(len(sizes)):
        if group_of[v] >= 0:
            continue
        mate = v
        while mate >= 0:
            group_of[mate], members[placed] = groups, mate
            placed += 1
            mate, strongest = -1, 0.0
            for p in range(indptr[v], indptr[v + 1] if placed < starts[groups] + most else 0):
                if group_of[indices[p]] < 0:
                    strength = (weights[p] if len(weights) else 1.0) / sizes[indices[p]]
                    if strength > strongest:
                        mate, strongest = indices[p], strength
        groups += 1
        starts[groups] = placed
    return groups


@kernel
def _collect_edges(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    sizes: np.ndarray,
    members: np.ndarray,
    starts: np.ndarray,
    group_of: np.ndarray,
    slots: np.ndarray,
    new_indptr: np.ndarray,
    new_indices: np.ndarray,
    new_weights: np.ndarray,
    new_sizes: np.ndarray,
) -> None:
    """Fill the `new_` arrays of the merged graph. `slots` is where each group's edge was last stored."""
    end = 0
    for group in range(len(new_sizes)):
        first = end
        for member in range(starts[group], starts[group + 1]):
            v = members[member]
            new_sizes[group] += sizes[v]
            for p in range(indptr[v], indptr[v + 1]):
                other = group_of[np.uint32(indices[p])]
                if other >= 0 and other != group:
                    if slots[other] < first:
                        slots[other], new_indices[end], new_weights[end] = end, other, 0
                        end += 1
                    new_weights[np.uintp(slots[other])] += weights[p] if len(weights) else np.float32(1)
        new_indptr[group + 1] = end


@jit()
def _improve(indptr: np.ndarray, indices: np.ndarray, sizes: np.ndarray, sides: np.ndarray) -> float:
    """Move the separator towards each side in turn while that helps, and return its cost.

    The cost is the separator's size over the product of the sides' sizes. It is infinite if no split was found.
    """
    n = len(sides)
    growth = np.empty(n, np.int64)  # How much the separator grows if this vertex leaves it.
    moves = np.empty(2 * n, np.int64)  # A log for undoing moves, as 4 × vertex + its former side.
    totals = [0, 0, 0]
    for v in range(n):
        totals[sides[v]] += sizes[v]
    largest = _LARGEST_SIDE * (totals[0] + totals[1] + totals[2])
    lowest, into, failures = np.inf, 0, 0
    while failures < 2:
        # An empty list whose type numba can infer. An entry has the growth in its high bits, and the vertex below.
        heap = [0][:0]
        for v in range(n):
            if sides[v] == SEPARATOR:
                growth[v] = -sizes[v]
                for p in range(indptr[v], indptr[v + 1]):
                    growth[v] += sizes[indices[p]] * (sides[indices[p]] == 1 - into)
                heapq.heappush(heap, (growth[v] << 32) + v)
        patience, before = _UPHILL_MOVES + _UPHILL_MOVES_PER_VERTEX * len(heap), lowest
        logged = kept = unseen = 0
        while totals[into] <= largest and totals[1 - into]:
            if totals[into] and totals[1 - into] <= largest:
                cost = (totals[SEPARATOR] + 0.5) / totals[0] / totals[1]
                if cost < lowest:
                    lowest, kept = cost, logged
                elif logged - kept > patience:
                    break
            if heap:
                v = heapq.heappop(heap) & 0xFFFFFFFF
                if sides[v] != SEPARATOR:
                    continue
            else:  # A component is used up: go on in another.
                while sides[unseen] != 1 - into:
                    unseen += 1
                v = unseen
            moves[logged] = 4 * v + sides[v]
            logged += 1
            totals[sides[v]] -= sizes[v]
            totals[into] += sizes[v]
            sides[v] = into
            for p in range(indptr[v], indptr[v + 1]):
                u = indices[p]
                if sides[u] == 1 - into:
                    moves[logged] = 4 * u + sides[u]
                    logged += 1
                    totals[1 - into] -= sizes[u]
                    totals[SEPARATOR] += sizes[u]
                    growth[u], sides[u] = -sizes[u], SEPARATOR
                    for q in range(indptr[u], indptr[u + 1]):
                        w = indices[q]
                        if sides[w] == 1 - into:
                            growth[u] += sizes[w]
                        elif sides[w] == SEPARATOR and w != u:
                            growth[w] -= sizes[u]
                            heapq.heappush(heap, (growth[w] << 32) + w)
                    heapq.heappush(heap, (growth[u] << 32) + u)
        for move in range(logged - 1, kept - 1, -1):
            v = moves[move] >> 2
            totals[sides[v]] -= sizes[v]
            sides[v] = moves[move] & 3
            totals[sides[v]] += sizes[v]
        failures = 0 if lowest < _PROGRESS * before else failures + 1
        into = 1 - into
    return lowest

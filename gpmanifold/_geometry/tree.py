"""A hierarchy of bounding boxes that finds the exact closest point of a mesh."""

from typing import NamedTuple

import numpy as np

from gpmanifold._geometry.simplex import closest_in_simplex, project
from gpmanifold._geometry.topology import sort_corners
from gpmanifold._jit import jit

# The most cells in a leaf. It balances the boxes that a search visits against the cells that it measures.
_LEAF = 6
# From this many points on, they are sorted by place. Fewer gain too little from the cache to pay for the sorting.
_SORTED_FROM = 1000
# They are sorted into this many bins along each axis: the most for which a bin's number in three axes fits 16 bits.
_BINS = 40
# A box is skipped only if it is farther than the best cell by more than this relative rounding, so that ties are seen.
_ROUNDING = 1e-14
# A barycentric weight may be this far below 0 for a point on the cell's rim.
_ON_RIM = 1e-9


class Closest(NamedTuple):
    """The closest point of a mesh to each of m points."""

    corners: np.ndarray  # (m, d + 1) vertices of the nearest cell, in rising order.
    weights: np.ndarray  # (m, d + 1)
    face: np.ndarray  # (m,) bit mask of the corners that the closest point moves between.
    distance: np.ndarray  # (m,), infinite where nothing is within the search radius.
    size: np.ndarray  # (m,) longest edge of the nearest cell.


class Tree:
    """A complete binary tree over the cells, in which node i has the children 2i and 2i + 1.

    Each node is split at the median, so the tree is balanced however uneven the mesh is.
    """

    def __init__(self, vertices: np.ndarray, cells: np.ndarray, sizes: np.ndarray) -> None:
        self.vertices = np.ascontiguousarray(vertices)
        leaves = 1 << ((len(cells) - 1) // _LEAF).bit_length()
        cells = sort_corners(cells)  # So that orientation cannot change a result, even by rounding.
        centres = self.vertices[cells[:, 0]]
        for corner in cells.T[1:]:
            centres += self.vertices[corner]
        order = np.arange(len(cells))
        _split(centres, order, leaves)
        self.cells, self.sizes = cells[order], sizes[order]
        self.boxes = np.empty((2 * leaves, 2, vertices.shape[1]))
        self.boxes[:, 0], self.boxes[:, 1] = np.inf, -np.inf
        _bound(self.vertices, self.cells, self.boxes)

    def closest(self, points: np.ndarray, search_radius: float) -> Closest:
        """The closest point of the mesh to each point, if there is one within `search_radius`."""
        count, corners = len(points), self.cells.shape[1]
        cell, face = np.zeros(count, np.int64), np.zeros(count, np.int64)
        weights, square = np.zeros((count, corners)), np.full(count, np.inf)
        work = np.empty((corners + 1, points.shape[1] + corners + 1))
        scratch = work, np.empty(corners), np.empty(corners), np.empty(128, np.int64), np.empty(128)
        mesh = self.vertices, self.cells, self.sizes, self.boxes
        queries = np.array(points, order="C"), self._search_order(points)
        _search(*mesh, *queries, search_radius * search_radius, cell, weights, face, square, *scratch)
        return Closest(self.cells[cell], weights, face, np.sqrt(square), self.sizes[cell])

    def _search_order(self, points: np.ndarray) -> np.ndarray:
        """An order in which neighbours follow each other, and so find the same boxes in the cache."""
        if len(points) < _SORTED_FROM:
            return np.arange(len(points))
        low, high = self.boxes[1, :, :3]
        bins = (np.clip(points[:, :3], low, high) - low) / max((high - low).max(), 1e-300) * (_BINS - 0.1)
        return np.argsort((bins.astype(np.int64) @ _BINS ** np.arange(len(low))).astype(np.uint16), kind="stable")


@jit()
def _split(centres: np.ndarray, order: np.ndarray, leaves: int) -> None:
    """Reorder `centres` and `order` so that each node's cells are split at the median of its widest axis."""
    count, width = centres.shape
    parts, seed = 1, 1
    while parts < leaves:
        for part in range(parts):
            left, right = part * count // parts, (part + 1) * count // parts - 1
            middle = (2 * part + 1) * count // (2 * parts)
            axis, widest = 0, -1.0
            for k in range(width):
                low = high = centres[left, k]
                for i in range(left, right + 1):
                    low, high = min(low, centres[i, k]), max(high, centres[i, k])
                if high - low > widest:
                    axis, widest = k, high - low
            while left < right:  # Quickselect. Scattered pivots keep it linear on structured meshes.
                seed = seed * 48271 % 2147483647  # The generator known as MINSTD.
                pivot = centres[left + seed % (right - left + 1), axis]
                i, j = left, right
                while i <= j:
                    while centres[i, axis] < pivot:
                        i += 1
                    while centres[j, axis] > pivot:
                        j -= 1
                    if i <= j:
                        order[i], order[j] = order[j], order[i]
                        for k in range(width):
                            centres[i, k], centres[j, k] = centres[j, k], centres[i, k]
                        i, j = i + 1, j - 1
                if j < middle:
                    left = i
                if middle < i:
                    right = j
        parts *= 2


@jit()
def _bound(vertices: np.ndarray, cells: np.ndarray, boxes: np.ndarray) -> None:
    """Fill `boxes` with the lowest and highest coordinates under each node, from the leaves up."""
    leaves = len(boxes) // 2
    for node in range(2 * leaves - 1, 1 if leaves > 1 else 0, -1):
        if node >= leaves:
            for c in range((node - leaves) * len(cells) // leaves, (node - leaves + 1) * len(cells) // leaves):
                for corner in range(cells.shape[1]):
                    for k in range(vertices.shape[1]):
                        boxes[node, 0, k] = min(boxes[node, 0, k], vertices[cells[c, corner], k])
                        boxes[node, 1, k] = max(boxes[node, 1, k], vertices[cells[c, corner], k])
        for k in range(vertices.shape[1]):
            boxes[node // 2, 0, k] = min(boxes[node // 2, 0, k], boxes[node, 0, k])
            boxes[node // 2, 1, k] = max(boxes[node // 2, 1, k], boxes[node, 1, k])


@jit(error_model="numpy", _nrt=False)
def _search(
    vertices: np.ndarray,
    cells: np.ndarray,
    sizes: np.ndarray,
    boxes: np.ndarray,
    points: np.ndarray,
    order: np.ndarray,
    limit: float,
    cell: np.ndarray,
    weights: np.ndarray,
    face: np.ndarray,
    square: np.ndarray,
    work: np.ndarray,
    trial: np.ndarray,
    found: np.ndarray,
    nodes: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """Fill `cell`, `weights`, `face` and the squared distance `square` for each point, by depth-first search.

    `limit` is the squared search radius. `nodes` and `bounds` are the stack of nodes still to visit, with their squared
    distances. `work`, `trial` and `found` are working space.
    """
    leaves, width, corners = len(boxes) // 2, points.shape[1], cells.shape[1]
    all_corners = (1 << corners) - 1
    for p in order:
        best, nearest, depth = limit, int(np.int64(-1)), 1  # A literal would have `project` compiled twice.
        nodes[0], bounds[0] = 1, 0.0
        while depth:
            depth -= 1
            node, cutoff = nodes[depth], best * (1 + _ROUNDING)
            if bounds[depth] > cutoff:
                continue
            if node < leaves:
                for child in range(2):
                    bound = 0.0
                    for k in range(width):
                        low, high = boxes[2 * node + child, 0, k], boxes[2 * node + child, 1, k]
                        gap = max(max(low - points[p, k], points[p, k] - high), 0.0)
                        bound += gap * gap
                    nodes[depth + child], bounds[depth + child] = 2 * node + child, bound
                if bounds[depth] < bounds[depth + 1]:  # The nearer child goes on top.
                    nodes[depth], nodes[depth + 1] = nodes[depth + 1], nodes[depth]
                    bounds[depth], bounds[depth + 1] = bounds[depth + 1], bounds[depth]
                depth += 2
                continue
            for c in range((node - leaves) * len(cells) // leaves, (node - leaves + 1) * len(cells) // leaves):
                bound = 0.0
                for k in range(width):
                    low = high = vertices[cells[c, 0], k]
                    for i in range(1, corners):
                        low, high = min(low, vertices[cells[c, i], k]), max(high, vertices[cells[c, i], k])
                    gap = max(max(low - points[p, k], points[p, k] - high), 0.0)
                    bound += gap * gap
                if bound > best * (1 + _ROUNDING):
                    continue
                distance, mask = closest_in_simplex(vertices, cells, c, points, p, work, trial, found)
                # Among equals the largest cell wins, so that the default tolerance does not depend on cell order.
                if distance < best or (distance == best and (nearest < 0 or sizes[c] > sizes[nearest])):
                    best, nearest, face[p] = distance, c, mask
                    for i in range(corners):
                        weights[p, i] = found[i]
        if nearest < 0:
            continue
        cell[p], square[p] = nearest, max(best, 0.0)
        if face[p] != all_corners:
            # A point on the cell's rim is not held there: it gets the cell's one-sided derivative.
            project(vertices, cells, nearest, all_corners, points, p, work, trial)
            inside = True
            for i in range(corners):
                inside &= trial[i] > -_ON_RIM
            if inside or best <= 0:
                face[p] = all_corners

"""A lattice over given points, on a line or in the plane, in frames whose cells double in size outwards."""

import math
from typing import NamedTuple

import numpy as np

from gpmanifold._geometry.checks import MOST_VERTICES
from gpmanifold._geometry.topology import coincident, first_equal, merge

# A frame is this many cells wide before the size doubles. More would grade the mesh more gently, and cost vertices.
_FRAME_WIDTH = 4
# The next three are in cells. A length may exceed a whole number of cells by this much without adding a row, so that
# rounding, which depends on the unit and the offset, does not change the mesh.
_ROUNDING = 1e-4
# Included points this close share a vertex, since the cell between them would be too thin to be of use.
_SAME_PLACE = 1e-6
# A node this close to an included point is left out. Below a half, one point removes at most one node.
_CLEARANCE = 0.4
# The bounds on the default number of vertices. They balance the accuracy on few data against the time of a fit.
_FEWEST_VERTICES, _FEWEST_ON_A_LINE, _MOST_BY_DEFAULT = 8_000, 1_000, 300_000
# Points are on a grid if each is within this share of a cell of its lines, which allows for rounded coordinates.
_GRID_TOLERANCE = 1e-2


class LatticeMesh(NamedTuple):
    """The arrays of a generated mesh, before they become a `Mesh`."""

    vertices: np.ndarray
    cells: np.ndarray
    edge: float  # The spacing over the points.
    included: np.ndarray  # The rows of the points that are the first vertices.


def mesh_over(points: np.ndarray, edge: float | None, margin: float, include: bool) -> LatticeMesh:
    """The mesh over the points and their margin. With `include`, the distinct points are its first vertices."""
    axes = [np.unique(column) for column in points.T]
    edge = _default_edge(points, axes, margin) if edge is None else edge
    _require_feasible(points, edge, margin)
    lines = [_lattice_lines(axis, edge) for axis in axes]
    steps = np.array([len(line) - 1 for line in lines])
    blocks = _triangles(steps, margin / edge) if len(axes) == 2 else _segments(steps[0], margin / edge)
    # Each cell has its own corners so far, in whole numbers of cells. Equal ones become one node.
    corners = np.concatenate(blocks).reshape(-1, len(axes))
    stays, index = merge(first_equal(corners))
    order = np.lexsort(corners[stays].T)
    nodes, cells = corners[stays][order], np.argsort(order)[index].reshape(-1, len(axes) + 1)
    columns = []
    for line, node in zip(lines, nodes.T, strict=True):
        inside = np.clip(node, 0, len(line) - 1)
        columns.append(line[inside] + (node - inside) * edge)
    built = LatticeMesh(np.stack(columns, axis=1), cells, edge, np.zeros(0, np.int64))
    if not include:
        return built
    spacings = [np.ptp(line) / (len(line) - 1) if len(line) > 1 else edge for line in lines]
    return _including(built, points, (points - [line[0] for line in lines]) / spacings, nodes, len(blocks[0]))


def default_vertex_count(points: np.ndarray, least: int = _FEWEST_VERTICES) -> int:
    """How many vertices a generator aims for by default: two for each distinct point, within bounds."""
    return min(max(2 * len(merge(coincident(points))[0]), least), _MOST_BY_DEFAULT)


def distinct_and_clear(points: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the distinct points, and a mask of the nodes that are clear of them. Both are given in cells."""
    from scipy.spatial import KDTree  # Slow to import, and rarely needed.

    rows = merge(coincident(np.round(points / (_SAME_PLACE / 2))))[0]
    tree = KDTree(points[rows])
    twins = tree.query_pairs(_SAME_PLACE, output_type="ndarray")
    return np.delete(rows, twins[:, 1]), tree.query(nodes, distance_upper_bound=_CLEARANCE)[0] == np.inf


def without_unused(built: LatticeMesh) -> LatticeMesh:
    """The mesh without the vertices that no cell has. Qhull skips a point that it cannot tell from another."""
    used, index = np.unique(built.cells.ravel(), return_inverse=True)
    included = built.included[used[used < len(built.included)]]
    return LatticeMesh(built.vertices[used], index.reshape(built.cells.shape), built.edge, included)


def _including(built: LatticeMesh, points: np.ndarray, places: np.ndarray, nodes: np.ndarray, fine: int) -> LatticeMesh:
    """The mesh with the points as its first vertices.

    Its first `fine` cells, which make a box round the points, are replaced. `places` and `nodes` are the points and the
    mesh's vertices in units of a cell.
    """
    from scipy.spatial import Delaunay

    included, stays = distinct_and_clear(places, nodes)
    box = np.unique(built.cells[:fine])
    members = np.concatenate([np.arange(len(included)), len(included) + box[stays[box]]])
    located = np.concatenate([places[included], nodes])[members]
    if points.shape[1] == 1:
        order = np.argsort(located[:, 0])
        cells = np.stack([order[:-1], order[1:]], axis=1)
    else:  # A slight shear, exact in binary, picks the diagonal of each square.
        cells = Delaunay((located - located.max(axis=0) // 2) @ [[1, 0], [-(2.0**-8), 1]]).simplices
    cells = np.concatenate([members[cells], len(included) + built.cells[fine:]])
    return without_unused(LatticeMesh(np.concatenate([points[included], built.vertices]), cells, built.edge, included))


def _default_edge(points: np.ndarray, axes: list[np.ndarray], margin: float) -> float:
    """The spacing that gives about the default number of vertices. `axes` has each column's distinct values."""
    sides = [float(axis[-1] - axis[0]) for axis in axes]
    if not any(sides):
        return margin / 100
    if len(axes) == 1:
        edge = sides[0] / default_vertex_count(points, least=_FEWEST_ON_A_LINE)
    else:  # Solves (width / edge + rim) (height / edge + rim) = vertices, which also holds for collinear points.
        (width, height), rim = sides, 4 * _FRAME_WIDTH
        linear, rest = rim * (width + height), default_vertex_count(points) - rim**2
        edge = (linear + math.sqrt(linear**2 + 4 * rest * width * height)) / (2 * rest)
    # Gridded points are best served by a lattice that contains them, unless it is much finer than the default.
    longer = axes[np.argmax(sides)]
    steps = round(min(max(sides) / np.diff(longer).min(), 1e9))
    spacing = max(sides) / steps
    if spacing > 0.75 * edge and all(_grid_lines(axis, spacing) is not None for axis in axes):
        return spacing / max(1, math.floor(spacing / edge + 0.25))
    return edge


def _require_feasible(points: np.ndarray, edge: float, margin: float) -> None:
    """Refuse an edge that would need too many vertices, or that is lost beside the margin or the offset."""
    count = math.prod(float(side) / edge + 4 * _FRAME_WIDTH for side in np.ptp(points, axis=0))
    if count > MOST_VERTICES:
        raise ValueError(
            f"`edge` = {edge:g} would need about {count:.2g} vertices, and the limit is {MOST_VERTICES:,}. "
            "Raise `edge`, which is in the units of `points`, or remove outlying points."
        )
    if margin > 1e9 * edge:
        raise ValueError(f"`margin` = {margin:g} is more than 1e9 times `edge` = {edge:g}. Lower it.")
    if edge < 1e-13 * np.abs(points).max():
        raise ValueError(f"`edge` = {edge:g} is lost in the rounding of `points`. Raise it, or subtract their offset.")


def _grid_lines(values: np.ndarray, edge: float) -> np.ndarray | None:
    """Lattice lines through sorted, distinct values, if these lie on a grid of spacing `edge` up to rounding."""
    span = values[-1] - values[0]
    steps = round(span / edge)
    if abs(span / edge - steps) > min(1e-3 * max(steps, 1), 0.25):
        return None
    place = (values - values[0]) * (steps / span if steps else 0)
    index = np.round(place).astype(np.int64)
    if np.abs(place - index).max() > _GRID_TOLERANCE:
        return None
    lines = np.linspace(values[0], values[-1], steps + 1)
    lines[index] = values
    return lines


def _lattice_lines(values: np.ndarray, edge: float) -> np.ndarray:
    """Lattice lines that cover one axis's sorted values, and pass through them if they lie on a grid."""
    lines = _grid_lines(values, edge)
    if lines is None or lines[0] > values[0]:
        return values[0] + edge * np.arange(math.ceil((values[-1] - values[0]) / edge - _ROUNDING) + 1)
    return lines


def _segments(steps: int, margin: float) -> list[np.ndarray]:
    """As `_triangles`, on a line, in one block."""
    beyond = np.cumsum(2 ** (np.arange(32 * _FRAME_WIDTH, dtype=np.int64) // _FRAME_WIDTH))
    beyond = beyond[: np.searchsorted(beyond, margin + 2 * _ROUNDING, side="right") + 1]
    nodes = np.concatenate([-beyond[::-1], np.arange(steps + 1), steps + beyond])
    return [np.stack([nodes[:-1], nodes[1:]], axis=1)[..., None]]


def _triangles(steps: np.ndarray, margin: float) -> list[np.ndarray]:
    """Blocks (c, 3, 2) of corners in lattice units, from [0, steps] out to at least `margin` beyond it."""
    margin_cells = math.floor(margin + 2 * _ROUNDING) + 1
    low, high, size = np.zeros(2, np.int64), steps, 1
    blocks: list[np.ndarray] = []
    while True:
        outer_low, outer_high = low - _FRAME_WIDTH * size, high + _FRAME_WIDTH * size
        # The last frame may be twice as wide, rather than leave a thin one of larger cells outside it.
        widest = 2 * _FRAME_WIDTH * size
        last = (low - widest <= -margin_cells).all() and (high + widest >= steps + margin_cells).all()
        if last:
            outer_low = np.minimum(-margin_cells // size * size, low - size)
            outer_high = np.maximum(-(-(steps + margin_cells) // size) * size, high + size)
        else:  # The next frame's larger squares must fit round this one.
            outer_low, outer_high = outer_low // (2 * size) * 2 * size, -(-outer_high // (2 * size)) * 2 * size
        blocks += _frame(outer_low, outer_high, size, (low, high) if size > 1 else None)
        if last:
            return blocks
        low, high, size = outer_low, outer_high, 2 * size


def _frame(
    low: np.ndarray, high: np.ndarray, size: int, hole: tuple[np.ndarray, np.ndarray] | None
) -> list[np.ndarray]:
    """Squares cut in two, but in three where a side meets two of the smaller squares in the hole."""
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(low[0], high[0], size), np.arange(low[1], high[1], size)))
    origins = np.stack([x, y], axis=1)[:, None]
    square = size * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    plain, blocks = np.ones(len(x), bool), []
    if hole is not None:
        (left, bottom), (right, top) = hole
        across, along = (left <= x) & (x < right), (bottom <= y) & (y < top)
        plain = ~(across & along)
        touching = across & (y == top), along & (x == left - size), across & (y == bottom - size), along & (x == right)
        for side, meets in enumerate(touching):
            a, b, c, d = np.roll(square, -side, axis=0)
            middle = (a + b) // 2
            blocks += [origins[meets] + np.array(part) for part in ((middle, b, c), (middle, c, d), (middle, d, a))]
            plain &= ~meets
    return [(origins[plain] + square[[0, 1, 2, 0, 2, 3]]).reshape(-1, 3, 2), *blocks]

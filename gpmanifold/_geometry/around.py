"""A planar mesh for given points: a square lattice over them, in frames whose cells double in size outwards."""

import math
from typing import Any

import numpy as np

from gpmanifold._eager import eager
from gpmanifold._geometry.checks import MOST_VERTICES, as_length, require_coordinates, warn_of_lost_resolution
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._geometry.topology import coincident, first_equal, merge
from gpmanifold._inputs import as_array

_BAND = 4  # Cells of each size, outwards, before the size doubles.
_FUZZ = 1e-4  # In cells. Rounding, which depends on the unit and the offset, must not add a row.


@eager
def around(points: Any, *, edge: float | None = None, margin: float | None = None) -> Mesh:
    """A planar mesh that is fine over the points' bounding box, and coarser in a margin that keeps the boundary away.

    All angles are between 26 and 90 degrees. Points on a regular grid of spacing `edge` fall on vertices.

    Args:
        points: Coordinates, (m, 2).
        edge: The spacing of the lattice over the points. Keep it below a fifth of the field's range. The default gives
            about two vertices per point, but between about 6,000 and 300,000.
        margin: The least distance from the points to the boundary. It should be at least the field's range. The
            default is a third of the longer side of the bounding box.
    """
    given = as_array(points, "points")
    if given.ndim == 2 and given.shape[1] == 3 and not given[:, 2].any():
        given = given[:, :2]
    if given.ndim != 2 or given.shape[1] != 2 or not len(given):
        raise ValueError(
            f"`points` must be planar coordinates of shape (m, 2) with m > 0, not {given.shape}. "
            "For the globe, use `meshes.sphere` and `from_lonlat`."
        )
    array = np.array(given, dtype=np.float64, order="C")
    require_coordinates(array, "points")
    sides = np.ptp(array, axis=0)
    margin = float(sides.max()) / 3 if margin is None else as_length(margin, "margin", zero=True)
    if not sides.any() and not margin:
        raise ValueError("All `points` are at one place, which sets no scale. Give a positive `margin`.")
    axes = [np.unique(column) for column in array.T]
    edge = _default_edge(array, axes, margin) if edge is None else as_length(edge, "edge")
    _require_feasible(array, edge, margin)
    warn_of_lost_resolution("points", given, np.array([edge]))

    lines = [_lattice_lines(axis, edge) for axis in axes]
    corners = np.concatenate(_triangles(np.array([len(line) - 1 for line in lines]), margin / edge)).reshape(-1, 2)
    stays, index = merge(first_equal(corners))
    nodes = corners[stays]
    order = np.lexsort(nodes.T)
    columns = []
    for line, node in zip(lines, nodes[order].T, strict=True):
        inside = np.clip(node, 0, len(line) - 1)
        columns.append(line[inside] + (node - inside) * edge)
    return Mesh(np.stack(columns, axis=1), np.argsort(order)[index].reshape(-1, 3))


def _default_edge(points: np.ndarray, axes: list[np.ndarray], margin: float) -> float:
    width, height = (float(axis[-1] - axis[0]) for axis in axes)
    if not width + height:
        return margin / 100
    target = min(max(2 * len(merge(coincident(points))[0]), 8_000), 300_000)
    # Solves (width / edge + rim) (height / edge + rim) = target, which also holds for points on a line.
    rim = 4 * _BAND
    linear, rest = rim * (width + height), target - rim**2
    edge = (linear + math.sqrt(linear**2 + 4 * rest * width * height)) / (2 * rest)
    # Gridded points are best served by a lattice that contains them.
    longer = axes[width < height]
    steps = round(min(max(width, height) / np.diff(longer).min(), 1e9))
    spacing = max(width, height) / steps
    if spacing > 0.75 * edge and all(_grid_lines(axis, spacing) is not None for axis in axes):
        return spacing / max(1, math.floor(spacing / edge + 0.25))
    return edge


def _require_feasible(points: np.ndarray, edge: float, margin: float) -> None:
    width, height = (float(side) / edge + 4 * _BAND for side in np.ptp(points, axis=0))
    if width * height > MOST_VERTICES:
        raise ValueError(
            f"`edge` = {edge:g} would need about {width * height:.2g} vertices, and the limit is {MOST_VERTICES:,}. "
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
    if np.abs(place - index).max() > 1e-2:
        return None
    lines = np.linspace(values[0], values[-1], steps + 1)
    lines[index] = values
    return lines


def _lattice_lines(values: np.ndarray, edge: float) -> np.ndarray:
    lines = _grid_lines(values, edge)
    if lines is None or lines[0] > values[0]:
        return values[0] + edge * np.arange(math.ceil((values[-1] - values[0]) / edge - _FUZZ) + 1)
    return lines


def _triangles(steps: np.ndarray, margin: float) -> list[np.ndarray]:
    """Blocks (c, 3, 2) of corners in lattice units, from [0, steps] out to at least `margin` beyond it."""
    reach = math.floor(margin + 2 * _FUZZ) + 1
    low, high, size = np.zeros(2, np.int64), steps, 1
    blocks: list[np.ndarray] = []
    while True:
        outer_low, outer_high = low - _BAND * size, high + _BAND * size
        # The last frame may be twice as wide, rather than leave a thin one of larger cells outside it.
        last = (low - 2 * _BAND * size <= -reach).all() and (high + 2 * _BAND * size >= steps + reach).all()
        if last:
            outer_low = np.minimum(-reach // size * size, low - size)
            outer_high = np.maximum(-(-(steps + reach) // size) * size, high + size)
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

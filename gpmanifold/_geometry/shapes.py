"""Meshes of standard shapes."""

import operator
from itertools import combinations, permutations
from typing import Any

import numpy as np

from gpmanifold._eager import eager
from gpmanifold._geometry.checks import as_length, require_room
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inputs import as_array


@eager
def sphere(level: int = 4, *, radius: float = 1.0) -> Mesh:
    """Returns a `Mesh` of a sphere about the origin: an icosphere of `10 * 4**level + 2` vertices.

    Args:
        level: How many times the edges of an icosahedron are halved. The vertices of each lower level come first, in
            the same order.
        radius: The radius of the sphere.
    """
    level, radius = _as_count(level, "level", 0), as_length(radius, "radius")
    require_room(10 * 4 ** min(level, 20) + 2, "Lower `level`.")
    golden = (1 + 5**0.5) / 2
    vertices = np.array([np.roll([0, a, b * golden], k) for k in range(3) for a in (1, -1) for b in (1, -1)])
    triples = np.array(list(combinations(range(12), 3)))
    # The faces are the triples of neighbours: the edges have length 2, and all other distances exceed 3.
    cells = triples[(np.linalg.norm(vertices[triples] - vertices[np.roll(triples, 1, 1)], axis=2) < 2.1).all(axis=1)]
    cells = np.where(np.linalg.det(vertices[cells])[:, None] > 0, cells, cells[:, ::-1])
    vertices /= np.linalg.norm(vertices, axis=1, keepdims=True)
    for _ in range(level):
        following, count = np.roll(cells, -1, axis=1), len(vertices)
        keys = np.minimum(cells, following) * count + np.maximum(cells, following)
        edges, index = np.unique(keys.ravel(), return_inverse=True)
        middles = vertices[edges // count] + vertices[edges % count]
        vertices = np.concatenate([vertices, middles / np.linalg.norm(middles, axis=1, keepdims=True)])
        nodes = np.concatenate([cells, count + index.reshape(-1, 3)], axis=1)
        cells = nodes.take([0, 3, 5, 1, 4, 3, 2, 5, 4, 3, 4, 5], axis=1).reshape(-1, 3)
    return Mesh(radius * vertices, cells)


@eager
def circle(count: int = 256, *, radius: float = 1.0) -> Mesh:
    """Returns a `Mesh` of a circle about the origin of the plane. Its vertices run anticlockwise from (radius, 0).

    Args:
        count: The number of vertices, and of equal segments, 3 or more.
        radius: The radius of the circle.
    """
    count, radius = _as_count(count, "count", 3), as_length(radius, "radius")
    require_room(count, "Lower `count`.")
    index = np.arange(count)
    angle = 2 * np.pi * index / count
    return Mesh(radius * np.stack([np.cos(angle), np.sin(angle)], axis=1), np.stack([index, np.roll(index, -1)], 1))


@eager
def torus(count: int = 96, *, major_radius: float = 1.0, minor_radius: float = 0.4) -> Mesh:
    """Returns a `Mesh` of a torus about the z axis.

    Args:
        count: The number of vertices round the axis. The number round the tube is chosen to give about the same
            spacing.
        major_radius: The distance from the axis to the middle of the tube.
        minor_radius: The radius of the tube, which must be less than `major_radius`.
    """
    count = _as_count(count, "count", 3)
    major, minor = as_length(major_radius, "major_radius"), as_length(minor_radius, "minor_radius")
    if minor >= major:
        raise ValueError(f"`minor_radius` ({minor:g}) must be less than `major_radius` ({major:g}).")
    rings = max(3, round(count * minor / major))
    require_room(count * rings, "Lower `count`.")
    angle = 2 * np.pi * np.arange(rings) / rings
    return _revolve(major + minor * np.cos(angle), minor * np.sin(angle), np.full(rings, count), closed=True)


@eager
def hyperboloid(count: int = 64) -> Mesh:
    """Returns a `Mesh` of the surface x² + y² − z² = 1, for z from −2 to 2.

    The cells are of about equal size. The vertices lie on rings of constant z, each of which starts at y = 0, x > 0.

    Args:
        count: The number of vertices round the waist. The mesh has about 1.3 count² vertices in all.
    """
    count = _as_count(count, "count", 4)
    require_room(1.3 * count**2, "Lower `count`.")
    fine = np.linspace(0, 2, 4097)
    arc = np.concatenate([[0], np.cumsum(np.hypot(np.diff(fine), np.diff(np.hypot(1, fine))))])
    upper = np.interp(np.linspace(0, arc[-1], round(arc[-1] * count / (2 * np.pi)) + 1), arc, fine)
    heights = np.concatenate([-upper[:0:-1], upper])
    radii = np.hypot(1, heights)
    return _revolve(radii, heights, np.round(count * radii).astype(np.int64), closed=False)


@eager
def rectangle(nx: int = 33, ny: int | None = None, *, bounds: Any = ((0, 1), (0, 1))) -> Mesh:
    """Returns a `Mesh` of triangles on a regular grid in the plane. Values at its vertices reshape to (ny, nx).

    Args:
        nx: The number of vertices along x.
        ny: The number of vertices along y. The default makes the spacing as nearly equal to that along x as it can.
        bounds: The extent of the grid, ((xmin, xmax), (ymin, ymax)).
    """
    return _grid({"nx": nx, "ny": ny}, bounds)


@eager
def box(nx: int = 17, ny: int | None = None, nz: int | None = None, *, bounds: Any = ((0, 1), (0, 1), (0, 1))) -> Mesh:
    """Returns a `Mesh` of tetrahedra on a regular grid in space. Values at its vertices reshape to (nz, ny, nx).

    Each brick of the grid is split into six tetrahedra.

    Args:
        nx: The number of vertices along x.
        ny: The number of vertices along y. The default makes the spacing as nearly equal to that along x as it can.
        nz: The number of vertices along z, with the same kind of default.
        bounds: The extent of the grid, as a (min, max) pair for each of the three axes.
    """
    return _grid({"nx": nx, "ny": ny, "nz": nz}, bounds)


def _grid(given: dict[str, Any], bounds: Any) -> Mesh:
    """A rectangle or a box of simplices. `given` has each axis's argument name and its count, or None."""
    dim = len(given)
    limits = as_array(bounds, "bounds").astype(np.float64)
    if limits.shape != (dim, 2) or not np.isfinite(limits).all() or (limits[:, 0] >= limits[:, 1]).any():
        raise ValueError(f"`bounds` must be {dim} finite (min, max) pairs with min < max, not {limits.tolist()}.")
    sides = limits[:, 1] - limits[:, 0]
    step = sides[0] / (_as_count(given["nx"], "nx", 2) - 1)
    counts = [
        max(2, round(side / step) + 1) if count is None else _as_count(count, name, 2)
        for (name, count), side in zip(given.items(), sides, strict=True)
    ]
    require_room(np.prod(counts, dtype=float), f"Lower `{'`, `'.join(given)}`.")
    axes = [np.linspace(low, high, count) for (low, high), count in zip(limits, counts, strict=True)]
    vertices = np.stack(np.meshgrid(*axes[::-1], indexing="ij", copy=False)[::-1], axis=-1).reshape(-1, dim)
    origins = np.arange(len(vertices)).reshape(counts[::-1])[(slice(-1),) * dim]
    # One simplex for each order in which a path along the edges can cross the brick: neighbours then agree.
    strides, paths = np.cumprod([1, *counts[:-1]]), []
    for order in permutations(range(dim)):
        path = np.cumsum([0, *strides[list(order)]])
        if sum(a > b for a, b in combinations(order, 2)) % 2:
            path[[0, 1]] = path[[1, 0]]  # All get the same orientation, for other programs' sake.
        paths.append(path)
    return Mesh(vertices, (origins.reshape(-1, 1, 1) + np.array(paths)).reshape(-1, dim + 1))


def _revolve(radii: np.ndarray, heights: np.ndarray, counts: np.ndarray, *, closed: bool) -> Mesh:
    """A surface of rings about the z axis, each joined to the next in the order of their edges' midpoints."""
    starts = np.cumsum(counts) - counts
    ring = np.repeat(np.arange(len(counts)), counts)
    angle = 2 * np.pi * (np.arange(len(ring)) - starts[ring]) / counts[ring]
    vertices = np.stack([radii[ring] * np.cos(angle), radii[ring] * np.sin(angle), heights[ring]], axis=1)
    strips = []
    for a in range(len(counts) - (not closed)):
        b = (a + 1) % len(counts)
        middles = np.concatenate([(np.arange(counts[r]) + 0.5) / counts[r] for r in (a, b)])
        on_a = np.argsort(middles, kind="stable") < counts[a]
        next_a, next_b = starts[a] + np.cumsum(on_a) % counts[a], starts[b] + np.cumsum(~on_a) % counts[b]
        strips.append(np.stack([np.roll(next_a, 1), np.where(on_a, next_a, next_b), np.roll(next_b, 1)], axis=1))
    return Mesh(vertices, np.concatenate(strips))


def _as_count(value: Any, name: str, least: int) -> int:
    """The value as an int, which must be at least `least`."""
    try:
        if not isinstance(value, bool) and operator.index(value) >= least:
            return operator.index(value)
    except TypeError:
        pass
    raise ValueError(f"`{name}` must be an integer, {least} or more, not {value!r}.")

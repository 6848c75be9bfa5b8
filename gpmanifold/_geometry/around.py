"""A mesh for given points, on a line, in the plane or on a sphere: fine over them, and coarser in a margin."""

import math
from typing import Any

import numpy as np

from gpmanifold._eager import eager
from gpmanifold._geometry import lattice
from gpmanifold._geometry.checks import as_length, require_coordinates, require_room, rounding, warn_of_lost_resolution
from gpmanifold._geometry.geographic import as_points, coordinate_system, is_geocentric
from gpmanifold._geometry.mesh import Mesh, in_system

# The largest angle from a patch's middle to its rim. The map squeezes cells there to 0.56 of their width, and a patch
# much wider would save few vertices over the whole sphere.
_WIDEST_PATCH = math.radians(100)
_AREA_PER_VERTEX = 3**0.5 / 2  # In a lattice of equilateral triangles whose edges are 1.
# Points are on a sphere if their radii agree to this share. It allows for coordinates written with four digits.
_RADIUS_TOLERANCE = 1e-3


@eager
def around(
    points: Any, *, edge: float | None = None, margin: float | None = None, include_points: bool = False
) -> Mesh:
    """Returns a `Mesh` that is fine over the points' bounding box, and coarser in a margin around that box.

    The margin keeps the boundary, which raises a field's variance, away from the points. In the plane, all angles are
    between 26 and 90 degrees. Points on a grid of spacing `edge` fall on vertices.

    Args:
        points: The coordinates: (m, 2) in the plane, (m,) or (m, 1) on a line, or (m, 3) with m > 3 on a sphere about
            the origin. On a sphere the mesh is a patch, or the whole sphere if the patch would cover much more than
            half. If shapely points have a third coordinate and lie on no such sphere, that coordinate is dropped.
        edge: The spacing of the vertices over the points, in the points' units. The default gives about two vertices
            for each point, but at least about 6,000 (on a line, 1,000) and at most about 300,000.
        margin: The least distance from the points to the boundary. It should be at least the field's range. The default
            is a third of the longer side of the bounding box.
        include_points: Whether to make the distinct points the first vertices, in their order. Points that lie close
            together then give thin cells.

    Examples:
        >>> points = np.random.default_rng(0).random((50, 2))
        >>> mesh = gm.meshes.around(points, edge=0.1, margin=0.5)
        >>> mesh.dim, mesh.measure > 3
        (2, True)
        >>> mesh.projector(points).shape == (50, len(mesh.vertices))
        True
    """
    given, system = as_points(points, "points", planar=False), coordinate_system(points)
    if given.shape[1:] == (3,) and not is_geocentric(system) and not _is_on_sphere(given):
        given = as_points(points, "points", planar=True)  # The third coordinate of shapely's points is then a height.
    given = given[:, None] if given.ndim == 1 else given
    if given.ndim == 2 and given.shape[1] == 3 and not given[:, 2].any():
        given = given[:, :2]
    if given.ndim != 2 or not 1 <= given.shape[1] <= 3 or not len(given):
        raise _unsuitable(f"not of shape {given.shape}")
    array = np.array(given, dtype=np.float64, order="C")
    require_coordinates(array, "points")
    edge = None if edge is None else as_length(edge, "edge")
    margin = None if margin is None else as_length(margin, "margin", zero=True)
    if array.shape[1] == 3:
        built = _on_sphere(array, _radius(array, rounding(given.dtype)), edge, margin, include_points)
    else:
        built = lattice.mesh_over(array, edge, _margin(array, margin), include_points)
    warn_of_lost_resolution("points", given, np.array([built.edge]))
    built.vertices[: len(built.included)] = array[built.included]
    return in_system(Mesh(built.vertices, built.cells), system)


def _unsuitable(fault: str) -> ValueError:
    return ValueError(
        "`points` must be planar coordinates (m, 2), coordinates on a line (m, 1), or four or more points on a sphere "
        f"about the origin, as `from_lonlat` gives them; {fault}. For a volume, use `meshes.box`."
    )


def _margin(points: np.ndarray, margin: float | None) -> float:
    """The margin that was given, or a third of the longer side of the points' bounding box."""
    side = float(np.ptp(points, axis=0).max())
    if not side and not margin:
        raise ValueError("All `points` are at one place, which sets no scale. Give a positive `margin`.")
    return side / 3 if margin is None else margin


def _is_on_sphere(points: np.ndarray) -> bool:
    """Whether points with three coordinates lie on a sphere about the origin."""
    try:
        return math.isfinite(_radius(points.astype(np.float64), rounding(points.dtype)))
    except ValueError:
        return False


def _radius(points: np.ndarray, precision: float) -> float:
    """The radius of the sphere on which the points lie, or an error. `precision` is their relative rounding."""
    if len(points) < 4:
        raise _unsuitable("any three lie in a plane as well")
    radii = np.linalg.norm(points, axis=1)
    # The points' extent limits the tolerance too, because a small cloud far from the origin has nearly equal radii.
    allowed = _RADIUS_TOLERANCE * min(radii.max(), np.ptp(points, axis=0).max())
    if np.ptp(radii) > allowed + 4 * precision * radii.max():
        raise _unsuitable(f"but their distances from it run from {radii.min():.6g} to {radii.max():.6g}")
    return float(radii.mean())


def _on_sphere(
    points: np.ndarray, radius: float, edge: float | None, margin: float | None, include: bool
) -> lattice.LatticeMesh:
    """A patch of the sphere around the points, or the whole sphere if the patch would be too wide.

    The patch is a planar lattice on the azimuthal equidistant map, which keeps distances from the points' middle and
    stretches those round it.
    """
    directions = points / np.linalg.norm(points, axis=1, keepdims=True)
    frame = _frame(directions.mean(axis=0))
    flat = _flattened(directions, frame)
    frame = _frame(_wrapped((flat.min(axis=0) + flat.max(axis=0))[None] / 2, frame)[0])
    flat = radius * _flattened(directions, frame)
    margin = _margin(flat if np.ptp(points, axis=0).any() else points, margin)
    rim_angle = (np.linalg.norm(flat, axis=1).max() + margin) / radius
    if rim_angle < _WIDEST_PATCH:
        built = lattice.mesh_over(flat, edge, margin / np.sinc(rim_angle / np.pi), include)
        if np.linalg.norm(built.vertices, axis=1).max() < _WIDEST_PATCH * radius:
            return built._replace(vertices=radius * _wrapped(built.vertices / radius, frame))
    area = 4 * np.pi * radius**2 / _AREA_PER_VERTEX
    edge = math.sqrt(area / lattice.default_vertex_count(points)) if edge is None else min(edge, radius / 2)
    require_room(area / edge / edge, "Raise `edge`, which is in the units of `points`.")
    return _whole_sphere(radius * directions[: len(points) * include], radius, edge, round(area / edge**2))


def _whole_sphere(points: np.ndarray, radius: float, edge: float, count: int) -> lattice.LatticeMesh:
    """The sphere as a Fibonacci lattice of `count` nodes, with the `points` as its first vertices.

    Unlike an icosphere, such a lattice can have any spacing.
    """
    from scipy.spatial import ConvexHull  # Slow to import, and rarely needed.

    heights, turns = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    rings = np.sqrt(1 - heights**2)
    nodes = radius * np.stack([rings * np.cos(turns), rings * np.sin(turns), heights], axis=1)
    included, stays = lattice.distinct_and_clear(points / edge, nodes / edge)
    vertices = np.concatenate([points[included], nodes[stays]])
    cells = ConvexHull(vertices).simplices
    cells = np.where(np.linalg.det(vertices[cells])[:, None] > 0, cells, cells[:, ::-1])
    return lattice.without_unused(lattice.LatticeMesh(vertices, cells, edge, included))


def _frame(middle: np.ndarray) -> np.ndarray:
    """The directions east, north and up at this point of the sphere, as rows."""
    lon, lat = math.atan2(middle[1], middle[0]), math.atan2(middle[2], math.hypot(*middle[:2]))
    east = np.array([-math.sin(lon), math.cos(lon), 0])
    up = np.array([math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)])
    return np.stack([east, np.cross(up, east), up])


def _flattened(directions: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Unit vectors on the azimuthal equidistant map about the frame's point, in radians."""
    x, y, z = frame @ directions.T
    bearing = np.arctan2(y, x)
    return (np.arctan2(np.hypot(x, y), z) * [np.cos(bearing), np.sin(bearing)]).T


def _wrapped(flat: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Points of that map as unit vectors: the inverse of `_flattened`."""
    arc = np.linalg.norm(flat, axis=1, keepdims=True)
    return np.concatenate([flat * np.sinc(arc / np.pi), np.cos(arc)], axis=1) @ frame

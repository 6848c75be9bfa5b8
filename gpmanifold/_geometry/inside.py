"""A mesh of the inside of a polygon, across whose coast no correlation passes.

All work is in units of `edge`, from a corner of the bounding box, and on coordinates rounded to a fine grid. The many
ties of a symmetric shape then fall the same way in any unit and at any offset. The coast is put back at the end.
"""

import math
from typing import Any

import numpy as np

from gpmanifold._eager import eager
from gpmanifold._geometry.checks import as_length, require_coordinates, require_room
from gpmanifold._geometry.coast import Coast, extended_to, moves_a_wall_past, simplified
from gpmanifold._geometry.filling import COAST_EDGE, ROW_HEIGHT, TOO_THIN, angles, fill
from gpmanifold._geometry.geographic import as_points, coordinate_system, require_same_system
from gpmanifold._geometry.lattice import default_vertex_count
from gpmanifold._geometry.measures import cell_sizes
from gpmanifold._geometry.mesh import Mesh, in_system
from gpmanifold._geometry.regions import as_region, polygon_library, with_geojson_parsed
from gpmanifold._geometry.topology import coincident, facet_counts
from gpmanifold._geometry.tree import Tree
from gpmanifold._inputs import list_rows, warn

# How far the coast may move at first, in edges. Detail this small is far below what the field can resolve.
_TOLERANCE = 0.1
# The search for a simpler coast ends at this tolerance, where the coast is as good as exact.
_LEAST_TOLERANCE = 1e-7
# The promise is 1% of the area. The rest allows for moving the coast back from the grid.
_AREA_ERROR = 0.009
# The grids that coordinates are rounded to, in edges. The finer one serves polygons that the first makes invalid.
_GRIDS = 2.0**-14, 2.0**-44
# A point is located if it is off the mesh by at most half of the nearest cell, and `refine` halves the cells. The
# search keeps a little below that quarter, because the coast is moved back afterwards.
_STRAY_SHARE, _STRAY_SHARE_IN_SEARCH = 0.25, 0.24
# How often one coast is extended to stray points before a less simple one is tried. It only guards against a loop.
_MOST_EXTENSIONS = 20


@eager
def inside(polygon: Any, *, edge: float | None = None, points: Any = None) -> Mesh:
    """Returns a planar `Mesh` of the inside of a polygon, which may have holes and several parts.

    It needs the extra `gpmanifold[polygons]`. Detail that is much smaller than `edge` is simplified, as long as the
    area changes by less than 1%. The boundary moves by about a tenth of `edge`, and tiny islands and thin dead ends are
    removed. Thin barriers and narrow straits are kept.

    No edge is longer than 1.5 times `edge`. There is a warning if more than 1% of the triangles have an angle of 20
    degrees or less.

    Args:
        polygon: A shapely or GeoJSON polygon, the `Path` of a GeoJSON file, a list of rings (k, 2) with the outer ring
            first, or a list of any of these.
        edge: The length of the edges away from the boundary, in the polygon's units. The default gives about two
            vertices for each of `points`, but at least about 8,000 and at most about 300,000.
        points: The coordinates of your observations, (m, 2). The mesh is made to reach them all, so that `fit` and
            `projector` accept them. They may lie outside the polygon by up to half of `edge`.

    Examples:
        A square lake with a square island:

        >>> shore = np.array([[0, 0], [3, 0], [3, 3], [0, 3]])
        >>> island = np.array([[1, 1], [2, 1], [2, 2], [1, 2]])
        >>> lake = gm.meshes.inside([shore, island], edge=0.25)
        >>> round(lake.measure, 2)
        8.0
    """
    shapely = polygon_library("shapely")
    polygon = with_geojson_parsed(polygon, "polygon")
    region = as_region(polygon, "polygon")
    require_same_system(coordinate_system(points), "`points`", coordinate_system(polygon), "`polygon`")
    system = coordinate_system(polygon) or coordinate_system(points)
    sites = np.zeros((0, 2)) if points is None else _planar(points)
    edge = (
        math.sqrt(region.area / ROW_HEIGHT / default_vertex_count(sites)) if edge is None else as_length(edge, "edge")
    )
    require_room(
        region.area / ROW_HEIGHT / edge / edge + region.length / edge, "Raise `edge`, which is in the polygon's units."
    )
    if edge < 1e-11 * np.abs(region.bounds).max():
        raise ValueError(f"`edge` = {edge:g} is lost in the rounding of `polygon`. Raise it, or subtract the offset.")
    origin, unit = np.array(region.bounds[:2]), min(edge, math.dist(region.bounds[:2], region.bounds[2:]))
    exact = Coast(region).corners
    local = shapely.transform(region, lambda corners: (corners - origin) / unit)
    places = (sites - origin) / unit
    _require_near(local, places, unit, edge)

    for grid in _GRIDS:
        rounded = shapely.transform(local, lambda corners, grid=grid: _rounded(corners, grid))
        if not rounded.is_valid:
            continue
        coast, vertices, cells = _mesh(shapely.normalize(rounded), _rounded(places, grid), local.area)
        # Corners that were only rounded get their exact coordinates back, and the rim's vertices move with them.
        known = np.concatenate([_rounded((exact - origin) / unit, grid), coast.corners])
        corners = np.concatenate([exact, origin + unit * coast.corners])[coincident(known)[len(exact) :]]
        facets, counts = facet_counts(cells)
        rim = np.unique(facets[counts == 1])
        closest, vertices = coast.closest(vertices[rim]), origin + unit * vertices
        start, end = corners[closest.corners.T]
        share = closest.weights[:, 1:]
        vertices[rim] = np.where(share == 1, end, start + share * (end - start))
        least = angles(vertices, cells).min(axis=1)
        if least.min() > 0 and not len(_stray(vertices, cells, sites, _STRAY_SHARE)):
            if (sharp := (least <= 20).mean()) > 0.01:
                warn(f"{sharp:.1%} of the triangles have an angle below 20 degrees, in sharp corners and straits.")
            return in_system(Mesh(vertices, cells), system)
    raise ValueError(TOO_THIN)


def _planar(points: Any) -> np.ndarray:
    """The points as checked float64 coordinates, (m, 2)."""
    given = as_points(points, "points", planar=True)
    if given.ndim != 2 or given.shape[1] not in (2, 3) or given[:, 2:].any():
        raise ValueError(
            f"`points` must be planar coordinates: (m, 2), or (m, 3) with z = 0. They have shape {given.shape}."
        )
    array = np.array(given[:, :2], dtype=np.float64, order="C")
    require_coordinates(array, "points")
    return array


def _rounded(coordinates: np.ndarray, grid: float) -> np.ndarray:
    return np.round(coordinates / grid) * grid


def _require_near(region: Any, points: np.ndarray, unit: float, edge: float) -> None:
    """Refuse points more than half an edge outside the region. Both are in multiples of `unit`."""
    shapely = polygon_library("shapely")
    shapely.prepare(region)
    rows = np.flatnonzero(~shapely.intersects_xy(region, points))
    distances = unit * Coast(region).closest(points[rows]).distance
    if (far := distances > edge / 2).any():
        raise ValueError(
            f"`points` is outside `polygon` in {list_rows(rows[far])}, by "
            f"{', '.join(f'{value:.3g}' for value in distances[far][:5])}: more than half of `edge` = {edge:.3g}. "
            "Check the units and the order of the columns, remove those rows, or widen the polygon."
        )


def _mesh(region: Any, points: np.ndarray, area: float) -> tuple[Coast, np.ndarray, np.ndarray]:
    """The simplest coast that keeps the area and locates the points, and the vertices and triangles within it."""
    tolerance, stray = _TOLERANCE, np.zeros(0, np.int64)
    while tolerance > _LEAST_TOLERANCE:
        simple = simplified(region, tolerance, points)
        error = abs(simple.area / area - 1)
        if tolerance > 1e-3 and error <= _AREA_ERROR and moves_a_wall_past(region, simple, points, tolerance):
            simple = None
        for _ in range(_MOST_EXTENSIONS):
            if simple is None or not simple.is_valid or abs(simple.area / area - 1) > _AREA_ERROR:
                break
            vertices, cells = fill(simple)
            if not len(stray := _stray(vertices, cells, points, _STRAY_SHARE_IN_SEARCH)):
                return Coast(simple), vertices, cells
            simple = extended_to(simple, points[stray], COAST_EDGE)
        # The tolerance falls quickly while the coast is far from good enough, and slowly once it is close.
        tolerance *= 0.3 if error > 3 * _AREA_ERROR or len(stray) else 0.7
    if not len(stray):
        raise ValueError(TOO_THIN)
    raise ValueError(
        f"The mesh cannot reach `points` outside `polygon` ({list_rows(stray)}) without joining two shores or changing "
        "the area by 1%. Move them inside, or leave them out here and give `fit` a `max_distance`."
    )


def _stray(vertices: np.ndarray, cells: np.ndarray, points: np.ndarray, share: float) -> np.ndarray:
    """The rows of the points that are off the mesh by more than this share of the nearest cell's longest edge."""
    if not len(points):
        return np.zeros(0, np.int64)
    closest = Tree(vertices, cells, cell_sizes(vertices, cells).longest).closest(points, np.inf)
    return np.flatnonzero(closest.distance > share * closest.size)

"""The outline of a shapely region: its segments, a simpler one, and one that reaches out to given points."""

import math
from typing import Any

import numpy as np

from gpmanifold._geometry.measures import cell_sizes
from gpmanifold._geometry.regions import polygon_library, polygons_of
from gpmanifold._geometry.topology import coincident, merge
from gpmanifold._geometry.tree import Closest, Tree

_SMALLEST_HOLE = 2.5  # Across, in tolerances.
_THIN = 26  # Perimeter squared over area. The tip of a corner of 30 degrees has about this.


class Coast:
    """The rings of a region, as distinct corners and the segments between them."""

    def __init__(self, region: Any) -> None:
        shapely = polygon_library("shapely")
        points, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(region)), return_index=True)
        stays, index = merge(coincident(points))
        self.corners = points[stays]
        self.segments = np.stack([index[:-1], index[1:]], axis=1)[(np.diff(ring) == 0) & (np.diff(index) != 0)]
        self.lengths = cell_sizes(self.corners, self.segments).longest

    def closest(self, points: np.ndarray, reach: float = np.inf) -> Closest:
        return Tree(self.corners, self.segments, self.lengths).closest(points, reach)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        closest = self.closest(points)
        return np.einsum("pc,pcx->px", closest.weights, self.corners[closest.corners])

    def crossings(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        shapely = polygon_library("shapely")
        tree = shapely.STRtree(shapely.linestrings(self.corners[self.segments]))
        rows = tree.query(shapely.linestrings(np.stack([starts, ends], axis=1)), "intersects")[0]
        return np.bincount(rows, minlength=len(starts))


def simplified(region: Any, tolerance: float, points: np.ndarray) -> Any:
    """The coast moves by about `tolerance`, and tiny holes and thin dead ends go. No wall opens, no strait closes."""
    shapely = polygon_library("shapely")

    def large(ring: Any) -> bool:
        return math.dist(ring.bounds[:2], ring.bounds[2:]) > _SMALLEST_HOLE * tolerance

    parts = [shapely.Polygon(part.exterior, list(filter(large, part.interiors))) for part in shapely.get_parts(region)]
    simple = shapely.simplify(shapely.union_all(parts), tolerance)
    if simple.is_valid and len(ends := _dead_ends(simple, tolerance, points)):
        cuts = shapely.union_all(shapely.buffer(ends, tolerance / 1000, join_style="bevel"))
        simple = shapely.simplify(polygons_of(simple - cuts), tolerance / 3)
    return shapely.normalize(polygons_of(simple))


def _dead_ends(region: Any, radius: float, points: np.ndarray) -> np.ndarray:
    """The inlets, sharp tips and ponds that a disc of this radius cannot enter, unless they hold points."""
    shapely = polygon_library("shapely")
    core = region.buffer(-radius, join_style="mitre").buffer(1.01 * radius, join_style="mitre", mitre_limit=1.5)
    pieces = shapely.get_parts(polygons_of(region - core))
    tree = shapely.STRtree(pieces)
    mouths = shapely.get_parts(shapely.line_merge(core.boundary & region))
    count = np.bincount(tree.query(mouths, "dwithin", radius / 1000)[1], minlength=len(pieces))
    dead = (count == 0) | (count == 1) & (shapely.length(pieces) ** 2 > _THIN * shapely.area(pieces))
    shapely.prepare(core)
    beyond = shapely.points(points[~shapely.intersects_xy(core, points)])
    beyond = beyond[~shapely.dwithin(core, beyond, radius)]
    dead[tree.query_nearest(beyond, max_distance=0.5 + radius)[1]] = False
    return pieces[dead]


def moves_a_wall_past(region: Any, simple: Any, points: np.ndarray, tolerance: float) -> bool:
    """Whether a point would be located behind a thin wall: cut off from the open water in front of it."""
    shapely = polygon_library("shapely")
    points = points[shapely.contains_xy(region, points)]
    if not len(points):
        return False
    old, new = Coast(region), Coast(simple)
    points = points[old.closest(points, 2 * tolerance).distance < 2 * tolerance]
    away = points - old.nearest(points)
    offshore = points + 3 * tolerance * away / np.maximum(np.linalg.norm(away, axis=1, keepdims=True), 1e-300)
    shore = new.nearest(points)
    located = np.where(shapely.contains_xy(simple, points)[:, None], points, shore + 1e-3 * (shore - points))
    return bool(((old.crossings(points, offshore) == 0) & (new.crossings(located, offshore) >= 2)).any())


def reaching(region: Any, points: np.ndarray, longest: float) -> Any:
    """The region with each stretch of coast bent out to the farthest point off it. None if a wall would open."""
    shapely = polygon_library("shapely")
    region = shapely.segmentize(region, longest)
    coast = Coast(region)
    closest = coast.closest(points)
    order = np.argsort(-closest.distance, kind="stable")
    stretches = []
    for row in order[np.unique(closest.corners[order], axis=0, return_index=True)[1]]:
        ends = closest.corners[row]
        if closest.weights[row].max() == 1:  # Off a corner, one of its segments alone would make a spike.
            ends = coast.segments[(coast.segments == ends[closest.weights[row].argmax()]).any(axis=1)].ravel()
        stretches.append(shapely.MultiPoint([*coast.corners[ends], points[row]]).convex_hull)
    wider = polygons_of(shapely.union_all([region, *stretches]))
    holes = [sorted(shapely.get_num_interior_rings(shapely.get_parts(each))) for each in (region, wider)]
    return shapely.normalize(wider) if holes[0] == holes[1] else None

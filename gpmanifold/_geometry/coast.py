"""The outline of a shapely region: its segments, a simpler outline, and one that is extended to given points.

The region is called water and all else land. A wall is a thin strip of land, and a strait a thin strip of water.
Lengths are in units of the mesh's edge.
"""

import math
from typing import Any

import numpy as np

from gpmanifold._geometry.measures import cell_sizes
from gpmanifold._geometry.regions import polygon_library, polygons_of
from gpmanifold._geometry.topology import coincident, merge
from gpmanifold._geometry.tree import Closest, Tree

# Islands narrower than this many tolerances are removed. That is a quarter of an edge at the first tolerance.
_SMALLEST_HOLE = 2.5
# A dead end is thin if its perimeter squared over its area exceeds this. A corner of 30 degrees has about as much.
_THIN = 26


class Coast:
    """The rings of a region, as distinct corners and the segments between them."""

    def __init__(self, region: Any) -> None:
        shapely = polygon_library("shapely")
        points, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(region)), return_index=True)
        stays, index = merge(coincident(points))
        self.corners = points[stays]
        self.segments = np.stack([index[:-1], index[1:]], axis=1)[(np.diff(ring) == 0) & (np.diff(index) != 0)]
        self.lengths = cell_sizes(self.corners, self.segments).longest

    def closest(self, points: np.ndarray, max_distance: float = np.inf) -> Closest:
        """Where each point is closest to the coast. Its distance is infinite if that exceeds `max_distance`."""
        return Tree(self.corners, self.segments, self.lengths).closest(points, max_distance)

    def closest_coordinates(self, points: np.ndarray) -> np.ndarray:
        """The coordinates of the coast's closest point to each point."""
        closest = self.closest(points)
        return np.einsum("pc,pcx->px", closest.weights, self.corners[closest.corners])

    def crossings(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """How many of the coast's segments each straight path meets."""
        shapely = polygon_library("shapely")
        tree = shapely.STRtree(shapely.linestrings(self.corners[self.segments]))
        rows = tree.query(shapely.linestrings(np.stack([starts, ends], axis=1)), "intersects")[0]
        return np.bincount(rows, minlength=len(starts))


def simplified(region: Any, tolerance: float, points: np.ndarray) -> Any:
    """The region with its coast moved by about `tolerance`, and without tiny holes and thin dead ends.

    No wall opens and no strait closes. Dead ends that hold some of the `points` stay.
    """
    shapely = polygon_library("shapely")

    def is_large(ring: Any) -> bool:
        return math.dist(ring.bounds[:2], ring.bounds[2:]) > _SMALLEST_HOLE * tolerance

    parts = [
        shapely.Polygon(part.exterior, list(filter(is_large, part.interiors))) for part in shapely.get_parts(region)
    ]
    simple = shapely.simplify(shapely.union_all(parts), tolerance)
    if simple.is_valid and len(ends := _dead_ends(simple, tolerance, points)):
        cuts = shapely.union_all(shapely.buffer(ends, tolerance / 1000, join_style="bevel"))
        simple = shapely.simplify(polygons_of(simple - cuts), tolerance / 3)
    return shapely.normalize(polygons_of(simple))


def _dead_ends(region: Any, radius: float, points: np.ndarray) -> np.ndarray:
    """The inlets, sharp tips and ponds that a disc of this radius cannot enter, unless they hold points."""
    shapely = polygon_library("shapely")
    # Shrinking the region and growing it back, by slightly more, leaves what the disc can cover.
    core = region.buffer(-radius, join_style="mitre").buffer(1.01 * radius, join_style="mitre", mitre_limit=1.5)
    pieces = shapely.get_parts(polygons_of(region - core))
    tree = shapely.STRtree(pieces)
    mouths = shapely.get_parts(shapely.line_merge(core.boundary & region))
    count = np.bincount(tree.query(mouths, "dwithin", radius / 1000)[1], minlength=len(pieces))
    # A piece without a mouth is a pond, and one with two mouths is a strait, which must stay.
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
    away = points - old.closest_coordinates(points)
    offshore = points + 3 * tolerance * away / np.maximum(np.linalg.norm(away, axis=1, keepdims=True), 1e-300)
    shore = new.closest_coordinates(points)
    located = np.where(shapely.contains_xy(simple, points)[:, None], points, shore + 1e-3 * (shore - points))
    return bool(((old.crossings(points, offshore) == 0) & (new.crossings(located, offshore) >= 2)).any())


def extended_to(region: Any, points: np.ndarray, longest: float) -> Any:
    """The region with each stretch of coast bent out to the farthest point off it. None if a wall would open."""
    shapely = polygon_library("shapely")
    region = shapely.segmentize(region, longest)
    coast = Coast(region)
    closest = coast.closest(points)
    order = np.argsort(-closest.distance, kind="stable")
    stretches = []
    for row in order[np.unique(closest.corners[order], axis=0, return_index=True)[1]]:
        ends = closest.corners[row]
        # If the closest point is a corner, both of its segments move, since one alone would make a spike.
        if closest.weights[row].max() == 1:
            ends = coast.segments[(coast.segments == ends[closest.weights[row].argmax()]).any(axis=1)].ravel()
        stretches.append(shapely.MultiPoint([*coast.corners[ends], points[row]]).convex_hull)
    wider = polygons_of(shapely.union_all([region, *stretches]))
    holes = [sorted(shapely.get_num_interior_rings(shapely.get_parts(each))) for each in (region, wider)]
    return shapely.normalize(wider) if holes[0] == holes[1] else None

"""Filling a region with triangles whose edges are about 1: a lattice inland, and Delaunay refinement at the coast.

A triangle that is sharp or long gets a new vertex in its circumcircle, which is empty: at the centre, or nearer to the
shortest edge if that is enough to give it a good triangle. Where that place is beyond the coast or close to it, the
coast's segment is split instead. pythoncdt can refine too, but it lets a vertex split segments across land, which never
ends at a narrow cape.
"""

from typing import Any

import numpy as np

from gpmanifold._geometry.cells import index_runs
from gpmanifold._geometry.coast import Coast
from gpmanifold._geometry.measures import cell_sizes
from gpmanifold._geometry.regions import polygon_library

ROW_HEIGHT = 3**0.5 / 2  # The distance between the rows of a lattice of equilateral triangles.
# The longest segment of the coast. It is not a round number, so that rounding does not decide how a length is divided.
COAST_EDGE = 1.2001
TOO_THIN = "`polygon` has parts or gaps as thin as the rounding of its coordinates. Widen or remove them."
# `inside` promises that 99% of the triangles have no angle below 20 degrees, and that no edge is longer than 1.5. These
# three are slightly stricter, because the coast is moved back by a little afterwards.
_SHARP_DEGREES = 20.2
_SHARP_SHARE = 0.008
_LONGEST = 1.49
# The lattice stays this far from the coast: about half an edge, so that the triangles between them are not flat.
_CLEARANCE = 0.5501
# Refinement sees the lattice only this far from the coast, which saves triangulating the interior in every round.
_BAND = 5
# A sharp triangle whose shortest edge is below the floor is left alone. The floors are tried in turn.
_FLOORS = 0.1 / 2 ** np.arange(7)
# Refinement at one floor is given up after this many rounds. It only guards against a loop that never ends.
_MOST_ROUNDS = 200
# A new vertex that sees a segment of the coast under a wider angle splits that segment instead. Ruppert's algorithm has
# 90 degrees, and a wider angle splits fewer segments.
_ENCROACHING_DEGREES = 105
# Of new vertices closer together than this share of the distance to their own triangles, only the first is added.
_CROWDED = 0.8


def fill(region: Any) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and anticlockwise triangles that fill the region.

    Ever smaller triangles are allowed, until hardly any is sharp.
    """
    coast = Coast(polygon_library("shapely").segmentize(region, COAST_EDGE))
    lattice = _lattice(region)
    distance = coast.closest(lattice, _BAND).distance
    band = (distance > _CLEARANCE) & (distance < _BAND)
    vertices, segments = np.concatenate([coast.corners, lattice[band]]), coast.segments
    # Triangles among the innermost vertices of the band span the interior, which is filled only at the end.
    deep = len(coast.corners) + np.flatnonzero(distance[band] > _BAND - 1.5)
    inland, attempts = lattice[distance >= _BAND], []
    for floor in _FLOORS:
        for _ in range(_MOST_ROUNDS):
            cells = _triangulate(vertices, segments)
            seen = cells[~np.isin(cells, deep).all(axis=1)]
            if not len(poor := _poor_triangles(vertices, seen, floor)):
                break
            vertices, segments = _refined(vertices, segments, poor, len(coast.corners))
        else:
            raise ValueError("`polygon` could not be filled with good triangles. Widen its thinnest parts.")
        share = _is_sharp(vertices, seen).sum() / (len(cells) + 2 * len(inland))
        attempts.append((share, vertices, segments))
        if share < _SHARP_SHARE:
            break
    else:
        # The region's own corners are sharp, and more triangles would only lower their share. So the first attempt is
        # taken that has at most about twice the fewest sharp triangles.
        least = min(attempt[0] * len(attempt[1]) for attempt in attempts)
        _, vertices, segments = next(attempt for attempt in attempts if attempt[0] * len(attempt[1]) <= 2 * least)
    vertices = np.concatenate([vertices, inland])
    return vertices, _triangulate(vertices, segments)


def angles(vertices: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The triangles' angles, (c, 3), in degrees. They are negative in clockwise triangles."""
    corners = (vertices @ [1, 1j])[cells]
    return np.angle((np.roll(corners, 1, axis=1) - corners) * (np.roll(corners, -1, axis=1) - corners).conj(), deg=True)


def _is_sharp(vertices: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return angles(vertices, cells).min(axis=1) < _SHARP_DEGREES


def _lattice(region: Any) -> np.ndarray:
    """The nodes of a triangular lattice that lie in the region.

    They are found row by row, since a region may fill little of its bounding box.
    """
    shapely = polygon_library("shapely")
    rows = []
    for part in shapely.get_parts(region):
        left, bottom, right, top = part.bounds
        heights = ROW_HEIGHT * np.arange(np.ceil(bottom / ROW_HEIGHT), top / ROW_HEIGHT)
        rows += [[(left, y), (right, y)] for y in heights]
    chords = shapely.get_parts(shapely.intersection(shapely.MultiLineString(rows), region))
    start, height, end, _ = shapely.bounds(chords[shapely.length(chords) > 0]).T
    row = np.round(height / ROW_HEIGHT)
    first, last = (np.ceil(side - row % 2 / 2).astype(np.int64) for side in (start, end))
    row = np.repeat(row, last - first)
    x, y = index_runs(first, last - first) + row % 2 / 2, ROW_HEIGHT * row
    return np.unique(np.stack([y, x], axis=1), axis=0)[:, ::-1]  # With y first, the nodes are sorted row by row.


def _triangulate(vertices: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """The constrained Delaunay triangles within the segments."""
    cdt = polygon_library("pythoncdt")
    mesher = cdt.Triangulation(cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0)
    try:
        mesher.insert_vertices(np.ascontiguousarray(vertices))
        mesher.insert_edges(segments.astype(np.uint32))
    except RuntimeError as error:
        raise ValueError(TOO_THIN) from error
    mesher.erase_outer_triangles_and_holes()
    return mesher.triangles_array()["vertices"].astype(np.int64)


def _poor_triangles(vertices: np.ndarray, cells: np.ndarray, floor: float) -> np.ndarray:
    """The triangles to mend, as complex corners that start with the shortest edge. The smallest come first."""
    corners = (vertices @ [1, 1j])[cells]
    lengths = np.abs(np.roll(corners, -1, axis=1) - corners)
    turned = (lengths.argmin(axis=1)[:, None] + np.arange(3)) % 3
    # A triangle that alone fills a sharp corner of the region cannot be bettered.
    tip = np.bincount(cells.ravel())[np.take_along_axis(cells, turned, axis=1)[:, 2]] == 1
    poor = (_is_sharp(vertices, cells) & ~tip & (lengths.min(axis=1) > floor)) | (lengths.max(axis=1) > _LONGEST)
    return np.take_along_axis(corners, turned, axis=1)[poor][np.argsort(lengths.min(axis=1)[poor], kind="stable")]


def _refined(
    vertices: np.ndarray, segments: np.ndarray, poor: np.ndarray, corners: int
) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and segments, with a new vertex for as many poor triangles as do not crowd each other.

    The first `corners` vertices are those of the region itself.
    """
    from scipy.spatial import KDTree  # Slow to import, and rarely needed.

    shapely = polygon_library("shapely")
    # Each candidate lies on the bisector of the shortest edge ab, at the circumcentre or nearer.
    a, b, c = poor.T
    height = 0.5 / np.tan(np.maximum(np.angle((b - c) / (a - c)), np.radians(_SHARP_DEGREES + 2) / 2))
    places = (a + b) / 2 + 1j * (b - a) * height
    new, origins = (np.stack([z.real, z.imag], axis=1) for z in (places, poor.mean(axis=1)))

    # A segment blocks a candidate that is too close to it, or that lies beyond it as seen from the triangle.
    ends = vertices[segments]
    lengths = cell_sizes(vertices, segments).longest
    paths = shapely.linestrings(np.stack([origins, new], axis=1))
    lines = shapely.STRtree(shapely.linestrings(ends))
    nearest = lines.nearest(shapely.points(new))
    spokes = ends[nearest] @ [1, 1j] - places[:, None]
    blocker = np.where(
        np.abs(np.angle(spokes[:, 0] * spokes[:, 1].conj())) > np.radians(_ENCROACHING_DEGREES), nearest, -1
    )
    rows, crossed = lines.query(paths, "intersects")
    order = np.argsort(-shapely.distance(shapely.points(origins[rows]), lines.geometries[crossed]), kind="stable")
    blocker[rows[order]] = crossed[order]  # The nearest is written last.
    split = np.unique(blocker[blocker >= 0])

    # Splits at a power of two from a corner match those on its other side, so the two do not split each other for ever.
    share, at_corner = 2 ** np.round(np.log2(lengths[split] / 2)) / lengths[split], segments[split] < corners
    share = 0.5 + (share - 0.5) * (at_corner @ [1, -1])
    middles = ends[split, 0] + share[:, None] * (ends[split, 1] - ends[split, 0])
    halves = np.stack([len(vertices) + np.arange(len(split)), segments[split, 1]], axis=1)
    segments = np.concatenate([segments, halves])
    segments[split, 1] = halves[:, 0]

    new = np.concatenate([middles, new[blocker < 0]])
    room = np.r_[np.zeros(len(split)), np.abs(places - a)[blocker < 0]]
    distances, others = KDTree(new).query(new, 16)
    crowded = ((distances < _CROWDED * room[:, None]) & (others < np.arange(len(new))[:, None])).any(axis=1)
    return np.concatenate([vertices, new[~crowded]]), segments

"""An order of work in which a piece of the matrix takes many steps while it is in the cache.

A step on one level needs the step before on that level and on the two beside it. So the plane of levels and steps
can be tiled with diamonds, each of which needs only the two below it:

    step  ^    0 0 1 1 1 1 2 2 2 2 3 3     phase 2
          |    0 a a 1 1 b b 2 2 c c 3
          |    a a a a b b b b c c c c     phase 1
          |    0 a a 1 1 b b 2 2 c c 3
          |    0 0 1 1 1 1 2 2 2 2 3 3     phase 0
          +--------------------------->  level

Diamonds of one phase are independent, which is what threads share out. The levels of a diamond form a band around
the mesh. If that is too long for the cache, a second search numbers its slices by their distance along the band, and
it is cut into tiles that lean back by one such distance with each step. Nothing is computed twice.
"""

from typing import NamedTuple

import numpy as np

from gpmanifold._jit import kernel
from gpmanifold._numerics.chebyshev.layout import Layout
from gpmanifold._numerics.threads import parallel_map

# The memory that one step of a tile may touch. Less would fit a nearer cache, but the runs would be too short.
TILE_BYTES = 2_500_000
# The memory that a cut across a diamond may touch: a core's share of the last cache.
DIAMOND_BYTES = 2_000_000
# The most steps in a phase. The matrix is read from memory about once a phase, so more would save little.
MAX_DEPTH = 32
# Each thread gets about this many groups of diamonds in a phase, so that none is idle for long.
GROUPS_PER_THREAD = 8
# Tiles whose segments have fewer slices than this on average cost more than they save.
SHORTEST_SEGMENT = 8
# Moments are summed in the vectors' dtype along a segment, and in float64 beyond. This limits their rounding error.
_LONGEST_SEGMENT = 1024


class Schedule(NamedTuple):
    """The order of work for two phases, which then repeat.

    A segment (rise, start, stop) takes step 1 + phase * depth + rise on the slices from start to stop. Diamond d of a
    phase is segments[diamonds[phase % 2, d]:diamonds[phase % 2, d + 1]].
    """

    segments: np.ndarray
    depth: int
    diamonds: np.ndarray
    work: np.ndarray  # The number of slices in the diamonds of an even phase before each.


def plan(layout: Layout, height: int, slice_bytes: int, threads: int) -> Schedule:
    """The diamonds of an even and of an odd phase, which then repeat."""
    size, levels = len(layout.widths), len(layout.level_starts) - 1
    tile = max(TILE_BYTES // slice_bytes, 1)
    if size <= tile // 2:  # It all stays in the cache: one step a phase.
        segments = _untiled(np.array([0, 0, size]))
        return Schedule(segments, 1, np.array([[0, len(segments)]] * 2), np.array([0, size]))

    # The slices that share a level and a distance: a few on a surface, a whole line of them in a volume.
    thickness = max(2.0, 4 * size * height / levels**2)
    cached_depth = int((DIAMOND_BYTES / (2 * thickness * slice_bytes)) ** 0.5)
    depth = max(1, min(MAX_DEPTH, cached_depth, levels // (GROUPS_PER_THREAD * threads)))
    count = (levels + depth - 1) // (2 * depth) + 1

    def cut(diamond: tuple[int, int]) -> np.ndarray:
        parity, index = diamond
        band = layout.level_starts[np.clip((2 * index + parity) * depth + np.arange(-depth, depth + 1), 0, levels)]
        if depth > 1 and band[-1] - band[0] > 2 * tile:
            segments = _tiled(layout, height, band, tile)
            if (segments[:, 2] - segments[:, 1]).mean() >= SHORTEST_SEGMENT:
                return segments
        return _untiled(band)

    diamonds = [(parity, index) for parity in (0, 1) for index in range(count)]
    pieces = parallel_map(cut, diamonds) if size > 2 * count * tile else [cut(diamond) for diamond in diamonds]
    bounds = np.cumsum([0] + [len(piece) for piece in pieces])
    work = layout.level_starts[np.clip((2 * np.arange(count + 1) - 1) * depth, 0, levels)]
    return Schedule(np.concatenate(pieces), depth, np.stack([bounds[: count + 1], bounds[count:]]), work)


def _untiled(band: np.ndarray) -> np.ndarray:
    """The segments of an uncut diamond, whose levels begin at `band`."""
    depth, bounds = len(band) // 2, band.tolist()
    segments = [
        (rise, start, min(start + _LONGEST_SEGMENT, bounds[-1 - abs(rise)]))
        for rise in range(1 - depth, depth)
        for start in range(bounds[abs(rise)], bounds[-1 - abs(rise)], _LONGEST_SEGMENT)
    ]
    return np.array(segments, np.int32).reshape(-1, 3)


def _tiled(layout: Layout, height: int, band: np.ndarray, tile: int) -> np.ndarray:
    """The segments of a diamond in tiles of about `tile` slices."""
    depth, size = len(band) // 2, band[-1] - band[0]
    distances = np.zeros(size, np.uint32)
    _find_distances(layout.widths, layout.starts, layout.offsets, height, band[0], distances, np.empty_like(distances))
    tiles = np.pad(np.cumsum(np.bincount(distances)) // tile, depth, mode="edge")
    found = np.empty((2 * depth * size, 4), np.int32)
    found = found[: _list_runs(band, distances, tiles, found)]
    return found[np.argsort(found[:, 3], kind="stable"), :3]


@kernel
def _find_distances(
    widths: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    height: int,
    first: int,
    distances: np.ndarray,
    queue: np.ndarray,
) -> None:
    """Breadth-first distances, from 1, among the slices of the band that begins at `first`."""
    shift = 0
    while 1 << shift < height:
        shift += 1
    head, tail, distance = 0, 0, np.intp(0)
    for root in range(len(distances)):
        if distances[root]:
            continue
        distances[root] = distance + 1
        queue[tail] = root
        tail += 1
        while head < tail:
            here = queue[head]
            head += 1
            distance = np.intp(distances[here])
            offset, width = starts[first + here, 1], widths[first + here]
            for entry in range(-2 * width if width < 0 else width * height):
                # A regular slot reads a run of rows, whose two ends may lie in different slices.
                row = offsets[offset + entry // 2] + entry % 2 * (height - 1) if width < 0 else offsets[offset + entry]
                other = np.uintp(here + (row >> shift))
                if other < np.uintp(len(distances)) and not distances[other]:
                    distances[other] = distance + 1
                    queue[tail] = other
                    tail += 1


@kernel
def _list_runs(band: np.ndarray, distances: np.ndarray, tiles: np.ndarray, found: np.ndarray) -> int:
    """List (rise, start, stop, tile) for each run of slices in one tile, and return the number of runs."""
    depth = len(band) // 2
    count = 0
    for rise in range(1 - depth, depth):
        start, end = band[abs(rise)] - band[0], band[2 * depth - abs(rise)] - band[0]
        lean = np.uint32(depth + rise)
        while start < end:
            tile, stop = tiles[distances[start] + lean], start + 1
            limit = min(end, start + _LONGEST_SEGMENT)
            while stop < limit and tiles[distances[np.uintp(stop)] + lean] == tile:
                stop += 1
            found[count, 0] = rise
            found[count, 1] = band[0] + start
            found[count, 2] = band[0] + stop
            found[count, 3] = tile
            start, count = stop, count + 1
    return count

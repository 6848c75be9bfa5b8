"""A point pattern as counts and exposures at the vertices.

A basis function is linear on each cell, so its integral over any part of a cell is that part's size times its value at
the part's centroid. Cells that the window's edge crosses are clipped to it, and the integrals are exact.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpmanifold._geometry.measures import cell_sizes
from gpmanifold._geometry.regions import as_region, polygon_library, polygons_of
from gpmanifold._geometry.tessellation import Tessellation
from gpmanifold._inputs import list_rows, warn

# The share of the window that may lie off the mesh without a warning. It is twice what `meshes.inside` may leave out.
_UNCOVERED = 0.02
# Groups of this many cells are clipped at once. It balances the calls to shapely against the corners that each visits.
_CELLS_PER_CLIP = 64
# Relative lengths and areas below this are the rounding of the clipping.
_ROUNDING = 1e-12


def bin_points(
    tessellation: Tessellation, points: Any, window: Any, max_distance: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The counts and the exposures at the vertices, as `Mesh.bin` describes them."""
    cells, count = tessellation.cells, len(tessellation.points)
    sizes = cell_sizes(tessellation.points, cells).measure
    array = tessellation.locator.coordinates(points)
    if window is None:
        shares, within = np.full(cells.shape, 1 / cells.shape[1]), np.ones(len(array), bool)
    else:
        shares, within = _windowed(tessellation, as_region(window, "window"), array, sizes)
    exposure = np.bincount(cells.ravel(), (sizes[:, None] * shares).ravel(), count)

    # Points outside the window are replaced by a vertex, so that an error about others has the user's row numbers.
    stand_in = np.append(tessellation.points[cells[0, 0]], 0)[: array.shape[1]]
    placed = points if within.all() else np.where(within[:, None], array, stand_in)
    corners, weights = (tensor.detach().numpy() for tensor in tessellation.locate(placed, max_distance))
    weights = weights * (exposure[corners] > 0)  # On the window's edge, rounding may touch a vertex beyond it.
    within &= weights.any(axis=1)
    if (rows := np.flatnonzero(~within)).size:
        if not within.any():
            raise ValueError("All `points` are outside `window`. Check the units and the order of the columns.")
        warn(f"{len(rows)} of the `points` are outside `window`, and were left out ({list_rows(rows)}).")
    weights = weights[within] / weights[within].sum(axis=1, keepdims=True)
    return np.bincount(corners[within].ravel(), weights.ravel(), count).astype(np.float64), exposure


def _windowed(
    tessellation: Tessellation, region: Any, points: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each corner's integral as a share of its cell's area, and which points are in the region."""
    shapely = polygon_library("shapely")
    if tessellation.dim != 2 or tessellation.locator.width != 2:
        raise ValueError("`window` needs a planar mesh of triangles. On others, bin on a mesh of the observed part.")
    origin = np.array(region.bounds[:2])
    local = shapely.transform(region, lambda coordinates: coordinates - origin)
    triangles = (tessellation.points[:, :2] - origin)[tessellation.cells]
    shares = np.zeros(tessellation.cells.shape)
    for rows, part in _clipped(local, triangles.min(axis=1), triangles.max(axis=1), np.arange(len(triangles))):
        shares[rows] = 1 / 3 if part is None else _shares(part, triangles[rows], sizes[rows])
    covered = shares.sum(axis=1) @ sizes / local.area
    if not covered:
        raise ValueError("`window` does not overlap the mesh. Check the units and the order of the columns.")
    if covered < 1 - _UNCOVERED:
        warn(f"The mesh covers only {covered:.1%} of `window`. The rest has no exposure.")
    shapely.prepare(region)
    slack = _ROUNDING * np.abs(region.bounds).max()
    return shares, shapely.dwithin(region, shapely.points(points[:, :2]), slack)


def _clipped(region: Any, low: np.ndarray, high: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
    """Groups of cells, each with the little of the region that is near it, or with None if it is wholly inside."""
    start, end = low[rows].min(axis=0), high[rows].max(axis=0)
    box = polygon_library("shapely").box(*start, *end)
    if region.covers(box):
        yield rows, None
    elif (region := polygons_of(region & box)).area:
        if len(rows) <= _CELLS_PER_CLIP:
            yield rows, region
            return
        order = np.argpartition(low[rows, np.argmax(end - start)], len(rows) // 2)
        for half in np.array_split(rows[order], 2):
            yield from _clipped(region, low, high, half)


def _shares(region: Any, triangles: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each corner, the integral of its basis function within the region, as a share of the triangle's area."""
    shapely = polygon_library("shapely")
    shapely.prepare(region)
    shapes = shapely.polygons(triangles)
    covered = shapely.covers(region, shapes)
    shares = np.repeat(covered[:, None] / 3, 3, axis=1)
    cut = np.flatnonzero(~covered & shapely.intersects(region, shapes))
    pieces = shapely.intersection(shapes[cut], region)
    fractions = shapely.area(pieces) / sizes[cut]
    cut, pieces, fractions = (values[fractions > _ROUNDING] for values in (cut, pieces, fractions))
    # The barycentric coordinates of each piece's centroid, with points as complex numbers.
    spokes = (triangles[cut] - shapely.get_coordinates(shapely.centroid(pieces))[:, None]) @ [1, 1j]
    opposite = np.abs((np.roll(spokes, 1, axis=1).conj() * np.roll(spokes, 2, axis=1)).imag)
    shares[cut] = fractions[:, None] * opposite / opposite.sum(axis=1, keepdims=True)
    return shares

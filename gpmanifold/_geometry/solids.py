"""Cutting hexahedra, wedges and pyramids into tetrahedra that agree across shared faces and keep the volume.

Given an order of the vertices, each face is cut through its first vertex, and each cell into cones from its first. Flat
faces allow any order. A warped face is a saddle, and the cones of a thin cell may then fold over each other. The order
of the coordinates mends that for layers with upright sides. The last resort is new vertices in the middles of faces and
cells: a fan from a saddle's middle bounds the same volume as the saddle, which also gives the volume to compare with.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpmanifold._geometry.checks import LARGEST_COORDINATE
from gpmanifold._geometry.topology import first_equal, merge, sort_corners
from gpmanifold._inputs import list_rows

# The promise is that the volume is kept to 1%, and this stays a little below it.
_VOLUME_ERROR = 0.009
# Tetrahedra that overlap by less than this share of their cell do not count as folded. It allows for rounded corners.
_OVERLAP = 1e-3


class Solids(NamedTuple):
    """A block of hexahedra, of wedges or of pyramids."""

    rows: np.ndarray  # Their corners.
    faces: tuple[tuple[int, ...], ...]  # All wound alike.
    numbers: np.ndarray  # Their places among all cells.


class Split(NamedTuple):
    """The tetrahedra that solids were cut into."""

    tetrahedra: np.ndarray
    sources: np.ndarray  # The number of each one's cell.
    middles: list[np.ndarray]  # Each row lists the old vertices whose mean is a new one. The new follow the old.


def split_solids(blocks: list[Solids], vertices: np.ndarray) -> Split:
    """The first of the three splits above that keeps the volume, or an error if the cells are too twisted."""
    split = _cones(blocks, np.arange(len(vertices)))
    if vertices.shape[1:] != (3,) or not np.abs(vertices).max() < LARGEST_COORDINATE:
        # Such vertices are refused later, with their rows.
        return split
    points = vertices.astype(np.float64)
    count = 1 + max(block.numbers.max() for block in blocks)
    exact, fanned = np.zeros(count), np.zeros(count)
    for block in blocks:
        for volumes in _fan_volumes(block, points):
            exact[block.numbers] += volumes
            fanned[block.numbers] += np.abs(volumes)
    exact = np.abs(exact)
    untwisted = (fanned <= (1 + _OVERLAP) * exact) & (exact > 0)  # No split could mend the others.

    def keeps_volume(split: Split) -> bool:
        volumes = _volumes(*(points[corner] for corner in split.tetrahedra.T))
        net, gross = (np.bincount(split.sources, each, count) for each in (volumes, np.abs(volumes)))
        folded = (gross - np.abs(net) > _OVERLAP * exact)[untwisted].any()
        return not folded and abs(gross.sum() - exact.sum()) <= _VOLUME_ERROR * exact.sum()

    if not exact.any() or keeps_volume(split):
        return split
    if keeps_volume(split := _cones(blocks, np.argsort(np.lexsort(points.T[::-1])))):
        return split
    if fanned.sum() > (1 + _VOLUME_ERROR) * exact.sum():
        twisted = np.flatnonzero(fanned > (1 + _VOLUME_ERROR) * exact)
        raise ValueError(
            f"Cells ({list_rows(twisted)}) are so twisted that their tetrahedra would "
            "overlap. Check the order of their corners, or mesh the volume with tetrahedra."
        )
    return _fans(blocks, len(points))


def _volumes(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The signed volumes of the tetrahedra with these corners."""
    return np.einsum("ij,ij->i", np.cross(b - a, c - a), d - a) / 6


def _fan_volumes(block: Solids, points: np.ndarray) -> Iterator[np.ndarray]:
    """For each edge of each face, the signed volume between it, the face's middle and the cell's middle."""
    corners = points[block.rows.T] - points[block.rows[:, 0]]
    middle = corners.mean(axis=0)
    for face in block.faces:
        hub = corners[list(face)].mean(axis=0)
        for start, end in zip(face, face[1:] + face[:1], strict=True):
            yield _volumes(hub, corners[start], corners[end], middle)


def _cones(blocks: list[Solids], rank: np.ndarray) -> Split:
    """The split that cuts each face and each cell from its vertex of lowest `rank`."""
    parts = []
    for rows, faces, numbers in blocks:
        apex = rows[np.arange(len(rows)), rank[rows].argmin(axis=1)]
        for face in faces:
            apart = (rows[:, face] != apex[:, None]).all(axis=1)
            ring = rows[apart][:, face]
            ring = np.take_along_axis(ring, (rank[ring].argmin(axis=1)[:, None] + np.arange(len(face))) % len(face), 1)
            parts += [(ring[:, [0, i, i + 1]], apex[apart], numbers[apart]) for i in range(1, len(face) - 1)]
    return _joined(parts, [])


def _fans(blocks: list[Solids], count: int) -> Split:
    """The split through new vertices in the middles of quadrilateral faces and of cells. `count` are old."""
    rings = [(rows[:, face], which) for which, (rows, faces, _) in enumerate(blocks) for face in faces]
    quads = sort_corners(np.concatenate([ring for ring, _ in rings if ring.shape[1] == 4]))
    proper = (np.diff(quads) > 0).all(axis=1)
    stays, index = merge(first_equal(quads[proper]))
    hubs = quads[:, 0].copy()
    hubs[proper] = count + index
    starts = count + len(stays) + np.cumsum([0, *(len(block.rows) for block in blocks)])
    parts = []
    for ring, which in rings:
        hub, hubs = np.split(hubs, [len(ring)]) if ring.shape[1] == 4 else (ring[:, 0], hubs)
        cell = starts[which] + np.arange(len(ring)), blocks[which].numbers
        parts += [(np.stack([hub, ring[:, i - 1], ring[:, i]], axis=1), *cell) for i in range(ring.shape[1])]
    return _joined(parts, [quads[proper][stays], *(block.rows for block in blocks)])


def _joined(parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]], middles: list[np.ndarray]) -> Split:
    """One split from parts that each have triangles, their apexes and the numbers of their cells."""
    bases, apexes, sources = map(np.concatenate, zip(*parts, strict=True))
    real = (bases != np.roll(bases, 1, axis=1)).all(axis=1)  # Collapsed hexahedra stand for other shapes.
    return Split(np.column_stack([bases, apexes])[real], sources[real], middles)

"""Cutting polygons into triangles that cover them exactly once."""

import numpy as np

from gpmanifold._inputs import warn

_FLAT = 1e-12  # A triangle with less than this share of its polygon's area is flat, up to rounding.
# Fans are tried from this many corners, for all polygons at once, before the slower ear clipping takes them one by one.
_FANS_TRIED = 6
# Ear clipping is given up after this many steps for each corner, which bounds the time that a damaged file can take.
_STEPS_PER_CORNER = 50


def triangulate(polygons: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """(p, k) polygons as (p, k - 2, 3) triangles: a fan from the first corner, unless that would fold or flatten."""
    size = polygons.shape[1]
    fan = np.stack([np.zeros(size - 2, np.int64), np.arange(1, size - 1), np.arange(2, size)], axis=1)
    triangles = polygons[:, fan]
    if size == 3 or vertices.shape[1] > 3:
        return triangles
    with np.errstate(all="ignore"):  # Bad coordinates are reported later, by row.
        corners = np.zeros((*polygons.shape, 3))
        corners[..., : vertices.shape[1]] = vertices[polygons]
        corners -= corners[:, :1].copy()
        normals = np.cross(corners[:, 1:-1], corners[:, 2:]).sum(axis=1)
        normals /= np.square(normals).sum(axis=1, keepdims=True)  # So that the areas below are shares of the whole.
        pending = np.flatnonzero(np.isfinite(normals).all(axis=1))
        for start in range(min(size, _FANS_TRIED)):
            turned = (fan + start) % size
            spokes = np.roll(corners[pending], -start, axis=1)
            spokes = spokes[:, 1:] - spokes[:, :1]
            shares = np.einsum("ptk,pk->pt", np.cross(spokes[:, :-1], spokes[:, 1:]), normals[pending])
            good = (shares > _FLAT).all(axis=1)
            triangles[pending[good]] = polygons[pending[good]][:, turned]
            pending = pending[~good]
        crossed = 0
        for p in pending:
            axis = np.abs(normals[p]).argmax()
            ears = _clip_ears(corners[p, :, (axis + 1) % 3], corners[p, :, (axis + 2) % 3])
            if ears is None:
                crossed += 1
            else:
                triangles[p] = polygons[p][ears]
    if crossed:
        warn(f"{crossed} polygons of {size} corners cross themselves. They were cut into fans, which overlap.")
    return triangles


def _clip_ears(x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """Triangles (k - 2, 3) of a polygon in the plane, or None if it has no such cover.

    An ear is a convex corner whose triangle holds no other corner. Ears are cut off until nothing is left.
    """
    z = x + 1j * y
    area = (z.conj() * np.roll(z, -1)).imag.sum()
    z, flat = z if area > 0 else z.conj(), _FLAT * abs(area)
    ears: list[list[int]] = []
    ring, at, misses = list(range(len(z))), 0, 0
    for _ in range(_STEPS_PER_CORNER * len(z)):
        if len(ring) < 3:
            return np.array(ears)
        if misses > 2 * len(ring):
            break
        at %= len(ring)
        ear = [ring[at - 1], ring[at], ring[(at + 1) % len(ring)]]
        a, b, c = z[ear]
        turn = ((b - a).conjugate() * (c - a)).imag
        clip = a == b or (abs(turn) <= flat and misses > len(ring))  # Flat corners go only when nothing else can.
        if turn > flat:
            inside = (z != a) & (z != b) & (z != c)
            for start, end in ((a, b), (b, c), (c, a)):
                inside &= ((end - start).conjugate() * (z - start)).imag >= -flat
            clip = not inside.any()
        if clip:
            ears.append(ear)
            del ring[at]
        at, misses = at + 1, 0 if clip else misses + 1
    return None

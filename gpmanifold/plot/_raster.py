"""Triangles to pixels. Unlike sorted polygons, a depth buffer is right for folds, and its picture has a fixed size."""

import math

import numpy as np

from gpmanifold._jit import jit

# The next three set only how a surface looks. The lamp's direction is (right, up, towards the viewer).
_LAMP = np.array([-0.35, 0.45, 1])
_AMBIENT = 0.4  # The brightness of a face that the lamp misses, so that its colour can still be read.
_CREASE = 0.8  # Below this cosine between a face's normal and its vertex's, the edge is drawn sharp.
# A point is seen if it is at most this many pixels behind the surface, since a steep one rises by several within one.
_DEPTH_PIXELS = 5


class Raster:
    """The nearest triangle at each pixel, for vertices given as (right, up, towards the viewer)."""

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray, resolution: int) -> None:
        corners = vertices[np.unique(triangles)]
        self._low, span = corners.min(0)[:2], np.ptp(corners, axis=0)
        self._pixel = span[:2].max() / resolution
        counts = np.maximum(np.round(span[:2] / self._pixel), 1).astype(np.int64)
        self._steps = np.maximum(span[:2], self._pixel) / counts
        high = self._low + counts * self._steps
        self.extent = (self._low[0], high[0], self._low[1], high[1])
        self._vertices, self._triangles = vertices, triangles
        self._depth = np.full(counts[::-1], -np.inf)
        nearest, weights = np.full(self._depth.shape, -1), np.zeros((*self._depth.shape, 3))
        scaled = np.column_stack([(vertices[:, :2] - self._low) / self._steps - 0.5, vertices[:, 2]])
        _fill(scaled, np.ascontiguousarray(triangles), self._depth, nearest, weights)
        self.covered = nearest >= 0
        self._nearest, self._weights = nearest[self.covered], weights[self.covered]

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """The image of values at the vertices, NaN off the mesh."""
        return self._image(values[self._triangles], np.nan)

    def light(self) -> np.ndarray:
        """The image of the brightness, from 0 to 1, under a lamp above the viewer's left shoulder."""
        a, b, c = self._vertices[self._triangles.T]
        faces = np.cross(b - a, c - a)
        faces *= np.sign(faces[:, 2:])  # Triangles may be wound either way.
        seen, smooth = np.unique(self._nearest), np.zeros_like(self._vertices)
        np.add.at(smooth, self._triangles[seen], faces[seen, None])
        smooth, faces = _unit(smooth)[self._triangles], _unit(faces)[:, None]
        creased = (smooth * faces).sum(-1, keepdims=True) < _CREASE
        lit = np.where(creased, faces, smooth) @ _unit(_LAMP)
        return self._image(_AMBIENT + (1 - _AMBIENT) * lit.clip(0, 1), 1)

    def sees(self, points: np.ndarray) -> np.ndarray:
        """Whether nothing lies in front of each point."""
        column, row = ((points[:, :2] - self._low) / self._steps).astype(np.int64).T
        depth = self._depth[row.clip(0, self._depth.shape[0] - 1), column.clip(0, self._depth.shape[1] - 1)]
        return points[:, 2] >= depth - _DEPTH_PIXELS * self._pixel

    def _image(self, at_corners: np.ndarray, background: float) -> np.ndarray:
        """The image that interpolates values at each triangle's corners, with `background` off the mesh."""
        image = np.full(self.covered.shape, float(background))
        image[self.covered] = np.einsum("pk,pk->p", at_corners[self._nearest], self._weights)
        return image


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


@jit()
def _fill(at: np.ndarray, triangles: np.ndarray, depth: np.ndarray, nearest: np.ndarray, weights: np.ndarray) -> None:
    """Set each pixel's `depth`, its `nearest` triangle and its barycentric `weights`. `at` is in pixels."""
    slack = 1e-9  # A pixel exactly on an edge must not fall between two triangles.
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        ax, ay, bx, by, cx, cy = at[a, 0], at[a, 1], at[b, 0], at[b, 1], at[c, 0], at[c, 1]
        area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay)
        if abs(area) < 1e-12:
            continue
        left, right = math.ceil(min(ax, bx, cx) - slack), math.floor(max(ax, bx, cx) + slack)
        bottom, top = math.ceil(min(ay, by, cy) - slack), math.floor(max(ay, by, cy) + slack)
        for y in range(max(bottom, 0), min(top + 1, depth.shape[0])):
            for x in range(max(left, 0), min(right + 1, depth.shape[1])):
                v = ((x - ax) * (cy - ay) - (cx - ax) * (y - ay)) / area
                w = ((bx - ax) * (y - ay) - (x - ax) * (by - ay)) / area
                u = 1 - v - w
                z = u * at[a, 2] + v * at[b, 2] + w * at[c, 2]
                if min(u, v, w) >= -slack and z > depth[y, x]:
                    depth[y, x], nearest[y, x] = z, t
                    weights[y, x, 0], weights[y, x, 1], weights[y, x, 2] = u, v, w

"""From a user's points to barycentric weights, or to an error that says which points are off the mesh."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from gpmanifold._geometry.checks import as_length, require_coordinates, rounding, warn_of_lost_resolution
from gpmanifold._geometry.geographic import as_points
from gpmanifold._geometry.simplex import differentiable_weights
from gpmanifold._geometry.tree import Closest, Tree
from gpmanifold._geometry.vertex_lookup import VertexLookup
from gpmanifold._inputs import list_rows

# A mesh is planar if its heights differ by less than this share of its longest edge, which is rounding error.
_FLAT = 1e-13


class Locator:
    """Finds points on one mesh. Its search structures are built when they are first needed.

    `width` is the number of coordinates that are searched. `level` is the height of a planar mesh, and None for any
    other. `magnitude` is the largest absolute coordinate.
    """

    def __init__(self, vertices: np.ndarray, cells: np.ndarray, sizes: np.ndarray, used: np.ndarray) -> None:
        placed = vertices if used.all() else vertices[used]
        self.magnitude = float(max(placed.max(), -placed.min()))
        self.width, self._largest = vertices.shape[1], float(sizes.max())
        # A planar mesh is searched in its plane, so that 2 and 3 columns give the very same results.
        self.level = 0.0 if self.width == 2 else None
        if self.width == 3 and cells.shape[1] < 4 and np.ptp(placed[:, 2]) <= _FLAT * sizes.max():
            self.width, self.level = 2, float(placed[0, 2])
        self._vertices, self._cells, self._sizes, self._used = vertices[:, : self.width], cells, sizes, used

    @cached_property
    def tree(self) -> Tree:
        return Tree(self._vertices, self._cells, self._sizes)

    @cached_property
    def _lookup(self) -> VertexLookup:
        return VertexLookup(self._vertices, self._cells, self._sizes, self._used)

    def _closest(self, points: np.ndarray, search_radius: float, differentiable: bool) -> Closest:
        """The closest points of the mesh.

        Maps are mostly asked for at the vertices, which are found without building the tree or compiling its code.
        """
        found = None if differentiable or not len(points) else self._lookup.find(points)
        return found or self.tree.closest(points, search_radius)

    def locate(self, vertices: torch.Tensor, points: Any, max_distance: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """The corners and the weights of each point's closest point, differentiable in the points and `vertices`."""
        if max_distance is not None:
            max_distance = as_length(max_distance, "max_distance", zero=True, infinite=True)
        given = self.coordinates(points)
        array = given.astype(np.float64)
        # A point on the boundary may be off it by a few roundings of its coordinates.
        slack = 4 * rounding(given.dtype) * self.magnitude
        search_radius = (self._largest / 2 if max_distance is None else max_distance) + slack
        moving = isinstance(points, torch.Tensor) and points.requires_grad
        differentiable = torch.is_grad_enabled() and (moving or vertices.requires_grad)
        closest = self._closest(array[:, : self.width], search_radius, differentiable)
        allowed = (closest.size / 2 if max_distance is None else max_distance) + slack
        far = np.flatnonzero(self._with_height(closest.distance, array) > allowed)
        warn_of_lost_resolution("points", given, closest.size)
        if len(far):
            raise self._too_far(array, far, max_distance)

        indices, weights = torch.from_numpy(closest.corners), torch.from_numpy(closest.weights)
        if differentiable:
            tensor = points.to("cpu", torch.float64).reshape(array.shape) if moving else torch.from_numpy(array)
            # Padding to the vertices' width: negative padding drops a column.
            tensor = torch.nn.functional.pad(tensor, (0, vertices.shape[1] - tensor.shape[1]), value=self.level)
            smooth = differentiable_weights(tensor, vertices[indices], torch.from_numpy(closest.face))
            weights = weights + (smooth - smooth.detach())  # This adds the derivative, and leaves the values exact.
        return indices, weights

    def coordinates(self, points: Any) -> np.ndarray:
        """The points as a checked array with one row for each, in their own dtype."""
        given = self._shaped(as_points(points, "points", planar=self.level == 0))
        require_coordinates(given.astype(np.float64, copy=False), "points")
        return given

    def _shaped(self, points: np.ndarray) -> np.ndarray:
        """The points with two axes, or an error that guesses what is wrong with their shape."""
        if points.ndim == 1 and (self.width == 1 or not len(points)):
            return points.reshape(len(points), self.width)
        widths = (self.width,) if self.level is None else (2, 3)
        if points.ndim == 2 and points.shape[1] in widths:
            return points
        if points.ndim == 2 and len(points) in widths and points.shape[1] > 3:
            hint = "It looks transposed. "
        elif points.shape[1:] == (2,) and self.width == 3:
            hint = "Convert longitude and latitude with `from_lonlat`. "
        else:
            hint = ""
        raise ValueError(
            f"`points` must have shape {' or '.join(f'(m, {width})' for width in widths)}, one row of coordinates per "
            f'point, not {points.shape}. {hint}If these are vertex indices, give the kernel or fit `inputs="indices"`.'
        )

    def _with_height(self, distance: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The distances in a planar mesh's plane, combined with the points' distances from that plane."""
        return distance if points.shape[1] == self.width else np.hypot(distance, points[:, 2] - self.level)

    def _too_far(self, points: np.ndarray, rows: np.ndarray, max_distance: float | None) -> ValueError:
        """The error for these rows, with their distances from the mesh."""
        shown = points[rows[:5]]
        distances = self._with_height(self.tree.closest(shown[:, : self.width], np.inf).distance, shown)
        limit = "half the nearest cell's longest edge" if max_distance is None else f"`max_distance` = {max_distance:g}"
        indices = points.shape[1] == 1 and (points == np.round(points)).all()
        return ValueError(
            f"`points` is off the mesh in {list_rows(rows)}, by {', '.join(f'{value:.3g}' for value in distances)}: "
            f"more than {limit}. Check the units and the order of the columns, or remove those rows. To move them to "
            "the closest point of the mesh, give a larger `max_distance` along with the mesh."
            + (' If these are vertex indices, give the kernel or fit `inputs="indices"`.' if indices else "")
        )

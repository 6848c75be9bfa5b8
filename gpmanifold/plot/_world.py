"""A field on a sphere, as a map of longitude and latitude."""

import math
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from gpmanifold._geometry.lonlat import from_lonlat
from gpmanifold._geometry.mesh import Mesh, tessellation_of
from gpmanifold._inputs import as_array
from gpmanifold.plot._common import Scene, get_axes, require_resolution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A mesh counts as a sphere if its least radius is this share of its greatest, which admits an ellipsoid or some relief.
_ROUNDNESS = 0.95


def world(
    mesh: Mesh,
    values: Any = None,
    *,
    ax: "Axes | None" = None,
    points: Any = None,
    observed: Any = None,
    center: float = 0.0,
    cmap: Any = None,
    limits: tuple[float, float] | None = None,
    colorbar: bool = True,
    label: str | None = None,
    point_size: float | None = None,
    resolution: int = 720,
) -> "Axes":
    """Draws a field on a sphere as a map in degrees east and north, and returns the axes.

    Args:
        mesh: A `Mesh` of triangles that cover all or part of a sphere about the origin, of any radius.
        values: The field at the vertices, (n,). The mesh is grey where a value is NaN, and everywhere if no values are
            given.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
        points: The coordinates of points to mark, (m, 3), such as `from_lonlat` returns.
        observed: A value for each point, (m,), which colours it on the field's scale. By default, points are black.
        center: The longitude in the middle of the map, in degrees east.
        cmap: A matplotlib colour map, or its name.
        limits: The ends (low, high) of the colour scale. By default, the scale spans `values` and `observed`.
        colorbar: Whether to add a colour bar.
        label: The name of the values, for the colour bar.
        point_size: The area of a marker, in typographic points squared. By default, more markers are drawn smaller.
        resolution: The number of pixels across the 360 degrees of longitude.
    """
    scene = Scene.read(mesh, values, points, observed, cmap, limits)
    require_resolution(resolution)
    if not isinstance(center, Real) or not math.isfinite(center):
        raise ValueError(f"`center` must be a longitude in degrees, not {center!r}.")
    vertices = as_array(mesh.vertices, "mesh")
    radii = np.linalg.norm(vertices[tessellation_of(mesh).used], axis=1)
    if mesh.dim != 2 or vertices.shape[1] != 3 or radii.min() < _ROUNDNESS * radii.max():
        raise ValueError("`mesh` must be triangles on a sphere about the origin. Draw other meshes with `field`.")
    ax, west = get_axes(ax), center - 180

    # Each pixel looks its value up on the sphere, so the seam and the poles are places like any other.
    lon, lat = np.meshgrid(_centres(west, 360, resolution), _centres(-90, 180, resolution // 2))
    pixels = from_lonlat(lon.ravel(), lat.ravel()) * radii.mean()
    projector = mesh.projector(pixels, max_distance=math.inf).detach()
    found = projector @ torch.from_numpy(np.column_stack([scene.values, vertices]))
    # Flat triangles sag below the sphere. A pixel farther off than they can sag is over a hole.
    sag = radii.max() - math.sqrt(max(radii.min() ** 2 - tessellation_of(mesh).cell_sizes.max() ** 2 / 3, 0))
    covered = ((found[:, 1:] - pixels).norm(dim=1).numpy() <= 1.001 * sag).reshape(lon.shape)
    image = np.where(covered, found[:, 0].numpy().reshape(lon.shape), np.nan)
    artist = scene.draw_image(ax, image, covered, 1.0, (west, west + 360, -90, 90))

    x, y, z = scene.points.T
    places = np.column_stack(
        [(np.degrees(np.arctan2(y, x)) - west) % 360 + west, np.degrees(np.arctan2(z, np.hypot(x, y)))]
    )
    scene.draw_points(ax, places, slice(None), point_size)
    scene.draw_colorbar(ax, artist, colorbar, label)
    ax.set_xticks(np.arange(math.ceil(west / 60), math.floor(west / 60) + 7) * 60)
    ax.set_yticks(np.arange(-90, 91, 30))
    ax.xaxis.set_major_formatter(lambda degrees, _: _compass((degrees + 180) % 360 - 180, "WE"))
    ax.yaxis.set_major_formatter(lambda degrees, _: _compass(degrees, "SN"))
    ax.set(xlim=(west, west + 360), ylim=(-90, 90))
    return ax


def _centres(start: float, span: float, count: int) -> np.ndarray:
    """The centres of `count` equal pixels that cover `span` from `start`."""
    return start + (np.arange(count) + 0.5) * span / count


def _compass(degrees: float, sides: str) -> str:
    """A tick label such as "30°W". `sides` has the letters for negative and for positive degrees."""
    return f"{abs(degrees):g}°{sides[int(degrees > 0)] if degrees % 180 else ''}"

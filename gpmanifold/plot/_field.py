"""A field on its own mesh."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from gpmanifold._geometry.mesh import Mesh, tessellation_of
from gpmanifold._geometry.topology import facet_counts
from gpmanifold._inputs import as_array
from gpmanifold.plot._common import Scene, get_axes, read_pair, require_resolution
from gpmanifold.plot._raster import Raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def field(
    mesh: Mesh,
    values: Any = None,
    *,
    ax: "Axes | None" = None,
    points: Any = None,
    observed: Any = None,
    view: tuple[float, float] | None = None,
    cmap: Any = None,
    limits: tuple[float, float] | None = None,
    colorbar: bool = True,
    label: str | None = None,
    point_size: float | None = None,
    resolution: int = 800,
) -> "Axes":
    """Draws a field on a curve, a planar mesh, a surface or the boundary of a volume, and returns the axes.

    Args:
        mesh: A `Mesh` whose n vertices have at most three coordinates. With one coordinate, the values are plotted
            against it.
        values: The field at the vertices, (n,). The mesh is grey where a value is NaN, and everywhere if no values are
            given.
        ax: The matplotlib axes to draw on, which are ordinary 2-D axes even for a surface. By default, a new figure is
            made.
        points: The coordinates of points to mark, (m, D). A planar mesh takes 2 or 3 columns. Points that the surface
            hides are not drawn.
        observed: A value for each point, (m,), which colours it on the field's scale. By default, points are black.
        view: Where the viewer stands, as (azimuth, elevation) in degrees: (0, 0) is on the x axis, and (90, 0) is on
            the y axis. The default is (-60, 25), or from above for a mesh of constant z.
        cmap: A matplotlib colour map, or its name.
        limits: The ends (low, high) of the colour scale. By default, the scale spans `values` and `observed`.
        colorbar: Whether to add a colour bar.
        label: The name of the values, for the colour bar.
        point_size: The area of a marker, in typographic points squared. By default, more markers are drawn smaller.
        resolution: The number of pixels along the longer side of the picture.
    """
    scene = Scene.read(mesh, values, points, observed, cmap, limits)
    require_resolution(resolution)
    vertices, cells = as_array(mesh.vertices, "mesh"), mesh.cells.numpy()
    camera, flat = camera_for(mesh, view)
    ax, vertices, places = get_axes(ax), vertices @ camera, scene.points @ camera
    if mesh.vertices.shape[1] == 1:
        _draw_graph(ax, vertices[:, 0], cells, scene, point_size)
        ax.set_ylabel(label or ax.get_ylabel())
        return ax
    visible = np.ones(len(places), bool)
    if mesh.dim == 1:
        artist = _draw_curve(ax, vertices, cells, scene)
    else:
        if mesh.dim == 3:
            facets, counts = facet_counts(cells)
            cells = facets[counts == 1]
        raster = Raster(vertices, cells, resolution)
        light = 1.0 if flat else raster.light()
        artist = scene.draw_image(ax, raster.interpolate(scene.values), raster.covered, light, raster.extent)
        if len(places) and not flat:
            # A measurement just under the surface counts as on it, as it does in a fit.
            projector = mesh.projector(scene.points, max_distance=math.inf).detach()
            visible = raster.sees((projector @ torch.from_numpy(vertices)).numpy())
    scene.draw_points(ax, places, visible, point_size)
    scene.draw_colorbar(ax, artist, colorbar, label)
    if not flat:
        ax.set_axis_off()
        ax.use_sticky_edges = False
        ax.margins(0.02)
        ax.autoscale()
    return ax


def camera_for(mesh: Mesh, view: Any) -> tuple[np.ndarray, bool]:
    """The map from coordinates to (right, up, towards the viewer), and whether the mesh is drawn as it lies."""
    vertices, columns = tessellation_of(mesh).points, mesh.vertices.shape[1]
    if columns > 3:
        raise ValueError(f"`mesh` has {columns} coordinates, and at most 3 can be drawn. Build one from three of them.")
    if columns < 3 and view is not None:
        raise ValueError(f"`view` needs a mesh with 3 coordinates, and this one has {columns}.")
    flat = columns < 3 or (view is None and np.ptp(vertices[tessellation_of(mesh).used, 2]) == 0)
    return np.eye(columns, 3) if flat else _camera((-60, 25) if view is None else view), flat


def _camera(view: Any) -> np.ndarray:
    """The directions right, up and towards the viewer, as columns."""
    azimuth, elevation = np.radians(read_pair(view, "view", "(azimuth, elevation) in degrees"))
    towards = np.array([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    return np.column_stack([right, np.cross(towards, right), towards])


def _draw_graph(ax: "Axes", x: np.ndarray, cells: np.ndarray, scene: Scene, size: float | None) -> None:
    """Draw a field on a line as the graph of its values."""
    # One line, broken after each segment, joins only what the mesh joins and still follows the colour cycle.
    gaps = np.full(len(cells), np.nan)
    ax.plot(*(np.column_stack([column[cells], gaps]).ravel() for column in (x, scene.values)), solid_capstyle="round")
    if len(scene.points):
        heights = np.zeros(len(scene.points)) if scene.observed is None else scene.observed
        ax.scatter(scene.points[:, 0], heights, s=size or 12, c="black", linewidths=0, zorder=3)


def _draw_curve(ax: "Axes", vertices: np.ndarray, cells: np.ndarray, scene: Scene) -> Any:
    """Draw a curve as coloured segments, the nearest last, and return their artist."""
    from matplotlib.collections import LineCollection

    cells = cells[np.argsort(vertices[cells, 2].sum(1), kind="stable")]
    lines = LineCollection(list(vertices[cells, :2]), linewidths=4, capstyle="round", **scene.colours)
    lines.set_array(scene.values[cells].mean(1))
    lines.set_cmap(lines.get_cmap().with_extremes(bad="0.8"))
    ax.add_collection(lines)
    ax.set_aspect("equal")
    ax.autoscale_view()
    return lines

"""How the range depends on the place and the direction."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from gpmanifold._fitting.fitted import Fit
from gpmanifold._geometry.checks import as_length
from gpmanifold._geometry.mesh import Mesh, tessellation_of
from gpmanifold._gpytorch.prior import ManifoldPrior
from gpmanifold._laplacian.domains import MeshDomain
from gpmanifold._laplacian.elements import measure_frames
from gpmanifold._laplacian.laplacian import domain_of, metric_of
from gpmanifold.plot._field import camera_for, field
from gpmanifold.plot._models import read_model
from gpmanifold.plot._raster import Raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ANGLES = np.linspace(0, 2 * np.pi, 97)  # The points of an ellipse's outline, enough for it to look smooth.
_CONSTANT_RATIO = 1.001  # Ranges within this ratio count as constant, so that the colours do not show mere rounding.
_LARGEST_RADIUS = 0.45  # As a share of the ellipses' spacing. Below a half, neighbours do not touch.
_FACING = 0.3  # An ellipse needs this cosine between its normal and the line of sight, or it looks like a line.
_VISIBILITY_PIXELS = 400  # The resolution of the picture that only decides which triangles are seen.


@torch.no_grad()
def metric(
    model: ManifoldPrior | Fit,
    *,
    term: str | None = None,
    ax: "Axes | None" = None,
    count: int = 30,
    scale: float | None = None,
    color: Any = "black",
    **options: Any,
) -> "Axes":
    """Draws the local range on the mesh, as colours and as ellipses, and returns the axes.

    The colour is the geometric mean of the range over the directions, and the mesh is grey if that mean is constant.
    Each ellipse joins the points that lie one range, times `scale`, from its centre. A density without a `range` counts
    as having a range of 1.

    Args:
        model: A `ManifoldPrior`, or a `Fit`, whose field is drawn at the estimated parameters.
        term: The name of the field to draw, if a fit has several.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
        count: The approximate number of ellipses, which are spread over the visible part of the mesh. A curve gets
            none.
        scale: The factor by which the ellipses are scaled. The default is 1, or less if they would overlap. The picture
            states the factor.
        color: The matplotlib colour of the ellipses.
        **options: The options of `field`, such as `view` and `limits`. The default `cmap` is a light one.
    """
    laplacian, density = read_model(model, term)
    if not isinstance(domain := domain_of(laplacian), MeshDomain):
        raise ValueError("This `model` has no mesh to draw on. Build its Laplacian with `Laplacian.from_mesh`.")
    if not isinstance(count, Integral) or count < 0:
        raise ValueError(f"`count` must be a whole number, 0 or more, not {count!r}.")
    scale = None if scale is None else as_length(scale, "scale")
    mesh, density_range = domain.mesh, getattr(density, "range", None)
    name = "relative range" if density_range is None else "range"
    unit = 1 if density_range is None else float(density_range)
    metrics = domain.cell_metrics(metric_of(laplacian)).numpy() / unit**2
    ranges = _local_ranges(mesh, metrics)
    is_grey = mesh.dim > 1 and np.nanmax(ranges) < _CONSTANT_RATIO * np.nanmin(ranges)
    ax = field(mesh, None if is_grey else ranges, ax=ax, **{"label": name, "cmap": "Wistia"} | options)
    if mesh.dim == 1 or not count:
        return ax

    camera, _ = camera_for(mesh, options.get("view"))
    vertices, (triangles, owners) = tessellation_of(mesh).points, _surface(mesh)
    chosen, spacing = _ellipse_places(vertices @ camera, triangles, count)
    axes, on_plane = _in_own_axes(mesh, triangles[chosen], metrics[owners[chosen]])
    circle = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
    # These steps have length 1 in the metric, so they end one range from the centre.
    steps = circle @ np.linalg.inv(np.linalg.cholesky(on_plane)) @ axes
    if scale is None:
        without_overlap = _LARGEST_RADIUS * spacing / np.linalg.norm(steps, axis=2).max(initial=1e-300)
        scale = float(f"{min(without_overlap, 1):.2g}")
    outlines = (vertices[triangles[chosen]].mean(1, keepdims=True) + scale * steps) @ camera

    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection(list(outlines[..., :2]), colors=color, linewidths=1), autolim=False)
    ax.set_title(f"ellipses: {scale:g} × {name}", loc="right", fontsize="small")
    return ax


def _in_own_axes(mesh: Mesh, simplices: np.ndarray, metrics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal axes (k, d, D) along each simplex, and its metric in them."""
    axes = measure_frames(mesh.vertices, torch.tensor(simplices)).axes.permute(2, 0, 1).numpy()
    return axes, axes @ metrics @ axes.swapaxes(1, 2)


def _local_ranges(mesh: Mesh, metrics: np.ndarray) -> np.ndarray:
    """At each vertex, the geometric mean over its cells and their directions of the step that has length 1."""
    cells, size = mesh.cells.numpy(), len(mesh.vertices)
    logs = np.linalg.slogdet(_in_own_axes(mesh, cells, metrics)[1])[1] / (-2 * mesh.dim)
    sums, counts = (np.bincount(cells.ravel(), weights, size) for weights in (logs.repeat(mesh.dim + 1), None))
    return np.exp(sums / np.where(counts, counts, np.nan))


def _surface(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Triangles that include all that are drawn, and the cell of each."""
    cells = mesh.cells.numpy()
    if mesh.dim == 2:
        return cells, np.arange(len(cells))
    faces = np.concatenate([np.delete(cells, corner, 1) for corner in range(4)])
    outer = np.flatnonzero(tessellation_of(mesh).boundary[faces].all(1))
    return faces[outer], outer % len(cells)


def _ellipse_places(vertices: np.ndarray, triangles: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Triangles that face the viewer, nearest to a hexagonal lattice over the picture, and their spacing."""
    from scipy.spatial import KDTree

    corners, raster = vertices[triangles], Raster(vertices, triangles, _VISIBILITY_PIXELS)
    centres, normals = corners.mean(1), np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    seen = np.flatnonzero(raster.sees(centres) & (np.abs(normals[:, 2]) > _FACING * np.linalg.norm(normals, axis=1)))
    ends = np.reshape(raster.extent, (2, 2))
    spacing = float(np.sqrt(raster.covered.mean() * np.ptp(ends, axis=1).prod() / count / np.sqrt(0.75)))
    if not len(seen):
        return seen, spacing
    # The lattice is centred on the picture, and keeps a quarter of its spacing from the edges.
    columns, rows = np.meshgrid(*(np.arange(-half, half + 1) for half in np.ptp(ends, axis=1) * 0.6 // spacing + 1))
    lattice = ends.mean(1) + spacing * np.stack([columns + rows % 2 / 2, rows * np.sqrt(0.75)], -1).reshape(-1, 2)
    lattice = lattice[(np.abs(lattice - ends.mean(1)) <= np.maximum(np.ptp(ends, axis=1) / 2 - spacing / 4, 0)).all(1)]
    # A node gets an ellipse only if a triangle that is seen lies under it, or nearly so.
    distances, nearest = KDTree(centres[seen, :2]).query(lattice)
    sizes = np.ptp(corners[seen[nearest], :, :2], axis=1).max(1)
    chosen = np.unique(seen[nearest[distances <= max(distances.min(), spacing / 20) + sizes]])
    gaps = KDTree(centres[chosen, :2]).query(centres[chosen, :2], 2)[0][:, 1]
    return chosen, min(spacing, float(np.median(gaps)))

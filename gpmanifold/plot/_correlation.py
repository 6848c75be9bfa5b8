"""How correlation falls with distance."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import sparse

from gpmanifold._fitting.fitted import Fit
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._gpytorch.prior import ManifoldPrior
from gpmanifold._inputs import as_array
from gpmanifold._laplacian.laplacian import domain_of
from gpmanifold.plot._common import get_axes, read_column, require_matplotlib
from gpmanifold.plot._models import read_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The number of distances at which the line is drawn. More would leave too few vertices in each for a smooth mean.
_BINS = 60
_NEGLIGIBLE = 0.01  # A smaller correlation cannot be told from 0 in the picture.
# By the mesh's dimension, how many edges beyond the first a straight step of a path may span. More give straighter
# paths and a denser graph, most of all in a volume.
_EXTRA_EDGES = {1: 0, 2: 3, 3: 1}


@torch.no_grad()
def correlation(
    model: ManifoldPrior | Fit,
    vertex: int,
    *,
    term: str | None = None,
    ax: "Axes | None" = None,
    distances: Any = None,
    max_distance: float | None = None,
    label: str | None = None,
    color: Any = None,
) -> "Axes":
    """Draws the field's correlation with one vertex against the distance from that vertex, and returns the axes.

    The line is the mean correlation of the vertices at about each distance. The band runs from the least to the
    greatest of those correlations, so it widens where the direction or the boundary matters.

    Args:
        model: A `ManifoldPrior`, or a `Fit`, whose field's prior is drawn at the estimated parameters.
        vertex: The number of the vertex.
        term: The name of the field to draw, if a fit has several.
        ax: The matplotlib axes to draw on. By default, a new figure is made.
        distances: The distance from `vertex` to each vertex, (n,). The default is the length of the shortest path along
            the mesh, which ignores any metric.
        max_distance: The greatest distance to draw. The default is just past the last vertex whose correlation is above
            0.01 in size.
        label: The text for a legend, which tells several calls on the same axes apart.
        color: A matplotlib colour. The default is the next in the axes' cycle.
    """
    require_matplotlib()
    laplacian, density = read_model(model, term)
    prior = model if isinstance(model, ManifoldPrior) else ManifoldPrior(laplacian, density)
    count, mesh = prior.event_shape[0], domain_of(laplacian).mesh
    if not isinstance(vertex, Integral) or not 0 <= vertex < count:
        raise ValueError(f"`vertex` must be a whole number from 0 to {count - 1}, not {vertex!r}.")
    if max_distance is not None and not max_distance > 0:
        raise ValueError(f"`max_distance` must be positive, not {max_distance!r}.")
    if distances is not None:
        distances = read_column(distances, "distances", count, "vertex")
        if (distances < 0).any() or np.isnan(distances[vertex]):
            raise ValueError("`distances` must be 0 or more, and finite at `vertex`.")
    elif mesh is None:
        raise ValueError("This `model` has no mesh to measure along. Pass `distances`, one for each vertex.")
    else:
        distances = _path_lengths(mesh, int(vertex))

    variance = as_array(prior.variance, "variance")
    if variance[vertex] == 0:
        raise ValueError(f"The field is held at 0 at `vertex` {vertex}, so it has no correlation. Choose another.")
    impulse = torch.zeros_like(prior.mean)
    impulse[vertex] = 1
    covariance = as_array(prior.covariance_matmul(impulse), "covariance")
    kept = np.isfinite(distances) & (variance > 0)
    distances, values = distances[kept], covariance[kept] / np.sqrt(variance[kept]) / np.sqrt(variance[vertex])
    if max_distance is None:
        max_distance = 1.1 * distances[np.abs(values) > _NEGLIGIBLE].max()
    farthest = min(max_distance, distances.max())

    order = np.argsort(distances)[: max(np.count_nonzero(distances <= farthest), 2)]
    distances, values = distances[order], values[order]
    # Rounding up gives the vertex a bin of its own.
    _, starts, sizes = np.unique(np.ceil(distances * _BINS / (farthest or 1)), return_index=True, return_counts=True)
    x, mean = (np.add.reduceat(column, starts) / sizes for column in (distances, values))
    ax = get_axes(ax)
    (line,) = ax.plot(x, mean, label=label, color=color)
    least, greatest = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    ax.fill_between(x, least, greatest, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="distance", ylabel="correlation")
    if label is not None:
        ax.legend(frameon=False)
    return ax


def _path_lengths(mesh: Mesh, vertex: int) -> np.ndarray:
    """The length of the shortest path along the mesh from `vertex` to each vertex.

    Paths along edges zigzag, and are up to 41% too long on a grid. Steps that span a few cells straighten them.
    """
    from scipy.sparse.csgraph import dijkstra

    vertices, cells = as_array(mesh.vertices, "mesh"), mesh.cells.numpy()
    owners = np.repeat(np.arange(len(cells)), cells.shape[1])
    incidence = sparse.csr_array((np.ones(cells.size, bool), (cells.ravel(), owners)), (len(vertices), len(cells)))
    steps = neighbours = incidence @ incidence.T
    for _ in range(_EXTRA_EDGES[mesh.dim]):
        steps = steps @ neighbours
    pairs = sparse.triu(steps, 1, format="coo")
    lengths = np.sqrt(sum((column[pairs.row] - column[pairs.col]) ** 2 for column in vertices.T))
    graph = sparse.csr_matrix((lengths, (pairs.row, pairs.col)), pairs.shape)
    return dijkstra(graph, directed=False, indices=vertex)

"""Starting values, from the data's variogram and the size of the mesh."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from gpmanifold._field.field import Field
from gpmanifold._fitting.data import Data

_PAIRED = 1500


class Scales(NamedTuple):
    edge: float  # Of the cells that hold the data.
    extent: float
    range: float | None
    noise_share: float


def measure_scales(field: Field, data: Data) -> Scales:
    system, domain, support = field.discretisation, field.domain, data.sites.support
    rates = (system.stiffness.scipy.diagonal() / system.lumped_mass)[support]
    rate = np.median(rates) if len(rates) and np.median(rates) > 0 else system.spectrum.typical
    edge = float(np.sqrt(2 * max(system.dim, 1) / rate))
    if domain.mesh is None or domain.stretched:
        return Scales(edge, field.extent, None, 0.2)
    vertices = domain.restrict(domain.mesh.vertices.detach().cpu().T).T.numpy()
    extent = max(float(np.linalg.norm(np.ptp(vertices, axis=0))), field.extent)
    weights = abs(data.sites.matrix.scipy)
    inside = weights.sum(axis=1) > 0
    if inside.sum() < 30 or not data.spread:
        return Scales(edge, extent, None, 0.2)
    places = (weights @ (vertices - vertices.mean(0)))[inside] / weights.sum(axis=1)[inside, None]
    residual = data.trend[1].numpy()[inside] / np.sqrt(data.spread)
    # An order that the data decide, so that the order of their rows cannot change the start.
    order = np.argsort(np.sin(1e3 * residual), kind="stable")
    reach = _reach(places[order[:_PAIRED]], residual[order[:_PAIRED]])
    asked = order[: 10 * _PAIRED]
    neighbours = KDTree(places).query(places[asked], 2)[1]
    nugget = np.mean(np.square(residual[neighbours[:, 0]] - residual[neighbours[:, 1]])) / 2
    return Scales(
        edge, extent, float(np.clip(0.7 * reach, 3 * edge, max(extent / 2, 3 * edge))), np.clip(nugget / 2, 1e-3, 0.5)
    )


def _reach(places: np.ndarray, residual: np.ndarray) -> float:
    """The distance at which the variogram first nears the variance."""
    distances, halves = pdist(places), pdist(residual[:, None], "sqeuclidean") / 2
    order = np.argsort(distances)
    ends = np.unique(np.geomspace(min(100, len(order)), len(order), 25).astype(int))
    for pairs in np.split(order, ends[:-1]):
        if halves[pairs].mean() > 0.8:
            return float(distances[pairs].mean())
    return float(distances.mean())

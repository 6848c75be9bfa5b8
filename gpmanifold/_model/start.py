"""Starting values, from the data's variogram and the size of the mesh."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.domains import Domain
from gpmanifold._laplacian.sites import Sites
from gpmanifold._model.axes import Times
from gpmanifold._model.components import Component, Placement
from gpmanifold._model.data import Data

_PAIRED = 1500
_APART = 5.0


class Scales(NamedTuple):
    """Of one term. Groups have only a `variance`: that at which the term alone would explain all the spread."""

    variance: float
    edge: float = 1.0  # Of the cells that hold the data.
    extent: float = 1.0
    range: float | None = None
    noise_share: float = 0.2


def measure_scales(data: Data, residual: np.ndarray, spread: float, noisy: bool) -> list[Scales]:
    """`residual` is what the trend leaves of a rough linear predictor. If that is `noisy`, as from counts, its noise
    is no part of the `spread`."""
    standard = residual / (residual.std() or 1.0)
    scales = [_measure(*pair, standard, spread, noisy) for pair in zip(data.components, data.placements, strict=True)]
    # Fields that see the same columns must start apart, or they would stay together.
    alike = defaultdict(list)
    for term, each in enumerate(data.components):
        if scales[term].range is not None:
            alike[each.by, None if each.axis is None else each.axis.column, str(each.at)].append(term)
    for terms in alike.values():
        for place, term in enumerate(sorted(terms, key=lambda term: scales[term].edge)):
            _, edge, extent, length, _ = scales[term]
            length = length * _APART ** (place - (len(terms) - 1) / 2)  # type: ignore[operator]
            scales[term] = scales[term]._replace(range=float(np.clip(length, 3 * edge, max(extent / 2, 3 * edge))))
    return scales


def _measure(component: Component, placement: Placement, residual: np.ndarray, spread: float, noisy: bool) -> Scales:
    (space, codes, by), axis, domain = placement, component.axis, component.domain
    variance = spread / (1.0 if by is None else float(np.mean(by**2)) or 1.0)
    if isinstance(axis, Times) and axis.walks:
        variance /= axis.gap + np.ptp(axis.values) / 2
    if domain is None or space is None:
        return Scales(variance)
    edge, extent = _sizes(domain.discretise(), space)
    if domain.mesh is None or domain.stretched:
        return Scales(variance, edge, extent)
    if codes is not None:  # Other times would only add noise to the variogram.
        rows = np.flatnonzero(codes == np.bincount(codes).argmax())
        space, residual = space[rows], (residual[rows] - residual[rows].mean()) / (residual[rows].std() or 1.0)
    return _from_variogram(Scales(variance, edge, extent), domain, space, residual, noisy or by is not None)


def _sizes(discretisation: Discretisation, space: Sites) -> tuple[float, float]:
    spectrum = discretisation.spectrum
    rates = (discretisation.stiffness.scipy.diagonal() / discretisation.lumped_mass)[space.support]
    rate = np.median(rates) if len(rates) and np.median(rates) > 0 else spectrum.typical
    return float(np.sqrt(2 * max(discretisation.dim, 1) / rate)), 2 * math.sqrt(math.pi / spectrum.lowest)


def _from_variogram(scales: Scales, domain: Domain, space: Sites, residual: np.ndarray, noisy: bool) -> Scales:
    assert domain.mesh is not None
    vertices = domain.restrict(domain.mesh.vertices.detach().cpu().T).T.numpy()
    scales = scales._replace(extent=max(float(np.linalg.norm(np.ptp(vertices, axis=0))), scales.extent))
    weights = abs(space.matrix.scipy)
    inside = weights.sum(axis=1) > 0
    if inside.sum() < 30 or not residual.any():
        return scales._replace(range=max(domain.mesh.measure ** (1 / domain.dim) / 5, 3 * scales.edge))
    places = (weights @ (vertices - vertices.mean(0)))[inside] / weights.sum(axis=1)[inside, None]
    residual = residual[inside]
    # An order that the data decide, so that the order of their rows cannot change the start.
    order = np.argsort(
        np.sin(1e3 * residual + 1e3 * np.linalg.norm(places, axis=1) / scales.extent * noisy), kind="stable"
    )
    neighbours = KDTree(places).query(places[order[: 10 * _PAIRED]], 2)[1]
    nugget = np.mean(np.square(residual[neighbours[:, 0]] - residual[neighbours[:, 1]])) / 2
    reach = _reach(places[order[:_PAIRED]], residual[order[:_PAIRED]], 0.8 + 0.2 * min(nugget, 1) * noisy)
    shortest = max(3 * scales.edge, np.ptp(places, axis=0).max() / 15 * noisy)
    length = float(np.clip(0.7 * reach, shortest, max(scales.extent / 2, shortest)))
    return scales._replace(range=length, noise_share=float(np.clip(nugget / 2, 1e-3, 0.5)))


def _reach(places: np.ndarray, residual: np.ndarray, level: float) -> float:
    """The distance at which the variogram first passes a level near the variance."""
    distances, halves = pdist(places), pdist(residual[:, None], "sqeuclidean") / 2
    order = np.argsort(distances)
    ends = np.unique(np.geomspace(min(100, len(order)), len(order), 25).astype(int))
    for pairs in np.split(order, ends[:-1]):
        if halves[pairs].mean() > level:
            return float(distances[pairs].mean())
    return float(distances.mean())

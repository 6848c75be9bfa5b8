"""A field's scales: the sizes of its mesh, and a starting range and noise from the variogram of the residuals."""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.domains import Domain
from gpmanifold._laplacian.sites import Sites
from gpmanifold._model.scales import TermScales
from gpmanifold._model.terms.kind import Residuals

# All pairs among this many points make the variogram: about a million. Ten times as many give the nugget.
_PAIRED_POINTS = 1500
_FEWEST_POINTS = 30  # Below this a variogram says nothing, and the range starts at a fifth of the domain.
SHORTEST_START = 3  # Edges. A mesh cannot show a range that is much shorter.
# The variogram of a Matérn field is at this share of its sill at a little under the range.
_SILL_SHARE = 0.8
# The start errs on the short side: from there the search climbs quickly, and from a long range the likelihood is flat.
_START_OVER_DISTANCE = 0.7
_NOISY_START = 1 / 15  # Of the data's width: the least start where noise hides the variogram's rise.


def field_scales(domain: Domain, space: Sites, codes: np.ndarray | None, residuals: Residuals) -> TermScales:
    """`codes` say which replicate or time each row belongs to."""
    scales = TermScales(residuals.variance, *_edge_and_extent(domain.discretise(), space))
    if domain.mesh is None or domain.stretched:
        return scales
    values = residuals.values
    if codes is not None:  # Other times would only add noise to the variogram.
        rows = np.flatnonzero(codes == np.bincount(codes).argmax())
        space, values = space[rows], (values[rows] - values[rows].mean()) / (values[rows].std() or 1.0)
    return _from_variogram(scales, domain, space, values, residuals.are_noisy)


def _edge_and_extent(discretisation: Discretisation, space: Sites) -> tuple[float, float]:
    """From the matrices alone: a vertex's stiffness over its mass is about 2 d / edge²."""
    spectrum = discretisation.spectrum
    rates = (discretisation.stiffness.scipy.diagonal() / discretisation.lumped_mass)[space.support]
    rate = np.median(rates) if len(rates) and np.median(rates) > 0 else spectrum.typical
    return float(np.sqrt(2 * max(discretisation.dim, 1) / rate)), 2 * math.sqrt(math.pi / spectrum.lowest)


def _from_variogram(scales: TermScales, domain: Domain, space: Sites, values: np.ndarray, noisy: bool) -> TermScales:
    assert domain.mesh is not None
    vertices = domain.restrict(domain.mesh.vertices.detach().cpu().T).T.numpy()
    scales = scales._replace(extent=max(float(np.linalg.norm(np.ptp(vertices, axis=0))), scales.extent))
    weights = abs(space.matrix.scipy)
    inside = weights.sum(axis=1) > 0
    if inside.sum() < _FEWEST_POINTS or not values.any():
        return scales._replace(range=max(domain.mesh.measure ** (1 / domain.dim) / 5, SHORTEST_START * scales.edge))
    places = (weights @ (vertices - vertices.mean(0)))[inside] / weights.sum(axis=1)[inside, None]
    values = values[inside]
    # A scrambled order that the data decide, so that the order of their rows cannot change the start.
    scrambled = np.sin(1e3 * values + 1e3 * np.linalg.norm(places, axis=1) / scales.extent * noisy)
    order = np.argsort(scrambled, kind="stable")
    neighbours = KDTree(places).query(places[order[: 10 * _PAIRED_POINTS]], 2)[1]
    nugget = np.mean(np.square(values[neighbours[:, 0]] - values[neighbours[:, 1]])) / 2
    level, paired = _SILL_SHARE + (1 - _SILL_SHARE) * min(nugget, 1) * noisy, order[:_PAIRED_POINTS]
    length = _START_OVER_DISTANCE * _distance_at(level, places[paired], values[paired])
    shortest = max(SHORTEST_START * scales.edge, _NOISY_START * np.ptp(places, axis=0).max() * noisy)
    length = float(np.clip(length, shortest, max(scales.extent / 2, shortest)))
    # Nearest neighbours differ by the field too, so half of their variogram is taken for noise.
    return scales._replace(range=length, noise_share=float(np.clip(nugget / 2, 1e-3, 0.5)))


def _distance_at(level: float, places: np.ndarray, values: np.ndarray) -> float:
    """The distance at which the variogram first passes the level, over 25 bins that grow from 100 pairs."""
    distances, semivariances = pdist(places), pdist(values[:, None], "sqeuclidean") / 2
    order = np.argsort(distances)
    ends = np.unique(np.geomspace(min(100, len(order)), len(order), 25).astype(int))
    for pairs in np.split(order, ends[:-1]):
        if semivariances[pairs].mean() > level:
            return float(distances[pairs].mean())
    return float(distances.mean())

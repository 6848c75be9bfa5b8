"""A start for a large fit: the estimates from a few cutouts of the domain, which cost a fraction of one full step."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from gpmanifold._fitting.newton import maximise
from gpmanifold._fitting.objective import Objective, Solver
from gpmanifold._fitting.setup import Rough, objective_on
from gpmanifold._inference.router import Router
from gpmanifold._laplacian.domains import MeshDomain
from gpmanifold._laplacian.domains.points import on_all_vertices
from gpmanifold._laplacian.sites import Sites
from gpmanifold._limits import AccuracyError
from gpmanifold._model.data import Data, Trend
from gpmanifold._model.team import Team
from gpmanifold._numerics.patterns import ones

LEAST_VERTICES = 80_000
LEAST_OBSERVATIONS = 2000  # In the cutouts.
_SHARE = 1 / 16
_CUTOUT_VERTICES, _MOST_CUTOUTS = 12_000, 4
_RIM = 3  # Edges from a cut, where the field has too much variance and the data are left out.
# Cutouts may not know a parameter. They must not lead it to where the whole likelihood is flat too.
_REACH, _VARIANCE_REACH = 2.0, 6.0
_NEAR_ENOUGH = 0.05
_MOST_STEPS = 12


def pilot_estimates(objective: Objective, rough: Rough, theta: np.ndarray) -> np.ndarray | None:
    """θ with the parameters that the cutouts give, or None unless the model is one field on a large, fixed mesh."""
    data, parameters, count = objective.data, objective.parameters, len(objective.parameters)
    (component, *others), router = data.components, objective.solver.router
    if others or component.axis is not None or parameters.state.terms[0].metric is not None or not count:
        return None
    if not isinstance(domain := component.domain, MeshDomain) or domain.size < LEAST_VERTICES:
        return None
    if len(data) < LEAST_OBSERVATIONS or objective.team.size > 1 or router.solver == "dense":
        return None
    if parameters.state.likelihood.module is not None:  # The user's own may hold data for each row.
        return None
    if (found := _on_cutouts(data, domain)) is None:
        return None
    part, rows = found
    pilot = objective_on(objective, Solver(part, Router("iterative", router.seed)), rough, rows)
    reach = np.where(parameters.having(scale="variance"), _VARIANCE_REACH, _REACH)
    pilot.lower = np.append(np.maximum(parameters.lower, theta[:count] - reach), pilot.lower[count:])
    pilot.upper = np.append(np.minimum(parameters.upper, theta[:count] + reach), pilot.upper[count:])
    try:
        optimum = maximise(pilot, pilot.start(), enough=_NEAR_ENOUGH, most_steps=_MOST_STEPS)
    except AccuracyError:
        return None
    estimates = np.clip(optimum.height.theta[:count], parameters.lower, parameters.upper)
    return np.append(estimates, theta[count:]) if optimum.converged else None


def _on_cutouts(data: Data, domain: MeshDomain) -> tuple[Data, np.ndarray] | None:
    """The data that lie well inside the cutouts, as a model on those alone, and their rows."""
    (placement,) = data.placements
    assert placement.space is not None
    graph, matrix = ones(domain.matrices()[1].scipy), on_all_vertices(placement.space, domain, domain.size)
    if not matrix.nnz:
        return None
    inside = _grow_cutouts(graph, np.flatnonzero(np.bincount(matrix.indices)))
    if domain.free is not None:
        inside &= np.isin(np.arange(domain.size), domain.free)
    rim = ~inside
    for _ in range(_RIM):
        rim = graph @ rim > 0
    rows = np.flatnonzero((ones(matrix) @ rim == 0) & (np.diff(matrix.indptr) > 0))
    if len(rows) < LEAST_OBSERVATIONS or not np.ptp(data.y[rows].numpy()):
        return None
    (part, vertices), covariates = domain.part(inside), data.covariates[rows]
    placement = placement.at(rows)._replace(space=Sites.from_scipy(matrix[rows][:, vertices]))
    columns = data.response.at(rows), data.offset[rows], data.known_noise[rows], covariates
    trend = Trend.learn(covariates, data.trend.intercept, Team())
    return Data((replace(data.components[0], domain=part),), (placement,), *columns, trend), rows


def _grow_cutouts(graph: sparse.csr_array, observed: np.ndarray) -> np.ndarray:
    """A mask of the vertices that are fewest edges from some observed ones."""
    size = int(_SHARE * graph.shape[0])
    count = min(max(size // _CUTOUT_VERTICES, 1), _MOST_CUTOUTS)
    seeds = observed[((np.arange(count) + 0.382) / count * len(observed)).astype(int)]
    hops = dijkstra(graph, indices=seeds, unweighted=True, min_only=True)
    return np.isfinite(hops) & (hops <= np.partition(hops, size)[size])

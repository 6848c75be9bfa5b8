"""A start for a large fit: the estimates from a few patches of the domain, which cost a fraction of one full step."""

from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from gpmanifold._fitting.newton import maximise
from gpmanifold._fitting.objective import Objective, Solver
from gpmanifold._fitting.setup import Rough, objective_on
from gpmanifold._inference.router import Router
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.domains import MatrixDomain
from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.sites import Sites
from gpmanifold._limits import AccuracyError
from gpmanifold._model.data import Data, Trend
from gpmanifold._numerics.patterns import ones

LEAST_VERTICES = 80_000
LEAST_OBSERVATIONS = 2000  # In the patches.
_SHARE = 1 / 16
_PATCH_VERTICES, _MOST_PATCHES = 12_000, 4
_RIM = 3  # Edges from a cut, where the field has too much variance and the data are left out.
# Patches may not know a parameter. They must not lead it to where the whole likelihood is flat too.
_REACH, _VARIANCE_REACH = 2.0, 6.0
_NEAR_ENOUGH = 0.05
_MOST_STEPS = 12


def pilot_estimates(objective: Objective, rough: Rough, theta: np.ndarray) -> np.ndarray | None:
    """θ with the parameters that the patches give, or None if the model is not one large field on a fixed geometry."""
    data, parameters, count = objective.data, objective.parameters, len(objective.parameters)
    (component, *others), router = data.components, objective.solver.router
    plain = not others and component.axis is None and parameters.state.terms[0].metric is None
    if not (plain and count and component.domain and objective.team.size == 1 and router.solver != "dense"):
        return None
    discretisation = component.domain.discretise().detached
    if discretisation.size < LEAST_VERTICES or discretisation.diagonal or not discretisation.dim:
        return None
    if (found := _on_patches(data, discretisation, objective)) is None:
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


def _on_patches(data: Data, discretisation: Discretisation, objective: Objective) -> tuple[Data, np.ndarray] | None:
    """The data that lie well inside the patches, as a model on those alone, and their rows."""
    placement = data.placements[0]
    assert placement.space is not None
    graph, matrix = ones(discretisation.stiffness.scipy), placement.space.matrix.scipy
    inside = _grow_patches(graph, placement.space)
    rim = ~inside
    for _ in range(_RIM):
        rim = graph @ rim > 0
    rows = np.flatnonzero((ones(matrix) @ rim == 0) & (np.diff(matrix.indptr) > 0))
    if len(rows) < LEAST_OBSERVATIONS or not np.ptp(data.y[rows].numpy()):
        return None
    vertices, covariates = np.flatnonzero(inside), data.covariates[rows]
    placement = placement.at(rows)._replace(space=Sites.from_scipy(matrix[rows][:, vertices]))
    component = replace(data.components[0], domain=_cut_out(discretisation, vertices))
    trend = Trend.learn(covariates, data.trend.intercept, objective.team)
    columns = data.response.at(rows), data.offset[rows], data.known_noise[rows]
    return Data((component,), (placement,), *columns, covariates, trend), rows


def _grow_patches(graph: sparse.csr_array, sites: Sites) -> np.ndarray:
    """The vertices that are nearest to some observed ones. The order of the rows does not matter."""
    size = int(_SHARE * graph.shape[0])
    count = min(max(size // _PATCH_VERTICES, 1), _MOST_PATCHES)
    seeds = sites.support[((np.arange(count) + 0.382) / count * len(sites.support)).astype(int)]
    hops = dijkstra(graph, indices=seeds, unweighted=True, min_only=True)
    return np.isfinite(hops) & (hops <= np.partition(hops, size)[size])


def _cut_out(discretisation: Discretisation, vertices: np.ndarray) -> MatrixDomain:
    """With a free edge along the cut: each row of the stiffness keeps its sum."""
    mass, rows = discretisation.mass.scipy[vertices][:, vertices], discretisation.stiffness.scipy[vertices]
    stiffness = rows[:, vertices]
    # A positive entry that is cut would leave too little on the diagonal.
    lost = rows.minimum(0).sum(axis=1) - stiffness.minimum(0).sum(axis=1)
    matrices = mass, sparse.csr_array(stiffness + sparse.diags_array(lost))
    return MatrixDomain(
        *(Matrix.from_scipy(each).to_torch().to(torch.float64) for each in matrices), discretisation.dim
    )

"""A start for a large fit: the estimates from a few cutouts of the domain, which cost a fraction of one full step."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from gpmanifold._fitting.conditioning.solver import Solver
from gpmanifold._fitting.search.loadings import maximise_over_signs
from gpmanifold._fitting.search.objective import Objective
from gpmanifold._fitting.search.setup import log_prior_like, objective_from
from gpmanifold._inference.router import Router
from gpmanifold._laplacian.domains import MeshDomain
from gpmanifold._laplacian.domains.points import on_all_vertices
from gpmanifold._laplacian.sites import Sites
from gpmanifold._limits import AccuracyError
from gpmanifold._model.data import Data
from gpmanifold._model.meshes import MeshField, mesh_fields, on_part
from gpmanifold._model.parameters.names import list_parameters
from gpmanifold._model.priors.coefficients import CoefficientPrior
from gpmanifold._model.start import FirstGuess
from gpmanifold._numerics.patterns import ones

LEAST_VERTICES = 80_000  # On a smaller mesh, the steps that a pilot saves cost less than its set-up.
LEAST_OBSERVATIONS = 2000  # In the cutouts. Fewer say too little about the parameters.
_SHARE = 1 / 16  # Of the vertices. A dozen steps on it then cost less than one on the whole.
_CUTOUT_VERTICES, _MOST_CUTOUTS = 12_000, 4  # Several cutouts see more kinds of place, but each must hold a range.
_RIM = 3  # Edges from a cut, where the field has too much variance and the data are left out.
# Cutouts may not know a parameter. They may move it only so far in θ, lest they lead it to where the whole is flat too.
_FARTHEST, _FARTHEST_VARIANCE = 2.0, 6.0
_NEAR_ENOUGH, _MOST_STEPS = 0.05, 12  # A gain of a third of a standard error, of the cutouts' own.


def pilot_estimates(objective: Objective, guesses: list[FirstGuess], theta: np.ndarray) -> np.ndarray | None:
    """θ with the parameters that the cutouts give, or None unless the model suits them."""
    data, space, router, count = objective.data, objective.space, objective.solver.router, len(objective.space)
    if not count or len(data) < LEAST_OBSERVATIONS or objective.ranks.size > 1 or router.solver == "dense":
        return None
    # A likelihood of the user's own may hold data for each row.
    if any(likelihood.module is not None for likelihood in space.state.likelihoods):
        return None
    fields = mesh_fields(data, space.state)
    if not _suits_cutouts(data, fields) or (found := _on_cutouts(data, fields[0].domain)) is None:
        return None
    (part, chosen), on_cutouts = found, []
    for guess, response, rows in zip(guesses, part.responses, chosen, strict=True):
        predictor = guess.predictor[rows]
        coefficients, _ = response.trend.regress(response.design, predictor - response.rows.offset, objective.ranks)
        on_cutouts.append(guess._replace(predictor=predictor, coefficients=coefficients))
    solver, flat = Solver(part, Router("iterative", router.seed)), CoefficientPrior.read(None, part.to_natural)
    # A loading changes the rows of its own data, so the cutouts need parameters of their own.
    state = space.state.snapshot()
    log_prior = log_prior_like(objective.log_prior, part, state, list_parameters(part, state, objective.problem.scales))
    problem = objective.problem._replace(solver=solver, log_prior=log_prior, coefficient_prior=flat)
    pilot = objective_from(problem, on_cutouts)
    farthest = np.where(space.mask(lambda each: each.scale.is_variance), _FARTHEST_VARIANCE, _FARTHEST)
    pilot.lower = np.append(np.maximum(space.lower, theta[:count] - farthest), pilot.lower[count:])
    pilot.upper = np.append(np.minimum(space.upper, theta[:count] + farthest), pilot.upper[count:])
    try:
        optimum = maximise_over_signs(pilot, pilot.start(), enough=_NEAR_ENOUGH, most_steps=_MOST_STEPS)
    except AccuracyError:
        return None
    estimates = np.clip(optimum.result.theta[:count], space.lower, space.upper)
    return np.append(estimates, theta[count:]) if optimum.converged else None


def _suits_cutouts(data: Data, fields: dict[int, MeshField]) -> bool:
    """Whether the terms are plain fields on one large, fixed mesh, and no response has more than one of them."""
    if len(fields) < len(data.terms) or any(len(each.reader.terms) > 1 for each in data.responses):
        return False
    domain = fields[0].domain
    are_plain = all(each.domain is domain and each.codes is None and each.metric is None for each in fields.values())
    return are_plain and domain.size >= LEAST_VERTICES


def _on_cutouts(data: Data, domain: MeshDomain) -> tuple[Data, list[np.ndarray]] | None:
    """The data that lie well inside the cutouts, as a model on those alone, and their numbers among the used rows."""
    matrices = {
        index: on_all_vertices(placement["space"], domain, domain.size)
        for index, response in enumerate(data.responses)
        for placement in response.used_rows.placements.values()
    }
    if not len(observed := np.unique(np.concatenate([matrix.indices for matrix in matrices.values()]))):
        return None
    graph = ones(domain.matrices()[1].scipy)
    inside = _grow_cutouts(graph, observed)
    if domain.free is not None:
        inside &= np.isin(np.arange(domain.size), domain.free)
    rim = ~inside
    for _ in range(_RIM):
        rim = graph @ rim > 0
    rows = [np.arange(len(response.used_rows)) for response in data.responses]
    for index, matrix in matrices.items():
        rows[index] = np.flatnonzero((ones(matrix) @ rim == 0) & (np.diff(matrix.indptr) > 0))
        values = data.responses[index].observations.y[rows[index]].numpy()
        if len(values) < LEAST_OBSERVATIONS / len(matrices) or not np.ptp(values):
            return None
    part, vertices = domain.part(inside)
    spaces = {index: Sites.from_scipy(matrix[rows[index]][:, vertices]) for index, matrix in matrices.items()}
    return on_part(data, rows, part, spaces), rows


def _grow_cutouts(graph: sparse.csr_array, observed: np.ndarray) -> np.ndarray:
    """A mask of the vertices that are fewest edges from some observed ones."""
    size = int(_SHARE * graph.shape[0])
    count = min(max(size // _CUTOUT_VERTICES, 1), _MOST_CUTOUTS)
    # The golden section keeps the seeds off the edges and the middle of a grid that is numbered row by row.
    seeds = observed[((np.arange(count) + 0.382) / count * len(observed)).astype(int)]
    # Older versions of SciPy take only 32-bit indices here.
    graph = sparse.csr_array((graph.data, graph.indices.astype(np.int32), graph.indptr.astype(np.int32)), graph.shape)
    hops = dijkstra(graph, indices=seeds, unweighted=True, min_only=True)
    return np.isfinite(hops) & (hops <= np.partition(hops, size)[size])

"""The mean variance of a field on a graph, tr γ²(S) / n, by which it is normalised in every training step."""

import math

import torch
from torch import Tensor

from gpmanifold._field import costs
from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.passes import chunks
from gpmanifold._field.expansions.series import LONG_DEGREE, series_basis, shortest_series
from gpmanifold._laplacian.discretisation import Discretisation


def mean_variance(store: BlockStore, goal: Goal) -> Tensor:
    """The mean over the vertices, (*batch,): from eigenpairs, from traces of polynomials, or from all variances."""
    discretisation = store.discretisation
    if costs.is_quick(costs.eigendecomposition(discretisation)) and not discretisation.wants_gradient:
        values, vectors = discretisation.eigenpairs
        return goal.function(values) @ discretisation.memo.get("mean squares", lambda: vectors.square().mean(0))
    # A well connected graph has dense factors but needs a low degree. A graph like a mesh is the opposite.
    most = int(costs.selected_inverses(discretisation) / costs.polynomial_step(discretisation, discretisation.size))
    series = None if discretisation.wants_gradient else shortest_series(discretisation, goal, min(most, LONG_DEGREE))
    if series is None:
        return store.variance(goal, discretisation.vertex_sites, repeated=True).mean(-1)
    terms = series.coefficients.shape[-1]
    count = 2 ** math.ceil(math.log2(terms))  # Rounded up, so that later steps find their traces kept.
    traces = discretisation.memo.get(("traces", count), lambda: _traces(discretisation, count))
    return series.coefficients @ traces[:terms] / discretisation.size


def _traces(discretisation: Discretisation, count: int) -> Tensor:
    """tr Tₖ(S) for k below `count`, by a pass for each vertex. They do not depend on the density."""
    costs.require_affordable(count * costs.polynomial_step(discretisation, discretisation.size), discretisation.size)
    basis = series_basis(discretisation, count, count)
    return torch.stack([basis.moments(*[chunk.dense().T] * 2) for chunk in chunks(discretisation.vertex_sites)]).sum(0)

"""The mean variance of a field on a graph, tr γ²(S) / n, by which it is normalised in every training step."""

import math

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field import costs
from gpmanifold._field.covariances import Covariances
from gpmanifold._field.passes import chunks
from gpmanifold._field.series import series_basis, shortest_series
from gpmanifold._field.target import Target
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.sites import Sites

_EIGENVALUES_SIZE = 2000


def mean_variance(covariances: Covariances, target: Target) -> Tensor:
    system = covariances.system
    if system.size <= _EIGENVALUES_SIZE and not system.wants_gradient:
        values, vectors = system.eigenpairs
        return target.function(values) @ system.memo.get("mean squares", lambda: vectors.square().mean(0))
    everywhere = Sites.at_vertices(np.arange(system.size), system.size)
    # A well connected graph has dense factors but needs a low degree. A graph like a mesh is the opposite.
    most = int(costs.selected_inverses(system) / costs.polynomial_step(system, system.size))
    series = None if system.wants_gradient else shortest_series(system, target, min(most, 5000))
    if series is None:
        return covariances.variance(target, everywhere, repeated=True).mean(-1)
    terms = series.coefficients.shape[-1]
    count = 2 ** math.ceil(math.log2(terms))
    traces = system.memo.get(("traces", count), lambda: _traces(system, everywhere, count))
    return series.coefficients @ traces[:terms] / system.size


def _traces(system: Discretisation, everywhere: Sites, count: int) -> Tensor:
    costs.require_affordable(count * costs.polynomial_step(system, system.size), system.size)
    basis = series_basis(system, count, count)
    return torch.stack([basis.moments(*[chunk.dense().T] * 2) for chunk in chunks(everywhere)]).sum(0)

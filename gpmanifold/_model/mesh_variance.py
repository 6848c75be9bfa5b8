"""The variance that a field has on its mesh. The parameter `variance` is that in flat space, which can be far from it.

A field with a small ν has most of its variance below the size of a cell, where the mesh has none. A range near the size
of the domain raises the variance everywhere.
"""

import numpy as np

from gpmanifold._laplacian.domains import MeshDomain
from gpmanifold._laplacian.sites import Sites
from gpmanifold._limits import AccuracyError
from gpmanifold._model.data import Data
from gpmanifold._model.state import State
from gpmanifold._model.terms.field import Term

# The two count as different beyond this factor, which is what a straight boundary gives.
_DIFFERENT = 2.0
# Weyl's law gives the mean variance at no cost. If that is within this smaller factor, nothing more is computed.
_MAYBE_DIFFERENT = 1.5
_SAMPLED_VERTICES = 16  # About as many as one pass over the mesh takes at little extra cost.


def variances_on_mesh(data: Data, state: State) -> dict[str, float]:
    """By the name of a field's variance, its median prior variance at the data's vertices, if that is different."""
    found = {}
    for index, (term, values) in enumerate(zip(data.terms, state.terms, strict=True)):
        kind = term.kind
        if not (isinstance(kind, Term) and isinstance(kind._domain, MeshDomain)) or kind.normalize == "local":
            continue
        try:
            field, support = kind._flat_field(values), data.placement(index)["space"].support
            if not len(support) or _is_within(field.power.variance.item() / values.variance, _MAYBE_DIFFERENT):
                continue
            vertices = np.random.default_rng(0).permutation(support)[:_SAMPLED_VERTICES]
            sites = Sites.at_vertices(vertices, field.size)
            variance = sites.gather(field.multiply(sites.dense().T)).diagonal().quantile(0.5).item()
        except AccuracyError:  # The summary does without it.
            continue
        if not _is_within(variance / values.variance, _DIFFERENT):
            found[f"{term.prefix}variance"] = variance
    return found


def _is_within(ratio: float, factor: float) -> bool:
    return 1 / factor < ratio < factor

"""Refusing a volume that is far too large to factor, before the half minute that assembling it would take."""

from typing import Any, TypeGuard

import numpy as np

from gpmanifold import _limits
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inference.router import DENSE_OBSERVATIONS
from gpmanifold._inputs import as_array, is_sparse
from gpmanifold._model.reading import read_terms
from gpmanifold._model.terms import Term
from gpmanifold._tables.table import Table


def require_factorable(domain: Any, x: Any) -> None:
    """For the `domain` and `x` of `fit`."""
    for term in (read_terms(domain) or {}).values():
        if isinstance(term, Term) and _is_huge(term.domain):
            _require_thin(term.domain, Table(x).points(term.at))
    if _is_huge(domain):
        _require_thin(domain, x)


def _is_huge(domain: Any) -> TypeGuard[Mesh]:
    return (
        isinstance(domain, Mesh) and domain.dim == 3 and 12 * len(domain.vertices) ** (4 / 3) > _limits.FACTOR_ENTRIES
    )


def _require_thin(domain: Mesh, x: Any) -> None:
    """A factor holds at least some ten times the square of the smallest cut through the middle. Few sites need none."""
    if is_sparse(x) or len(np.unique(as_array(x, "x")[: 10 * DENSE_OBSERVATIONS], axis=0)) <= DENSE_OBSERVATIONS:
        return
    cells, cuts = domain.cells.numpy(), []
    for heights in domain.vertices.detach().numpy().T:
        above = heights > np.median(heights)
        corners = above[cells].sum(1, dtype=np.int8)
        beside = np.unique(cells[(corners > 0) & (corners < 4)])
        cuts.append(min(above[beside].sum(), (~above[beside]).sum()))
    _limits.require_factor(10 * float(min(cuts)) ** 2)

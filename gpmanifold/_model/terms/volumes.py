"""Refusing a volume that is far too large to factor, before the half minute that assembling it would take."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpmanifold import _limits
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inference.router import DENSE_OBSERVATIONS
from gpmanifold._inputs import is_sparse

# A factor under nested dissection holds at least about this many times the square of the smallest cut through the
# middle of the mesh. For a cube of n vertices that cut has n^(2/3), and no other shape has much more.
_ENTRIES_PER_SQUARED_CUT = 10
_WIDEST_CUT = 1.1


def require_factorable(domain: Any, points: Callable[[], Any]) -> None:
    """Raise if the user's `domain` is such a volume, unless the `points` are so few that they need no factor."""
    if not (isinstance(domain, Mesh) and domain.dim == 3):
        return
    if _ENTRIES_PER_SQUARED_CUT * (_WIDEST_CUT * len(domain.vertices) ** (2 / 3)) ** 2 <= _limits.FACTOR_ENTRIES:
        return
    if is_sparse(x := points()) or len(np.unique(x[: 10 * DENSE_OBSERVATIONS], axis=0)) <= DENSE_OBSERVATIONS:
        return
    cells, cuts = domain.cells.numpy(), []
    for coordinate in domain.vertices.detach().numpy().T:
        above = coordinate > np.median(coordinate)
        corners_above = above[cells].sum(1, dtype=np.int8)
        beside = np.unique(cells[(corners_above > 0) & (corners_above < 4)])
        cuts.append(min(above[beside].sum(), (~above[beside]).sum()))
    _limits.require_factor(_ENTRIES_PER_SQUARED_CUT * float(min(cuts)) ** 2)

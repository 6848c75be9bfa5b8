"""A density frozen into a tensor of values, which can be batched, indexed and differentiated like any other."""

import math

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebpts1, chebvander
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._field.densities.density import Function, WithNeighbours, require_finite_density

# Nodes in a panel. With these and the first panels, a Matérn is held to rounding with few or no splits.
_ORDER = 18
_FIRST_PANELS = 32
_POINTS = chebpts1(_ORDER)
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_POINTS, _ORDER - 1))
_BARYCENTRIC = (-1.0) ** np.arange(_ORDER) * np.sqrt(1 - _POINTS**2)
_SPAN = 1e18  # The largest eigenvalue over the smallest that is told from 0, as in the spectrum's own nodes.
_MOST_PANELS = 20_000  # Only a density that is noisy everywhere comes near this.
_MOST_SPLITS = 24  # A panel around a kink is then 1e-7 wide, and its error is of that size.
_PANEL_ERROR = 1e-12  # Of the function's peak. It leaves room for rounding in a user's `forward`.


class Panels:
    """Barycentric interpolation at Chebyshev points, on panels of log(1 + λ / tiny) that cover [0, bound]."""

    def __init__(self, bound: float, edges: np.ndarray) -> None:
        self._tiny, self._edges = bound / _SPAN, edges
        self._centres, self._radii = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        self.nodes = self._tiny * np.expm1(self._centres[:, None] + self._radii[:, None] * _POINTS).ravel()

    def without_neighbours(self, values: Tensor) -> Tensor:
        """The part of a table that holds the function itself."""
        return values[..., : len(self.nodes)]

    def function(self, values: Tensor) -> Function:
        """The function of a table (*batch, nodes). A longer table goes on with the members of its family."""
        count = len(self.nodes)
        if values.shape[-1] > count:
            family = values[..., count:].detach().unflatten(-1, (-1, count)).movedim(-2, 0)
            return WithNeighbours(self.function(self.without_neighbours(values)), self.function(family))
        by_panel = values.to("cpu", torch.float64).unflatten(-1, (-1, _ORDER))

        def interpolate(eigenvalues: np.ndarray) -> Tensor:
            places = np.log1p(eigenvalues / self._tiny)
            panels = np.searchsorted(self._edges[1:-1], places)
            local = np.clip((places - self._centres[panels]) / self._radii[panels], -1, 1)
            weights = _BARYCENTRIC / (local[:, None] - _POINTS + 1e-200)  # On a node, that one takes all the weight.
            weights /= weights.sum(1, keepdims=True)
            return (by_panel.index_select(-2, torch.from_numpy(panels)) * torch.from_numpy(weights)).sum(-1)

        return interpolate


def tabulate(function: Function, bound: float) -> tuple[Panels, Tensor]:
    """Panels and a table that hold the function, and any neighbours, to near rounding.

    Panels that fall short are halved. Only a kink needs that more than once or twice.
    """
    edges = np.linspace(0, math.log1p(_SPAN), _FIRST_PANELS + 1)
    for split in range(_MOST_SPLITS + 1):
        panels = Panels(bound, edges)
        values = require_finite_density(function(panels.nodes), panels.nodes)
        if isinstance(function, WithNeighbours):
            values = torch.cat([values, *function.family(panels.nodes)], -1)
        by_panel = values.detach().numpy().reshape(-1, len(edges) - 1, _ORDER)
        tails = np.abs(by_panel @ _TO_COEFFICIENTS[-2:].T).max(2)
        too_wide = (tails > _PANEL_ERROR * np.abs(by_panel).max((1, 2))[:, None]).any(0)
        if not too_wide.any() or split == _MOST_SPLITS:
            break
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[too_wide] / 2)
        if len(edges) > _MOST_PANELS:
            raise _limits.extreme_parameters(
                "The `density` is too irregular to tabulate. Let its `forward` compute in the dtype of its input."
            )
    return panels, values

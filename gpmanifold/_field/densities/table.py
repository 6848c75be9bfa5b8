"""A density frozen into a tensor of values, which can be batched, indexed and differentiated like any other."""

import math

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebpts1, chebvander
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._field.densities.density import Function, require_finite_density

_ORDER = 18
_POINTS = chebpts1(_ORDER)
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_POINTS, _ORDER - 1))
_BARYCENTRIC = (-1.0) ** np.arange(_ORDER) * np.sqrt(1 - _POINTS**2)
_SPAN = 1e18
_MOST_PANELS = 20_000
_MOST_SPLITS = 24


class Panels:
    """Polynomial interpolation on panels of log(1 + λ / tiny), which cover [0, bound]."""

    def __init__(self, bound: float, edges: np.ndarray) -> None:
        self._tiny, self._edges = bound / _SPAN, edges
        self._centres, self._radii = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        self.nodes = self._tiny * np.expm1(self._centres[:, None] + self._radii[:, None] * _POINTS).ravel()

    def function(self, values: Tensor) -> Function:
        """The function that has `values` (*batch, nodes) at the nodes."""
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
    """Halve panels until each holds the function to near rounding, as only a kink needs more than once or twice."""
    edges = np.linspace(0, math.log1p(_SPAN), 33)
    for split in range(_MOST_SPLITS + 1):
        panels = Panels(bound, edges)
        values = require_finite_density(function(panels.nodes), panels.nodes)
        by_panel = values.detach().numpy().reshape(-1, len(edges) - 1, _ORDER)
        tails = np.abs(by_panel @ _TO_COEFFICIENTS[-2:].T).max(2)
        rough = (tails > 1e-12 * np.abs(by_panel).max((1, 2))[:, None]).any(0)
        if not rough.any() or split == _MOST_SPLITS:
            break
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[rough] / 2)
        if len(edges) > _MOST_PANELS:
            raise _limits.extreme_parameters(
                "The `density` is too irregular to tabulate. Let its `forward` compute in the dtype of its input."
            )
    return panels, values

"""A fixed grid on the parameters of the built-in densities, so that neighbours can share a plan."""

import math
from itertools import product

import numpy as np
import torch

from gpmanifold._copying import substitute
from gpmanifold._field.densities.density import Function, SpectralDensity
from gpmanifold._field.densities.parametric import ParametricDensity, parameter_names

_PER_OCTAVE = 16  # Cells are 4% wide: a plan for one is hardly longer than for a point, and lasts for several steps.
# A finite difference across a border sees two plans, so no border lies at a round value such as 1 or 4.
_OFFSET = 0.3826


def cell_of(density: SpectralDensity) -> tuple[int, ...] | None:
    """The cell that holds the parameters. None for a batch, and for a user's `forward`, whose corners say nothing."""
    if not (isinstance(density, ParametricDensity) and density._is_built_in) or density.batch_shape:
        return None
    with torch.no_grad():
        values = [getattr(density, name).item() for name in parameter_names(density)]
    if not all(1e-100 < value < 1e100 for value in values):
        return None
    return tuple(math.floor(_PER_OCTAVE * math.log2(value) - _OFFSET) for value in values)


def corners_of(density: SpectralDensity, cell: tuple[int, ...]) -> Function:
    """γ / γ(0) at each corner of the cell, as a batch."""
    corners = torch.tensor(list(product(*((low, low + 1) for low in cell))), dtype=torch.float64) + _OFFSET
    twin = substitute(density, lambda tensor: tensor)
    assert isinstance(twin, ParametricDensity)
    for name, powers in zip(parameter_names(density), corners.T, strict=True):
        twin._replace(name, (powers / _PER_OCTAVE).exp2())
    peaks = twin._evaluate(np.zeros(1))
    return lambda eigenvalues: twin._evaluate(eigenvalues) / peaks

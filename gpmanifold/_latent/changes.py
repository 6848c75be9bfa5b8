"""The ways in which a field, or the sites of any term, can change."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpmanifold._field.densities.density import Function
from gpmanifold._laplacian.discretisation import Discretisation


class OfPower(NamedTuple):
    """A change in γ². The function gives (k, eigenvalues), and must resemble γ² or a slope of it."""

    function: Function


class OfGeometry(NamedTuple):
    """A change in the mass and stiffness. `of(f)` is the slope (k, ...) of any tensor f(discretisation).

    Every discretisation that it hands to f has the term's own pattern and bound.
    """

    of: Callable[[Callable[[Discretisation], Tensor]], Tensor]


class OfRowScales(NamedTuple):
    """A change in the scales that `StackSites.with_row_scales` gave one term's rows. A `System` answers it."""

    slopes: Tensor  # (k, rows)


class Freedom(NamedTuple):
    """Which changes a field may be asked for."""

    exponent: bool = True  # False if a Matérn keeps its β.
    geometry: bool = False


def matrix_changes(change: OfGeometry) -> tuple[Tensor, Tensor]:
    """The slopes of the lumped mass (k, n), and of the stiffness's entries (k, entries)."""

    def lumped_mass(discretisation: Discretisation) -> Tensor:
        mass = discretisation.mass
        diagonal = mass.values if discretisation.lumped else mass.values[torch.from_numpy(mass.rows == mass.columns)]
        return diagonal * torch.from_numpy(discretisation.lumped_mass / diagonal.detach().numpy())

    return change.of(lumped_mass), change.of(lambda discretisation: discretisation.stiffness.values)

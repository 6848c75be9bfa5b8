"""Functions that resemble the derivatives of γ², for planning a basis before those derivatives are known."""

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.densities.density import Function
from gpmanifold._field.expansions.basis import resolvent
from gpmanifold._field.expansions.goal import Goal

# How far training may move before kept blocks must be extended: κ² by this factor either way, and the exponent of
# λ by these amounts. Wider moves need more blocks, and narrower ones more frequent extensions.
_RANGE_FACTOR = 5
_FASTER_DECAY, _SLOWER_DECAY, _FASTER_WHEN_SHORT = 0.7, -0.3, 1.4
_TYPICAL_POWER = 2.5  # The 2β of a Matérn with ν = 3/2 on a surface.


def slope_stand_ins(goal: Goal, *, far: bool = False) -> Function:
    """A function whose rows are the goal's γ², and then functions like its slopes in the range and in the decay.

    For a Matérn, with r = κ² / (κ² + λ), those are γ² r and γ² log r. The knee of any other density takes the place of
    κ². With `far`, the rows follow the same slopes a long way: they are densities that training may come to. Each of
    the three or six kinds has a row for every member of the goal's family, scaled to the goal's own variance.
    """
    family, halfway = goal.family, goal.first_change(0.5)
    knee = (3 if far else 2) * halfway  # A Matérn with 2β from 2 to 3 has halved at a half to a quarter of κ².
    scales = np.resize(goal.variance, family.variance.shape) / family.variance

    def stand_ins(eigenvalues: np.ndarray) -> Tensor:
        values, falling = scales * family.values(eigenvalues), resolvent(eigenvalues, knee)
        if not far:
            return torch.from_numpy(np.vstack([values, values * falling, values * (1 - np.log(falling))]))
        faster, slower = values * falling**_FASTER_DECAY, values * falling**_SLOWER_DECAY
        longer = values * (resolvent(eigenvalues, knee / _RANGE_FACTOR) / falling) ** _TYPICAL_POWER
        shorter = scales * family.values(eigenvalues / _RANGE_FACTOR)
        shorter_and_faster = np.abs(shorter) ** _FASTER_WHEN_SHORT
        return torch.from_numpy(np.vstack([values, faster, slower, longer, shorter, shorter_and_faster]))

    return stand_ins

"""A density with the caller's tensors in place of some of its parameters."""

from typing import Any

import numpy as np
from torch import Tensor

from gpmanifold._copying import substitute
from gpmanifold._field.densities.density import SpectralDensity, format_of
from gpmanifold._inputs import as_tensor


def given(density: SpectralDensity, values: dict[str, Any], members: np.ndarray | None = None) -> SpectralDensity:
    """A twin of the density that holds `values` as buffers, with their graphs, and shares its other parameters.

    `members` first picks a part of the density's batch, by the members' numbers in the flat batch.
    """
    if unknown := [name for name in values if name not in density._givable()]:
        raise ValueError(
            f"This {type(density).__name__} has no parameter `{unknown[0]}`. Give any of {density._givable()}."
        )
    twin = substitute(density, lambda tensor: tensor)
    if members is not None:
        twin._pick(members)
    twin._give({name: _read(value, name, format_of(density)) for name, value in values.items()})
    return twin


def _read(value: Any, name: str, like: Tensor) -> Tensor:
    """The value as a real tensor. One that is so already is left as it is."""
    if isinstance(value, Tensor) and value.is_floating_point():
        return value
    if (tensor := as_tensor(value, name)).is_complex():
        raise ValueError(f"`{name}` must be real, not {tensor.dtype}.")
    return tensor.to(like.dtype).to(like.device)

"""Standard errors, from the information at the maximum."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._model.parameters.space import ParameterSpace

_UNKNOWN = 1e12  # A variance in θ above this comes from no information at all.


def covariance_of(information: np.ndarray) -> np.ndarray:
    """The inverse of the information, which is huge along every direction without any."""
    sizes = np.sqrt(information.diagonal().clip(1e-200))
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    return vectors / values.clip(1e-16) @ vectors.T / np.outer(sizes, sizes)


def standard_errors(space: ParameterSpace, theta: np.ndarray, covariance: np.ndarray) -> tuple[dict, dict]:
    """Those of the free parameters by name, and those of the others that move with them.

    They are carried from θ to each parameter's own scale by its slopes. The state is left at θ.
    """
    free: dict[str, Any] = {}
    derived: dict[str, Any] = {}
    every_slopes = space.slopes(theta, list(space.named.values()))
    for (name, parameter), slopes in zip(space.named.items(), every_slopes, strict=True):
        # Only a density's derived or held parameters can follow a free one. Any other slope is rounding.
        if parameter.is_free or (slopes.any() and (parameter.stands_for or parameter.shown_as)):
            unknown = (slopes != 0) @ (covariance.diagonal() > _UNKNOWN) | ~slopes.any(1)
            errors = np.where(unknown, np.inf, np.sqrt(np.abs((slopes @ covariance * slopes).sum(1)))).tolist()
            (free if parameter.is_free else derived)[name] = errors[0] if len(errors) == 1 else errors
    return free, derived


def natural_covariance(to_natural: Tensor, covariance: Tensor) -> Tensor:
    """The covariance of the user's coefficients, from that on the design. A redundant one has an infinite variance."""
    natural = to_natural @ covariance @ to_natural.T
    return (natural + natural.T) / 2 + torch.diag(torch.where(to_natural.any(1), 0, torch.inf))

"""Functions near a user's density, by which a series is made to serve its derivatives too.

A series is linear in the function that it expands, so its derivative in a parameter is the same series of the
derivative δγ. That is accurate only if the series is long enough for δγ. The derivatives of the built-in densities are
as smooth as they are. A user's density can be smooth where its derivatives are not, as a network is when it starts at
zero. So its series is planned for some neighbours γ + t δγ as well. If it is accurate for γ and for a neighbour, it is
accurate for their difference. Each δγ follows a fixed random direction, and so holds the detail of many parameters.
"""

from operator import attrgetter
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from gpmanifold._copying import substitute, tensors_of
from gpmanifold._field.densities.density import Function, SpectralDensity, WithNeighbours
from gpmanifold._inputs import warn
from gpmanifold._laplacian.weyl import Spectrum

# Which tensors the neighbours follow. False: those that autograd is recording. True: those that are not frozen, also
# under `no_grad`, for differences. "all": every parameter, since `torch.func` does not say which it differentiates.
SlopesWanted = bool | Literal["all"]

# The size of t δγ over that of γ. A derivative's relative error is about the tolerance divided by this.
DISTANCE = 0.1
# A derivative below this fraction of γ hardly moves the field, and may be mere rounding. It is magnified no further.
_SMALLEST_SLOPE = 1e-3
# Each neighbour costs a backward pass whenever the density is evaluated. Further tensors share these.
_MOST_NEIGHBOURS = 4


def with_neighbours(gamma: Function, density: SpectralDensity, spectrum: Spectrum, slopes: SlopesWanted) -> Function:
    """`gamma`, which is a multiple of the density, with its neighbours if it needs them."""
    if density._is_built_in or not (slopes or torch.is_grad_enabled()):
        return gamma
    if slopes == "all":
        moving = [*density.parameters(), *(attrgetter(path)(density) for path in density._batched)]
    else:
        moving = [tensor for tensor in tensors_of(density) if tensor.requires_grad]
    return WithNeighbours(gamma, _Family(density, set(map(id, moving)), spectrum)) if moving else gamma


class _Family:
    """The density and its neighbours as a `Function`, (1 + neighbours, *batch, eigenvalues), without gradients."""

    def __init__(self, density: SpectralDensity, moving: set[int], spectrum: Spectrum) -> None:
        """`moving` holds the `id` of each tensor to follow."""
        self._leaves: list[Tensor] = []

        def snapshot(tensor: Tensor) -> Tensor:
            if id(tensor) not in moving or not tensor.is_floating_point():
                return tensor.detach()
            self._leaves.append(tensor.detach().clone().requires_grad_())
            return self._leaves[-1]

        self._density = substitute(density, snapshot)
        generator = np.random.default_rng(0)
        self._directions = [_random_direction(leaf.detach(), generator) for leaf in self._leaves]
        values, slopes = self._values_and_slopes(spectrum.nodes)
        with np.errstate(all="ignore"):  # A density that is out of range is refused when it is used.
            peak = np.abs(values).max(-1, keepdims=True)
            relative = spectrum.mean_variance((slopes / peak) ** 2) / spectrum.mean_variance((values / peak) ** 2)
        self._steps = DISTANCE / np.sqrt(np.fmax(relative, _SMALLEST_SLOPE**2))[..., None]

    def __call__(self, eigenvalues: np.ndarray) -> Tensor:
        values, slopes = self._values_and_slopes(eigenvalues)
        return torch.from_numpy(np.concatenate([values[None], values + self._steps * slopes]))

    @torch.enable_grad()
    def _values_and_slopes(self, eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """γ, and its derivative for each neighbour. The gradient Jᵀu is linear in u, and its own gradient gives Jv."""
        values = self._density._evaluate(eigenvalues)
        slopes = np.zeros((min(len(self._leaves), _MOST_NEIGHBOURS), *values.shape))
        if values.requires_grad:
            weights = torch.zeros_like(values, requires_grad=True)
            gradients = torch.autograd.grad(values, self._leaves, weights, create_graph=True, allow_unused=True)
            pairs = list(zip(gradients, self._directions, strict=True))
            for number in range(len(slopes)):
                parts = [(g * direction).sum().cpu() for g, direction in pairs[number :: len(slopes)] if g is not None]
                if parts:
                    slopes[number] = _gradient_in(weights, torch.stack(parts).sum())
        return values.detach().numpy(), np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


def _random_direction(parameter: Tensor, generator: np.random.Generator) -> Tensor:
    """A step of random sign in each entry, of about the entry's own size or of 1, whichever is larger."""
    shape = tuple(parameter.shape)
    steps = generator.choice([-1.0, 1.0], shape) * generator.uniform(0.5, 1.5, shape)
    return torch.tensor(steps).to(parameter.dtype).to(parameter.device) * parameter.abs().clamp_min(1)


def _gradient_in(weights: Tensor, total: Tensor) -> np.ndarray | float:
    try:
        return torch.autograd.grad(total, weights, retain_graph=True)[0].numpy()
    except RuntimeError:
        warn(
            "The backward pass of the `density` cannot itself be differentiated, so the accuracy of gradients in its "
            "parameters is not checked. Write its `forward` with torch's own operations."
        )
        return 0.0


def warn_of_inexact_gradients() -> None:
    warn(
        "The derivatives of the `density` in its parameters are too irregular to expand, so gradients may be much "
        "less accurate than `tol`. Values are not affected. Use smooth operations in its `forward`, such as "
        "softplus in place of ReLU, or raise `tol`."
    )

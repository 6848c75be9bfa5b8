"""The base of all spectral densities."""

import math
from collections.abc import Callable
from itertools import chain, product
from operator import attrgetter
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

from gpmanifold._copying import substitute
from gpmanifold._eager import has_float64, to_host
from gpmanifold._laplacian.weyl import Spectrum, weyl_constant
from gpmanifold._limits import extreme_parameters

# From eigenvalues (L,) to float64 values (*batch, L) on the CPU, which may carry gradients.
Function = Callable[[np.ndarray], Tensor]

_NO_DOMAIN = -1


class SpectralDensity(gpytorch.Module):
    """The function γ in the field γ(−Δ) W, whose covariance is γ²(−Δ).

    A subclass defines `forward(self, eigenvalues)` in torch. It gets a vector (L,) and returns γ with shape (L,),
    or (*batch_shape, L). Its parameters are trained like any others. γ must be continuous, and the smoother it is,
    the fewer terms it needs.
    """

    domain_dim: Tensor
    _format: Tensor
    # For each parameter that was given, how many of its leading dimensions run over the members.
    _batched: dict[str, int] = {}

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("domain_dim", torch.tensor(_NO_DOMAIN))
        self.register_buffer("_format", torch.zeros(0), persistent=False)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        """γ at each of `eigenvalues`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(self, eigenvalues).")

    @property
    def _dim(self) -> int | None:
        dim = int(self.domain_dim)
        return None if dim == _NO_DOMAIN else dim

    def _require_dim(self, dim: int) -> None:
        if self._dim not in (None, dim):
            raise ValueError(
                f"This `density` belongs to a domain of dimension {self._dim}, not {dim}. Make a new one for each "
                "dimension."
            )

    def _attach(self, dim: int, length: float) -> None:
        """Learn the domain's dimension, and a range that suits it."""
        self._require_dim(dim)
        self.domain_dim.fill_(dim)

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        key = prefix + "domain_dim"
        if int(state_dict.get(key, _NO_DOMAIN)) == _NO_DOMAIN:
            state_dict[key] = self.domain_dim.clone()
        else:
            self._require_dim(int(state_dict[key]))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _batch_shape(self) -> torch.Size:
        with torch.no_grad():
            return self._evaluate(np.ones(2)).shape[:-1]

    def _givable(self) -> list[str]:
        return [name for name, _ in self.named_parameters()] + list(self._batched)

    def _give(self, values: dict[str, Tensor]) -> None:
        for name, value in values.items():
            own = attrgetter(name)(self).shape[self._batched.get(name, 0) :]
            self._hold(name, value, own, name)

    def _hold(self, path: str, value: Tensor, own: torch.Size, name: str) -> None:
        """Make `value` the buffer at `path`. Its dimensions in front of the parameter's `own` are a batch."""
        leading = max(value.ndim - len(own), 0)
        if any(size not in (1, wanted) for size, wanted in zip(reversed(value.shape), reversed(own), strict=False)):
            raise ValueError(f"`{name}` must end in the parameter's shape {tuple(own)}, but is {tuple(value.shape)}.")
        parent, _, leaf = path.rpartition(".")
        owner = self.get_submodule(parent)
        owner._parameters.pop(leaf, None)
        owner._buffers[leaf] = value.expand(value.shape[:leading] + own)
        self._batched = self._batched | {path: leading}
        require_batch([attrgetter(path)(self).shape[:count] for path, count in self._batched.items()])

    def _evaluate(self, eigenvalues: np.ndarray) -> Tensor:
        """A user's `forward` knows nothing of a batch that was given, so it is run for each member."""
        if not any(self._batched.values()):
            return self._evaluate_member(eigenvalues, {})
        batched = [(attrgetter(path)(self), count) for path, count in self._batched.items()]
        shape = require_batch([value.shape[:count] for value, count in batched])
        whole = {id(value): value.expand(shape + value.shape[count:]) for value, count in batched}
        members = [
            self._evaluate_member(eigenvalues, {key: value[member] for key, value in whole.items()})
            for member in product(*map(range, shape))
        ]
        return torch.stack(members).unflatten(0, shape)

    def _evaluate_member(self, eigenvalues: np.ndarray, replacements: dict[int, Tensor]) -> Tensor:
        """`forward` in float64, whatever the parameters are stored in, and on the host if their device has none."""
        home = self.domain_dim.device
        device = home if has_float64(home) else torch.device("cpu")
        stored = chain(self.parameters(), self.buffers())
        narrow = {id(t) for t in stored if t.is_floating_point() and t.numel() and t.dtype != torch.float64}

        def promote(tensor: Tensor) -> Tensor:
            value = replacements.get(id(tensor), tensor)
            value = value if device == home else value.cpu()
            return value.double() if id(tensor) in narrow else value

        points = torch.tensor(eigenvalues, dtype=torch.float64, device=device)
        values = (substitute(self, promote) if narrow or replacements or device != home else self)(points)
        if values.shape[-1:] != points.shape:
            raise ValueError(
                f"The `density` returned shape {tuple(values.shape)} for {len(points)} eigenvalues. Its last "
                "dimension must run over the eigenvalues."
            )
        return to_host(values)

    def _flat_normalised(self, dim: int, spectrum: Spectrum) -> Function:
        """γ over the standard deviation of its field in flat space."""
        step = 0.005
        eigenvalues = np.exp(np.arange(math.log(spectrum.lowest) - 40, math.log(spectrum.typical) + 25, step))
        spread = require_finite_density(self._evaluate(eigenvalues), eigenvalues).square()
        spread = spread * torch.from_numpy(eigenvalues ** (dim / 2))
        # Past both ends the integrand is continued as the power of λ that it has there.
        last, before = spread[..., -1], spread[..., -201]
        has_tail = last > 1e-14 * spread.amax(-1)
        ratio = (torch.where(has_tail, last, 0.5) / torch.where(has_tail, before, 1.0)) ** (1 / 200)
        if (ratio > 1 - 1e-7).any() or not spread.amax(-1).all():
            raise ValueError(
                f"The `density` has no finite, positive variance in flat space: γ must fall faster than λ^(−{dim}/4). "
                "Pass `normalize=False`."
            )
        tails = last * ratio / (1 - ratio) + spread[..., 0] / math.expm1(step * dim / 2)
        scale = ((spread.sum(-1) + tails) * step * weyl_constant(dim) * dim / 2).rsqrt()[..., None]
        return lambda eigenvalues: self._evaluate(eigenvalues) * scale


def evaluate(density: SpectralDensity, eigenvalues: np.ndarray) -> Tensor:
    """γ without normalisation, as a `Function` gives it."""
    return density._evaluate(eigenvalues)


def batch_shape_of(density: SpectralDensity) -> torch.Size:
    return density._batch_shape()


def dim_of(density: SpectralDensity) -> int | None:
    """The dimension of its domain: 0 for a graph, and None until it has one."""
    return density._dim


def format_of(density: SpectralDensity) -> Tensor:
    """A tensor with the density's dtype and device, even if it has no parameters."""
    return next(density.parameters(), density._format)


def require_batch(shapes: list[torch.Size]) -> torch.Size:
    try:
        return torch.Size(np.broadcast_shapes(*shapes))
    except ValueError:
        raise ValueError(
            f"The parameters have the batch shapes {[tuple(shape) for shape in shapes]}, which do not broadcast. Give "
            "one value of each for each member."
        ) from None


def require_finite_density(values: Tensor, eigenvalues: np.ndarray) -> Tensor:
    finite = np.isfinite(values.detach().numpy())
    if not finite.all():
        eigenvalue = eigenvalues[np.argwhere(~finite)[0, -1]]
        raise extreme_parameters(
            f"The `density` is NaN or infinite at the eigenvalue {eigenvalue:.3g}. Check its parameters and its "
            "`forward`; a learning rate that is too high can also cause this."
        )
    return values


def squared(function: Function) -> Function:
    return lambda eigenvalues: function(eigenvalues).square()

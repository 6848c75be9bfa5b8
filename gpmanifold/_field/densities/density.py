"""The base of all spectral densities."""

import math
from collections.abc import Callable
from dataclasses import dataclass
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

# The variance in flat space is an integral over log λ. The trapezoidal rule with this step resolves peaks a few per
# cent wide, and it runs this far beyond the mesh's spectrum, where a density has long become a power of λ.
_LOG_STEP, _LOG_BELOW, _LOG_ABOVE = 0.005, 40, 25
_TAIL_STEPS = 200  # That power is measured over the last unit of log λ.


@dataclass(frozen=True, eq=False)
class WithNeighbours:
    """A `Function` whose series must serve its derivatives too. `neighbours.py` says when and why.

    `family` gives (1 + neighbours, *batch, L): first a multiple of the function, and then functions near that.
    """

    function: Function
    family: Function

    def __call__(self, eigenvalues: np.ndarray) -> Tensor:
        return self.function(eigenvalues)


class SpectralDensity(gpytorch.Module):
    """The base class of densities. A density is the function γ in the field γ(−Δ) W, whose covariance is γ²(−Δ).

    This is a GPyTorch module. To write your own, register its parameters and define `forward(self, eigenvalues)` in
    torch. The parameters are trained like any others. γ must be continuous, and a smoother γ needs a shorter Chebyshev
    series.
    """

    domain_dim: Tensor
    _format: Tensor
    # For each parameter that was given, how many of its leading dimensions run over the members.
    _batched: dict[str, int] = {}
    # For each parameter of which only a part of the batch is used, the numbers of those members in the flat batch.
    _picked: dict[str, np.ndarray] = {}

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("domain_dim", torch.tensor(_NO_DOMAIN))
        self.register_buffer("_format", torch.zeros(0), persistent=False)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        """Returns γ at each eigenvalue: (L,), or `(*batch_shape, L)` for a batch of densities.

        Args:
            eigenvalues: Eigenvalues λ of −Δ, (L,).
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(self, eigenvalues).")

    @property
    def _dim(self) -> int | None:
        dim = int(self.domain_dim)
        return None if dim == _NO_DOMAIN else dim

    @property
    def _is_built_in(self) -> bool:
        """Whether `forward` is one of this library's. A subclass of `Matern` may bring its own."""
        return False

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
        """The names that `given` accepts."""
        return [name for name, _ in self.named_parameters()] + list(self._batched)

    def _give(self, values: dict[str, Tensor]) -> None:
        """Hold these tensors in place of the parameters of their names. It is called on a twin."""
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
        self._batched, self._picked = self._batched | {path: leading}, without(self._picked, path)
        self._given_shape()

    def _given_shape(self) -> torch.Size:
        """The shape of the batch that was given."""
        return require_batch([value.shape[:count] for value, count in map(self._members_of, self._batched)])

    def _members_of(self, path: str) -> tuple[Tensor, int]:
        """The part of a given parameter that is used, and how many of its dimensions are the batch."""
        value, count = attrgetter(path)(self), self._batched[path]
        if path not in self._picked:
            return value, count
        return pick(value.flatten(0, count - 1), self._picked[path]), self._picked[path].ndim

    def _pick(self, members: np.ndarray) -> None:
        """Use only these members of the flat batch. Tensors are indexed on each use, and so keep following training."""
        if self._batch_shape() != self._given_shape():
            raise ValueError(
                "This `density` has a batch of its own, and its parameters cannot be told apart by member. Pass all "
                "parameters to `given` first, and index the kernel afterwards."
            )
        batches = {path: attrgetter(path)(self).shape[:count] for path, count in self._batched.items()}
        self._pick_among(batches, members)

    def _pick_among(self, batches: dict[str, torch.Size], members: np.ndarray) -> None:
        """Do so for parameters that are stored with these batch shapes."""
        whole, picked = self._batch_shape(), {}
        for name, shape in batches.items():
            if shape:
                numbers = self._picked.get(name, np.arange(shape.numel()).reshape(shape))
                picked[name] = np.asarray(np.broadcast_to(numbers, whole).ravel()[members])
        self._picked = picked

    def _evaluate(self, eigenvalues: np.ndarray) -> Tensor:
        """γ as a `Function`. A user's `forward` knows nothing of a batch that was given, so it runs for each member."""
        if not any(self._batched.values()):
            return self._evaluate_member(eigenvalues, {})
        shape, expanded = self._given_shape(), {}
        for path in self._batched:
            value, count = self._members_of(path)
            expanded[id(attrgetter(path)(self))] = value.expand(shape + value.shape[count:])
        members = [
            self._evaluate_member(eigenvalues, {key: value[member] for key, value in expanded.items()})
            for member in product(*map(range, shape))
        ]
        return torch.stack(members).reshape(shape + members[0].shape)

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
        lowest, highest = math.log(spectrum.lowest) - _LOG_BELOW, math.log(spectrum.typical) + _LOG_ABOVE
        eigenvalues = np.exp(np.arange(lowest, highest, _LOG_STEP))
        power = require_finite_density(self._evaluate(eigenvalues), eigenvalues).square()
        integrand = power * torch.from_numpy(eigenvalues ** (dim / 2))
        # Past both ends the integrand is continued as the power of λ that it has there.
        last, before = integrand[..., -1], integrand[..., -1 - _TAIL_STEPS]
        has_tail = last > 1e-14 * integrand.amax(-1)
        ratio = (torch.where(has_tail, last, 0.5) / torch.where(has_tail, before, 1.0)) ** (1 / _TAIL_STEPS)
        if (ratio > 1 - 1e-7).any() or not integrand.amax(-1).all():
            raise ValueError(
                f"The `density` has no finite, positive variance in flat space: γ must fall faster than λ^(−{dim}/4). "
                "Pass `normalize=False`."
            )
        tails = last * ratio / (1 - ratio) + integrand[..., 0] / math.expm1(_LOG_STEP * dim / 2)
        scale = ((integrand.sum(-1) + tails) * _LOG_STEP * weyl_constant(dim) * dim / 2).rsqrt()[..., None]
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
    """The shape that these batch shapes broadcast to. It raises if there is none."""
    try:
        return torch.Size(np.broadcast_shapes(*shapes))
    except ValueError:
        raise ValueError(
            f"The parameters have the batch shapes {[tuple(shape) for shape in shapes]}, which do not broadcast. Give "
            "one value of each for each member."
        ) from None


def require_finite_density(values: Tensor, eigenvalues: np.ndarray) -> Tensor:
    """The values. It raises, naming an eigenvalue, if any is not finite."""
    finite = np.isfinite(values.detach().numpy())
    if not finite.all():
        eigenvalue = eigenvalues[np.argwhere(~finite)[0, -1]]
        raise extreme_parameters(
            f"The `density` is NaN or infinite at the eigenvalue {eigenvalue:.3g}. Check its parameters and its "
            "`forward`; a learning rate that is too high can also cause this."
        )
    return values


def squared(function: Function) -> Function:
    """The function's square, with those of any neighbours."""
    if isinstance(function, WithNeighbours):
        return WithNeighbours(squared(function.function), squared(function.family))
    return lambda eigenvalues: function(eigenvalues).square()


def scaled(function: Function, factor: float | Tensor) -> Function:
    """The function times a factor, with any neighbours, whose scale does not matter."""
    if isinstance(function, WithNeighbours):
        return WithNeighbours(scaled(function.function, factor), function.family)
    return lambda eigenvalues: factor * function(eigenvalues)


def pick(values: Tensor, members: np.ndarray) -> Tensor:
    """These rows of `values`, in the shape of `members`."""
    rows = torch.tensor(members.ravel(), device=values.device)
    return values.index_select(0, rows).reshape(members.shape + values.shape[1:])


def without(entries: dict[str, Any], *names: str) -> dict[str, Any]:
    """A copy that lacks these names."""
    return {name: entry for name, entry in entries.items() if name not in names}

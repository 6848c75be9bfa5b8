"""The field at the vertices, as a GPyTorch prior."""

import copy
from typing import Any, Self

import gpytorch
import torch
from gpytorch.module import RandomModuleMixin
from torch import Tensor
from torch.distributions import Distribution, constraints

from gpmanifold._copying import copy_module, untie
from gpmanifold._field.densities.density import SpectralDensity, batch_shape_of, format_of
from gpmanifold._field.field import Field
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inputs import as_tensor
from gpmanifold._laplacian.laplacian import Laplacian


class ManifoldPrior(gpytorch.priors.Prior, gpytorch.Module):
    """The Gaussian field γ(−Δ) W at the n vertices, in the caller's order.

    Its covariance is √C⁻ᵀ γ²(S) √C⁻¹ with S = √C⁻¹ R √C⁻ᵀ. Everything is differentiable in the density's
    parameters. Dirichlet and unused vertices hold 0.

    Args:
        domain: A `Mesh` (lumped mass, Neumann boundary) or a `Laplacian`.
        density: By default `Matern()`. It is shared, not copied.
        normalize: Divide the covariance by the density's variance in flat space, or on a graph by the mean variance.
        tol: The error allowed in covariance entries, relative to the mean variance. By default 1e-6 in float64 and
            1e-4 in float32.
        degree: Instead of `tol`, a fixed degree for the Chebyshev series of γ in S.
    """

    arg_constraints: dict = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        domain: Mesh | Laplacian,
        density: SpectralDensity | None = None,
        *,
        normalize: bool = True,
        tol: float | None = None,
        degree: int | None = None,
    ) -> None:
        gpytorch.Module.__init__(self)
        self._field = Field(domain, normalize, tol, degree)
        Distribution.__init__(self, event_shape=torch.Size([self._field.domain.size]), validate_args=False)
        untie(self)
        self._transform = None
        self.density = self._field.adopt(density)

    @property
    def _like(self) -> Tensor:
        return format_of(self.density)

    @property
    def batch_shape(self) -> torch.Size:
        shape = batch_shape_of(self.density)
        return torch.broadcast_shapes(self._batch_shape, shape) if self._batch_shape else shape

    @property
    def mean(self) -> Tensor:
        """Zeros, (*batch_shape, n)."""
        return self._like.new_zeros(self.batch_shape + self.event_shape)

    @property
    def variance(self) -> Tensor:
        """The variance at each vertex, (*batch_shape, n)."""
        variance = self._field.variance(self.density, self._like.dtype).to(self._like.device)
        return variance.expand(self.batch_shape + self.event_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draws (*sample_shape, *batch_shape, n), from torch's global random stream."""
        shape = (*((sample_shape,) if isinstance(sample_shape, int) else sample_shape), *self.batch_shape)
        white = torch.randn(*shape, *self.event_shape, dtype=self._like.dtype, device=self._like.device)
        return self._field.from_white(self.density, white)

    def from_white(self, white: Any) -> Tensor:
        """The field √C⁻ᵀ γ(S) w for standard normal w, (..., n). Leading dimensions broadcast with the batch."""
        return self._field.from_white(self.density, self._read(white, "white", -1))

    def covariance_matmul(self, v: Any) -> Tensor:
        """The covariance times a vector (n,), or times columns (..., n, k)."""
        v = as_tensor(v, "v")
        if v.ndim == 1:
            return self.covariance_matmul(v[:, None])[..., 0]
        return self._field.covariance_matmul(self.density, self._read(v, "v", -2))

    def log_prob(self, field: Any) -> Tensor:
        """The log-density of fields (..., n) over the free vertices. It raises if γ has zeros."""
        values = self._field.log_prob(self.density, self._read(field, "field", -1))
        return values.expand(torch.broadcast_shapes(values.shape, self._batch_shape))

    def series_degree(self, *, cutoff: float | None = None) -> int:
        """The degree of the series of γ in S that meets `tol` or, given `cutoff`, has |c_K / c_max| below it."""
        if cutoff is not None and not 1e-15 <= cutoff < 1:
            raise ValueError(f"`cutoff` must be at least 1e-15 and below 1, not {cutoff}.")
        return self._field.series_degree(self.density, self._like.dtype, cutoff)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """The same prior with a larger batch. A last dimension of n is taken as the event, which Pyro passes."""
        shape = torch.Size(batch_shape)
        if shape[-1:] == self.event_shape:
            shape = shape[:-1]
            if any(self.named_priors()) and not isinstance(self, RandomModuleMixin):
                raise ValueError(
                    "GPyTorch samples a registered field before the parameters of its density, so the field would "
                    "never inform them. Sample it yourself: `prior.pyro_sample_from_prior().from_white(white)`."
                )
        expanded = copy.copy(self)
        expanded._batch_shape = shape
        return expanded

    def __deepcopy__(self, memo: dict) -> Self:
        return copy_module(self, memo)

    def __repr__(self) -> str:
        return f"ManifoldPrior({self._field.laplacian}, {type(self.density).__name__}({self.density.extra_repr()}))"

    def _read(self, values: Any, name: str, axis: int) -> Tensor:
        values = as_tensor(values, name)
        if values.ndim < -axis or values.shape[axis] != self.event_shape[0] or values.is_complex():
            raise ValueError(
                f"`{name}` must be real, with one value for each of the {self.event_shape[0]} vertices along "
                f"dimension {axis}, but has shape {tuple(values.shape)}."
            )
        values = values.to_dense() if values.is_floating_point() else values.to(self._like)
        if not values.detach().sum().isfinite() and not values.isfinite().all():
            raise ValueError(f"`{name}` has NaN or infinite values. Remove or correct them.")
        return values

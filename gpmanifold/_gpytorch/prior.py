"""The field at the vertices, as a GPyTorch prior."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from gpytorch.module import RandomModuleMixin
from torch import Tensor
from torch.distributions import Distribution, constraints

from gpmanifold._copying import AcyclicModule, copy_module, substitute, tensors_of, with_children
from gpmanifold._eager import eager, has_float64, is_transformed, to_format
from gpmanifold._field.densities.density import SpectralDensity, batch_shape_of, evaluate, format_of
from gpmanifold._field.densities.given import given
from gpmanifold._field.field import Field, Normalization
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._gpytorch.old_states import upgraded
from gpmanifold._inputs import as_tensor
from gpmanifold._laplacian.laplacian import Laplacian, laplacian_on, metric_of
from gpmanifold._numerics.transforms import needs_rules, refuse_tangents, with_rules


@eager
class ManifoldPrior(gpytorch.priors.Prior, AcyclicModule):
    """The Gaussian field γ(−Δ) W at the n vertices of a domain, in their order, as a GPyTorch prior.

    With the mass C, the stiffness R and S = √C⁻¹ R √C⁻ᵀ, its covariance is √C⁻ᵀ γ²(S) √C⁻¹, scaled as `normalize` says.
    Every tensor that it returns is differentiable in the density's parameters. The field is 0 on a Dirichlet boundary,
    and at vertices that belong to no cell.

    Args:
        domain: A `Laplacian`, or a `Mesh`, which gets lumped mass and a Neumann boundary. If the Laplacian has a
            `Metric` module, that module becomes the prior's `metric`, and trains with the prior.
        density: The density γ, by default `Matern()`. The prior uses this very object, and does not copy it.
        normalize: `True` divides the covariance by the variance that the field would have in flat space, or on a graph
            by the mean variance. `"local"` divides the field at each vertex by its standard deviation there, so that
            each variance is 1. `False` leaves the covariance unscaled.
        tol: The error allowed in the entries of the covariance, relative to the mean variance. The default is 1e-6 in
            float64 and 1e-4 in float32.
        degree: A fixed degree for the Chebyshev series of γ, in place of `tol`.

    Examples:
        >>> prior = gm.ManifoldPrior(gm.meshes.sphere(2), gm.Matern(kappa=3.0, beta=1.0))
        >>> fields = prior.rsample((4,))
        >>> fields.shape, fields.requires_grad
        (torch.Size([4, 162]), True)
        >>> prior.given(kappa=torch.tensor([2.0, 3.0, 4.0])).sample().shape
        torch.Size([3, 162])
    """

    arg_constraints: dict = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        domain: Mesh | Laplacian,
        density: SpectralDensity | None = None,
        *,
        normalize: Normalization = True,
        tol: float | None = None,
        degree: int | None = None,
    ) -> None:
        gpytorch.Module.__init__(self)
        self._field = Field(domain, normalize, tol, degree)
        Distribution.__init__(self, event_shape=torch.Size([self._field.domain.size]), validate_args=False)
        self._transform = None
        self.density = self._field.adopt(density)
        self.metric = metric_of(self._field.laplacian)

    @property
    def _now(self) -> Field:
        """The field at the metric's present values."""
        return self._field.at(self._modules.get("metric"))  # type: ignore[arg-type]

    @property
    def _like(self) -> Tensor:
        """A tensor with the prior's dtype and device."""
        return format_of(self.density)

    @property
    def batch_shape(self) -> torch.Size:
        """The shape of the batch of priors: that of the density's parameters, broadcast with any from `expand`."""
        shape = batch_shape_of(self.density)
        return torch.broadcast_shapes(self._batch_shape, shape) if self._batch_shape else shape

    @property
    def mean(self) -> Tensor:
        """The mean at each vertex, which is 0, `(*batch_shape, n)`."""
        return self._like.new_zeros(self.batch_shape + self.event_shape)

    @property
    def variance(self) -> Tensor:
        """The variance at each vertex, `(*batch_shape, n)`."""
        variance = self._run(lambda prior: prior._now.variance(prior.density, prior._like.dtype)).to(self._like.device)
        return variance.expand(self.batch_shape + self.event_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Returns differentiable draws of the field, `(*sample_shape, *batch_shape, n)`.

        Args:
            sample_shape: The number of draws, or a tuple of sizes. The draws come from torch's global random stream.
        """
        shape = (*((sample_shape,) if isinstance(sample_shape, int) else sample_shape), *self.batch_shape)
        white = torch.randn(*shape, *self.event_shape, dtype=self._like.dtype, device=self._like.device)
        return self._map(Field.from_white, white, "white", -1, is_drawn=True)

    def from_white(self, white: Any) -> Tensor:
        """Returns the field √C⁻ᵀ γ(S) w that white noise w gives, (..., n), scaled as `normalize` says.

        If w is standard normal, the result is a draw from the prior.

        Args:
            white: The values w, (..., n). The leading dimensions broadcast with `batch_shape`.
        """
        return self._map(Field.from_white, white, "white", -1)

    def covariance_matmul(self, v: Any) -> Tensor:
        """Returns the covariance matrix times `v`, without forming that matrix.

        The result is `(*batch_shape, n)` for a vector, and (..., n, k) for columns.

        Args:
            v: A vector (n,), or k columns (..., n, k), whose leading dimensions broadcast with `batch_shape`.
        """
        v = as_tensor(v, "v")
        if v.ndim == 1:
            return self.covariance_matmul(v[:, None])[..., 0]
        return self._map(Field.covariance_matmul, v, "v", -2)

    def log_prob(self, field: Any) -> Tensor:
        """Returns the log density of each field. Its shape is that of the leading dimensions, broadcast with the batch.

        Vertices on a Dirichlet boundary or in no cell do not count. It raises an error if γ has zeros.

        Args:
            field: The values at the vertices, (..., n).
        """
        values = self._map(Field.log_prob, field, "field", -1)
        return values.expand(torch.broadcast_shapes(values.shape, self._batch_shape))

    def given(self, **parameters: Any) -> Self:
        """Returns a `ManifoldPrior` that uses the given tensors in place of some of the density's parameters.

        The new prior is differentiable in those tensors. It shares the domain and the other parameters with this prior,
        so it is cheap to make. This prior is not changed.

        Args:
            **parameters: Tensors by the names of the density's parameters, such as `kappa`, `beta` or `range`. Their
                shapes broadcast to the batch shape of the result.
        """
        return with_children(self, density=given(self.density, parameters))

    def series_degree(self, *, cutoff: float | None = None) -> int:
        """Returns the degree of the Chebyshev series of γ that meets `tol`, or the fixed `degree` if there is one.

        Args:
            cutoff: A number from 1e-15 to below 1. If it is given, the result is instead the degree K at which the
                series' coefficients c have fallen to |c_K / c_max| < `cutoff`.
        """
        if cutoff is not None and not 1e-15 <= cutoff < 1:
            raise ValueError(f"`cutoff` must be at least 1e-15 and below 1, not {cutoff}.")
        return self._now.series_degree(self.density, self._like.dtype, cutoff)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """Returns a `ManifoldPrior` with a larger batch, which shares this prior's parameters.

        Args:
            batch_shape: The new batch shape. A last dimension of size n is read as the vertices and dropped, because
                Pyro includes it.
        """
        shape = torch.Size(batch_shape)
        if shape[-1:] == self.event_shape:
            shape = shape[:-1]
            if any(self.named_priors()) and not isinstance(self, RandomModuleMixin):
                raise ValueError(
                    "GPyTorch samples a registered field before the parameters of its density, so the field would "
                    "never inform them. Sample it yourself: `prior.pyro_sample_from_prior().from_white(white)`."
                )
        expanded = with_children(self)
        expanded._batch_shape = shape
        return expanded

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """The missing and unexpected keys, as from any module. GPyTorch's priors return None instead."""
        return torch.nn.Module.load_state_dict(self, state_dict, *args, **kwargs)

    def __copy__(self) -> Self:
        return with_children(self)

    def __deepcopy__(self, memo: dict) -> Self:
        return copy_module(self, memo)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_field": self._field.options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded(state)
        super().__setstate__(state | {"_field": Field(**state["_field"])})

    def __repr__(self) -> str:
        parts = "".join(f", {type(part).__name__}({part.extra_repr()})" for part in self.children())
        if self._field.normalize is not True:
            parts += f", normalize={self._field.normalize!r}"
        return f"ManifoldPrior({self._field.laplacian}{parts})"

    def _run(self, compute: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        """`compute(self, *vectors)`, also under `torch.func`."""
        if not needs_rules():
            return compute(self, *vectors)
        if not is_transformed():
            start, probe = self._field.discretisation, evaluate(substitute(self.density, Tensor.detach), np.ones(1))
            refuse_tangents(start.mass.values, start.stiffness.values, probe)
        held = substitute(self, lambda tensor: tensor)  # By the backward pass, `functional_call` has swapped back.
        own = tensors_of(held)

        def plain(*tensors: Tensor) -> Tensor:
            places = dict(zip(map(id, own), tensors, strict=False))
            return compute(substitute(held, lambda tensor: places.get(id(tensor), tensor)), *tensors[len(own) :])

        return with_rules(plain, [*own, *vectors], maps_last=bool(vectors))

    def _map(self, method: Callable[..., Tensor], values: Any, name: str, axis: int, is_drawn: bool = False) -> Tensor:
        """A method of `Field` on checked vectors that run along `axis`. Those that it has drawn itself are finite."""
        values = as_tensor(values, name)
        if values.ndim < -axis or values.shape[axis] != self.event_shape[0] or values.is_complex():
            raise ValueError(
                f"`{name}` must be real, with one value for each of the {self.event_shape[0]} vertices along "
                f"dimension {axis}, but has shape {tuple(values.shape)}."
            )
        leading, batch = values.shape[:axis], batch_shape_of(self.density)
        if any(a != b and 1 not in (a, b) for a, b in zip(reversed(leading), reversed(batch), strict=False)):
            raise ValueError(
                f"`{name}` has shape {tuple(values.shape)}, whose leading dimensions {tuple(leading)} do not broadcast "
                f"with the parameters' batch {tuple(batch)}. Give one for each member, with any samples in front."
            )
        values = values if values.layout == torch.strided else values.to_dense()
        values = values if values.is_floating_point() else to_format(values, self._like)
        if needs_rules():  # So that a mapped dimension in front stays clear of the batch.
            values = values[(None,) * (len(batch) - axis - values.ndim)]

        def compute(prior: ManifoldPrior, vectors: Tensor) -> Tensor:
            if not (is_drawn or vectors.detach().sum().isfinite() or vectors.isfinite().all()):
                raise ValueError(f"`{name}` has NaN or infinite values. Remove or correct them.")
            working = vectors if has_float64(vectors.device) else vectors.cpu()
            return method(prior._now, prior.density, working).to(vectors.device)

        return self._run(compute, values)


def laplacian_of(prior: ManifoldPrior) -> Laplacian:
    """The prior's Laplacian with its own metric module, which in a copy is not the one that it was built with."""
    return laplacian_on(prior._field.domain, getattr(prior, "metric", None))

"""The field at any point, as a GPyTorch kernel."""

import copy
from collections.abc import Callable
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from gpmanifold._copying import copy_module
from gpmanifold._face.context import Context
from gpmanifold._face.covariance import Covariance
from gpmanifold._face.posterior import PredictionStrategy
from gpmanifold._field.densities.density import SpectralDensity, batch_shape_of, format_of
from gpmanifold._field.densities.table import tabulate
from gpmanifold._field.field import Field
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inputs import as_tensor, warn
from gpmanifold._laplacian.laplacian import Laplacian


class ManifoldKernel(gpytorch.kernels.Kernel):
    """The covariance of `ManifoldPrior`'s field, between points of the mesh or between vertices.

    Under `ExactGP` with a Gaussian likelihood, alone or inside `ScaleKernel`, it brings its own solvers, which work
    in float64 whatever the model's dtype.

    Args:
        domain: A `Mesh` (lumped mass, Neumann boundary) or a `Laplacian`.
        density: By default `Matern()`. It is shared, not copied.
        inputs: `"coordinates"`, of shape (m, D), or `"indices"` of vertices, of shape (m,) or (m, 1).
        normalize: Divide by the density's variance in flat space, so that an `outputscale` reads as a variance.
        tol: The error allowed in covariance entries, relative to the mean variance. By default 1e-6, and less in
            solves with very little noise.
        degree: Instead of `tol`, a fixed degree for the Chebyshev series of γ in S.
        max_distance: How far a point may lie from the mesh. By default, half the nearest cell's longest edge.
        solver: `"auto"`, `"dense"` or `"iterative"`.
        **kernel_kwargs: `batch_shape` and `active_dims`, as for any kernel.
    """

    _batch_shape: torch.Size

    def __init__(
        self,
        domain: Mesh | Laplacian,
        density: SpectralDensity | None = None,
        *,
        inputs: str = "coordinates",
        normalize: bool = True,
        tol: float | None = None,
        degree: int | None = None,
        max_distance: float | None = None,
        solver: str = "auto",
        **kernel_kwargs: Any,
    ) -> None:
        if unknown := kernel_kwargs.keys() - {"batch_shape", "active_dims", "ard_num_dims"}:
            raise ValueError(f"ManifoldKernel has no option {sorted(unknown)}. Give parameters to the `density`.")
        super().__init__(**kernel_kwargs)
        self._batch_shape = torch.Size(self._batch_shape)
        self._context = Context(Field(domain, normalize, tol, degree), inputs, max_distance, solver)
        self.density = self._context.field.adopt(density, self._batch_shape)

    @property
    def batch_shape(self) -> torch.Size:
        shape = batch_shape_of(self.density)
        return shape if shape == self._batch_shape else torch.broadcast_shapes(self._batch_shape, shape)

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape

    @property
    def dtype(self) -> torch.dtype:
        return format_of(self.density).dtype if next(self.parameters(), None) is None else super().dtype

    def __call__(self, x1: Any, x2: Any = None, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(as_tensor(x1, "x1"), None if x2 is None else as_tensor(x2, "x2"), *args, **kwargs)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> LinearOperator | Tensor:
        if last_dim_is_batch:
            raise ValueError("`last_dim_is_batch` is not supported: a single coordinate is no point of the mesh.")
        field = self._context.field
        panels, gamma = tabulate(field.gamma(self.density), field.discretisation.bound)
        batch = np.broadcast_shapes(self._batch_shape, gamma.shape[:-1], x1.shape[:-2], x2.shape[:-2])
        dtype = x1.dtype if x1.is_floating_point() and self._context.inputs == "coordinates" else self.dtype
        rows, columns = ((x if x.is_floating_point() else x.double()).expand(*batch, -1, -1) for x in (x1, x2))
        covariance = Covariance(
            torch.ones(batch, dtype=dtype, device=x1.device),
            gamma.expand(*batch, -1),
            rows,
            rows if x1 is x2 else columns,
            context=self._context,
            panels=panels,
        )
        if diag:
            return covariance._diagonal()
        if not field.discretisation.wants_gradient:
            return covariance
        # GPyTorch only differentiates an operator in its own tensors, and the Laplacian's are not among them.
        if min(covariance.shape[-2:]) > gpytorch.settings.max_cholesky_size.value():
            warn(
                "With gradients in the Laplacian, GPyTorch's own solvers are used, and at this size they are only "
                "rough. Raise `gpytorch.settings.max_cholesky_size` above the number of points."
            )
        return DenseLinearOperator(covariance.to_dense())

    def prediction_strategy(self, *args: Any, **kwargs: Any) -> PredictionStrategy:
        return PredictionStrategy(*args, **kwargs)

    def to_random_module(self) -> gpytorch.Module:
        # A `ScaleKernel` reads its dtype from the parameters below it, and Pyro may replace every one with a draw.
        kernel = super().to_random_module()
        kernel.register_parameter(
            "_format", torch.nn.Parameter(format_of(self.density).new_zeros(0), requires_grad=False)
        )
        return kernel

    def __deepcopy__(self, memo: dict) -> Self:
        return copy_module(self, memo)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_context": (self._context.field.options, self._context.options)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        field, options = state["_context"]
        super().__setstate__(state | {"_context": Context(Field(**field), **options)})

    def __getitem__(self, index: Any) -> Self:
        return self._rebatched(lambda tensor: tensor[index]) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> Self:
        shape = torch.Size(sizes if all(isinstance(size, int) for size in sizes) else sizes[0])
        if shape == self.batch_shape:
            return self
        return self._rebatched(lambda tensor: tensor.expand((*shape, *tensor.shape[len(self.batch_shape) :])))

    def _rebatched(self, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy, changed along the batch. The stock methods do not look inside the density."""
        kernel, own = copy.deepcopy(self), batch_shape_of(self.density)
        kernel._batch_shape = change(torch.empty(self.batch_shape)).shape
        for parameter in kernel.density.parameters():
            if own and parameter.shape[: len(own)] == own:
                parameter.data = change(parameter.data.expand((*self.batch_shape, *parameter.shape[len(own) :])))
        return kernel

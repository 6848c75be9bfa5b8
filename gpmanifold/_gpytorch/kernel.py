"""The field at any point, as a GPyTorch kernel."""

import copy
from collections.abc import Callable
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from torch import Tensor

from gpmanifold._copying import substitute, with_children
from gpmanifold._eager import eager, is_transformed, untraced
from gpmanifold._field.densities.density import SpectralDensity, batch_shape_of, evaluate, format_of, require_batch
from gpmanifold._field.densities.given import given
from gpmanifold._field.densities.matern import Matern
from gpmanifold._field.field import Field, Normalization
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._gpytorch.base import FormulaKernel
from gpmanifold._gpytorch.context import Context
from gpmanifold._gpytorch.factors import FieldFactor
from gpmanifold._gpytorch.formula import Formula
from gpmanifold._gpytorch.old_states import upgraded
from gpmanifold._gpytorch.transformed import refuse_transforms, table_of
from gpmanifold._laplacian.laplacian import Laplacian, metric_of
from gpmanifold._latent.changes import Freedom
from gpmanifold._numerics.transforms import needs_rules, refuse_tangents


class ManifoldKernel(FormulaKernel):
    """A GPyTorch kernel for the field of `ManifoldPrior`, between points on the mesh or between its vertices.

    For m₁ and m₂ inputs, `kernel(x1, x2)` returns the covariance as a lazy matrix, `(*batch_shape, m₁, m₂)`.

    In an `ExactGP` with a Gaussian likelihood, alone or inside `ScaleKernel`, the kernel uses this library's solvers in
    place of GPyTorch's. They work in float64 whatever the model's dtype. For sums and products of kernels, see
    `CompositeKernel`.

    Args:
        domain: A `Laplacian`, or a `Mesh`, which gets lumped mass and a Neumann boundary. If the Laplacian has a
            `Metric` module, that module becomes the kernel's `metric`, and trains with the kernel.
        density: The density γ, by default `Matern()`. The kernel uses this very object, and does not copy it.
        inputs: Whether the kernel is called on `"coordinates"`, (m, D), or on `"indices"` of vertices, (m,) or (m, 1).
        normalize: `True` divides the covariance by the variance that the field would have in flat space, so that an
            `outputscale` is about the field's variance. `"local"` divides the field at each vertex by its standard
            deviation there, so that an `outputscale` is the variance at every vertex. `False` leaves the covariance
            unscaled.
        tol: The error allowed in the entries of the covariance, relative to the mean variance. The default is 1e-6, and
            is less in solves with very little noise.
        degree: A fixed degree for the Chebyshev series of γ, in place of `tol`.
        max_distance: How far a point may lie from the mesh. The default is half the longest edge of the nearest cell.
        solver: `"auto"` chooses the route by its cost. `"dense"` forces dense algebra. `"iterative"` forces a route for
            large problems, which is the sparse one where the model allows it.
        **kernel_kwargs: `batch_shape` and `active_dims`, as for any GPyTorch kernel.

    Examples:
        >>> kernel = gm.ManifoldKernel(gm.meshes.sphere(3), gm.Matern(kappa=2.0, beta=1.0))
        >>> points = gm.from_lonlat([0, 30, 180], [0, 0, 0])
        >>> covariance = kernel(points).to_dense()
        >>> covariance.shape
        torch.Size([3, 3])
        >>> bool(covariance[0, 0] > covariance[0, 1] > covariance[0, 2])
        True
    """

    _batch_shape: torch.Size
    # Given tensors keep their graphs, so a part of their batch is held as the numbers of its members.
    _is_given = False
    _members: Tensor | None = None

    @untraced
    def __init__(
        self,
        domain: Mesh | Laplacian,
        density: SpectralDensity | None = None,
        *,
        inputs: str = "coordinates",
        normalize: Normalization = True,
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
        self.metric = metric_of(self._context.field.laplacian)

    @property
    def batch_shape(self) -> torch.Size:
        """The shape of the batch of kernels: the `batch_shape` that was given, broadcast with the density's."""
        shape = batch_shape_of(self.density) if self._members is None else self._members.shape
        return shape if shape == self._batch_shape else torch.broadcast_shapes(self._batch_shape, shape)

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the kernel's parameters, or of its density if it has no parameters."""
        return format_of(self.density).dtype if next(self.parameters(), None) is None else super().dtype

    @eager
    def given(self, **parameters: Any) -> Self:
        """Returns a `ManifoldKernel` that uses the given tensors in place of some of the density's parameters.

        The new kernel is differentiable in those tensors. It shares the domain and the other parameters with this
        kernel, so it is cheap to make. This kernel is not changed.

        Args:
            **parameters: Tensors by the names of the density's parameters, such as `kappa`, `beta` or `range`. Their
                shapes broadcast to the batch shape of the result.
        """
        members = None if self._members is None else self._members.numpy()
        kernel = with_children(self, density=given(self.density, parameters, members))
        kernel._is_given, kernel._members = True, None
        require_batch([self._batch_shape, batch_shape_of(kernel.density)])
        return kernel

    def _result_dtype(self, x: Tensor) -> torch.dtype:
        return super()._result_dtype(x) if self._context.inputs == "coordinates" else self.dtype

    def _formula(self, columns: tuple[int, ...]) -> Formula:
        context, metric = self._context, self._modules.get("metric")
        if metric is not None:
            refuse_transforms("a kernel with a `Metric`")
        field = context.field.at(metric)  # type: ignore[arg-type]
        values = field.discretisation.mass.values, field.discretisation.stiffness.values
        if needs_rules() and not is_transformed():
            refuse_tangents(*values, evaluate(substitute(self.density, Tensor.detach), np.ones(1)))
        panels, gamma = table_of(field, self.density)
        if self._members is not None:
            gamma = gamma.reshape(-1, gamma.shape[-1])[self._members]
        if self._batch_shape:
            gamma = gamma.expand(*torch.broadcast_shapes(self._batch_shape, gamma.shape[:-1]), -1)
        # The route must not depend on whether this one call wants gradients.
        moves = any(tensor.requires_grad for tensor in (*values, *(() if metric is None else metric.parameters())))
        freedom = Freedom(field.degree is not None or not _keeps_exponent(self.density), moves)
        shared = torch.cat(values) if moves or metric is not None else None
        return Formula.of(FieldFactor(columns, gamma, shared, context, context.constant_store(field), panels, freedom))

    def to_random_module(self) -> gpytorch.Module:
        # A `ScaleKernel` reads its dtype from the parameters below it, and Pyro may replace every one with a draw.
        kernel = super().to_random_module()
        kernel.register_parameter(
            "_format", torch.nn.Parameter(format_of(self.density).new_zeros(0), requires_grad=False)
        )
        return kernel

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_context": (self._context.field.options, self._context.options)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded(state)
        field, options = state["_context"]
        super().__setstate__(state | {"_context": Context(Field(**field), **options)})

    def __getitem__(self, index: Any) -> Self:
        return self._rebatched(lambda tensor: tensor[index]) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> Self:
        shape = torch.Size(sizes if all(isinstance(size, int) for size in sizes) else sizes[0])
        if shape == self.batch_shape:
            return self
        return self._rebatched(lambda tensor: tensor.expand((*shape, *tensor.shape[len(self.batch_shape) :])))

    @eager
    def _rebatched(self, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy, changed along the batch. The stock methods do not look inside the density."""
        own = batch_shape_of(self.density)
        if self._is_given:
            kernel = with_children(self)
            members = torch.arange(own.numel()).reshape(own) if self._members is None else self._members
            kernel._members = change(members.expand(self.batch_shape))
            kernel._batch_shape = kernel._members.shape
            return kernel
        kernel = copy.deepcopy(self)
        kernel._batch_shape = change(torch.empty(self.batch_shape)).shape
        for parameter in kernel.density.parameters():
            if own and parameter.shape[: len(own)] == own:
                parameter.data = change(parameter.data.expand((*self.batch_shape, *parameter.shape[len(own) :])))
        return kernel


def _keeps_exponent(density: SpectralDensity) -> bool:
    """Whether it is a Matérn whose β is not being trained, so that a whole 2β allows the sparse route."""
    if type(density).forward is not Matern.forward or needs_rules():  # A tangent does not set `requires_grad`.
        return False
    return not getattr(density, "given_beta" if hasattr(density, "given_beta") else "raw_beta").requires_grad

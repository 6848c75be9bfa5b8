"""The base of all metric modules, and the checks on any metric's values."""

from typing import Any, Self

import torch
from torch import Tensor

from gpmanifold._copying import AcyclicModule, copy_module, substitute
from gpmanifold._eager import to_host
from gpmanifold._geometry.mesh import Mesh, tessellation_of
from gpmanifold._inputs import as_tensor, list_rows, require_finite
from gpmanifold._laplacian.matrices import ASYMMETRY
from gpmanifold._limits import extreme_parameters


class Metric(AcyclicModule):
    """The base class of Riemannian metrics with parameters, for `Laplacian.from_mesh(mesh, metric=...)`.

    Under a metric g, a step v has length √(vᵀ g v), so the field varies faster where g is large. This is a GPyTorch
    module. To write your own, register its parameters and define `forward(self, mesh)` in torch. Inside `forward`, the
    module's tensors are float64 on the CPU, like `mesh.vertices`.
    """

    def forward(self, mesh: Mesh) -> Tensor:
        """Returns g: one symmetric positive definite matrix (D, D), or one for each of the c cells, (c, D, D).

        Args:
            mesh: The mesh on which the metric is needed. Its vertices have D coordinates.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(self, mesh).")

    def __deepcopy__(self, memo: dict) -> Self:
        return copy_module(self, memo)


def read_metric(metric: Any, mesh: Mesh) -> Tensor:
    """A constant metric, checked and copied."""
    if isinstance(metric, torch.nn.Module | type):
        raise ValueError(f"`metric` must be an array or an instance of Metric, such as `Anisotropy()`, not {metric!r}.")
    metric = _shaped(metric, mesh)
    stack = metric.detach().reshape(-1, *metric.shape[-2:])
    require_finite(stack.numpy(), "metric")
    _refuse_cells(_is_asymmetric(stack) | (torch.linalg.cholesky_ex(stack).info > 0))
    return (metric + metric.mT) / 2


def evaluate_metric(metric: Metric, mesh: Mesh) -> Tensor:
    """A module's values, in float64. Assembly finds out whether they are definite, at no cost."""
    values = _shaped(substitute(metric, _in_double)(mesh), mesh)
    if not values.detach().sum().isfinite():
        raise extreme_parameters(
            "The `metric` is NaN or infinite. Check its parameters and its `forward`; a learning rate that is too "
            "high can also cause this."
        )
    if not torch.equal(values, values.mT):
        _refuse_cells(_is_asymmetric(values.detach().reshape(-1, *values.shape[-2:])))
    return (values + values.mT) / 2


def _shaped(metric: Any, mesh: Mesh) -> Tensor:
    """The metric in float64 on the CPU, as (D, D) or (cells, D, D). Any other shape raises."""
    metric = as_tensor(metric, "metric")
    if metric.is_complex():
        raise ValueError(f"`metric` must hold real numbers, not {metric.dtype}.")
    metric = to_host(metric)
    count, space, kept = len(mesh.cells), mesh.vertices.shape[1], tessellation_of(mesh).kept
    if len(kept) > count and metric.shape == (len(kept), space, space):  # For the cells as given.
        metric = metric[torch.tensor(kept)]
    if metric.shape not in ((space, space), (count, space, space)):
        raise ValueError(
            f"`metric` must have shape {(space, space)}, or {(count, space, space)} for one matrix per row of "
            f"`mesh.cells`, not {tuple(metric.shape)}."
        )
    return metric


def _is_asymmetric(stack: Tensor) -> Tensor:
    return (stack - stack.mT).abs().amax((1, 2)) > ASYMMETRY * stack.abs().amax((1, 2))


def _refuse_cells(faulty: Tensor) -> None:
    """Raise if any of the matrices is marked as not symmetric positive definite."""
    if faulty.any():
        where = f" in {list_rows(faulty.nonzero())}" if len(faulty) > 1 else ""
        raise ValueError(f"`metric` is not symmetric positive definite{where}. Build it as A Aᵀ with A invertible.")


def _in_double(tensor: Tensor) -> Tensor:
    return to_host(tensor) if tensor.is_floating_point() else tensor.cpu()

"""A range that depends on the place. Dividing g by s² makes every range s times longer."""

from typing import Any

import torch
from torch import Tensor

from gpmanifold._eager import to_format, to_host
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inputs import as_tensor
from gpmanifold._laplacian.metrics.base import Metric, evaluate_metric
from gpmanifold._laplacian.metrics.rows import Covariates


class LocalRange(Metric):
    """A metric that makes the range depend on the place: range(x) = range · exp(covariates(x) · slopes).

    The field's variance stays about the same everywhere.

    Args:
        covariates: The values of k covariates, with a row for each vertex or for each cell: (rows, k), or (rows,) for
            one covariate. A cell takes the mean of its vertices' rows. Centre the columns, and include no constant one,
            since the density's `range` is the range where all the covariates are 0.
        base: Another metric, such as an `Anisotropy`, whose ranges are multiplied by the same factor.

    Attributes:
        slopes: The trainable parameter, (k,). It starts at 0, and can be set.
    """

    slopes: Tensor

    def __init__(self, covariates: Any, *, base: Metric | None = None) -> None:
        super().__init__()
        if not isinstance(base, Metric | None):
            raise ValueError(f"`base` must be an instance of Metric, such as `Anisotropy()`, not {base!r}.")
        self._rows = Covariates(covariates)
        self.register_parameter("slopes", torch.nn.Parameter(torch.zeros(self._rows.values.shape[1])))
        self.base = base

    @property
    def covariates(self) -> Tensor:
        """A copy of the covariates, float64 (rows, k)."""
        return torch.tensor(self._rows.values)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "slopes" or name not in self._parameters or isinstance(value, torch.nn.Parameter):
            return super().__setattr__(name, value)
        slopes = as_tensor(value, name).detach()
        if slopes.shape not in ((), self.slopes.shape) or not slopes.isfinite().all():
            raise ValueError(f"`slopes` must be a finite number for each of {len(self.slopes)} columns, not {value!r}.")
        self.slopes.data.copy_(to_format(slopes, self.slopes))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_rows": self._rows.values}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_rows": Covariates(state["_rows"])})

    def forward(self, mesh: Mesh) -> Tensor:
        """Returns the metric in each of the c cells, (c, D, D).

        Args:
            mesh: The mesh to whose vertices or cells the covariates belong.
        """
        scales = (-2 * (self._rows.on_cells(mesh) @ to_host(self.slopes))).exp()
        base = torch.eye(mesh.vertices.shape[1]) if self.base is None else evaluate_metric(self.base, mesh)
        return scales[:, None, None] * base

    def extra_repr(self) -> str:
        return f"slopes={self.slopes.detach().cpu().numpy().round(6)}"

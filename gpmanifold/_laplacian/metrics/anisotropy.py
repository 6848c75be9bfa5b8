"""A range that depends on the direction.

In the plane, g = exp(−S), where S = [[a, b], [b, −a]] and (a, b) = log(ratio) · (cos 2θ, sin 2θ). S has the
eigenvalues ±log(ratio), the positive one along θ, so det g = 1, and the range is √ratio times longer along θ and as
much shorter across. Unlike (ratio, θ), the pair (a, b) is smooth at isotropy.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from gpmanifold._eager import to_format, to_host
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inputs import as_tensor
from gpmanifold._laplacian.metrics.base import Metric
from gpmanifold._laplacian.metrics.rows import Directions, is_level_surface


class Anisotropy(Metric):
    """A metric that makes the range longer in one direction than across it.

    Areas and volumes are unchanged, so the density's `range` is the geometric mean of the ranges along the axes.

    Args:
        ratio: In the plane, the long range divided by the short one, which is 1 or more. With `directions`, the range
            along them divided by the range across them, which may also be below 1. The default is 1.
        angle: In the plane, the direction of the long range, in degrees from the first coordinate axis towards the
            second. The default is 0. It cannot be combined with `directions`.
        directions: On any surface or volume, a vector for each vertex (n, D), for each cell (c, D), or one for all
            (D,). The lengths and signs of the vectors do not matter. They are projected on the cells, and a cell in
            which the projection is zero is isotropic.
    """

    raw_stretch: Tensor

    def __init__(self, ratio: Any = None, angle: Any = None, *, directions: Any = None) -> None:
        super().__init__()
        self._rows = None if directions is None else Directions(directions)
        self.register_parameter("raw_stretch", torch.nn.Parameter(torch.zeros(2 if directions is None else 1)))
        self._angle = 0.0  # The angle as it was set, since a ratio of 1 would forget it.
        self._given = to_host(self.raw_stretch.detach())  # The stretch as it was set, before any rounding.
        if angle is not None:
            self.angle = angle
        if ratio is not None:
            self.ratio = ratio

    @property
    def directions(self) -> Tensor | None:
        """A copy of the `directions` as rows of unit length, (rows, D), or None if none were given."""
        return None if self._rows is None else torch.tensor(self._rows.values)

    @property
    def ratio(self) -> Tensor:
        """The range along the long axis or the `directions`, divided by the range across, as a scalar tensor.

        It can be set.
        """
        return (self.raw_stretch.norm() if self._rows is None else self.raw_stretch[0]).exp()

    @ratio.setter
    def ratio(self, value: Any) -> None:
        ratio = _number(value, "ratio")
        if self._rows is not None and ratio > 0:
            self._set(ratio.log()[None])
        elif ratio >= 1:
            self._set_polar(ratio.log(), self._angle_of(self._exact()))
        else:
            remedy = "" if ratio <= 0 else " In the plane, pass its inverse, and turn `angle` by 90 degrees."
            raise ValueError(f"`ratio` must be {'positive' if ratio <= 0 else '1 or more'}, not {ratio:g}.{remedy}")

    @property
    def angle(self) -> Tensor:
        """The direction of the long range in degrees, in [0, 180), as a scalar tensor.

        It can be set. An anisotropy with `directions` has no angle.
        """
        if self._rows is not None:
            raise AttributeError("An Anisotropy along `directions` has no `angle`.")
        return self._angle_of(self.raw_stretch)

    @angle.setter
    def angle(self, value: Any) -> None:
        if self._rows is not None:
            raise ValueError("Pass `angle` or `directions`, not both: the directions say where the axis lies.")
        angle = _number(value, "angle")
        self._angle = angle.item()
        self._set_polar(self._exact().norm(), angle)

    def _angle_of(self, stretch: Tensor) -> Tensor:
        """The long axis of the pair (a, b), in degrees."""
        angle = torch.atan2(stretch[1], stretch[0]).rad2deg() / 2 if stretch.any() else stretch.new_tensor(self._angle)
        return angle.cpu() % 180 % 180  # The first remainder can round up to 180.

    def _set_polar(self, size: Tensor, angle: Tensor) -> None:
        """Set (a, b) from the log of the ratio and the angle in degrees."""
        self._set(size * torch.stack([(angle * math.pi / 90).cos(), (angle * math.pi / 90).sin()]))

    def _set(self, stretch: Tensor) -> None:
        self.initialize(raw_stretch=to_format(stretch, self.raw_stretch))
        self._given = stretch.detach()

    def _exact(self) -> Tensor:
        """`raw_stretch` in float64: as it was set, if nothing has changed it since."""
        raw = self.raw_stretch.cpu()
        is_given = isinstance(self.raw_stretch, torch.nn.Parameter) and torch.equal(self._given.to(raw), raw)
        return self._given if is_given else raw.double()

    def _apply(self, fn: Callable, recurse: bool = True) -> Self:
        # Anisotropy(3).double() should hold 3, not what single precision made of it.
        exact = self._exact().detach()
        super()._apply(fn, recurse)
        if self.raw_stretch.dtype == torch.float64:
            self.raw_stretch.data.copy_(exact)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_rows": self._rows and self._rows.values}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_rows": None if state["_rows"] is None else Directions(state["_rows"])})

    def forward(self, mesh: Mesh) -> Tensor:
        """Returns the metric: (D, D) in the plane, or (c, D, D) for the c cells if there are `directions`.

        Args:
            mesh: A surface or a volume. Without `directions`, it must lie in the plane of the first two coordinates.
        """
        stretch, space = to_host(self.raw_stretch), mesh.vertices.shape[1]
        if mesh.dim == 1:
            raise ValueError("An Anisotropy needs a surface or a volume, and `mesh` is a curve. Use `LocalRange`.")
        if self._rows is not None:
            along = self._rows.on_cells(mesh)
            across = (2 / mesh.dim * stretch * along.any(1)).exp()[:, None, None]
            outer = along[:, :, None] * along[:, None]
            return across * (torch.eye(space, dtype=torch.float64) + torch.expm1(-2 * stretch) * outer)
        if not is_level_surface(mesh):
            raise ValueError(
                "An Anisotropy with an `angle` needs triangles in the plane of the first two coordinates. On this "
                "`mesh`, pass `directions`, a vector for each vertex or cell."
            )
        # exp(−S) = cosh|S| − sinh|S| S / |S|. The tiny addend keeps the gradient finite at isotropy.
        (a, b), size = stretch, (stretch.square().sum() + 1e-30).sqrt()
        traceless = torch.stack([a, b, b, -a]).reshape(2, 2)
        planar = size.cosh() * torch.eye(2, dtype=torch.float64) - size.sinh() / size * traceless
        return torch.block_diag(planar, torch.eye(space - 2, dtype=torch.float64))

    def extra_repr(self) -> str:
        return f"ratio={self.ratio:.6g}, " + (f"angle={self.angle:.6g}" if self._rows is None else "along directions")


def _number(value: Any, name: str) -> Tensor:
    number = to_host(as_tensor(value, name))
    if number.numel() != 1 or not number.isfinite():
        raise ValueError(f"`{name}` must be one finite number, not {value!r}.")
    return number.reshape(())

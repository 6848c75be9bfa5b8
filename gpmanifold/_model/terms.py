"""The terms of a model as users state them."""

from collections.abc import Sequence
from typing import Any

from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inputs import require_choice
from gpmanifold._laplacian.laplacian import Laplacian


def require_field_options(density: Any, inputs: Any) -> None:
    if not isinstance(density, SpectralDensity | None):
        raise ValueError(f"`density` must be an instance of SpectralDensity, such as `Matern()`, not {density!r}.")
    require_choice(inputs, "inputs", ("coordinates", "indices"))


class Term:
    """A field in a model for `fit`, with its own variance.

    Args:
        domain: A `Mesh` (lumped mass, Neumann boundary) or a `Laplacian`, whose metric module is estimated too.
        at: The table's columns of coordinates, or its one column of points, vertex numbers or a sparse map.
        density: By default `Matern()`. Terms that are given the same object share its parameters.
        inputs: `"coordinates"` or `"indices"`: how `at` is read, unless it is sparse.
        by: A column that multiplies the field, which is then a slope that varies in space.
        over: A column. There is one field for each of its values.
        dynamics: How those are tied: `"independent"`; `"ar1"`, stationary with correlation rho^|Δt|; or `"walk"`,
            which gains `variance` in each unit of time, from 0 at one median gap before the first. Times are numbers,
            or dates counted in days.
        max_distance: How far a point may lie from the mesh. By default, half the nearest cell's longest edge.
    """

    def __init__(
        self,
        domain: Mesh | Laplacian,
        at: str | Sequence[str],
        *,
        density: SpectralDensity | None = None,
        inputs: str = "coordinates",
        by: str | None = None,
        over: str | None = None,
        dynamics: str = "independent",
        max_distance: float | None = None,
    ) -> None:
        if not isinstance(domain, Mesh | Laplacian):
            raise ValueError(f"A term's `domain` must be a Mesh or a Laplacian, not a {type(domain).__name__}.")
        require_field_options(density, inputs)
        require_choice(dynamics, "dynamics", ("independent", "ar1", "walk"))
        if over is None and dynamics != "independent":
            raise ValueError(f"dynamics={dynamics!r} needs `over`, the name of the column of times.")
        listed = not isinstance(at, str) and hasattr(at, "__len__") and len(at)
        self.at = [_name(column, "at") for column in at] if listed else _name(at, "at")
        if listed and len(set(self.at)) < len(self.at):
            raise ValueError(f"`at` names a column twice: {self.at}.")
        self.domain, self.density, self.inputs, self.dynamics = domain, density, inputs, dynamics
        self.by, self.over = (None if name is None else _name(name, key) for key, name in (("by", by), ("over", over)))
        self.max_distance = max_distance

    def __repr__(self) -> str:
        over = "" if self.over is None else f", over={self.over!r}, dynamics={self.dynamics!r}"
        return f"Term({self.domain!r}, at={self.at!r}{'' if self.by is None else f', by={self.by!r}'}{over})"


class Groups:
    """One independent normal effect for each value of a column, in a model for `fit`. They share one variance.

    Args:
        at: The column.
        by: A column that multiplies the effects, which are then slopes.
    """

    def __init__(self, at: str, *, by: str | None = None) -> None:
        self.at, self.by = _name(at, "at"), None if by is None else _name(by, "by")

    def __repr__(self) -> str:
        return f"Groups({self.at!r}{'' if self.by is None else f', by={self.by!r}'})"


def _name(column: Any, argument: str) -> str:
    if not isinstance(column, str | int):
        raise ValueError(f"`{argument}` takes names of the table's columns, not a {type(column).__name__}.")
    return str(column)

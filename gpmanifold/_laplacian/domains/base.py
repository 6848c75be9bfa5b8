"""What every kind of domain offers: a basis that can be evaluated, its matrices, and a description to save."""

from abc import ABC, abstractmethod
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inputs import as_array, as_tensor, is_sparse, list_rows, require_finite
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.matrices import Matrix, read_matrix
from gpmanifold._laplacian.metrics import Metric
from gpmanifold._laplacian.sites import Sites

Description = tuple[dict[str, Any], dict[str, np.ndarray]]  # What JSON can hold, and plain arrays.


class Domain(ABC):
    """A basis of functions, with its mass and stiffness. It never changes, so copies of its owners share it.

    Attributes:
        size: The number of basis functions, free or not.
        free: Those whose coefficients are not held at 0, or None if that is all of them.
        stretched: Whether it has a constant metric of its own.
    """

    mesh: Mesh | None = None
    free: np.ndarray | None = None
    stretched = False

    def __init__(self, mass: Matrix, stiffness: Matrix, discretisation: Discretisation) -> None:
        self._matrices, self._discretisation = (mass, stiffness), discretisation
        self.size, self.dim = mass.shape[0], discretisation.dim

    @abstractmethod
    def describe(self, metric: Metric | None = None) -> Description:
        """What `rebuild_domain` needs, for a domain on which `metric` can be evaluated again."""

    @abstractmethod
    def evaluate(self, points: Any, max_distance: float | None) -> Matrix:
        """The values (points, size) of every basis function at `points`."""

    def discretise(self, metric: Metric | None = None) -> Discretisation:
        """The matrices on the free basis functions, for the parameters that `metric` has now."""
        _refuse_metric(metric)
        return self._discretisation

    def matrices(self, metric: Metric | None = None) -> tuple[Matrix, Matrix]:
        """Mass and stiffness on all basis functions."""
        _refuse_metric(metric)
        return self._matrices

    def projector(self, points: Any, max_distance: float | None) -> Tensor:
        """`evaluate` as a sparse tensor, on the points' device and in their dtype if that is a real one."""
        points = as_tensor(points, "points")
        projector = self.evaluate(points, max_distance).to_torch()
        return projector.to(points.device, points.dtype if points.is_floating_point() else torch.float64)

    def sites(self, x: Any, inputs: str, max_distance: float | None) -> Sites:
        """The sites that `x` stands for, on the free vertices. It holds points, vertex numbers or a sparse matrix."""
        if is_sparse(x):
            matrix = read_matrix(x, "x")
            if matrix.shape[1] != self.size:
                raise ValueError(f"A sparse `x` needs a column for each of {self.size} vertices, not {matrix.shape}.")
        elif inputs == "indices":
            matrix = Sites.at_vertices(self._read_indices(x), self.size).matrix
        else:
            matrix = self.evaluate(x, max_distance)
        return Sites(matrix if self.free is None else matrix.select(columns=self.free))

    def _read_indices(self, x: Any) -> np.ndarray:
        """`x` as checked vertex numbers, (m,)."""
        numbers = as_array(x, "x")
        remedy = 'For points, pass `inputs="coordinates"`.'
        if numbers.ndim == 0 or numbers.shape[1:] not in ((), (1,)) or numbers.dtype == bool:
            raise ValueError(
                f'With `inputs="indices"`, `x` must be whole numbers of shape (m,) or (m, 1), not {numbers.dtype} '
                f"of shape {numbers.shape}. {remedy}"
            )
        numbers = numbers.ravel()
        require_finite(numbers, "x")
        if (wrong := (numbers != np.floor(numbers)) | (numbers < 0) | (numbers >= self.size)).any():
            raise ValueError(
                f'With `inputs="indices"`, `x` must be whole numbers from 0 to {self.size - 1}, but is '
                f"{numbers[wrong][0]} in {list_rows(np.flatnonzero(wrong))}. {remedy}"
            )
        return numbers.astype(np.int64)

    def restrict(self, fields: Tensor) -> Tensor:
        """The entries of fields (..., n) at the free vertices."""
        return fields if self.free is None else fields[..., torch.from_numpy(self.free).to(fields.device)]

    def extend(self, fields: Tensor) -> Tensor:
        """Fields (..., n) that have these values at the free vertices, and 0 at the others."""
        if self.free is None:
            return fields
        free = torch.from_numpy(self.free).to(fields.device)
        return fields.new_zeros(*fields.shape[:-1], self.size).index_copy(-1, free, fields)

    def __deepcopy__(self, memo: dict) -> "Domain":
        return self


def basis_values(columns: Tensor, weights: Tensor, size: int) -> Matrix:
    """The matrix with `weights` in `columns`, both (m, k), where the columns rise along each row."""
    # Zeros are dropped, unless gradients are wanted: a weight of 0 still changes as its point moves.
    kept = torch.ones_like(columns, dtype=torch.bool) if weights.requires_grad else weights != 0
    indptr = np.concatenate([[0], kept.sum(1).cumsum(0).numpy()])
    return Matrix(indptr, columns[kept].numpy(), weights[kept], (len(weights), size))


def whole_number(value: Any, name: str) -> int:
    """The argument `name` as an int. It raises unless that is a whole number, 0 or more."""
    if not isinstance(value, Integral) or int(value) < 0:
        raise ValueError(f"`{name}` must be a whole number, 0 or more, not {value!r}.")
    return int(value)


def _refuse_metric(metric: Metric | None) -> None:
    if metric is not None:
        raise ValueError("Only a Laplacian from a mesh can have a `metric`. Use `Laplacian.from_mesh`.")

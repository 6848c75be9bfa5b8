"""The public Laplacian: where its matrices come from, and how its basis is evaluated."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold._geometry.mesh import Mesh
from gpmanifold._inputs import as_array, as_tensor, list_rows, require_choice, require_finite
from gpmanifold._laplacian.assembly import Assembler, measure_elements, read_metric
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.harmonics import evaluate_harmonics, harmonic_eigenvalues
from gpmanifold._laplacian.matrices import Matrix, is_sparse, read_matrix, read_symmetric
from gpmanifold._laplacian.sites import Sites


class Laplacian:
    """A Galerkin discretisation of −Δ: a mass matrix C and a stiffness matrix R.

    It is a snapshot of its inputs. Gradients reach those that require them, so to learn a metric or the vertices,
    build a new one in each step.

    Args:
        mass: Symmetric positive definite, (n, n): torch dense, COO or CSR, SciPy, or `torch_sparse`. A vector is a
            diagonal. It is used as given, never lumped.
        stiffness: Symmetric positive semi-definite, in the same forms.
        dim: The dimension of the manifold; 0 for a graph.
    """

    _free: np.ndarray | None
    _mesh: Mesh | None = None
    _harmonic_degree: int | None = None
    _metric: Tensor | None = None
    _mass_kind, _boundary = "lumped", "neumann"

    def __init__(self, mass: Any, stiffness: Any, dim: int) -> None:
        mass, stiffness = read_symmetric(mass, "mass"), read_symmetric(stiffness, "stiffness")
        if mass.shape != stiffness.shape:
            raise ValueError(f"`mass` has shape {mass.shape} and `stiffness` {stiffness.shape}. They must be equal.")
        if not (positive := mass.scipy.diagonal() > 0).all():
            rows = list_rows(np.flatnonzero(~positive))
            raise ValueError(f"`mass` is not positive in {rows}. Remove those rows and columns from both matrices.")
        if np.count_nonzero(mass.scipy.data) == mass.shape[0]:
            mass = Matrix.from_diagonal(mass.values[torch.from_numpy(mass.rows == mass.columns)])
        else:
            stiffness = Matrix.from_entries(
                np.concatenate([stiffness.rows, mass.rows]),
                np.concatenate([stiffness.columns, mass.columns]),
                torch.cat([stiffness.values, torch.zeros_like(mass.values)]),
                mass.shape,
            )
        self._mass, self._stiffness, self._free = mass, stiffness, None
        self._discretisation = Discretisation(mass, stiffness, _whole_number(dim, "dim"))
        self._discretisation.require_definite()

    @classmethod
    def from_mesh(
        cls, mesh: Mesh, *, mass: str = "lumped", boundary: str = "neumann", metric: Any = None
    ) -> "Laplacian":
        """Linear finite elements on a mesh.

        Args:
            mesh: The mesh.
            mass: `"lumped"`, which is diagonal and fast, or `"consistent"`.
            boundary: `"neumann"`, or `"dirichlet"`, which holds the field at 0 on the boundary.
            metric: A positive definite (D, D) matrix g, or one for each row of `mesh.cells`. A step v has length
                √(vᵀ g v), so the field varies faster where g is large.
        """
        if not isinstance(mesh, Mesh):
            raise ValueError(f"`mesh` must be a Mesh, not a {type(mesh).__name__}. Wrap it in `Mesh(...)`.")
        require_choice(mass, "mass", ("lumped", "consistent"))
        require_choice(boundary, "boundary", ("neumann", "dirichlet"))
        free = mesh._used & ~mesh._boundary if boundary == "dirichlet" else mesh._used
        if not free.any():
            raise ValueError('With `boundary="dirichlet"` no vertex of this mesh is free. Refine the mesh.')
        self = cls.__new__(cls)
        self._mesh, self._mass_kind, self._boundary = mesh, mass, boundary
        self._metric = None if metric is None else read_metric(metric, mesh)
        self._free = None if free.all() else np.flatnonzero(free)
        elements, assembler = measure_elements(mesh, self._metric), Assembler(mesh.cells.cpu(), len(free))
        self._stiffness = assembler.stiffness(elements.couplings)
        if mass == "lumped":
            self._mass = Matrix.from_diagonal(assembler.lumped_mass(elements.volumes))
        else:
            self._mass = assembler.consistent_mass(elements.volumes)
        self._discretisation = Discretisation(
            _restrict(self._mass, self._free),
            _restrict(self._stiffness, self._free),
            mesh.dim,
            elements.bound,
            partial(_softened_stiffness, mesh, self._metric, self._free),
        )
        return self

    @classmethod
    def from_graph(cls, adjacency: Any) -> "Laplacian":
        """Degrees minus weights, with unit masses, for a symmetric matrix of non-negative edge weights."""
        if not is_sparse(adjacency) and (adjacency := as_tensor(adjacency, "adjacency")).ndim == 1:
            raise ValueError("`adjacency` must be a matrix of edge weights, (n, n), not a vector.")
        weights = read_symmetric(adjacency, "adjacency")
        rows, size = weights.rows, weights.shape[0]
        if (negative := weights.scipy.data < 0).any():
            raise ValueError(
                f"`adjacency` has negative weights in {list_rows(np.unique(rows[negative]))}. "
                "If it is a Laplacian already, pass it to `Laplacian(mass, stiffness, 0)`."
            )
        stiffness = Matrix.from_entries(
            np.concatenate([rows, rows]),
            np.concatenate([weights.columns, rows]),
            torch.cat([-weights.values, weights.values]),
            weights.shape,
        )
        return cls(torch.ones(size), stiffness.to_torch(), 0)

    @classmethod
    def spherical_harmonics(cls, degree: int) -> "Laplacian":
        """The spectral method on the unit sphere, with the real orthonormal harmonics of degrees 0 to `degree`.

        A field is its (degree + 1)² coefficients, Y(l, m) at place l² + l + m. `projector` evaluates it.
        """
        eigenvalues = harmonic_eigenvalues(_whole_number(degree, "degree"))
        self = cls(torch.ones_like(eigenvalues), eigenvalues, 2)
        self._harmonic_degree = int(degree)
        return self

    @property
    def mass(self) -> Tensor:
        """C, sparse COO (n, n), float64. Rows of Dirichlet vertices are as assembled."""
        return self._mass.to_torch()

    @property
    def stiffness(self) -> Tensor:
        """R, in the same form as `mass`."""
        return self._stiffness.to_torch()

    @property
    def dim(self) -> int:
        """The dimension of the manifold; 0 for a graph."""
        return self._discretisation.dim

    def projector(self, points: Any, *, max_distance: float | None = None) -> Tensor:
        """The basis at `points` (m, D): sparse (m, n), so that `projector @ field` evaluates a field."""
        if self._mesh is not None:
            return self._mesh.projector(points, max_distance=max_distance)
        points = as_tensor(points, "points")
        projector = self._evaluate(points, max_distance).to_torch()
        return projector.to(points.device, points.dtype if points.is_floating_point() else torch.float64)

    def __repr__(self) -> str:
        mass = "diagonal" if self._discretisation.lumped else "consistent"
        return f"Laplacian({self._size} basis functions, dim={self.dim}, {mass} mass)"

    def __deepcopy__(self, memo: dict) -> "Laplacian":
        return self

    @property
    def _size(self) -> int:
        return self._mass.shape[0]

    def _evaluate(self, points: Any, max_distance: float | None) -> Matrix:
        if self._mesh is not None:
            columns, weights = self._mesh._locate(points, max_distance)
            columns, order = columns.sort(1)
            weights = weights.gather(1, order)
        elif self._harmonic_degree is not None:
            weights = evaluate_harmonics(self._harmonic_degree, points, max_distance)
            columns = torch.arange(self._size).expand_as(weights)
        else:
            raise ValueError(
                'A Laplacian from matrices or a graph has no coordinates. Pass `inputs="indices"` and row numbers.'
            )
        # A zero weight still has a derivative.
        kept = torch.ones_like(columns, dtype=torch.bool) if weights.requires_grad else weights != 0
        indptr = np.concatenate([[0], kept.sum(1).cumsum(0).numpy()])
        return Matrix(indptr, columns[kept].numpy(), weights[kept], (len(weights), self._size))

    def _sites(self, x: Any, inputs: str, max_distance: float | None) -> Sites:
        """The functionals that `x` stands for: points, vertex numbers, or the rows of a sparse matrix."""
        if is_sparse(x):
            matrix = read_matrix(x, "x")
            if matrix.shape[1] != self._size:
                raise ValueError(f"A sparse `x` needs a column for each of {self._size} vertices, not {matrix.shape}.")
        elif inputs == "indices":
            matrix = Sites.at_vertices(self._read_indices(x), self._size).matrix
        else:
            matrix = self._evaluate(x, max_distance)
        return Sites(matrix if self._free is None else matrix.select(columns=self._free))

    def _read_indices(self, x: Any) -> np.ndarray:
        numbers = as_array(x, "x")
        remedy = 'For points, pass `inputs="coordinates"`.'
        if numbers.ndim == 0 or numbers.shape[1:] not in ((), (1,)) or numbers.dtype == bool:
            raise ValueError(
                f'With `inputs="indices"`, `x` must be whole numbers of shape (m,) or (m, 1), not {numbers.dtype} '
                f"of shape {numbers.shape}. {remedy}"
            )
        numbers = numbers.ravel()
        require_finite(numbers, "x")
        if (wrong := (numbers != np.floor(numbers)) | (numbers < 0) | (numbers >= self._size)).any():
            raise ValueError(
                f'With `inputs="indices"`, `x` must be whole numbers from 0 to {self._size - 1}, but is '
                f"{numbers[wrong][0]} in {list_rows(np.flatnonzero(wrong))}. {remedy}"
            )
        indices = numbers.astype(np.int64)
        if self._mesh is not None and (unused := ~self._mesh._used[indices]).any():
            raise ValueError(
                f"`x` names unused vertices, which no cell has, in {list_rows(np.flatnonzero(unused))}. The field is "
                "not defined there: leave those rows out."
            )
        return indices

    def _restrict(self, fields: Tensor) -> Tensor:
        """(..., n) to the free vertices."""
        return fields if self._free is None else fields[..., torch.from_numpy(self._free).to(fields.device)]

    def _extend(self, fields: Tensor) -> Tensor:
        """From the free vertices to (..., n), with zeros."""
        if self._free is None:
            return fields
        free = torch.from_numpy(self._free).to(fields.device)
        return fields.new_zeros(*fields.shape[:-1], self._size).index_copy(-1, free, fields)


def as_laplacian(domain: Any) -> Laplacian:
    if isinstance(domain, Laplacian):
        return domain
    if isinstance(domain, Mesh):
        return Laplacian.from_mesh(domain)
    raise ValueError(f"`domain` must be a Mesh or a Laplacian, not a {type(domain).__name__}. Wrap it in `Mesh(...)`.")


def _whole_number(value: Any, name: str) -> int:
    if not isinstance(value, Integral) or int(value) < 0:
        raise ValueError(f"`{name}` must be a whole number, 0 or more, not {value!r}.")
    return int(value)


def _restrict(matrix: Matrix, free: np.ndarray | None) -> Matrix:
    return matrix if free is None else matrix.select(free, free)


@torch.no_grad()
def _softened_stiffness(mesh: Mesh, metric: Tensor | None, free: np.ndarray | None, cap: float) -> sparse.csr_array:
    assembler = Assembler(mesh.cells.cpu(), len(mesh.vertices))
    return _restrict(assembler.softened_stiffness(measure_elements(mesh, metric), cap), free).scipy

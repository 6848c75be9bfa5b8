"""The public Laplacian: a domain of any kind, and the metric module that it follows, if any."""

import copy
from typing import Any

import torch
from torch import Tensor

from gpmanifold._eager import eager
from gpmanifold._geometry.mesh import Mesh
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.domains import Domain, HarmonicDomain, MatrixDomain, MeshDomain, rebuild_domain
from gpmanifold._laplacian.matrices import Matrix
from gpmanifold._laplacian.metrics import Metric
from gpmanifold._laplacian.old_states import domain_from_old_state


@eager
class Laplacian:
    """A Galerkin discretisation of −Δ: a mass matrix C and a stiffness matrix R.

    It is a snapshot of its inputs. Gradients reach those that require them, so to learn the vertices or a matrix,
    build a new one in each step. Only a `Metric` module is followed as its parameters change.

    Args:
        mass: Symmetric positive definite, (n, n): torch dense, COO or CSR, SciPy, or `torch_sparse`. A vector is a
            diagonal. It is used as given, never lumped.
        stiffness: Symmetric positive semi-definite, in the same forms.
        dim: The dimension of the manifold; 0 for a graph.
    """

    _domain: Domain
    _metric: Metric | None

    def __init__(self, mass: Any, stiffness: Any, dim: int) -> None:
        if isinstance(mass, Domain):  # The other constructors pass a domain and its metric module instead.
            self._domain, self._metric = mass, stiffness
        else:
            self._domain, self._metric = MatrixDomain(mass, stiffness, dim), None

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
                √(vᵀ g v), so the field varies faster where g is large. Or a `Metric` module, which `fit`
                estimates and which priors and kernels train.
        """
        if not isinstance(metric, Metric):
            domain = MeshDomain(mesh, mass, boundary, metric)
            return cls(domain, None, domain.dim)
        domain = MeshDomain(mesh, mass, boundary)
        with torch.no_grad():
            domain.discretise(metric)  # A metric that does not suit the mesh fails here.
        return cls(domain, metric, domain.dim)

    @classmethod
    def from_graph(cls, adjacency: Any) -> "Laplacian":
        """Degrees minus weights, with unit masses, for a symmetric matrix of non-negative edge weights."""
        return cls(MatrixDomain.from_graph(adjacency), None, 0)

    @classmethod
    def spherical_harmonics(cls, degree: int) -> "Laplacian":
        """The spectral method on the unit sphere, with the real orthonormal harmonics of degrees 0 to `degree`.

        A field is its (degree + 1)² coefficients, Y(l, m) at place l² + l + m. `projector` evaluates it.
        """
        return cls(HarmonicDomain(degree), None, 2)

    @property
    def mass(self) -> Tensor:
        """C, sparse COO (n, n), float64. Rows of Dirichlet vertices are as assembled."""
        return self._domain.matrices(self._metric)[0].to_torch()

    @property
    def stiffness(self) -> Tensor:
        """R, in the same form as `mass`."""
        return self._stiffness.to_torch()

    @property
    def dim(self) -> int:
        """The dimension of the manifold; 0 for a graph."""
        return self._domain.dim

    def projector(self, points: Any, *, max_distance: float | None = None) -> Tensor:
        """The basis at `points` (m, D): sparse (m, n), so that `projector @ field` evaluates a field."""
        return self._domain.projector(points, max_distance)

    @property
    def _stiffness(self) -> Matrix:
        return self._domain.matrices(self._metric)[1]

    @property
    def _discretisation(self) -> Discretisation:
        return self._domain.discretise(self._metric)

    def __repr__(self) -> str:
        mass = "diagonal" if self._domain.discretise().lumped else "consistent"
        metric = "" if self._metric is None else f", metric={type(self._metric).__name__}"
        return f"Laplacian({self._domain.size} basis functions, dim={self.dim}, {mass} mass{metric})"

    def __deepcopy__(self, memo: dict) -> "Laplacian":
        return self if self._metric is None else laplacian_on(self._domain, copy.deepcopy(self._metric, memo))

    def __getstate__(self) -> dict[str, Any]:
        return {"domain": self._domain.describe(self._metric), "metric": self._metric}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "domain" in state:
            self._domain, self._metric = rebuild_domain(*state["domain"]), state["metric"]
        else:
            self._domain, self._metric = domain_from_old_state(state), None


def _softened_stiffness() -> None:
    """Never called. A Laplacian that the release 3cbd266 pickled looks up this name, so it has to exist."""


def laplacian_on(domain: Domain, metric: Metric | None = None) -> Laplacian:
    """The public Laplacian for a domain, and for a metric module that it is to follow."""
    return Laplacian(domain, metric, domain.dim)


def as_laplacian(domain: Any) -> Laplacian:
    """A Laplacian as it is, or that of a Mesh with lumped mass and a Neumann boundary."""
    if isinstance(domain, Laplacian):
        return domain
    if isinstance(domain, Mesh):
        return Laplacian.from_mesh(domain)
    raise ValueError(f"`domain` must be a Mesh or a Laplacian, not a {type(domain).__name__}. Wrap it in `Mesh(...)`.")


def domain_of(laplacian: Laplacian | Mesh) -> Domain:
    """A Laplacian's domain. A Mesh is assembled anew in each call."""
    return as_laplacian(laplacian)._domain


def metric_of(laplacian: Laplacian | Mesh) -> Metric | None:
    """The metric module that a Laplacian follows, or None."""
    return laplacian._metric if isinstance(laplacian, Laplacian) else None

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
    """The operator −Δ in a basis of n functions, held as a mass matrix C and a stiffness matrix R.

    Build one from your own matrices, or with `from_mesh`, `from_graph` or `spherical_harmonics`. On a mesh there is one
    basis function for each vertex.

    A Laplacian keeps the values that its inputs had when it was built, and gradients flow back to the inputs that
    require them. So to learn the vertices or a matrix, build a new Laplacian in each step. A `Metric` module is the
    exception: the Laplacian follows its parameters as they change.

    Args:
        mass: C, symmetric positive definite, (n, n). It may be a dense, COO or CSR tensor, or a matrix of SciPy or
            `torch_sparse`. A vector (n,) is read as the diagonal. A matrix is used as given, and is never lumped.
        stiffness: R, symmetric positive semi-definite, (n, n), in the same forms.
        dim: The dimension of the manifold, or 0 for a graph.

    Examples:
        >>> laplacian = gm.Laplacian.from_mesh(gm.meshes.rectangle(5))
        >>> laplacian
        Laplacian(25 basis functions, dim=2, diagonal mass)
        >>> round(laplacian.mass.to_dense().sum().item(), 6)  # The masses add up to the area.
        1.0
        >>> gm.Laplacian(laplacian.mass, laplacian.stiffness, dim=2).stiffness.shape
        torch.Size([25, 25])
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
        """Returns the `Laplacian` of linear finite elements on a mesh.

        Args:
            mesh: The `Mesh`, whose vertices have D coordinates.
            mass: `"lumped"` for a diagonal mass matrix, which is fast, or `"consistent"` for the exact integrals of the
                products of basis functions.
            boundary: `"neumann"`, which leaves the field free on the boundary, or `"dirichlet"`, which makes it 0
                there.
            metric: A positive definite matrix g, (D, D), or one for each of the c cells, (c, D, D). A step v has length
                √(vᵀ g v), so the field varies faster where g is large. Or a `Metric` module, whose parameters `fit`
                estimates, and which trains with a prior or a kernel.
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
        """Returns the `Laplacian` of a graph, whose `dim` is 0.

        The stiffness is the diagonal matrix of weighted degrees minus `adjacency`. The mass is the identity.

        Args:
            adjacency: A symmetric matrix of non-negative edge weights, (n, n), dense or sparse.
        """
        return cls(MatrixDomain.from_graph(adjacency), None, 0)

    @classmethod
    def spherical_harmonics(cls, degree: int) -> "Laplacian":
        """Returns the `Laplacian` of the unit sphere in the basis of real orthonormal spherical harmonics.

        A field is then a vector of n = (degree + 1)² coefficients, with that of Y(l, m) at index l² + l + m.
        `projector` evaluates such a field at points.

        Args:
            degree: The highest degree l in the basis.
        """
        return cls(HarmonicDomain(degree), None, 2)

    @property
    def mass(self) -> Tensor:
        """The mass matrix C, a sparse COO tensor, float64 (n, n). It includes the rows of a Dirichlet boundary."""
        return self._domain.matrices(self._metric)[0].to_torch()

    @property
    def stiffness(self) -> Tensor:
        """The stiffness matrix R, a sparse COO tensor, float64 (n, n). It includes the rows of a Dirichlet boundary."""
        return self._stiffness.to_torch()

    @property
    def dim(self) -> int:
        """The dimension of the manifold, or 0 for a graph."""
        return self._domain.dim

    def projector(self, points: Any, *, max_distance: float | None = None) -> Tensor:
        """Returns the n basis functions at m points, as a sparse tensor (m, n).

        `projector @ field` is the field at the points. It needs a Laplacian from `from_mesh` or `spherical_harmonics`.

        Args:
            points: The coordinates, (m, D).
            max_distance: How far a point may lie from the mesh. The default is half the longest edge of the nearest
                cell.
        """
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

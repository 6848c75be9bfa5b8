"""One class for each kind of domain. Each can describe itself in plain data, and be rebuilt from that."""

from gpmanifold._laplacian.domains.base import Domain
from gpmanifold._laplacian.domains.meshed import MeshDomain
from gpmanifold._laplacian.domains.meshless import HarmonicDomain, MatrixDomain
from gpmanifold._laplacian.domains.rebuilding import rebuild_domain

__all__ = ["Domain", "HarmonicDomain", "MatrixDomain", "MeshDomain", "rebuild_domain"]

"""The way back from `Domain.describe`. Saved fits hold these keys, so they may be added to but not changed."""

import warnings
from typing import Any

import numpy as np

from gpmanifold._geometry.mesh import Mesh, in_system
from gpmanifold._laplacian.domains.base import Domain
from gpmanifold._laplacian.domains.meshed import MeshDomain
from gpmanifold._laplacian.domains.meshless import HarmonicDomain, MatrixDomain
from gpmanifold._laplacian.matrices import unpack_folder, unpack_matrix


def rebuild_domain(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> Domain:
    """The domain that `Domain.describe` described."""
    if description["kind"] == "harmonics":
        return HarmonicDomain(description["degree"])
    if description["kind"] == "matrices":
        return MatrixDomain(unpack_matrix("mass", arrays), unpack_matrix("stiffness", arrays), description["dim"])
    data = {kind: unpack_folder(kind, arrays) for kind in ("point_data", "cell_data")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They were given when the mesh was first built.
        mesh = in_system(Mesh(arrays["vertices"], arrays["cells"], **data), description.get("coordinate_system"))
    metric = arrays["metric"] if description["metric"] else None
    return MeshDomain(mesh, description["mass"], description["boundary"], metric)

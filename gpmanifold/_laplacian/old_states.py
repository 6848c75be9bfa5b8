"""The pickled state of a Laplacian from the release 3cbd266, which held private objects."""

from typing import Any

from gpmanifold._laplacian.domains import Domain, HarmonicDomain, MatrixDomain, MeshDomain


def domain_from_old_state(state: dict[str, Any]) -> Domain:
    """The domain that such a state describes. That release had no metric modules."""
    if "_mesh" in state:
        metric = None if state["_metric"] is None else state["_metric"].detach()
        return MeshDomain(state["_mesh"], state["_mass_kind"], state["_boundary"], metric)
    if "_harmonic_degree" in state:
        return HarmonicDomain(state["_harmonic_degree"])
    return MatrixDomain(state["_mass"].scipy, state["_stiffness"].scipy, state["_discretisation"].dim)

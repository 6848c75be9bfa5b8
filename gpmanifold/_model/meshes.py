"""The fields of a model as those checks see them that work on a mesh, and the same model on other meshes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._geometry.mesh import refinement
from gpmanifold._laplacian.domains import MeshDomain
from gpmanifold._laplacian.domains.points import refined_sites
from gpmanifold._laplacian.laplacian import Laplacian, laplacian_on
from gpmanifold._laplacian.metrics import Metric, refined_metric
from gpmanifold._laplacian.sites import Sites
from gpmanifold._model.data import Data
from gpmanifold._model.state import State
from gpmanifold._model.subsets import at_used_rows
from gpmanifold._model.terms.field import Term


class MeshField(NamedTuple):
    """A term that is interpolated from a mesh, at the stacked `rows` that see it.

    Attributes:
        space: Their sites on the mesh.
        codes: The replicate or time of each, or None if there is one field for all.
        factors: What multiplies the field in each: `by`, and a loading.
    """

    domain: MeshDomain
    metric: Metric | None
    rows: np.ndarray
    space: Sites
    codes: np.ndarray | None
    factors: np.ndarray


def mesh_fields(data: Data, state: State) -> dict[int, MeshField]:
    """By the index of the term."""
    fields = {}
    for index, (term, values) in enumerate(zip(data.terms, state.terms, strict=True)):
        if isinstance(kind := term.kind, Term) and isinstance(kind._domain, MeshDomain):
            (rows, placement), loadings = data.stacking.placements[index], data.stacking.loadings(values)
            codes = None if kind._axis is None else kind._axis.codes(placement["positions"])
            factors = placement.get("by", 1.0) * (np.ones(len(rows)) if loadings is None else loadings[rows])
            fields[index] = MeshField(
                kind._domain, values.modules.get("metric"), rows, placement["space"], codes, factors
            )
    return fields


def fields_by_name(data: Data, state: State) -> dict[str, tuple[Laplacian, SpectralDensity]]:
    """The Laplacian and the density of each field, on a mesh or not."""
    return {
        term.name: (laplacian_on(term.kind._domain, values.modules.get("metric")), values.modules["density"])
        for term, values in zip(data.terms, state.terms, strict=True)
        if isinstance(term.kind, Term)
    }


def _moved(data: Data, index: int, domain: MeshDomain, spaces: dict[int, Sites]) -> Data:
    """The data with one field on another domain, where the rows of each response have these sites."""
    terms, responses, kind = list(data.terms), list(data.responses), data.terms[index].kind
    assert isinstance(kind, Term)
    terms[index] = replace(terms[index], kind=kind._with(_domain=domain))
    for response, space in spaces.items():
        rows = responses[response].rows
        placements = rows.placements | {index: rows.placements[index] | {"space": space}}
        responses[response] = replace(responses[response], rows=replace(rows, placements=placements))
    return replace(data, terms=tuple(terms), responses=tuple(responses))


def refined(data: Data, state: State) -> tuple[Data, State]:
    """The model with every edge halved. Terms without a mesh stay as they are, and what was shared stays shared."""
    state = state.snapshot()
    fields = mesh_fields(data, state)
    meshes = {mesh: refinement(mesh) for mesh in {field.domain.mesh for field in fields.values()}}
    domains = {each: each.refined(*meshes[each.mesh][::2]) for each in {field.domain for field in fields.values()}}
    metrics: dict[Metric, Metric] = {}
    for index, (domain, metric, *_) in fields.items():
        (mesh, prolongation, parents), finer = meshes[domain.mesh], domains[domain]
        spaces = {
            response: refined_sites(
                data.responses[response].rows.placements[index]["space"], domain, finer, prolongation
            )
            for response in data.responses_with(index)
        }
        data = _moved(data, index, finer, spaces)
        if metric is not None:
            if metric not in metrics:
                metrics[metric] = refined_metric(metric, domain.mesh, mesh, parents)
            state.terms[index].modules["metric"] = metrics[metric]
            _require_evaluable(metrics[metric], finer)
    return data, state


def _require_evaluable(metric: Metric, domain: MeshDomain) -> None:
    try:
        domain.cell_metrics(metric)
    except (ValueError, RuntimeError, LookupError) as error:
        raise ValueError(
            f"`check_mesh` cannot evaluate the metric {type(metric).__name__} on the refined mesh ({error}). Let its "
            "`forward` read its data from `mesh.point_data` or `mesh.cell_data`, or fit again on `mesh.refine()`."
        ) from error


def on_part(data: Data, rows: list[np.ndarray], domain: MeshDomain, spaces: dict[int, Sites]) -> Data:
    """Some of each response's used rows, with all fields on a part of their mesh.

    A response has at most one field. If it has one, `spaces` holds the sites of its chosen rows on that part.
    """
    data = replace(data, responses=tuple(map(at_used_rows, data.responses, rows)), hurdles={})
    for term in range(len(data.terms)):
        data = _moved(data, term, domain, {response: spaces[response] for response in data.responses_with(term)})
    return data

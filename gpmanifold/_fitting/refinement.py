"""The same fit on meshes with every edge halved, and how far that moves its estimates."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from gpmanifold._fitting.newton import maximise, newton_step
from gpmanifold._fitting.objective import Objective
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.setup import Rough, require_whole, resumed_objective
from gpmanifold._geometry.mesh import refinement
from gpmanifold._laplacian.domains import MeshDomain
from gpmanifold._laplacian.domains.points import refined_sites
from gpmanifold._laplacian.metrics import Anisotropy, Metric, refined_metric
from gpmanifold._model.coordinates import limit_of
from gpmanifold._model.data import Data
from gpmanifold._model.state import State, by_name, list_parameters, plain
from gpmanifold._model.team import Team

# A last step that promises less than this is predicted and not taken. It is half a standard error long.
_PREDICTABLE_GAIN = 0.125
_MOST_STEPS = 6  # One or two are usual. A mesh that is far too coarse needs more.


def check_mesh(record: Record) -> dict[str, Any]:
    require_whole(record, "`check_mesh`")
    if not any(isinstance(each.domain, MeshDomain) for each in record.data.components):
        raise ValueError("`check_mesh` needs a field on a Mesh, or on a Laplacian from `from_mesh`. This fit has none.")
    if Rough.look(record.data, record.state.likelihood, Team()).is_constant:
        raise ValueError("`y` is constant once the covariates are removed, so there is no field to check a mesh for.")
    objective = _refined_objective(record)
    parameters, count = objective.parameters, len(objective.parameters)
    height, gradient, curvature, _ = maximise(
        objective, objective.start(), enough=_PREDICTABLE_GAIN, most_steps=_MOST_STEPS, corrected=True
    )
    theta, gain = newton_step(objective, height.theta, gradient, curvature) if len(gradient) else (height.theta, 0.0)
    gain -= parameters.log_prior(theta[:count]) - parameters.log_prior(height.theta[:count])
    parameters.write(theta[:count])
    current = by_name(list_parameters(record.state), record.data.components)
    report: dict[str, Any] = {"log_likelihood": height.log_likelihood + gain - record.estimates.log_likelihood}
    for name, error in record.estimates.standard_errors.items():
        one = current[name]
        change = parameters.named[name].value - one.value
        if isinstance(one.owner, Anisotropy) and one.attribute == "angle":
            change = (change + 90) % 180 - 90
        report[name] = plain(change / torch.tensor(error, dtype=torch.float64).reshape(change.shape))
    return report


def _refined_objective(record: Record) -> Objective:
    (data, state), coarse = _refine(record.data, record.state), record.search.scales
    halved = [each._replace(edge=each.edge / 2) for each in coarse]
    objective = resumed_objective(replace(record, search=replace(record.search, scales=halved)), data=data, state=state)
    # A bound that the old edges set moves with them. One from a constraint stays.
    for place, coordinate in enumerate(objective.parameters.coordinates):
        one = coordinate.parameters[0]
        if one.name in ("kappa", "lengthscale") and one.terms and (limit := limit_of(one, coarse[one.terms[0]])):
            if np.isclose(objective.upper[place], math.log(limit.upper)):
                objective.upper[place] = coordinate.upper
            if np.isclose(objective.lower[place], math.log(limit.lower)):
                objective.lower[place] = coordinate.lower
    return objective


def _refine(data: Data, state: State) -> tuple[Data, State]:
    """Terms without a mesh stay as they are, and what was shared stays shared."""
    components, placements, state = list(data.components), list(data.placements), state.frozen()
    meshed = {term: each.domain for term, each in enumerate(components) if isinstance(each.domain, MeshDomain)}
    meshes = {mesh: refinement(mesh) for mesh in {domain.mesh for domain in meshed.values()}}
    domains = {domain: domain.refined(*meshes[domain.mesh][::2]) for domain in set(meshed.values())}
    metrics: dict[Metric, Metric] = {}
    for term, domain in meshed.items():
        (mesh, prolongation, parents), values, space = meshes[domain.mesh], state.terms[term], placements[term].space
        assert space is not None
        components[term] = replace(components[term], domain=domains[domain])
        placements[term] = placements[term]._replace(space=refined_sites(space, domain, domains[domain], prolongation))
        if values.metric is not None:
            if values.metric not in metrics:
                metrics[values.metric] = refined_metric(values.metric, domain.mesh, mesh, parents)
            values.metric = metrics[values.metric]
            _require_fitting(values.metric, domains[domain])
    return replace(data, components=tuple(components), placements=tuple(placements)), state


def _require_fitting(metric: Metric, domain: MeshDomain) -> None:
    try:
        domain.cell_metrics(metric)
    except (ValueError, RuntimeError, LookupError) as error:
        raise ValueError(
            f"`check_mesh` cannot evaluate the metric {type(metric).__name__} on the refined mesh ({error}). Let its "
            "`forward` read its data from `mesh.point_data` or `mesh.cell_data`, or fit again on `mesh.refine()`."
        ) from error

"""The same fit on meshes with every edge halved, and how far that moves its estimates."""

from dataclasses import replace
from typing import Any

import torch

from gpmanifold._fitting.record import Record
from gpmanifold._fitting.search.newton import maximise, newton_step
from gpmanifold._fitting.search.setup import require_resumable, resumed_objective
from gpmanifold._model.meshes import mesh_fields, refined
from gpmanifold._model.parameters.parameter import plain

# A last step that promises less than this is predicted and not taken. It is half a standard error long.
_PREDICTABLE_GAIN = 0.125
_MOST_STEPS = 6  # One or two are usual. A mesh that is far too coarse needs more.


def check_mesh(record: Record) -> dict[str, Any]:
    """What `Fit.check_mesh` returns."""
    require_resumable(record, "`check_mesh`")
    if not mesh_fields(record.data, record.state):
        raise ValueError("`check_mesh` needs a field on a Mesh, or on a Laplacian from `from_mesh`. This fit has none.")
    if record.note("constant_response"):
        raise ValueError("`y` is constant once the covariates are removed, so there is no field to check a mesh for.")
    objective = resumed_objective(_refined(record))
    space, log_prior, count = objective.space, objective.log_prior, len(objective.space)
    result, gradient, curvature, _ = maximise(
        objective, objective.start(), enough=_PREDICTABLE_GAIN, most_steps=_MOST_STEPS, corrected=True
    )
    theta, gain = newton_step(objective, result.theta, gradient, curvature) if len(gradient) else (result.theta, 0.0)
    gain -= log_prior(theta[:count]) - log_prior(result.theta[:count])
    space.write(theta[:count])
    report: dict[str, Any] = {"log_likelihood": result.log_likelihood + gain - record.estimates.log_likelihood}
    for name, error in record.estimates.standard_errors.items():
        parameter = record.parameters[name]
        change = parameter.difference(space.named[name].value, parameter.value)
        report[name] = plain(change / torch.tensor(error, dtype=torch.float64).reshape(change.shape))
    return report


def _refined(record: Record) -> Record:
    """The record on the finer meshes. Limits that the old edges set move with them."""
    (data, state), scales = refined(record.data, record.state), record.search.scales
    halved = scales._replace(terms=[each._replace(edge=each.edge / 2) for each in scales.terms])
    return replace(record, data=data, state=state, search=replace(record.search, scales=halved))

"""Carrying a metric module to a file and back, or to a finer mesh."""

import copy
from typing import Any

import numpy as np
import torch

from gpmanifold._geometry.mesh import Mesh
from gpmanifold._laplacian.matrices import unpack_folder
from gpmanifold._laplacian.metrics.anisotropy import Anisotropy
from gpmanifold._laplacian.metrics.base import Metric
from gpmanifold._laplacian.metrics.local_range import LocalRange

Arrays = dict[str, np.ndarray]


def describe_metric(metric: Metric) -> tuple[dict[str, Any], Arrays] | None:
    """What `rebuild_metric` needs, or None if the metric or its base is the user's own: save its `state_dict`."""
    if type(metric) is Anisotropy:
        arrays = {} if metric.directions is None else {"directions": metric.directions.numpy()}
        return {"class": "Anisotropy", "stretch": metric.raw_stretch.tolist()}, arrays
    if type(metric) is not LocalRange:
        return None
    base = (None, {}) if metric.base is None else describe_metric(metric.base)
    if base is None:
        return None
    arrays = {"covariates": metric.covariates.numpy()} | {f"base/{name}": array for name, array in base[1].items()}
    return {"class": "LocalRange", "slopes": metric.slopes.tolist(), "base": base[0]}, arrays


def rebuild_metric(description: dict[str, Any], arrays: Arrays) -> Metric:
    """The module that `describe_metric` described, in float64."""
    if description["class"] == "Anisotropy":
        stretch = torch.tensor(description["stretch"], dtype=torch.float64)
        return Anisotropy(directions=arrays.get("directions")).double().initialize(raw_stretch=stretch)
    inner = unpack_folder("base", arrays)
    metric = LocalRange(arrays["covariates"], base=description["base"] and rebuild_metric(description["base"], inner))
    metric.double().slopes = description["slopes"]
    return metric


def refined_metric(metric: Metric, mesh: Mesh, fine_mesh: Mesh, parents: np.ndarray) -> Metric:
    """A copy for `mesh` with every edge halved. The data of the user's own classes are left as they are."""
    metric = copy.deepcopy(metric)
    for part in metric.modules():
        if isinstance(part, Anisotropy | LocalRange) and part._rows is not None:
            part._rows = part._rows.refined(mesh, fine_mesh, parents)
    return metric

"""The densities, metrics and GPyTorch likelihoods of a saved fit.

A file holds no code, so a user's own class is saved as its `state_dict`, and an instance must be handed back.
"""

import copy
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import Likelihood
from torch.nn import Module

from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._field.densities.matern import Heat, Matern
from gpmanifold._field.densities.parametric import parameter_names
from gpmanifold._laplacian.metrics import Metric, describe_metric, rebuild_metric

Arrays = dict[str, np.ndarray]
_DENSITIES: dict[str, Any] = {"Matern": Matern, "Heat": Heat}
_BASES = {"density": SpectralDensity, "metric": Metric, "likelihood": Likelihood}


def within(arrays: Arrays, folder: str) -> Arrays:
    """The arrays in a folder, by their names within it."""
    return {name.removeprefix(f"{folder}/"): array for name, array in arrays.items() if name.startswith(f"{folder}/")}


def into(arrays: Arrays, folder: str) -> Arrays:
    """The arrays with a folder in front of their names."""
    return {f"{folder}/{name}": array for name, array in arrays.items()}


def describe_module(module: Any) -> tuple[dict[str, Any], Arrays]:
    description: dict[str, Any] = {"class": type(module).__name__}
    if type(module) in _DENSITIES.values():
        return description | {
            "parameters": {name: getattr(module, name).item() for name in parameter_names(module)}
        }, {}
    if isinstance(module, Metric) and (described := describe_metric(module)) is not None:
        return description | {"metric": described[0]}, described[1]
    return description, {name: tensor.cpu().numpy() for name, tensor in module.state_dict().items()}


def built_in(description: dict[str, Any], arrays: Arrays) -> Module | None:
    """One of our own modules, or None if the description is of a user's class."""
    if "parameters" in description:
        return _DENSITIES[description["class"]](**description["parameters"]).double()
    return rebuild_metric(description["metric"], arrays) if "metric" in description else None


def filled(key: str, description: dict[str, Any], arrays: Arrays, given: Any) -> Module:
    """A copy of the user's module, with the saved parameters."""
    role, name = key.rpartition(".")[2], description["class"]
    argument = f"density={name}(...)" if key == "density" else f'modules={{"{key}": {name}(...)}}'
    advice = f"This fit used your own {role} class, {name}. Hand one in: `load(path, {argument})`."
    if not isinstance(given, _BASES[role]):
        raise ValueError(advice)
    module = copy.deepcopy(given).to("cpu", torch.float64)
    try:
        module.load_state_dict({entry: torch.tensor(array) for entry, array in arrays.items()})
    except RuntimeError as error:
        raise ValueError(f"The {role} does not have the saved parameters, {list(arrays)}. {advice}") from error
    return module

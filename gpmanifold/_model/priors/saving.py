"""Priors as plain data for a file, and as a few words for people."""

import copy
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import distributions

from gpmanifold._field.densities.hyperpriors import PCRangePrior, PCVariancePrior, Truncated
from gpmanifold._model.priors.prior import TRANSFORMS, identity

_ARGUMENTS = {
    "Normal": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "HalfNormal": ("scale",),
    "HalfCauchy": ("scale",),
    "Gamma": ("concentration", "rate"),
    "Exponential": ("rate",),
    "Beta": ("concentration1", "concentration0"),
    "Uniform": ("low", "high"),
    "MultivariateNormal": ("loc", "covariance_matrix"),
}
_OURS = {"PCRangePrior": PCRangePrior, "PCVariancePrior": PCVariancePrior}


def transform_name(transform: Any) -> str | None:
    return next((name for name, known in TRANSFORMS.items() if known is transform), None)


def describe_prior(prior: Any) -> dict[str, Any] | None:
    """None unless it is one of ours or a standard one from torch or GPyTorch, with one of the `TRANSFORMS`."""
    prior = prior.whole if isinstance(prior, Truncated) else prior
    description, name = _describe_distribution(prior), transform_name(getattr(prior, "_transform", None) or identity)
    return None if description is None or name is None else description | {"transform": name}


def _describe_distribution(prior: Any) -> dict[str, Any] | None:
    if type(prior) in _OURS.values():
        size = prior.scale.item() ** (0.5 if type(prior) is PCVariancePrior else 1)
        return {"class": type(prior).__name__, "arguments": [size, (-prior.rate).exp().item()]}
    name = type(prior).__name__.removesuffix("Prior")
    stock = getattr(distributions, name, None), getattr(gpytorch.priors, f"{name}Prior", None)
    if name not in _ARGUMENTS or type(prior) not in stock:
        return None
    return {"class": name, "arguments": [getattr(prior, argument).tolist() for argument in _ARGUMENTS[name]]}


def rebuild_prior(description: dict[str, Any]) -> Any:
    name, arguments = description["class"], description["arguments"]
    if name in _ARGUMENTS:
        distribution = getattr(distributions, name)(*(torch.tensor(each, dtype=torch.float64) for each in arguments))
    else:
        distribution = _OURS[name](*arguments).double()
    return with_transform(distribution, TRANSFORMS[description.get("transform", "identity")])


def with_transform(distribution: Any, transform: Any) -> Any:
    """The distribution with its transform where GPyTorch's priors have theirs, as a finished fit keeps it.

    It is only ever read again by `collect_priors`, which takes the two apart.
    """
    distribution = distribution.whole if isinstance(distribution, Truncated) else distribution
    if transform is not identity:
        distribution = copy.deepcopy(distribution)
        distribution._transform = transform
    return distribution


def prior_text(distribution: Any) -> str:
    """Such as "Gamma(6, 2)"."""
    if (description := describe_prior(distribution)) is None:
        return type(distribution).__name__
    arguments = (f"{each:.4g}" if np.ndim(each) == 0 else "…" for each in description["arguments"])
    return f"{description['class']}({', '.join(arguments)})"

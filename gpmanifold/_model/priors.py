"""The priors of a fit: checked, tied to their parameters, and written down for a file."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor, distributions

from gpmanifold._field.densities.density import dim_of
from gpmanifold._field.densities.hyperpriors import PCRangePrior, PCVariancePrior, Truncated, attach_range_prior
from gpmanifold._model.data import Trend
from gpmanifold._model.state import Parameter


class Belief(NamedTuple):
    """A prior on what `read` gives. That is a `parameter`, unless a module registered it on something else."""

    prior: Any
    read: Callable[[], Tensor]
    parameter: Parameter | None


def _believe(prior: Any, parameter: Parameter) -> Belief:
    return Belief(prior, lambda: parameter.value, parameter)


def _slot(parameter: Parameter) -> tuple:
    """A range has the place of its κ, and ν that of β."""
    own = "kappa" if hasattr(parameter.owner, "kappa") else "lengthscale"
    return id(parameter.owner), {"range": own, "nu": "beta"}[parameter.name] if parameter.derived else parameter.name


def collect_beliefs(parameters: Sequence[Parameter], given: list[tuple[str, Parameter, Any]]) -> list[Belief]:
    """Those given by name replace the modules' own."""
    beliefs: dict[tuple, Belief] = {}
    owned = {(id(one.owner), one.attribute): one for one in parameters}
    for module in {id(one.owner): one.owner for one in parameters if isinstance(one.owner, gpytorch.Module)}.values():
        for path, owner, prior, closure, _ in module.named_priors():
            attribute = path.rpartition(".")[2].removesuffix("_prior")
            parameter = owned.get((id(owner), attribute))
            slot = (id(owner), attribute) if parameter is None else _slot(parameter)
            beliefs[slot] = Belief(prior, partial(closure, owner), parameter)
    for name, parameter, prior in given:
        if not hasattr(prior, "log_prob"):
            raise ValueError(f'`priors["{name}"]` must be a GPyTorch prior, not a {type(prior).__name__}.')
        prior = copy.deepcopy(prior)
        if isinstance(prior, PCRangePrior):
            if parameter.name not in ("kappa", "lengthscale", "range") or parameter.role != "density":
                raise ValueError(f'A PCRangePrior belongs under `priors["kappa"]` or "range", not under "{name}".')
            attach_range_prior(prior, dim_of(parameter.owner) or 0)
            parameter = owned.get((id(parameter.owner), "range"), parameter._replace(attribute="range", raw=None))
        prior = prior.to("cpu", torch.float64) if isinstance(prior, torch.nn.Module) else prior
        beliefs[_slot(parameter)] = _believe(prior, parameter)
    return list(beliefs.values())


class CoefficientPrior(NamedTuple):
    """A normal density of the user's coefficients, as one of those on the design."""

    precision: Tensor
    pull: Tensor  # The gradient of the log density at 0.
    constant: float
    is_flat: bool

    @classmethod
    def read(cls, prior: Any, trend: Trend) -> "CoefficientPrior":
        change = trend.to_natural
        count, kept = change.shape
        if prior is None:
            return cls(change.new_zeros(kept, kept), change.new_zeros(kept), 0.0, True)
        try:
            if isinstance(prior, distributions.MultivariateNormal):
                precision = prior.precision_matrix.detach().cpu().double().reshape(count, count)
            elif isinstance(prior, distributions.Normal) and getattr(prior, "_transform", None) is None:
                precision = torch.diag(prior.scale.detach().cpu().double().expand(count) ** -2)
            else:
                raise TypeError(f"it is a {type(prior).__name__}")
            mean = prior.loc.detach().cpu().double().expand(count)
        except (TypeError, RuntimeError) as error:
            raise ValueError(
                f'`priors["coefficients"]` must be a normal prior, such as `NormalPrior(0.0, 1.0)`, with one mean and '
                f"scale for all {count} coefficients or one for each ({error})."
            ) from error
        constant = (torch.logdet(precision / (2 * torch.pi)) - mean @ precision @ mean).item() / 2
        return cls(change.T @ precision @ change, change.T @ precision @ mean, constant, False)

    def log_density(self, coefficients: Tensor) -> float:
        return self.constant + (coefficients @ (self.pull - self.precision @ coefficients / 2)).item()

    def gradient(self, coefficients: Tensor) -> Tensor:
        return self.pull - self.precision @ coefficients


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


def describe_prior(prior: Any) -> dict[str, Any] | None:
    """None unless it is one of ours, or a standard one from torch or GPyTorch."""
    prior = prior.whole if isinstance(prior, Truncated) else prior
    if type(prior) in (PCRangePrior, PCVariancePrior):
        size = prior.scale.item() ** (0.5 if type(prior) is PCVariancePrior else 1)
        return {"class": type(prior).__name__, "arguments": [size, (-prior.rate).exp().item()]}
    name = type(prior).__name__.removesuffix("Prior")
    stock = getattr(distributions, name, None), getattr(gpytorch.priors, f"{name}Prior", None)
    if name not in _ARGUMENTS or type(prior) not in stock or getattr(prior, "_transform", None) is not None:
        return None
    return {"class": name, "arguments": [getattr(prior, argument).tolist() for argument in _ARGUMENTS[name]]}


def rebuild_prior(description: dict[str, Any]) -> Any:
    name, arguments = description["class"], description["arguments"]
    if name not in _ARGUMENTS:
        return {"PCRangePrior": PCRangePrior, "PCVariancePrior": PCVariancePrior}[name](*arguments)
    return getattr(distributions, name)(*(torch.tensor(argument, dtype=torch.float64) for argument in arguments))

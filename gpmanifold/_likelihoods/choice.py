"""From what the user passes as `likelihood` to one of ours, and from one of ours to plain data and back."""

from typing import Any

import gpytorch

from gpmanifold._inputs import require_choice
from gpmanifold._likelihoods.beta import Beta
from gpmanifold._likelihoods.binomial import Binomial
from gpmanifold._likelihoods.continuous import Gamma, Gaussian, StudentT
from gpmanifold._likelihoods.counts import NegativeBinomial, PointProcess, Poisson
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._likelihoods.lognormal import Lognormal
from gpmanifold._likelihoods.tweedie import Tweedie
from gpmanifold._likelihoods.wrapped import Wrapped
from gpmanifold._likelihoods.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from gpmanifold._likelihoods.zero_truncated import ZeroTruncatedNegativeBinomial, ZeroTruncatedPoisson

_FAMILIES: tuple[Any, ...] = (
    Gaussian,
    StudentT,
    Binomial,
    Poisson,
    NegativeBinomial,
    ZeroInflatedPoisson,
    ZeroInflatedNegativeBinomial,
    Gamma,
    Lognormal,
    Beta,
    Tweedie,
    PointProcess,
)
BUILT_IN = {family.name: family for family in _FAMILIES}
POSITIVE_PARTS: dict[str, Any] = {
    "gamma": Gamma,
    "lognormal": Lognormal,
    "beta": Beta,
    "poisson": ZeroTruncatedPoisson,
    "negative_binomial": ZeroTruncatedNegativeBinomial,
}


def as_likelihood(likelihood: Any, link: str | None = None) -> Likelihood:
    """The likelihood of this name and link, or one that holds a copy of this instance of a GPyTorch likelihood."""
    stock = gpytorch.likelihoods
    if isinstance(likelihood, stock.FixedNoiseGaussianLikelihood):
        raise ValueError('`likelihood` cannot hold a noise for each point. Use "gaussian", with `known_noise`.')
    if isinstance(likelihood, stock.SoftmaxLikelihood | stock.MultitaskGaussianLikelihood | stock.LikelihoodList):
        raise ValueError(f"`likelihood` must be one-dimensional, which a {type(likelihood).__name__} is not.")
    if isinstance(likelihood, stock.Likelihood):
        likelihood = Wrapped(likelihood)
    if isinstance(likelihood, Likelihood):
        if link is None:
            return likelihood
        if likelihood.module is not None:
            raise ValueError(f"`link` cannot be chosen for a {likelihood.name}, which has its own. Leave it out.")
        return type(likelihood)(link, **likelihood.values)
    if not isinstance(likelihood, str):
        raise ValueError(
            f"`likelihood` must be one of {list(BUILT_IN)} or an instance of a GPyTorch likelihood, not "
            f'{likelihood!r}. For zeros and positive amounts, it may also be a hurdle, such as `Hurdle("gamma")`.'
        )
    if likelihood.lower().startswith(("hurdle", "delta")):
        raise ValueError(f'`likelihood` cannot be {likelihood!r}. A hurdle is an object, such as `Hurdle("gamma")`.')
    require_choice(likelihood, "likelihood", tuple(BUILT_IN))
    return BUILT_IN[likelihood](link)


def positive_part(name: str) -> Likelihood:
    """The likelihood of a hurdle's positive values. Counts are truncated at 0."""
    require_choice(name, "positive", tuple(POSITIVE_PARTS))
    return POSITIVE_PARTS[name]()


def describe_likelihood(likelihood: Likelihood) -> dict[str, Any]:
    """Its name, link and values, as JSON can hold them. A GPyTorch likelihood's module has to be saved apart."""
    return {"name": likelihood.name, "link": likelihood.link, "values": likelihood.values}


def rebuild_likelihood(description: dict[str, Any], module: Any = None) -> Likelihood:
    """The likelihood that was described, or one with a copy of `module`. Older descriptions have no link."""
    if module is not None:
        return as_likelihood(module)
    families = BUILT_IN | {family.name: family for family in POSITIVE_PARTS.values()}
    if description["name"] not in families:
        raise ValueError(f"The likelihood {description['name']!r} is not built in, and its module was not given.")
    return families[description["name"]](description.get("link"), **description["values"])

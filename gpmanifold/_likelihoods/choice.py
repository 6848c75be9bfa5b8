"""From what the user passes as `likelihood` to one of ours."""

from typing import Any

import gpytorch

from gpmanifold._inputs import require_choice
from gpmanifold._likelihoods.continuous import Gamma, Gaussian, StudentT
from gpmanifold._likelihoods.counts import Binomial, NegativeBinomial, PointProcess, Poisson
from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._likelihoods.tweedie import Tweedie
from gpmanifold._likelihoods.wrapped import Wrapped

_KINDS: tuple[Any, ...] = (Gaussian, StudentT, Binomial, Poisson, NegativeBinomial, Gamma, Tweedie, PointProcess)
BUILT_IN = {kind.name: kind for kind in _KINDS}


def as_likelihood(likelihood: Any) -> Likelihood:
    """From a name, or from an instance of a GPyTorch likelihood, which is copied."""
    stock = gpytorch.likelihoods
    if isinstance(likelihood, Likelihood):
        return likelihood
    if isinstance(likelihood, stock.FixedNoiseGaussianLikelihood):
        raise ValueError('`likelihood` cannot hold a noise for each point. Use "gaussian", with `known_noise`.')
    if isinstance(likelihood, stock.SoftmaxLikelihood | stock.MultitaskGaussianLikelihood | stock.LikelihoodList):
        raise ValueError(f"`likelihood` must be one-dimensional, which a {type(likelihood).__name__} is not.")
    if isinstance(likelihood, stock.Likelihood):
        return Wrapped(likelihood)
    if not isinstance(likelihood, str):
        raise ValueError(
            f"`likelihood` must be one of {list(BUILT_IN)} or an instance of a GPyTorch likelihood, not {likelihood!r}."
        )
    require_choice(likelihood, "likelihood", tuple(BUILT_IN))
    return BUILT_IN[likelihood]()

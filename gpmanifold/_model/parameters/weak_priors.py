"""The distributions that default priors are made of, each with its description for people."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal, StudentT, Uniform

from gpmanifold._model.parameters.parameter import DefaultPrior

_SCORE = 1.96  # Of a central 95% interval.
# A half-t with these degrees of freedom and this multiple of the data's spread is a usual weak prior on a deviation.
_HALF_T_DEGREES, _HALF_T_SCALE = 3, 2.5


class Density(NamedTuple):
    """A distribution that is given by its log density alone."""

    log_prob: Callable[[Tensor], Tensor]


def _tensors(*values: Any) -> list[Any]:
    return [torch.as_tensor(value, dtype=torch.float64) for value in values]


def log_normal(median: float, log_deviation: float) -> DefaultPrior:
    low, high = (median * math.exp(side * _SCORE * log_deviation) for side in (-1, 1))
    distribution = LogNormal(*_tensors(math.log(median), log_deviation))
    return DefaultPrior(distribution, f"log-normal, 95% from {low:.3g} to {high:.3g}")


def log_normal_between(low: float, high: float) -> DefaultPrior:
    """With 95% between these values, unless that would make the log's standard deviation less than 1."""
    return log_normal(math.sqrt(low * high), max(math.log(high / low) / (2 * _SCORE), 1.0))


def normal(deviation: Tensor) -> DefaultPrior:
    text = f"normal about 0, standard deviation up to {deviation.max():.3g}"
    return DefaultPrior(Normal(0 * deviation, deviation), text)


def uniform(low: float, high: float) -> DefaultPrior:
    return DefaultPrior(Uniform(*_tensors(low, high)), f"uniform from {low:g} to {high:g}")


def half_t_root(variance: float) -> DefaultPrior:
    """A density of a variance whose square root is half-t, wide enough for `variance`."""
    root = StudentT(*_tensors(_HALF_T_DEGREES, 0, _HALF_T_SCALE * math.sqrt(variance)))
    text = f"its root is half-t, {_HALF_T_DEGREES} degrees of freedom, scale {root.scale:.3g}"
    return DefaultPrior(Density(lambda value: root.log_prob(value.sqrt()) - value.log() / 2), text)

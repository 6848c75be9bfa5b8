"""The parameters of a response's likelihood."""

import math
from typing import Any

from gpmanifold._likelihoods.likelihood import Limit
from gpmanifold._model.data import ResponseData
from gpmanifold._model.parameters import weak_priors
from gpmanifold._model.parameters.modules import parameters_of
from gpmanifold._model.parameters.numbers import VARIANCE_FACTOR
from gpmanifold._model.parameters.parameter import LOG_NOISE, DefaultPrior, Parameter, Positive
from gpmanifold._model.scales import TermScales
from gpmanifold._model.state import State

_MOST_NOISE = 100  # Times the data's spread. The noise can hardly exceed that, so this only stops a runaway.


class LikelihoodNumber(Positive):
    """A number that a built-in likelihood declares. Likelihoods never change, so setting it replaces the state's."""

    def __init__(self, state: State, index: int, name: str, data: ResponseData, limit: Limit) -> None:
        super().__init__(state, f"{name} of {index}", limit)
        self.name, self._key, self._index, self._data = name, name, index, data

    def read(self) -> float:
        return self.owner.likelihoods[self._index].values[self._key]

    def set(self, value: Any) -> None:
        likelihoods = self.owner.likelihoods
        likelihoods[self._index] = likelihoods[self._index].with_values(**{self._key: float(value)})

    def default_prior(self) -> DefaultPrior:
        if math.isfinite(self.support[1]):
            return weak_priors.uniform(*self.support)
        likelihood, data = self.owner.likelihoods[self._index], self._data
        return weak_priors.log_normal(*likelihood.default_prior(self._key, data.observations, data.used_rows.offset))


class Noise(LikelihoodNumber):
    """A variance in the units of the linear predictor, whose size is known from the data's `spread`."""

    scale = LOG_NOISE

    def __init__(self, state: State, index: int, name: str, data: ResponseData, spread: float) -> None:
        super().__init__(state, index, name, data, Limit(0, math.inf, spread / VARIANCE_FACTOR, _MOST_NOISE * spread))
        self._spread = spread

    def default_prior(self) -> DefaultPrior:
        return weak_priors.half_t_root(self._spread)


def likelihood_parameters(state: State, index: int, data: ResponseData, spread: float) -> list[Parameter]:
    """Those of the likelihood of the response with this index."""
    likelihood = state.likelihoods[index]
    limits = likelihood.limits(data.observations)
    parameters: list[Parameter] = [
        Noise(state, index, name, data, spread)
        if name == likelihood.noise_name
        else LikelihoodNumber(state, index, name, data, limits[name])
        for name in likelihood.values
    ]
    if likelihood.module is not None:
        parameters += parameters_of(likelihood.module, "likelihood", TermScales(spread))
    for parameter in parameters:
        parameter.response = index
    return parameters

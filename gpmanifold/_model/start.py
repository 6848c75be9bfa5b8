"""A first guess at each response's linear predictor, and from it the scales and starting values of the parameters."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._likelihoods.likelihood import Likelihood
from gpmanifold._model.data import Data, ResponseData
from gpmanifold._model.parameters.names import hold, list_parameters, resolve
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.scales import Scales, TermScales
from gpmanifold._model.state import State
from gpmanifold._model.terms.kind import Residuals
from gpmanifold._model.terms.variogram import SHORTEST_START

_ROUNDING = 1e-14  # Residuals below this share of the data's size are rounding, and the data are constant.
_RANGES_APART = 5.0  # The factor between the starting ranges of fields that see the same columns.
# The share of the spread that starts as noise in a response whose terms all come through loadings.
_NOISE_SHARE_WITHOUT_TERMS = 0.5


class FirstGuess(NamedTuple):
    """What one response's own values say, with no terms.

    Attributes:
        likelihood: With starting values.
        predictor: A guess at the linear predictor in each row.
        coefficients: Of its regression on the design.
        residual: What that leaves.
        spread: The variance that the terms and any noise have to explain. It is 1 if the predictor has no unit.
        is_constant: Whether nothing is left to explain.
    """

    likelihood: Likelihood
    predictor: Tensor
    coefficients: Tensor
    residual: Tensor
    spread: float
    is_constant: bool


def first_guess(response: ResponseData, likelihood: Likelihood, ranks: Ranks) -> FirstGuess:
    offset = response.used_rows.offset
    started, predictor = likelihood.start(response.observations, offset)
    predictor = _within_exact_rows(response, predictor)
    started, weights = ranks.gather(started)[0], _relative_weights(response, predictor - offset, ranks)
    coefficients, residual = response.trend.regress(response.design, predictor - offset, ranks)
    if weights is not None:
        design = response.design
        gram, moment = ranks.total(design.T @ (weights[:, None] * design), design.T @ (weights * residual))
        shift = torch.linalg.pinv(gram, hermitian=True) @ moment
        coefficients, residual = coefficients + shift, (residual - design @ shift) * weights.sqrt()
    if not (likelihood.predictor_has_units or likelihood.noise_name):
        return FirstGuess(started, predictor, coefficients, residual, 1.0, False)
    count, squares = ranks.total(
        len(residual) if weights is None else weights.sum().item(), residual.square().sum().item()
    )
    spread, size = squares / count, max(ranks.gather(predictor.abs().max().item()))
    is_constant = spread <= (_ROUNDING * size) ** 2
    # With nothing to explain, the variances rest at the level of rounding.
    spread = (_ROUNDING / 10 * (size or 1.0)) ** 2 if is_constant else spread
    return FirstGuess(started, predictor, coefficients, residual * (not is_constant), spread, is_constant)


def _within_exact_rows(response: ResponseData, predictor: Tensor) -> Tensor:
    """The guess, with limits that say nothing moved in. "At most a million" is no sign of a large value."""
    sides, offset = response.at_used(response.censored), response.used_rows.offset
    if sides is None or not len(exact := (predictor - offset)[sides == 0]):
        return predictor
    predictor = torch.where(sides < 0, predictor.minimum(offset + exact.max()), predictor)
    return torch.where(sides > 0, predictor.maximum(offset + exact.min()), predictor)


def _relative_weights(response: ResponseData, values: Tensor, ranks: Ranks) -> Tensor | None:
    """Weights up to 1, so that rows that count for little do not set the scales. None if all would be equal."""
    of_noise, given = _weights_of_known_noise(response, values, ranks), response.at_used(response.weights)
    if given is None:
        return of_noise
    relative = (given / ranks.gather(given.median().item())[0]).clamp_max(1)
    return relative if of_noise is None else relative * of_noise


def _weights_of_known_noise(response: ResponseData, values: Tensor, ranks: Ranks) -> Tensor | None:
    known = response.used_rows.known_noise
    least, most = min(ranks.gather(known.min().item())), max(ranks.gather(known.max().item()))
    if least == most:
        return None
    best = values[known <= known.median()]
    typical = ranks.gather(best.var(correction=0).item())[0] + least
    return typical / (typical + known - least) if typical else None


def measure_scales(data: Data, guesses: list[FirstGuess]) -> Scales:
    """Each term is measured on the first response that has it."""
    scales, alike = [], defaultdict(list)
    for index, term in enumerate(data.terms):
        first = data.responses_with(index)[0]
        guess, placement = guesses[first], data.responses[first].used_rows.placements[index]
        residual = guess.residual.numpy()
        residuals = Residuals(residual / (residual.std() or 1.0), guess.spread, guess.likelihood.noise_name is None)
        scales.append(term.measure(placement, residuals))
        if scales[-1].range is not None:
            alike[first, *term.columns].append(index)
    for indices in alike.values():
        # Fields that see the same columns must start apart, or they would stay together.
        for place, index in enumerate(sorted(indices, key=lambda index: scales[index].edge)):
            scales[index] = _stretched(scales[index], _RANGES_APART ** (place - (len(indices) - 1) / 2))
    return Scales(scales, [guess.spread for guess in guesses])


def _stretched(scales: TermScales, factor: float) -> TermScales:
    assert scales.range is not None
    shortest = SHORTEST_START * scales.edge
    return scales._replace(range=float(np.clip(scales.range * factor, shortest, max(scales.extent / 2, shortest))))


def set_start(data: Data, state: State, guesses: list[FirstGuess], scales: Scales, fixed: dict[str, Any]) -> None:
    """Share each response's spread out among its noise and the terms that it is the first to have."""
    for index, guess in enumerate(guesses):
        own = [term for term in data.responses[index].reader.terms if index not in state.terms[term].loadings]
        likelihood, share = guess.likelihood, 0.0
        if likelihood.noise_name is not None:
            share = min((scales.terms[term].noise_share for term in own), default=_NOISE_SHARE_WITHOUT_TERMS)
            likelihood = likelihood.with_values(**{likelihood.noise_name: guess.spread * share})
        state.likelihoods[index] = likelihood
        for term in own:
            state.terms[term].numbers["variance"] = scales.terms[term].variance * (1 - share) / len(own)
    # A density's starting range depends on its exponent and on its metric, so those are held first.
    tensors = {name: each for name, each in list_parameters(data, state, scales).items() if each.is_module_tensor}
    known = {*tensors, *(each.name for each in tensors.values())}
    hold(resolve("fixed", {name: value for name, value in fixed.items() if name in known}, tensors))
    for each, values, own_scales in zip(data.terms, state.terms, scales.terms, strict=True):
        each.start(values, own_scales)

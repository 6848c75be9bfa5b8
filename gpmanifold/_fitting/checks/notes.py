"""The notes on a finished fit: what the data did not settle, and what the mesh does not suit."""

import math

import numpy as np

from gpmanifold._fitting.checks.resolution import sufficient_edge
from gpmanifold._fitting.search.newton import Optimum
from gpmanifold._fitting.search.objective import Objective
from gpmanifold._model.data import Data
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.parameters.parameter import Parameter
from gpmanifold._model.scales import Scales
from gpmanifold._model.start import FirstGuess
from gpmanifold._model.terms.field_notes import unresolved_note

# What three or four needless parameters gain by chance, once in some thirty fits.
_CHANCE_GAIN = 5.0
# A standard error of the predictor, on the scale of a logit or a log, that only a lack of any information gives.
_VAGUE_PREDICTOR = 10.0


def notes_on(
    objective: Objective, optimum: Optimum, covariance: np.ndarray, guesses: list[FirstGuess], scales: Scales
) -> list[FitWarning]:
    """The objective's state must be at the optimum, where θ has this covariance."""
    data, space, notes = objective.data, objective.space, _collinear(objective.data)
    if any(guess.is_constant for guess in guesses):
        message = f"`y` is constant once the covariates are removed, so {_subject(space.free)} not identified."
        return [*notes, FitWarning(message, code="constant_response")]
    if not optimum.converged:
        message = "The fit did not converge within its limit of steps. Hold a parameter, or add `priors`."
        notes.append(FitWarning(message, code="not_converged"))
    with objective.ranks.together():
        own = sufficient_edge(objective, optimum.result)
    edges = dict(filter(None, objective.ranks.gather(own)))
    if not edges and _is_noise_alone(objective, optimum):
        of_terms = [each for each in space.free if each.response is None]
        message = f"Noise alone explains `y` about as well as a field does, so {_subject(of_terms)} not identified."
        return [*notes, FitWarning(message, code="not_identified")]
    notes += _on_parameters(objective, covariance) + _separation(objective, optimum)
    for index, (term, values, own_scales) in enumerate(zip(data.terms, space.state.terms, scales.terms, strict=True)):
        if index in edges:
            notes.append(unresolved_note(term.name, edges[index]))
        else:
            notes += term.notes(values, own_scales, data.placement(index))
    return notes


def _collinear(data: Data) -> list[FitWarning]:
    notes = []
    for response in data.responses:
        if len(redundant := np.flatnonzero(~response.trend.mixing.any(1)) - response.trend.intercept):
            names, encoding = response.reader.coefficient_names(data.terms), response.reader.encoding
            is_named = encoding.named or response.name or len(names) > len(encoding.names)
            which = [response.prefix + names[column] for column in redundant] if is_named else redundant.tolist()
            message = (
                f"The coefficients of `covariates` columns {which} are not identified: they are collinear with the "
                "intercept or with earlier columns, and were set to 0."
            )
            notes.append(FitWarning(message, code="collinear"))
    return notes


def _is_noise_alone(objective: Objective, optimum: Optimum) -> bool:
    """Whether a lone Gaussian response, with all variances free, is fitted as well by independent noise."""
    (spread, *others), terms = objective.problem.spreads, objective.data.terms
    if others or sum(scale.is_variance for scale in objective.scales) <= len(terms):
        return False
    noise_alone = -objective.count * (math.log(2 * math.pi * spread) + 1) / 2
    return -0.5 <= optimum.result.log_likelihood - noise_alone < _CHANCE_GAIN - 0.5


def _on_parameters(objective: Objective, covariance: np.ndarray) -> list[FitWarning]:
    space, vague, notes = objective.space, [], []
    for parameter in space.free:
        places = space.places(parameter)
        arguments = [space.coordinates[place] for place in places], covariance[np.ix_(places, places)]
        if parameter.is_vague(*arguments):
            vague.append(parameter)
        if (message := parameter.doubt(*arguments)) is not None:
            notes.append(FitWarning(message, code="not_identified", term=_term_of([parameter], objective.data)))
    if not vague:
        return notes
    message = (
        f"From these data, {_subject(vague)} not identified: the estimate is at a bound, or the likelihood is flat "
        "around it. Use `fixed` or `priors`."
    )
    return [FitWarning(message, code="not_identified", term=_term_of(vague, objective.data)), *notes]


def _separation(objective: Objective, optimum: Optimum) -> list[FitWarning]:
    """A predictor that runs off to infinity has no weight left, and so no precision."""
    data, vague = objective.data, []
    for response, span, likelihood in zip(
        data.responses, data.coefficient_spans, objective.space.state.likelihoods, strict=True
    ):
        if likelihood.support[0] == -math.inf:
            continue
        trend, covariance = response.trend, optimum.result.coefficient_covariance[span, span].numpy()
        sizes = np.append(
            [1.0] * trend.intercept, np.sqrt(np.square(response.used_rows.covariates - trend.centre).mean(0))
        )
        errors = np.sqrt(np.abs((trend.mixing @ covariance * trend.mixing).sum(1)))
        names = ["intercept"] * trend.intercept + response.reader.coefficient_names(data.terms)
        vague += [
            response.prefix + name
            for name, error in zip(names, errors * sizes, strict=True)
            if error > _VAGUE_PREDICTOR
        ]
    message = (
        f"The coefficients of {vague} are not identified: `y` is all zeros or all successes, or they separate those "
        'from the rest. Give them a prior: `priors={"coefficients": NormalPrior(0.0, 3.0)}`.'
    )
    return [FitWarning(message, code="separation")] if vague else []


def _term_of(parameters: list[Parameter], data: Data) -> str | None:
    """The name of the term that all these parameters belong to, if there is one."""
    first, *others = {next(iter(each.changes), None) for each in parameters}
    return None if others or first is None else data.terms[first].name


def _subject(parameters: list[Parameter]) -> str:
    names = [each.names[0] for each in parameters]
    return f"{', '.join(names) or 'the field'} {'are' if len(names) > 1 else 'is'}"

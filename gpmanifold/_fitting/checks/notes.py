"""The notes on a finished fit: what the data do not identify, and what the mesh does not suit."""

from typing import Any

import numpy as np

from gpmanifold._fitting.checks.basis import basis_notes
from gpmanifold._fitting.checks.needless import is_noise_alone, needless_terms
from gpmanifold._fitting.checks.resolution import sufficient_edge
from gpmanifold._fitting.checks.separated import separation_notes
from gpmanifold._fitting.search.newton import Optimum
from gpmanifold._fitting.search.objective import Objective
from gpmanifold._model.data import Data
from gpmanifold._model.duplicates import copied_rows
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.parameters.parameter import Parameter
from gpmanifold._model.scales import Scales
from gpmanifold._model.separation import Separation
from gpmanifold._model.start import FirstGuess
from gpmanifold._model.terms.field_notes import is_short_by_chance, unresolved_note


def notes_on(
    objective: Objective,
    optimum: Optimum,
    covariance: np.ndarray,
    errors: dict[str, Any],
    guesses: list[FirstGuess],
    scales: Scales,
    separated: Separation,
) -> list[FitWarning]:
    """The objective's state must be at the optimum, where θ has this covariance and the parameters these errors."""
    data, space, ranks = objective.data, objective.space, objective.ranks
    notes = _collinear(data) + separation_notes(data, separated)
    if any(guess.is_constant for guess in guesses):
        message = f"`y` is constant once the covariates are removed, so {_subject(space.free)} not identified."
        return [*notes, FitWarning(message, code="constant_response")]
    if not optimum.converged:
        message = "The fit did not converge within its limit of steps. Hold a parameter, or add `priors`."
        notes.append(FitWarning(message, code="not_converged"))
    if _is_mostly_copies(objective):  # That has its note, and explains whatever else is odd in the estimates.
        return notes
    notes += basis_notes(objective, optimum.result)
    unseen = _seen_by_separated_rows_alone(objective, separated)
    with ranks.together():
        own = sufficient_edge(objective, optimum.result, skipped=unseen)
    edges = dict(filter(None, ranks.gather(own)))
    if not edges and is_noise_alone(objective, optimum):
        return notes + _noise_alone(objective)
    needless = [term for term in sorted({*unseen, *needless_terms(objective, optimum)}) if term not in edges]
    notes += [note for term in needless for note in _needless(objective, term, term in unseen)]
    notes += _on_parameters(objective, covariance, needless)
    for index, (term, values, own_scales) in enumerate(zip(data.terms, space.state.terms, scales.terms, strict=True)):
        if index in needless:  # Its estimates are chance, and say nothing about its mesh.
            continue
        on_term = term.notes(values, own_scales, data.placement(index))
        if is_short_by_chance(values, own_scales, errors.get(f"{term.prefix}range")):
            on_term = [note for note in on_term if note.code != "coarse_mesh"]
        if index in edges:  # That the data vary within the cells explains a range that is too short or too long.
            notes.append(unresolved_note(term.name, edges[index]))
            on_term = [note for note in on_term if note.code not in ("coarse_mesh", "long_range")]
        notes += on_term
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


def _is_mostly_copies(objective: Objective) -> bool:
    pairs = zip(objective.data.responses, objective.space.state.likelihoods, strict=True)
    (copies,) = objective.ranks.total(sum(len(copied_rows(*pair)) for pair in pairs))
    return 2 * copies >= objective.count


def _seen_by_separated_rows_alone(objective: Objective, separated: Separation) -> list[int]:
    """The terms about which no row says anything, as when `y` is all zeros."""
    if not separated.exists:
        return []
    placements = objective.data.stacking.placements
    is_unseen = [separated.rows[placements[term][0]].all() for term in range(len(objective.data.terms))]
    return np.flatnonzero(np.all(objective.ranks.gather(is_unseen), axis=0)).tolist()


def _noise_alone(objective: Objective) -> list[FitWarning]:
    terms, free = objective.data.terms, [each for each in objective.space.free if each.response is None]
    if any(term.trend_names for term in terms) and len(terms) == 1:
        return []  # A smooth that is a straight line is a sound result.
    subject, advice = ("the term does", "the term") if len(terms) == 1 else ("the terms do", "them")
    if any(term.trend_names for term in terms):
        advice += ", and keep a smooth's column as a covariate"
    message = (
        f"Noise alone explains `y` about as well as {subject}, once the trend is removed, so {_subject(free)} not "
        f"identified. Drop {advice}."
    )
    return [FitWarning(message, code="not_identified", term=terms[0].name if len(terms) == 1 else None)]


def _needless(objective: Objective, index: int, is_unseen: bool) -> list[FitWarning]:
    term = objective.data.terms[index]
    own = [each for each in objective.space.free if set(each.changes) == {index}]
    if not own or (term.trend_names and not is_unseen):  # A smooth that is a straight line is a sound result.
        return []
    cause = "All its rows are separated" if is_unseen else "The fit is about as good with a variance of 0"
    message = (
        f"These data show no clear effect of the term{f' {term.name!r}' if term.name else ''}. {cause}, so "
        f"{_subject(own)} not identified. Drop the term. If the design of the study calls for it, keep it, with "
        "`fixed` or `priors`."
    )
    return [FitWarning(message, code="not_identified", term=term.name)]


def _on_parameters(objective: Objective, covariance: np.ndarray, needless: list[int]) -> list[FitWarning]:
    """Parameters that only needless terms have are passed over."""
    space, vague, notes = objective.space, [], []
    for parameter in space.free:
        if parameter.changes and set(parameter.changes) <= set(needless):
            continue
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


def _term_of(parameters: list[Parameter], data: Data) -> str | None:
    """The name of the term that all these parameters belong to, if there is one."""
    first, *others = {next(iter(each.changes), None) for each in parameters}
    return None if others or first is None else data.terms[first].name


def _subject(parameters: list[Parameter]) -> str:
    names = [each.names[0] for each in parameters]
    return f"{', '.join(names) or 'the field'} {'are' if len(names) > 1 else 'is'}"

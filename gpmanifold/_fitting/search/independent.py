"""Responses that share nothing, such as the two parts of a hurdle, as searches of their own.

The objective is then a sum, whose maximum is made of its parts' maxima. In one search, every part would be evaluated
for as many steps as the slowest needs.
"""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._fitting.conditioning.solver import Solver
from gpmanifold._fitting.search.newton import Optimum
from gpmanifold._fitting.search.objective import Objective, ObjectiveValue
from gpmanifold._fitting.search.setup import log_prior_like
from gpmanifold._model.data import Data
from gpmanifold._model.parameters.names import list_parameters
from gpmanifold._model.priors.coefficients import CoefficientPrior
from gpmanifold._model.scales import Scales
from gpmanifold._model.state import State


class Part(NamedTuple):
    """The objective of some responses, and the numbers in the whole of all that it has.

    Attributes:
        places: Of its entries in θ.
        columns: Of the design.
        rows: Among the stacked ones.
    """

    objective: Objective
    responses: list[int]
    terms: list[int]
    places: np.ndarray
    columns: Tensor
    rows: Tensor


def independent_parts(objective: Objective) -> list[Part]:
    """The parts of the objective at its present state, or none if it has to be searched whole."""
    data, labels = objective.data, objective.response_blocks()
    rows = data.log_likelihood(objective.space.state)
    # A part needs a term for its route, and the same kind of objective as the whole. Other responses join the first.
    own_labels = dict.fromkeys(
        label
        for label, response, own in zip(labels, data.responses, rows.parts, strict=True)
        if response.reader.terms and own.is_gaussian == rows.is_gaussian
    )
    if len(own_labels) < 2:
        return []
    labels = np.where(np.isin(labels, list(own_labels)), labels, next(iter(own_labels)))
    parts = [
        _part(objective, np.flatnonzero(labels == label).tolist(), number) for number, label in enumerate(own_labels)
    ]
    return [] if None in parts else [part for part in parts if part is not None]


def _part(whole: Objective, responses: list[int], number: int) -> Part | None:
    """None if a parameter has another name in the part. A module's tensor yields its name to other responses'."""
    problem = whole.problem
    terms = sorted({term for response in responses for term in whole.data.responses[response].reader.terms})
    data, state = _restricted(whole.data, whole.space.state.snapshot(), responses, terms)
    scales = Scales([problem.scales.terms[term] for term in terms], [problem.spreads[each] for each in responses])
    named = list_parameters(data, state, scales)
    if not named.keys() <= whole.space.named.keys():
        return None
    log_prior = log_prior_like(whole.log_prior, data, state, named)
    columns, rows = (
        torch.cat([torch.arange(spans[response].start, spans[response].stop) for response in responses])
        for spans in (whole.data.coefficient_spans, whole.data.stacking.spans)
    )
    precision, linear, _ = problem.coefficient_prior
    solver = Solver(data, copy.copy(whole.solver.router))
    solver.router.seed += number  # Parts with the same probes would err alike.
    solver.workspaces = [whole.solver.workspaces[term] for term in terms]
    problem = problem._replace(
        solver=solver,
        log_prior=log_prior,
        coefficient_prior=CoefficientPrior(precision[columns][:, columns], linear[columns], 0.0),
        scales=scales,
    )
    objective = whole.for_part(problem, columns, rows)
    places = [whole.space.places(whole.space.named[each.names[0]]) for each in objective.space.free]
    if len(objective.scales) > len(objective.space):
        places.append(len(whole.space) + columns.numpy())
    return Part(objective, responses, terms, np.concatenate([np.zeros(0, int), *places]), columns, rows)


def _restricted(data: Data, state: State, responses: list[int], terms: list[int]) -> tuple[Data, State]:
    """The model of these responses and their terms, both numbered anew."""
    kept = []
    for response in (data.responses[index] for index in responses):
        reader = replace(response.reader, terms=tuple(map(terms.index, response.reader.terms)))
        placements = {terms.index(term): placement for term, placement in response.rows.placements.items()}
        kept.append(replace(response, reader=reader, rows=replace(response.rows, placements=placements)))
    values = [
        replace(each, loadings={responses.index(response): value for response, value in each.loadings.items()})
        for each in (state.terms[term] for term in terms)
    ]
    data = replace(data, terms=tuple(data.terms[term] for term in terms), responses=tuple(kept), hurdles={})
    return data, State(values, [state.likelihoods[response] for response in responses])


def joined(whole: Objective, parts: list[Part], optima: list[Optimum]) -> Optimum:
    """The optimum of the whole, from those of its parts."""
    size, (count, width) = len(whole.scales), whole.data.design.shape
    theta, gradient, information = np.zeros(size), np.zeros(size), np.zeros((size, size))
    coefficients, covariance = torch.zeros(width).double(), torch.zeros(width, width).double()
    degrees: dict[int, int] = {}
    mode, results = torch.zeros(count).double(), [optimum.result for optimum in optima]
    for part, (result, own_gradient, own_information, _) in zip(parts, optima, strict=True):
        theta[part.places], gradient[part.places] = result.theta, own_gradient
        information[np.ix_(part.places, part.places)] = own_information
        coefficients[part.columns] = result.coefficients
        covariance[part.columns[:, None], part.columns] = result.coefficient_covariance
        degrees.update(zip(part.terms, result.degrees, strict=False))  # An exact route has none.
        if result.mode is not None:
            mode[part.rows] = result.mode
    log_likelihood = sum(each.log_likelihood for each in results)
    by_term = tuple(degrees.get(term, 1) for term in range(len(whole.data.terms))) if degrees else ()
    log_prior = whole.log_prior(theta[: len(whole.space)]) + whole.problem.coefficient_prior.log_density(coefficients)
    result = ObjectiveValue(
        theta,
        value=log_likelihood + log_prior,
        log_likelihood=log_likelihood,
        error=math.hypot(*(each.error for each in results)),
        degrees=by_term,
        patterns=tuple(whole.ranks.gather(by_term)),
        route=" and ".join(dict.fromkeys(route for each in results for route in each.route.split(" and "))),
        has_cheap_slopes=any(each.has_cheap_slopes for each in results),
        coefficients=coefficients,
        coefficient_covariance=covariance,
        mode=None if results[0].mode is None else mode,
    )
    return Optimum(result, gradient, information, all(optimum.converged for optimum in optima))

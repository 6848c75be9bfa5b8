"""Making the objective of a new fit from its first guesses, or that of a finished one from its estimates."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpmanifold._fitting.conditioning.solver import Solver
from gpmanifold._fitting.record import Record, Search
from gpmanifold._fitting.search.gaussian import GaussianObjective
from gpmanifold._fitting.search.laplace import LaplaceObjective
from gpmanifold._fitting.search.objective import Objective, Problem
from gpmanifold._inference.router import Router
from gpmanifold._model.data import Data
from gpmanifold._model.parameters.names import list_parameters, resolve
from gpmanifold._model.parameters.parameter import Parameter
from gpmanifold._model.parameters.space import ParameterSpace
from gpmanifold._model.priors.coefficients import CoefficientPrior
from gpmanifold._model.priors.density import LogPrior, ProperLogPrior
from gpmanifold._model.priors.prior import collect_priors, registered_priors
from gpmanifold._model.priors.saving import with_transform
from gpmanifold._model.priors.supports import confine
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.start import FirstGuess, measure_scales, set_start
from gpmanifold._model.state import State

# The regression without terms is only a start. Its steps move the predictor by at most the first, in units of the
# data's spread, and end at the second.
_LONGEST_MOVE, _SMALL_MOVE, _REGRESSION_STEPS = 2.0, 0.01, 25


def new_objective(
    solver: Solver, state: State, guesses: list[FirstGuess], fixed: dict, priors: dict, ranks: Ranks, reml: bool
) -> tuple[Objective, Search]:
    """The objective with the state at its starting values, and what it would take to search again."""
    data = solver.data
    scales = ranks.gather(measure_scales(data, guesses))[0]
    set_start(data, state, guesses, scales, fixed)
    space = ParameterSpace(state, list_parameters(data, state, scales), fixed)
    log_prior = _log_prior(data, space, priors)
    models = ranks.gather((list(space.named), len(space), space.read().round(9).tolist(), reml))
    if any(model != models[0] for model in models):
        raise ValueError("The processes of `process_group` were given different models. Pass each the same options.")
    coefficient_prior = CoefficientPrior.read(priors.get("coefficients"), data.to_natural)
    problem = Problem(solver, log_prior, coefficient_prior, scales, ranks, reml)
    search = Search(
        scales,
        fixed=list(dict.fromkeys(each.names[0] for each in space.held)),
        priors=_priors_by_name(log_prior) | {name: prior for name, prior in priors.items() if name == "coefficients"},
        module_priors=[each.name for each in log_prior.priors if not each.transform],
        bounds={each.names[0]: list(ends) for each in space.free if (ends := each.unusual_bounds()) != (None, None)},
    )
    return objective_from(problem, guesses), search


def _priors_by_name(log_prior: LogPrior) -> dict[str, Any]:
    """Its priors in the form of `fit`'s `priors`. Those with a closure of their own stay with their modules."""
    return {each.name: with_transform(each.distribution, each.transform) for each in log_prior.priors if each.transform}


def _log_prior(data: Data, space: ParameterSpace, priors: dict[str, Any]) -> LogPrior:
    """The sum of these priors and of the modules' own. The space is confined to their supports."""
    on_parameters = {name: prior for name, prior in priors.items() if name != "coefficients"}
    collected = collect_priors(space, data.modules(space.state), resolve("priors", on_parameters, space.named))
    confine(space, collected)
    return LogPrior(space, collected)


def log_prior_like(whole: LogPrior, data: Data, state: State, named: dict[str, Parameter]) -> LogPrior:
    """That of a model of some of the data, whose `named` parameters are held and have priors as in the whole."""
    held = {name: each.value for name, each in named.items() if whole.space.named[name] in whole.space.held}
    priors = {name: prior for name, prior in _priors_by_name(whole).items() if name in named}
    return _log_prior(data, ParameterSpace(state, named, held), priors)


def objective_from(problem: Problem, guesses: list[FirstGuess]) -> Objective:
    """The objective that starts from a first guess at each response."""
    rows = problem.solver.data.log_likelihood(problem.log_prior.space.state)
    if len(set(problem.ranks.gather(tuple(part.is_gaussian for part in rows.parts)))) > 1:
        raise ValueError(
            "With `process_group`, a Gaussian response needs `censored` rows in every process or in none. Share the "
            "replicates out differently, or fit in one process."
        )
    if rows.is_gaussian:
        return GaussianObjective(problem)
    if any(part.likelihood.is_gaussian and not part.gaussian_noise.all() for part in rows.parts):
        raise ValueError(
            "`fixed` holds a `noise` at 0, which needs every response to be Gaussian and no row to be censored. Hold "
            "it at a small positive value."
        )
    if problem.reml and problem.ranks.size > 1:
        raise ValueError("With `process_group`, `reml` needs Gaussian data. Fit in one process, or without `reml`.")
    return LaplaceObjective(problem, _regress(problem, guesses), torch.cat([guess.predictor for guess in guesses]))


def _regress(problem: Problem, guesses: list[FirstGuess]) -> Tensor:
    """The coefficients of the model without its terms, by Fisher's scoring. A weak ridge keeps them finite."""
    data, ranks, prior = problem.solver.data, problem.ranks, problem.coefficient_prior
    rows, design = data.log_likelihood(problem.log_prior.space.state), data.design
    coefficients = first = torch.cat([guess.coefficients for guess in guesses])
    counts = ranks.total(*(len(guess.predictor) for guess in guesses))
    ridge = torch.cat(
        [torch.full_like(g.coefficients, 1 / (n * g.spread)) for g, n in zip(guesses, counts, strict=True)]
    )
    units = torch.cat([torch.full_like(guess.predictor, math.sqrt(guess.spread)) for guess in guesses])
    for _ in range(_REGRESSION_STEPS):
        eta = data.offset + design @ coefficients
        gram, score = ranks.total(
            design.T @ (rows.information(eta)[:, None] * design), design.T @ rows.derivatives(eta)[0]
        )
        score = score + prior.gradient(coefficients) - ridge * (coefficients - first)
        step = torch.linalg.solve(gram + prior.precision + torch.diag(ridge), score)
        (move,) = ranks.total((design @ step / units).abs().max().item())
        coefficients = coefficients + step / max(move / _LONGEST_MOVE, 1)
        if move < _SMALL_MOVE:
            break
    return coefficients


def require_resumable(record: Record, what: str) -> None:
    """Refuse to search again from a fit that lacks some of its data or priors."""
    if record.options.distributed:
        raise ValueError(f"{what} needs all the data, and this fit holds one process's share. Fit in one process.")
    registered = {path for path, *_ in registered_priors(record.data.modules(record.state))}
    lost = [name for name, prior in record.search.priors.items() if prior is None]
    if lost := lost + [path for path in record.search.module_priors if path not in registered]:
        raise ValueError(
            f"{what} needs the priors on {lost}, which are of a kind that a saved fit cannot hold. Fit again, or keep "
            "the fit as a pickle. A module of your own can also be handed to `load` with its priors registered."
        )


def resumed_space(record: Record) -> ParameterSpace:
    """The space of a finished fit, on a state of its own at the estimates, before any priors have their say."""
    state, search = record.state.snapshot(), record.search
    named = list_parameters(record.data, state, search.scales)
    for name, ends in search.bounds.items():
        named[name].bounds = ends[0], ends[1]
    return ParameterSpace(state, named, {name: named[name].value for name in search.fixed})


def resumed_objective(record: Record, *, for_posterior: bool = False) -> Objective:
    """The objective of a finished fit, whose `start()` is the estimates.

    For a posterior, its log prior is a proper density in θ, and the caller integrates over the coefficients.
    """
    data, search, options = record.data, record.search, record.options
    log_prior = _log_prior(data, resumed_space(record), search.priors)
    problem = Problem(
        Solver(data, Router(options.solver, options.seed)),
        ProperLogPrior(log_prior) if for_posterior else log_prior,
        record.coefficient_prior,
        search.scales,
        Ranks(),
        options.reml and not for_posterior,
    )
    if record.mode is None:
        return GaussianObjective(problem)
    return LaplaceObjective(
        problem, torch.from_numpy(np.array(record.estimates.design_coefficients, float)), record.mode
    )

"""Making the objective of a new fit from default starts, or that of a finished one from its estimates."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpmanifold._field.densities.density import batch_shape_of
from gpmanifold._field.field import adopt
from gpmanifold._fitting.gaussian import GaussianObjective
from gpmanifold._fitting.laplace import LaplaceObjective
from gpmanifold._fitting.objective import Objective, Solver
from gpmanifold._fitting.record import Record
from gpmanifold._inference.router import Router
from gpmanifold._likelihoods.likelihood import Likelihood, Limit
from gpmanifold._model.axes import Times
from gpmanifold._model.data import Data
from gpmanifold._model.parameters import Parameters, hold, resolve
from gpmanifold._model.priors import CoefficientPrior
from gpmanifold._model.start import Scales, measure_scales
from gpmanifold._model.state import State, by_name, list_parameters
from gpmanifold._model.team import Team

_REGRESSION_STEPS = 25


class Rough(NamedTuple):
    """A first look at the data. `spread` is the variance that the terms have to explain, with a Gaussian noise."""

    likelihood: Likelihood
    predictor: Tensor
    coefficients: Tensor
    residual: Tensor
    spread: float
    is_constant: bool

    @classmethod
    def look(cls, data: Data, likelihood: Likelihood, team: Team) -> "Rough":
        started, predictor = likelihood.start(data.response, data.offset)
        coefficients, residual = data.trend.regress(data.design, predictor - data.offset, team)
        count, squares = team.total(len(data), residual.square().sum().item())
        spread, size = squares / count, max(team.gather(predictor.abs().max().item()))
        is_constant = spread <= (1e-14 * size) ** 2
        if likelihood.link not in ("identity", "own"):
            return cls(team.gather(started)[0], predictor, coefficients, residual, 1.0, False)
        # With nothing to explain, the variances rest at the level of rounding.
        spread = (1e-15 * (size or 1.0)) ** 2 if is_constant else spread
        return cls(team.gather(started)[0], predictor, coefficients, residual, spread, is_constant)


def _limits(likelihood: Likelihood, data: Data, spread: float, team: Team) -> dict[str, Limit]:
    noise = {"noise": Limit(0, math.inf, 1e-7 * spread, 100 * spread)} if likelihood.link == "identity" else {}
    return team.gather(likelihood.limits(data.response) | noise)[0]


def _regress(data: Data, rough: Rough, prior: CoefficientPrior, team: Team) -> Tensor:
    """The coefficients of the model without its terms, roughly, and kept finite by a weak pull to the first look."""
    likelihood, design, coefficients = rough.likelihood, data.design, rough.coefficients
    (count,) = team.total(len(data))
    ridge = torch.eye(len(coefficients), dtype=torch.float64) / (count * rough.spread)
    for _ in range(_REGRESSION_STEPS):
        eta = data.offset + design @ coefficients
        weights, first = likelihood.information(eta, data.response), likelihood.derivatives(eta, data.response)[0]
        gram, pull = team.total(design.T @ (weights[:, None] * design), design.T @ first)
        pull = pull + prior.gradient(coefficients) - ridge @ (coefficients - rough.coefficients)
        step = torch.linalg.solve(gram + prior.precision + ridge, pull)
        (length,) = team.total((design @ step).abs().max().item() / math.sqrt(rough.spread))
        coefficients = coefficients + step / max(length / 2, 1)
        if length < 0.01:
            break
    return coefficients


def _start(state: State, data: Data, scales: list[Scales], spread: float, fixed: dict[str, Any]) -> None:
    share = min(each.noise_share for each in scales) if state.likelihood.link == "identity" else 0.0
    for values, component, own in zip(state.terms, data.components, scales, strict=True):
        values.variance = own.variance * (1 - share) / len(scales)
        if isinstance(component.axis, Times) and not component.axis.walks:
            values.rate = 0.5 / component.axis.gap
    if "noise" in state.likelihood.values:
        state.likelihood = state.likelihood.with_values(noise=spread * share)
    # The starting range depends on these.
    named = {name: one for name, one in by_name(list_parameters(state), data.components).items() if one.raw is not None}
    early = {
        name: value for name, value in fixed.items() if name in named or name in {one.name for one in named.values()}
    }
    hold(resolve("fixed", early, named))
    for values, component, own in zip(state.terms, data.components, scales, strict=True):
        if component.domain is not None:
            adopt(values.density, component.domain.discretise(values.metric), length=own.range)
            if batch := batch_shape_of(values.density):  # type: ignore[arg-type]
                raise ValueError(f"`fit` takes one `density`, not a batch of shape {tuple(batch)}.")


def _objective(
    solver: Solver, parameters: Parameters, prior: CoefficientPrior, team: Team, spread: float, start: tuple
) -> Objective:
    if parameters.state.likelihood.name == "gaussian":
        return GaussianObjective(solver, parameters, prior, team)
    origin, guess = start
    return LaplaceObjective(solver, parameters, prior, team, origin, guess, spread)


def new_objective(
    solver: Solver, state: State, rough: Rough, fixed: dict[str, Any], priors: dict[str, Any], team: Team
) -> tuple[Objective, list[Scales]]:
    data, is_gaussian = solver.data, state.likelihood.name == "gaussian"
    residual = rough.residual.numpy() * (not rough.is_constant)
    scales = team.gather(measure_scales(data, residual, rough.spread, state.likelihood.link != "identity"))[0]
    state.likelihood = rough.likelihood
    _start(state, data, scales, rough.spread, fixed)
    prior, limits = (
        CoefficientPrior.read(priors.get("coefficients"), data.trend),
        _limits(state.likelihood, data, rough.spread, team),
    )
    parameters = Parameters(data.components, state, scales, limits, fixed, _without_coefficients(priors))
    models = team.gather((list(parameters.named), len(parameters), parameters.read().round(9).tolist()))
    if any(model != models[0] for model in models):
        raise ValueError("The processes of `process_group` were given different models. Pass each the same options.")
    start: tuple = ()
    if not is_gaussian:
        coefficients = _regress(data, rough._replace(likelihood=state.likelihood), prior, team)
        start = coefficients, rough.predictor
    return _objective(solver, parameters, prior, team, rough.spread, start), scales


def objective_on(whole: Objective, solver: Solver, rough: Rough, rows: np.ndarray) -> Objective:
    """The same parameters for some `rows` of the data, which `solver` has, with flat coefficients of their own."""
    data, team, start = solver.data, whole.team, ()
    prior = CoefficientPrior.read(None, data.trend)
    if isinstance(whole, LaplaceObjective):
        predictor = rough.predictor[rows]
        coefficients = data.trend.regress(data.design, predictor - data.offset, team)[0]
        own = rough._replace(likelihood=whole.parameters.state.likelihood, coefficients=coefficients)
        start = _regress(data, own, prior, team), predictor  # type: ignore[assignment]
    return _objective(solver, whole.parameters, prior, team, rough.spread, start)


def _without_coefficients(priors: dict[str, Any]) -> dict[str, Any]:
    return {name: prior for name, prior in priors.items() if name != "coefficients"}


def require_whole(record: Record, what: str) -> None:
    """Refuse to search again from a fit that lacks some of its data or priors."""
    if record.options.distributed:
        raise ValueError(f"{what} needs all the data, and this fit holds one process's share. Fit in one process.")
    if lost := [name for name, prior in record.search.priors.items() if prior is None]:
        raise ValueError(
            f"{what} needs the priors on {lost}, which are of a kind that a saved fit cannot hold. Fit again, or keep "
            "the fit as a pickle."
        )


def resumed_objective(
    record: Record, *, data: Data | None = None, state: State | None = None, priors: dict[str, Any] | None = None
) -> Objective:
    """The objective of a finished fit, whose `start()` is the estimates. It may have other data and state on a finer
    mesh, and `priors` for parameters that had none."""
    data, state, search, team = data or record.data, (state or record.state).frozen(), record.search, Team()
    priors, named = (priors or {}) | search.priors, by_name(list_parameters(state), data.components)
    fixed = {name: named[name].value for name in search.fixed}
    limits = _limits(state.likelihood, data, search.spread, team)
    parameters = Parameters(data.components, state, search.scales, limits, fixed, _without_coefficients(priors))
    if search.bounds is not None:  # They hold the constraints, which a saved density has lost.
        parameters.lower, parameters.upper = np.array(search.bounds, dtype=float).reshape(2, -1)
    solver = Solver(data, Router(record.options.solver, record.options.seed))
    start = torch.tensor(record.estimates.design_coefficients or [], dtype=torch.float64), record.mode
    return _objective(
        solver, parameters, CoefficientPrior.read(priors.get("coefficients"), data.trend), team, search.spread, start
    )

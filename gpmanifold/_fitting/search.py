"""Running a search to its end, and writing down what it found."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch

from gpmanifold._fitting.diagnostics import covariance_of, diagnose, standard_errors
from gpmanifold._fitting.laplace import LaplaceObjective
from gpmanifold._fitting.newton import Optimum, maximise, observed_information
from gpmanifold._fitting.objective import Height, Objective, Solver
from gpmanifold._fitting.pilot import pilot_estimates
from gpmanifold._fitting.record import Estimates, Search
from gpmanifold._fitting.setup import Rough
from gpmanifold._inference.router import Router
from gpmanifold._limits import AccuracyError
from gpmanifold._model.reading import Columns
from gpmanifold._model.start import Scales

_NEAR_ENOUGH = 2e-3


@contextmanager
def _progress(objective: Objective, shown: bool | None) -> Iterator[Callable[[Height], None]]:
    from tqdm.auto import tqdm  # In a notebook, importing it looks for widgets.

    parameters = objective.parameters
    if shown is None:
        shown = not objective.team.rank and ("ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty()))
    with tqdm(desc="Fitting", unit=" steps", disable=not shown) as bar:

        def report(height: Height) -> None:
            if shown:
                parameters.write(height.theta[: len(parameters)])
                values = {
                    name: f"{one.value.flatten()[0]:.4g}" for name, one in parameters.named.items() if not one.derived
                }
                bar.set_postfix({"log-likelihood": f"{height.log_likelihood:.2f}", **values}, refresh=False)
                bar.update()

        yield report


def _has_shortcut(objective: Objective) -> bool:
    """Whether exact steps are so dear that the search should come near on the iterative route first."""
    solver, state, data = objective.solver, objective.parameters.state.frozen(), objective.data
    noise = data.known_noise + state.likelihood.values.get("noise", 1.0)
    prior = solver.prior(state, noise, objective.parameters.freedom)
    dear = solver.router.is_expensive(prior, data.sites, noise, reweighted=isinstance(objective, LaplaceObjective))
    return all(objective.team.gather(dear)) and len(objective.parameters) > 0


def find_optimum(objective: Objective, rough: Rough, progress: bool | None) -> Optimum:
    theta, solver, last = objective.start(), objective.solver, None
    if rough.is_constant:
        return Optimum(objective.evaluate(theta, None).height, 0 * theta, np.zeros((len(theta),) * 2), False)
    with _progress(objective, progress) as report:
        if _has_shortcut(objective):
            objective.solver = Solver(solver.data, Router("iterative", solver.router.seed))
            with suppress(AccuracyError):
                last = maximise(objective, theta, report, enough=_NEAR_ENOUGH, most_steps=30).height
                theta = last.theta
            # The Laplace approximation goes on to take differences of its gradient.
            objective.solver = Solver(solver.data, solver.router, few_steps=last is not None and last.mode is None)
        elif (near := pilot_estimates(objective, rough, theta)) is not None:
            theta = near
        optimum = maximise(objective, theta, report, last=last)
    if isinstance(objective, LaplaceObjective):
        optimum = optimum._replace(information=observed_information(objective, optimum))
    return optimum


def conclude(
    objective: Objective, optimum: Optimum, rough: Rough, scales: list[Scales], columns: Columns, priors: dict[str, Any]
) -> tuple[Search, Estimates]:
    """It leaves the objective's state at the estimates."""
    parameters, height, data = objective.parameters, optimum.height, objective.data
    errors, covariance = standard_errors(objective, optimum), height.coefficient_covariance
    if isinstance(objective, LaplaceObjective):
        count = len(parameters)
        covariance = objective.unit**2 * torch.from_numpy(covariance_of(optimum.information)[count:, count:])
    free = {name for one in parameters.free for name in one.names(data.components)}
    estimates = Estimates(
        coefficients=(data.trend.to_natural @ height.coefficients).tolist(),
        coefficient_errors=data.trend.errors(covariance).tolist(),
        standard_errors={name: error for name, error in errors.items() if name in free},
        log_likelihood=height.log_likelihood,
        log_likelihood_error=height.error,
        converged=bool(optimum.converged),
        notes=diagnose(objective, optimum, rough, scales, columns),
        derived_errors={name: error for name, error in errors.items() if name not in free},
        route=height.route,
        design_coefficients=height.coefficients.tolist(),
        design_covariance=height.coefficient_covariance.tolist(),
    )
    beliefs = {each.parameter.names(data.components)[0]: each.prior for each in parameters.beliefs if each.parameter}
    beliefs |= {name: prior for name, prior in priors.items() if name == "coefficients"}
    bounds = [parameters.lower.tolist(), parameters.upper.tolist()]
    frozen = [one for one in parameters.all if one.raw is not None and not one.raw.requires_grad]
    fixed = list(dict.fromkeys(one.names(data.components)[0] for one in (*parameters.held, *frozen)))
    return Search(scales, rough.spread, fixed, beliefs, bounds, optimum.information.tolist()), estimates

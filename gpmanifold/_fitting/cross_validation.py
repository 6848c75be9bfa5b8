"""Predicting each fold of a fit's table from the other folds.

A fold holds rows of the table, so all that a row observes leaves with it. With the parameters held, its stacked rows
get a weight of 0 in the fit's own system, whose blocks, orderings and patterns then serve every fold.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from gpmanifold._fitting.conditioning.predicting import posterior_at_estimates
from gpmanifold._fitting.conditioning.predictor import PredictorPosterior
from gpmanifold._fitting.conditioning.solver import Solver
from gpmanifold._fitting.folds import read_folds
from gpmanifold._fitting.record import Record
from gpmanifold._fitting.results.answers import require_whole_number
from gpmanifold._fitting.results.outcomes import Moments, Outcome, outcome_named
from gpmanifold._fitting.results.request import Request
from gpmanifold._fitting.search.newton import maximise
from gpmanifold._fitting.search.run import progress_bar
from gpmanifold._fitting.search.setup import require_resumable, resumed_objective
from gpmanifold._inference.router import Router
from gpmanifold._inputs import list_rows, warn
from gpmanifold._likelihoods.joined import JoinedMixture
from gpmanifold._likelihoods.prediction import Prediction
from gpmanifold._model.data import Data
from gpmanifold._model.state import State
from gpmanifold._model.subsets import at_stacked_rows, table_mask, used_table_numbers

_FEWEST_ROWS = 2  # Of each response, as in `fit`.
_LEAST_SHARE = 1e-5  # Rows that hold this much of each direction of the orthonormal design keep all its columns.

# The numbers of a fold's rows among the outcome's, and the mask of the stacked rows that may not inform them.
Task = tuple[np.ndarray, np.ndarray]


def cross_validate(
    record: Record,
    router: Router,
    states: Sequence[State],
    folds: Any,
    *,
    forward: bool,
    refit: bool,
    seed: int,
    response: str | None,
    progress: bool | None,
) -> Prediction:
    """What `Fit.cross_validate` returns, mixed over these sets of parameters."""
    require_whole_number(seed, "seed", 0)
    for name, value in (("forward", forward), ("refit", refit)):
        if value not in (True, False):
            raise ValueError(f"`{name}` must be True or False, not {value!r}.")
    if refit or record.options.distributed or record.search.priors.get("coefficients", "flat") is None:
        require_resumable(record, "`cross_validate`")
    data, outcome = record.data, outcome_named(record.data, response)
    fold_of, names = read_folds(folds, np.any([table_mask(each) for each in data.responses], 0), forward, seed)
    of_stacked = fold_of[np.concatenate([used_table_numbers(each) for each in data.responses])]
    numbers = np.arange(len(outcome.y)) if outcome.table_rows is None else np.flatnonzero(outcome.table_rows)
    of_outcome = fold_of[numbers]
    wanted = [fold for fold in np.unique(of_outcome).tolist() if fold or not forward]
    if not wanted:
        raise ValueError("With `forward`, the first fold is not predicted, and this response has rows in no other.")
    tasks = [
        (np.flatnonzero(of_outcome == fold), of_stacked >= fold if forward else of_stacked == fold) for fold in wanted
    ]
    solver = Solver(data, router)
    with progress_bar(progress, "Cross-validating", " folds", len(tasks) * len(states)) as bar:
        if refit:
            prediction = _with_new_parameters(record, solver, outcome, tasks, [names[fold] for fold in wanted], bar)
        else:
            moments = [
                _with_held_parameters(replace(record, state=each), solver, outcome, tasks, bar) for each in states
            ]
            prediction = outcome.prediction(states, moments, outcome.fitted_rows, "response", True, check_tail=False)
    if (is_unknown := prediction.mean.isnan().numpy() & np.isin(of_outcome, wanted)).any():
        warn(
            f"`cross_validate` is NaN in {list_rows(numbers[is_unknown])}: the {'earlier' if forward else 'other'} "
            "folds give no finite estimate of a coefficient that is needed there, as when a fold holds all of a "
            "level's rows, or all but its zeros. Scores leave those rows out. `Groups` can predict a new level."
        )
    return outcome.as_observed(prediction)


def _with_held_parameters(record: Record, solver: Solver, outcome: Outcome, tasks: list[Task], bar: Any) -> Moments:
    """The moments at all the outcome's rows, which are NaN in those of no task."""
    shape = len(outcome.responses), len(outcome.y)
    moments = Moments(*(torch.full(each, torch.nan, dtype=torch.float64) for each in (shape, shape, shape[1:])))
    last = None
    for rows, left_out in tasks:
        last = _posterior_without(record, solver, left_out, last)
        for whole, part in zip(moments, _moments_at(last, outcome, rows), strict=True):
            whole[..., rows] = part
        bar.update()
    return moments


def _posterior_without(
    record: Record, solver: Solver, left_out: np.ndarray, last: PredictorPosterior | None
) -> PredictorPosterior:
    """The predictor's posterior without some stacked rows. `last` is one for other rows, at the same parameters."""
    data = record.data
    # The table route cannot weight rows one by one. It often serves the other rows alone, and is then much faster.
    if "table" in (record.estimates.route or "") and _determines_trend(data, ~left_out):
        rest = at_stacked_rows(data, ~left_out)
        return posterior_at_estimates(replace(record, data=rest), _solver_for(rest, solver))
    like = last if last is not None and last.data is data else None
    return posterior_at_estimates(record, solver, left_out=torch.from_numpy(left_out), like=like)


def _determines_trend(data: Data, kept: np.ndarray) -> bool:
    """Whether these stacked rows observe each response, and determine all the coefficients that the whole does."""
    has_rows = all(kept[span].any() for span in data.stacking.spans)
    return has_rows and bool((torch.linalg.svdvals(data.design[kept]) > _LEAST_SHARE).sum() == data.design.shape[1])


def _solver_for(data: Data, solver: Solver) -> Solver:
    """A solver for some of another's rows, which shares what the terms keep and the router's patterns."""
    own = Solver(data, solver.router)
    own.workspaces = solver.workspaces
    return own


def _moments_at(posterior: PredictorPosterior, outcome: Outcome, rows: np.ndarray) -> Moments:
    if (likelihood := posterior.data.log_likelihood(posterior.state)).is_gaussian:
        posterior = posterior.adding(likelihood.gaussian_noise.min().item())
    request = Request(posterior.data, [outcome], [[each.at(rows) for each in outcome.fitted_rows]])
    return outcome.moments(posterior, request.targets(posterior))


def _with_new_parameters(
    record: Record, solver: Solver, outcome: Outcome, tasks: list[Task], names: list[str], bar: Any
) -> Prediction:
    """The prediction of all the outcome's rows, each at the parameters that its task's other rows give."""
    parts, unconverged = [], []
    for (rows, left_out), name in zip(tasks, names, strict=True):
        if all((~left_out[span]).sum() >= _FEWEST_ROWS for span in record.data.stacking.spans):
            state, converged = _estimates_without(record, solver, left_out)
            moments = _moments_at(
                _posterior_without(replace(record, state=state), solver, left_out, None), outcome, rows
            )
            own = [each.at(rows) for each in outcome.fitted_rows]
            parts.append((rows, outcome.prediction([state], [moments], own, "response", True, check_tail=False)))
            unconverged += [] if converged else [name]
        bar.update()
    if not parts:
        raise ValueError(f"`refit` needs {_FEWEST_ROWS} rows of each response outside a fold, and no fold leaves that.")
    if unconverged:
        warn(f"The fits without the folds {unconverged} did not converge. Hold a parameter, or add `priors`.")
    return _joined(parts, len(outcome.y))


def _estimates_without(record: Record, solver: Solver, left_out: np.ndarray) -> tuple[State, bool]:
    """The parameters that the other rows give, searched from the fit's own, and whether that search converged."""
    data, estimates, kept = record.data, record.estimates, ~left_out
    rest = at_stacked_rows(data, kept)
    if record.mode is not None:
        trend = data.design[kept] @ torch.tensor(estimates.design_coefficients, dtype=torch.float64)
        estimates = replace(estimates, design_coefficients=(rest.design.T @ trend).tolist())
    mode = None if record.mode is None else record.mode[kept]
    objective = resumed_objective(replace(record, data=rest, estimates=estimates, mode=mode))
    objective.solver = _solver_for(rest, solver)
    optimum = maximise(objective, objective.start())
    return objective.space.at(optimum.result.theta[: len(objective.space)]), optimum.converged


def _joined(parts: list[tuple[np.ndarray, Prediction]], count: int) -> Prediction:
    """One prediction of `count` rows, from those of some of them. The others are NaN."""
    joined = Prediction(*np.full((2, count), np.nan))
    for rows, part in parts:
        joined.mean[rows], joined.variance[rows] = part.mean, part.variance
    if mixtures := [(torch.from_numpy(rows), part._mixture) for rows, part in parts if part._mixture is not None]:
        joined._mixture = JoinedMixture(mixtures, count)  # type: ignore[assignment, arg-type]
    return joined

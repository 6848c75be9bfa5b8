"""Running the search of a new fit to its end, by way of a cheaper one where that pays."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from gpmanifold._fitting.conditioning.solver import Solver
from gpmanifold._fitting.search.curvature import with_observed_information
from gpmanifold._fitting.search.independent import independent_parts, joined
from gpmanifold._fitting.search.laplace import LaplaceObjective
from gpmanifold._fitting.search.loadings import maximise_over_signs
from gpmanifold._fitting.search.newton import Optimum, maximise
from gpmanifold._fitting.search.objective import Objective, ObjectiveValue
from gpmanifold._fitting.search.pilot import pilot_estimates
from gpmanifold._inference.router import Router
from gpmanifold._limits import AccuracyError
from gpmanifold._model.start import FirstGuess

# The cheaper search ends as one under Monte Carlo error does. One or two exact steps then finish it.
_NEAR_ENOUGH, _MOST_CHEAP_STEPS = 2e-3, 30


def progress_bar(shown: bool | None, description: str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. If `shown` is None, it is shown on terminals and in notebooks."""
    from tqdm.auto import tqdm  # In a notebook, importing it looks for widgets.

    if shown is None:
        shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(desc=description, unit=unit, total=total, disable=not shown)


@contextmanager
def _reporting(objective: Objective, shown: bool | None) -> Iterator[Callable[[ObjectiveValue], None]]:
    space = objective.space
    with progress_bar(False if shown is None and objective.ranks.rank else shown, "Fitting", " steps") as bar:

        def report(result: ObjectiveValue) -> None:
            if not bar.disable:
                space.write(result.theta[: len(space)])
                values = {each.names[0]: f"{each.value.flatten()[0]:.4g}" for each in space.free}
                bar.set_postfix({"log-likelihood": f"{result.log_likelihood:.2f}", **values}, refresh=False)
                bar.update()

        yield report


def _has_expensive_steps(objective: Objective) -> bool:
    """Whether exact steps cost so much that the search should come near on the iterative route first."""
    state, reweighted = objective.space.state.snapshot(), objective.information_is_approximate
    is_expensive = objective.solver.is_expensive(
        state, objective.typical_noise(state), objective.space, reweighted=reweighted
    )
    return all(objective.ranks.gather(is_expensive)) and len(objective.space) > 0


def find_optimum(objective: Objective, guesses: list[FirstGuess], progress: bool | None) -> Optimum:
    """The maximum, with the information that standard errors come from."""
    if parts := independent_parts(objective):
        optima = [find_optimum(part.objective, [guesses[each] for each in part.responses], progress) for part in parts]
        return joined(objective, parts, optima)
    theta, solver, last = objective.start(), objective.solver, None
    if any(guess.is_constant for guess in guesses):
        return Optimum(objective.evaluate(theta, None).result, 0 * theta, np.zeros((len(theta),) * 2), False)
    with _reporting(objective, progress) as report:
        if _has_expensive_steps(objective):
            objective.solver = Solver(solver.data, Router("iterative", solver.router.seed))
            with suppress(AccuracyError):
                limits = {"enough": _NEAR_ENOUGH, "most_steps": _MOST_CHEAP_STEPS}
                last = maximise_over_signs(objective, theta, report, **limits).result
                theta = last.theta
            few_steps = last is not None and not objective.information_is_approximate
            objective.solver = Solver(solver.data, solver.router, few_steps=few_steps)
        elif (near := pilot_estimates(objective, guesses, theta)) is not None:
            theta = near
        # A cheaper search on all the data has already chosen the signs of the loadings.
        optimum = (maximise_over_signs if last is None else maximise)(objective, theta, report, last=last)
    return with_observed_information(objective, optimum) if isinstance(objective, LaplaceObjective) else optimum

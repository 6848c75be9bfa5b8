"""Notes on terms whose basis may be too small for the data, as a spline with too few knots is."""

from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from gpmanifold._fitting.conditioning.conditioned import condition
from gpmanifold._fitting.search.objective import Objective, ObjectiveValue
from gpmanifold._inference.system import System
from gpmanifold._model.notes import FitWarning
from gpmanifold._model.terms.kind import Misfit


def basis_notes(objective: Objective, result: ObjectiveValue) -> list[FitWarning]:
    """The notes of each term at the optimum `result`. Nothing is computed unless a term asks for its misfit."""
    data = objective.data

    @cache
    def solved() -> tuple[System, Tensor]:
        """The system at the optimum, and the slope of each row's log density in its predictor."""
        state = objective.space.at(result.theta[: len(objective.space)])
        options = {"space": objective.space, "degrees": result.degrees}
        conditioned = condition(objective.solver, state, result.coefficients, result.mode, **options)  # type: ignore[arg-type]
        if conditioned.mode is not None:
            return conditioned.system, conditioned.mode.alpha
        return conditioned.system, conditioned.system.solve((data.y - conditioned.trend)[:, None], 1e-4)[:, 0]

    def misfit(term: int) -> Misfit:
        (system, scores), values = solved(), objective.space.state.terms[term]
        (rows, placement), loadings = data.stacking.placements[term], data.stacking.loadings(values)
        factors = placement.get("by", 1.0) * (1.0 if loadings is None else loadings[rows])
        own_scores, weights = scores.numpy()[rows], 1 / system.noise.abs().numpy()[rows]
        # The term's share of K is its variance times the slope of K in that, so this is the trace of its smoother.
        degrees_of_freedom = system.trace(term, torch.tensor([values.variance], dtype=torch.float64)).item()
        dispersion = float(np.square(own_scores).sum() / weights.sum())
        return Misfit(factors * own_scores, factors**2 * weights, dispersion, degrees_of_freedom)

    return [
        note
        for index, term in enumerate(data.terms)
        for note in term.basis_notes(data.placement(index), partial(misfit, index))
    ]

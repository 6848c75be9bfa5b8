"""The posterior of the linear predictor at given parameters, from which every prediction starts."""

import torch
from torch import Tensor

from gpmanifold._fitting.conditioning.conditioned import condition
from gpmanifold._fitting.conditioning.predictor import PredictorPosterior
from gpmanifold._fitting.conditioning.solver import Solver
from gpmanifold._fitting.record import Record
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.state import State


def posterior_at_estimates(record: Record, solver: Solver) -> PredictorPosterior:
    """The predictor's posterior at a fit's own parameters."""
    data, estimates = record.data, record.estimates
    if record.mode is None and not record.options.distributed and "coefficients" not in record.search.priors:
        coefficients, covariance = data.regress(data.y - data.offset, Ranks())[0], None
    else:
        coefficients = torch.tensor(estimates.design_coefficients, dtype=torch.float64)
        covariance = torch.tensor(estimates.design_covariance, dtype=torch.float64).reshape(2 * coefficients.shape)
    conditioned = condition(solver, record.state, coefficients, record.mode, repeated=False)
    return conditioned.predictor(record.coefficient_prior, covariance)


def posterior_at_draw(record: Record, solver: Solver, state: State, coefficients: Tensor) -> PredictorPosterior:
    """The same at other parameters, for which these coefficients on the design are a good guess."""
    conditioned = condition(solver, state, coefficients, record.mode)
    prior = record.coefficient_prior
    return conditioned.predictor(prior, None if record.mode is None else conditioned.quadratic.best(prior)[1])

"""The posterior of the linear predictor at given parameters, from which every prediction starts.

Gaussian data give it exactly. Any others are first replaced by the Gaussian working data of variational.py. Either way
the coefficients are found anew along with the terms, apart from the directions in which the data do not hold them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpmanifold._fitting.conditioning.mode import noise_of
from gpmanifold._fitting.conditioning.predictor import PredictorPosterior
from gpmanifold._fitting.conditioning.solver import Solver
from gpmanifold._fitting.conditioning.variational import working_data
from gpmanifold._fitting.record import Record
from gpmanifold._inference.system import System
from gpmanifold._latent.explicit import dense_root
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.separation import separate
from gpmanifold._model.stacking import StackedLogLikelihood
from gpmanifold._model.state import State
from gpmanifold._numerics.scaled_inverse import scaled_inverse

_TOLERANCE = 1e-4  # Of a posterior mean, in posterior standard deviations.
_HUGE_NOISE = 1e12  # Times the data's spread: that of a Gaussian row which is left out.
_UNDETERMINED = 1e-7  # Some rows do not determine a direction of the orthonormal design if they hold less of it.
# In standard deviations, how far the mean of a posterior's draws may move the coefficients. No normal can give both
# the mean of a skewed coefficient and that of its exponential, and for a level with one event the gap is 0.08. A larger
# gap is an error of Laplace's approximation, from which the draws come.
_LARGEST_SKEW = 0.1


class _Coefficients(NamedTuple):
    """What is known of the coefficients on the design, before the data are used.

    Attributes:
        origin: They move from here, along the orthonormal columns of `free`.
        undetermined: Directions that are not free, and on which no prediction may depend.
        covariance: If they are known to have this one, none is free.
    """

    origin: Tensor
    free: Tensor
    undetermined: Tensor
    covariance: Tensor | None = None


@torch.no_grad()
def posterior_at_estimates(
    record: Record, solver: Solver, *, left_out: Tensor | None = None, like: PredictorPosterior | None = None
) -> PredictorPosterior:
    """The predictor's posterior at a fit's own parameters.

    Args:
        left_out: A mask of the stacked rows to do without. The moments are then NaN at every target that depends on a
            direction of the coefficients for which the other rows give no finite estimate.
        like: An earlier result that left some rows out. Its system is reweighted, in place of a new one.
    """
    data, estimates, priors = record.data, record.estimates, record.search.priors
    # To find the coefficients anew takes the data of all processes, and any prior, which a file may have lost.
    are_known = record.options.distributed or priors.get("coefficients", "flat") is None
    if record.mode is None and not are_known:
        origin = data.regress(data.y - data.offset, Ranks())[0]
    else:
        origin = torch.tensor(estimates.design_coefficients, dtype=torch.float64)
    if are_known:
        covariance = torch.tensor(estimates.design_covariance, dtype=torch.float64).reshape(len(origin), len(origin))
        if record.mode is not None and record.separation.exists:
            tied = _complement(record, record.separation.directions)
            covariance = tied @ (tied.T @ covariance @ tied) @ tied.T
        nowhere = origin.new_zeros(len(origin), 0)
        coefficients = _Coefficients(origin, nowhere, nowhere, covariance)
    else:
        coefficients, left_out = _free_coefficients(record, origin, left_out)

    def build(noise: Tensor) -> System:
        if like is not None:
            return like.system.reweighted(noise)
        if left_out is None:
            return solver.system(record.state, noise, repeated=False, reweighted=record.mode is not None)
        # The terms are made as accurate as the typical noise needs, so the huge noise comes only afterwards.
        rows = data.log_likelihood(record.state)
        usual = rows.gaussian_noise if record.mode is None else noise_of(rows.information(record.mode), rows)
        return solver.system(record.state, usual, repeated=False, reweighted=True).reweighted(noise)

    return _posterior(record, record.state, build, coefficients, left_out)


@torch.no_grad()
def posterior_at_draw(record: Record, solver: Solver, state: State, mean: Tensor) -> PredictorPosterior:
    """The same at other parameters, where the posterior's draws of the coefficients on the design have this mean."""

    def build(noise: Tensor) -> System:
        return solver.system(state, noise, reweighted=record.mode is not None)

    everywhere = torch.eye(len(mean), dtype=torch.float64)
    posterior = _posterior(record, state, build, _Coefficients(mean, everywhere, everywhere[:, :0]), None)
    if record.mode is None or not len(mean):
        return posterior
    gap = mean - posterior.coefficients
    size = (gap @ scaled_inverse(posterior.covariance) @ gap).abs().sqrt().item()
    return posterior.moved(gap * _LARGEST_SKEW / max(size, _LARGEST_SKEW))


def _free_coefficients(record: Record, origin: Tensor, left_out: Tensor | None) -> tuple[_Coefficients, Tensor | None]:
    """Which directions move, and the rows to leave out, which now hold those that only their absence separates.

    Under a flat prior, a direction that separates the data has no proper posterior, so it stays at its estimate. The
    separated rows then predict what they hold, and the others do not depend on it.
    """
    data, everywhere = record.data, torch.eye(len(origin), dtype=torch.float64)
    if "coefficients" in record.search.priors or (record.mode is None and left_out is None):
        return _Coefficients(origin, everywhere, everywhere[:, :0]), left_out
    if left_out is None:
        return _Coefficients(origin, _complement(record, record.separation.directions), everywhere[:, :0]), None
    is_separated, rows = torch.zeros_like(left_out), data.log_likelihood(record.state)
    for response, part, span in zip(data.responses, rows.parts, data.stacking.spans, strict=True):
        if (kept := ~left_out[span]).any():
            found = separate(response.design[kept].numpy(), part.saturating_side()[kept].numpy(), Ranks())
            is_separated[span][kept] = torch.from_numpy(found.rows)
    left_out = left_out | (is_separated & ~torch.from_numpy(record.separation.rows))
    free = _split_directions(record, data.design[~left_out & ~is_separated])[0]
    return _Coefficients(origin, free, _split_directions(record, data.design[~left_out])[1]), left_out


def _complement(record: Record, directions: Tensor) -> Tensor:
    """An orthonormal basis of the directions of the coefficients that are at right angles to these."""
    if not directions.shape[1]:
        return torch.eye(len(directions), dtype=torch.float64)
    return _split_directions(record, directions.T)[1]


def _split_directions(record: Record, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal bases of the directions that move some of these rows of the design, and of those that move none.

    Each direction lies within one response, since responses may have unlike units.
    """
    moving, others = [], []
    for span in record.data.coefficient_spans:
        own = rows[:, span]
        _, sizes, directions = torch.linalg.svd(torch.cat([own, own.new_zeros(2 * own.shape[1:])]), full_matrices=False)
        moving.append(directions[sizes > _UNDETERMINED].T)
        others.append(directions[sizes <= _UNDETERMINED].T)
    return torch.block_diag(*moving), torch.block_diag(*others)


def _without(rows: StackedLogLikelihood, left_out: Tensor) -> StackedLogLikelihood:
    """The log-likelihood with a weight of 0 in these rows."""
    shares = (~left_out).double().split([len(part.observations.y) for part in rows.parts])
    return StackedLogLikelihood(
        [
            replace(part, weights=share if part.weights is None else share * part.weights)
            for part, share in zip(rows.parts, shares, strict=True)
        ]
    )


def _posterior(
    record: Record,
    state: State,
    build: Callable[[Tensor], System],
    coefficients: _Coefficients,
    left_out: Tensor | None,
) -> PredictorPosterior:
    data, prior, (origin, free, undetermined, known) = record.data, record.coefficient_prior, coefficients
    rows, trend, tolerance = data.log_likelihood(state), data.offset + data.design @ origin, _TOLERANCE
    prior_precision, prior_gradient = free.T @ prior.precision @ free, free.T @ prior.gradient(origin)
    if record.mode is None:
        residuals, noise = data.y - trend, rows.gaussian_noise
        if left_out is not None:
            huge = _HUGE_NOISE * (noise + rows.mean_by_response(residuals.square()))
            residuals, noise = torch.where(left_out, 0, residuals), torch.where(left_out, huge, noise)
        system = build(noise)
    else:
        design = data.design @ free
        if prior.is_flat:
            # Any trend will do, but a step that is cut short ends near it, so it follows the rows that matter.
            weighted = design.T * rows.information(record.mode)
            centre = scaled_inverse(weighted @ design) @ (weighted @ (record.mode - trend))
        else:
            centre = scaled_inverse(prior_precision) @ prior_gradient
        system, values, alpha = working_data(
            build,
            rows if left_out is None else _without(rows, left_out),
            trend + design @ centre,
            record.mode,
            design,
            prior_precision,
            design[:, :0] if known is None else data.design @ dense_root(known),
        )
        residuals = values - trend
        # A solve's error is relative to rᵀK⁻¹r, which is huge if a row has a steep slope and little curvature.
        tolerance /= math.sqrt(max((residuals * alpha).abs().mean().item(), 1))

    solution, smoothed = system.smooth(torch.column_stack([residuals, data.design]), tolerance)
    at_origin = PredictorPosterior(
        data,
        state,
        system,
        origin,
        covariance=origin.new_zeros(len(origin), len(origin)) if known is None else known,
        undetermined=undetermined,
        alpha=solution[:, 0],
        solved_design=solution[:, 1:],
        smoothed=smoothed,
        has_flat_prior="coefficients" not in record.search.priors,
    )
    if known is not None:
        return at_origin
    gram = data.design.T @ solution
    information, gradient = free.T @ (gram[:, 1:] + gram[:, 1:].T) @ free / 2, free.T @ gram[:, 0]
    covariance = scaled_inverse(information + prior_precision)
    step = free @ (covariance @ (gradient + prior_gradient))
    return replace(at_origin, covariance=free @ covariance @ free.T).moved(step)

"""A field's log-density, −(‖γ⁻¹(S) √Cᵀ z‖² + log det Σ + n log 2π) / 2, with log det Σ = tr log γ²(S) − log det C.

The norm comes from a series. The trace comes from sparse log-determinants, because tr log(1 + S / s) is
log det(C + R / s) − log det C. For a Matérn that is all, and any other log γ² is fitted by a sum of such terms.
"""

import math

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._field import costs
from gpmanifold._field.densities.density import Function, WithNeighbours
from gpmanifold._field.densities.neighbours import DISTANCE, warn_of_inexact_gradients
from gpmanifold._field.expansions.basis import diagonal_basis, is_spectral, resolvent
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.planner import expand
from gpmanifold._field.expansions.shifted import ShiftedFit, shift_ladder
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.sites import multiply
from gpmanifold._numerics.autograd import apply_series

# Whole powers of 1 + λ/s that are applied as sparse products. Each magnifies rounding in the finest modes.
_MOST_FACTORS = 12
# Dividing by γ needs small eigenvalues to more digits than a covariance does, so the stiffest cell may stand out less.
_MOST_SPREAD = 1e4
_NORM_TOLERANCE = 0.01  # In units of `tol`, which is per vertex, while this error is relative to the whole norm.
_LOGDET_ROUNDING = 1e-13  # The relative error of a sparse log-determinant, which the fit must not magnify.


def log_density(
    discretisation: Discretisation, gamma: Function, fields: Tensor, tol: float, matern: tuple[Tensor, Tensor] | None
) -> Tensor:
    """The log-density of float64 fields (..., n). `matern` holds κ and β if γ is a multiple of that density."""
    goal = Goal(gamma, discretisation.spectrum, tol, "sample")
    if not (np.all(goal.profile > 0) or np.all(goal.profile < 0)) or np.abs(goal.profile).min() < 1e-150:
        raise _limits.extreme_parameters(
            "The `density` has zeros, or underflows, within the spectrum, so the field has no `log_prob`. Work with "
            "the white noise of `from_white` instead."
        )
    loads = multiply(discretisation.mass, fields.reshape(-1, discretisation.size).T).T.reshape(fields.shape)
    small = costs.is_quick(costs.eigendecomposition(discretisation, _MOST_SPREAD))
    if is_spectral(discretisation):
        basis = diagonal_basis(discretisation)
        variances = basis.entries(basis.coefficients(gamma).square())
        halves = fields.square() / variances + variances.log()
    elif small and matern is None and not discretisation.wants_gradient:
        values, vectors = discretisation.eigenpairs
        halves = (loads @ vectors / gamma(values)).square() + gamma(values).square().log()
        halves = halves - discretisation.logdet(torch.tensor(math.inf)) / discretisation.size
    else:
        if isinstance(gamma, WithNeighbours):
            goal = Goal(_with_relative_neighbours(gamma, goal), goal.spectrum, tol, "sample")
        logdet = _matern_logdet(discretisation, gamma, *matern) if matern else _fitted_logdet(discretisation, goal)
        halves = (_squared_norm(discretisation, goal, loads) + logdet)[..., None]
    return -(halves.sum(-1) + discretisation.size * math.log(2 * math.pi)) / 2


def _with_relative_neighbours(gamma: WithNeighbours, goal: Goal) -> WithNeighbours:
    """γ with neighbours that differ from it by a small fraction at every eigenvalue, so that none has a zero."""
    profile = gamma.family(np.maximum(goal.spectrum.nodes, goal.start))
    steps = DISTANCE / (profile / profile[0] - 1).abs().amax(-1, keepdim=True).clamp_min(DISTANCE)

    def family(eigenvalues: np.ndarray) -> Tensor:
        members = gamma.family(eigenvalues)
        return members[0] + steps * (members - members[0])

    return WithNeighbours(gamma.function, family)


def _squared_norm(discretisation: Discretisation, goal: Goal, loads: Tensor) -> Tensor:
    """‖γ⁻¹ z‖², from the loads C z.

    A series for 1/γ would lose its small values beside its large ones. So whole powers of 1 + λ/s are applied as sparse
    products, and a series only has to supply the rest.
    """
    # The shift is about a Matérn's κ², and the number of powers is the rate at which γ falls at the top.
    shift, top = 2 * goal.first_change(0.3), np.abs(goal.profile[:, -2:])
    slope = np.log(top[:, 0] / top[:, 1]).max() / np.log(discretisation.bound / discretisation.spectrum.nodes[-2])
    powers = int(np.clip(math.ceil(slope - 1e-3), 0, _MOST_FACTORS))

    def rest_of(gamma: Function) -> Function:
        if isinstance(gamma, WithNeighbours):
            return WithNeighbours(rest_of(gamma.function), rest_of(gamma.family))
        return lambda eigenvalues: torch.from_numpy(resolvent(eigenvalues, shift) ** powers) / gamma(eigenvalues).abs()

    rest = Goal(rest_of(goal.function), discretisation.spectrum, _NORM_TOLERANCE * goal.tol, "relative")
    whitened = expand(discretisation, rest, loads[..., 0].numel()).apply(loads)
    columns, one = whitened.reshape(-1, discretisation.size).T, torch.ones(1, dtype=torch.float64)
    for _ in range(powers):
        stiff = multiply(discretisation.stiffness, columns) / shift
        columns = columns + apply_series(
            discretisation.pencil(math.inf), one, stiff, discretisation.pencil_entries(math.inf)
        )
    return (columns * multiply(discretisation.mass, columns)).sum(0).reshape(whitened.shape[:-1])


def _matern_logdet(discretisation: Discretisation, gamma: Function, kappa: Tensor, beta: Tensor) -> Tensor:
    """log det Σ for γ = γ(0) (1 + λ/κ²)^−β, which takes one factor for each κ."""
    of_mass = discretisation.logdet(torch.tensor(math.inf))
    shifted = torch.stack([discretisation.logdet(shift) for shift in kappa.square().flatten()]).reshape(kappa.shape)
    return 2 * discretisation.size * gamma(np.zeros(1))[..., 0].log() - 2 * beta * (shifted - of_mass) - of_mass


def _fitted_logdet(discretisation: Discretisation, goal: Goal) -> Tensor:
    """log det Σ, with log γ² fitted by a constant plus a sum of log(1 + λ/s), each of which takes one factor."""
    nodes, ladder = goal.family.log_nodes(), shift_ladder(discretisation, goal.family)
    terms = np.vstack([np.ones(len(nodes)), np.log1p(nodes / ladder[:, None])])
    logs = np.log(goal.family.values(nodes) ** 2)
    fit = ShiftedFit(terms, np.ones(len(nodes)), np.full(len(terms), _LOGDET_ROUNDING))
    chosen = fit.fewest(logs, lambda errors: errors.max() / goal.tol)
    fit = fit.subset(chosen)
    error = fit.errors(fit.coefficients(torch.from_numpy(logs)).numpy(), logs).max()
    if error > goal.tol and goal.has_neighbours:
        logdet = _fitted_logdet(discretisation, goal.without_neighbours())
        warn_of_inexact_gradients()
        return logdet
    if error > goal.tol:
        raise _limits.AccuracyError(
            f"On this domain, `log_prob` of this `density` can only be had to {error:.0e} per vertex. Pass that as "
            "`tol`, or work with the white noise of `from_white`."
        )
    of_mass = discretisation.logdet(torch.tensor(math.inf))
    traces = [
        discretisation.logdet(torch.tensor(ladder[j - 1])) - of_mass if j else of_mass * 0 + discretisation.size
        for j in chosen
    ]
    return fit.coefficients(goal.function(nodes).square().log()) @ torch.stack(traces) - of_mass

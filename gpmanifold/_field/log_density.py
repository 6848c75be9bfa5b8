"""The two halves of a field's log-density: its squared norm in the precision, and the log-determinant."""

import math

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._field import costs
from gpmanifold._field.densities.density import Function
from gpmanifold._field.expansions.basis import diagonal_basis, is_spectral, resolvent
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.planner import expand
from gpmanifold._field.expansions.shifted import ShiftedFit, shift_ladder
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._laplacian.sites import multiply
from gpmanifold._numerics.autograd import apply_series

_MOST_FACTORS = 12


def log_density(
    discretisation: Discretisation, gamma: Function, fields: Tensor, tol: float, matern: tuple[Tensor, Tensor] | None
) -> Tensor:
    """For float64 fields (..., n). `matern` holds κ and β if γ is a multiple of that density."""
    goal = Goal(gamma, discretisation.spectrum, tol, "sample")
    if not (np.all(goal.profile > 0) or np.all(goal.profile < 0)) or np.abs(goal.profile).min() < 1e-150:
        raise _limits.extreme_parameters(
            "The `density` has zeros, or underflows, within the spectrum, so the field has no `log_prob`. Work with "
            "the white noise of `from_white` instead."
        )
    loads = multiply(discretisation.mass, fields.reshape(-1, discretisation.size).T).T.reshape(fields.shape)
    small = costs.is_quick(costs.eigendecomposition(discretisation, 1e4))
    if is_spectral(discretisation):
        basis = diagonal_basis(discretisation)
        variances = basis.entries(basis.coefficients(gamma).square())
        halves = fields.square() / variances + variances.log()
    elif small and matern is None and not discretisation.wants_gradient:
        values, vectors = discretisation.eigenpairs
        halves = (loads @ vectors / gamma(values)).square() + gamma(values).square().log()
        halves = halves - discretisation.logdet(torch.tensor(math.inf)) / discretisation.size
    else:
        logdet = _matern_logdet(discretisation, gamma, *matern) if matern else _fitted_logdet(discretisation, goal)
        halves = (_squared_norm(discretisation, goal, loads) + logdet)[..., None]
    return -(halves.sum(-1) + discretisation.size * math.log(2 * math.pi)) / 2


def _squared_norm(discretisation: Discretisation, goal: Goal, loads: Tensor) -> Tensor:
    """‖γ⁻¹ z‖². A series for 1/γ would lose its small values beside its large ones, so whole powers of 1 + λ/s are
    applied as sparse products, and a series only has to supply the rest."""
    shift, top = 2 * goal.first_change(0.3), np.abs(goal.profile[:, -2:])
    slope = np.log(top[:, 0] / top[:, 1]).max() / np.log(discretisation.bound / discretisation.spectrum.nodes[-2])
    powers = int(np.clip(math.ceil(slope - 1e-3), 0, _MOST_FACTORS))

    def rest(eigenvalues: np.ndarray) -> Tensor:
        return torch.from_numpy(resolvent(eigenvalues, shift) ** powers) / goal.function(eigenvalues).abs()

    whitened = expand(
        discretisation, Goal(rest, discretisation.spectrum, goal.tol / 100, "relative"), loads[..., 0].numel()
    ).apply(loads)
    columns, one = whitened.reshape(-1, discretisation.size).T, torch.ones(1, dtype=torch.float64)
    for _ in range(powers):
        stiff = multiply(discretisation.stiffness, columns) / shift
        columns = columns + apply_series(
            discretisation.pencil(math.inf), one, stiff, discretisation.pencil_entries(math.inf)
        )
    return (columns * multiply(discretisation.mass, columns)).sum(0).reshape(whitened.shape[:-1])


def _matern_logdet(discretisation: Discretisation, gamma: Function, kappa: Tensor, beta: Tensor) -> Tensor:
    of_mass = discretisation.logdet(torch.tensor(math.inf))
    shifted = torch.stack([discretisation.logdet(shift) for shift in kappa.square().flatten()]).reshape(kappa.shape)
    return 2 * discretisation.size * gamma(np.zeros(1))[..., 0].log() - 2 * beta * (shifted - of_mass) - of_mass


def _fitted_logdet(discretisation: Discretisation, goal: Goal) -> Tensor:
    """log γ² as a constant plus a sum of log(1 + λ/s), each of whose traces is a log-determinant."""
    nodes, ladder = goal.log_nodes(), shift_ladder(discretisation, goal)
    terms = np.vstack([np.ones(len(nodes)), np.log1p(nodes / ladder[:, None])])
    logs = goal.function(nodes).square().log()
    values = logs.detach().numpy().reshape(-1, len(nodes))
    fit = ShiftedFit(terms, np.ones(len(nodes)), np.full(len(terms), 1e-13))
    chosen = fit.fewest(values, lambda errors: errors.max() / goal.tol)
    coefficients = fit.subset(chosen).coefficients(logs)
    error = fit.subset(chosen).errors(coefficients.detach().numpy().reshape(len(values), -1), values).max()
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
    return coefficients @ torch.stack(traces) - of_mass

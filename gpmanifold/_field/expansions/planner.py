"""Choosing the cheapest expansion that meets a goal."""

import math

import torch

from gpmanifold import _limits
from gpmanifold._field import costs
from gpmanifold._field.densities.cells import cell_of, corners_of
from gpmanifold._field.densities.density import SpectralDensity
from gpmanifold._field.densities.neighbours import warn_of_inexact_gradients
from gpmanifold._field.expansions.basis import Basis, Expansion, SeriesBasis, diagonal_basis, is_spectral
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.rational import choose_rational_basis
from gpmanifold._field.expansions.series import LONG_DEGREE, shortest_series
from gpmanifold._laplacian.discretisation import Discretisation

# Factors live on the host. Another device can only run the polynomial, and is taken to be this much faster at it.
_DEVICE_ADVANTAGE = 30
_MOST_IN_ONE_RESOLVENT = 20_000  # Each term is a solve, so this is about as slow as the longest polynomial.
# Slopes may make a long series this many times longer. Those with a jump would be searched for in vain in every step.
_MOST_GROWTH_FOR_SLOPES = 8
_SHORT_DEGREE = 20  # A polynomial this short has fewer terms than a rational series, and is always taken.
_SMALL_ENTRIES = 2**19  # Vertices × columns. Up to here, a pass takes about as long as planning it.
_MOST_DENSE_NODES = 257  # Such a matrix is built in about a millisecond, which some tens of steps repay.
_CORNER_SHARE = 0.9  # Of the tolerance. The error is smooth in the parameters, and can bulge a little between corners.


def expand(discretisation: Discretisation, goal: Goal, columns: int, *, on_host: bool = True) -> Expansion:
    """An expansion for about this many columns in all. It depends on nothing that was computed before."""
    if is_spectral(discretisation):
        basis = diagonal_basis(discretisation)
        return Expansion(basis, basis.coefficients(goal.function))
    expansion = shortest_series(discretisation, goal, _break_even(discretisation, columns, on_host))
    if expansion is None and discretisation.can_factor:
        rational = discretisation.memo.get(goal.family.key, lambda: choose_rational_basis(discretisation, goal))
        expansion = None if rational is None else rational.expand(goal)
    if expansion is None and goal.has_neighbours:
        return _long_series_with_slopes(discretisation, goal, columns, on_host)
    expansion = expansion or _long_series(discretisation, goal, columns, _limits.DEGREE)
    if expansion is None:
        raise _limits.extreme_parameters(
            f"No series of degree up to {_limits.DEGREE:,} meets `tol`={goal.tol:g} for this `density` on this "
            "domain. The density may have a jump, or a range far beyond the domain. Smooth it, or raise `tol`."
        )
    return expansion


def _long_series_with_slopes(discretisation: Discretisation, goal: Goal, columns: int, on_host: bool) -> Expansion:
    """A series that serves the goal's neighbours if one is not far too long, and otherwise its own, with a warning."""
    alone = expand(discretisation, goal.without_neighbours(), columns, on_host=on_host)
    most = min(max(_MOST_GROWTH_FOR_SLOPES * alone.coefficients.shape[-1], LONG_DEGREE), _limits.DEGREE)
    expansion = _long_series(discretisation, goal, columns, most)
    if expansion is None:
        warn_of_inexact_gradients()
    return expansion or alone


def _break_even(discretisation: Discretisation, columns: int, on_host: bool) -> int:
    """The degree past which resolvents are cheaper than a polynomial."""
    advantage = 1 if on_host or not discretisation.lumped else _DEVICE_ADVANTAGE
    step = costs.polynomial_step(discretisation, columns) / advantage
    return min(
        max(int(costs.rational_pass(discretisation, columns) / step), _SHORT_DEGREE), _limits.DEGREE, LONG_DEGREE
    )


def basis_for_cell(
    discretisation: Discretisation, density: SpectralDensity, tol: float, columns: int, *, on_host: bool = True
) -> Basis | None:
    """A series for γ that serves all parameters near these, or None if each step should plan its own.

    It is for small samples, which cost less than their planning. It is planned for the corners of the parameters' cell
    in a fixed grid, so it too depends on nothing that was computed before.
    """
    if discretisation.size * columns > _SMALL_ENTRIES or discretisation.diagonal or discretisation.moves:
        return None
    if (cell := cell_of(density)) is None:
        return None
    most = _break_even(discretisation, columns, on_host)

    def plan() -> Basis | None:
        try:
            goal = Goal(corners_of(density, cell), discretisation.spectrum, _CORNER_SHARE * tol, "sample")
        except _limits.AccuracyError:  # Whether the density itself is out of range is for its own goal to say.
            return None
        series = shortest_series(discretisation, goal, most)
        return None if series is None else _with_dense_transform(series.basis)

    return discretisation.memo.get((type(density).forward, cell, tol, most), plan)


def _with_dense_transform(basis: Basis) -> Basis:
    """The same basis with its cosine transform as one matrix, if that is small. Autograd then has a single step."""
    if not isinstance(basis, SeriesBasis) or len(basis.nodes) > _MOST_DENSE_NODES:
        return basis
    matrix = basis.project(torch.eye(len(basis.nodes), dtype=torch.float64))
    return SeriesBasis(basis.discretisation, basis.nodes, basis.counts, matrix.__rmatmul__)


def _long_series(discretisation: Discretisation, goal: Goal, columns: int, most: int) -> Expansion | None:
    """The cheaper of a long series in λ and one in a single resolvent, or None if neither meets the goal.

    This is for a density with kinks or narrow peaks, or a mesh that is too large to factor.
    """
    options = [shortest_series(discretisation, goal, most)]
    if discretisation.can_factor:
        shift = discretisation.bound / 4.0 ** math.floor(math.log(discretisation.bound / goal.first_change(0.9), 4))
        options.append(shortest_series(discretisation, goal, min(most, _MOST_IN_ONE_RESOLVENT), shift))
    found = [option for option in options if option is not None]
    return min(found, key=lambda option: pass_cost(option, columns), default=None)


def pass_cost(expansion: Expansion, columns: int) -> float:
    """The estimated seconds for one product of the expansion with this many columns."""
    basis = expansion.basis
    if not isinstance(basis, SeriesBasis):
        return 0.0
    step = costs.polynomial_step if math.inf in basis.counts else costs.solve
    return sum(basis.counts.values()) * step(basis.discretisation, columns)

"""Choosing the cheapest expansion that meets a goal."""

import math

from gpmanifold import _limits
from gpmanifold._field import costs
from gpmanifold._field.expansions.basis import Expansion, SeriesBasis, diagonal_basis, is_spectral
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.rational import choose_rational_basis
from gpmanifold._field.expansions.series import shortest_series
from gpmanifold._laplacian.discretisation import Discretisation

# Factors live on the host. Another device can only run the polynomial, and is taken to be this much faster at it.
_DEVICE_ADVANTAGE = 30
_MOST_IN_ONE_RESOLVENT = 20_000


def expand(discretisation: Discretisation, goal: Goal, columns: int, *, on_host: bool = True) -> Expansion:
    """An expansion for about this many columns in all. It depends on nothing that was computed before."""
    if is_spectral(discretisation):
        basis = diagonal_basis(discretisation)
        return Expansion(basis, basis.coefficients(goal.function))
    step = costs.polynomial_step(discretisation, columns) / (
        1 if on_host or not discretisation.lumped else _DEVICE_ADVANTAGE
    )
    break_even = min(max(int(costs.rational_pass(discretisation, columns) / step), 20), _limits.DEGREE)
    expansion = shortest_series(discretisation, goal, min(break_even, 5000))
    if expansion is None and discretisation.can_factor:
        rational = discretisation.memo.get(goal.key, lambda: choose_rational_basis(discretisation, goal))
        expansion = None if rational is None else rational.expand(goal)
    return expansion or _long_series(discretisation, goal, columns)


def _long_series(discretisation: Discretisation, goal: Goal, columns: int) -> Expansion:
    """For a density with kinks or narrow peaks, or a mesh that is too large to factor."""
    options = [shortest_series(discretisation, goal, _limits.DEGREE)]
    if discretisation.can_factor:
        shift = discretisation.bound / 4.0 ** math.floor(math.log(discretisation.bound / goal.first_change(0.9), 4))
        options.append(shortest_series(discretisation, goal, _MOST_IN_ONE_RESOLVENT, shift))
    found = [option for option in options if option is not None]
    if not found:
        raise _limits.extreme_parameters(
            f"No series of degree up to {_limits.DEGREE:,} meets `tol`={goal.tol:g} for this `density` on this "
            "domain. The density may have a jump, or a range far beyond the domain. Smooth it, or raise `tol`."
        )
    return min(found, key=lambda option: pass_cost(option, columns))


def pass_cost(expansion: Expansion, columns: int) -> float:
    basis = expansion.basis
    if not isinstance(basis, SeriesBasis):
        return 0.0
    step = costs.polynomial_step if math.inf in basis.counts else costs.solve
    return sum(basis.counts.values()) * step(basis.discretisation, columns)

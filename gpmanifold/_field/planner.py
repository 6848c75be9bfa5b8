"""Choosing the cheapest expansion that meets a target."""

import math

from gpmanifold import _limits
from gpmanifold._field import costs
from gpmanifold._field.basis import Expansion, SeriesBasis, diagonal_basis, is_spectral
from gpmanifold._field.rational import choose_rational_basis
from gpmanifold._field.series import shortest_series
from gpmanifold._field.target import Target
from gpmanifold._laplacian.discretisation import Discretisation

# Factors live on the host. Another device can only run the polynomial, and is taken to be this much faster at it.
_DEVICE_ADVANTAGE = 30
_MOST_IN_ONE_RESOLVENT = 20_000


def expand(system: Discretisation, target: Target, columns: int, *, on_host: bool = True) -> Expansion:
    """An expansion for about this many columns in all. It depends on nothing that was computed before."""
    if is_spectral(system):
        basis = diagonal_basis(system)
        return Expansion(basis, basis.coefficients(target.function))
    step = costs.polynomial_step(system, columns) / (1 if on_host or not system.lumped else _DEVICE_ADVANTAGE)
    break_even = min(max(int(costs.rational_pass(system, columns) / step), 20), _limits.DEGREE)
    expansion = shortest_series(system, target, min(break_even, 5000))
    if expansion is None and system.can_factor:
        rational = system.memo.get(target.key, lambda: choose_rational_basis(system, target))
        expansion = None if rational is None else rational.expand(target)
    return expansion or _long_series(system, target, columns)


def _long_series(system: Discretisation, target: Target, columns: int) -> Expansion:
    """For a density with kinks or narrow peaks, or a mesh that is too large to factor."""
    options = [shortest_series(system, target, _limits.DEGREE)]
    if system.can_factor:
        shift = system.bound / 4.0 ** math.floor(math.log(system.bound / target.first_change(0.9), 4))
        options.append(shortest_series(system, target, _MOST_IN_ONE_RESOLVENT, shift))
    found = [option for option in options if option is not None]
    if not found:
        raise _limits.extreme_parameters(
            f"No series of degree up to {_limits.DEGREE:,} meets `tol`={target.tol:g} for this `density` on this "
            "domain. The density may have a jump, or a range far beyond the domain. Smooth it, or raise `tol`."
        )
    return min(found, key=lambda option: pass_cost(option, columns))


def pass_cost(expansion: Expansion, columns: int) -> float:
    basis = expansion.basis
    if not isinstance(basis, SeriesBasis):
        return 0.0
    step = costs.polynomial_step if math.inf in basis.counts else costs.solve
    return sum(basis.counts.values()) * step(basis.discretisation, columns)

"""Rough times in seconds, for choosing between methods. Only their ratios matter, and no result depends on them
beyond its tolerance. They are formulas and not timings, so that a choice is the same in every run."""

import math

from gpmanifold import _limits
from gpmanifold._laplacian.discretisation import Discretisation

RATIONAL_TERMS = 25


def _factor_entries(system: Discretisation) -> float:
    size = system.size
    by_dimension = {1: 4 * size, 2: size * max(8, 5 * math.log2(size) - 28)}
    return min(max(by_dimension.get(system.dim, 12 * size ** (4 / 3)), len(system.stiffness.columns)), size**2 / 2 + 1)


def factorisation(system: Discretisation) -> float:
    flops = {1: 0, 2: 60 * system.size**1.5}.get(system.dim, 30 * system.size**2)
    if not system.dim:  # No formula covers all graphs.
        flops = system.analysis.flops if system.can_factor else math.inf
    return 1e-3 + 1e-8 * _factor_entries(system) + min(flops, system.size**3 / 3) / 15e9


def _narrowness(columns: int) -> float:
    return 1 + 3 / max(columns, 1)


def solve(system: Discretisation, columns: int) -> float:
    return (0.2 * _factor_entries(system) + 4 * system.size) * 1e-9 * max(columns, 1) * _narrowness(columns)


def polynomial_step(system: Discretisation, columns: int) -> float:
    step = 0.1e-9 * len(system.stiffness.columns) * max(columns, 1) * _narrowness(columns)
    return step if system.lumped else 4 * step + solve(system, columns) + 2e-5


def rational_pass(system: Discretisation, columns: int) -> float:
    """With a share of the factorisations, which later passes reuse."""
    return 0.02 + 3 * factorisation(system) + RATIONAL_TERMS * solve(system, columns)


def selected_inverses(system: Discretisation) -> float:
    return 0.3 + RATIONAL_TERMS * 3 * factorisation(system)


def require_affordable(seconds: float, count: int) -> None:
    if seconds > _limits.VARIANCE_SECONDS:
        raise _limits.AccuracyError(
            f"The variances at {count:,} points would take about {seconds / 60:.0f} minutes, past the limit of "
            f"{_limits.VARIANCE_SECONDS // 60}. Ask for fewer, without gradients in the Laplacian; on a graph, pass "
            "`normalize=False`."
        )

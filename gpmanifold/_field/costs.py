"""Rough times in seconds, for choosing between methods. Only their ratios matter, and no result depends on them
beyond its tolerance. They are formulas and not timings, so that a choice is the same in every run."""

import math

from gpmanifold import _limits
from gpmanifold._laplacian.discretisation import Discretisation

RATIONAL_TERMS = 25
_POLES = 16
_QUICK_SECONDS = 3.5


def _factor_entries(discretisation: Discretisation) -> float:
    size = discretisation.size
    by_dimension = {1: 4 * size, 2: size * max(8, 5 * math.log2(size) - 28)}
    return min(
        max(by_dimension.get(discretisation.dim, 12 * size ** (4 / 3)), len(discretisation.stiffness.columns)),
        size**2 / 2 + 1,
    )


def factorisation(discretisation: Discretisation) -> float:
    flops = {1: 0, 2: 60 * discretisation.size**1.5}.get(discretisation.dim, 30 * discretisation.size**2)
    if not discretisation.dim:  # No formula covers all graphs.
        flops = discretisation.analysis.flops if discretisation.can_factor else math.inf
    return 1e-3 + 1e-8 * _factor_entries(discretisation) + min(flops, discretisation.size**3 / 3) / 15e9


def _narrowness(columns: int) -> float:
    return 1 + 3 / max(columns, 1)


def solve(discretisation: Discretisation, columns: int) -> float:
    return (
        (0.2 * _factor_entries(discretisation) + 4 * discretisation.size)
        * 1e-9
        * max(columns, 1)
        * _narrowness(columns)
    )


def polynomial_step(discretisation: Discretisation, columns: int) -> float:
    step = 0.1e-9 * len(discretisation.stiffness.columns) * max(columns, 1) * _narrowness(columns)
    return step if discretisation.lumped else 4 * step + solve(discretisation, columns) + 2e-5


def rational_pass(discretisation: Discretisation, columns: int) -> float:
    """With a share of the factorisations, which later passes reuse."""
    return 0.02 + 3 * factorisation(discretisation) + RATIONAL_TERMS * solve(discretisation, columns)


def block_by_poles(discretisation: Discretisation, columns: int) -> float:
    """Infinite if their factors cannot all be held. A pole's solve skips most of its factor."""
    if _POLES * _factor_entries(discretisation) > _limits.FACTOR_ENTRIES / 4:
        return math.inf
    return 0.15 + _POLES * (factorisation(discretisation) + 0.3 * solve(discretisation, columns))


def selected_inverses(discretisation: Discretisation) -> float:
    return 0.3 + RATIONAL_TERMS * 3 * factorisation(discretisation)


def eigendecomposition(discretisation: Discretisation, spread: float = 1e6) -> float:
    """Infinite past the limit, or if the stiffest cell lies so far above the rest that rounding would swamp them."""
    if discretisation.size > _limits.EIGENBASIS_SIZE:
        return math.inf
    return (
        1.2e-10 * discretisation.size**3
        if discretisation.bound < spread * discretisation.spectrum.typical
        else math.inf
    )


def is_quick(seconds: float) -> bool:
    """Whether a set-up is worth its price even where another method would do."""
    return seconds < _QUICK_SECONDS


def require_affordable(seconds: float, count: int) -> None:
    if seconds > _limits.VARIANCE_SECONDS:
        raise _limits.AccuracyError(
            f"The variances at {count:,} points would take about {seconds / 60:.0f} minutes, past the limit of "
            f"{_limits.VARIANCE_SECONDS // 60}. Ask for fewer, without gradients in the Laplacian; on a graph, pass "
            "`normalize=False`."
        )

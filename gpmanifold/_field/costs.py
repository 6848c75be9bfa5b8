"""Estimated times in seconds, for choosing between methods.

Only their ratios matter, and no result depends on them beyond its tolerance. They are formulas and not timings, so
that a choice is the same in every run. The rates are round figures for one core of an ordinary processor.
"""

import math

from gpmanifold import _limits
from gpmanifold._laplacian.discretisation import Discretisation

# The usual sizes of a Matérn's expansions at the default tolerance.
RATIONAL_TERMS = 25
_RATIONAL_SHIFTS = 3
_POLES = 16

_FACTOR_FLOPS_PER_SECOND = 15e9
_SECONDS_PER_FACTOR_ENTRY = 1e-8  # To assemble and store it.
_SECONDS_PER_SOLVED_ENTRY = 0.2e-9  # For each entry of the factor and each column, in both sweeps.
_SECONDS_PER_SOLVED_ROW = 4e-9  # To permute and copy a column.
_SECONDS_PER_PRODUCT_ENTRY = 0.1e-9  # In the compiled recurrence, for each entry of S and each column.
_SECONDS_PER_EIGEN_CUBE = 1.2e-10
_FACTORS_PER_INVERSE = 3  # A selected inverse, with the factor that it needs.
_POLE_SOLVE_SHARE = 0.3  # A solve for one site skips most of its factor.
_UNFUSED_STEP = 4  # A step outside the compiled recurrence, over one inside it.
_SEPARATE_STEP = 1.5  # A compiled step that ends with a whole term, likewise.

# Times that do not grow with the mesh: calling into a factorisation or a step, and the least-squares fits.
PYTHON_STEP_SECONDS = 2e-5
_FACTOR_CALL_SECONDS = 1e-3
_RATIONAL_FIT_SECONDS, _BLOCK_FIT_SECONDS, _VARIANCE_FIT_SECONDS = 0.02, 0.15, 0.3

_QUICK_SECONDS = 3.5  # A wait that nobody minds once. It admits the eigenvectors of about 3,000 vertices.
# The largest eigenvalue over a typical one, past which an eigendecomposition rounds away the default tolerance.
_MOST_SPREAD = 1e6


def _factor_entries(discretisation: Discretisation) -> float:
    """About how many entries the Cholesky factor of C + R / s has."""
    size = discretisation.size
    # Nested dissection fills in as n on curves, n log n on surfaces and n^(4/3) in volumes.
    by_dimension = {1: 4 * size, 2: size * max(8, 5 * math.log2(size) - 28)}
    entries = by_dimension.get(discretisation.dim, 12 * size ** (4 / 3))
    return min(max(entries, len(discretisation.stiffness.columns)), size**2 / 2 + 1)


def factorisation(discretisation: Discretisation) -> float:
    """The time for one factor of C + R / s. Nested dissection takes n^(3/2) flops on surfaces, and n² in volumes."""
    flops = {1: 0, 2: 60 * discretisation.size**1.5}.get(discretisation.dim, 30 * discretisation.size**2)
    if not discretisation.dim:  # No formula covers all graphs.
        flops = discretisation.analysis.flops if discretisation.can_factor else math.inf
    arithmetic = min(flops, discretisation.size**3 / 3) / _FACTOR_FLOPS_PER_SECOND
    return _FACTOR_CALL_SECONDS + _SECONDS_PER_FACTOR_ENTRY * _factor_entries(discretisation) + arithmetic


def _effective_columns(columns: int) -> int:
    """The columns, plus three for reading the matrix, which they all share."""
    return max(columns, 1) + 3


def solve(discretisation: Discretisation, columns: int) -> float:
    """The time for one solve with such a factor."""
    sweeps = _SECONDS_PER_SOLVED_ENTRY * _factor_entries(discretisation)
    return (sweeps + _SECONDS_PER_SOLVED_ROW * discretisation.size) * _effective_columns(columns)


def polynomial_step(discretisation: Discretisation, columns: int) -> float:
    """The time for one term of a Chebyshev series in λ. With a consistent mass, each needs a solve."""
    step = _SECONDS_PER_PRODUCT_ENTRY * len(discretisation.stiffness.columns) * _effective_columns(columns)
    if discretisation.lumped:
        return step
    return _UNFUSED_STEP * step + solve(discretisation, columns) + PYTHON_STEP_SECONDS


def separate_polynomial_step(discretisation: Discretisation, columns: int) -> float:
    """The same where each term is wanted by itself, so that no step finds its rows in the cache."""
    return _SEPARATE_STEP * polynomial_step(discretisation, columns)


def rational_pass(discretisation: Discretisation, columns: int) -> float:
    """The time for one product with a rational series, with the factors that later products reuse."""
    factors = _RATIONAL_SHIFTS * factorisation(discretisation)
    return _RATIONAL_FIT_SECONDS + factors + RATIONAL_TERMS * solve(discretisation, columns)


def block_by_poles(discretisation: Discretisation, columns: int) -> float:
    """The time for a dense block from simple poles. It is infinite if their factors cannot all be held."""
    if _POLES * _factor_entries(discretisation) > _limits.FACTOR_ENTRIES / 4:
        return math.inf
    each = factorisation(discretisation) + _POLE_SOLVE_SHARE * solve(discretisation, columns)
    return _BLOCK_FIT_SECONDS + _POLES * each


def selected_inverses(discretisation: Discretisation) -> float:
    """The time for the variances at all vertices, from simple poles."""
    return _VARIANCE_FIT_SECONDS + RATIONAL_TERMS * _FACTORS_PER_INVERSE * factorisation(discretisation)


def eigendecomposition(discretisation: Discretisation, spread: float = _MOST_SPREAD) -> float:
    """The time for all eigenpairs.

    It is infinite past the limit of size, or if the stiffest cell lies so far above the rest that rounding swamps them.
    """
    if discretisation.size > _limits.EIGENBASIS_SIZE:
        return math.inf
    if discretisation.bound >= spread * discretisation.spectrum.typical:
        return math.inf
    return _SECONDS_PER_EIGEN_CUBE * discretisation.size**3


def is_quick(seconds: float) -> bool:
    """Whether a set-up is worth its price even where another method would do."""
    return seconds < _QUICK_SECONDS


def require_affordable(seconds: float, count: int) -> None:
    """Raise if the variances at `count` points would take this long, and that is past the limit."""
    if seconds > _limits.VARIANCE_SECONDS:
        raise _limits.AccuracyError(
            f"The variances at {count:,} points would take about {seconds / 60:.0f} minutes, past the limit of "
            f"{_limits.VARIANCE_SECONDS // 60}. Ask for fewer, without gradients in the Laplacian; on a graph, pass "
            "`normalize=False`."
        )

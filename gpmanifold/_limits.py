"""The sizes past which work is refused. docs/accuracy.md lists them."""

import sys

DEGREE = 100_000
ITERATIONS = 500
DENSE_ENTRIES = 2**30
FACTOR_ENTRIES = 2**30
CACHE_BYTES = 2**32
EIGENBASIS_SIZE = 5000
EXPANSION = 50  # A compressed file may expand to this many times its size, or to the following if that is more.
EXPANDED_MESH_BYTES = 2**28
EXPANDED_FIT_BYTES = 2**30
PROBES = 1024
POSTERIOR_DRAWS = 1_000_000
VARIANCE_SECONDS = 1800


class AccuracyError(ValueError):
    """The error for a result that cannot be computed to its tolerance within the library's limits on time and memory.

    It is a ValueError. The manual's page on accuracy lists the limits.
    """


class ExtremeParametersError(AccuracyError):
    """The failure lies in the parameters' values."""


def extreme_parameters(message: str) -> AccuracyError:
    """The error for such a failure. Pyro's samplers, if they are loaded, are told to count it as a divergence."""
    if integrator := sys.modules.get("pyro.ops.integrator"):
        integrator.register_exception_handler("gpmanifold", _is_extreme, warn_on_overwrite=False)
    return ExtremeParametersError(message)


def _is_extreme(error: BaseException | None) -> bool:
    """Pyro wraps the errors of a `log_prob` in its own."""
    return error is not None and (isinstance(error, ExtremeParametersError) or _is_extreme(error.__cause__))


def require_dense_block(entries: int, what: str, remedy: str) -> None:
    if entries > DENSE_ENTRIES:
        raise AccuracyError(
            f"{what} would take {entries * 8 / 2**30:.1f} GiB, past the limit of "
            f"{DENSE_ENTRIES * 8 / 2**30:.0f} GiB on a dense block. {remedy}"
        )


def require_factor(entries: float) -> None:
    if entries > FACTOR_ENTRIES:
        raise AccuracyError(
            f"A sparse Cholesky factor would hold {entries:.2g} entries or more, past the limit of {FACTOR_ENTRIES:,}. "
            "Use a coarser mesh. For a field over time, fewer times also help, as do the same sites at each."
        )

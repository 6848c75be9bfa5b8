"""The sizes past which work is refused. docs/accuracy.md lists them."""

import traceback

DEGREE = 100_000
ITERATIONS = 500
DENSE_ENTRIES = 2**30
FACTOR_ENTRIES = 2**30
CACHE_BYTES = 2**32
PROBES = 1024
VARIANCE_SECONDS = 1800


class AccuracyError(ValueError):
    """A result cannot be had to its tolerance within the limits."""


def extreme_parameters(message: str) -> Exception:
    """The error for a failure that lies in the parameters' values. Under Pyro's samplers it counts as a divergence.

    Pyro survives only a RuntimeError that says "singular". It cannot be a ValueError as well: Pyro replaces those.
    """
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    if any(caller.startswith(("pyro.infer.mcmc", "pyro.ops.integrator")) for caller in callers):
        return RuntimeError(f"The model is numerically singular at these parameters. {message}")
    return AccuracyError(message)


def require_dense_block(entries: int, what: str, remedy: str) -> None:
    if entries > DENSE_ENTRIES:
        raise AccuracyError(
            f"{what} would take {entries * 8 / 2**30:.1f} GiB, past the limit of "
            f"{DENSE_ENTRIES * 8 / 2**30:.0f} GiB on a dense block. {remedy}"
        )

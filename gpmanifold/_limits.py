"""The sizes past which work is refused. docs/accuracy.md lists them."""

DEGREE = 100_000
ITERATIONS = 500
DENSE_ENTRIES = 2**30
FACTOR_ENTRIES = 2**30
PROBES = 1024


class AccuracyError(ValueError):
    """A result cannot be had to its tolerance within the limits."""


def require_dense_block(entries: int, what: str, remedy: str) -> None:
    if entries > DENSE_ENTRIES:
        raise AccuracyError(
            f"{what} would take {entries * 8 / 2**30:.1f} GiB, past the limit of "
            f"{DENSE_ENTRIES * 8 / 2**30:.0f} GiB on a dense block. {remedy}"
        )

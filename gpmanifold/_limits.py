"""The sizes past which work is refused. docs/accuracy.md lists them."""

DEGREE = 100_000
ITERATIONS = 500
DENSE_ENTRIES = 2**30
FACTOR_ENTRIES = 2**30
PROBES = 1024


class AccuracyError(ValueError):
    """A result cannot be had to its tolerance within the limits."""


class ExtremeParameters(AccuracyError, RuntimeError):
    """The fault lies in the parameters' values. Pyro counts a RuntimeError that says "singular" as a divergence."""

    def __str__(self) -> str:
        text = super().__str__()
        return text if "singular" in text else f"{text} (The model is numerically singular at these parameters.)"


def require_dense_block(entries: int, what: str, remedy: str) -> None:
    if entries > DENSE_ENTRIES:
        raise AccuracyError(
            f"{what} would take {entries * 8 / 2**30:.1f} GiB, past the limit of "
            f"{DENSE_ENTRIES * 8 / 2**30:.0f} GiB on a dense block. {remedy}"
        )

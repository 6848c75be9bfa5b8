"""The processes that share a fit, each with its own independent replicates. An ordinary fit has one rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from torch import distributed

from gpmanifold._limits import AccuracyError

Value = TypeVar("Value")


class _Failure(NamedTuple):
    """An error, in a form that can be sent to other processes."""

    kind: type
    message: str


class Ranks:
    """Sums and gathers values over the processes of a `torch.distributed` group, or over this process alone.

    Every process must make the same calls in the same order. So that none waits for ever on one that has failed, an
    error is sent in place of the next value, and is raised in all of them.
    """

    def __init__(self, group: Any = None) -> None:
        if group is not None and not (distributed.is_available() and isinstance(group, distributed.ProcessGroup)):
            raise ValueError(
                "`process_group` must be a group of `torch.distributed` that this process belongs to, such as "
                f"`torch.distributed.group.WORLD`, not {group!r}."
            )
        self._group, self._shared_error = group, 0
        self.size, self.rank = (1, 0) if group is None else (group.size(), group.rank())

    @property
    def is_distributed(self) -> bool:
        return self._group is not None

    def _exchange(self, value: Any) -> list[Any]:
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value, self._group)
        return values

    def gather(self, value: Value) -> list[Value]:
        """Each process's value, in the order of their ranks."""
        values = self._exchange(value)
        failures = {rank: each for rank, each in enumerate(values) if isinstance(each, _Failure)}
        if failures:
            raise self._share(failures)
        return values

    def _share(self, failures: dict[int, _Failure]) -> Exception:
        """The same error everywhere. A search recovers from an AccuracyError, so any other comes first."""
        rank = min(failures, key=lambda rank: failures[rank].kind is AccuracyError)
        error = failures[rank].kind(f"On rank {rank}: {failures[rank].message}")
        self._shared_error = id(error)
        return error

    def total(self, *values: Any) -> tuple[Any, ...]:
        """Each value, summed over the processes in the same order everywhere."""
        return tuple(sum(parts[1:], parts[0]) for parts in zip(*self.gather(values), strict=True))

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error in any process ends the block in all of them."""
        try:
            yield
        except Exception as error:
            if self.size == 1 or id(error) == self._shared_error:
                raise
            kind = next((kind for kind in (AccuracyError, ValueError) if isinstance(error, kind)), RuntimeError)
            values = self._exchange(_Failure(kind, str(error) if kind is not RuntimeError else repr(error)))
            raise self._share({r: each for r, each in enumerate(values) if isinstance(each, _Failure)}) from error
        self.gather(None)

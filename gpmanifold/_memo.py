"""A small cache for results that are expensive to compute."""

import threading
from collections.abc import Callable, Hashable
from functools import partial
from types import MethodType
from typing import Any, TypeVar

import numpy as np
import torch

from gpmanifold import _limits
from gpmanifold._eager import eager

Value = TypeVar("Value")


class Memo:
    """Keeps the most recently used results: at most `capacity`, and only the newest if they pass `most_bytes`.

    Callers must not change a result. Two threads may both compute one, and then get the same. Copies of the owner
    share the memo, and a pickle leaves it empty.
    """

    def __init__(self, capacity: int, most_bytes: int = _limits.CACHE_BYTES) -> None:
        self._capacity, self._most_bytes = capacity, most_bytes
        self._entries: dict[Hashable, tuple[Any, int]] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The result that is kept under `key`, or else that of `compute()`, which is then kept."""
        with self._lock:
            if key in self._entries:
                entry = self._entries[key] = self._entries.pop(key)
                return entry[0]
            self._trim(self._capacity - 1)  # First, so that old and new are never held together.
        return self._store(key, _outside_inference_mode(compute), replace=False)

    def put(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The result of `compute()`, which replaces the one that is kept. Whoever holds that one can go on using it."""
        return self._store(key, _outside_inference_mode(compute), replace=True)

    def _store(self, key: Hashable, value: Any, *, replace: bool) -> Any:
        """The value that is now kept. Without `replace`, one that another thread has stored meanwhile wins."""
        entry = value, _count_bytes(value, set())
        with self._lock:
            earlier = self._entries.pop(key, entry)
            entry = self._entries[key] = entry if replace else earlier
            self._trim(self._capacity)
            while len(self._entries) > 1 and sum(size for _, size in self._entries.values()) > self._most_bytes:
                self._trim(len(self._entries) - 1)
        return entry[0]

    def _trim(self, count: int) -> None:
        """Drop the least recently used results, until `count` are left."""
        while len(self._entries) > count:
            del self._entries[next(iter(self._entries))]

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def __deepcopy__(self, memo: dict) -> "Memo":
        return self

    def __reduce__(self) -> tuple:
        return Memo, (self._capacity, self._most_bytes)


@eager
def _outside_inference_mode(compute: Callable[[], Value]) -> Value:
    """The result of `compute()`. Tensors that were made in inference mode could never enter a training step."""
    return compute()


def _count_bytes(value: Any, seen: set[int]) -> int:
    """The size of the arrays and tensors that `value` holds, however indirectly.

    An object that has a memo of its own is not counted: it is the owner of results, and not part of one.
    """
    if isinstance(value, int | float | str | bytes | None) or id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, torch.Tensor):
        return value.nbytes if value.layout == torch.strided else 0
    if isinstance(value, MethodType | partial):
        return _count_bytes(value.args if isinstance(value, partial) else value.__self__, seen)
    parts = value if isinstance(value, tuple | list | dict) else getattr(value, "__dict__", ())
    parts = list(parts.values() if isinstance(parts, dict) else parts)
    return 0 if any(isinstance(part, Memo) for part in parts) else sum(_count_bytes(part, seen) for part in parts)

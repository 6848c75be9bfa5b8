"""A small store for results that are dear to compute."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Memo:
    """Keeps the most recently used results. Copies of its owner share it, and a pickle leaves it empty."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: dict[Hashable, Any] = {}

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        if key in self._entries:
            value = self._entries.pop(key)
        else:
            while len(self._entries) >= self._capacity:  # First, so that old and new are never held together.
                self._entries.pop(next(iter(self._entries)))
            value = compute()
        self._entries[key] = value
        return value

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def __deepcopy__(self, memo: dict) -> "Memo":
        return self

    def __reduce__(self) -> tuple:
        return Memo, (self._capacity,)

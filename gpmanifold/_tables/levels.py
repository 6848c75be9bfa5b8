"""The distinct values of a column, the same whichever library or dtype held them."""

import datetime
import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from gpmanifold._inputs import is_missing, refuse_rows
from gpmanifold._tables.columns import in_days, plain_values


def _key(label: Any) -> Any:
    """A bool, int, float, str or datetime; None for a missing label."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float | Decimal):
        return None if not math.isfinite(label) else int(label) if label == int(label) else float(label)
    if is_missing(label):
        return None
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    return label if type(label) in (bool, int, str, datetime.datetime) else str(label)


def _distinct(labels: Any) -> tuple[list[Any], np.ndarray]:
    """Keys, perhaps repeated, and the place of each row's among them."""
    values = plain_values(labels).ravel()
    if values.dtype.kind == "O":
        seen: dict[Any, int] = {}
        places = np.array([seen.setdefault(value, len(seen)) for value in values], np.int64)
        return [_key(value) for value in seen], places
    distinct, places = np.unique(in_days(values) if values.dtype.kind == "m" else values, return_inverse=True)
    return [_key(value) for value in distinct.tolist()], places


def _present(labels: Any, name: str) -> tuple[list[Any], np.ndarray]:
    keys, places = _distinct(labels)
    missing = np.array([key is None for key in keys], bool)
    refuse_rows(missing[places], f"`{name}` has missing values", "Remove those rows, or give them a label.")
    return keys, places


@dataclass(frozen=True)
class Levels:
    """`keys` are sorted, but for those in `order`, a categorical's declared levels, which come first."""

    keys: tuple[Any, ...]
    order: tuple[Any, ...] = ()

    @classmethod
    def of(cls, labels: Any, name: str = "labels", *, rows: np.ndarray | None = None, order: Any = ()) -> "Levels":
        """The levels that occur in the mask `rows`. A missing label is an error in any row."""
        keys, places = _present(labels, name)
        declared, ranks = _distinct(order)
        used = np.unique(places if rows is None else places[rows])
        return cls._sorted((keys[place] for place in used), tuple(declared[rank] for rank in ranks))

    @classmethod
    def _sorted(cls, keys: Iterable[Any], order: tuple[Any, ...]) -> "Levels":
        ranks = {key: rank for rank, key in enumerate(order)}

        def place(key: Any) -> tuple:
            return ranks.get(key, len(ranks)), isinstance(key, str), isinstance(key, datetime.datetime), key

        return cls(tuple(sorted(set(keys), key=place)), order)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def values(self) -> np.ndarray:
        numeric = all(isinstance(key, int | float) for key in self.keys)
        return plain_values(np.array(self.keys, None if numeric else object))

    @property
    def names(self) -> list[str]:
        return [str(key).removesuffix(" 00:00:00") for key in self.keys]

    def codes(self, labels: Any, name: str = "labels") -> np.ndarray:
        """Each label's place among the levels, or −1. A missing label is an error."""
        keys, places = _present(labels, name)
        known = {key: code for code, key in enumerate(self.keys)}
        return np.array([known.get(key, -1) for key in keys], np.int64)[places]

    def union(self, other: "Levels") -> "Levels":
        # Orders that disagree are merged in a way that does not depend on which comes first.
        first, second = sorted([self.order, other.order], key=lambda order: (-len(order), repr(order)))
        agree = set(second) <= set(first) or any(order != self._sorted(order, ()).keys for order in (first, second))
        return self._sorted(self.keys + other.keys, tuple(dict.fromkeys(first + second)) if agree else ())

    def describe(self) -> dict[str, list]:
        return {
            part: [{"date": key.isoformat()} if isinstance(key, datetime.datetime) else key for key in keys]
            for part, keys in (("keys", self.keys), ("order", self.order))
        }

    @classmethod
    def rebuild(cls, description: dict[str, list]) -> "Levels":
        def read(key: Any) -> Any:
            return datetime.datetime.fromisoformat(key["date"]) if isinstance(key, dict) else key

        return cls(tuple(map(read, description["keys"])), tuple(map(read, description["order"])))

"""The distinct labels of a column, which are the same whichever library or dtype held them."""

import datetime
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmanifold._inputs import refuse_rows, warn
from gpmanifold._tables.columns import in_days, plain_values
from gpmanifold._tables.labels import (
    as_key,
    describe_key,
    is_same_label,
    key_appearance,
    key_name,
    meaning,
    rebuild_key,
    rounded_meaning,
)

# A number that a file has rounded moves by less than this share of itself, and of the gap to the next level.
_ROUNDED_SHARE, _ROUNDED_SHARE_OF_GAP = 1e-5, 0.01
_SHOWN = 3  # A warning shows this many sets of labels, which keeps it to a few lines.


@dataclass(frozen=True)
class Levels:
    """The labels that a fit saw in a column, in the order that numbers them.

    Methods that take a `name` speak of it in errors. They warn of doubtful labels only if they are given one.

    Attributes:
        keys: The labels. Those in `order` come first, and the others are sorted.
        order: The levels that a categorical declared, whether or not they occur.
    """

    keys: tuple[Any, ...]
    order: tuple[Any, ...] = ()

    @classmethod
    def of(cls, labels: Any, name: str | None = None, *, rows: np.ndarray | None = None, order: Any = ()) -> "Levels":
        """The levels that occur in the mask `rows`, where a missing label is an error. Other rows are not read."""
        keys, _ = _read_keys(labels, name, rows)
        declared, places = _distinct(plain_values(order))
        levels = cls._sorted(keys, tuple(declared[place] for place in places))
        if name is not None:
            _warn_of_lookalikes(list(_grouped(levels.keys, key_appearance).values()), name)
            if "" in levels.keys:
                warn(
                    f"`{name}` has empty text, which is taken for a label. If it is missing, remove those rows.",
                    code="doubtful_labels",
                )
        return levels

    @classmethod
    def _sorted(cls, keys: Iterable[Any], order: tuple[Any, ...]) -> "Levels":
        declared = {key: place for place, key in enumerate(order)}

        def sort_key(key: Any) -> tuple:
            # Numbers, dates and text cannot be compared with each other, so they are sorted apart.
            return declared.get(key, len(order)), isinstance(key, str), isinstance(key, datetime.datetime), key

        return cls(tuple(sorted(set(keys), key=sort_key)), order)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def values(self) -> np.ndarray:
        """The labels as an array of numbers, dates or objects."""
        numeric = all(isinstance(key, int | float) for key in self.keys)
        return plain_values(np.array(self.keys, None if numeric else object))

    @property
    def names(self) -> list[str]:
        """The labels as text."""
        return [key_name(key) for key in self.keys]

    def codes(self, labels: Any, name: str | None = None, *, rows: np.ndarray | None = None) -> np.ndarray:
        """Each label's place among the levels. It is −1 for a new label, and outside the mask `rows`.

        A level is also found in another type: 3 as "3", or a date as text. A missing label is an error.
        """
        keys, places = _read_keys(labels, name, rows)
        matches = _match(keys, self.keys, name)
        if name is not None and (new := [key for key in keys if key not in matches]):
            self._warn_of_new(new, set(matches.values()), name)
        code_of = {key: code for code, key in enumerate(self.keys)}
        codes = [code_of[matches[key]] if key in matches else -1 for key in keys]
        return np.array([*codes, -1], np.int64)[places]

    def _warn_of_new(self, new: list[Any], found: set[Any], name: str) -> None:
        """Warn of labels that count as new, but were probably meant as levels of the fit."""
        lookalikes = _grouped([*self.keys, *new], key_appearance)
        groups = [lookalikes[look] for look in dict.fromkeys(map(key_appearance, new))]
        # "1" is a doubtful new label beside a fitted "01", unless the new table has both and so tells them apart.
        absent = _grouped((key for key in self.keys if key not in found), meaning)
        groups += [[*absent[meaning(key)], key] for key in new if meaning(key) in absent]
        _warn_of_lookalikes(groups, name)
        _warn_of_rounding(self.keys, found, new, name)
        if _may_be_converted(self.keys, new) or _may_be_converted(new, self.keys):
            warn(
                f"`{name}` has labels such as {key_name(new[0])!r}, where the fit had another type, as in "
                f"{self.names[0]!r}, so they count as new. If they are not, give the column the type that it had.",
                code="doubtful_labels",
            )

    def shared(self, other: "Levels", name: str | None = None) -> list[str]:
        """The names of the levels that `other` has too, in whatever type."""
        matches = _match(self.keys, other.keys, name)
        return [key_name(key) for key in self.keys if key in matches]

    def union(self, other: "Levels", name: str | None = None) -> "Levels":
        """The levels of both. One that they hold in different types keeps the type that it has here."""
        own, theirs = (list(dict.fromkeys(levels.keys + levels.order)) for levels in (self, other))
        matches = _match(theirs, own, name)
        other_keys, other_order = (tuple(matches.get(key, key) for key in keys) for keys in (other.keys, other.order))
        # The longer order leads, so that the result does not depend on which of the two is `self`.
        first, second = sorted([self.order, other_order], key=lambda order: (-len(order), repr(order)))
        both_sorted = all(order == self._sorted(order, ()).keys for order in (first, second))
        # pandas sorts the categories that each part happens to hold. Such orders declare nothing.
        is_declared = set(second) <= set(first) or not both_sorted
        return self._sorted(self.keys + other_keys, tuple(dict.fromkeys(first + second)) if is_declared else ())

    def describe(self) -> dict[str, list]:
        """What `rebuild` needs, as JSON can hold it."""
        return {"keys": list(map(describe_key, self.keys)), "order": list(map(describe_key, self.order))}

    @classmethod
    def rebuild(cls, description: dict[str, list]) -> "Levels":
        """The levels that `describe` described."""
        return cls(tuple(map(rebuild_key, description["keys"])), tuple(map(rebuild_key, description["order"])))


def _distinct(values: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The keys of the distinct values, some of which may be equal, and the place of each row's among them."""
    values = values.ravel()
    if values.dtype.kind == "O":
        seen: dict[Any, int] = {}
        places = np.array([seen.setdefault(value, len(seen)) for value in values], np.int64)
        return [as_key(value) for value in seen], places
    distinct, places = np.unique(in_days(values) if values.dtype.kind == "m" else values, return_inverse=True)
    return [as_key(value) for value in distinct.tolist()], places


def _read_keys(labels: Any, name: str | None, rows: np.ndarray | None) -> tuple[list[Any], np.ndarray]:
    """As `_distinct`, for the mask `rows`. Other rows get the place −1. A missing label is an error."""
    if rows is None:
        keys, places = _distinct(plain_values(labels))
    else:
        places = np.full(len(rows), -1)
        keys, places[rows] = _distinct(plain_values(labels, np.flatnonzero(rows)))
    missing = np.array([*(key is None for key in keys), False])[places]
    refuse_rows(missing, f"`{name or 'labels'}` has missing values", "Remove those rows, or give them a label.")
    return keys, places


def _match(keys: Sequence[Any], known: Sequence[Any], name: str | None) -> dict[Any, Any]:
    """For each of `keys` that is among the `known` labels, that label. Two labels are never made one."""
    exact = set(known)
    matches = {key: key for key in keys if key in exact}
    unmatched = [key for key in dict.fromkeys(keys) if key not in exact]
    if not unmatched:
        return matches
    candidates, taken = _grouped(known, rounded_meaning), dict(matches)
    remedy = "Give the column one type and one spelling everywhere, for example by reading it as text."
    for key in unmatched:
        same = [each for each in candidates.get(rounded_meaning(key), []) if is_same_label(key, each)]
        if len(same) > 1:
            raise ValueError(f"`{name or 'labels'}` has {key!r}, which could be any of the levels {same}. {remedy}")
        if not same:
            continue
        if (rival := taken.setdefault(same[0], key)) != key:
            raise ValueError(
                f"`{name or 'labels'}` has both {rival!r} and {key!r}, which could each be {same[0]!r}. {remedy}"
            )
        matches[key] = same[0]
    return matches


def _grouped(keys: Iterable[Any], by: Callable[[Any], Any]) -> dict[Any, list[Any]]:
    groups = defaultdict(list)
    for key in dict.fromkeys(keys):
        groups[by(key)].append(key)
    return groups


def _may_be_converted(typed: Sequence[Any], others: Sequence[Any]) -> bool:
    """Whether `others` could be numbers, truth values or dates like `typed`, in a form that is not recognised."""

    def is_unread(key: Any) -> bool:  # As are "01/06/2024", "1,5", "3 days" and R's "T", but not "new".
        is_plain_text = isinstance(key, str) and meaning(key) == key
        return is_plain_text and (key in ("T", "F") or any(character.isdigit() for character in key))

    if not typed or not others or any(isinstance(key, str) for key in typed):
        return False
    are_dates = all(isinstance(key, datetime.datetime) for key in typed)
    return all(is_unread(key) or (are_dates and isinstance(key, int | float)) for key in others)


def _warn_of_rounding(levels: Sequence[Any], found: set[Any], new: Sequence[Any], name: str) -> None:
    """Warn of a new number very near to a level that the new table lacks, as 2010.0834 is to 2010 + 1/12."""
    fitted = np.array(sorted(key for key in levels if isinstance(key, int | float)), float)
    numbers = np.array([value for value in map(meaning, new) if isinstance(value, float)])
    if len(fitted) < 2 or not len(numbers):
        return
    nearest = fitted[np.searchsorted((fitted[1:] + fitted[:-1]) / 2, numbers)]
    within = np.minimum(_ROUNDED_SHARE * np.abs(nearest), _ROUNDED_SHARE_OF_GAP * np.diff(fitted).min())
    is_near = np.abs(numbers - nearest) < within
    for number, level in zip(numbers[is_near].tolist(), nearest[is_near].tolist(), strict=True):
        if level not in found:
            warn(
                f"`{name}` has {number!r}, which counts as a new label, though the fit had {level!r}. If they are the "
                "same, round the column alike in both tables, or use whole numbers or text as labels.",
                code="doubtful_labels",
            )
            return


def _warn_of_lookalikes(groups: list[list[Any]], name: str) -> None:
    # `ascii` shows what the eye misses, such as a no-break space or an accent that is a character of its own.
    shown = list(dict.fromkeys(" and ".join(map(ascii, group)) for group in groups if len(group) > 1))
    if shown:
        rest = f"; and {len(shown) - _SHOWN} more" if len(shown) > _SHOWN else ""
        warn(
            f"`{name}` has labels that differ only in spaces, letter case or spelling: {'; '.join(shown[:_SHOWN])}"
            f"{rest}. They are kept apart. If they are the same, write them alike.",
            code="doubtful_labels",
        )

"""Single labels, and when a label of one table is the same as a label of another.

A label is held as a key: a bool, int, float, str or datetime. Keys that differ may still be one label in two types, as
3 and "3" are after a trip through a CSV file.
"""

import datetime
import math
from decimal import Decimal
from typing import Any

import numpy as np

from gpmanifold._inputs import is_missing
from gpmanifold._tables.columns import in_utc, is_date
from gpmanifold._tables.text import (
    appearance,
    spelled_date,
    spelled_month,
    spelled_number,
    spelled_time_of_day,
    spelled_truth,
)

# R and spreadsheets write 15 significant digits, so a number comes back from their files within this relative error.
_CSV_ROUNDING = 1e-14
# This many significant digits tell any two float32 numbers apart.
_FLOAT32_DIGITS = 9


def as_key(label: Any) -> Any:
    """The label as a bool, int, float, str or datetime, or None if it is missing. Whole numbers become int."""
    if is_missing(label):
        return None
    if is_date(label):
        return np.datetime64(in_utc(label), "us").item()
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float | Decimal):
        if not math.isfinite(label):
            return None
        return int(label) if label == int(label) else float(label)
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    return label if type(label) in (bool, int, str) else str(label)


def key_name(key: Any) -> str:
    """The key as a summary prints it. A date at midnight has no time of day."""
    return str(key).removesuffix(" 00:00:00")


def key_appearance(key: Any) -> str:
    """Text that is equal for keys which a reader would take for the same label."""
    return appearance(key_name(key))


def meaning(key: Any) -> Any:
    """The number, truth value, date or time of day that a key of text spells. Any other key is returned as it is."""
    if isinstance(key, str):
        for read in (spelled_number, spelled_truth, spelled_date, spelled_month, spelled_time_of_day):
            if (value := read(key)) is not None:
                return as_key(value)
    return key


def rounded_meaning(key: Any) -> Any:
    """A value that is equal for keys which may be the same label, so that a dict can find the candidates."""
    value = meaning(key)
    return float(np.float32(value)) if isinstance(value, float) else value


def is_same_label(one: Any, other: Any) -> bool:
    """Whether two keys from different tables, which have the same `rounded_meaning`, are one label."""
    first, second = meaning(one), meaning(other)
    if isinstance(one, str) and isinstance(other, str):
        # Nothing has converted these, so "01" is not "1", and "1.10" is not "1.1". But "3.0" is "3".
        same_kind = type(first) is type(second)
        return same_kind and first == second and _is_usual_spelling(one) and _is_usual_spelling(other)
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_CSV_ROUNDING) or _was_float32(first) or _was_float32(second)
    return first == second


def _is_usual_spelling(text: str) -> bool:
    """Whether a program could have written this text for the value that it spells."""
    if spelled_month(text) is not None:  # It may as well be a season, such as "2010-11".
        return False
    number = spelled_number(text)
    return text == (text.strip() if number is None else str(number))


def _was_float32(number: float) -> bool:
    """Whether float32 holds the number exactly although it has many digits, as with 0.10000000149 for 0.1."""
    return float(np.float32(number)) == number and float(f"{number:.{_FLOAT32_DIGITS}g}") != number


def describe_key(key: Any) -> Any:
    """The key as JSON can hold it."""
    return {"date": key.isoformat()} if isinstance(key, datetime.datetime) else key


def rebuild_key(description: Any) -> Any:
    """The key that `describe_key` described."""
    return datetime.datetime.fromisoformat(description["date"]) if isinstance(description, dict) else description

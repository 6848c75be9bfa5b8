"""What a piece of text spells: a number, a truth value, a date, or a mark for a missing value.

A CSV file has no types, so any column may come back from one as text.
"""

import datetime
import math
import re
import unicodedata

_WHOLE_NUMBER = re.compile(r"[+-]?[0-9]{1,100}")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]+,[0-9]+")
# Only the forms of ISO 8601 that nothing else resembles: "20240601" may be a number, and "2010-11" a season.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?")
_MONTH = re.compile(r"\d{4}-\d\d")
_TIME_OF_DAY = re.compile(r"([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d+)?)?")
_TRUTH_VALUES = {"true": True, "false": False}
# What R, pandas, SAS, databases, spreadsheets and people write for a missing number, in lower case.
_MISSING_MARKS = {"", "na", "n/a", "n.a.", "nan", "<na>", "null", "\\n", "nd", "n.d.", ".", "?", "#n/a", "#value!"}
_MISSING_MARKS |= {"#div/0!", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"}


def spelled_number(text: str) -> int | float | None:
    """The number that the text spells, or None."""
    text = text.strip()
    if _WHOLE_NUMBER.fullmatch(text):
        return int(text)
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def spelled_truth(text: str) -> bool | None:
    """True or False for those words in any letter case, and otherwise None."""
    return _TRUTH_VALUES.get(text.strip().lower())


def spelled_date(text: str) -> datetime.datetime | None:
    """The date that the text spells in ISO 8601, with its offset from UTC if it has one, or None."""
    text = text.strip()
    try:
        return datetime.datetime.fromisoformat(text) if _ISO_DATE.fullmatch(text) else None
    except ValueError:  # The form is right, but there is no such day.
        return None


def spelled_month(text: str) -> datetime.datetime | None:
    """The first day of the month that a text such as "2024-06" may spell, or None."""
    return spelled_date(f"{text.strip()}-01") if _MONTH.fullmatch(text.strip()) else None


def spelled_time_of_day(text: str) -> datetime.time | None:
    """The time of day that a text such as "12:30" or "12:30:00.000" spells, or None."""
    return datetime.time.fromisoformat(text.strip()) if _TIME_OF_DAY.fullmatch(text.strip()) else None


def spells_fraction(text: str) -> bool:
    """Whether the text spells a number that is not whole, with a decimal point or a decimal comma."""
    number = spelled_number(text)
    return bool(_DECIMAL_COMMA.fullmatch(text.strip())) if number is None else number % 1 != 0


def marks_missing(text: str) -> bool:
    """Whether the text is one that commonly stands for a missing number, such as "NA" or "-"."""
    return text.strip().lower() in _MISSING_MARKS


def appearance(text: str) -> str:
    """The text without what a reader overlooks: spaces, invisible characters, letter case, how accents are coded."""
    text = unicodedata.normalize("NFKC", text).casefold()
    if not text.isprintable():
        text = "".join(character for character in text if character.isprintable() or character.isspace())
    # A space between digits stays, since "1 12" and "11 2" are plainly different.
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(text.split()))

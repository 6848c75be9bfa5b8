"""Whether a covariate that holds text is a set of labels, or numbers that were read as text.

One "NA" makes polars read a whole column of depths as text, and as labels each depth would get a coefficient.
"""

import numpy as np

from gpmanifold._inputs import refuse_rows, warn
from gpmanifold._tables.columns import plain_values
from gpmanifold._tables.dates import with_dates_parsed
from gpmanifold._tables.table import Table
from gpmanifold._tables.text import marks_missing, spelled_number, spells_fraction

# Few factors have more levels than this, and few measurements have fewer distinct values. It is a judgement.
MANY_LEVELS = 20


def holds_labels(table: Table, column: str, numeric_text: bool) -> bool:
    """Whether a column that is not categorical gets indicators. Doubtful text raises a warning or an error.

    With `numeric_text`, text that spells numbers stays numeric.
    """
    values, name = table.values(column), f"covariates[{column!r}]"
    texts = _texts(values)
    if not texts:
        return False
    # A column of objects may hold true numbers beside its text.
    distinct = set(values.ravel().tolist())
    numbers = {value for value in distinct if isinstance(value, int | float) and value == value}
    numbers |= {number for number in map(spelled_number, texts) if number is not None}
    words = {text for text in texts if spelled_number(text) is None}
    has_fractions = any(map(spells_fraction, texts)) or any(number % 1 for number in numbers)
    # Such a column may be text only because of an "NA" in a row that is left out. But "01" is a code, and not a number.
    has_codes = any(text != str(spelled_number(text)) and not spells_fraction(text) for text in texts)
    was_numbers = not words and (has_fractions or not has_codes) and _has_missing_marks(table.column(column))
    if was_numbers and (has_fractions or not 2 < len(numbers) <= MANY_LEVELS):
        return False
    if was_numbers or (not words and numeric_text):
        warn(
            f"`{name}` is text that spells numbers: it gets one slope. For levels, make it categorical.",
            code="column_type",
        )
        return False

    is_mostly_numbers = len(numbers) > len(words)
    only_marks = len(numbers) > 1 and all(map(marks_missing, words))
    if words and (only_marks or (is_mostly_numbers and has_fractions and len(numbers) > MANY_LEVELS)):
        wrong = np.array([any(_decoded(value) in words for value in row) for row in values.reshape(len(values), -1)])
        remedy = "Correct or remove those rows. If the values are labels, make the column categorical."
        refuse_rows(wrong, f"`{name}` holds numbers, but has text such as {min(words)!r}", remedy)

    # Two values give the same fit as labels and as numbers, so only more than two are doubtful.
    if len(numbers) + len(words) > 2:
        remedy = "For one slope, convert it first. For levels, make it categorical."
        has_decimal_commas = sum(map(spells_fraction, words)) > len(words) / 2
        # Years and stations have many rows for each value. A depth in whole metres has few.
        has_many_values = len(numbers) > MANY_LEVELS and (bool(words) or len(numbers) ** 2 > len(values))
        is_measurement = has_fractions or has_many_values
        if has_decimal_commas or (is_mostly_numbers and is_measurement):
            warn(
                f"`{name}` is text that spells numbers, and each of them gets a coefficient. {remedy}",
                code="column_type",
            )
        elif with_dates_parsed(values).dtype.kind == "M":
            warn(
                f"`{name}` is text that spells dates, and each of them gets a coefficient. {remedy}", code="column_type"
            )
    return True


def _decoded(value: object) -> str | None:
    """The value if it is text, with bytes decoded, and otherwise None."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value) if isinstance(value, str) else None


def _texts(values: np.ndarray) -> set[str]:
    """The distinct values that are text."""
    if values.dtype.kind not in "USTO":
        return set()
    return {text for text in map(_decoded, set(values.ravel().tolist())) if text is not None}


def _has_missing_marks(column: object) -> bool:
    """Whether any row, also one that is left out, holds "NA" or the like. A blank row of a CSV file does not count."""
    return any(text and marks_missing(text) for text in _texts(plain_values(column)))

"""One column of any library, as plain NumPy values."""

import contextlib
import datetime
from typing import Any

import narwhals as nw
import numpy as np
import torch
from narwhals.dependencies import get_pandas, get_pyarrow, is_pandas_like_series

from gpmanifold._inputs import as_array, is_missing, refuse_rows
from gpmanifold._tables.text import spelled_truth


def _unwrapped(column: Any) -> Any:
    """The column as a Series of pandas or a chunked array of Arrow, if it is one of those in another wrapper."""
    pandas, arrow = get_pandas(), get_pyarrow()
    if hasattr(column, "to_index") and column.ndim == 1 and not isinstance(column.dtype, np.dtype):
        column = column.to_index().rename(column.name)  # xarray keeps categories and time zones in pandas' arrays.
    if pandas is not None and isinstance(column, pandas.Index | pandas.api.extensions.ExtensionArray):
        return pandas.Series(column)
    if arrow is not None and isinstance(column, arrow.Array):
        return arrow.chunked_array([column])
    return column


def as_series(column: Any) -> nw.Series | None:
    """The column as a Series of narwhals, or None if it belongs to no dataframe library."""
    series = nw.from_native(_unwrapped(column), series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _arrow_categories(column: Any) -> Any:
    """The column as a chunked array if it is a categorical of Arrow, also inside pandas, and otherwise None."""
    arrow, column = get_pyarrow(), _unwrapped(column)
    if hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        column = _unwrapped(arrow.array(column))
    is_arrow = arrow is not None and isinstance(column, arrow.ChunkedArray)
    return column if is_arrow and arrow.types.is_dictionary(column.type) else None


def decoded(column: Any) -> Any:
    """The column with Arrow's categories replaced by their values. Other libraries do that on the way to NumPy."""
    categories = _arrow_categories(column)
    return column if categories is None else categories.cast(categories.type.value_type)


def stored_values(column: Any, rows: np.ndarray | None = None) -> np.ndarray:
    """The values as NumPy receives them, in all rows or in those with these numbers. Objects are left as they are."""
    if isinstance(column, list | tuple) and rows is not None:
        return stored_values([column[row] for row in rows])
    if isinstance(column, torch.Tensor | np.ma.MaskedArray):
        column = as_array(column, "column")
    elif (series := as_series(decoded(column))) is not None:
        if isinstance(series.dtype, nw.Datetime) and series.dtype.time_zone:
            series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        column = series.to_native()
    values = np.asarray(column)
    if values.dtype.kind == "U" and isinstance(column, list | tuple):
        values = np.array(column, object)  # NumPy would turn the numbers and NaNs of a mixed list into text.
    return values if rows is None else values[rows]


def plain_values(column: Any, rows: np.ndarray | None = None) -> np.ndarray:
    """Numbers, text or objects, with categories decoded, lists as a second axis, and dates as datetime64[us] in UTC.

    With `rows`, only the rows with those numbers are read, so the others have no say in what kind the column is.
    """
    values = stored_values(column, rows)
    if values.dtype.kind == "O" and values.ndim == 1:
        first = next((value for value in values if not is_missing(value)), None)
        if isinstance(first, list | tuple | np.ndarray):
            return np.array([np.full(len(first), np.nan) if is_missing(row) else row for row in values])
        if is_date(first) and all(is_date(value) or is_missing(value) for value in values):
            values = np.array([in_utc(value) for value in values], "datetime64[us]")
    return values.astype("datetime64[us]") if values.dtype.kind == "M" else values


def is_date(value: Any) -> bool:
    """Whether this is a date or a timestamp of Python, NumPy or pandas, or a period of pandas."""
    return isinstance(value, datetime.date | np.datetime64) or type(value).__name__ == "Period"


def in_utc(date: Any) -> Any:
    """The date in UTC and without a time zone, the start of a period, or None for a missing value."""
    if is_missing(date):
        return None
    if getattr(date, "tzinfo", None):
        return date.astimezone(datetime.UTC).replace(tzinfo=None)
    return getattr(date, "start_time", date)


def in_days(values: np.ndarray) -> np.ndarray:
    """Dates as days since 1970, and durations as days. Other values are returned as they are."""
    if values.dtype.kind == "M":
        values = values - np.datetime64("1970-01-01")
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values


def as_numbers(values: np.ndarray, name: str, remedy: str = "Correct it, or make it NaN.") -> np.ndarray:
    """Plain values as float64, with NaN where they are missing or blank. Text must spell numbers or truth values."""
    if values.dtype.kind not in "USTO":
        return as_array(values, name).astype(np.float64)
    values = values.astype(object)
    with contextlib.suppress(ValueError):
        return as_array(values, name).astype(np.float64)
    values = np.frompyfunc(_number_or_word, 1, 1)(values)
    words = np.frompyfunc(lambda value: isinstance(value, str), 1, 1)(values).astype(bool)
    if words.any():
        fault = f"`{name}` must hold numbers, but has text such as {values[words][0]!r}"
        refuse_rows(words.reshape(len(values), -1).any(axis=1), fault, remedy)
    return as_array(values, name).astype(np.float64)


def _number_or_word(value: Any) -> Any:
    """The number that a text stands for. Any other text, and whatever is not text, is returned as it is."""
    if not isinstance(value, str):
        return value
    if (truth := spelled_truth(value)) is not None:
        return float(truth)
    try:
        return float(value.strip() or "nan")
    except ValueError:
        return value


def declared_levels(column: Any) -> np.ndarray | None:
    """A categorical's levels in their declared order, which is empty if it has none. None for any other column."""
    if (categories := _arrow_categories(column)) is not None:
        return plain_values(categories.combine_chunks().dictionary) if categories.type.ordered else np.zeros(0)
    series = as_series(column)
    if series is None or series.dtype not in (nw.Categorical, nw.Enum):
        return None
    native = series.to_native()
    if is_pandas_like_series(native):
        return plain_values(native.cat.categories)
    return plain_values(series.dtype.categories) if isinstance(series.dtype, nw.Enum) else np.zeros(0)

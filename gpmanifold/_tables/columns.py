"""One column of any library, as plain NumPy values."""

import datetime
from typing import Any

import narwhals as nw
import numpy as np
import torch
from narwhals.dependencies import get_pandas, is_pandas_like_series, is_pyarrow_chunked_array

from gpmanifold._inputs import as_array, is_missing


def as_series(column: Any) -> nw.Series | None:
    pandas = get_pandas()
    if pandas is not None and isinstance(column, pandas.Index | pandas.api.extensions.ExtensionArray):
        column = pandas.Series(column)
    series = nw.from_native(column, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def plain_values(column: Any) -> np.ndarray:
    """Numbers, text or objects, with categories decoded and dates as datetime64[us] in UTC."""
    if isinstance(column, torch.Tensor | np.ma.MaskedArray):
        return as_array(column, "column")
    if (series := as_series(column)) is not None:
        if isinstance(series.dtype, nw.Datetime) and series.dtype.time_zone:
            series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        column = series.to_native()
        if is_pyarrow_chunked_array(column) and series.dtype == nw.Categorical:
            column = column.cast(column.type.value_type)
    values = np.asarray(column)
    if values.dtype.kind == "U" and isinstance(column, list | tuple):
        # NumPy would spell the numbers and NaNs of a mixed list.
        values = np.array(column, object)
    if values.dtype.kind == "O" and values.ndim == 1:
        first = next((value for value in values if not is_missing(value)), None)
        if isinstance(first, list | tuple | np.ndarray):
            return np.array([np.full(len(first), np.nan) if is_missing(row) else row for row in values])
        if _is_date(first) and all(_is_date(value) or is_missing(value) for value in values):
            values = np.array([_in_utc(value) for value in values], "datetime64[us]")
    return values.astype("datetime64[us]") if values.dtype.kind == "M" else values


def _is_date(value: Any) -> bool:
    return isinstance(value, datetime.date | np.datetime64) or type(value).__name__ == "Period"


def _in_utc(value: Any) -> Any:
    if is_missing(value):
        return None
    if getattr(value, "tzinfo", None):
        return value.astimezone(datetime.UTC).replace(tzinfo=None)
    return getattr(value, "start_time", value)


def in_days(values: np.ndarray) -> np.ndarray:
    """Dates since 1970, or durations, in days. Other values stay."""
    if values.dtype.kind == "M":
        values = values - np.datetime64("1970-01-01")
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values


def declared_levels(column: Any) -> np.ndarray | None:
    """The levels in their declared order; none for a categorical without one; None for any other column."""
    series = as_series(column)
    if series is None or series.dtype not in (nw.Categorical, nw.Enum):
        return None
    native = series.to_native()
    if is_pandas_like_series(native) and hasattr(native, "cat"):
        return plain_values(native.cat.categories)
    if isinstance(series.dtype, nw.Enum):
        return plain_values(series.dtype.categories)
    if is_pyarrow_chunked_array(native) and native.type.ordered:
        return plain_values(native.combine_chunks().dictionary)
    return np.zeros(0)

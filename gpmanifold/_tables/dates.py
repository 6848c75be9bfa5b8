"""Dates that are written as text, and time zones.

Dates with a zone are held in UTC, and dates without one as they stand. The two kinds cannot be compared, so a fit
remembers which kind it had.
"""

from typing import Any

import narwhals as nw
import numpy as np

from gpmanifold._inputs import is_missing, refuse_rows, warn
from gpmanifold._tables.columns import as_series, decoded, in_utc, is_date, stored_values
from gpmanifold._tables.text import spelled_date

NO_ZONE = ""
_NAMES_OF_UTC = {"UTC", "ETC/UTC", "GMT", "ETC/GMT", "Z", "+00:00", "TZUTC()"}


def _dates_by_value(values: np.ndarray) -> dict[Any, Any] | None:
    """The date that each distinct value is or spells, without the blank ones. None unless all of them are dates."""
    if values.dtype.kind not in "UTO":
        return None
    dates = {}
    for value in values.ravel().tolist():
        if isinstance(value, str):
            if value.strip() and value not in dates:
                dates[value] = spelled_date(value)
                if dates[value] is None:
                    return None
        elif not is_missing(value):
            if not is_date(value):
                return None
            dates[value] = value
    return dates or None


def refuse_text_among_dates(values: np.ndarray, name: str) -> None:
    """Raise if only some of a column's text spells dates, as above a row of totals. The error names the other rows."""
    if values.dtype.kind not in "UTO":
        return
    texts = {value for value in values.tolist() if isinstance(value, str) and value.strip()}
    others = {text for text in texts if spelled_date(text) is None}
    if others and others != texts:
        wrong = np.array([isinstance(value, str) and value in others for value in values.tolist()])
        fault = f"`{name}` holds dates, but has text such as {min(others)!r}"
        refuse_rows(wrong, fault, "Write all dates as 2024-06-01, or remove those rows.")


def with_dates_parsed(values: np.ndarray) -> np.ndarray:
    """Plain values as datetime64[us] in UTC if all their text is dates in ISO 8601, and otherwise as they are."""
    dates = _dates_by_value(values)
    if dates is None:
        return values
    parsed = {value: np.datetime64(in_utc(date), "us") for value, date in dates.items()}
    return np.array([parsed.get(value) for value in values.ravel().tolist()], "datetime64[us]").reshape(values.shape)


def time_zone(column: Any, rows: np.ndarray | None, name: str) -> str | None:
    """The name of the column's time zone, `NO_ZONE` for dates without one, or None if it does not hold dates."""
    series = as_series(decoded(column))
    if series is not None and isinstance(series.dtype, nw.Datetime):
        zones = {series.dtype.time_zone or NO_ZONE}
    elif (values := stored_values(column, rows)).dtype.kind == "M":
        zones = {NO_ZONE}
    elif (dates := _dates_by_value(values)) is not None:
        zones = {str(getattr(date, "tzinfo", None) or NO_ZONE) for date in dates.values()}
    else:
        return None
    zones = {"UTC" if zone.upper() in _NAMES_OF_UTC else zone for zone in zones}
    if NO_ZONE in zones and zones - {NO_ZONE, "UTC"}:
        raise ValueError(f"`{name}` has times with a time zone and times without one. Give all of them a zone.")
    # Text has an offset for summer and one for winter. Any that is not UTC stands for them all.
    return max(zones, key=lambda zone: (zone not in (NO_ZONE, "UTC"), zone))


def require_comparable_zones(fitted: str | None, given: str | None, name: str) -> None:
    """Refuse times with a zone where the fit had none, or the reverse. If that zone is UTC, only warn."""
    if fitted is None or given is None or (fitted == NO_ZONE) == (given == NO_ZONE):
        return
    if given == NO_ZONE:
        fault = f"`{name}` has no time zone, but in the fit it had the zone {fitted}"
    else:
        fault = f"`{name}` has the time zone {given}, but in the fit it had none"
    if "UTC" not in (fitted, given):
        raise ValueError(
            f"{fault}. Add or remove the zone, with pandas' `dt.tz_localize` or polars' `dt.replace_time_zone`."
        )
    warn(f"{fault}. The times without a zone are taken to be in UTC.")

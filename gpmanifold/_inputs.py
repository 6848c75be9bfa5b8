"""Turning what users pass into arrays, and telling them when that fails."""

import inspect
import warnings
from typing import Any

import numpy as np
import torch

_LIBRARIES = ("gpmanifold", "gpytorch", "linear_operator", "torch", "functools", "contextlib")


def as_array(value: Any, name: str) -> np.ndarray:
    """A numeric NumPy array, in its own dtype, from NumPy, torch, pandas or lists. It may share memory."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value)
        if array.dtype.kind == "O":
            # pandas marks missing values with an object that float() refuses.
            array = value.to_numpy(np.float64, na_value=np.nan) if hasattr(value, "to_numpy") else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers ({error}).") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"`{name}` must hold real numbers, not {array.dtype}.")
    return array


def as_tensor(value: Any, name: str) -> torch.Tensor:
    """A tensor as it is, graph included, or a copy of any other numeric array."""
    if isinstance(value, torch.Tensor):
        return value
    array = as_array(value, name)
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def list_rows(rows: Any, most: int = 5) -> str:
    """Row numbers for a message: 'row 3', or 'rows 1, 4, 5, 8, 9 and 20 more'."""
    rows = np.asarray(rows).ravel()
    rest = f" and {len(rows) - most} more" if len(rows) > most else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:most]))}{rest}"


def require_finite(array: np.ndarray, name: str) -> None:
    finite = np.isfinite(array)
    if not finite.all():
        rows = np.flatnonzero(~np.atleast_1d(finite).reshape(len(np.atleast_1d(finite)), -1).all(axis=1))
        raise ValueError(f"`{name}` has NaN or infinite values in {list_rows(rows)}. Remove or correct them.")


def require_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def warn(message: str) -> None:
    """A UserWarning that points at the user's own line, so that Python shows it once for that line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)

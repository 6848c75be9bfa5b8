"""Turning what users pass into arrays, and telling them when that fails."""

import contextlib
import inspect
import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from scipy import sparse

# A warning skips the frames of these packages on its way to the user's own line.
_LIBRARIES = ("gpmanifold", "gpytorch", "linear_operator", "torch", "functools", "contextlib")
# While a fit runs in this thread, it takes each warning's message and code, to keep them as a note.
warning_collector: ContextVar[Callable[[str, str | None], None] | None] = ContextVar("warning_collector", default=None)


def as_array(value: Any, name: str) -> np.ndarray:
    """A numeric NumPy array, in its own dtype, from NumPy, torch, frames, points or lists. It may share memory."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = _from_objects(array)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers ({error}).") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"`{name}` must hold real numbers, not {array.dtype}.")
    return array


def _from_objects(array: np.ndarray) -> np.ndarray:
    """Floats from decimals, nullable types and text that spells numbers, with NaN for what is missing.

    A column of shapely's points gives one row of coordinates for each.
    """
    with contextlib.suppress(TypeError):
        return array.astype(float)
    shapes = [value for value in array.flat if hasattr(value, "geom_type")]
    if not shapes:
        # pandas marks missing values with objects that float() refuses.
        return np.array([np.nan if is_missing(value) else value for value in array.flat], float).reshape(array.shape)
    if array.size != len(array) or any(shape.geom_type != "Point" for shape in shapes):
        raise ValueError("geometries must be one column of points")
    shapely = sys.modules["shapely"]
    points = np.array([None if is_missing(value) else value for value in array.flat], object)
    values, rows = shapely.get_coordinates(points, include_z=shapely.has_z(points).any(), return_index=True)
    coordinates = np.full((len(points), values.shape[1]), np.nan)
    coordinates[rows] = values
    return coordinates


def is_sparse(value: Any) -> bool:
    """Whether this is a sparse matrix of SciPy, torch or torch_sparse."""
    if isinstance(value, torch.Tensor):
        return value.layout != torch.strided
    return sparse.issparse(value) or hasattr(type(value), "sparse_sizes")


def is_missing(value: Any) -> bool:
    """Whether this is None, NaN, or pandas' NA or NaT."""
    if isinstance(value, float | np.floating | np.datetime64):
        return bool(value != value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def read_column(values: Any, name: str, count: int) -> np.ndarray:
    """The values as float64 of shape (count,), from that shape or from (count, 1)."""
    column = as_array(values, name).astype(np.float64)
    if column.shape not in ((count,), (count, 1)):
        raise ValueError(f"`{name}` needs one value for each of the {count} points, not shape {column.shape}.")
    return column.ravel()


def read_each(values: Any, name: str, count: int) -> np.ndarray:
    """As `read_column`, but a single number stands for all points."""
    array = as_array(values, name)
    return read_column(np.full(count, array.item()) if array.size == 1 else array, name, count)


def refuse_rows(wrong: np.ndarray, fault: str, remedy: str) -> None:
    """Raise a ValueError if the mask `wrong` has any row. It reads '<fault> in rows 1, 4. <remedy>'."""
    if wrong.any():
        raise ValueError(f"{fault} in {list_rows(np.flatnonzero(wrong))}. {remedy}")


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
    """Raise a ValueError that lists the rows with NaN or infinite values, if there are any."""
    finite = np.isfinite(array)
    if not finite.all():
        finite = np.atleast_1d(finite)
        rows = np.flatnonzero(~finite.reshape(len(finite), -1).all(axis=1))
        raise ValueError(f"`{name}` has NaN or infinite values in {list_rows(rows)}. Remove or correct them.")


def require_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    """Raise a ValueError that lists the `choices`, unless `value` is one of them."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def warn(message: str, category: type[Warning] = UserWarning, *, code: str | None = None) -> None:
    """Raise a warning at the user's own line. Inside a fit, it becomes a note with this `code`, and is raised later."""
    if (collect := warning_collector.get()) is not None:
        collect(message, code)
    else:
        raise_warning(category(message))


def raise_warning(warning: Warning) -> None:
    """Raise a warning that points at the user's own line, so that Python shows it once for that line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def read_probability(probability: Any) -> float:
    """The argument of a `quantile`, as a number."""
    values = as_array(probability, "probability")
    if values.size != 1 or not 0 < values.item() < 1:
        raise ValueError(f"`probability` must be one number strictly between 0 and 1, not {probability}.")
    return values.item()


def tail_of(level: float) -> float:
    """The probability on each side of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie strictly between 0 and 1, not {level}.")
    return (1 - level) / 2

"""Checks of the arrays and numbers that a mesh is built from."""

from numbers import Real
from typing import Any

import numpy as np

from gpmanifold._inputs import as_array, list_rows, require_finite, warn

CELL_NAMES = {1: "segments", 2: "triangles", 3: "tetrahedra"}
# The limit of the generators. The vertices and triangles of such a mesh alone take over 3 GB.
MOST_VERTICES = 50_000_000
LARGEST_COORDINATE = 1e75  # Products of four coordinates must not overflow.
# Rounding that moves a vertex by more than this share of an edge raises a warning. The share is a judgement.
NOTICEABLE_ROUNDING = 0.01


def require_coordinates(array: np.ndarray, name: str) -> None:
    """Refuse rows that are not finite, or so large that a cell's size would overflow."""
    if array.size and not np.maximum(array.max(), -array.min()) < LARGEST_COORDINATE:
        require_finite(array, name)
        rows = np.flatnonzero((np.abs(array) >= LARGEST_COORDINATE).any(axis=1))
        raise ValueError(
            f"`{name}` has coordinates beyond {LARGEST_COORDINATE:g} in {list_rows(rows)}. Correct or rescale them."
        )


def as_length(value: Any, name: str, *, zero: bool = False, infinite: bool = False) -> float:
    """The value as a positive, finite float. `zero` and `infinite` allow those values too."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        length = float(value)
        if (length > 0 or (zero and length == 0)) and (infinite or length < np.inf):
            return length
    kind = ("" if infinite else "finite ") + ("number, 0 or more" if zero else "positive number")
    raise ValueError(f"`{name}` must be a {kind}, not {value!r}.")


def checked_vertices(vertices: np.ndarray) -> np.ndarray:
    """A float64 copy of shape (n, D)."""
    if vertices.ndim not in (1, 2) or vertices.size == 0:
        raise ValueError(f"`vertices` must have shape (n, D), one row per vertex, not {vertices.shape}.")
    with np.errstate(invalid="ignore"):
        vertices = np.array(vertices.reshape(len(vertices), -1), dtype=np.float64, order="C")
    require_coordinates(vertices, "vertices")
    return vertices


def checked_cells(value: Any, count: int, width: int) -> np.ndarray:
    """An int64 copy of cells that index `count` vertices of `width` coordinates."""
    cells = as_array(value, "cells")
    if cells.size == 0:
        raise ValueError("`cells` is empty: there are no cells. To mesh planar points, use `meshes.around`.")
    if cells.ndim != 2 or not 2 <= cells.shape[1] <= 4:
        transposed = cells.ndim == 2 and 2 <= len(cells) <= 4
        raise ValueError(
            f"`cells` must have one row per cell and 2, 3 or 4 columns (segments, triangles or tetrahedra), not shape "
            f"{cells.shape}. " + ("It looks transposed: pass `cells.T`." if transposed else "Reshape or split them.")
        )
    if cells.dtype.kind == "b":
        raise ValueError("`cells` must hold vertex indices, not booleans.")
    if cells.dtype.kind == "f":
        require_finite(cells, "cells")
        if (rows := np.flatnonzero((cells != np.round(cells)).any(axis=1))).size:
            raise ValueError(
                f"`cells` must hold whole numbers, but has fractions in {list_rows(rows)}. "
                "Are `vertices` and `cells` swapped?"
            )
    low, high = int(cells.min()), int(cells.max())
    if low < 0 or high >= count:
        if low >= 1 and high == count:
            remedy = "The indices look 1-based: pass `cells - 1`."
        elif low >= 0 and count < width and high <= width:
            remedy = f"`vertices` has shape {(count, width)} and looks transposed: pass `vertices.T`."
        else:
            remedy = f"Each must be from 0 to {count - 1}."
        rows = np.flatnonzero(((cells < 0) | (cells >= count)).any(axis=1))
        raise ValueError(
            f"`cells` has indices out of range in {list_rows(rows)}: they run from {low} to {high}, and there are "
            f"{count} vertices. {remedy}"
        )
    dim = cells.shape[1] - 1
    if dim > width:
        raise ValueError(
            f"`cells` has {dim + 1} columns, which means {CELL_NAMES[dim]}, but `vertices` has only {width} "
            "coordinates. Split quadrilaterals into triangles; if `cells` is transposed, pass `cells.T`."
        )
    return np.array(cells, dtype=np.int64, order="C")


def rounding(dtype: np.dtype) -> float:
    """The relative spacing of coordinates that arrived in this dtype."""
    return float(np.finfo(dtype if dtype.kind == "f" and dtype.itemsize < 8 else np.float64).eps)


def warn_of_lost_resolution(name: str, given: np.ndarray, edges: np.ndarray) -> None:
    """Warn if coordinates came in a dtype whose steps are noticeable beside edges of these lengths."""
    if given.dtype.kind != "f" or given.dtype.itemsize >= 8 or not given.size:
        return
    step = float(np.spacing(np.abs(given).max()))
    if step > NOTICEABLE_ROUNDING * edges.min() and step > NOTICEABLE_ROUNDING * (edge := float(np.median(edges))):
        warn(
            f"`{name}` is {given.dtype.name}, which has rounded coordinates this large to steps of {step:.3g}, beside "
            f"edges of about {edge:.3g}. They are used as they are. Keep them in float64 from the start, or subtract "
            "the offset before converting."
        )


def checked_fields(fields: Any, name: str, count: int, what: str = "vertices") -> dict[str, np.ndarray]:
    """Copies of named arrays that have one row for each of `count` vertices or cells."""
    if fields is None:
        return {}
    if not hasattr(fields, "items"):
        raise ValueError(f"`{name}` must be a dict of arrays over the {what}, such as {{'mean': values}}.")
    arrays = {}
    for key, value in fields.items():
        array = as_array(value, f"{name}[{key!r}]")
        if array.shape[:1] != (count,):
            raise ValueError(
                f"`{name}[{key!r}]` must have one row for each of the {count} {what}, not shape {array.shape}."
                + (" Transpose it." if array.shape[-1:] == (count,) else "")
            )
        arrays[str(key)] = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return arrays


def require_room(vertices: float, remedy: str) -> None:
    """Refuse to generate a mesh with more vertices than the limit."""
    if vertices > MOST_VERTICES:
        raise ValueError(f"The mesh would have more than the limit of {MOST_VERTICES:,} vertices. {remedy}")

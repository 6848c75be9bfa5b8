"""Choosing the writer for a file, and the writers of PLY and GIFTI."""

import colorsys
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from gpmanifold._files import replacing
from gpmanifold._geometry.checks import CELL_NAMES, NOTICEABLE_ROUNDING
from gpmanifold._geometry.files import vtk_writing
from gpmanifold._geometry.files.vtk_writing import Tables
from gpmanifold._inputs import warn

_PLY_TYPES = {"f4": "float", "f8": "double", "u1": "uchar", "i4": "int"}
# GIFTI names what a file holds by the suffix before ".gii". These hold values only, whose arrays have this intent.
_GIFTI_VALUES = {".func": "none", ".shape": "none", ".time": "time series", ".label": "label"}
_GIFTI_UNSUPPORTED = (".rgba", ".vector", ".tensor")


def _gifti_kind(path: Path) -> str:
    """The suffix before ".gii", such as ".surf". It is empty for any other file."""
    return Path(path.stem).suffix.lower() if path.suffix.lower() == ".gii" else ""


def takes_point_data(path: Path, has_fields: bool) -> bool:
    """Whether this file gets the mesh's own point data. A file of values gets them only in place of fields."""
    kind = _gifti_kind(path)
    return kind != ".surf" and not (kind in _GIFTI_VALUES and has_fields)


def write(path: Path, vertices: np.ndarray, cells: np.ndarray, on_points: Tables, on_cells: Tables) -> None:
    """Write the mesh and its data in the format that the extension names. If that fails, an old file stays whole."""
    if (kind := _gifti_kind(path)) in _GIFTI_UNSUPPORTED:
        raise ValueError(f"A {kind}.gii file cannot be written. For values, let `path` end in .func.gii.")
    if kind == ".surf" and on_points:
        warn("Connectome Workbench refuses a .surf.gii file that has `fields`. Write them to a .func.gii file instead.")
    # Each format's writer, and the dimensions of the cells that it can hold.
    writers: dict[str, tuple[Callable[..., Iterator[bytes]], tuple[int, ...]]] = {
        ".vtu": (vtk_writing.vtu, (1, 2, 3)),
        ".vtk": (vtk_writing.legacy, (1, 2, 3)),
        ".vtp": (vtk_writing.vtp, (1, 2)),
        ".ply": (_ply, (1, 2)),
        ".gii": (partial(_gifti_values, kind), (1, 2, 3)) if kind in _GIFTI_VALUES else (_gifti_surface, (2,)),
    }
    if (suffix := path.suffix.lower()) not in writers:
        raise ValueError(
            f"`path` must end in .vtu or .vtk, or for a surface in .vtp, .ply or .gii, unlike {path.name!r}."
        )
    writer, dims = writers[suffix]
    if (dim := cells.shape[1] - 1) not in dims:
        raise ValueError(f"A {suffix} file cannot hold {CELL_NAMES[dim]}. Let `path` end in .vtu.")
    if vertices.shape[1] > 3:
        raise ValueError(f"Mesh files hold at most 3 coordinates, and the vertices have {vertices.shape[1]}.")
    points = np.pad(vertices, ((0, 0), (0, 3 - vertices.shape[1])))
    tables = [{name: _table(name, values) for name, values in arrays.items()} for arrays in (on_points, on_cells)]
    with replacing(path) as file:
        file.writelines(writer(points, cells, *tables))


def _table(name: str, values: np.ndarray) -> np.ndarray:
    """The values with two axes, in a dtype that most readers know."""
    if not name or not name.isprintable() or not values.size:
        raise ValueError(f"`fields[{name!r}]` needs a printable name and at least one column.")
    values = values.reshape(len(values), -1)
    if values.dtype.kind == "b" or values.dtype == np.uint8:
        return values.astype(np.uint8)
    if values.dtype.kind == "f":
        return values if values.itemsize == 4 else values.astype(np.float64, copy=False)
    low, high = int(values.min()), int(values.max())
    return values.astype(np.int32 if -(2**31) <= low <= high < 2**31 else np.int64 if high < 2**63 else np.uint64)


def _columns(tables: Tables) -> Iterator[tuple[str, np.ndarray]]:
    """Each column of each array with a name, which is numbered if the array has several."""
    for name, values in tables.items():
        for index, column in enumerate(values.T):
            yield f"{name}_{index}" if values.shape[1] > 1 else name, column


def _too_large(name: str, kind: str) -> ValueError:
    return ValueError(f"{name!r} has numbers too large for {kind}. Rescale them, or let `path` end in .vtu.")


def _ply(points: np.ndarray, cells: np.ndarray, on_points: Tables, on_cells: Tables) -> Iterator[bytes]:
    indices = cells.astype(np.int32).T
    surface = len(indices) == 3
    own = {"vertex_indices": np.full(len(cells), 3, np.uint8)} if surface else {}
    own |= {f"vertex{corner + 1}": column for corner, column in enumerate(indices)}
    header, bodies = ["ply", "format binary_little_endian 1.0"], []
    for element, columns, tables in (
        ("vertex", dict(zip("xyz", points.T, strict=True)), on_points),
        ("face" if surface else "edge", own, on_cells),
    ):
        for name, column in _columns(tables):
            if (word := re.sub(r"\s", "_", name)) in columns:
                raise ValueError(f"PLY would have two properties named {word!r}. Rename that field.")
            if column.dtype.str[1:] not in _PLY_TYPES and max(int(column.max()), -int(column.min())) > 2**53:
                raise _too_large(name, "PLY")
            columns[word] = column if column.dtype.str[1:] in _PLY_TYPES else column.astype(np.float64)
        properties = [f"property {_PLY_TYPES[column.dtype.str[1:]]} {name}" for name, column in columns.items()]
        if element == "face":
            properties[:4] = ["property list uchar int vertex_indices"]
        records = np.empty(
            len(points if element == "vertex" else cells), [(n, "<" + c.dtype.str[1:]) for n, c in columns.items()]
        )
        for name, column in columns.items():
            records[name] = column
        header += [f"element {element} {len(records)}", *properties]
        bodies.append(records.tobytes())
    yield "\n".join([*header, "end_header\n"]).encode()
    yield from bodies


def _gifti_surface(points: np.ndarray, cells: np.ndarray, on_points: Tables, on_cells: Tables) -> Iterator[bytes]:
    edge = np.median(np.linalg.norm(points[cells[:, 0]] - points[cells[:, 1]], axis=1))
    if np.abs(_single("vertices", points) - points).max() > NOTICEABLE_ROUNDING * edge:
        warn("GIFTI holds float32, which moves the vertices by over 1% of an edge. Subtract their offset, or use .vtu.")
    tables = [(name, values[:, 0] if values.shape[1] == 1 else values, "none") for name, values in on_points.items()]
    yield _gifti([("vertices", points, "pointset"), ("cells", cells, "triangle"), *tables])


def _gifti_values(
    kind: str, points: np.ndarray, cells: np.ndarray, on_points: Tables, on_cells: Tables
) -> Iterator[bytes]:
    if not on_points:
        raise ValueError(f"A {kind}.gii file holds values only, and there are none. Give `fields`.")
    columns = list(_columns(on_points))
    if kind == ".label":
        columns = [(name, _as_labels(name, column)) for name, column in columns]
    yield _gifti([(name, column, _GIFTI_VALUES[kind]) for name, column in columns], as_float=kind != ".label")


def _as_labels(name: str, values: np.ndarray) -> np.ndarray:
    """The values as integers, which they must equal."""
    if values.dtype.kind != "f":
        return values
    if not ((np.abs(values) < 2**31) & (values == np.round(values))).all():
        raise ValueError(f"A .label.gii file holds whole numbers, unlike {name!r}. Let `path` end in .func.gii.")
    return values.astype(np.int32)


def _gifti(arrays: list[tuple[str, np.ndarray, str]], *, as_float: bool = False) -> bytes:
    """The bytes of a GIFTI file with these arrays, each given as (name, values, intent)."""
    from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiLabel  # Slow to import, and only needed here.

    image = GiftiImage()
    for name, values, intent in arrays:
        integers = values.dtype.kind != "f" and not as_float  # Viewers take only floats from a file of values.
        stored = values.astype(np.int32) if integers else _single(name, values)
        if values.dtype.kind != "f" and (stored != values).any():
            raise _too_large(name, "GIFTI")
        image.add_gifti_data_array(GiftiDataArray(stored, intent, meta={"Name": name}))
    # Viewers need a name and a colour for each label. The colours are spread evenly over the hues.
    keys = sorted({int(key) for _, values, intent in arrays if intent == "label" for key in np.unique(values)})
    for place, key in enumerate(keys):
        label = GiftiLabel(key, *colorsys.hsv_to_rgb(place / len(keys), 1, 1), 1)
        label.label = str(key)  # type: ignore[attr-defined]
        image.labeltable.labels.append(label)
    return image.to_bytes()


def _single(name: str, values: np.ndarray) -> np.ndarray:
    """The values as float32, or an error if they would overflow."""
    if (np.abs(values[np.isfinite(values)]) > np.finfo(np.float32).max).any():
        raise _too_large(name, "GIFTI")
    return values.astype(np.float32)

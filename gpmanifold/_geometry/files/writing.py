"""Choosing the writer for a file, and the writers of PLY and GIFTI."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpmanifold._files import replacing
from gpmanifold._geometry.checks import CELL_NAMES
from gpmanifold._geometry.files import vtk_writing
from gpmanifold._geometry.files.vtk_writing import Tables
from gpmanifold._inputs import warn

_PLY_TYPES = {"f4": "float", "f8": "double", "u1": "uchar", "i4": "int"}


def holds_values_only(path: Path) -> bool:
    return path.name.lower().endswith((".func.gii", ".shape.gii"))


def write(path: Path, vertices: np.ndarray, cells: np.ndarray, on_points: Tables, on_cells: Tables) -> None:
    writers = {
        ".vtu": (vtk_writing.vtu, (1, 2, 3)),
        ".vtk": (vtk_writing.legacy, (1, 2, 3)),
        ".vtp": (vtk_writing.vtp, (1, 2)),
        ".ply": (_ply, (1, 2)),
        ".gii": (_gifti_values, (1, 2, 3)) if holds_values_only(path) else (_gifti_surface, (2,)),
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
    """Two-dimensional, and of a type that most readers know."""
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
    if np.abs(_single("vertices", points) - points).max() > 0.01 * edge:
        warn("GIFTI holds float32, which moves the vertices by over 1% of an edge. Subtract their offset, or use .vtu.")
    tables = [(name, values[:, 0] if values.shape[1] == 1 else values, "none") for name, values in on_points.items()]
    yield _gifti([("vertices", points, "pointset"), ("cells", cells, "triangle"), *tables])


def _gifti_values(points: np.ndarray, cells: np.ndarray, on_points: Tables, on_cells: Tables) -> Iterator[bytes]:
    if not on_points:
        raise ValueError("A .func.gii or .shape.gii file holds values only, and there are none. Give `fields`.")
    yield _gifti([(name, column, "none") for name, column in _columns(on_points)], as_float=True)


def _gifti(arrays: list[tuple[str, np.ndarray, str]], *, as_float: bool = False) -> bytes:
    from nibabel.gifti import GiftiDataArray, GiftiImage  # Slow to import, and only needed here.

    image = GiftiImage()
    for name, values, intent in arrays:
        integers = values.dtype.kind != "f" and not as_float  # Viewers take only floats from a file of values.
        stored = values.astype(np.int32) if integers else _single(name, values)
        if values.dtype.kind != "f" and (stored != values).any():
            raise _too_large(name, "GIFTI")
        image.add_gifti_data_array(GiftiDataArray(stored, intent, meta={"Name": name}))
    return image.to_bytes()


def _single(name: str, values: np.ndarray) -> np.ndarray:
    if (np.abs(values[np.isfinite(values)]) > np.finfo(np.float32).max).any():
        raise _too_large(name, "GIFTI")
    return values.astype(np.float32)

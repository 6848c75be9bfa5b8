"""Writing VTU and legacy VTK, in binary, so that every value comes back exactly."""

import base64
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote
from xml.sax.saxutils import quoteattr

import numpy as np

from gpmanifold._files import replacing
from gpmanifold._geometry.cells import LINE, TETRA, TRIANGLE

_KINDS = {2: LINE, 3: TRIANGLE, 4: TETRA}
_LEGACY_TYPES = {"f4": "float", "f8": "double", "u1": "unsigned_char", "i4": "int", "i8": "vtktypeint64"}


def write(path: Path, vertices: np.ndarray, cells: np.ndarray, fields: dict[str, np.ndarray]) -> None:
    writer = {".vtu": _vtu, ".vtk": _legacy}.get(path.suffix.lower())
    if writer is None:
        raise ValueError(f"`path` must end in .vtu or .vtk, unlike {path.name!r}. meshio converts those to others.")
    if vertices.shape[1] > 3:
        raise ValueError(f"VTK files hold at most 3 coordinates, and the vertices have {vertices.shape[1]}.")
    for name, values in fields.items():
        if not name or not name.isprintable() or not values.size:
            raise ValueError(f"`fields[{name!r}]` needs a printable name and at least one column.")
    points = np.pad(vertices, ((0, 0), (0, 3 - vertices.shape[1])))
    tables = {name: _storable(values.reshape(len(points), -1)) for name, values in fields.items()}
    with replacing(path) as file:
        file.writelines(writer(points, cells, tables))


def _storable(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "iu" and values.itemsize > 1 and values.min() >= -(2**31) and values.max() < 2**31:
        return values.astype(np.int32)  # Not every reader of legacy files knows 64-bit integers.
    if values.dtype.str[1:] in _LEGACY_TYPES:
        return values
    return values.astype({"b": np.uint8, "f": np.float64}.get(values.dtype.kind, np.int64))


def _vtu(points: np.ndarray, cells: np.ndarray, fields: dict[str, np.ndarray]) -> Iterator[bytes]:
    count, corners = cells.shape
    topology = {
        "connectivity": cells.ravel(),
        "offsets": corners * np.arange(1, count + 1),
        "types": np.full(count, _KINDS[corners], np.uint8),
    }
    yield (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n'
    ).encode()
    for section, arrays in (("Points", {"Points": points}), ("Cells", topology), ("PointData", fields)):
        yield f"<{section}>\n".encode()
        for name, values in arrays.items():
            kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
            width = f' NumberOfComponents="{values.shape[1]}"' if values.size > len(values) else ""
            yield f'<DataArray type="{kind}" Name={quoteattr(name)}{width} format="binary">'.encode()
            payload = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
            yield base64.b64encode(len(payload).to_bytes(8, "little") + payload)
            yield b"</DataArray>\n"
        yield f"</{section}>\n".encode()
    yield b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def _legacy(points: np.ndarray, cells: np.ndarray, fields: dict[str, np.ndarray]) -> Iterator[bytes]:
    count, corners = cells.shape
    yield b"# vtk DataFile Version 4.2\ngpmanifold\nBINARY\nDATASET UNSTRUCTURED_GRID"
    yield f"\nPOINTS {len(points)} double\n".encode() + points.astype(">f8").tobytes()
    yield f"\nCELLS {count} {count * (corners + 1)}\n".encode()
    yield np.insert(cells, 0, corners, axis=1).astype(">i4").tobytes()
    yield f"\nCELL_TYPES {count}\n".encode() + np.full(count, _KINDS[corners], ">i4").tobytes()
    if fields:
        yield f"\nPOINT_DATA {len(points)}\nFIELD fields {len(fields)}".encode()
    for name, values in fields.items():
        yield f"\n{quote(name)} {values.shape[1]} {len(values)} {_LEGACY_TYPES[values.dtype.str[1:]]}\n".encode()
        yield values.astype(values.dtype.newbyteorder(">")).tobytes()
    yield b"\n"

"""Writing VTU, VTP and legacy VTK, in binary, so that every value comes back exactly."""

import base64
import re
from collections.abc import Iterator
from xml.sax.saxutils import quoteattr

import numpy as np

from gpmanifold._geometry.cells import LINE, TETRA, TRIANGLE

Tables = dict[str, np.ndarray]  # Named arrays, with one row for each vertex or cell.

_KINDS = {2: LINE, 3: TRIANGLE, 4: TETRA}
_LEGACY_TYPES = {"f4": "float", "f8": "double", "u1": "unsigned_char", "i4": "int"}
_LEGACY_TYPES |= {"i8": "vtktypeint64", "u8": "vtktypeuint64"}


def vtu(points: np.ndarray, cells: np.ndarray, on_points: Tables, on_cells: Tables) -> Iterator[bytes]:
    """The bytes of a .vtu file, in pieces."""
    topology = _topology(cells) | {"types": np.full(len(cells), _KINDS[cells.shape[1]], np.uint8)}
    return _xml("UnstructuredGrid", "Cells", points, topology, on_points, on_cells)


def vtp(points: np.ndarray, cells: np.ndarray, on_points: Tables, on_cells: Tables) -> Iterator[bytes]:
    """The bytes of a .vtp file, in pieces."""
    return _xml("PolyData", "Lines" if cells.shape[1] == 2 else "Polys", points, _topology(cells), on_points, on_cells)


def _topology(cells: np.ndarray) -> Tables:
    return {"connectivity": cells.ravel(), "offsets": cells.shape[1] * np.arange(1, len(cells) + 1)}


def _xml(
    dataset: str, tag: str, points: np.ndarray, topology: Tables, on_points: Tables, on_cells: Tables
) -> Iterator[bytes]:
    yield (
        '<?xml version="1.0"?>\n'
        f'<VTKFile type="{dataset}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<{dataset}>\n<Piece NumberOfPoints="{len(points)}" NumberOf{tag}="{len(topology["offsets"])}">\n'
    ).encode()
    sections = {"Points": {"Points": points}, tag: topology, "PointData": on_points, "CellData": on_cells}
    for section, arrays in sections.items():
        yield f"<{section}>\n".encode()
        for name, values in arrays.items():
            kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
            width = f' NumberOfComponents="{values.shape[1]}"' if values.size > len(values) else ""
            yield f'<DataArray type="{kind}" Name={quoteattr(name)}{width} format="binary">'.encode()
            payload = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
            yield base64.b64encode(len(payload).to_bytes(8, "little") + payload)
            yield b"</DataArray>\n"
        yield f"</{section}>\n".encode()
    yield f"</Piece>\n</{dataset}>\n</VTKFile>\n".encode()


def legacy(points: np.ndarray, cells: np.ndarray, on_points: Tables, on_cells: Tables) -> Iterator[bytes]:
    """The bytes of a .vtk file, in pieces."""
    count, corners = cells.shape
    yield b"# vtk DataFile Version 4.2\ngpmanifold\nBINARY\nDATASET UNSTRUCTURED_GRID"
    yield f"\nPOINTS {len(points)} double\n".encode() + points.astype(">f8").tobytes()
    yield f"\nCELLS {count} {count * (corners + 1)}\n".encode()
    yield np.insert(cells, 0, corners, axis=1).astype(">i4").tobytes()
    yield f"\nCELL_TYPES {count}\n".encode() + np.full(count, _KINDS[corners], ">i4").tobytes()
    for section, rows, tables in ("POINT_DATA", len(points), on_points), ("CELL_DATA", count, on_cells):
        if tables:
            yield f"\n{section} {rows}\nFIELD fields {len(tables)}".encode()
        for name, values in tables.items():
            yield f"\n{_legacy_name(name)} {values.shape[1]} {rows} {_LEGACY_TYPES[values.dtype.str[1:]]}\n".encode()
            yield values.astype(values.dtype.newbyteorder(">")).tobytes()
    yield b"\n"


def _legacy_name(name: str) -> str:
    """The name as one word of at most 255 bytes, which VTK does not take for a keyword."""
    word = re.sub(r'(?i)[ %"]|\A(?=metadata|null_array).', lambda match: f"%{ord(match[0]):02X}", name)
    if len(word.encode()) > 255:
        raise ValueError(f"The name {name!r} is too long for a .vtk file. Shorten it, or let `path` end in .vtu.")
    return word

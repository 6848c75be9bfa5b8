"""Stanford PLY, as text or in binary of either byte order."""

import re
import struct
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpmanifold._geometry.cells import LINE, POLYGON, RawMesh, as_integers, index_runs, ragged_cells, uniform_cells
from gpmanifold._geometry.files.stream import (
    TRUNCATED,
    as_count,
    as_floats,
    as_numbers,
    as_text,
    clean_text,
    require_end,
)

_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_NAMES = ("char", "uchar", "short", "ushort", "int", "uint", "float", "double")
_SIZED = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64", "int64", "uint64")
_TYPES = dict(zip(_NAMES, "bBhHiIfd", strict=True)) | dict(zip(_SIZED, "bBhHiIfdqQ", strict=True))


class _Property(NamedTuple):
    """One column of an element, with the `struct` codes of its values and of a list's length."""

    name: str
    code: str
    length_code: str  # Empty unless it is a list.


_Layout = list[tuple[str, int, list[_Property]]]


def read(data: bytes) -> RawMesh:
    """The mesh in a PLY file, with the scalar properties as data."""
    end = re.search(rb"(?<=[\r\n])[ \t]*end_header[ \t]*(\r\n|\r|\n)", data)
    if end is None:
        raise ValueError("The header has no 'end_header': the file is truncated, or is no PLY.")
    order, layout = _header(data[: end.start()])
    # In a header whose lines end in a lone CR, a LF after the last one is already data.
    body = data[end.end() - (end[1] == b"\r\n" and b"\n" not in data[: end.start()]) :]
    words = []
    if not order:  # As doubles, text takes the same path as binary.
        words = re.sub(rb"(?m)^[ \t]*(#|comment ).*", b"", clean_text(body)).split()
        body = as_floats(words).tobytes()
    try:
        elements = _elements(body, words, layout, order)
    except ValueError:
        if not (elements := _with_corner_colours(body, words, layout, order)):
            raise

    scalars = _scalars(elements.get("vertex", {}))
    if "x" not in scalars or "y" not in scalars:
        raise ValueError("There is no vertex element with properties x and y.")
    vertices = np.stack([scalars.pop(axis) for axis in "xyz" if axis in scalars], axis=1)
    blocks = []
    if faces := _indices(elements.get("face", {})):
        blocks.append((ragged_cells(POLYGON, *faces), _scalars(elements["face"])))
    if strips := _indices(elements.get("tristrips", {})):
        nodes = np.insert(strips[1].astype(np.float64), np.cumsum(strips[0]), -1)  # -1 ends a strip.
        triples = np.stack([nodes[:-2], nodes[1:-1], nodes[2:]], axis=1)
        real = ((triples != -1) & (triples != np.roll(triples, 1, axis=1))).all(axis=1)
        blocks.append((uniform_cells(POLYGON, triples[real]), {}))
    edges = _scalars(elements.get("edge", {}))
    if "vertex1" in edges and "vertex2" in edges:
        blocks.append((uniform_cells(LINE, np.stack([edges.pop("vertex1"), edges.pop("vertex2")], axis=1)), edges))
    blocks = [(cells, data) for cells, data in blocks if len(cells.counts)]
    count = sum(len(cells.counts) for cells, _ in blocks)
    # Edges beside faces are left out later, so the rows that they get do not matter.
    usable = blocks and not (strips and len(strips[1]))
    cell_data = {name: np.resize(values, count) for name, values in blocks[0][1].items()} if usable else {}
    return RawMesh(vertices, [cells for cells, _ in blocks], scalars, cell_data)


def _elements(body: bytes, words: list[bytes], layout: _Layout, order: str) -> dict[str, dict[str, Any]]:
    """Each element's arrays by property. `words` are the body's numbers if it is text, and `order` is then empty."""
    at, elements = 0, {}
    for name, count, properties in layout:
        elements[name], at = _element(body, words, at, count, properties, order)
    if not order and at < len(body):
        raise ValueError("There are more numbers than the header announces. Correct its counts.")
    require_end(body[at:])
    return elements


def _with_corner_colours(body: bytes, words: list[bytes], layout: _Layout, order: str) -> dict[str, dict[str, Any]]:
    """As `_elements` for a file with a known fault of MeshLab's, or an empty dict if it is not one.

    MeshLab may announce one colour for a face, and write a list of three colours in its place.
    """
    mended = []
    for name, count, properties in layout:
        if name == "face":
            others = [p for p in properties if p.name not in ("green", "blue", "alpha")]
            properties = [_Property("red", "f", "B") if p.name == "red" else p for p in others]
        mended.append((name, count, properties))
    with suppress(ValueError, KeyError):
        if mended != layout and ((elements := _elements(body, words, mended, order))["face"]["red"][0] == 9).all():
            return elements
    return {}


def _scalars(element: dict[str, Any]) -> dict[str, np.ndarray]:
    """The properties that are not lists."""
    return {name: values for name, values in element.items() if not isinstance(values, tuple)}


def _header(text: bytes) -> tuple[str, _Layout]:
    """The byte order, which is empty for text, and each element's name, count and properties."""
    order, layout = None, _Layout()
    for line in clean_text(text).split(b"\n"):
        match [as_text(word) for word in line.split()]:
            case ["format", name, *_] if name in _ORDERS:
                order = _ORDERS[name]
            case ["element", name, count, *_]:
                layout.append((name, as_count(count), []))
            case ["property", "list", length, kind, name, *_] if layout and length in _TYPES and kind in _TYPES:
                layout[-1][2].append(_Property(name, _TYPES[kind], _TYPES[length]))
            case ["property", kind, *names] if layout and names and kind in _TYPES:
                layout[-1][2].append(_Property(" ".join(names), _TYPES[kind], ""))
            case ["format" | "element" | "property", *_]:
                raise ValueError(f"The header line {as_text(line[:80])!r} is not valid PLY.")
    if order is None:
        raise ValueError("The header has no 'format' line.")
    return order, layout


def _indices(element: dict[str, Any]) -> tuple[np.ndarray, np.ndarray] | None:
    """The lengths and the values of the element's list of vertices, if it has one."""
    lists = {name: values for name, values in element.items() if isinstance(values, tuple)}
    return lists.get("vertex_indices") or lists.get("vertex_index") or next(iter(lists.values()), None)


def _element(
    body: bytes, words: list[bytes], at: int, count: int, properties: list[_Property], order: str
) -> tuple[dict[str, Any], int]:
    """Arrays by property, a list as (lengths, values); and where the element ends."""
    if not properties:
        return {}, at
    stored = properties if order else [_Property(p.name, "d", "d" * bool(p.length_code)) for p in properties]
    order_or_native = order or "="
    if count * sum(np.dtype(p.length_code or p.code).itemsize for p in stored) > len(body) - at:
        raise ValueError(TRUNCATED)
    starts, end = _record_starts(body, at, count, stored, order_or_native)
    arrays: dict[str, Any] = {}
    for declared, (name, code, length_code) in zip(properties, stored, strict=True):
        places, lengths, size = starts, np.ones(count, np.int64), np.dtype(code).itemsize
        if length_code:
            lengths = _gather(body, starts, order_or_native + length_code).astype(np.int64)
            starts = starts + np.dtype(length_code).itemsize
            places = index_runs(starts, lengths, size)
        values = _gather(body, places, order_or_native + code)
        # Text often has fractions in a column called integer.
        if not order and declared.code not in "fd" and (np.round(values) == values).all():
            exact = (np.abs(values) < 2**53).all()
            values = (
                as_integers(values) if exact else as_numbers([words[place // 8] for place in places], declared.code)
            )
        arrays[name], starts = (lengths, values) if length_code else values, starts + size * lengths
    return arrays, end


def _gather(body: bytes, places: np.ndarray, dtype: str) -> np.ndarray:
    """The values that start at these bytes, however they are aligned."""
    count = max(len(body) - np.dtype(dtype).itemsize + 1, 0)
    return np.ndarray((count,), dtype, body, strides=(1,))[places]


def _record_starts(body: bytes, at: int, count: int, properties: list[_Property], order: str) -> tuple[np.ndarray, int]:
    """The byte at which each record of an element starts, and that at which the element ends."""
    steps = [(np.dtype(p.code).itemsize, p.length_code and struct.Struct(order + p.length_code)) for p in properties]
    starts: list[int] = []
    for record in range(count):
        starts.append(at)
        lists = []
        for size, length_format in steps:
            length = 1
            if length_format:
                if at + length_format.size > len(body):
                    raise ValueError(TRUNCATED)
                (length,) = length_format.unpack_from(body, at)
                if not 0 <= length <= len(body) or length % 1:
                    raise ValueError(f"A list has the length {length}. {TRUNCATED}")
                lists.append((at, length_format.format, length))
                at += length_format.size
            at += size * int(length)
        if record == 0 and (end := starts[0] + count * (at - starts[0])) <= len(body):
            shifts = (at - starts[0]) * np.arange(count)  # Usually all records are laid out like the first.
            if all((_gather(body, place + shifts, dtype) == length).all() for place, dtype, length in lists):
                return starts[0] + shifts, end
    if at > len(body):
        raise ValueError(TRUNCATED)
    return np.array(starts, np.int64), at

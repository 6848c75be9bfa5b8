"""Legacy VTK up to version 5.1: POLYDATA, UNSTRUCTURED_GRID and STRUCTURED_GRID, as text or in binary."""

import math
import re
from urllib.parse import unquote_to_bytes

import numpy as np

from gpmanifold._geometry import cells
from gpmanifold._geometry.cells import Cells, RawMesh, as_integers, index_runs, ragged_cells, uniform_cells
from gpmanifold._geometry.files.stream import TRUNCATED, Stream, as_count, as_text, clean_text

_INTEGERS = {"char": 1, "short": 2, "int": 4, "long": 8, "long_long": 8, "__int64": 8}
_TYPES = {
    "float": "f4",
    "double": "f8",
    "signed_char": "i1",
    "vtkidtype": "i4",
    **{name: f"i{size}" for name, size in _INTEGERS.items()},
    **{f"unsigned_{name}": f"u{size}" for name, size in _INTEGERS.items()},
    **{f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)},
    **{f"vtktypefloat{8 * size}": f"f{size}" for size in (4, 8)},
}
_KINDS = {"vertices": cells.VERTEX, "lines": cells.POLYLINE, "polygons": cells.POLYGON, "triangle_strips": cells.STRIP}
_WIDTHS = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6, "global_ids": 1, "pedigree_ids": 1, "edge_flags": 1}
_STRINGS = ("string", "utf8_string", "variant")
_FORMAT = re.compile(rb"(?i)(?<=[\r\n])[ \t]*(ascii|binary)(?=\s+(?:#[^\r\n]*+\s+)*(?:dataset|field|points)\s)")


def read(data: bytes) -> RawMesh:
    """The mesh in a legacy VTK file, with its numeric arrays as data.

    The format goes by words, not lines. Only binary data and strings start on a line of their own.
    """
    stream = _open(data)
    vertices, blocks, lists = np.zeros((0, 3)), [], None
    found: dict[str, dict[str, np.ndarray]] = {"": {}, "point_data": {}, "cell_data": {}}
    rows, arrays = 0, found[""]
    while word := stream.match(rb"(\S+)"):
        match key := as_text(word[1]).lower():
            case "dataset":
                if (kind := _word(stream)).lower() not in ("polydata", "unstructured_grid", "structured_grid"):
                    raise ValueError(f"A VTK {kind[:40]} is not supported. Save it as an unstructured grid.")
            case "points":
                vertices = _array(stream, _count(stream), 3, _word(stream))
            case "dimensions":
                blocks.append((0, _structured([_count(stream) for _ in range(3)], len(data))))
            case "cells":
                lists = _lists(stream, _count(stream), _count(stream))
            case "cell_types" if lists is not None:
                blocks.append((0, ragged_cells(_array(stream, _count(stream), 1, "int").ravel(), *lists)))
                lists = None
            case _ if key in _KINDS:
                blocks.append((_KINDS[key], ragged_cells(_KINDS[key], *_lists(stream, _count(stream), _count(stream)))))
            case "point_data" | "cell_data":
                rows, arrays = _count(stream), found[key]
            case "lookup_table":
                _word(stream)
                _array(stream, _count(stream), 4, "unsigned_char" if stream.order else "float")
            case "field":
                _word(stream)
                arrays |= _field(stream, _count(stream))
            case _ if key in ("scalars", "color_scalars", "texture_coordinates", *_WIDTHS):
                name = _word(stream)
                arrays[name] = _attribute(stream, key, rows)
            case _ if key.startswith("#"):
                _end_line(stream)
            case _:
                raise ValueError(f"The word {as_text(word[1][:60])!r} is not valid VTK here. {TRUNCATED}")
    if lists is not None and len(lists[0]):
        raise ValueError(f"CELLS has no CELL_TYPES. {TRUNCATED}")
    # Cell data run over vertices, lines, polygons and strips, whatever their order in the file.
    ordered = [block for _, block in sorted(blocks, key=lambda pair: (pair[0] == cells.STRIP, pair[0]))]
    count = sum(len(block.counts) for block in ordered)
    return RawMesh(vertices, ordered, _named(found["point_data"], len(vertices)), _named(found["cell_data"], count))


def _open(data: bytes) -> Stream:
    """A stream that starts after the header, and is set to text or binary as that says."""
    head = data[:4096]
    # The title should be the second line, and is free text. But hand-written files leave it out.
    title = re.match(rb"\s*(?:[^\r\n]*+(?:\r\n|\r|\n)){2}", head)
    if not (found := (title and _FORMAT.search(head, title.end())) or _FORMAT.search(head)):
        raise ValueError("The header says neither ASCII nor BINARY: it is not a legacy VTK file.")
    if found[1].lower() == b"ascii":
        return Stream(clean_text(data[found.end() :]))
    stream = Stream(data)
    stream.at, stream.order = found.end(), ">"
    return stream


def _word(stream: Stream) -> str:
    if not (found := stream.match(rb"(\S+)")):
        raise ValueError(TRUNCATED)
    return as_text(found[1])


def _count(stream: Stream) -> int:
    return as_count(_word(stream).encode())


def _end_line(stream: Stream) -> None:
    if stream.at < len(stream.data):
        stream.line()


def _named(arrays: dict[str, np.ndarray], rows: int) -> dict[str, np.ndarray]:
    """The arrays that have this many rows, under their names with %-escapes decoded."""
    return {
        as_text(unquote_to_bytes(name)): values[:, 0] if values.shape[1] == 1 else values
        for name, values in arrays.items()
        if values.size and len(values) == rows
    }


def _attribute(stream: Stream, key: str, rows: int) -> np.ndarray:
    """The array that follows a keyword such as SCALARS or VECTORS and its name."""
    if key == "color_scalars":  # VTK stores any bytes so, labels too. As text they are divided by 255.
        values = _array(stream, rows, _count(stream), "unsigned_char" if stream.order else "float")
        return (
            values if stream.order or not ((values >= 0) & (values <= 1)).all() else np.round(255 * values).astype("u1")
        )
    if key == "texture_coordinates":
        return _array(stream, rows, _count(stream), _word(stream))
    kind, width = _word(stream), _WIDTHS.get(key, 1)
    if key == "scalars":  # The width may be missing, and in hand-written files the table too.
        alone = re.compile(rb"[ \t]+(\d+)(?=[ \t\r]*\n)").match(stream.data, stream.at)
        if found := stream.match(rb"(\d*)\s*lookup_table\s+\S+") or alone:
            width, stream.at = as_count(found[1] or 1), found.end()
    return _array(stream, rows, width, kind)


def _array(stream: Stream, rows: int, width: int, kind: str) -> np.ndarray:
    """(rows, width) numbers. Strings are skipped, and give an empty array."""
    name = kind.lower()
    if stream.order or name in _STRINGS:
        _end_line(stream)
    values: np.ndarray = np.zeros((0, 3))
    if name in _STRINGS:
        for _ in range(rows * width):
            if not stream.order or name == "variant":
                stream.line()
                continue
            first = stream.take(1)[0]  # Its top two bits give the size of the length.
            stream.take(int.from_bytes(bytes([first & 63]) + stream.take((8 >> (first >> 6)) - 1), "big"))
    elif name == "bit" and stream.order:
        values = np.unpackbits(stream.numbers((rows * width + 7) // 8, "u1"))[: rows * width].reshape(rows, width)
    elif name in _TYPES or name == "bit":
        values = stream.numbers(rows * width, _TYPES.get(name, "u1")).reshape(rows, width)
    else:
        raise ValueError(f"The data type {name[:40]!r} is not valid VTK.")
    if stream.match(rb"metadata[ \t\r]*\n"):
        while stream.at < len(stream.data) and (line := stream.line()):
            for _ in range(width if line.upper() == b"COMPONENT_NAMES" else 0):  # A name may be blank.
                stream.line()
    return values


def _field(stream: Stream, count: int) -> dict[str, np.ndarray]:
    """The `count` named arrays of a FIELD."""
    arrays = {}
    for _ in range(count):
        if (name := _word(stream)) != "NULL_ARRAY":
            width, rows = _count(stream), _count(stream)
            arrays[name] = _array(stream, rows, width, _word(stream))
    return arrays


def _lists(stream: Stream, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's number of nodes, and the nodes."""
    if stream.match(rb"offsets(?=\s)"):
        offsets = as_integers(_array(stream, count, 1, _word(stream)))
        if not stream.match(rb"connectivity(?=\s)"):
            raise ValueError(f"OFFSETS has no CONNECTIVITY. {TRUNCATED}")
        return np.diff(offsets.ravel()), _array(stream, size, 1, _word(stream))
    numbers = as_integers(_array(stream, size, 1, "int")).ravel()
    if count and size and size == count * (int(numbers[0]) + 1) and (numbers[:: size // count] == numbers[0]).all():
        return numbers[:: size // count], numbers.reshape(count, -1)[:, 1:]
    values, at, heads = np.ascontiguousarray(numbers).data, 0, []
    while at < size and values[at] >= 0:
        heads.append(at)
        at += values[at] + 1
    if at != size or len(heads) != count:
        raise ValueError(f"The cells do not match their count. {TRUNCATED}")
    starts = np.array(heads, np.int64)
    return numbers[starts], numbers[index_runs(starts + 1, numbers[starts])]


def _structured(sides: list[int], most: int) -> Cells:
    """The cells of a structured grid with these numbers of vertices, of which there may be at most `most`."""
    if not 0 < math.prod(sides) <= most:
        raise ValueError(TRUNCATED)
    sides = [side for side in sides if side > 1]
    origins = np.arange(math.prod(sides)).reshape(sides[::-1])[(slice(-1),) * len(sides)]
    corners = [0]
    for axis in range(len(sides)):
        corners += [corner + math.prod(sides[:axis]) for corner in corners]
    kind = (cells.VERTEX, cells.LINE, cells.PIXEL, cells.VOXEL)[len(sides)]
    return uniform_cells(kind, np.reshape(origins, (-1, 1)) + corners)

"""Legacy VTK up to version 5.1: POLYDATA, UNSTRUCTURED_GRID and STRUCTURED_GRID, as text or in binary."""

import math
from urllib.parse import unquote_to_bytes

import numpy as np

from gpmanifold._geometry import cells
from gpmanifold._geometry.cells import Cells, Raw, ragged, spans, uniform, whole
from gpmanifold._geometry.files.stream import TRUNCATED, Stream, count_of, label, tidy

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


def read(data: bytes) -> Raw:
    stream = _open(data)
    vertices, blocks, lists, point_data = np.zeros((0, 3)), [], None, {}
    rows, on_points = 0, False
    while words := stream.words():
        arrays = {}
        match [label(words[0]).lower(), *map(label, words[1:])]:
            case ["dataset", kind]:
                if kind.lower() not in ("polydata", "unstructured_grid", "structured_grid"):
                    raise ValueError(f"A VTK {kind[:40]} is not supported. Save it as an unstructured grid.")
            case ["points", count, kind]:
                vertices = _array(stream, count_of(count), 3, kind)
            case ["dimensions", *sides] if len(sides) == 3:
                blocks.append(_structured([count_of(side) for side in sides], len(data)))
            case ["cells", count, size]:
                lists = _lists(stream, count_of(count), count_of(size))
            case ["cell_types", count] if lists is not None:
                blocks.append(ragged(stream.numbers(count_of(count), "i4"), *lists))
                lists = None
            case [key, count, size] if key in _KINDS:
                blocks.append(ragged(_KINDS[key], *_lists(stream, count_of(count), count_of(size))))
            case ["point_data" | "cell_data" as key, count]:
                rows, on_points = count_of(count), key == "point_data"
            case ["scalars", name, kind, *width]:
                _skip_if(stream, b"lookup_table")
                arrays[name] = _array(stream, rows, count_of(width[0]) if width else 1, kind)
            case ["color_scalars", name, width]:
                colours = _array(stream, rows, count_of(width), "unsigned_char" if stream.order else "float")
                arrays[name] = colours / 255 if stream.order else colours
            case ["lookup_table", _, count]:
                stream.numbers(4 * count_of(count), "u1" if stream.order else "f4")
            case ["texture_coordinates", name, width, kind]:
                arrays[name] = _array(stream, rows, count_of(width), kind)
            case [key, name, kind] if key in _WIDTHS:
                arrays[name] = _array(stream, rows, _WIDTHS[key], kind)
            case ["field", _, count]:
                arrays = _field(stream, count_of(count))
            case [key, *_] if key.startswith("#"):
                pass
            case _:
                raise ValueError(f"The line {label(b' '.join(words)[:60])!r} is not valid VTK. {TRUNCATED}")
        for name, values in arrays.items():
            if on_points and values.size and len(values) == len(vertices):
                point_data[label(unquote_to_bytes(name))] = values[:, 0] if values.shape[1] == 1 else values
    if lists is not None and len(lists[0]):
        raise ValueError(f"CELLS has no CELL_TYPES. {TRUNCATED}")
    return Raw(vertices, blocks, point_data)


def _open(data: bytes) -> Stream:
    for prepare in (bytes, tidy):  # The second turn is for text whose lines end in a lone CR.
        stream = Stream(prepare(data).lstrip())
        # The title should be the second line, but hand-written files leave it out.
        for _ in range(6):
            line = stream.line().lower() if stream.at < len(stream.data) else b""
            if line == b"binary":
                stream.order = ">"
                return stream
            if line == b"ascii":
                return Stream(tidy(stream.data[stream.at :]))
    raise ValueError("The header says neither ASCII nor BINARY: it is not a legacy VTK file.")


def _skip_if(stream: Stream, keyword: bytes) -> list[bytes]:
    """Reads the next line if it starts with the keyword."""
    start = stream.at
    if stream.data[start : start + 256].lstrip().lower().startswith(keyword):
        return stream.words()
    return []


def _array(stream: Stream, rows: int, width: int, kind: str) -> np.ndarray:
    """(rows, width) numbers. Strings are skipped, and give an empty array."""
    name = kind.lower()
    values: np.ndarray = np.zeros((0, 3))
    if name in ("string", "utf8_string", "variant"):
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
    if _skip_if(stream, b"metadata"):
        while stream.at < len(stream.data) and (line := stream.line()):
            for _ in range(width if line.upper() == b"COMPONENT_NAMES" else 0):  # A name may be blank.
                stream.line()
    return values


def _field(stream: Stream, count: int) -> dict[str, np.ndarray]:
    arrays = {}
    for _ in range(count):
        match [label(word) for word in stream.words()]:
            case [name, width, rows, kind]:
                arrays[name] = _array(stream, count_of(rows), count_of(width), kind)
            case ["NULL_ARRAY"]:
                pass
            case _:
                raise ValueError(f"A FIELD has fewer arrays than it announces. {TRUNCATED}")
    return arrays


def _lists(stream: Stream, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's number of nodes, and the nodes."""
    if words := _skip_if(stream, b"offsets"):
        offsets = whole(_array(stream, count, 1, label(words[-1])))
        if not (words := _skip_if(stream, b"connectivity")):
            raise ValueError(f"OFFSETS has no CONNECTIVITY. {TRUNCATED}")
        return np.diff(offsets.ravel()), _array(stream, size, 1, label(words[-1]))
    numbers = whole(stream.numbers(size, "i4"))
    if count and size and size == count * (int(numbers[0]) + 1) and (numbers[:: size // count] == numbers[0]).all():
        return numbers[:: size // count], numbers.reshape(count, -1)[:, 1:]
    values, at, heads = np.ascontiguousarray(numbers).data, 0, []
    while at < size and values[at] >= 0:
        heads.append(at)
        at += values[at] + 1
    if at != size or len(heads) != count:
        raise ValueError(f"The cells do not match their count. {TRUNCATED}")
    starts = np.array(heads, np.int64)
    return numbers[starts], numbers[spans(starts + 1, numbers[starts])]


def _structured(sides: list[int], most: int) -> Cells:
    if not 0 < math.prod(sides) <= most:
        raise ValueError(TRUNCATED)
    sides = [side for side in sides if side > 1]
    origins = np.arange(math.prod(sides)).reshape(sides[::-1])[(slice(-1),) * len(sides)]
    corners = [0]
    for axis in range(len(sides)):
        corners += [corner + math.prod(sides[:axis]) for corner in corners]
    kind = (cells.VERTEX, cells.LINE, cells.PIXEL, cells.VOXEL)[len(sides)]
    return uniform(kind, np.reshape(origins, (-1, 1)) + corners)

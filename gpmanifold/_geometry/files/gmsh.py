"""Gmsh MSH, versions 2, 4.0 and 4.1, as text or in binary."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpmanifold._files import Allowance
from gpmanifold._geometry import cells
from gpmanifold._geometry.cells import Cells, RawMesh, as_integers, index_runs, ragged_cells, uniform_cells
from gpmanifold._geometry.files.stream import TRUNCATED, Stream, as_count, as_floats, as_text, clean_text

# For each kind of cell, Gmsh's types and their numbers of nodes. 68 to 74 are VTK's kinds of any higher order.
_TYPES = {
    cells.VERTEX: {15: 1},
    cells.LINE: {1: 2},
    cells.TRIANGLE: {2: 3},
    cells.QUAD: {3: 4},
    cells.TETRA: {4: 4},
    cells.HEXAHEDRON: {5: 8},
    cells.WEDGE: {6: 6},
    cells.PYRAMID: {7: 5},
    68: {8: 3, 26: 4, 27: 5, 28: 6},
    69: {9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    70: {10: 9, 16: 8, 36: 16, 37: 25, 38: 36},
    71: {11: 10, 29: 20, 30: 35, 31: 56},
    72: {12: 27, 17: 20, 92: 64, 93: 125},
    73: {13: 18, 18: 15, 90: 40, 91: 75},
    74: {14: 14, 19: 13, 118: 30, 119: 55},
}
_ELEMENTS = {code: (kind, size) for kind, codes in _TYPES.items() for code, size in codes.items()}
_GEOMETRY = (b"$Nodes", b"$ParametricNodes", b"$Elements")


class _View(NamedTuple):
    """Values at some nodes or elements."""

    name: str
    step: int
    tags: np.ndarray
    values: np.ndarray


def read(data: bytes, allowance: Allowance) -> RawMesh:
    """The mesh in a Gmsh file, with its physical groups and its views as data."""
    stream = Stream(data if b"\0" in data.rstrip(b"\0") else clean_text(data))
    version, size, nodes, blocks, groups = 0.0, "", [], [], dict[tuple[int, int], int]()
    views: dict[bytes, list[_View]] = {b"$NodeData": [], b"$ElementData": []}
    while words := stream.words():
        section = words[0]
        if not section.startswith(b"$"):
            continue
        if section == b"$MeshFormat":
            version, size = _format(stream)
        elif section in _GEOMETRY and not version:
            break
        elif section == b"$Nodes":
            nodes += _nodes(stream, version, size)
        elif section == b"$ParametricNodes":
            nodes.append(_parametric_nodes(stream))
        elif section in (b"$Entities", b"$PartitionedEntities") and version >= 4:
            groups |= _physical_groups(stream, version, size, partitioned=section != b"$Entities")
        elif section == b"$Elements":
            blocks += _elements(stream, version, size, groups) if version >= 4 else _old_elements(stream)
        elif section in views:
            views[section] += _view(stream)
        end = stream.data.find(b"$End" + section[1:], stream.at)
        if end < 0 and version:
            raise ValueError(f"The section {as_text(section[:40])!r} has no end. {TRUNCATED}")
        if section in _GEOMETRY and stream.data[stream.at : end].strip():
            raise ValueError(f"The section {as_text(section)!r} holds more than its header announces.")
        stream.at = max(end, stream.at)
        stream.words()
    if not version:
        raise ValueError("There is no '$MeshFormat': it is not a Gmsh file of version 2 or 4.")
    tags = np.concatenate([np.zeros(0, np.int64), *(as_integers(tags).ravel() for tags, _ in nodes)])
    if not len(tags):
        raise ValueError(f"There are no nodes. {TRUNCATED}")
    vertices, rows = np.concatenate([coordinates for _, coordinates in nodes]), _finder(tags)
    labels = np.concatenate([np.zeros((0, 3), np.int64), *(labels for _, labels in blocks)]).T
    cell_data = {"gmsh:physical": labels[1], "gmsh:geometrical": labels[2]}
    cell_data = {name: values for name, values in cell_data.items() if values.any()}
    cell_data |= _fields(views[b"$ElementData"], labels[0], allowance)
    found = [block._replace(nodes=rows(block.nodes)) for block, _ in blocks]
    return RawMesh(vertices, found, _fields(views[b"$NodeData"], tags, allowance), cell_data)


def _finder(tags: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from tags to their rows, which gives -1 for an unknown tag. Tags may have gaps and any order."""
    order = np.argsort(tags, kind="stable")
    rising = tags[order]

    def rows(wanted: np.ndarray) -> np.ndarray:
        place = np.minimum(np.searchsorted(rising, wanted), len(tags) - 1)
        return np.where(rising[place] == wanted, order[place], -1)

    return rows


def _fields(views: list[_View], tags: np.ndarray, allowance: Allowance) -> dict[str, np.ndarray]:
    """The views as named arrays with one row for each tag, and NaN where there is no value.

    The partitions of a view agree where they meet, and make one array.
    """
    if not views or not len(tags):
        return {}
    rows, fields, latest = _finder(tags), dict[str, np.ndarray](), dict[tuple[str, int, int], np.ndarray]()
    for name, step, view_tags, values in views:
        index, key = rows(view_tags), (name, step, values.shape[1])
        index, values = index[index >= 0], values[index >= 0]
        if key not in latest or not ((latest[key][index] == values) | np.isnan(latest[key][index])).all():
            allowance.spend(8 * len(tags) * key[2])
            unique_name = f"{name}_{len(fields)}" if name in fields else name
            latest[key] = fields[unique_name] = np.full((len(tags), key[2]), np.nan)
        latest[key][index] = values
    return {name: field[:, 0] if field.shape[1] == 1 else field for name, field in fields.items()}


def _format(stream: Stream) -> tuple[float, str]:
    """The version, and the dtype of counts."""
    header = as_floats(stream.words()[:3])
    if len(header) < 3 or not 2 <= header[0] < 5 or int(header[0]) == 3 or header[2] not in (4, 8):
        raise ValueError("Only Gmsh formats 2 and 4 are supported. Save it again with `gmsh -format msh41`.")
    if header[1]:
        stream.order = "<" if stream.take(4) == b"\1\0\0\0" else ">"
    return float(header[0]), f"u{header[2]:.0f}"


def _count(stream: Stream) -> int:
    """The count that fills the next line."""
    return as_count(b" ".join(stream.words()))


def _nodes(stream: Stream, version: float, size: str) -> list[list[np.ndarray]]:
    """The tags and the coordinates of each block of nodes. `size` is the dtype of counts."""
    if version < 4:
        return [stream.table(_count(stream), ("i4", 1), ("f8", 3))]
    parts = []
    for _ in range(stream.integers(*[size] * (2 if version == 4 else 4))[0]):
        first, second, parametric, count = stream.integers("i4", "i4", "i4", size)
        width = 3 + (0 if not parametric else second if version == 4 else first)
        if version == 4:
            tags, coordinates = stream.table(count, ("i4", 1), ("f8", width))
        else:
            tags, coordinates = stream.numbers(count, size), stream.table(count, ("f8", width))[0]
        parts.append([tags, coordinates[:, :3]])
    return parts


def _parametric_nodes(stream: Stream) -> list[np.ndarray]:
    """The tags and coordinates in version 2, where a node on a curve or a surface has one or two more numbers."""
    rows = []
    for _ in range(_count(stream)):
        tag, place, entity = stream.table(1, ("i4", 1), ("f8", 3), ("i4", 2))
        stream.numbers(int(entity[0, 0]) % 3, "f8")
        rows.append((tag, place))
    return [np.array([row[i] for row in rows]).reshape(-1, width) for i, width in enumerate((1, 3))]


def _physical_groups(stream: Stream, version: float, size: str, *, partitioned: bool) -> dict[tuple[int, int], int]:
    """The first group of each entity, or 0, by dimension and tag."""

    def tags(width: int = 1) -> np.ndarray:
        return stream.numbers(width * stream.integers(size)[0], "i4")

    groups = {}
    if partitioned:
        stream.integers(size)
        tags(2)
    for dim, count in enumerate(stream.integers(*[size] * 4)):
        for _ in range(count):
            entity = stream.integers(*["i4"] * (3 if partitioned else 1))[0]
            if partitioned:
                tags()
            stream.numbers(6 if dim or version == 4 else 3, "f8")
            groups[dim, entity] = int(next(iter(tags()), 0))
            if dim:
                tags()
    return groups


def _element_type(code: int) -> tuple[int, int]:
    """The kind of cell and the number of nodes for one of Gmsh's types."""
    if code not in _ELEMENTS:
        raise ValueError(f"Gmsh elements of type {code} are not supported. Mesh it with order 1 or 2.")
    return _ELEMENTS[code]


def _elements(
    stream: Stream, version: float, size: str, groups: dict[tuple[int, int], int]
) -> list[tuple[Cells, np.ndarray]]:
    """The blocks of cells in version 4, with each element's tag, physical group and entity."""
    blocks, tag = [], "i4" if version == 4 else size
    for _ in range(stream.integers(*[size] * (2 if version == 4 else 4))[0]):
        dim, entity, code, count = stream.integers("i4", "i4", "i4", size)
        dim, entity = (entity, dim) if version == 4 else (dim, entity)
        kind, nodes = _element_type(code)
        tags, rows = stream.table(count, (tag, 1), (tag, nodes))
        labels = np.tile([groups.get((dim, entity), 0), entity], (count, 1))
        blocks.append((uniform_cells(kind, rows), np.concatenate([as_integers(tags), labels], axis=1)))
    return blocks


def _old_elements(stream: Stream) -> list[tuple[Cells, np.ndarray]]:
    """As `_elements`, for version 2.

    Text has (number, type, count of tags) before each element. Binary has (type, length of the run, count of tags)
    before each run of elements.
    """
    left = _count(stream)
    end = stream.data.find(b"$EndElements", stream.at)
    section = stream.take(end - stream.at)
    if stream.order:
        numbers = np.frombuffer(section, stream.order + "i4", len(section) // 4).astype(np.int64)
    else:
        numbers = as_integers(as_floats(section.split()))
    values, at, runs = numbers.data, 0, []
    while left and at + 3 <= len(values):
        code, run, tags = values[at : at + 3] if stream.order else (values[at + 1], 1, values[at + 2])
        kind, nodes = _element_type(code)
        skip = tags + bool(stream.order)
        if not 0 <= run <= left or tags < 0:
            break
        runs.append((kind, nodes, run, tags, at + 3 + skip, skip + nodes))
        at, left = at + 3 + run * (skip + nodes), left - run
    if left or at != len(values):
        raise ValueError(f"The elements do not match their count. {TRUNCATED}")
    table = np.array(runs, np.int64).reshape(-1, 6)
    kinds, counts, _, tagged, firsts, strides = np.repeat(table, table[:, 2], axis=0).T
    starts = firsts + strides * index_runs(np.zeros(len(table), np.int64), table[:, 2])
    own = numbers[starts - tagged - (1 if stream.order else 3)]
    labels = [np.where(tagged > i, numbers.take(starts - tagged + i, mode="clip"), 0) for i in range(2)]
    return [(ragged_cells(kinds, counts, numbers[index_runs(starts, counts)]), np.stack([own, *labels], axis=1))]


def _view(stream: Stream) -> list[_View]:
    """The view in one section of data, in a list that is empty if it has no values."""
    strings, _, integers = ([stream.line() for _ in range(_count(stream))] for _ in range(3))
    if len(integers) < 3 or not 0 < as_count(integers[1]) <= len(stream.data):
        raise ValueError("A section of data does not give its size.")
    tags, values = stream.table(as_count(integers[2]), ("i4", 1), ("f8", as_count(integers[1])))
    name = as_text(strings[0].strip(b'"')) if strings else "data"
    return [_View(name, as_count(integers[0]), as_integers(tags).ravel(), values)] if len(tags) else []

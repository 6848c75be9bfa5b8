"""Wavefront OBJ. Normals and texture coordinates belong to corners of faces, so they are skipped."""

import re

import numpy as np

from gpmanifold._geometry.cells import POLYGON, POLYLINE, RawMesh, as_integers, ragged_cells
from gpmanifold._geometry.files.stream import as_floats, clean_text

# For each keyword, the kind of cell and its fewest corners.
_KINDS = {b"f": (POLYGON, 3), b"fo": (POLYGON, 3), b"l": (POLYLINE, 2)}
# What follows the vertex in a corner such as "3/1/2".
_TAIL = re.compile(rb"/\S*")


def read(data: bytes) -> RawMesh:
    """The mesh in an OBJ file, with the vertices' colours if all have one."""
    coordinates: list[bytes] = []
    colours: list[bytes] = []
    corners: list[bytes] = []
    cells = []
    # Only numbers continue on the next line: a name may be a Windows path that ends in a backslash.
    text = re.sub(rb"\\[ \t]*\n(?=[ \t]*[-+.\d])", b" ", re.sub(rb"#[^\n]*", b"", clean_text(data)))
    lines, flat = _TAIL.sub(b"", text).rstrip().split(b"\n"), 0
    for number, line in enumerate(lines, 1):
        words = line.split()
        if not words:
            continue
        if words[0] == b"v":
            if len(words) < 3:
                raise ValueError(f"The vertex on line {number} has too few coordinates. Is the file truncated?")
            flat += len(words) == 3
            coordinates += words[1:4] if len(words) > 3 else [*words[1:], b"0"]
            colours += words[4:7] if len(words) >= 7 else ()
        elif words[0] in _KINDS:
            kind, least = _KINDS[words[0]]
            if len(words) <= least and number == len(lines):
                raise ValueError(f"The cell on line {number} has too few vertices. Is the file truncated?")
            corners += words[1:]
            cells.append((kind, len(words) - 1, len(coordinates) // 3))
    if 0 < 3 * flat < len(coordinates):
        raise ValueError(f"{flat} vertices have two coordinates, and the others three. Is the file truncated?")
    vertices = as_floats(coordinates).reshape(-1, 3)
    kinds, counts, seen = np.array(cells, np.int64).reshape(-1, 3).T
    nodes = as_integers(as_floats(corners))
    if (nodes == 0).any():
        raise ValueError("A cell has the index 0, but OBJ counts vertices from 1.")
    nodes = np.where(nodes < 0, nodes + np.repeat(seen, counts), nodes - 1)
    coloured = colours and len(colours) == len(coordinates)
    return RawMesh(
        vertices, [ragged_cells(kinds, counts, nodes)], {"color": as_floats(colours).reshape(-1, 3)} if coloured else {}
    )

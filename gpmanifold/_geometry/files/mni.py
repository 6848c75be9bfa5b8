"""The MNI's surfaces and curves, as CIVET writes them. They share the extension .obj with Wavefront's format."""

import numpy as np

from gpmanifold._geometry.cells import POLYGON, POLYLINE, RawMesh, as_integers, ragged_cells
from gpmanifold._geometry.files.stream import TRUNCATED, Stream, as_count, clean_text


def read(data: bytes) -> RawMesh:
    """The mesh in an MNI file. Its first letter is P for a surface or L for curves, in lower case if it is binary."""
    kind = data.lstrip()[:1]
    stream = Stream(data[1:] if kind.islower() else clean_text(data).lstrip()[1:])
    stream.order = "<" if kind.islower() else ""
    surface = kind.upper() == b"P"
    stream.numbers(5 if surface else 1, "f4")  # How it is drawn.
    count = as_count(stream.integers("i4")[0])
    vertices = stream.table(count, ("f4", 3))[0]
    point_data = {"normal": stream.table(count, ("f4", 3))[0]} if surface else {}
    cells, colouring = stream.integers("i4", "i4")
    if colouring not in (0, 1, 2):
        raise ValueError(f"It starts as an MNI object, but its colours are not valid. {TRUNCATED}")
    stream.table((1, cells, count)[colouring], ("u1" if stream.order else "f4", 4))
    ends = as_integers(stream.numbers(cells, "i4"))
    nodes = stream.numbers(int(ends[-1]) if cells else 0, "i4")
    if stream.words():
        raise ValueError("There is more than the one MNI object that its counts announce. Save each by itself.")
    return RawMesh(
        vertices, [ragged_cells(POLYGON if surface else POLYLINE, np.diff(ends, prepend=0), nodes)], point_data
    )

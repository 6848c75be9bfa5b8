"""STL, in which every triangle has its own corners. Corners that agree become one vertex, in order of appearance."""

import re

import numpy as np

from gpmanifold._geometry.cells import TRIANGLE, RawMesh, uniform_cells
from gpmanifold._geometry.files.stream import (
    TRUNCATED,
    Stream,
    as_floats,
    clean_text,
    require_end,
    without_byte_order_mark,
)
from gpmanifold._geometry.topology import coincident, facet_counts, merge

# No crack wider than this share of a typical edge is closed, so that a gap which was meant stays open.
_WIDEST_CRACK = 1e-3


def is_binary(data: bytes) -> bool:
    """Whether the file has the length that a binary STL of its count would have.

    The header cannot tell: it is free text, and often starts with 'solid' as the text format does.
    """
    return len(data) > 84 and len(data) == 84 + 50 * int.from_bytes(data[80:84], "little")


def read(data: bytes) -> RawMesh:
    """The welded mesh in an STL file."""
    text = b"" if is_binary(data) else clean_text(without_byte_order_mark(data))
    corners = _from_text(text.lower()) if text and b"\0" not in text[80:] else _from_binary(data)
    stays, index = merge(coincident(corners))
    vertices, cells = corners[stays], index.reshape(-1, 3)
    stays, index = merge(_across_cracks(vertices.astype(np.float64), cells))
    return RawMesh(vertices[stays], [uniform_cells(TRIANGLE, index[cells])], {})


def _across_cracks(vertices: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """For each vertex, the first one on the boundary that equals it up to float32's rounding, or itself.

    CAD programs round each patch by itself (0 here, 1e-17 there), which leaves cracks that equality misses.
    """
    first = np.arange(len(vertices))
    edges, counts = facet_counts(cells)
    edges = edges[counts == 1]
    if len(edges) and np.abs(vertices).max() <= np.finfo(np.float32).max:
        rim = np.unique(edges)
        typical = np.median(np.linalg.norm(vertices[edges[:, 0]] - vertices[edges[:, 1]], axis=1))
        tolerance = min(2 * float(np.finfo(np.float32).eps) * np.abs(vertices).max(), _WIDEST_CRACK * typical)
        first[rim] = rim[coincident(vertices[rim], float(tolerance))]
    return first


def _from_binary(data: bytes) -> np.ndarray:
    """The corners of all triangles, (3 c, 3)."""
    stream = Stream(data)
    stream.order = "<"
    stream.take(80)
    count = stream.integers("u4")[0] or (len(data) - 84) // 50  # Programs that write to a pipe leave it at 0.
    corners = stream.table(count, ("f4", 3), ("f4", 9), ("u2", 1))[1]
    if len(data) - stream.at >= 50:
        require_end(data[stream.at :])
    return corners.reshape(-1, 3)


def _from_text(text: bytes) -> np.ndarray:
    """The corners of all triangles, (3 c, 3), from text in lower case."""
    text = re.sub(rb"solid[^\n]*?(?=facet\s+normal\s+[-+.\dn]|\n|\Z)", b"solid ", text)  # Names are free text.
    if not re.search(rb"end ?solid", text[max(text.rfind(b"vertex "), text.rfind(b"endloop"), 0) :]):
        raise ValueError("There is no 'endsolid' after the last facet: the file is truncated, or is no STL.")
    loops = re.findall(rb"outer\s+loop" + rb"\s+vertex\s+(\S+)\s+(\S+)\s+(\S+)" * 3 + rb"\s+end ?loop", text)
    if len(loops) != len(re.findall(rb"end ?loop", text)):
        raise ValueError(f"A facet does not have three vertices of three coordinates. {TRUNCATED}")
    return as_floats([word for loop in loops for word in loop]).reshape(-1, 3)

"""Geomview OFF, with or without colours and normals."""

import re
from contextlib import suppress

import numpy as np

from gpmanifold._geometry.cells import LINE, POLYGON, VERTEX, RawMesh, ragged_cells
from gpmanifold._geometry.files.stream import TRUNCATED, as_count, as_floats, clean_text

# The counts may follow with no space at all, as they do in ModelNet.
_KEYWORD = re.compile(rb"\s*(?:ST)?(C?)(N?)(4?)(n?)OFF")


def read(data: bytes) -> RawMesh:
    """The mesh in an OFF file, with its colours and normals as data."""
    text = re.sub(rb"#[^\n]*", b"", clean_text(data))
    keyword = _KEYWORD.match(text)
    coloured, normals, homogeneous, sized = keyword.groups() if keyword else (b"",) * 4
    rows = [words for words in map(bytes.split, text[keyword.end() if keyword else 0 :].split(b"\n")) if words]
    header: list[bytes] = []
    start = 0
    while start < len(rows) and len(header) < 2 + len(sized):
        header, start = header + rows[start], start + 1
    if homogeneous or header[:1] == [b"BINARY"]:
        raise ValueError("Binary and homogeneous OFF are not supported. Save it as plain OFF or as PLY.")
    if len(header) < 2 + len(sized):
        raise ValueError(TRUNCATED)
    width = as_count(header.pop(0)) if sized else 3
    count, faces = as_count(header[0]), as_count(header[1])
    if len(rows) < start + count + faces:
        raise ValueError(TRUNCATED)
    vertex_rows, face_rows = rows[start : start + count], rows[start + count : start + count + faces]
    if any(len(row) > 3 and all(map(bytes.isdigit, row[:4])) for row in rows[start + count + faces :]):
        raise ValueError("There are more faces than the header announces. Correct its counts.")
    columns = min(map(len, vertex_rows), default=width)
    if columns < width:
        raise ValueError(f"A vertex has fewer than {width} coordinates.")
    table = as_floats([word for row in vertex_rows for word in row[:columns]]).reshape(count, columns)
    point_data, rest = {}, table[:, width:]
    if normals and rest.shape[1] >= width:
        point_data["normal"], rest = rest[:, :width], rest[:, width:]
    if coloured and rest.shape[1] >= 3:
        point_data["color"] = rest[:, :3]

    counts = [as_count(row[0]) for row in face_rows]
    if any(len(row) <= size for row, size in zip(face_rows, counts, strict=True)):
        raise ValueError(f"A face has fewer vertices than it announces. {TRUNCATED}")
    nodes = as_floats([word for row, size in zip(face_rows, counts, strict=True) for word in row[1 : size + 1]])
    kinds = np.array([VERTEX, VERTEX, LINE, POLYGON])[np.minimum(np.array(counts, np.int64), 3)]
    colours = [row[size + 1 : size + 4] for row, size in zip(face_rows, counts, strict=True)]
    cell_data = {}
    if all(len(colour) == 3 for colour in colours):
        with suppress(ValueError):  # Some programs put remarks there.
            cell_data["color"] = as_floats([word for colour in colours for word in colour]).reshape(-1, 3)
    return RawMesh(table[:, :width], [ragged_cells(kinds, counts, nodes)], point_data, cell_data)

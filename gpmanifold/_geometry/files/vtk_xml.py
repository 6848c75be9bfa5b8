"""VTK's XML formats VTU and VTP: text, base64 or appended data, plain or compressed with zlib or LZMA."""

import base64
import lzma
import re
import zlib
from xml.etree.ElementTree import Element

import numpy as np

from gpmanifold._files import Allowance
from gpmanifold._geometry import cells
from gpmanifold._geometry.cells import RawMesh, as_integers, ragged_cells
from gpmanifold._geometry.files import markup
from gpmanifold._geometry.files.stream import TRUNCATED, Stream, as_count, as_numbers

_TYPES = {f"{name}{8 * size}": f"{name[0].lower()}{size}" for name in ("Int", "UInt") for size in (1, 2, 4, 8)}
_TYPES |= {"Float32": "f4", "Float64": "f8", "Bit": "u1"}
_KINDS = {"Verts": cells.VERTEX, "Lines": cells.POLYLINE, "Polys": cells.POLYGON, "Strips": cells.STRIP, "Cells": None}


def read(data: bytes, allowance: Allowance) -> RawMesh:
    """The mesh in a VTU or VTP file, with its pieces joined."""
    file = _File(data, allowance)
    pieces = file.root.findall("UnstructuredGrid/Piece") + file.root.findall("PolyData/Piece")
    if not pieces or any("Source" in piece.attrib for piece in pieces):
        raise ValueError("It has no UnstructuredGrid or PolyData. Save it as a single .vtu or .vtp file.")
    points, blocks, on_points, on_cells, first = [np.zeros((0, 3), np.float32)], [], [], [], 0
    for piece in pieces:
        if not (count := as_count(piece.get("NumberOfPoints"))):
            continue
        points.append(file.array(piece.find("Points/DataArray"), 3 * count).reshape(count, 3))
        sizes = {tag: as_count(piece.get(f"NumberOf{tag}", 0)) for tag in _KINDS}
        for tag, size in sizes.items():
            if size:
                named = {array.get("Name", "").lower(): array for array in piece.findall(f"{tag}/DataArray")}
                ends = as_integers(file.array(named.get("offsets"), size))
                nodes = as_integers(file.array(named.get("connectivity"), as_count(ends[-1])))
                kinds = _KINDS[tag] or file.array(named.get("types"), size)
                blocks.append(ragged_cells(kinds, np.diff(ends, prepend=0), first + nodes))
        on_points.append(file.arrays(piece.findall("PointData/DataArray"), count))
        if total := sum(sizes.values()):
            on_cells.append(file.arrays(piece.findall("CellData/DataArray"), total))
        first += count
    return RawMesh(np.concatenate(points), blocks, _joined(on_points), _joined(on_cells))


def _joined(pieces: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The arrays that all pieces have, end to end."""
    shared = [name for name in (pieces[0] if pieces else ()) if all(name in piece for piece in pieces)]
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in shared}


class _File:
    """A parsed file, which decodes its arrays in whichever way they are stored."""

    def __init__(self, data: bytes, allowance: Allowance) -> None:
        self.appended, self.raw = b"", False
        tags = re.finditer(rb"(?s)<!--.*?(?:-->|\Z)|<AppendedData([^<>]*)>\s*_", data)
        # Appended bytes are not XML, so they are cut off before the rest is parsed.
        if tag := next((tag for tag in tags if tag[1] is not None), None):
            self.appended, self.raw = data[tag.end() :], b"base64" not in tag[1]
            data = data[: tag.start()] + b"</VTKFile>"
        self.root, self.allowance = markup.parse(data), allowance
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.size = 8 if self.root.get("header_type") == "UInt64" else 4
        self.compressor = self.root.get("compressor")

    def arrays(self, elements: list[Element], rows: int) -> dict[str, np.ndarray]:
        """The numeric arrays among these elements, by name."""
        arrays = {}
        for element in elements:
            if element.get("type") in _TYPES:
                width = as_count(element.get("NumberOfComponents") or 1)
                values = self.array(element, rows * width)
                arrays[element.get("Name", "data")] = values if width == 1 else values.reshape(rows, width)
        return arrays

    def array(self, element: Element | None, count: int) -> np.ndarray:
        """The values of one DataArray, which must number `count`."""
        if element is None or element.get("type") not in _TYPES:
            raise ValueError("An array of points or cells is missing, or is not numeric.")
        dtype = np.dtype(self.order + _TYPES[element.attrib["type"]])
        text = " ".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        if element.get("format", "ascii") == "ascii":
            values = as_numbers(text.split(), dtype)
        else:
            appended = element.get("format") == "appended"
            source, start = (
                (self.appended, as_count(element.get("offset"))) if appended else (b"".join(text.split()), 0)
            )
            stream = Stream(source) if appended and self.raw else _Base64(source)
            stream.at = start
            bits = element.get("type") == "Bit"
            values = np.frombuffer(self._unpack(stream, (count + 7) // 8 if bits else count * dtype.itemsize), dtype)
            values = np.unpackbits(values)[:count] if bits else values
        if len(values) != count:
            raise ValueError(f"The array {element.get('Name')!r} has {len(values)} values, not {count}. {TRUNCATED}")
        return values

    def _unpack(self, stream: Stream, expected: int) -> bytes:
        """The `expected` bytes of a binary array, without their header and decompressed."""

        def header(count: int) -> list[int]:
            return np.frombuffer(stream.take(count * self.size), f"{self.order}u{self.size}").tolist()

        if not self.compressor:
            if header(1)[0] > expected:  # Less is no fault: some writers count elements here, where VTK counts bytes.
                raise ValueError("An array has more values than the header announces. Correct its counts.")
            taken = stream.take(expected)
            self.allowance.spend(expected)  # Any number of arrays can point at the same bytes.
            return taken
        if self.compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise ValueError(f"{self.compressor[:40]} is not supported. Save the file with zlib or no compression.")
        blocks = []
        for size in header(header(3)[0]):
            decoder = zlib.decompressobj() if "ZLib" in self.compressor else lzma.LZMADecompressor(memlimit=2**28)
            try:
                blocks.append(decoder.decompress(stream.take(size), min(expected, self.allowance.left) + 1))
            except (zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"Compressed data are damaged ({error}).") from error
            self.allowance.spend(len(blocks[-1]))
            expected -= len(blocks[-1])
            if expected < 0 or not decoder.eof:
                raise ValueError("Compressed data do not have the size that the header gives.")
        return b"".join(blocks)


class _Base64(Stream):
    """A stream of base64 text, which it decodes piece by piece.

    Writers differ on whether a header and its data are encoded together or apart.
    """

    spare = b""

    def take(self, size: int) -> bytes:
        decoded = self.spare
        while len(decoded) < size:
            text = super().take((size - len(decoded) + 2) // 3 * 4)
            if (padding := text.find(b"=")) >= 0:
                end = padding // 4 * 4 + 4
                text, self.at = text[:end], self.at - len(text) + end
            try:
                decoded += base64.b64decode(text, validate=True)
            except ValueError as error:
                raise ValueError(f"Its base64 data are damaged ({error}).") from error
        self.spare = decoded[size:]
        return decoded[:size]

"""VTK's XML formats VTU and VTP: text, base64 or appended data, plain or compressed with zlib or LZMA."""

import base64
import lzma
import re
import zlib
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from gpmanifold._geometry import cells
from gpmanifold._geometry.cells import Raw, ragged, whole
from gpmanifold._geometry.files.stream import TRUNCATED, Stream, count_of, floats, label, narrowed, tidy

_TYPES = {f"{name}{8 * size}": f"{name[0].lower()}{size}" for name in ("Int", "UInt") for size in (1, 2, 4, 8)}
_TYPES |= {"Float32": "f4", "Float64": "f8"}
_KINDS = {"Lines": cells.POLYLINE, "Polys": cells.POLYGON, "Strips": cells.STRIP, "Cells": None}


def read(data: bytes) -> Raw:
    file = _File(data)
    pieces = file.root.findall("UnstructuredGrid/Piece") + file.root.findall("PolyData/Piece")
    if not pieces or any("Source" in piece.attrib for piece in pieces):
        raise ValueError("It has no UnstructuredGrid or PolyData. Save it as a single .vtu or .vtp file.")
    fields: list[dict[str, np.ndarray]] = []
    points, blocks, first = [np.zeros((0, 3), np.float32)], [], 0
    for piece in pieces:
        if not (count := count_of(piece.get("NumberOfPoints"))):
            continue
        points.append(file.array(piece.find("Points/DataArray"), 3 * count).reshape(count, 3))
        for tag, kind in _KINDS.items():
            if size := count_of(piece.get(f"NumberOf{tag}", 0)):
                named = {array.get("Name", "").lower(): array for array in piece.findall(f"{tag}/DataArray")}
                ends = whole(file.array(named.get("offsets"), size))
                nodes = whole(file.array(named.get("connectivity"), count_of(ends[-1])))
                kinds = kind or file.array(named.get("types"), size)
                blocks.append(ragged(kinds, np.diff(ends, prepend=0), first + nodes))
        fields.append({})
        for array in piece.findall("PointData/DataArray"):
            if array.get("type") in _TYPES:
                width = count_of(array.get("NumberOfComponents") or 1)
                values = file.array(array, count * width)
                fields[-1][array.get("Name", "data")] = values if width == 1 else values.reshape(count, width)
        first += count
    shared = [name for name in (fields[0] if fields else ()) if all(name in field for field in fields)]
    return Raw(np.concatenate(points), blocks, {name: np.concatenate([f[name] for f in fields]) for name in shared})


class _File:
    def __init__(self, data: bytes) -> None:
        self.appended, self.raw = b"", False
        if tag := re.search(rb"<AppendedData([^<>]*)>\s*_", data):  # Raw bytes are not XML, so they are cut off.
            self.appended, self.raw = data[tag.end() :], b"base64" not in tag[1]
            data = data[: tag.start()] + b"</VTKFile>"
        if b"<!ENTITY" in data:
            raise ValueError("XML entities are not valid in a VTK file.")
        try:
            self.root = fromstring(label(tidy(data)).lstrip())
        except ParseError as error:
            raise ValueError(f"The XML is damaged or truncated ({error}).") from error
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.size = 8 if self.root.get("header_type") == "UInt64" else 4
        self.compressor = self.root.get("compressor")

    def array(self, element: Element | None, count: int) -> np.ndarray:
        if element is None or element.get("type") not in _TYPES:
            raise ValueError("An array of points or cells is missing, or is not numeric.")
        dtype = np.dtype(self.order + _TYPES[element.attrib["type"]])
        text = " ".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        if element.get("format", "ascii") == "ascii":
            values = narrowed(floats(text.split()), dtype)
        else:
            appended = element.get("format") == "appended"
            source, start = (
                (self.appended, count_of(element.get("offset"))) if appended else (b"".join(text.split()), 0)
            )
            stream = Stream(source) if appended and self.raw else _Base64(source)
            stream.at = start
            values = np.frombuffer(self._unpack(stream, count * dtype.itemsize), dtype)
        if len(values) != count:
            raise ValueError(f"The array {element.get('Name')!r} has {len(values)} values, not {count}. {TRUNCATED}")
        return values

    def _unpack(self, stream: Stream, expected: int) -> bytes:
        def header(count: int) -> list[int]:
            return np.frombuffer(stream.take(count * self.size), f"{self.order}u{self.size}").tolist()

        if not self.compressor:
            header(1)  # Some writers count elements here, where VTK counts bytes.
            return stream.take(expected)
        if self.compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise ValueError(f"{self.compressor[:40]} is not supported. Save the file with zlib or no compression.")
        blocks = []
        for size in header(header(3)[0]):
            decoder = zlib.decompressobj() if "ZLib" in self.compressor else lzma.LZMADecompressor(memlimit=2**28)
            try:
                blocks.append(decoder.decompress(stream.take(size), min(expected + 1, 2**62)))
            except (zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"Compressed data are damaged ({error}).") from error
            expected -= len(blocks[-1])
            if expected < 0 or not decoder.eof:
                raise ValueError("Compressed data do not have the size that the header gives.")
        return b"".join(blocks)


class _Base64(Stream):
    """Decodes as it goes: writers differ on whether a header and its data are encoded together or apart."""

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

"""Choosing the reader for a file: by what it starts with, and only then by its extension."""

import gzip
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from gpmanifold._geometry.cells import Raw
from gpmanifold._geometry.files import brain, gmsh, obj, off, ply, stl, vtk_legacy, vtk_xml
from gpmanifold._geometry.files.stream import without_mark

_FORMATS: list[tuple[Callable[[bytes], Raw], bytes, tuple[str, ...]]] = [
    (brain.read_freesurfer, rb"\A\xff\xff[\xfd-\xff]", ()),
    (ply.read, rb"\A\s*(ply|PLY)\s", (".ply",)),
    (vtk_legacy.read, rb"(?i)\A\s*#\s*vtk\s+DataFile", (".vtk",)),
    (gmsh.read, rb"\A\s*\$(MeshFormat|Comments)", (".msh",)),
    (vtk_xml.read, rb"(?s)\A\s*(<[?!].*)?<VTKFile", (".vtu", ".vtp")),
    (brain.read_gifti, rb"(?s)\A\s*(<[?!].*)?<GIFTI", (".gii",)),
    (off.read, rb"\A\s*(ST)?C?N?4?n?OFF[\s\d]", (".off",)),
    (stl.read, rb"(?i)\A\s*solid\b", (".stl",)),
    (obj.read, rb"(?!)", (".obj",)),
]


def read_raw(path: Path) -> Raw:
    data = path.read_bytes()
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if data.startswith(b"\x1f\x8b\x08"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"The gzip data are damaged or truncated ({error}).") from error
    with np.errstate(all="ignore"):  # Damage may hold any bit pattern; the checks that follow report it.
        if stl.is_binary(data):
            return stl.read(data)
        # A binary STL's header is free, and may look like a byte-order mark.
        text = data if suffix == ".stl" else without_mark(data)
        if not text.strip():
            raise ValueError("The file is empty.")
        if text.startswith(b"version https://git-lfs"):
            raise ValueError("It is a Git LFS pointer, not the mesh. Fetch the mesh with `git lfs pull`.")
        readers = [reader for reader, start, _ in _FORMATS if re.match(start, text[:4096])]
        readers += [reader for reader, _, suffixes in _FORMATS if suffix in suffixes]
        if not readers:
            raise ValueError(
                "Its format is not one of OBJ, PLY, STL, OFF, Gmsh, VTK, VTU, VTP, GIFTI and FreeSurfer. "
                "For others, try `Mesh(meshio.read(path))`."
            )
        return readers[0](text)

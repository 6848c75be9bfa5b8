"""Choosing the reader for a file: by what it starts with, and only then by its extension."""

import gzip
import re
import zlib
from collections.abc import Callable
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np

from gpmanifold import _limits
from gpmanifold._files import Allowance
from gpmanifold._geometry.cells import RawMesh
from gpmanifold._geometry.files import brain, gmsh, mni, obj, off, ply, stl, vtk_legacy, vtk_xml
from gpmanifold._geometry.files.stream import without_byte_order_mark

# What may come before the root element of XML: declarations, comments and a document type.
_PROLOGUE = rb"(?s)\A\s*(?><\?.*?\?>\s*|<!--.*?-->\s*|<![^<>]*(\[.*?\]\s*)?>\s*)*"
# What to tell the user, and the extensions of the unsupported formats that it is for.
_ADVICE = {
    "For this one, use `Mesh(meshio.read(path))`.": (
        ".inp .xdmf .xmf .med .mesh .meshb .e .exo .bdf .nas .su2 .node .ele .vol .ugrid .f3grid .mdpa"
    ),
    "For this one, use `Mesh(trimesh.load_mesh(path)).weld()`.": ".glb .gltf .dae .3mf",
    "CARP's .pts and .elem files are tables: load both with NumPy, and call `Mesh(vertices, cells)`.": ".pts .elem",
    "It has values only: read them with nibabel, and the mesh from lh.pial or such.": ".mgz .mgh .nii .annot .label",
}


def read_raw(path: Path) -> RawMesh:
    """The mesh in a file of any supported format, as the file holds it."""
    data = path.read_bytes()
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    allowance = Allowance(len(data), _limits.EXPANDED_MESH_BYTES)
    if data.startswith(b"\x1f\x8b\x08"):
        data = _gunzipped(data, allowance)
    with np.errstate(all="ignore"):  # Damage may hold any bit pattern; the checks that follow report it.
        if stl.is_binary(data):
            return stl.read(data)
        # A binary STL's header is free, and may look like a byte-order mark.
        text = data if suffix == ".stl" else without_byte_order_mark(data)
        if not text.strip():
            raise ValueError("The file is empty.")
        if text.startswith(b"version https://git-lfs"):
            raise ValueError("It is a Git LFS pointer, not the mesh. Fetch the mesh with `git lfs pull`.")
        return _reader(text[:4096], suffix, allowance)(text)


def _reader(head: bytes, suffix: str, allowance: Allowance) -> Callable[[bytes], RawMesh]:
    """The reader for a file that starts with `head` and has this extension, or an error with advice."""
    # Each reader, the pattern that its files start with, and their extensions. The pattern (?!) never matches.
    formats: list[tuple[Callable[[bytes], RawMesh], bytes, tuple[str, ...]]] = [
        (brain.read_freesurfer, rb"\A\xff\xff[\xfd-\xff]", ()),
        (ply.read, rb"\A\s*(ply|PLY)\s", (".ply",)),
        (vtk_legacy.read, rb"(?i)\A\s*#\s*vtk\s+DataFile", (".vtk",)),
        (partial(gmsh.read, allowance=allowance), rb"\A\s*\$(MeshFormat|Comments)", (".msh",)),
        (partial(vtk_xml.read, allowance=allowance), _PROLOGUE + b"<VTKFile", (".vtu", ".vtp")),
        (partial(brain.read_gifti, allowance=allowance), _PROLOGUE + b"<GIFTI", (".gii",)),
        (off.read, rb"\A\s*(ST)?C?N?4?n?OFF[\s\d]", (".off",)),
        (stl.read, rb"(?i)\A\s*solid\b", (".stl",)),
        (mni.read, rb"(?s)\A(\s*[PL]\s+[\d.]|[pl].{0,24}\x00)" if suffix in (".obj", ".mni") else rb"(?!)", ()),
        (obj.read, rb"(?!)", (".obj", ".wobj")),
    ]
    readers = [reader for reader, start, _ in formats if re.match(start, head)]
    readers += [reader for reader, _, suffixes in formats if suffix in suffixes]
    if re.search(rb"(?:\A|[\r\n])v([ \t]+[-+.\d][-+.\deE]*){3}\s", head):
        readers.append(obj.read)
    if not readers:
        advice = [text for text, suffixes in _ADVICE.items() if suffix in suffixes.split()]
        advice.append("Export it as one of these, or load its arrays and call `Mesh(vertices, cells)`.")
        raise ValueError(
            "Its format is not one of OBJ, PLY, STL, OFF, Gmsh, VTK, VTU, VTP, GIFTI, FreeSurfer and MNI. " + advice[0]
        )
    return readers[0]


def _gunzipped(data: bytes, allowance: Allowance) -> bytes:
    """The expanded data, read in pieces so that the allowance stops them before they fill the memory."""
    chunks = []
    try:
        with gzip.open(BytesIO(data)) as file:
            while chunk := file.read(2**20):
                allowance.spend(len(chunk))
                chunks.append(chunk)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"The gzip data are damaged or truncated ({error}).") from error
    return b"".join(chunks)

"""GIFTI and FreeSurfer surfaces."""

import base64
import re
import warnings
import zlib
from contextlib import suppress
from io import BytesIO
from typing import Any

import numpy as np

from gpmanifold._files import Allowance
from gpmanifold._geometry.cells import TRIANGLE, RawMesh, uniform_cells
from gpmanifold._geometry.files import markup
from gpmanifold._geometry.files.stream import TRUNCATED, Stream

FREESURFER_MAGIC = b"\xff\xff\xfe"


def read_freesurfer(data: bytes) -> RawMesh:
    """The mesh in a FreeSurfer surface of triangles."""
    if not data.startswith(FREESURFER_MAGIC):
        raise ValueError(
            "It is not a FreeSurfer surface of triangles, such as lh.pial or lh.white. Files of values, such as "
            "lh.thickness, have no geometry: read those with `nibabel.freesurfer.read_morph_data`."
        )
    stream = Stream(data)
    stream.order = ">"
    stream.line()
    stream.at += data.startswith(b"\n", stream.at)
    count, faces = stream.integers("i4", "i4")
    vertices = stream.table(count, ("f4", 3))[0]
    triangles, rest = stream.table(faces, ("i4", 3))[0], data[stream.at :]
    # Tags may follow, and they hold text.
    if len(rest) % 12 == 0 and 0 < np.frombuffer(rest, ">u4").max(initial=0) < count:
        raise ValueError("There are more faces than the header announces. Correct its counts.")
    return RawMesh(vertices, [uniform_cells(TRIANGLE, triangles)], {})


def read_gifti(data: bytes, allowance: Allowance) -> RawMesh:
    """The mesh in a GIFTI file, which nibabel parses once it is known to be safe."""
    from nibabel.gifti.parse_gifti_fast import GiftiImageParser  # Slow to import, and only needed here.

    # nibabel would loop up to any claimed dimensionality, open whichever file this one names, and expand any amount.
    for array in markup.parse(data).iter("DataArray"):
        if not re.fullmatch(r"\s*\d\s*", array.get("Dimensionality", "0")):
            raise ValueError("The XML is not valid GIFTI.")
        if array.get("ExternalFileName", "").strip() or array.get("Encoding", "").startswith("External"):
            raise ValueError("Its data are in another file. Save it as GIFTI with the data inside.")
        for element in array.iter("Data"):
            size = 0
            with suppress(ValueError, zlib.error):  # Then it is not compressed, or nibabel reports the damage.
                size = len(zlib.decompressobj().decompress(base64.b64decode(element.text or ""), allowance.left + 1))
            allowance.spend(size)
    parser = GiftiImageParser(encoding="utf-8", buffer_size=2**20)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parser.parse(fptr=BytesIO(markup.as_utf8(data)))
        arrays = _arrays(parser.img)
    except Exception as error:  # Damage comes out as a dozen kinds of exception.
        raise ValueError(f"The GIFTI is damaged or truncated ({type(error).__name__}: {error}).") from error
    return _surface(arrays)


def from_gifti(image: Any) -> RawMesh:
    """The mesh in a `GiftiImage` of nibabel."""
    return _surface(_arrays(image))


def _arrays(image: Any) -> list[tuple[str, Any, Any]]:
    """The intent, the metadata and the values of each of the image's arrays."""
    from nibabel.nifti1 import intent_codes

    return [(str(intent_codes.label[array.intent]), array.meta, array.data) for array in image.darrays]


def _surface(arrays: list[tuple[str, Any, Any]]) -> RawMesh:
    """The first point set and triangles, with the other arrays as point or cell data by their lengths."""
    surface = {intent: values for intent, _, values in reversed(arrays) if intent in ("pointset", "triangle")}
    if len(surface) < 2:
        raise ValueError("It has no point set with triangles. A GIFTI of values only goes with a surface (.surf.gii).")
    if any(np.ndim(values) != 2 or values.dtype.kind not in "iuf" for values in surface.values()):
        raise ValueError(f"Its points or triangles are missing. {TRUNCATED}")
    point_data: dict[str, np.ndarray] = {}
    cell_data: dict[str, np.ndarray] = {}
    by_rows = {surface["triangle"].shape[:1]: cell_data, surface["pointset"].shape[:1]: point_data}
    for intent, meta, values in arrays:
        if intent not in surface and (data := by_rows.get(np.shape(values)[:1])) is not None:
            name = str(meta.get("Name") or intent)
            data[f"{name}_{len(data)}" if name in data else name] = values
    return RawMesh(surface["pointset"], [uniform_cells(TRIANGLE, surface["triangle"])], point_data, cell_data)

"""GIFTI and FreeSurfer surfaces."""

import re
import warnings
from io import BytesIO

import numpy as np

from gpmanifold._geometry.cells import TRIANGLE, Raw, uniform
from gpmanifold._geometry.files.stream import TRUNCATED, Stream, label, tidy

FREESURFER_MAGIC = b"\xff\xff\xfe"


def read_freesurfer(data: bytes) -> Raw:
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
    return Raw(vertices, [uniform(TRIANGLE, stream.table(faces, ("i4", 3))[0])], {})


def read_gifti(data: bytes) -> Raw:
    from nibabel.gifti.parse_gifti_fast import GiftiImageParser  # Slow to import, and only needed here.
    from nibabel.nifti1 import intent_codes

    # nibabel would loop up to any claimed dimensionality, and open whichever file this one names.
    if re.search(rb"""Dimensionality\s*=\s*["'](?!\s*\d\s*["'])|<!ENTITY""", data):
        raise ValueError("The XML is not valid GIFTI.")
    if re.search(rb"""ExternalFileName\s*=\s*["'][^"'\s]|["']External(FileBinary)?["']""", data):
        raise ValueError("Its data are in another file. Save it as GIFTI with the data inside.")
    parser = GiftiImageParser(encoding="utf-8", buffer_size=2**20)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parser.parse(fptr=BytesIO(label(tidy(data)).lstrip().encode()))
        arrays = [(intent_codes.label[array.intent], array.meta, array.data) for array in parser.img.darrays]
    except Exception as error:  # Damage comes out as a dozen kinds of exception.
        raise ValueError(f"The GIFTI is damaged or truncated ({type(error).__name__}: {error}).") from error
    surface = {intent: values for intent, _, values in reversed(arrays) if intent in ("pointset", "triangle")}
    if len(surface) < 2:
        raise ValueError("It has no point set with triangles. A GIFTI of values only goes with a surface (.surf.gii).")
    if any(np.ndim(values) != 2 or values.dtype.kind not in "iuf" for values in surface.values()):
        raise ValueError(f"Its points or triangles are missing. {TRUNCATED}")
    point_data: dict[str, np.ndarray] = {}
    for intent, meta, values in arrays:
        if intent not in surface and np.shape(values)[:1] == (len(surface["pointset"]),):
            name = str(meta.get("Name") or intent)
            point_data[f"{name}_{len(point_data)}" if name in point_data else name] = values
    return Raw(surface["pointset"], [uniform(TRIANGLE, surface["triangle"])], point_data)

import base64
import gzip
import struct
import warnings
import zlib

import meshio
import nibabel
import numpy as np
import pytest

# Every sample is this tent: a unit square, as one polygon or two triangles, and a triangle that stands on it.
VERTICES = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0, 1.5]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3], [0, 1, 4]])
HEAT = np.array([0.5, 1.5, 2.5, 3.5, 4.5])
ROWS = "".join(f"{x:g} {y:g} {z:g}\n" for x, y, z in VERTICES)
HOT_ROWS = "".join(f"{row} {heat}\n" for row, heat in zip(ROWS.splitlines(), HEAT, strict=True))
PLY = (
    "ply\nformat {} 1.0\ncomment end_header\nelement vertex 5\nproperty float x\nproperty float y\nproperty float z\n"
    "property float heat\nelement face 2\nproperty list uchar float texcoord\nproperty list uchar int vertex_index\n"
    "property uchar flag\nend_header\n"
)
TEXT = {
    "seams.obj": "# tent\nmtllib C:\\tents\\\nv 0 0 0\nv 1 0 0 # note\nv 1 1 0\nv 0 1 0 1.0\nvt 0 0\nvt 1 1\nvn 0 0 1\n"
    "g floor\nf -4/1/1 -3/2/1 \\\n -2/1/1 -1/1/1\nv 0.5 0 1.5\nl 1 5\nusemtl other\nf 1//1 2//1 -1//1\n",
    "colours.off": f"OFF\n# tent\n\n5 2 0\n{ROWS}4 0 1 2 3 255 0 0\n3 0 1 4 0.5 0.5 0.5 1\n",
    "glued.off": f"OFF5 2 0\n{ROWS}4 0 1 2 3\n3 0 1 4\n",
    "seams.ply": PLY.format("ascii") + HOT_ROWS + "2 0.5 0.5 4 0 1 2 3 7\n0 3 0 1 4 7\n",
    "polydata.vtk": "# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\nFIELD FieldData 1\nnote 1 1 string\na%20b\n"
    f"POINTS 5 float\n{ROWS}METADATA\nCOMPONENT_NAMES\nx\n\nz\nINFORMATION 0\n\nLINES 1 3\n2 0 4\nPOLYGONS 2 9\n"
    "4 0 1 2 3\n3 0 1 4\nCELL_DATA 3\nVECTORS heat int\n1 2 3 4 5 6 7 8 9\nPOINT_DATA 5\nSCALARS heat float\n"
    "LOOKUP_TABLE mine\n0.5 1.5 2.5\n3.5 4.5\nLOOKUP_TABLE mine 1\n0 0 0 1\n",
    "gaps.msh": '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n2 1 "tent"\n$EndPhysicalNames\n$Nodes\n5\n'
    "9 0 0 0\n4 1 0 0\n2000000000 1 1 0\n1 0 1 0\n7 0.5 0 1.5\n$EndNodes\n$Elements\n4\n1 15 2 0 1 9\n2 1 0 9 4\n"
    "3 3 2 1 1 9 4 2000000000 1\n4 2 3 1 1 0 9 4 7\n$EndElements\n"
    '$NodeData\n1\n"heat"\n1\n0.0\n3\n0\n1\n5\n1 3.5\n4 1.5\n7 4.5\n9 0.5\n2000000000 2.5\n$EndNodeData\n',
    "parametric.msh": "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n2 5 1 5\n1 1 1 2\n1\n2\n0 0 0 0.1\n1 0 0 0.2\n"
    "2 1 0 3\n3\n4\n5\n1 1 0\n0 1 0\n0.5 0 1.5\n$EndNodes\n$Elements\n2 2 1 2\n2 1 3 1\n1 1 2 3 4\n2 1 2 1\n2 1 2 5\n"
    "$EndElements\n",
}


def binary_ply(order, name):
    faces = struct.pack(order + "B2fB4iB", 2, 0.5, 0.5, 4, 0, 1, 2, 3, 7) + struct.pack(
        order + "BB3iB", 0, 3, 0, 1, 4, 7
    )
    return PLY.format(name).encode() + np.c_[VERTICES, HEAT].astype(order + "f4").tobytes() + faces


def appended_vtp(encoding):
    arrays, tags, tail = (VERTICES, np.array([0, 1, 2, 3, 0, 1, 4]), np.array([4, 7]), HEAT), [], b""
    for name, array in zip(("Points", "connectivity", "offsets", "heat"), arrays, strict=True):
        kind = "Float64" if array.dtype.kind == "f" else "Int64"
        tags.append(f'<DataArray type="{kind}" Name="{name}" format="appended" offset="{len(tail)}"/>')
        packed = zlib.compress(array.astype(array.dtype.newbyteorder(">")).tobytes())
        parts = struct.pack(">4I", 1, 32768, array.nbytes, len(packed)), packed
        tail += b"".join(parts if encoding == "raw" else map(base64.b64encode, parts))
    head = (
        '<VTKFile type="PolyData" byte_order="BigEndian" compressor="vtkZLibDataCompressor"><PolyData>'
        '<Piece NumberOfPoints="5" NumberOfPolys="2"><Points>{}</Points><Polys>{}{}</Polys><PointData>{}</PointData>'
        f'</Piece></PolyData><AppendedData encoding="{encoding}">\n _'
    )
    return head.format(*tags).encode() + tail + b"\n</AppendedData></VTKFile>"


@pytest.fixture
def odd_meshes():
    """For random meshes, which earn warnings that other tests check."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


@pytest.fixture(scope="session")
def samples(tmp_path_factory):
    """The tent as files, by name: typed here with each format's quirks, or written by meshio and nibabel."""
    folder = tmp_path_factory.mktemp("samples")
    tent = meshio.Mesh(VERTICES, [("triangle", TRIANGLES)], {"heat": HEAT})
    for binary, suffix in (False, "text"), (True, "binary"):
        for version in "2.2", "4.0", "4.1":
            data = {"heat": HEAT} if binary else {}  # As text, meshio prints NumPy's repr of each value.
            meshio.gmsh.write(
                folder / f"{version}-{suffix}.msh", meshio.Mesh(VERTICES, tent.cells, data), version, binary
            )
        for version in "4.2", "5.1":
            meshio.vtk.write(folder / f"{version}-{suffix}.vtk", tent, version, binary=binary)
        meshio.stl.write(folder / f"{suffix}.stl", tent, binary=binary)
        meshio.vtu.write(folder / f"{suffix}.vtu", tent, binary=binary, compression=None)
    for compression in "zlib", "lzma":
        meshio.vtu.write(folder / f"{compression}.vtu", tent, compression=compression, header_type="UInt64")
    nibabel.freesurfer.write_geometry(folder / "lh.tent", VERTICES, TRIANGLES, create_stamp="created by a test")
    for encoding in "ASCII", "B64GZ":
        arrays = [
            nibabel.gifti.GiftiDataArray(VERTICES.astype("f4"), "pointset", encoding=encoding),
            nibabel.gifti.GiftiDataArray(TRIANGLES.astype("i4"), "triangle", encoding=encoding),
            nibabel.gifti.GiftiDataArray(HEAT.astype("f4"), "shape", encoding=encoding, meta={"Name": "heat"}),
        ]
        nibabel.GiftiImage(darrays=arrays).to_filename(folder / f"{encoding}.gii")
    files = {path.name: path.read_bytes() for path in sorted(folder.iterdir())}
    return files | {
        **{name: text.encode() for name, text in TEXT.items()},
        "little.ply": binary_ply("<", "binary_little_endian"),
        "big.ply": binary_ply(">", "binary_big_endian"),
        "raw.vtp": appended_vtp("raw"),
        "base64.vtp": appended_vtp("base64"),
        "solid.stl": b"solid" + files["binary.stl"][5:] + b"\0\0",
        "tent.gii.gz": gzip.compress(files["B64GZ.gii"], mtime=0),
    }

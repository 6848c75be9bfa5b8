"""Corners of the file formats, cell data, and the limit on what a file expands to."""

import base64
import gzip
import re
import struct
import zipfile
import zlib
from io import BytesIO
from pathlib import Path

import meshio
import numpy as np
import pytest

from gpmanifold import Mesh, _limits, meshes
from gpmanifold._files import require_modest_archive

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
FILES = {path.name: path.read_bytes() for path in (Path(__file__).parent / "files").iterdir()}


@pytest.fixture
def read(tmp_path, samples):
    def read(name, *changes, data=None):
        data = data or (FILES | samples)[name]
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in data
            data = data.replace(old, new, 1)
        (tmp_path / name).write_bytes(data)
        return Mesh.read(tmp_path / name)

    return read


def listed(arrays):
    return {name: values.tolist() for name, values in arrays.items()}


@pytest.mark.parametrize(
    ("name", "point_data"),
    [
        ("vtk_uint8_labels_bin.vtk", {"label": [0, 1, 2, 3]}),
        ("msh_partitioned_view.msh", {"u": [10, 20, 30, 40]}),
        ("vtu_bit.vtu", {"mask": [1, 0, 1, 1]}),
        ("vtu_bigint.vtu", {"h3": [617700169958293503, 1, 2, 3]}),
        ("obj_mni.obj", {"normal": [[0, 0, 1]] * 4}),
        *[(name, {}) for name in FILES if re.search("strip|line|title|name|meta_|meshlab|parametric|wobj", name)],
    ],
)
def test_unit_squares(read, name, point_data):
    mesh = read(name)
    assert (mesh.measure, listed(mesh.point_data)) == (pytest.approx(1), point_data)
    corners = mesh.vertices.numpy()[mesh.cells.numpy(), :2]
    assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()


def test_hidden_cells_and_points(read):
    for changes in (), (b"CELL_DATA 2", b"POINT_DATA 6", b"1 2 unsigned_char\n32 0", b"1 6 unsigned_char 2 0 0 0 0 0"):
        with pytest.warns(UserWarning, match="unused.*rows 0, 3"):
            assert read("vtk_hidden_cell.vtk", *changes).measure == pytest.approx(1)


def test_legacy_vtk_goes_by_words(read):
    head, body = FILES["vtk_cell_data.vtk"].split(b"ASCII")
    for space in b" ", b"\n":
        mesh = read("a.vtk", data=head + b"ASCII" + space + space.join(body.replace(b"Tag int", b"Tag int 1").split()))
        assert listed(mesh.cell_data) == listed(read("vtk_cell_data.vtk").cell_data) == {"elemTag": [1, 2]}
    assert read("vtk_cell_data.vtk", b"\nt\n", b"\nbinary dataset 7\n").measure == pytest.approx(1)
    labels = b"SCALARS elemTag int\nLOOKUP_TABLE default\n1 2", b"COLOR_SCALARS tag 1\n0.00392157 0.00784314"
    assert listed(read("vtk_cell_data.vtk", *labels).cell_data) == {"tag": [1, 2]}


def test_large_integers_in_text(read):
    big = 2**64 - 3
    assert read("vtk_cell_data.vtk", b"Tag int", b"Tag unsigned_long", b"\n1 2", b"\n1 %d" % big).cell_data[
        "elemTag"
    ].tolist() == [1, big]
    assert read("seams.ply", b"uchar flag", b"uint64 flag", b"4 7", b"4 %d" % big).cell_data["flag"].tolist() == [
        7,
        7,
        big,
    ]


def test_keywords_in_free_text(read):
    assert read("vtu_bit.vtu", b"<VTKFile", b"<!-- <!ENTITY <AppendedData> _ --><VTKFile").measure == pytest.approx(1)
    assert read("gii_meta_external.gii", b"set ", b"<VTKFile <!ENTITY Dimensionality='99'").measure == pytest.approx(1)
    assert read("stl_name_vertex.stl", b"vertex colours", b"endloop outer loop").measure == pytest.approx(1)
    for name, root in ("vtu_bit.vtu", b"<VTKFile"), ("gii_meta_external.gii", b"<GIFTI"):
        with pytest.raises(ValueError, match="entities"):
            read(name, data=b'<!DOCTYPE a [<!ENTITY b "c">]>' + root + FILES[name].partition(root)[2])


def test_meshlab_colours_in_binary(read):
    head = FILES["ply_meshlab_wedge_colour.ply"].partition(b"end_header")[0].replace(b"ascii", b"binary_little_endian")
    faces = b"".join(struct.pack("<B3iB9f", 3, 0, i, i + 1, 9, *[0.5] * 9) for i in (1, 2))
    body = np.array([0, 0, 0, 1, 0, 0, 1, 1, 0, 0, 1, 0], "<f4").tobytes() + faces
    assert read("a.ply", data=head + b"end_header\n" + body).cells.tolist() == [[0, 1, 2], [0, 2, 3]]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("stl_bin_undercount.stl", ()),
        ("little.ply", (b"face 2", b"face 1")),
        ("colours.off", (b"5 2 0", b"5 1 0")),
        ("binary.vtu", (b'Cells="3"', b'Cells="2"')),
        ("obj_mni.obj", (b"\n2\n", b"\n1\n", b"3 6", b"3")),
    ],
)
def test_faces_past_the_stated_count_are_not_dropped(read, name, changes):
    with pytest.raises(ValueError, match="more .*announce"):
        read(name, *changes)


def test_freesurfer_faces_past_the_stated_count(read):
    with pytest.raises(ValueError, match="more faces"):
        read("lh.tent", b"\0\0\0\5\0\0\0\3", b"\0\0\0\5\0\0\0\2")


def test_cell_data_follow_the_pieces_of_their_cells(read):
    assert listed(read("polydata.vtk").cell_data) == {"heat": [[4, 5, 6], [4, 5, 6], [7, 8, 9]]}
    assert listed(read("colours.off").cell_data) == {"color": [[255, 0, 0], [255, 0, 0], [0.5, 0.5, 0.5]]}
    view = b'$ElementData\n1\n"k"\n0\n3\n0\n1\n2\n4 0.5\n3 2.5\n$EndElementData\n$NodeData'
    mesh = read("gaps.msh", b"4 2 3 1 1", b"4 2 3 8 9", b"$NodeData", view)
    assert listed(mesh.cell_data) == {"gmsh:physical": [1, 1, 8], "gmsh:geometrical": [1, 1, 9], "k": [2.5, 2.5, 0.5]}


def test_gmsh_groups_agree_with_meshio(data_dir):
    for name in "annulus.msh", "beams.msh", "cylinder_stokes.msh", "mixedtriquad.msh":
        path = data_dir / "meshes" / name
        ours, theirs = Mesh.read(path).cell_data, Mesh(meshio.read(path, "gmsh")).cell_data
        assert ours and all(np.array_equal(ours[key], theirs[key]) for key in ours), name
        assert ("gmsh:physical" in ours) == bool(np.any(theirs.get("gmsh:physical", 0)))


@pytest.mark.parametrize(
    ("suffix", "advice"),
    [("inp", "meshio"), ("glb", "trimesh"), ("annot", "nibabel"), ("elem", "NumPy"), ("xyz", "Export")],
)
def test_refusals_name_a_program_that_can_read_it(read, suffix, advice):
    with pytest.raises(ValueError, match=advice) as caught:
        read(f"a.{suffix}", data=b"something else")
    assert ("meshio" in str(caught.value).partition("format")[2].partition("MNI")[2]) == (advice == "meshio")


def test_compressed_files_expand_only_so_far(read, tmp_path, monkeypatch):
    meshes.circle(4).write(tmp_path / "wide.vtu", {"zeros": np.zeros((4, 2**15))})
    meshio.write(tmp_path / "packed.vtu", meshio.read(tmp_path / "wide.vtu"))
    zeros = base64.b64encode(zlib.compress(bytes(2**20)))
    gifti = re.sub(rb"(?s)<Data>.*?</Data>", b"<Data>%s</Data>" % zeros, FILES["gii_meta_external.gii"], count=1)
    files = {
        "a.obj.gz": gzip.compress(FILES["square.wobj"] + b"\n" * 2**19),
        "a.vtu": (tmp_path / "packed.vtu").read_bytes(),
        "a.gii": gifti.replace(b"ASCII", b"GZipBase64Binary", 1),
    }
    assert read("a.vtu", data=files["a.vtu"]).point_data["zeros"].size == 2**17
    monkeypatch.setattr(_limits, "EXPANDED_MESH_BYTES", 2**18)
    assert Mesh.read(tmp_path / "wide.vtu").point_data["zeros"].size == 2**17
    for name, data in files.items():
        with pytest.raises(ValueError, match=f"{name}.*expands past the limit"):
            read(name, data=data)


def test_archives_expand_only_so_far(monkeypatch):
    def archive(method):
        with zipfile.ZipFile(buffer := BytesIO(), "w", method) as file:
            file.writestr("zeros", bytes(2**20))
        return zipfile.ZipFile(buffer)

    monkeypatch.setattr(_limits, "EXPANDED_FIT_BYTES", 2**18)
    require_modest_archive(archive(zipfile.ZIP_STORED))
    for method, message in (zipfile.ZIP_DEFLATED, "expands past"), (zipfile.ZIP_BZIP2, "another method"):
        with pytest.raises(ValueError, match=message):
            require_modest_archive(archive(method))

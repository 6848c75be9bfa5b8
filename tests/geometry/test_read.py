import codecs
import csv
import re
import tracemalloc
import warnings

import numpy as np
import pytest

from gpmanifold._geometry.mesh import Mesh

pytestmark = pytest.mark.filterwarnings("error")
TENT = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0, 1.5]], [[0, 1, 2], [0, 2, 3], [0, 1, 4]]
TEXT = "seams.obj colours.off seams.ply polydata.vtk gaps.msh 4.1-text.msh text.stl text.vtu ASCII.gii".split()  # noqa: SIM905


@pytest.fixture
def read(tmp_path):
    def read(name, data):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return Mesh.read(tmp_path / name)

    return read


def lists(mesh):
    return mesh.vertices.tolist(), mesh.cells.tolist()


def test_every_format_gives_the_same_mesh(samples, read, capfd):
    for name, data in samples.items():
        mesh = read(name, data)
        assert lists(mesh) == TENT, name
        expected = {"heat": [0.5, 1.5, 2.5, 3.5, 4.5]} if b"heat" in data or name.endswith(".gz") else {}
        assert {key: values.tolist() for key, values in mesh.point_data.items()} == expected, name
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.replace(b"\n", b"\r"),
        lambda data: data.replace(b"\n", b" \n").rstrip(),
        lambda data: codecs.BOM_UTF8 + data,
        lambda data: data.decode().encode("utf-16"),
        lambda data: data.replace(b" ", b"\t"),
        lambda data: re.sub(rb"\btent", "tént".encode("latin-1"), data),
        lambda data: data + b"\x1a",
    ],
    ids=["crlf", "cr", "spaces", "bom", "utf16", "tabs", "latin1", "dos-end"],
)
def test_text_as_other_systems_save_it(samples, read, change):
    for name in TEXT:
        assert lists(read(f"größe {name.upper()}", change(samples[name]))) == TENT, name


def test_content_outranks_the_extension(samples, read):
    for name in "big.ply", "gaps.msh", "binary.stl", "zlib.vtu", "lh.tent":
        assert lists(read("misnamed.obj", samples[name])) == TENT


def test_stl_is_welded_across_rounding(samples, read):
    cracked = re.sub(rb"vertex 0\.0 ", b"vertex 1e-17 ", samples["text.stl"], count=1)
    assert cracked != samples["text.stl"]
    assert read("a.stl", cracked).cells.tolist() == TENT[1]
    assert lists(read("b.stl", samples["binary.stl"][:80] + bytes(4) + samples["binary.stl"][84:])) == TENT


def test_colours_strips_and_curves(read):
    obj = read("a.obj", "v 0 0 0 1 0 0\nv 1 0 0 0 1 0\nv 1 2 0 0 0 1\nl 1 2 3\n")
    assert (obj.dim, obj.measure, obj.point_data["color"].tolist()) == (1, 3, np.eye(3).tolist())
    off = read("a.off", "COFF 3 1 0\n0 0 0 1 0 0 1\n1 0 0 0 1 0 1\n1 2 0 0 0 1 1\n3 0 1 2")
    assert off.point_data["color"].tolist() == np.eye(3).tolist()
    ply = read(
        "a.ply",
        "ply\nformat ascii 1.0\nelement vertex 5\nproperty int x\nproperty int y\nelement tristrips 1\n"
        "property list int int vertex_indices\nend_header\n0 0\n1 0\n0 1\n1 1\n0 2\n8 0 1 2 3 -1 2 3 4\n",
    )
    assert ply.cells.tolist() == [[0, 1, 2], [1, 2, 3], [2, 3, 4]]


def test_structured_grid(read):
    head = "# vtk DataFile Version 2.0\nt\nASCII\nDATASET STRUCTURED_GRID\nDIMENSIONS 3 1 2\nPOINTS 6 int\n"
    assert read("a.vtk", head + "0 0 0 1 0 0 3 0 0 0 0 2 1 0 2 3 0 2").measure == pytest.approx(6)


def test_second_order_cells_keep_their_corners(read):
    with pytest.warns(UserWarning, match="3 other nodes"):
        mesh = read(
            "a.msh",
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n1 0 0 0\n2 .5 0 0\n3 1 0 0\n4 .6 .6 0\n5 0 1 0\n"
            "6 0 .5 0\n$EndNodes\n$Elements\n2\n1 8 0 1 3 2\n2 9 0 1 3 5 2 4 6\n$EndElements\n",
        )
    assert lists(mesh) == ([[0, 0, 0], [1, 0, 0], [0, 1, 0]], [[0, 1, 2]])
    assert mesh.point_data["original_index"].tolist() == [0, 2, 4]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("seams.obj", b"f 1//1", b"f 0//1", "from 1"),
        ("seams.obj", b"f 1//1", b"f 9//1", "out of range"),
        ("seams.obj", b"0.5", b"0,5", "decimal point"),
        ("seams.obj", b"0.5", b"nan", "NaN.*row 4"),
        ("seams.obj", b" -1//1\n", b"", "truncated"),
        ("colours.off", b"5 2 0", b"5 99999999999 0", "claims more"),
        ("little.ply", b"vertex 5", b"vertex 99999999999", "claims more"),
        ("seams.ply", b"face 2", b"face 1", "more numbers"),
        ("binary.stl", b"\3\0\0\0", b"\xff\xff\xff\x7f", "claims more"),
        ("text.stl", b"endsolid", b"", "truncated"),
        ("gaps.msh", b"$Nodes\n5", b"$Nodes\n99999999999", "claims more"),
        ("gaps.msh", b"4 2 3 1", b"4 99 3 1", "type 99"),
        ("polydata.vtk", b"POINTS 5", b"POINTS 99999999999", "claims more"),
        ("4.2-text.vtk", b"CELL_TYPES 3\n5", b"CELL_TYPES 3\n42", "type 42"),
        ("zlib.vtu", b'Points="5"', b'Points="99999999999"', "claims more"),
        ("zlib.vtu", b"ZLib", b"LZ4", "LZ4.*not supported"),
        ("B64GZ.gii", b'Dimensionality="2"', b'Dimensionality="99999999999"', "not valid"),
        ("B64GZ.gii", b'ExternalFileName=""', b'ExternalFileName="other.bin"', "another file"),
        ("B64GZ.gii", b"POINTSET", b"SHAPE", "values only"),
        ("lh.tent", b"\0\0\0\5", b"\x7f\0\0\0", "claims more"),
        ("lh.tent", b"\xff\xfe", b"\xff\xff", "no geometry"),
        ("lh.tent", b"\xff\xff\xfe", b"?", "format is not one of"),
        ("seams.obj", b"# tent", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
    ],
)
def test_errors_name_the_file_and_the_cause(samples, read, name, old, new, message):
    assert old in samples[name]
    with pytest.raises(ValueError, match=f"{re.escape(name)}.*{message}"):
        read(name, samples[name].replace(old, new, 1))


def test_empty_and_halved_files_are_refused(samples, read):
    for name, data in samples.items():
        for size in 0, len(data) // (2 if name.endswith("stl") else 3):
            with pytest.raises(ValueError, match=re.escape(name)):
                read(name, data[:size])


def damaged(data, rng):
    at, end = sorted(rng.integers(len(data), size=2))
    match rng.integers(6):
        case 0:
            return data[:end]
        case 1:
            return data[:at] + rng.bytes(1) + data[at + 1 :]
        case 2:
            return data[:at] + data[at + rng.integers(1, 12) :]
        case 3:
            return data[:end] + data[at:]
        case 4:
            return data[:at] + (b"\xff\xff\xff\x7f", b"\xff" * 4, bytes(4))[rng.integers(3)] + data[at + 4 :]
    numbers = list(re.finditer(rb"\d+|$", data))
    number = numbers[rng.integers(len(numbers))]
    claim = rng.choice(["0", "1", "2", "7", "-1", "16000000", "2147483647", "9" * 18, "9" * 400, "nan", "1e300", ""])
    return data[: number.start()] + claim.encode() + data[number.end() :]


@pytest.mark.usefixtures("odd_meshes")
def test_damage_gives_a_mesh_or_an_error_in_little_memory(samples, read, capfd):
    rng = np.random.default_rng(0)
    for name, data in samples.items():
        read(name, data)  # Imports and compilation are not the file's doing.
        tracemalloc.start()
        try:
            for _ in range(25):
                try:
                    assert 0 < read(name, damaged(data, rng)).measure < np.inf
                except ValueError as error:
                    assert name in str(error)
            assert tracemalloc.get_traced_memory()[1] < 2**25, name
        finally:
            tracemalloc.stop()
    assert capfd.readouterr() == ("", "")


def test_real_files(data_dir):
    rows = list(csv.DictReader((data_dir / "meshes" / "expected.csv").read_text().splitlines()))
    assert len(rows) == 18
    for row in rows:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            mesh = Mesh.read(data_dir / "meshes" / row["file"])
        found = (
            mesh.dim,
            mesh._tessellation.components.max() + 1,
            (~mesh._tessellation.used).sum(),
            len(mesh._tessellation.zero_cells),
        )
        assert found == tuple(int(row[key]) for key in ("dim", "components", "unused_vertices", "zero_cells")), row
        assert mesh.measure == pytest.approx(float(row["measure"]), rel=1e-5), row
    assert not Mesh.read(data_dir / "meshes" / "featuretype_binary.STL")._tessellation.boundary.any()

"""Writing files, and meshes that come from other libraries."""

import os

import meshio
import numpy as np
import pytest
import torch

from gpmanifold import meshes
from gpmanifold._geometry.mesh import Mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("suffix", [".vtu", ".VTK"])
@pytest.mark.parametrize("make", [meshes.circle, meshes.torus, meshes.box])
def test_written_files_come_back_exactly(tmp_path, make, suffix):
    mesh, path = make(4), tmp_path / f"mesh{suffix}"
    count, width = mesh.vertices.shape
    fields = {
        'κ <"mean"> 5%': torch.randn(count, requires_grad=True),
        "draws": torch.randn(count, 5, dtype=torch.float64),
        "flag": torch.arange(count) > 1,
        "label": torch.arange(count) - 2,
        "missing": torch.full((count,), torch.nan),
    }
    mesh.write(path, fields)
    again = Mesh.read(path)
    assert torch.equal(again.vertices[:, :width], mesh.vertices) and torch.equal(again.cells, mesh.cells)
    np.testing.assert_equal(again.point_data, {name: values.detach().numpy() for name, values in fields.items()})
    assert (meshio.read(path).point_data["draws"] == fields["draws"].numpy()).all()
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    mesh, path = meshes.circle(4), tmp_path / "mesh.vtu"
    path.write_text("old")
    with pytest.raises(ValueError, match=r"`fields\['draws'\]`.*4 vertices.*Transpose"):
        mesh.write(path, {"draws": np.zeros((2, 4))})
    with pytest.raises(ValueError, match=r"\.vtu or \.vtk"):
        mesh.write(tmp_path / "mesh.obj")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*mesh\.vtu"):
        mesh.write(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_trimesh():
    trimesh = pytest.importorskip("trimesh")
    box = trimesh.creation.box([1, 2, 3])
    box.vertex_attributes["height"] = box.vertices[:, 2]
    mesh = Mesh(box)
    assert mesh.measure == pytest.approx(22)
    assert mesh.point_data["height"].tolist() == mesh.vertices[:, 2].tolist()


def test_pyvista_objects_and_files(tmp_path):
    pyvista = pytest.importorskip("pyvista")
    plane = pyvista.Plane(i_size=2, j_size=3, i_resolution=3, j_resolution=2)
    plane["x y"], plane["names"], plane.field_data["note"] = np.arange(12), ["a b"] * 12, ["n" * 100]
    volume = pyvista.ImageData(dimensions=(3, 2, 4))
    volume["x y"] = np.arange(24)
    strips, grid = plane.triangulate().strip(), volume.cast_to_unstructured_grid()
    for source, suffixes in (plane, "vtk vtp"), (strips, "vtk vtp"), (volume, ""), (grid, "vtk vtu"):
        found = [Mesh(source)]
        for suffix in suffixes.split():
            for binary in False, True:
                source.save(tmp_path / f"a.{suffix}", binary=binary)
                found.append(Mesh.read(tmp_path / f"a.{suffix}"))
        for mesh in found:
            assert mesh.measure == pytest.approx(6, rel=1e-5)
            assert mesh.point_data["x y"].tolist() == list(range(source.n_points))
    for suffix in "vtu", "vtk":
        meshes.box(3).write(tmp_path / f"b.{suffix}", {"κ 1": np.arange(27)})
        written = pyvista.read(tmp_path / f"b.{suffix}")
        assert (written.volume, written["κ 1"].tolist()) == (pytest.approx(1), list(range(27)))


@pytest.mark.parametrize("seed", range(5))
def test_hexahedra_wedges_and_pyramids_are_split_conformingly(seed):
    vertices = np.r_[meshes.box(4, 2, 2, bounds=((0, 3), (0, 1), (0, 1))).vertices.numpy(), [[4, 0.5, 0.5]]]
    blocks = {
        "triangle": [[0, 1, 5]],
        "hexahedron": [[0, 1, 5, 4, 8, 9, 13, 12], [2, 3, 7, 6, 10, 11, 15, 14]],
        "wedge": [[1, 2, 6, 9, 10, 14], [1, 6, 5, 9, 14, 13]],
        "pyramid": [[3, 7, 15, 11, 16]],
    }
    index = np.random.default_rng(seed).permutation(17)
    mesh = Mesh(meshio.Mesh(vertices[np.argsort(index)], [(kind, index[rows]) for kind, rows in blocks.items()]))
    assert (mesh.dim, mesh.measure) == (3, pytest.approx(3 + 1 / 3))
    faces = np.sort(mesh.cells.numpy()[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3))
    assert (np.unique(faces, axis=0, return_counts=True)[1] == 1).sum() == 2 * 13 + 4  # Only those on the outside.


@pytest.mark.parametrize(
    ("outline", "area"),
    [
        ([(0, 0), (2, 1), (0, 2), (1, 1)], 1),
        ([(0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1)], 4),
        ([(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)], 7),
    ],
    ids=["dart", "midpoints", "horseshoe"],
)
def test_polygons_are_covered_once(outline, area):
    vertices = np.array(outline) @ [[0.6, 0, 0.8], [0, 1, 0]]
    for shift in range(len(outline)):
        for step in 1, -1:
            ring = np.roll(np.arange(len(outline)), shift)[None, ::step]
            assert Mesh(meshio.Mesh(vertices, [("polygon", ring)])).measure == pytest.approx(area)

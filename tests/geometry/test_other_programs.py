"""What we write, as VTK and nibabel read it; and the objects of nilearn, nibabel, SciPy and matplotlib."""

from itertools import product

import meshio
import nibabel
import numpy as np
import pytest
import torch
from matplotlib.tri import Triangulation
from scipy.spatial import ConvexHull, Delaunay

from gpmanifold import Laplacian, ManifoldPrior, Matern, Mesh, meshes

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def arrays(count, suffix):
    rng = np.random.default_rng(count)
    plain = {"heat": rng.normal(size=count), "label": np.arange(count) - 2, "flag": np.arange(count) > 1}
    awkward = {"metadata 1": rng.normal(size=(count, 4)), "温" * 40: np.full(count, 2**64 - 1, np.uint64)}
    return plain if suffix == "ply" else plain | awkward | {"NULL_ARRAY": np.full(count, -(2**62) - 1)}


def written(folder, make, suffix):
    mesh = make(5)
    fields, cell_fields = arrays(len(mesh.vertices), suffix), arrays(len(mesh.cells), suffix)
    mesh.write(folder / f"a.{suffix}", fields, cell_fields=cell_fields)
    return np.pad(mesh.vertices, ((0, 0), (0, 3 - mesh.vertices.shape[1]))), mesh.cells.numpy(), fields, cell_fields


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "vtp", "ply"])
@pytest.mark.parametrize("make", [meshes.circle, meshes.torus])
def test_we_read_back_exactly(tmp_path, make, suffix):
    expected = written(tmp_path, make, suffix)
    mesh = Mesh.read(tmp_path / f"a.{suffix}")
    np.testing.assert_equal((mesh.vertices.numpy(), mesh.cells.numpy(), mesh.point_data, mesh.cell_data), expected)


@pytest.mark.parametrize(
    ("make", "suffix"),
    [
        *product([meshes.circle, meshes.torus, meshes.box], ["vtu", "vtk"]),
        (meshes.circle, "vtp"),
        (meshes.torus, "vtp"),
        (meshes.torus, "ply"),
    ],
)
def test_vtk_reads_back_exactly(tmp_path, make, suffix):
    vtk = pytest.importorskip("vtk")
    from vtk.util.numpy_support import vtk_to_numpy

    points, cells, *tables = written(tmp_path, make, suffix)
    names = {"vtu": "XMLUnstructuredGrid", "vtk": "UnstructuredGrid", "vtp": "XMLPolyData", "ply": "PLY"}
    reader = getattr(vtk, f"vtk{names[suffix]}Reader")()
    reader.SetFileName(str(tmp_path / f"a.{suffix}"))
    reader.Update()
    data = reader.GetOutput()
    found = [[data.GetCell(c).GetPointId(i) for i in range(cells.shape[1])] for c in range(data.GetNumberOfCells())]
    assert found == cells.tolist()
    # VTK's reader of PLY has only float32 points, and no other properties of ours.
    np.testing.assert_equal(vtk_to_numpy(data.GetPoints().GetData()), points.astype("f4" if suffix == "ply" else "f8"))
    for table, holder in zip(tables, (data.GetPointData(), data.GetCellData()), strict=True):
        for name in table if suffix != "ply" else ():
            assert vtk_to_numpy(holder.GetArray(name)).tolist() == table[name].tolist()


def test_meshio_reads_our_ply(tmp_path):
    mesh = meshes.torus(5)
    mesh.write(tmp_path / "a.ply", {"the place": mesh.vertices})
    found = meshio.read(tmp_path / "a.ply")
    np.testing.assert_equal([found.points, found.cells[0].data], [mesh.vertices.numpy(), mesh.cells.numpy()])
    assert found.point_data["the_place_2"].tolist() == mesh.vertices[:, 2].tolist()


def test_nibabel_reads_our_gifti(tmp_path):
    sphere = meshes.sphere(1)
    mesh, vertices = Mesh(sphere, point_data={"label": np.arange(42)}), sphere.vertices.numpy()
    mesh.write(tmp_path / "a.gii")
    image = nibabel.load(tmp_path / "a.gii")
    np.testing.assert_equal(image.agg_data(("pointset", "triangle")), (vertices.astype("f4"), mesh.cells.numpy()))
    for again in Mesh(image), Mesh.read(tmp_path / "a.gii"), Mesh(image.agg_data(("pointset", "triangle"))):
        assert torch.equal(again.cells, mesh.cells)
    assert Mesh(image).point_data["label"].tolist() == list(range(42))
    mesh.write(tmp_path / "a.func.gii", {"mean": vertices[:, 0], "draw": vertices[:, 1:]})
    columns = nibabel.load(tmp_path / "a.func.gii").darrays
    assert [column.meta["Name"] for column in columns] == ["mean", "draw_0", "draw_1"]
    np.testing.assert_equal([column.data for column in columns], vertices.T.astype("f4"))
    with pytest.warns(UserWarning, match="float32"):
        Mesh(vertices + 1e6, mesh.cells).write(tmp_path / "b.gii")


@pytest.mark.parametrize(
    ("make", "name", "fields", "message"),
    [
        (meshes.box, "a.vtp", {}, "cannot hold tetrahedra"),
        (meshes.circle, "a.gii", {}, "cannot hold segments"),
        (meshes.rectangle, "a.func.gii", {}, "Give `fields`"),
        (meshes.rectangle, "a.func.gii", {"a": 1e300}, "too large"),
        (meshes.rectangle, "a.label.gii", {"a": 0.5}, "whole numbers"),
        (meshes.rectangle, "a.rgba.gii", {"a": 1}, "cannot be written"),
        (meshes.rectangle, "a.gii", {"a": 2**40}, "too large"),
        (meshes.rectangle, "a.ply", {"a": 2**60}, "too large"),
        (meshes.rectangle, "a.ply", {"x": 1}, "two properties named 'x'"),
        (meshes.rectangle, "a.vtk", {"温" * 90: 1}, "too long"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, make, name, fields, message):
    mesh = make(3)
    with pytest.raises(ValueError, match=message):
        mesh.write(tmp_path / name, {key: np.full(len(mesh.vertices), value) for key, value in fields.items()})
    assert not list(tmp_path.iterdir())


def test_triangulations():
    square, cube = meshes.rectangle(2).vertices.numpy(), meshes.box(2).vertices.numpy()
    found = [Mesh(source) for source in (Delaunay(square), Delaunay(cube), ConvexHull(square), ConvexHull(cube))]
    assert [(mesh.dim, round(mesh.measure, 12)) for mesh in found] == [(2, 1), (3, 1), (1, 4), (2, 6)]
    with pytest.warns(UserWarning, match="unused"):
        assert Mesh(Triangulation(*square.T, [[0, 1, 2], [1, 3, 2]], [True, False])).cells.tolist() == [[1, 3, 2]]


def test_nilearn():
    surface = pytest.importorskip("nilearn.surface")
    left, right = (surface.InMemoryMesh(m.vertices.numpy(), m.cells.numpy()) for m in map(meshes.sphere, (0, 1)))
    assert Mesh(right).measure == meshes.sphere(1).measure
    values = {"left": np.arange(12.0), "right": np.arange(12.0, 54)}
    with pytest.warns(UserWarning, match="2 components"):
        both = Mesh(surface.SurfaceImage({"left": left, "right": right}, values))
    assert both.measure == pytest.approx(Mesh(left).measure + Mesh(right).measure)
    assert both.point_data["data"].tolist() == list(range(54))


def test_cell_data_of_objects():
    blocks = [("line", [[0, 1]]), ("quad", [[0, 1, 3, 2]])]
    mesh = Mesh(meshio.Mesh(meshes.rectangle(2).vertices.numpy(), blocks, cell_data={"tag": [[5], [6]]}))
    assert Mesh(mesh).weld().cell_data["tag"].tolist() == [6, 6]
    with pytest.raises(ValueError, match=r"`cell_data\['tag'\]`.*2 cells"):
        Mesh(mesh, cell_data={"tag": [1]})


def test_a_point_cloud_has_the_covariance_of_its_sphere():
    robust_laplacian = pytest.importorskip("robust_laplacian")
    cloud = meshes.sphere(4).vertices.numpy() + 0.01 * np.random.default_rng(0).normal(size=(2562, 3))
    cloud /= np.linalg.norm(cloud, axis=1, keepdims=True)
    stiffness, mass = robust_laplacian.point_cloud_laplacian(cloud)
    prior = ManifoldPrior(Laplacian(mass, stiffness, 2), Matern(3, 1.5)).double()
    found = prior.covariance_matmul(torch.eye(2562, 1, dtype=torch.float64)).detach().numpy()[:, 0]
    degrees = np.arange(200)
    exact = np.polynomial.legendre.legval(cloud @ cloud[0], (2 * degrees + 1) / (9 + degrees * (degrees + 1)) ** 3)
    np.testing.assert_allclose(found, 2 * 3**4 * exact, atol=0.02)  # The factor is ν κ^2ν.


def test_each_kind_of_gifti_holds_what_its_name_says(tmp_path):
    sphere, parcels = meshes.sphere(1), np.arange(42) % 3 * 5
    mesh = Mesh(sphere, point_data={"normal": sphere.vertices})

    def written(name, fields=None):
        mesh.write(tmp_path / name, fields)
        image = nibabel.load(tmp_path / name)
        return image, [nibabel.nifti1.intent_codes.label[array.intent] for array in image.darrays]

    assert written("a.SURF.gii")[1] == ["pointset", "triangle"]
    with pytest.warns(UserWarning, match="Workbench"):
        assert written("a.surf.gii", {"parcel": parcels})[1] == ["pointset", "triangle", "none"]
    image, intents = written("a.time.gii", {"signal": sphere.vertices})
    assert intents == ["time series"] * 3
    np.testing.assert_equal(image.agg_data(), sphere.vertices.float().numpy())
    image, intents = written("a.label.gii", {"parcel": parcels.astype(float)})
    assert intents == ["label"] and image.labeltable.get_labels_as_dict() == {0: "0", 5: "5", 10: "10"}
    assert image.darrays[0].data.dtype == np.int32 and image.darrays[0].data.tolist() == parcels.tolist()

import pickle
from itertools import combinations

import numpy as np
import pytest
import shapely
import torch

from gpmanifold import Laplacian, Mesh, meshes
from gpmanifold._geometry.mesh import refinement, tessellation_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def jittered(mesh, size):
    return Mesh(mesh.vertices.numpy() + size * np.random.default_rng(0).normal(size=mesh.vertices.shape), mesh.cells)


def signed_sizes(mesh):
    corners = mesh.vertices.numpy()[mesh.cells.numpy()]
    return np.linalg.det(corners[:, 1:] - corners[:, :1])


def worst_shape(mesh):
    corners = mesh.vertices.numpy()[mesh.cells.numpy()]
    squares = sum(np.square(corners[:, i] - corners[:, j]).sum(1) for i, j in combinations(range(mesh.dim + 1), 2))
    return (np.abs(signed_sizes(mesh)) ** (2 / mesh.dim) / squares).min()


@pytest.mark.parametrize("make", [meshes.circle, meshes.torus, meshes.rectangle, meshes.box])
def test_refined_elements_hold_the_old_ones(make):
    coarse = jittered(make(4), 0.02)
    fine, prolongation, parents = refinement(coarse)
    assert torch.equal(fine.vertices[: len(coarse.vertices)], coarse.vertices)
    np.testing.assert_allclose(prolongation.toarray(), coarse.projector(fine.vertices).to_dense(), atol=1e-12)
    assert parents.tolist() == np.repeat(np.arange(len(coarse.cells)), 2**coarse.dim).tolist()
    old, new = (Laplacian.from_mesh(mesh).stiffness.to_dense().numpy() for mesh in (coarse, fine))
    np.testing.assert_allclose(prolongation.T @ new @ prolongation, old, atol=1e-11)


@pytest.mark.parametrize("make", [meshes.rectangle, meshes.box])
def test_children_conform_and_keep_their_orientation(make):
    coarse = jittered(make(3), 0.08)
    fine, _, parents = refinement(coarse)
    np.testing.assert_allclose(signed_sizes(fine), signed_sizes(coarse)[parents] / 2**coarse.dim)
    assert tessellation_of(fine).boundary.sum() == 5**coarse.dim - 3**coarse.dim


@pytest.mark.parametrize("seed", range(6))
def test_tetrahedra_do_not_degenerate(seed):
    mesh = Mesh(np.random.default_rng(seed).normal(size=(4, 3)), [range(4)]).refine()
    assert worst_shape(mesh.refine().refine().refine()) > 0.999 * worst_shape(mesh)
    assert worst_shape(meshes.box(2).refine().refine()) == pytest.approx(worst_shape(meshes.box(2)))


def test_data_and_gradients_are_carried_along_without_new_warnings():
    vertices = torch.tensor([0.0, 2, 6, 9], requires_grad=True)
    data = {"heat": [0.0, 1, 5, 7], "label": [1, 5, 3, 0]}
    with pytest.warns(UserWarning, match="unused|twice"):
        mesh = Mesh(vertices, [[1, 0], [0, 1], [1, 2]], point_data=data, cell_data={"tag": [7, 8, 9]})
    fine = pickle.loads(pickle.dumps(mesh.refine()))
    assert fine.point_data["heat"].tolist() == [0, 1, 5, 7, 0.5, 3]
    assert fine.point_data["label"].tolist() == [1, 5, 3, 0, 1, 5]
    assert fine.cell_data["tag"].tolist() == [7, 7, 9, 9]
    mesh.refine().vertices.sum().backward()
    assert vertices.grad.tolist() == [1.5, 2, 1.5, 1]


@pytest.mark.parametrize("make", [meshes.circle, meshes.torus, meshes.box])
def test_bins_are_the_projector_and_the_lumped_mass(make):
    mesh = jittered(make(5), 0.02)
    points = mesh.vertices[mesh.cells[::2]].mean(1)
    counts, exposure = mesh.bin(points)
    torch.testing.assert_close(counts, mesh.projector(points).to_dense().sum(0))
    torch.testing.assert_close(exposure, Laplacian.from_mesh(mesh).mass.to_dense().sum(0))
    assert not mesh.bin([])[0].any()


@pytest.mark.parametrize("offset", [0, 5e6])
def test_a_window_is_integrated_exactly(offset):
    grid = meshes.rectangle(21, bounds=((0, 20), (0, 20)))
    mesh = Mesh(grid.vertices + offset, grid.cells)
    # The window is made of cells of the refined mesh, where the midpoint rule is exact.
    fine = grid.refine().refine()
    corners = fine.vertices[fine.cells].numpy()
    radii = np.linalg.norm(corners.mean(1) - 9.7, axis=1)
    corners = corners[(radii > 3.1) & (radii < 8.3)]
    window = shapely.coverage_union_all(shapely.polygons(corners + offset))
    expected = torch.sparse.sum(grid.projector(corners.mean(1)), 0).to_dense() / 32
    points = np.array([[15, 9], [9.7, 9.7], [-50, 0], [4.2, 9.1]]) + offset
    with pytest.warns(UserWarning, match=r"outside `window`.*rows 1, 2"):
        counts, exposure = mesh.bin(points, window)
    torch.testing.assert_close(exposure, expected, rtol=1e-10, atol=0)
    torch.testing.assert_close(counts, mesh.bin(points[[0, 3]])[0])


def test_points_on_the_edge_of_a_window_have_exposure():
    ring = np.array([[0.1, 0.1], [0.7, 0.1], [0.7, 0.7]])
    counts, exposure = meshes.rectangle(11).bin(np.linspace(ring[0], ring[2], 50), ring)
    assert (counts.sum(), exposure.sum()) == (pytest.approx(50), pytest.approx(0.18))
    assert not counts[exposure == 0].any()


def test_windows_that_do_not_suit_the_mesh():
    mesh, square = meshes.rectangle(3), np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    with pytest.warns(UserWarning, match="covers only 25.0%"):
        assert mesh.bin([[0.5, 0.5]], 2 * square)[1].sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="does not overlap"):
        mesh.bin([[0.5, 0.5]], square + 3)
    with pytest.raises(ValueError, match="All `points` are outside"):
        mesh.bin([[0.9, 0.9]], square / 2)
    with pytest.raises(ValueError, match="planar"):
        meshes.sphere(1).bin([[0, 0, 1]], square)
    with pytest.raises(ValueError, match="off the mesh in row 1"):
        mesh.bin([[0.5, 0.5], [3, 3]])

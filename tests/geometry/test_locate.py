from itertools import combinations

import numpy as np
import pytest
import torch

from gpmanifold import meshes
from gpmanifold._geometry.lonlat import from_lonlat
from gpmanifold._geometry.mesh import Mesh

pytestmark = pytest.mark.filterwarnings("error")


def brute_distances(mesh, points):
    """The least distance to any face of any cell, by least squares."""
    vertices, cells, best = mesh.vertices.numpy(), mesh.cells.numpy(), np.full(len(points), np.inf)
    for size in range(1, mesh.dim + 2):
        for face in combinations(range(mesh.dim + 1), size):
            corners = vertices[cells[:, face]]
            edges, offsets = corners[:, 1:] - corners[:, :1], points - corners[:, :1]
            weights = offsets @ np.linalg.pinv(edges)
            distances = np.linalg.norm(offsets - weights @ edges, axis=2)
            inside = (weights >= 0).all(axis=2) & (weights.sum(axis=2) <= 1)
            best = np.minimum(best, np.where(inside, distances, np.inf).min(axis=0))
    return best


@pytest.mark.usefixtures("odd_meshes")
@pytest.mark.parametrize("style", ["tangled", "graded", "thin", "offset"])
@pytest.mark.parametrize(("dim", "width"), [(1, 1), (1, 3), (2, 2), (2, 3), (2, 5), (3, 3), (3, 4)])
def test_agrees_with_brute_force(dim, width, style):
    rng = np.random.default_rng([dim, width])
    corners = 0.3 * rng.normal(size=(150, dim + 1, width)) + rng.normal(size=(150, 1, width))
    if style == "graded":
        corners *= np.logspace(-9, 0, 150)[:, None, None]
    if style == "thin":
        corners[::2, 0] = corners[::2, 1:].mean(axis=1) + 1e-9 * corners[::2, 0]
        corners[1::2, 0] = corners[1::2, 1] + 1e-9 * corners[1::2, 0]
    on = np.einsum("ck,ckd->cd", rng.dirichlet(np.ones(dim + 1), 150), corners)
    shift = 1e7 * (style == "offset")
    points = np.concatenate([on, on * rng.normal(1, 0.2, on.shape), 5 * rng.normal(size=(50, width))]) + shift
    mesh = Mesh(corners.reshape(-1, width) + shift, np.arange(150 * (dim + 1)).reshape(150, -1))
    indices, weights = mesh._tessellation.locate(points, np.inf)
    assert (weights >= 0).all()
    np.testing.assert_allclose(weights.sum(1), 1, rtol=1e-14)
    spokes = mesh.vertices[indices] - torch.tensor(points)[:, None]
    gaps = (weights[..., None] * spokes).sum(1).norm(dim=1) - 1e-14 * spokes.norm(dim=2).amax(1)
    # The weights give a point of the mesh, so it is the closest one if no other is closer.
    assert (gaps.numpy() <= brute_distances(mesh, points)).all()


@pytest.mark.parametrize("make", [meshes.circle, meshes.hyperboloid, meshes.rectangle, meshes.box])
def test_vertices_get_exact_weights(make):
    mesh = make(7)
    for points in mesh.vertices, mesh.vertices.clone().requires_grad_():
        assert torch.equal(mesh.projector(points, max_distance=0).to_dense(), torch.eye(len(points)).double())


def test_neither_row_order_nor_orientation_matters():
    mesh = meshes.sphere(3)
    points = torch.cat([mesh.vertices[mesh.cells[:, :2]].mean(1), from_lonlat([0, 77, 0], [90, -90, 0])])
    order = torch.randperm(len(points))
    flipped = Mesh(mesh.vertices, mesh.cells.flip(1))
    assert torch.equal(flipped.projector(points[order]).to_dense(), mesh.projector(points).to_dense()[order])


@pytest.mark.parametrize("make", [meshes.circle, meshes.torus, meshes.rectangle, meshes.box])
def test_derivatives_on_faces_edges_and_corners(make):
    mesh = make(4)
    points = (0.5 + 0.7 * torch.randn(40, mesh.vertices.shape[1], dtype=torch.float64)).requires_grad_()
    vertices = (mesh.vertices + 0.02 * torch.randn_like(mesh.vertices)).requires_grad_()
    values = torch.randn(len(vertices), dtype=torch.float64)
    assert {1, 2} <= set((mesh._tessellation.locate(points, np.inf)[1] > 0).sum(1).tolist())

    def interpolate(points, vertices):
        return Mesh(vertices, mesh.cells).projector(points, max_distance=np.inf).to_dense() @ values

    assert torch.autograd.gradcheck(interpolate, (points, vertices), fast_mode=True)


def test_derivatives_above_a_planar_mesh_that_can_tilt():
    flat = meshes.rectangle(3)
    vertices = torch.nn.functional.pad(flat.vertices, (0, 1), value=2).requires_grad_()
    for points in [[0.3, 0.1, 2.2]], [[0.3, 0.1]]:
        (slope,) = torch.autograd.grad(Mesh(vertices, flat.cells)._tessellation.locate(points)[1][0, 0], vertices)
        tilted = vertices.detach() + 1e-7 * torch.eye(9)[0, :, None] * torch.eye(3)[2]
        moved = Mesh(tilted, flat.cells)._tessellation.locate([(*points[0], 2)[:3]])[1][0, 0]
        assert slope[0, 2].item() == pytest.approx((moved.item() - 0.4) / 1e-7, abs=1e-5)


def test_a_point_on_a_vertex_or_an_edge_feels_the_slope():
    mesh = meshes.rectangle(4)
    points = torch.cat([mesh.vertices, mesh.vertices[mesh.cells[:, :2]].mean(1)]).requires_grad_()
    slope = torch.tensor([2.0, -3.0], dtype=torch.float64)
    torch.sparse.mm(mesh.projector(points), (mesh.vertices @ slope)[:, None]).sum().backward()
    torch.testing.assert_close(points.grad, slope.expand_as(points))


@pytest.mark.parametrize(
    ("points", "dtype"),
    [
        (torch.full((2, 2), 0.3), torch.float32),
        (np.full((2, 2), 0.3, np.float32), torch.float32),
        (torch.ones(2, 2, dtype=torch.int64), torch.float64),
        ([[0.3, 0.1]], torch.float64),
        (np.zeros((0, 2)), torch.float64),
        (torch.zeros(0, 3, requires_grad=True), torch.float32),
        ([], torch.float64),
    ],
)
def test_projector_is_coalesced_and_follows_the_dtype(points, dtype):
    matrix = meshes.rectangle(3).projector(points)
    assert (matrix.shape, matrix.dtype, matrix.is_coalesced()) == ((len(points), 9), dtype, True)
    assert (np.diff(9 * matrix.indices()[0] + matrix.indices()[1]) > 0).all()


def test_planar_meshes_take_two_or_three_columns():
    flat = meshes.rectangle(5)
    lifted = Mesh(torch.nn.functional.pad(flat.vertices, (0, 1)), flat.cells)
    points = torch.rand(20, 2, dtype=torch.float64)
    for mesh in flat, lifted:
        for given in points, torch.nn.functional.pad(points, (0, 1)):
            assert torch.equal(mesh.projector(given).to_dense(), flat.projector(points).to_dense())
        with pytest.raises(ValueError, match="row 0, by 3:"):
            mesh.projector([[0.5, 0.5, 3]])


def test_how_far_off_a_point_may_be():
    mesh = Mesh([[0, 0], [1, 0], [11, 0]], [[0, 1], [1, 2]])
    assert mesh.projector([[0.5, 0.49], [1, 4.9]]).to_dense().tolist() == [[0.5, 0.5, 0], [0, 1, 0]]
    with pytest.raises(ValueError, match=r"rows 1, 2, by 0\.51, 100:.*`max_distance`"):
        mesh.projector([[0, 0], [0.5, 0.51], [111, 0]])
    assert mesh.projector([[111, 0]], max_distance=100).to_dense().tolist() == [[0, 0, 1]]
    with pytest.raises(ValueError, match=r"`max_distance` = 0\.1"):
        mesh.projector([[0.5, 0.2]], max_distance=0.1)


def test_a_point_in_a_hole_is_refused():
    with pytest.raises(ValueError, match=r"row 0, by 0\.6"):
        meshes.torus(32).projector([[0, 0, 0]])


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([0, 1, 2], {}, 'inputs="indices"'),
        ([[0], [1]], {}, 'inputs="indices"'),
        ([[10, 20]], {}, "from_lonlat"),
        (np.ones((3, 8)), {}, "transposed"),
        ([[0, 0, 1], [0, np.nan, 1]], {}, "NaN.*row 1"),
        ([[0, 0, 1e300]], {"max_distance": np.inf}, "beyond"),
        ([[0, 0, 1]], {"max_distance": -1}, "`max_distance` must"),
        ([[0, 0, 1]], {"max_distance": np.nan}, "`max_distance` must"),
    ],
)
def test_errors_name_the_cause(points, options, message):
    with pytest.raises(ValueError, match=message):
        meshes.sphere(1).projector(points, **options)


def test_warns_of_float32_map_coordinates():
    mesh = meshes.rectangle(11, bounds=[(5e6, 5e6 + 10)] * 2)
    with pytest.warns(UserWarning, match="`points` is float32"):
        mesh.projector(mesh.vertices.float())


@pytest.mark.parametrize("mesh", [meshes.sphere(2), meshes.rectangle(7), meshes.box(4)], ids=str)
def test_vertices_are_found_without_a_tree(mesh, monkeypatch):
    monkeypatch.setattr("gpmanifold._geometry.locate.Tree", None)
    mesh, rows = Mesh(mesh.vertices, mesh.cells), torch.randint(len(mesh.vertices), (200,))
    assert torch.equal(mesh.projector(mesh.vertices[rows]).to_dense(), torch.eye(len(mesh.vertices))[rows].double())


def test_a_vertex_on_a_seam_is_the_same_alone_and_among_other_points():
    vertices = [[1, 0], [0, 0], [1, 0], [0, 1], [1, 0], [3, 0], [3, 1]]
    with pytest.warns(UserWarning, match="components|unused"):
        mesh = Mesh(np.array(vertices, float), [[1, 2, 3], [4, 5, 6]])
    alone, among = (mesh.projector(np.array(x)).to_dense()[0] for x in ([[1.0, 0]], [[1.0, 0], [0.2, 0.2]]))
    assert alone.tolist() == among.tolist() and alone[2] + alone[4] == 1

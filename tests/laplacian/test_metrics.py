import copy
import json

import numpy as np
import pytest
import torch
from finite_elements import assert_same, matrices, textbook
from numpy.testing import assert_allclose

import gpmanifold as gm
from gpmanifold._laplacian.laplacian import domain_of
from gpmanifold._laplacian.metrics import describe_metric, rebuild_metric, refined_metric

SQUARE, SPHERE, BOX = gm.meshes.rectangle(4), gm.meshes.sphere(1), gm.meshes.box(3)


class Network(gm.Metric):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 4, dtype=torch.float32)

    def forward(self, mesh):
        roots = torch.eye(2) + 0.2 * self.layer(mesh.vertices[mesh.cells].mean(1)).reshape(-1, 2, 2)
        return roots @ roots.mT


def turn(degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[c, -s], [s, c]])


def east(points):
    return np.cross([0, 0, 1], np.asarray(points))


def local_range(covariates, slopes, base=None):
    metric = gm.LocalRange(covariates, base=base).double()
    metric.slopes = slopes
    return metric


@pytest.mark.parametrize("height", [None, 0.0, 7.0])
def test_an_anisotropy_is_the_mesh_shrunk_along_its_axis(height):
    points = SQUARE.vertices.numpy()
    mesh = SQUARE if height is None else gm.Mesh(np.insert(points, 2, height, 1), SQUARE.cells)
    shrunk = gm.Mesh(points @ turn(25) * [3**-0.5, 3**0.5], SQUARE.cells)
    assert_same(matrices(mesh, metric=gm.Anisotropy(3, 25).double()), matrices(shrunk), 1e-13)
    along = gm.Anisotropy(1 / 3, directions=turn(25)[:, 1]).double()
    assert_same(matrices(mesh, metric=along), matrices(shrunk), 1e-13)


def test_slivers_stay_accurate():
    points = np.array([[0, 0], [1, 0], [0.375, 2.0**-30]])
    mass, stiffness = matrices(gm.Mesh(points, [[0, 1, 2]]), metric=gm.Anisotropy(4, 90).double())
    assert_allclose(mass.sum(), 2.0**-31, rtol=1e-14)
    assert_allclose(stiffness[2, 2], 4 * 2.0**29, rtol=1e-14)


@pytest.mark.parametrize("mesh", [SPHERE, BOX])
def test_directions_are_projected_and_keep_volumes(mesh):
    vectors = np.random.default_rng(0).normal(size=(len(mesh.cells), 3))
    vectors[0] = 0
    expected, dim = [np.eye(3)], mesh.dim
    for corners, vector in zip(mesh.vertices[mesh.cells].numpy()[1:], vectors[1:], strict=True):
        axes = np.linalg.qr((corners[1:] - corners[0]).T)[0]
        along = axes @ axes.T @ vector / np.linalg.norm(axes.T @ vector)
        expected.append(2.5 ** (2 / dim) * (np.eye(3) + (2.5**-2 - 1) * np.outer(along, along)))
    actual = matrices(mesh, mass="consistent", metric=gm.Anisotropy(2.5, directions=vectors).double())
    assert_same(actual, textbook(mesh, expected))
    assert_allclose(actual[0], matrices(mesh, mass="consistent")[0], atol=1e-15)


def test_directions_at_vertices_have_no_sign_or_length():
    mesh = gm.meshes.sphere(3)
    vectors = east(mesh.vertices)
    factors = np.random.default_rng(0).choice([-3, -1, 0.5], (len(vectors), 1))
    plain, flipped = (gm.Anisotropy(2, directions=each)(mesh).detach() for each in (vectors, vectors * factors))
    assert_allclose(flipped, plain, atol=1e-12)
    centres = mesh.vertices[mesh.cells].mean(1)
    tropics = centres[:, 2].abs() < 0.7
    assert_allclose(plain[tropics], gm.Anisotropy(2, directions=east(centres))(mesh).detach()[tropics], atol=0.03)


def test_a_local_range_scales_its_base():
    covariates = SQUARE.vertices.numpy() + 1 / 3
    scales = np.exp(covariates[SQUARE.cells].mean(1) @ [0.5, -1.0])[:, None, None]
    expected = textbook(SQUARE, turn(70) @ np.diag([1 / 2, 2]) @ turn(70).T / scales**2)
    for rows in (covariates, covariates[SQUARE.cells].mean(1)):
        metric = local_range(rows, [0.5, -1.0], gm.Anisotropy(2, 70)).float().double()
        assert_same(matrices(SQUARE, mass="consistent", metric=metric), expected, 1e-13)


def test_ratio_and_angle_can_be_set_in_any_order():
    metric = gm.Anisotropy()
    assert metric.ratio == 1
    metric.angle = -30
    metric.ratio = 2
    assert_allclose([metric.ratio.item(), metric.angle.item()], [2, 150], rtol=1e-6)
    metric.angle = 180
    assert_allclose(metric.raw_stretch.detach(), [np.log(2), 0], atol=1e-7)
    assert 0 <= metric.angle < 180
    assert not hasattr(gm.Anisotropy(directions=[1, 0]), "angle")


@pytest.mark.parametrize(
    "mesh, build",
    [
        (SQUARE, gm.Anisotropy),
        (SQUARE, lambda: local_range(SQUARE.vertices, [0.3, -0.2], gm.Anisotropy(2, 40))),
        (SQUARE, Network),
        (SPHERE, lambda: gm.Anisotropy(directions=east(SPHERE.vertices))),
        (BOX, lambda: gm.Anisotropy(0.5, directions=BOX.vertices)),
    ],
)
def test_gradients_equal_finite_differences(mesh, build):
    metric, boundary = build().double(), "neumann" if mesh is SPHERE else "dirichlet"
    domain = domain_of(gm.Laplacian.from_mesh(mesh, boundary=boundary))

    def value():
        return domain.discretise(metric).logdet(torch.tensor(3.0, dtype=torch.float64))

    value().backward()
    with torch.no_grad():
        for parameter in metric.parameters():
            parameter.view(-1)[0] += 1e-6
            above = value()
            parameter.view(-1)[0] -= 2e-6
            assert_allclose(parameter.grad.view(-1)[0], (above - value()) / 2e-6, atol=1e-6)


def test_a_module_is_evaluated_in_double_and_left_as_it_was():
    metric = Network()
    weight = metric.layer.weight
    expected = copy.deepcopy(metric).double()(SQUARE)
    assert_same(matrices(SQUARE, metric=metric), matrices(SQUARE, metric=expected), 1e-15)
    assert metric.layer.weight is weight
    assert weight.dtype == torch.float32


def test_descriptions_rebuild_the_metric():
    along = gm.Anisotropy(0.4, directions=SQUARE.vertices)
    for metric in (gm.Anisotropy(2, 100), along, local_range(SQUARE.vertices, [0.1, 0.7], along)):
        description, arrays = describe_metric(metric)
        assert_allclose(
            rebuild_metric(json.loads(json.dumps(description)), arrays)(SQUARE).detach(),
            metric(SQUARE).detach(),
            atol=1e-14,
        )
    assert describe_metric(Network()) is None
    assert describe_metric(gm.LocalRange(SQUARE.vertices, base=Network())) is None


def test_data_are_carried_to_a_finer_mesh():
    mesh = gm.Mesh([[0, 0], [2, 0], [0, 2]], [[0, 1, 2]])
    fine = gm.Mesh([[0, 0], [2, 0], [0, 2], [1, 0], [1, 1], [0, 1]], [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]])
    metric = local_range(mesh.vertices, [1, 2], gm.Anisotropy(2, directions=[[1, 1], [-1, -1], [2, 2]]))
    expected = local_range(fine.vertices, [1, 2], gm.Anisotropy(2, 45))(fine).detach()
    assert_allclose(refined_metric(metric, mesh, fine, np.zeros(4, int))(fine).detach(), expected, atol=1e-14)
    assert refined_metric(gm.LocalRange([5]), mesh, fine, np.zeros(4, int)).covariates.tolist() == [[5]] * 4


class Given(gm.Metric):
    def __init__(self, values):
        super().__init__()
        self.values = values

    def forward(self, mesh):
        return torch.tensor(self.values)


@pytest.mark.parametrize(
    "mesh, build, message",
    [
        (SQUARE, lambda: gm.Anisotropy(0.5), "`ratio` must be 1 or more.*inverse"),
        (SQUARE, lambda: gm.Anisotropy(0, directions=[1, 0]), "`ratio` must be positive"),
        (SQUARE, lambda: gm.Anisotropy(2, np.nan), "`angle` must be one finite number"),
        (SQUARE, lambda: gm.Anisotropy(2, 30, directions=[1, 0]), "`angle` or `directions`"),
        (SQUARE, lambda: gm.Anisotropy, "an instance of Metric"),
        (SPHERE, gm.Anisotropy, "pass `directions`"),
        (gm.meshes.circle(9), gm.Anisotropy, "is a curve"),
        (SPHERE, lambda: gm.Anisotropy(directions=[1, 0]), "3 coordinates"),
        (SQUARE, lambda: gm.Anisotropy(directions=[0, 0]), "All `directions` are 0"),
        (SQUARE, lambda: gm.Anisotropy(directions=[0, 0, 1]), "normal to the mesh"),
        (SQUARE, lambda: gm.LocalRange(np.ones(7)), "`covariates` has 7 rows"),
        (SQUARE, lambda: gm.LocalRange([0, np.nan]), "`covariates` has NaN .* row 1"),
        (SQUARE, lambda: gm.LocalRange([0], base=np.eye(2)), "`base` must be"),
        (SQUARE, lambda: local_range(SQUARE.vertices, [1, 2, 3]), "`slopes` must be"),
        (SQUARE, lambda: local_range(SQUARE.vertices, [-1e4, 0]), "NaN or infinite"),
        (SQUARE, lambda: Given([[1.0, 2], [2, 1]]), "not positive definite"),
        (SQUARE, lambda: Given([[1.0, 0.5], [0, 1]]), "not symmetric"),
        (SQUARE, lambda: Given([1.0, 1]), "must have shape"),
    ],
)
def test_errors(mesh, build, message):
    with pytest.raises(ValueError, match=message):
        gm.Laplacian.from_mesh(mesh, metric=build())

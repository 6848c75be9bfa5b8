import math

import numpy as np
import pytest
import scipy.linalg
import torch
from finite_elements import assert_same, matrices, textbook
from numpy.testing import assert_allclose

import gpmanifold as gm
from gpmanifold._laplacian import assembly


def random_metrics(count, space, seed=0):
    roots = np.eye(space) + 0.3 * np.random.default_rng(seed).normal(size=(count, space, space))
    return roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(space)


def test_matrices_and_projector_equal_those_from_r(data_dir):
    r = np.load(data_dir / "pcod_mesh_2011_fem.npz")
    mesh = gm.Mesh(r["vertices"], r["faces"])
    for kind, name in (("lumped", "c0"), ("consistent", "c1")):
        mass, stiffness = matrices(mesh, mass=kind)
        assert_allclose(mass, r[name], rtol=0, atol=1e-10)
        assert_allclose(stiffness, r["g1"], rtol=0, atol=1e-10)
    assert_allclose(gm.Laplacian.from_mesh(mesh).projector(r["obs_xy"]).to_dense(), r["A"], rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "vertices, lumped, coupling, stiffness",
    [
        ([[0, 0], [3, 4]], 5 / 2, 5 / 6, np.array([[1, -1], [-1, 1]]) / 5),
        ([[0, 0], [2, 0], [0, 1]], 1 / 3, 1 / 12, np.array([[5, -1, -4], [-1, 1, 0], [-4, 0, 4]]) / 4),
        (np.eye(3), 3**0.5 / 6, 3**0.5 / 24, (3 * np.eye(3) - 1) / 12**0.5),
        (
            [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
            1 / 24,
            1 / 120,
            np.array([[3, -1, -1, -1], [-1, 1, 0, 0], [-1, 0, 1, 0], [-1, 0, 0, 1]]) / 6,
        ),
    ],
    ids=["segment", "right triangle", "equilateral triangle in space", "tetrahedron"],
)
def test_single_elements(vertices, lumped, coupling, stiffness):
    mesh, identity = gm.Mesh(vertices, [list(range(len(vertices)))]), np.eye(len(vertices))
    assert_same(matrices(mesh), (lumped * identity, stiffness), 1e-14)
    assert_same(matrices(mesh, mass="consistent"), (coupling * (1 + identity), stiffness), 1e-14)


def test_a_sliver_keeps_its_digits():
    height = 1e-9
    mass, stiffness = matrices(gm.Mesh([[0, 0], [1, 0], [0.5, height]], [[0, 1, 2]]))
    assert (mass.trace(), stiffness[2, 2]) == pytest.approx((height / 2, 0.5 / height), rel=1e-12, abs=0)


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
def test_eigenvalues_on_an_interval(mass, boundary):
    step = 1 / 20
    mesh = gm.Mesh(np.linspace(0, 1, 21)[:, None], np.arange(20)[:, None] + [0, 1])
    laplacian = gm.Laplacian.from_mesh(mesh, mass=mass, boundary=boundary)
    prior = gm.ManifoldPrior(laplacian, gm.Matern(2.0, 1.0), normalize=False, tol=1e-10).double()
    for number in (1, 4, 19):
        wave = (torch.cos if boundary == "neumann" else torch.sin)(number * math.pi * mesh.vertices[:, 0])
        cosine = math.cos(number * math.pi * step)
        eigenvalue = 2 * (1 - cosine) / step**2 / (1 if mass == "lumped" else (2 + cosine) / 3)
        product = prior.covariance_matmul(laplacian.mass @ wave).detach()
        assert_allclose(product, wave / (4 + eigenvalue) ** 2, rtol=0, atol=1e-10)


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
@pytest.mark.parametrize("mesh", [gm.meshes.circle(9), gm.meshes.rectangle(5), gm.meshes.sphere(1), gm.meshes.box(3)])
def test_a_constant_metric_is_the_stretched_mesh(mesh, mass):
    (metric,) = random_metrics(1, mesh.vertices.shape[1])
    stretched = gm.Mesh(mesh.vertices.numpy() @ scipy.linalg.sqrtm(metric), mesh.cells)
    assert_same(matrices(mesh, mass=mass, metric=metric), matrices(stretched, mass=mass), 1e-12)


@pytest.mark.parametrize("mesh", [gm.meshes.circle(9), gm.meshes.rectangle(5), gm.meshes.sphere(1), gm.meshes.box(3)])
def test_a_metric_for_each_cell(mesh, monkeypatch):
    monkeypatch.setattr(assembly, "_CELLS_AT_ONCE", 7)
    metrics = random_metrics(len(mesh.cells), mesh.vertices.shape[1])
    mass, stiffness = textbook(mesh, metrics)
    assert_same(matrices(mesh, mass="consistent", metric=metrics), (mass, stiffness))
    assert_same(matrices(mesh, metric=metrics), (np.diag(mass.sum(1)), stiffness))


def test_metrics_may_follow_the_cells_as_given_or_as_kept():
    clean = gm.meshes.rectangle(3)
    with pytest.warns(UserWarning, match="zero size"):
        mesh = gm.Mesh(clean.vertices, np.vstack([[[0, 0, 1]], clean.cells]))
    metrics = random_metrics(9, 2)
    for given in (metrics, metrics[1:]):
        assert_same(matrices(mesh, mass="consistent", metric=given), textbook(clean, metrics[1:]))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"metric": np.eye(3)}, r"`metric` must have shape \(2, 2\)"),
        ({"metric": np.ones((5, 1, 1)) * np.eye(2)}, r"\(8, 2, 2\)"),
        ({"metric": [[1, 2], [2, 1]]}, "`metric` is not symmetric positive definite"),
        ({"metric": [[1, 0.5], [0, 1]]}, "`metric` is not symmetric positive definite"),
        ({"metric": (np.arange(8) != 3)[:, None, None] * np.eye(2)}, "definite in row 3"),
        ({"metric": [[1, 0], [0, np.nan]]}, "`metric` has NaN"),
        ({"metric": torch.eye(2, dtype=torch.complex128)}, "`metric` must hold real"),
        ({"mass": "diagonal"}, "`mass` must be one of"),
        ({"boundary": "periodic"}, "`boundary` must be one of"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gm.Laplacian.from_mesh(gm.meshes.rectangle(3), **options)


def test_a_mesh_is_needed_with_a_free_vertex():
    with pytest.raises(ValueError, match="no vertex of this mesh is free"):
        gm.Laplacian.from_mesh(gm.meshes.rectangle(2), boundary="dirichlet")
    with pytest.raises(ValueError, match="`mesh` must be a Mesh"):
        gm.Laplacian.from_mesh(np.eye(3))


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_spectral_bound_holds_and_is_not_wasteful(dim, mass, ugly_mesh):
    for seed in range(20):
        mesh = ugly_mesh(dim, seed, count=8 + 3 * seed)
        metric = random_metrics(len(mesh.cells), mesh.vertices.shape[1], seed) if seed % 3 == 0 else None
        laplacian = gm.Laplacian.from_mesh(mesh, mass=mass, metric=metric)
        largest = scipy.linalg.eigvalsh(laplacian.stiffness.to_dense(), laplacian.mass.to_dense())[-1]
        for each in (laplacian, gm.Laplacian(laplacian.mass, laplacian.stiffness, dim)):
            assert largest <= each._discretisation.bound < 2 * largest * (1 if mass == "lumped" else dim + 2)

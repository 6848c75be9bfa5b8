"""`meshes.around` with the points as vertices, on a line and on a sphere."""

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from gpmanifold import from_lonlat, meshes
from gpmanifold._geometry.mesh import tessellation_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("stretch", [(1, 1), (1, 0), (1,)])
@pytest.mark.parametrize(("edge", "margin"), [(0.04, 0), (0.03, 5e5), (1, 1)])
def test_points_become_the_first_vertices(stretch, edge, margin):
    points = np.random.default_rng(0).random((200, len(stretch))) * stretch + 5e3
    repeats = np.r_[points, points[:9], points[:9] + 1e-11]
    plain, mesh = (meshes.around(repeats, edge=edge, margin=margin, include_points=flag) for flag in (False, True))
    assert np.array_equal(mesh.vertices[:200], points)
    assert mesh.measure == pytest.approx(plain.measure, rel=1e-12)
    assert tessellation_of(mesh).boundary.sum() == tessellation_of(plain).boundary.sum()
    assert len(mesh.vertices) < len(plain.vertices) + 201


def test_gridded_points_replace_their_nodes():
    points = meshes.rectangle(8).vertices
    plain, mesh = (meshes.around(points, edge=1 / 7, include_points=flag) for flag in (False, True))
    assert len(mesh.cells) == len(plain.cells) and torch.equal(mesh.vertices[:64], points)


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_on_a_line(shape):
    years = np.delete(np.arange(1950.0, 2000), [7, 8]).reshape(shape)
    mesh = meshes.around(years, edge=0.5, margin=1000)
    nodes = mesh.vertices.numpy()[:, 0]
    steps = np.diff(nodes)
    assert (mesh.dim, steps.min(), mesh.measure) == (1, 0.5, np.ptp(nodes))
    assert nodes[0] <= 950 and nodes[-1] >= 2999 and len(nodes) < 200 and (steps[1:] <= 2 * steps[:-1]).all()
    assert (meshes.around(years).projector(years).values() == 1).all()


@pytest.mark.parametrize("include", [False, True])
@pytest.mark.parametrize(("lon", "lat"), [((170, 200), (-20, 5)), ((0, 360), (70, 90)), ((7, 7.01), (45, 45.01))])
def test_on_a_patch_of_a_sphere(lon, lat, include):
    rng = np.random.default_rng(0)
    points = 6371 * from_lonlat(rng.uniform(*lon, 100), rng.uniform(*lat, 100)).numpy()
    size = np.ptp(points, axis=0).max()
    mesh = meshes.around(points, edge=size / 20, margin=size / 2, include_points=include)
    vertices, tessellation = mesh.vertices.numpy(), tessellation_of(mesh)
    np.testing.assert_allclose(np.linalg.norm(vertices, axis=1), 6371)
    assert len(vertices) < 3000 and (np.linalg.det(vertices[tessellation.cells]) > 0).all()
    assert 2 * 6371 * np.arcsin(KDTree(vertices[tessellation.boundary]).query(points)[0].min() / 2 / 6371) >= size / 2
    corners = vertices[tessellation.locate(points, size / 1000)[0]]
    if include:
        assert np.array_equal(vertices[:100], points)
    else:
        assert np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max() < 1.42 * size / 20


@pytest.mark.parametrize("include", [False, True])
def test_points_all_over_a_sphere_get_all_of_it(include):
    points = meshes.sphere(1, radius=2).vertices.float()
    mesh = meshes.around(points, edge=0.1, include_points=include)
    assert mesh.measure == pytest.approx(16 * np.pi, rel=2e-3) and not tessellation_of(mesh).boundary.any()
    assert np.median(tessellation_of(mesh).cell_sizes) == pytest.approx(0.11, rel=0.2)
    assert torch.equal(mesh.vertices[:42], points.double()) == include


def test_a_cloud_is_no_sphere_however_far_away():
    with pytest.raises(ValueError, match="distances from it run"):
        meshes.around(np.random.default_rng(0).random((9, 3)) + [5e5, 5e6, 0])

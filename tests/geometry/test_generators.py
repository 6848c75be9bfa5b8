import numpy as np
import pytest
import torch

from gpmanifold import meshes
from gpmanifold._geometry.lonlat import from_lonlat

pytestmark = pytest.mark.filterwarnings("error")


def angles(mesh):
    corners = mesh.vertices[mesh.cells]
    cosines = torch.cosine_similarity(corners.roll(1, 1) - corners, corners.roll(-1, 1) - corners, dim=2, eps=0)
    return cosines.acos().rad2deg()


@pytest.mark.parametrize(
    ("make", "measure", "closed"),
    [
        (lambda: meshes.sphere(4, radius=2), 16 * np.pi, True),
        (meshes.circle, 2 * np.pi, True),
        (meshes.torus, 1.6 * np.pi**2, True),
        (meshes.hyperboloid, 2 * np.pi * (6 + np.arcsinh(8**0.5) / 2**0.5), False),
        (lambda: meshes.rectangle(bounds=((1, 3), (-1, 2))), 6, False),
        (lambda: meshes.box(5, bounds=((0, 1), (0, 2), (1, 4))), 6, False),
    ],
)
def test_shapes(make, measure, closed):
    mesh = make()
    assert mesh.measure == pytest.approx(measure, rel=3e-3)
    assert mesh._tessellation.boundary.any() != closed
    if mesh.dim == 2:
        assert angles(mesh).min() > 20


def test_spheres_are_nested_and_face_outwards():
    coarse, fine = meshes.sphere(0), meshes.sphere(3)
    assert len(fine.vertices) == 642
    assert torch.equal(fine.vertices[:12], coarse.vertices)
    assert (torch.linalg.det(fine.vertices[fine.cells]) > 0).all()
    np.testing.assert_allclose(fine.vertices.norm(dim=1), 1, rtol=1e-15)


def test_hyperboloid_has_a_meridian_and_two_rims():
    mesh = meshes.hyperboloid(20)
    x, y, z = mesh.vertices.numpy().T
    np.testing.assert_allclose(x**2 + y**2 - z**2, 1)
    assert z[(y == 0) & (x > 0)].tolist() == np.unique(z).tolist()
    assert (mesh._tessellation.boundary == (np.abs(z) == 2)).all()


def test_rectangle_is_an_exact_grid():
    grid = meshes.rectangle(4, 3, bounds=((0.1, 0.7), (5, 6))).vertices.numpy().reshape(3, 4, 2)
    assert (grid == np.stack(np.meshgrid(np.linspace(0.1, 0.7, 4), np.linspace(5, 6, 3)), axis=2)).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: meshes.sphere(100), "limit.*`level`"),
        (lambda: meshes.sphere(2.5), "`level` must be an integer"),
        (lambda: meshes.circle(2), "`count`"),
        (lambda: meshes.torus(minor_radius=2), "`minor_radius`"),
        (lambda: meshes.box(10**6), "limit"),
        (lambda: meshes.rectangle(bounds=(0, 1, 0, 1)), "`bounds`"),
        (lambda: meshes.around([[0, 0], [1e6, 1e6]], edge=0.01), "Raise `edge`"),
        (lambda: meshes.around([[0, 0], [1, 1]], edge=1e-300), "Raise `edge`"),
        (lambda: meshes.around([[0, 0], [1, 1]], edge=0), "`edge` must"),
        (lambda: meshes.around([[0, 0], [1, 1]], margin=1e300), "`margin`"),
        (lambda: meshes.around([[1, 1], [1, 1]]), "one place"),
        (lambda: meshes.around([[0, 0], [1, np.nan]]), "NaN.*row 1"),
        (lambda: meshes.around(np.eye(3)), "planar"),
        (lambda: from_lonlat([10, 20], [0, 120]), "row 1.*swapped"),
        (lambda: from_lonlat([10, 20], [0, 1, 2]), "same length"),
        (lambda: from_lonlat([np.nan], [0]), "`lon` has NaN"),
    ],
)
def test_errors_name_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("stretch", [(1, 1), (1, 0.03), (0, 1), (0, 0)])
@pytest.mark.parametrize(("edge", "margin"), [(None, 0.4), (0.03, 50), (0.013, 0.2), (5, 0.01)])
def test_around_is_conforming_and_well_shaped(stretch, edge, margin):
    points = np.random.default_rng(0).random((50, 2)).repeat(2, axis=0) * stretch
    mesh = meshes.around(points, edge=edge, margin=margin)
    vertices = mesh.vertices.numpy()
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    assert (low <= points - margin).all() and (high >= points + margin).all()
    assert mesh.measure == pytest.approx(np.prod(high - low))
    assert (mesh._tessellation.boundary == ((vertices == low) | (vertices == high)).any(axis=1)).all()
    assert 26 < angles(mesh).min() < angles(mesh).max() < 90.001
    if edge is None:
        assert (5000 if any(stretch) else 500) < len(vertices) < 20_000
    else:
        corners = vertices[mesh._tessellation.locate(points, 0)[0]]
        np.testing.assert_allclose(np.ptp(corners, axis=1), edge)
        assert mesh._tessellation.cell_sizes.min() == pytest.approx(2**0.5 * edge)


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e6, 0), (1e3, 5e6)])
@pytest.mark.parametrize("edge", [None, 0.02])
def test_around_depends_on_neither_unit_nor_offset(unit, offset, edge):
    points = np.r_[np.random.default_rng(0).random((30, 2)) * 0.6, [[0, 0], [0.6, 0.6]]]
    plain, moved = meshes.around(points, edge=edge), meshes.around(unit * points + offset, edge=edge and edge * unit)
    assert torch.equal(plain.cells, moved.cells)
    torch.testing.assert_close((moved.vertices - offset) / unit, plain.vertices)


@pytest.mark.parametrize("edge", [None, 0.0092741])
def test_gridded_points_fall_on_vertices(edge):
    points = np.stack(np.meshgrid(np.arange(90), np.arange(70)), axis=2).reshape(-1, 2) * 0.009274 - [95.9, 34.3]
    points = points[np.random.default_rng(0).random(len(points)) < 0.7]
    assert (meshes.around(points, edge=edge).projector(points).values() == 1).all()


def test_from_lonlat():
    lon, lat = np.arange(-180, 180, 7.25), np.linspace(-90, 90, 50)
    a, b = np.radians(lon), np.radians(lat)
    points = from_lonlat(lon, lat)
    np.testing.assert_allclose(points, np.c_[np.cos(a) * np.cos(b), np.sin(a) * np.cos(b), np.sin(b)], atol=1e-15)
    for turns in -1, 1, 5:
        assert torch.equal(from_lonlat(lon + 360 * turns, lat), points)
    assert from_lonlat([0, 123], 90).tolist() == [[0, 0, 1]] * 2
    assert torch.autograd.gradcheck(lambda x: from_lonlat(x, x / 3), torch.tensor(lon[:9], requires_grad=True))

"""What must not change a covariance, and meshes that are not in one piece."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from oracles import uneven_sphere, uneven_square
from scipy.linalg import block_diag

import gpmanifold as gm

MASSES = ["lumped", "consistent"]


def make_prior(mesh, kappa=4.0, **options):
    return gm.ManifoldPrior(gm.Laplacian.from_mesh(mesh, **options), gm.Matern(kappa, 1.1)).double()


@torch.no_grad()
def covariance(mesh, kappa=4.0, **options):
    return make_prior(mesh, kappa, **options).covariance_matmul(np.eye(len(mesh.vertices))).numpy()


def assert_same(actual, expected):
    """Each side is within the default tolerance of the truth."""
    assert_allclose(actual, expected, rtol=0, atol=2e-6 * expected.diagonal().mean())


@pytest.mark.parametrize("mass", MASSES)
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("dim", [1, 2, 3])
class TestCovariancesIgnore:
    @pytest.fixture(autouse=True)
    def original(self, dim, seed, mass, ugly_mesh):
        self.mesh, self.rng = ugly_mesh(dim, seed), np.random.default_rng(seed)
        self.options = {"mass": mass, "boundary": "dirichlet" if (dim + seed) % 2 else "neumann"}
        self.vertices, self.cells = self.mesh.vertices.numpy(), self.mesh.cells.numpy()
        self.expected = covariance(self.mesh, **self.options)

    def test_vertex_order(self):
        order = self.rng.permutation(len(self.vertices))
        shuffled = gm.Mesh(self.vertices[order], order.argsort()[self.cells])
        assert_same(covariance(shuffled, **self.options), self.expected[np.ix_(order, order)])

    def test_the_order_and_orientation_of_cells(self):
        cells = self.rng.permuted(self.rng.permutation(self.cells), axis=1)
        assert_same(covariance(gm.Mesh(self.vertices, cells), **self.options), self.expected)

    def test_rigid_motion(self):
        space = self.vertices.shape[1]
        frame = np.linalg.qr(self.rng.normal(size=(max(space, 3), space)))[0]
        moved = gm.Mesh(self.vertices @ frame.T + self.rng.normal(0, 100, len(frame)), self.cells)
        assert_same(covariance(moved, **self.options), self.expected)

    def test_the_unit_of_length(self):
        for unit in (1e-6, 10 ** self.rng.uniform(-6, 6), 1e6):
            scaled = gm.Mesh(self.vertices * unit, self.cells)
            assert_same(covariance(scaled, 4.0 / unit, **self.options), self.expected)


def with_unused(mesh):
    """With new vertices at the start and the end."""
    with pytest.warns(UserWarning, match="2 of the .* unused"):
        return gm.Mesh(np.pad(mesh.vertices, ((1, 1), (0, 0)), constant_values=0.5), mesh.cells + 1)


@pytest.mark.parametrize("mass", MASSES)
@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
def test_unused_vertices_hold_zero_and_change_nothing(mass, boundary):
    clean, options = uneven_square(6), {"mass": mass, "boundary": boundary}
    mesh, expected = with_unused(clean), np.pad(covariance(clean, **options), 1)
    assert_same(covariance(mesh, **options), expected)
    prior = make_prior(mesh, **options)
    assert not prior.sample((3,))[:, [0, -1]].any()
    assert_same(np.diag(prior.variance.detach()), np.diag(expected.diagonal()))


def test_observing_an_unused_vertex_is_an_error():
    mesh = with_unused(uneven_square(6))
    kernel = gm.ManifoldKernel(mesh, gm.Matern(4.0, 1.1), inputs="indices").double()
    assert_same(kernel(torch.arange(1, 37)).to_dense().detach(), covariance(uneven_square(6)))
    with pytest.raises(ValueError, match="`x` names unused vertices.* row 2"):
        kernel(torch.tensor([3, 4, 37])).to_dense()
    with pytest.raises(ValueError, match="`x` names unused vertices.* row 0"):
        gm.fit(mesh, np.arange(20), np.sin(np.arange(20)), inputs="indices")


@pytest.mark.parametrize("mass", MASSES)
def test_components_are_independent(mass):
    large = uneven_sphere(1)
    small = gm.Mesh(uneven_sphere(0).vertices / 2, uneven_sphere(0).cells)
    with pytest.warns(UserWarning, match="2 components"):
        both = gm.Mesh(torch.cat([large.vertices, small.vertices]), torch.cat([large.cells, small.cells + 42]))
    expected = block_diag(covariance(large, mass=mass), covariance(small, mass=mass))
    actual, root = covariance(both, mass=mass), make_prior(both, mass=mass).from_white(np.eye(54)).detach()
    assert_same(actual, expected)
    assert_same(root.T @ root, expected)
    assert not actual[:42, 42:].any()

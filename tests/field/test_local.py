"""Fields that are divided at each vertex by their standard deviation there."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from oracles import BandPass, Dense, dense, log_likelihood, uneven_sphere, uneven_square

import gpmanifold as gm

SQUARE = uneven_square(9)


@cache
def creeks():
    """A bay with three creeks, each one cell wide and ten long."""
    grid = gm.meshes.rectangle(21)
    x, y = (20 * grid.vertices[grid.cells].mean(1)).T
    used, cells = np.unique(grid.cells[(y < 10) | (x.floor() % 7 == 2)], return_inverse=True)
    return gm.Mesh(grid.vertices[used], cells.reshape(-1, 3))


def correlation(covariance):
    variances = covariance.diagonal()
    scales = (variances + (variances == 0)).rsqrt()
    return scales[:, None] * covariance * scales


def assert_same_with_gradients(actual, expected, parameters, tol=1e-5):
    weights = torch.randn_like(expected)
    pairs = [(v, torch.autograd.grad((weights * v).sum(), parameters, retain_graph=True)) for v in (actual, expected)]
    torch.testing.assert_close(*pairs, rtol=10 * tol, atol=10 * tol)
    torch.testing.assert_close(actual, expected, rtol=tol, atol=tol)


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
@pytest.mark.parametrize("mass", ["lumped", "consistent"])
def test_every_method_equals_dense_algebra(mass, boundary):
    laplacian = gm.Laplacian.from_mesh(SQUARE, mass=mass, boundary=boundary)
    inside = ((SQUARE.vertices > 0) & (SQUARE.vertices < 1)).all(1) | (boundary == "neumann")
    prior = gm.ManifoldPrior(laplacian, gm.Matern(4.0, 0.83), normalize="local").double()
    reference, parameters = Dense(laplacian, np.flatnonzero(inside)), list(prior.parameters())
    expected, identity = correlation(reference.matern(prior.density.kappa, prior.density.beta)), torch.eye(81).double()
    roots = prior.from_white(identity)
    assert_same_with_gradients(roots.T @ roots, expected, parameters)
    assert_same_with_gradients(prior.covariance_matmul(identity), expected, parameters)
    assert_same_with_gradients(prior.variance, inside.double() + 0 * expected[0], parameters)
    fields = prior.sample((2,))
    assert not fields[:, ~inside].any()
    density = log_likelihood(expected[inside][:, inside], fields[:, inside])
    assert_same_with_gradients(prior.log_prob(fields), density, parameters)


@pytest.mark.parametrize("dtype, tol", [(torch.float64, 1e-6), (torch.float32, 1e-4)])
def test_creeks_have_the_variance_of_open_water(dtype, tol):
    identity = torch.eye(len(creeks().vertices), dtype=dtype)
    assert gm.ManifoldPrior(creeks(), gm.Matern(4.0, 0.9)).variance.max() > 10
    prior = gm.ManifoldPrior(creeks(), gm.Matern(4.0, 0.9), normalize="local").to(dtype)
    for variances in (prior.from_white(identity).square().sum(0), prior.covariance_matmul(identity).diagonal()):
        assert (variances - 1).abs().max() < 2 * tol


def test_gradients_in_a_metric_and_a_users_density():
    mesh, metric = uneven_sphere(1), gm.LocalRange(uneven_sphere(1).vertices[:, 2:]).double()
    metric.slopes.data.fill_(0.4)
    laplacian, vector = gm.Laplacian.from_mesh(mesh, metric=metric), torch.randn(42, dtype=torch.float64)
    prior = gm.ManifoldPrior(laplacian, BandPass(8.0), normalize="local").double()
    root = laplacian.mass.to_dense().diagonal().rsqrt()
    values, vectors = torch.linalg.eigh(root[:, None] * laplacian.stiffness.to_dense() * root)
    expected = correlation(vectors * prior.density(values).square() @ vectors.T)
    assert_same_with_gradients(prior.covariance_matmul(vector), expected @ vector, list(prior.parameters()))


def test_batches_copies_and_transforms():
    prior, vector = gm.ManifoldPrior(SQUARE, gm.Matern(1.0, 0.8), normalize="local").double(), torch.randn(81).double()
    kappas = torch.tensor([2.0, 7.0], dtype=torch.float64, requires_grad=True)
    expected = torch.stack([correlation(dense(SQUARE).matern(kappa, 0.8)) @ vector for kappa in kappas])
    loaded = gm.ManifoldPrior(SQUARE, normalize="local").double()
    loaded.load_state_dict(prior.state_dict())
    for twin in (prior, copy.deepcopy(prior), pickle.loads(pickle.dumps(prior)), loaded):
        batch = twin.given(kappa=kappas)
        assert_same_with_gradients(batch.covariance_matmul(vector), expected, kappas)
        assert batch.rsample((3,)).shape == (3, 2, 81) and batch.variance.shape == batch.mean.shape
    slopes = torch.func.grad(lambda kappa: prior.given(kappa=kappa).covariance_matmul(vector).sum())(kappas.detach())
    torch.testing.assert_close(slopes, torch.autograd.grad(expected.sum(), kappas)[0], rtol=1e-4, atol=0)


@pytest.mark.parametrize("options", [{}, {"degree": 4}])
def test_a_graph_and_a_fixed_degree(options):
    path = torch.eye(30).roll(1, 0).tril()
    prior = gm.ManifoldPrior(gm.Laplacian.from_graph(path + path.T), normalize="local", **options).double()
    assert (prior.from_white(torch.eye(30).double()).square().sum(0) - 1).abs().max() < 1e-5


def test_refusals():
    with pytest.raises(ValueError, match='True, False or "local"'):
        gm.ManifoldKernel(SQUARE, normalize="global")
    with pytest.raises(ValueError, match="spherical harmonics"):
        gm.ManifoldPrior(gm.Laplacian.spherical_harmonics(4), normalize="local")
    vertices = torch.tensor([0, 1e-9, 0.3, 0.6, 1.0], dtype=torch.float64)[:, None]
    line = gm.Laplacian.from_mesh(gm.Mesh(vertices, [[0, 1], [1, 2], [2, 3], [3, 4]]), boundary="dirichlet")
    with pytest.raises(ValueError, match="some are below `tol`"):
        gm.ManifoldPrior(line, normalize="local").sample()

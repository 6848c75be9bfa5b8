"""Small samples, whose terms are stored for the backward pass."""

import pytest
import torch
from oracles import dense, uneven_sphere

import gpmanifold as gm

MESH = uneven_sphere(2)


@pytest.mark.parametrize(
    "shape, dtype, tol", [((), torch.float64, 1e-5), ((1, 3), torch.float64, 1e-5), ((16,), torch.float32, 1e-3)]
)
def test_samples_and_two_derivatives_equal_dense_algebra(shape, dtype, tol):
    prior, reference = gm.ManifoldPrior(MESH, gm.Matern(3.0, 0.9), normalize=False).to(dtype), dense(MESH)
    white, weights = torch.randn(2, *shape, 162, dtype=dtype)
    root = reference.covariance((prior.density.kappa**2 + reference.values) ** -prior.density.beta)
    expected = (white * reference.mass.diagonal().sqrt() @ root).to(dtype)

    def with_derivatives(fields):
        slopes = torch.autograd.grad((fields * weights).sum(), list(prior.parameters()), create_graph=True)
        return fields, slopes, torch.autograd.grad(sum(slopes), list(prior.parameters()), retain_graph=True)

    actual = prior.from_white(white)
    assert actual.is_contiguous()
    torch.testing.assert_close(with_derivatives(actual), with_derivatives(expected), rtol=10 * tol, atol=10 * tol)
    torch.testing.assert_close(actual, expected, rtol=0, atol=tol)


def test_autocast_rounds_neither_a_sample_nor_its_gradient():
    prior, white, results = gm.ManifoldPrior(MESH, gm.Matern(3.0, 0.9)), torch.randn(4, 162), []
    for is_on in (False, True):
        with torch.autocast("cpu", enabled=is_on):
            fields = prior.from_white(white)
        results.append((fields, torch.autograd.grad(fields.square().mean(), list(prior.parameters()))))
    torch.testing.assert_close(*results, rtol=0, atol=1e-4)


@pytest.mark.parametrize("level, samples, is_stored", [(2, 4, True), (2, 17, False), (5, 16, False)])
def test_only_small_terms_are_stored(level, samples, is_stored):
    prior, sizes = gm.ManifoldPrior(gm.meshes.sphere(level)), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: (sizes.append(t.numel()), t)[1], lambda t: t):
        fields = prior.rsample((samples,))
    assert (max(sizes) > 10 * fields.numel()) == is_stored

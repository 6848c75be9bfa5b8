"""Each second derivative is right, or raises."""

import pytest
import torch
from oracles import BandPass, Dense, dense, log_likelihood, points_on, uneven_sphere, with_sliver
from torch.autograd import functional, gradgradcheck

import gpmanifold as gm
from gpmanifold._field import costs
from gpmanifold._numerics.autograd import with_gradient_of

MESH = uneven_sphere(1)
QUANTITIES = {
    "sample": lambda prior, v: prior.from_white(v),
    "product": lambda prior, v: prior.covariance_matmul(v.T),
    "variance": lambda prior, v: prior.variance,
    "log_prob": lambda prior, v: prior.log_prob(v),
}


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


class Falling(gm.SpectralDensity):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.tensor(3.0))

    def forward(self, eigenvalues):
        return 1 / (1 + eigenvalues / self.scale)


@pytest.mark.parametrize("quantity", QUANTITIES.values(), ids=QUANTITIES)
@pytest.mark.parametrize(
    "domain",
    [
        lambda: MESH,
        lambda: with_sliver(MESH, 1e-3),
        lambda: gm.Laplacian.from_mesh(MESH, mass="consistent"),
        lambda: gm.Laplacian.spherical_harmonics(3),
        lambda: gm.Laplacian.from_graph(torch.ones(8, 8).triu(1).tril(2) + torch.ones(8, 8).tril(-1).triu(-2)),
    ],
    ids=["even", "sliver", "consistent", "harmonics", "graph"],
)
def test_in_parameters_and_vectors(domain, quantity, monkeypatch):
    monkeypatch.setattr(costs, "rational_pass", lambda *_: 1e-4)  # So that the sliver takes the resolvents.
    prior = gm.ManifoldPrior(domain(), tol=1e-8).double()
    inputs = leaf([1.5, 2.5]), leaf(0.9), torch.randn(2, *prior.event_shape, dtype=torch.float64, requires_grad=True)
    assert gradgradcheck(
        lambda kappa, beta, v: quantity(prior.given(kappa=kappa, beta=beta), v), inputs, eps=1e-4, fast_mode=True
    )


@pytest.mark.parametrize("eigenbasis", [0, 100])
def test_log_prob_of_a_users_density(eigenbasis, monkeypatch):
    monkeypatch.setattr("gpmanifold._limits.EIGENBASIS_SIZE", eigenbasis)
    prior, reference = gm.ManifoldPrior(MESH, Falling(), normalize=False).double(), dense(MESH)
    field = prior.sample()
    ours = functional.hessian(lambda scale: prior.given(scale=scale).log_prob(field), leaf(3.0))
    expected = functional.hessian(
        lambda scale: log_likelihood(reference.covariance((1 + reference.values / scale) ** -2), field), leaf(3.0)
    )
    assert ours.item() == pytest.approx(expected.item(), rel=1e-4)


def test_the_hessian_of_log_prob_equals_dense_algebra():
    prior, reference = gm.ManifoldPrior(MESH, gm.Matern(4.0, 1.2), tol=1e-10).double(), dense(MESH)
    field, point = prior.sample(), leaf([4.0, 1.2])
    ours = functional.hessian(lambda p: prior.given(kappa=p[0], beta=p[1]).log_prob(field), point)
    expected = functional.hessian(lambda p: log_likelihood(reference.matern(*p), field), point)
    torch.testing.assert_close(ours, expected, rtol=1e-7, atol=0)
    torch.testing.assert_close(functional.hessian(prior.log_prob, field), -reference.matern(4.0, 1.2).inverse())


def test_products_by_two_backward_passes():
    prior = gm.ManifoldPrior(MESH, BandPass()).double()
    white, v = torch.randn(2, 42, dtype=torch.float64)
    torch.testing.assert_close(functional.jvp(prior.from_white, white, v)[1], prior.from_white(v))
    root = prior.from_white(torch.eye(42, dtype=torch.float64))
    product = functional.vhp(lambda w: prior.from_white(w).square().sum() / 2, white, v)[1]
    torch.testing.assert_close(product, root @ root.T @ v)


@pytest.mark.parametrize("count", [5, 60], ids=["few points", "more than vertices"])
@pytest.mark.parametrize("diag", [False, True], ids=["block", "diagonal"])
def test_kernel_blocks_and_variances(count, diag):
    kernel, reference = gm.ManifoldKernel(MESH, gm.Matern(2.0, 0.9), tol=1e-9).double(), Dense(MESH)
    x, weights = points_on(MESH, count), torch.rand(count, dtype=torch.float64)
    raw = kernel.density.raw_kappa

    def curvature(values):
        (slope,) = torch.autograd.grad((values * weights).sum(), raw, create_graph=True)
        return torch.autograd.grad(slope, raw)[0].item()

    expected = reference.between(reference.matern(raw.exp(), 0.9), x)
    ours = kernel(x, diag=True) if diag else kernel(x).to_dense()
    assert curvature(ours) == pytest.approx(curvature(expected.diagonal() if diag else expected), rel=1e-4)


@pytest.mark.parametrize("quantity", QUANTITIES.values(), ids=QUANTITIES)
def test_the_geometry_has_only_a_gradient(quantity):
    v = torch.randn(2, 42, dtype=torch.float64)

    def compute(stretch):
        laplacian = gm.Laplacian.from_mesh(MESH, metric=torch.diag(stretch))
        return quantity(gm.ManifoldPrior(laplacian, gm.Matern(2.0, 0.9)).double(), v).sum()

    with pytest.raises(NotImplementedError, match="second derivatives of anything in the metric"):
        functional.hessian(compute, leaf([1.0, 1.2, 0.8]))


def test_a_surrogate_refuses_beside_terms_that_do_not():
    def compute(x):
        return with_gradient_of(1.0, 3 * x, "a trace") + x**2

    assert functional.jvp(compute, leaf(2.0), leaf(1.0))[1] == 7
    with pytest.raises(NotImplementedError, match="a trace"):
        functional.hessian(compute, leaf(2.0))

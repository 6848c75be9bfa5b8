"""Gradients of a user's density that is smooth where its derivatives are not."""

import gpytorch
import pytest
import torch
from densities import Bumps
from oracles import Dense, Model, dense, log_likelihood, points_on, uneven_sphere

import gpmanifold as gm
from gpmanifold._field import costs
from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.densities.density import scaled
from gpmanifold._field.field import gamma_of
from gpmanifold._latent.changes import Freedom, OfPower
from gpmanifold._latent.field import FieldTerm

pytestmark = pytest.mark.filterwarnings("error:The derivatives")

MESH = uneven_sphere(2)
SIZE = len(MESH.vertices)


def relative_error(actual, expected, parameter):
    ours, theirs = (torch.autograd.grad(value, parameter)[0] for value in (actual, expected))
    return ((ours - theirs).norm() / theirs.norm()).item()


def covariance(density, reference=None):
    reference = reference or dense(MESH)
    return reference.covariance(density(reference.values).square())


@pytest.fixture
def no_eigenvectors(monkeypatch):
    """A small mesh then takes the methods of a large one."""
    monkeypatch.setattr(costs, "eigendecomposition", lambda *_: float("inf"))


@pytest.mark.parametrize("method", ["from_white", "covariance_matmul", "variance"])
def test_the_prior_serves_the_slopes(method):
    density, (left, right) = Bumps(), torch.randn(2, SIZE, dtype=torch.float64)
    prior, reference = gm.ManifoldPrior(MESH, density, normalize=False), dense(MESH)
    if method == "from_white":
        actual = prior.from_white(right)
        expected = reference.covariance(density(reference.values)) @ (reference.mass.diagonal().sqrt() * right)
    elif method == "covariance_matmul":
        actual, expected = prior.covariance_matmul(right), covariance(density) @ right
    else:
        actual, expected = prior.variance, covariance(density).diagonal()
    assert relative_error(left @ actual, left @ expected, density.weights) < 1e-4


def test_a_graph_is_normalised_with_the_right_slopes(no_eigenvectors):
    ring = torch.eye(60, dtype=torch.float64).roll(1, 0)
    graph, density = gm.Laplacian.from_graph(20 * (ring + ring.T)), Bumps()
    unscaled = covariance(density, Dense(graph))
    actual = gm.ManifoldPrior(graph, density).covariance_matmul(ring[0])[0]
    assert relative_error(actual, (unscaled @ ring[0])[0] / unscaled.diagonal().mean(), density.weights) < 1e-4


def test_a_log_density_on_a_large_mesh_has_the_slopes_or_warns(no_eigenvectors):
    field, wide = torch.randn(SIZE, dtype=torch.float64), Bumps(width=1.5)
    actual = gm.ManifoldPrior(MESH, wide, normalize=False, tol=1e-4).log_prob(field)
    assert relative_error(actual, log_likelihood(covariance(wide), field), wide.weights) < 1e-4
    with pytest.warns(UserWarning, match="gradients may be much less accurate"):
        gm.ManifoldPrior(MESH, Bumps(), normalize=False).log_prob(field)


def likelihoods(density, solver):
    x = points_on(MESH, 60)
    y = 3 * (3 * x[:, 0]).sin()
    model = Model(x, y, gm.ManifoldKernel(MESH, density, normalize=False, solver=solver)).double()
    noisy = dense(MESH).between(covariance(density), x) + model.likelihood.noise * torch.eye(60)
    return model, noisy, y


@pytest.mark.parametrize("has_eigenvectors", [True, False])
@pytest.mark.filterwarnings("ignore:The covariance blocks cannot be kept")
def test_the_dense_route_serves_the_slopes(has_eigenvectors, request):
    if not has_eigenvectors:
        request.getfixturevalue("no_eigenvectors")
    model, noisy, y = likelihoods(density := Bumps(), "dense")
    assert relative_error(model.total_log_likelihood(), log_likelihood(noisy, y), density.weights) < 1e-4


def test_the_iterative_route_serves_the_slopes():
    model, noisy, y = likelihoods(density := Bumps(), "iterative")
    matrix = model.likelihood(model(*model.train_inputs)).lazy_covariance_matrix.evaluate_kernel()
    # The quadratic form has no Monte Carlo error.
    assert relative_error(matrix.inv_quad(y[:, None]), y @ torch.linalg.solve(noisy, y), density.weights) < 1e-3


@torch.no_grad()
def test_slopes_by_differences_are_served_as_fit_takes_them():
    store, densities = BlockStore(gm.Laplacian.from_mesh(MESH)._discretisation), [Bumps() for _ in range(3)]
    densities[1].weights[12], densities[2].weights[12] = 1e-5, -1e-5
    gamma = scaled(gamma_of(densities[0], store, normalize=False, slopes=True), 2.0)
    above, below = (scaled(gamma_of(each, store, normalize=False), 2.0) for each in densities[1:])
    change = OfPower(lambda eigenvalues: (above(eigenvalues).square() - below(eigenvalues).square())[None] / 2e-5)
    term, identity = FieldTerm(store, gamma, None, 1.0, Freedom()), torch.eye(SIZE, dtype=torch.float64)
    expected = 4 * (covariance(densities[1]) - covariance(densities[2])) / 2e-5
    blocks = (term.block(store.discretisation.vertex_sites, repeated=repeated) for repeated in (True, False))
    for actual in (term.slope(change, identity), *(block.slope(change) for block in blocks)):
        assert (actual[0] - expected).norm() < 1e-4 * expected.norm()


def test_slopes_in_a_given_batch_and_under_torch_func():
    density, x = Bumps().requires_grad_(False), points_on(MESH, 6)
    kernel = gm.ManifoldKernel(MESH, density, normalize=False)
    weights = torch.zeros(2, 20, dtype=torch.float64, requires_grad=True)
    gamma = torch.func.functional_call(density, {"weights": weights[1]}, dense(MESH).values)
    entry = dense(MESH).between(dense(MESH).covariance(gamma.square()), x)[0, 1]
    (expected,) = torch.autograd.grad(entry, weights)

    def ours(weights):
        with gpytorch.settings.lazily_evaluate_kernels(False):
            return kernel.given(weights=weights)(x).to_dense()[1, 0, 1]

    for actual in (torch.autograd.grad(ours(weights), weights)[0], torch.func.grad(ours)(weights.detach())):
        assert (actual - expected).norm() < 1e-4 * expected.norm()


def test_slopes_with_a_jump_give_the_right_value_and_a_warning():
    class Step(Bumps):
        def forward(self, eigenvalues):
            return (9 + eigenvalues) ** -1.1 * (1 + self.weights[0] * (eigenvalues > 10))

    density, vector = Step(), torch.randn(SIZE, dtype=torch.float64)
    with pytest.warns(UserWarning, match="gradients may be much less accurate"):
        product = gm.ManifoldPrior(MESH, density, normalize=False).covariance_matmul(vector)
    torch.testing.assert_close(product, covariance(density) @ vector, rtol=0, atol=1e-6)
